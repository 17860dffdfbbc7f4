"""Algorithm 1 with no tuning, `PaperController.calibrated`, under an input-convex network.

The score is the gap left, as in `drifting.py`.
"""

from collections.abc import Sequence

import numpy as np
import torch

from torchalqc import PaperController, load_plant
from torchalqc.experiments import best_linear_gain

from . import problems
from .runs import Case, Job, Scores, has_diverged, play

STEPS, SEEDS, HIDDEN, ACTION_SCALE = 3000, 3, 16, 0.2
PLANTS = ("dc_motor", "double_integrator", "three_tanks", "building")


def network(dx: int, du: int, seed: int):
    """The mean of log cosh over random directions, which is convex and least at zero."""
    weights = np.random.default_rng(seed).normal(size=(dx + du, HIDDEN))
    weights[dx:] *= ACTION_SCALE

    def cost(x: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
        hidden = torch.cat([x, u], -1) @ x.new_tensor(weights)
        return (torch.nn.functional.softplus(2 * hidden) - hidden).mean(-1)

    return cost


def gap_left(cases: Sequence[Case], seed: int) -> Scores:
    """All of the `cases` are the same."""
    plant = problems.stacked([load_plant(case.plant) for case in cases])
    cost = network(plant.dx, plant.du, 0)
    controller = PaperController.calibrated(
        plant.dx, plant.du, STEPS, gain=plant.gain, batch=len(cases), seed=seed
    )
    result = play(plant, controller, cost, STEPS, seed=seed)
    ours = problems.paid(result, cost)
    bare = problems.paid_under(plant.gain, plant, cost, STEPS, seed)
    best = best_linear_gain(plant, result.noise, cost).costs.mean(0).numpy()
    gap = (ours.mean(0) - best) / (bare.mean(0) - best)
    refused = result.records.skipped.any(0).numpy()
    return Scores({"calibrated": gap}, has_diverged(ours, bare), refused)


def jobs() -> list[Job]:
    return [Job(gap_left, [Case(name)] * SEEDS, ("calibrated",), 18) for name in PLANTS]
