"""A start from rest with no stabilising gain, under R = I and standard normal noise.

The set-up is that of Table 2 in Kargin, Lale, Azizzadenesheli, Anandkumar and Hassibi,
"Reinforcement Learning with Fast Stabilization in Linear Dynamical Systems" (2022). A score is a
cost over the mean cost of the Riccati gain on the true plant.
"""

from collections.abc import Sequence

import numpy as np

from torchalqc import LinearSystem, costs

from . import problems
from .runs import Case, Job, Scores, Watched, has_diverged, play

STEPS, SEEDS = 200, 100
ROWS = ("no-gain", "no-gain-late")
NAMES = ("boeing747", "uav", "dean_laplacian", "large transient", "pole at −2")
UNFILED = {
    "large transient": (np.eye(3) + 1.1 * np.eye(3, k=-1), np.eye(3)),
    "pole at −2": ([[-2, 0, 1.1], [1.5, 0.9, 1.3], [0, 0, 0.5]], np.eye(3, 2)),
}
STATE_WEIGHTS = {"uav": [1, 0.1, 2, 0.2]}  # the others' are 1


def over_the_optimum(cases: Sequence[Case], seed: int) -> Scores:
    """All of the `cases` are the same."""
    name = cases[0].plant
    plant = LinearSystem(*UNFILED[name]) if name in UNFILED else problems.published(name)
    weights = np.array(STATE_WEIGHTS.get(name, np.ones(plant.dx)))
    cost, gain = costs.Quadratic(weights, 1), plant.lqr(weights, 1)
    price = np.diag(weights) + (gain.T @ gain).numpy()
    optimum = np.trace(price @ problems.stationary_covariance(plant, gain))

    controller = Watched(plant.dx, plant.du, horizon=STEPS, batch=len(cases), seed=seed)
    ours = problems.paid(play(plant, controller, cost, STEPS, seed=seed), cost) / optimum
    ratios = ours.mean(0), ours[-STEPS // 4 :].mean(0)
    diverged = has_diverged(ours, np.ones_like(ours))
    return Scores(dict(zip(ROWS, ratios, strict=True)), diverged, controller.refused)


def jobs() -> list[Job]:
    return [Job(over_the_optimum, [Case(name)] * SEEDS, ROWS, 5) for name in NAMES]
