"""What the experts and BFPL* add: `PaperController.calibrated`, over committing to its own gain.

Both meet the same noise, and only the rounds after the first stretch count.
"""

import numpy as np
import torch
from common import in_parallel, options, print_table, spread

from torchalqc import PaperController, costs, simulate
from torchalqc.controllers import FixedGain

QUIET = {"regret": False, "progress": False}


def first(steps):
    """The round from which costs count, which is after the longest stretch."""
    return int(0.35 * steps)


def opposites(plant):
    """One cost with a cheap action, and one with a dear action that cares for the last state."""
    weights = torch.logspace(0, -1, plant.dx)
    return costs.Quadratic(weights, 0.02), costs.Quadratic(weights.flip(0), 2.0)


def schedules(plant, steps):
    cheap, dear = opposites(plant)
    plain, baited = costs.Quadratic(1, 0.1), first(steps)
    return {
        "A fixed cost": costs.Switching([plain]),
        "Weights swing by ±80%, with periods of 100 to 1,500": costs.Drifting(plain),
        "Weights drift one way through the whole run": costs.Schedule(
            lambda t: lambda x, u: torch.lerp(cheap(x, u), dear(x, u), t / steps)
        ),
        "An adversary makes the action dear once the gain is set": costs.Schedule(
            lambda t: cheap if t < baited else dear
        ),
        "An adversary makes it cheap": costs.Schedule(lambda t: dear if t < baited else cheap),
        "An adversary swaps the two every 1,000 rounds": costs.Switching([cheap, dear], 1000),
        "And every 10 rounds": costs.Switching([cheap, dear], 10),
    }


def side_by_side(schedules):
    """Each schedule prices its own part of the batch, so that one run serves them all."""

    def at(t):
        def cost(x, u):
            parts = zip(
                schedules, x.chunk(len(schedules), -2), u.chunk(len(schedules), -2), strict=True
            )
            return torch.cat([schedule.at(t)(*part) for schedule, *part in parts], -1)

        return cost

    return costs.Schedule(at)


def ratios(plant, steps, seeds):
    """Of shape (schedules, seeds)."""
    named = schedules(plant, steps)
    cost, batch = side_by_side(list(named.values())), len(named) * seeds
    ours = PaperController.calibrated(
        plant.dx, plant.du, steps, gain=plant.gain, batch=batch, seed=0
    )
    paid = simulate(plant, ours, cost, steps, **QUIET).costs
    committed = FixedGain(plant.dx, plant.du, gain=ours.gain, batch=batch)
    theirs = simulate(plant, committed, cost, steps, **QUIET).costs
    return (paid[first(steps) :].sum(0) / theirs[first(steps) :].sum(0)).view(-1, seeds).numpy()


def main():
    plants = "dc_motor", "double_integrator", "three_tanks"
    chosen = options(__doc__, plants, seeds=3, steps=5000)
    found = in_parallel(ratios, [(plant, chosen.steps, chosen.seeds) for plant in chosen.plants])
    cases = zip(schedules(chosen.plants[0], chosen.steps), np.stack(found, 1), strict=True)
    rows = [[name, *(spread(each, 2) for each in by_plant)] for name, by_plant in cases]
    print_table(["cost", *(plant.name for plant in chosen.plants)], rows)


if __name__ == "__main__":
    main()
