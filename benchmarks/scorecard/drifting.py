"""Plants whose whole state is measured, under costs whose weights drift.

The score is the gap left: (cost − best) / (cost of K0 alone − best), where the best is the best
linear gain in hindsight on the same noise.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from torchalqc import LinearSystem, load_plant
from torchalqc.experiments import best_linear_gain
from torchalqc.plants import BUILT_IN

from . import problems
from .runs import Case, Job, Scores, Watched, has_diverged, in_batches, play

STEPS = 5000
COSTS = ("quadratic", "absolute", "deadband")
SWING, PERIODS = 0.8, (100, 1500)  # of each weight
BAND = 0.5  # deviations of each state under K0, within which the deadband charges nothing


def drifting_costs(
    cases: Sequence[Case], plants: Sequence[LinearSystem], seed: int
) -> problems.MemberCosts:
    weights, bands = [], []
    for case, plant, random in zip(cases, plants, problems.generators(cases, seed), strict=True):
        usual = problems.usual_weights(plant)
        turns = np.arange(STEPS)[:, None] / random.uniform(*PERIODS, len(usual))
        weights.append(
            usual * (1 + SWING * np.sin(2 * np.pi * (turns + random.random(len(usual)))))
        )
        deviations = np.sqrt(np.diag(problems.stationary_covariance(plant, plant.gain)))
        bands.append(np.pad(BAND * deviations, (0, plant.du)) * (case.variant == "deadband"))
    squared = [[case.variant == "quadratic"] for case in cases]
    return problems.MemberCosts(np.stack(weights, 1), bands=bands, squared=squared)


def gap_left(
    row: str, load: Callable[[str], LinearSystem], cases: Sequence[Case], seed: int
) -> Scores:
    plants = [load(case.plant) for case in cases]
    plant, cost = problems.stacked(plants), drifting_costs(cases, plants, seed)
    controller = Watched(
        plant.dx, plant.du, gain=plant.gain, horizon=STEPS, batch=len(cases), seed=seed
    )
    result = play(plant, controller, cost, STEPS, seed=seed)
    ours, bare = (
        problems.paid(result, cost),
        problems.paid_under(plant.gain, plant, cost, STEPS, seed),
    )
    best = best_linear_gain(plant, result.noise, cost).costs.mean(0).numpy()
    gap = (ours.mean(0) - best) / (bare.mean(0) - best)
    return Scores({row: gap}, has_diverged(ours, bare), controller.refused)


def jobs() -> list[Job]:
    found = []
    for row, names, load in (
        ("published", problems.PUBLISHED, problems.published),
        ("built-in", BUILT_IN, load_plant),
    ):
        cases = [Case(name, cost) for name in names for cost in COSTS for _ in range(2)]
        for batch in in_batches(cases, lambda case, load=load: load(case.plant).B.shape):
            found.append(Job(partial(gap_left, row, load), batch, (row,), 15 + len(batch)))
    return found
