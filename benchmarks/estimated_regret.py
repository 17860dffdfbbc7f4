"""The error of `regret/estimated`, beside `regret/exact` from a monitor that knows the plant.

With `history` the controller still sees the whole state, so that there is an exact regret.
"""

import tempfile

import numpy as np
import torch
from common import in_parallel, options, print_table
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchalqc import AdaptiveController, Monitor, costs

STEPS = 1000
NO_PAPER = {"best_policy": 0.0}  # which spares the monitor from solving for that


def in_training(plant):
    """A network that Adam moves toward an absolute cost, by a step in each round."""
    network, wanted = costs.InputConvexNetwork(plant.dx, plant.du), costs.Absolute(1, 0.1)
    optimiser = torch.optim.Adam(network.parameters(), 0.003)

    def cost_at(t):
        z = 2 * torch.randn(64, plant.dx), 2 * torch.randn(64, plant.du)
        optimiser.zero_grad()
        (network(*z) - wanted(*z)).square().mean().backward()
        optimiser.step()
        return network

    return cost_at


def fixed(cost):
    return lambda t: cost


COSTS = {
    "quadratic": lambda plant: fixed(costs.Quadratic(1, 0.1)),
    "absolute, off centre": lambda plant: fixed(costs.Tracking(costs.Absolute(1, 0.1), 2.0)),
    "absolute, drifting": lambda plant: costs.Drifting(costs.Absolute(1, 0.1)).at,
    "a network": lambda plant: fixed(costs.InputConvexNetwork(plant.dx, plant.du)),
    "a network in training": in_training,
}


def regrets(plant, name, history, seed):
    """The estimated regret and the exact one."""
    torch.manual_seed(seed)
    controller = AdaptiveController(plant.dx, plant.du, gain=plant.gain, history=history, seed=seed)
    cost_at, x = COSTS[name](plant), torch.zeros(plant.dx)
    with tempfile.TemporaryDirectory() as blind, tempfile.TemporaryDirectory() as told:
        with Monitor(blind, controller) as first, Monitor(told, controller, system=plant) as second:
            for t, w in enumerate(plant.sample_noise(STEPS, seed)):
                u, cost = controller(x), cost_at(t)
                x, before = plant.step(x, u, w), x
                first.log(record := controller.update(before, u, x, cost))
                second.log(record, before, u, x, cost, comparators=NO_PAPER)
        curves = (EventAccumulator(folder).Reload() for folder in (blind, told))
        return [each.Scalars("0_overview/regret")[-1].value for each in curves]


def main():
    plants = ("dc_motor", "double_integrator", "three_tanks", "satellite")
    chosen, rows = options(__doc__, plants, seeds=2), []
    for name, history in [*((name, None) for name in COSTS), ("quadratic", 4)]:
        jobs = [(p, name, history, seed) for p in chosen.plants for seed in range(chosen.seeds)]
        estimate, exact = np.array(in_parallel(regrets, jobs)).T
        error = 100 * (estimate - exact) / abs(exact)
        figures = np.median(error), np.median(abs(error)), abs(error).max()
        rows.append([name, str(history), *(f"{each:.0f}" for each in figures)])
    print_table(["cost", "history", "median error, %", "its median size", "the largest"], rows)


if __name__ == "__main__":
    main()
