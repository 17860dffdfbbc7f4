"""Mean cost over that of K0 alone, on hard plants whose K0 is already the Riccati gain."""

import numpy as np
from common import in_parallel, options, print_table, spread

from torchalqc import AdaptiveController, LinearSystem, costs, simulate
from torchalqc.controllers import FixedGain

PLANTS = {
    "poles 1.3, 1.5, 1.8, one input": (np.diag([1.3, 1.5, 1.8]), [1, 1, 1]),
    "chain of four poles at 1.5": (1.5 * np.eye(4) + np.eye(4, k=1), [0, 0, 0, 1]),
    "poles 1.04 and 1.05, one input": (np.diag([1.05, 1.04]), [1, 1]),
    "a slow state that the input barely reaches": (np.diag([0.9, 0.98]), [1, 1e-3]),
    "an input that does nothing": (np.diag([0.9, 0.5]), [0, 0]),
    "poles 0.995 and 0.999, weak input": (np.diag([0.999, 0.995]), [1e-3, 2e-3]),
    "double integrator at dt = 0.01": ([[1, 0.01], [0, 1]], [0, 0.01]),
}


def at_its_best(name):
    plant = LinearSystem(*PLANTS[name])
    return plant.replace(gain=plant.lqr(1, 0.1))


def ratios(plant, seeds, device):
    totals = []
    for kind in (AdaptiveController, FixedGain):
        controller = kind(plant.dx, plant.du, gain=plant.gain, batch=seeds, seed=100, device=device)
        run = simulate(
            plant, controller, costs.Quadratic(1, 0.1), 5000, seed=100, regret=False, progress=False
        )
        totals.append(run.costs.sum(0).numpy())
    return totals[0] / totals[1]


def main():
    chosen = options(__doc__, (), seeds=16)
    jobs = [(at_its_best(name), chosen.seeds, chosen.device) for name in PLANTS]
    found = zip(PLANTS, in_parallel(ratios, jobs), strict=True)
    rows = [
        [name, f"{ratio.mean():.3f}", spread(ratio), (ratio > 1.1).sum()] for name, ratio in found
    ]
    print_table(["plant", "mean", "median (range)", f"seeds above 1.1, of {chosen.seeds}"], rows)


if __name__ == "__main__":
    main()
