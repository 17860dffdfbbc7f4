"""The error of `regret/estimated`, beside the true regret against the best linear gain.

The monitor is not told the plant. With `history` the controller still sees the whole state, so that
there is a true regret to compare with.
"""

import tempfile

import numpy as np
from common import in_parallel, options, print_table
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchalqc import AdaptiveController, Monitor, costs
from torchalqc.experiments import best_linear_gain

STEPS = 2000
COSTS = {"quadratic": costs.Quadratic(1, 0.1), "absolute": costs.Drifting(costs.Absolute(1, 0.1))}


def regrets(plant, name, history, seed):
    """The estimated regret and the true one."""
    controller = AdaptiveController(plant.dx, plant.du, gain=plant.gain, history=history, seed=seed)
    schedule, noise = (
        costs.schedules.as_schedule(COSTS[name], STEPS),
        plant.sample_noise(STEPS, seed),
    )
    x, paid = 0 * noise[0], 0
    with tempfile.TemporaryDirectory() as folder:
        with Monitor(folder, controller) as monitor:
            for t, w in enumerate(noise):
                u = controller(x)
                x, before = plant.step(x, u, w), x
                monitor.log(record := controller.update(before, u, x, schedule.at(t)))
                paid += record.cost.item()
        estimate = EventAccumulator(folder).Reload().Scalars("regret/estimated")[-1].value
    return estimate, paid - best_linear_gain(plant, noise, schedule).costs.sum().item()


def main():
    plants = ("dc_motor", "double_integrator", "three_tanks", "satellite")
    chosen, rows = options(__doc__, plants, seeds=2), []
    for history in (None, 4):
        for name in COSTS:
            jobs = [(p, name, history, seed) for p in chosen.plants for seed in range(chosen.seeds)]
            estimate, true = np.array(in_parallel(regrets, jobs)).T
            error = 100 * abs(estimate / true - 1)
            rows.append(
                [str(history), name, len(jobs), f"{np.median(error):.0f}", f"{error.max():.0f}"]
            )
    print_table(["history", "cost", "runs", "median error, %", "worst error, %"], rows)


if __name__ == "__main__":
    main()
