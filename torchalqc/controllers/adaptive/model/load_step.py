"""Finds a large step in a load: a lasting jump in the noise's mean, under a model that holds.

Feedback answers a load at once, so the rows after it differ from the earlier ones in x, u and the
noise together. One constant for all of them would charge the load to A and B.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .stage import LARGE_LOAD, UNSTEADY

# A step's χ² must pass both of these, and twice its mean: one for the noise, which has a chance in
# every round of the window, and one for the fit's own error, which has only one.
OVER_NOISE, OVER_ERROR = 30.0, 9.0
FEWEST_BEFORE = 32  # rounds since any upset. Steps that come quicker are a plant that has changed.
# A step has lasted for so many rounds, or so many with no doubtful reading. Fewer may be a kick.
FEWEST_AFTER, FEWEST_SOUND = 3, 2
FEWEST_COUNTED = 1e-6  # rows, in place of none


class LoadStep(NamedTuple):
    found: Tensor
    rounds: Tensor  # since the step
    jump: Tensor  # of the rows' mean


class Split(NamedTuple):
    """The rows on each side of a step."""

    rounds: Tensor  # since the step
    early: Tensor  # the weight of the rows before it
    late: Tensor  # and of those since
    jump: Tensor
    size: Tensor  # of the jump in the noise, in squared deviations


def find(rows: Tensor, one: int, to_white: Tensor, error_root: Tensor) -> LoadStep:
    """The likeliest step in `rows`, (members, rounds, width), each scaled by its column `one`.

    `to_white` takes a row to its noise in deviations. `error_root` is the fit's, over z.
    """
    split = _likeliest(rows, one, to_white)
    noise, weights = (rows @ to_white).flip(1), rows[..., one].flip(1)  # newest first
    found = (
        _evident(split, error_root, noise.shape[-1])
        & _lasting(split)
        & _sudden(split, noise, weights, to_white)
        & _steady(split, noise, weights)
    )
    return LoadStep(found, split.rounds, split.jump)


def _likeliest(rows: Tensor, one: int, to_white: Tensor) -> Split:
    after = (rows * rows[..., one, None]).flip(1).cumsum(1)  # over the last 1, 2, … rounds
    before = after[:, -1:] - after
    early, late = (sums[..., one].clamp(min=FEWEST_COUNTED) for sums in (before, after))
    jumps = after / late.unsqueeze(-1) - before / early.unsqueeze(-1)
    size = (jumps @ to_white).square().sum(-1)
    # A tie goes to the earlier round: the first readings after a large step were doubted.
    rounds = rows.shape[1] - (size / (1 / early + 1 / late)).flip(1).argmax(1)
    return Split(rounds, *(_at(each, rounds) for each in (early, late, jumps, size)))


def _at(newest_first: Tensor, age: Tensor) -> Tensor:
    return newest_first[torch.arange(len(age), device=age.device), age - 1]


def _evident(split: Split, error_root: Tensor, dx: int) -> Tensor:
    # At a new operating point the fit's own error makes a step too, and that is worth learning.
    leverage = (split.jump[:, None, : error_root.shape[-1]] @ error_root.mT).square().sum((1, 2))
    chance = 1 / split.early + 1 / split.late
    evident = split.size > (OVER_NOISE + 2 * dx) * chance + (OVER_ERROR + 2 * dx) * leverage
    # A smaller load bends the fit little, and the prior's error along a slow state may be as large.
    return evident & (split.size > LARGE_LOAD**2)


def _lasting(split: Split) -> Tensor:
    since = (split.rounds >= FEWEST_AFTER) | (split.late >= FEWEST_SOUND)
    return since & (split.early >= FEWEST_BEFORE)


def _sudden(split: Split, noise: Tensor, weights: Tensor, to_white: Tensor) -> Tensor:
    """A load is there at once, or its first reading is doubted. A wrong B shows by degrees."""
    edge = _at(noise, split.rounds) - _at(noise, (split.rounds + 1).clamp(max=noise.shape[1]))
    along = (edge * (split.jump.unsqueeze(1) @ to_white)[:, 0]).sum(-1)
    return (along > split.size / 2) | (_at(weights, split.rounds) < 1)


def _steady(split: Split, noise: Tensor, weights: Tensor) -> Tensor:
    """The model has held since the step, but for the load."""
    energy = _at(noise.square().sum(-1).cumsum(1), split.rounds)
    total = _at((noise * weights.unsqueeze(-1)).cumsum(1), split.rounds)
    return energy - total.square().sum(-1) / split.late < UNSTEADY * noise.shape[-1] * split.late
