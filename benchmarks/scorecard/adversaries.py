"""Costs that punish chasing the last one, which is the paper's setting.

The score is the cost of the run's second half over that of the Riccati gain for the mean weights
and a target of zero. Against a quick target nothing does better than 1, and following a slow one
goes far below it.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch

from torchalqc import LinearSystem

from . import problems
from .runs import Case, Job, Scores, Watched, has_diverged, in_batches, play

STEPS = 5600
PLANTS = ("batch_reactor", "building_rc", "uav")
FLIPS = {f"flips every {rounds}": rounds for rounds in (3, 6, 12, 24, 400)}
QUICK, SLOW = [*list(FLIPS)[:-1], "random target", "random weights"], list(FLIPS)[-1]
DISTANCE = 2  # of the target from zero, in deviations of the state under the Riccati gain
WEIGHT_SPREAD = 1.5  # the deviation of a random weight's logarithm


def target_of(plant: LinearSystem) -> np.ndarray:
    """A z whose state the plant can rest at."""
    gain = plant.lqr(1, problems.ACTION_WEIGHT)
    rest = np.linalg.solve(np.eye(plant.dx) - (plant.A + plant.B @ gain).numpy(), plant.B[:, 0])
    spread = np.sqrt(np.trace(problems.stationary_covariance(plant, gain)))
    return np.pad(DISTANCE * spread * rest / np.linalg.norm(rest), (0, plant.du))


def adversary(
    pattern: str, plant: LinearSystem, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each round's weights and target."""
    weights, sign = np.tile(problems.usual_weights(plant), (STEPS, 1)), np.zeros(STEPS)
    if pattern == "random weights":
        weights *= random.lognormal(0, WEIGHT_SPREAD, weights.shape)
    elif pattern == "random target":
        sign = random.normal(size=STEPS)
    else:
        sign = 1 - 2 * (np.arange(STEPS) // FLIPS[pattern] % 2)
    return weights, sign[:, None] * target_of(plant)


def over_a_fixed_gain(row: str, cases: Sequence[Case], seed: int) -> Scores:
    plants, weights, targets, gains = [problems.published(case.plant) for case in cases], [], [], []
    for case, plant, random in zip(cases, plants, problems.generators(cases, seed), strict=True):
        own_weights, target = adversary(case.variant, plant, random)
        weights.append(own_weights)
        targets.append(target)
        gains.append(plant.lqr(*np.split(own_weights.mean(0), [plant.dx])))
    plant = problems.stacked(plants)
    cost = problems.MemberCosts(np.stack(weights, 1), np.stack(targets, 1))
    controller = Watched(plant.dx, plant.du, gain=plant.gain, batch=len(cases), seed=seed)
    ours = problems.paid(play(plant, controller, cost, STEPS, seed=seed), cost)
    fixed = problems.paid_under(torch.stack(gains), plant, cost, STEPS, seed)
    ratio = ours[STEPS // 2 :].sum(0) / fixed[STEPS // 2 :].sum(0)
    return Scores({row: ratio}, has_diverged(ours, fixed), controller.refused)


def jobs() -> list[Job]:
    found = []
    for row, patterns, seeds in (("adversary", QUICK, 2), ("slow-target", [SLOW], 3)):
        cases = [
            Case(name, pattern) for name in PLANTS for pattern in patterns for _ in range(seeds)
        ]
        for batch in in_batches(cases, lambda case: problems.published(case.plant).B.shape):
            found.append(Job(partial(over_a_fixed_gain, row), batch, (row,), 25 + len(batch)))
    return found
