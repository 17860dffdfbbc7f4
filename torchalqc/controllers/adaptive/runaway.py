"""Whether a plant with no gain runs away while the baseline plays. Then waiting is the danger.

Only such a plant gets a wave that leaps, a first design at once, and room that is not earned.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg import TINY
from .rows import Rows

ROUNDS = 6  # that the test looks at
YOUNG = 64  # rounds, within which it is made
MOST_SIGNALS = 12  # A larger plant could not be learned in time.
POLE = 1.5  # by which a state must be seen to grow in a round. Slower ones leave time to learn.
CHANCE = 0.002  # that noise fits so well
SWOLLEN = 4.0  # times its first changes, which that state's latest must reach
OUTRUN = 2.0  # times the growth of the probes, by which it must have grown in three rounds
HASTE = 16  # rounds for which the plant is then hurried


class Runaway(NamedTuple):
    """Each leads with (learners,)."""

    first: Tensor  # (1, dx): the mean square of each state's change before any probe, or 0
    pole: Tensor  # (): by which it was seen to grow, or 0
    since: Tensor  # (): the clock then

    def hurried(self, clock: Tensor) -> Tensor:
        return (self.pole > 0) & (clock < self.since + HASTE)


def growth(rows: Rows, first: Tensor, alone: Tensor, spacing: int) -> Tensor:
    """For each learner, the largest |λ| of a state that clearly follows x' = λ x + constant and
    outgrows the probes, or 0. In a fleet every teacher must show one. Where the baseline has
    played `alone`, with no probes, slow growth counts too."""
    dx = first.shape[-1]
    taught, change = rows.regression[..., :1], rows.regression[..., -dx:]
    count = taught.sum(2, keepdim=True).clamp(min=1)
    x, moves = (
        each - taught * each.sum(2, keepdim=True) / count
        for each in (rows.regression[..., 1 : 1 + dx], change)
    )
    spread, cross = x.square().sum(2) + TINY, (x * moves).sum(2)
    unexplained = 1 - cross.square() / (spread * moves.square().sum(2) + TINY)
    # Student's tail is about (1 − R²) to the power of half the degrees of freedom.
    evident = unexplained.clamp(min=0) ** ((count[:, :, 0] - 2).clamp(min=0) / 2) < CHANCE / dx

    squares, half = change.square(), ROUNDS // 2
    pushes = (rows.asked - rows.given)[:, ::spacing].square().sum(-1, keepdim=True)
    pushed = (pushes[:, :, : half - 1].amax(2) / (pushes[:, :, half:-1].amax(2) + TINY)).clamp(
        min=1
    )
    alone = alone.view(-1, 1, 1)
    outrun = torch.where(alone, 1.0, OUTRUN**2)
    least = (SWOLLEN**2 * first).maximum(outrun * pushed * squares[:, :, half:].amax(2))
    pole = (1 + cross / spread).abs()
    found = evident & (squares[:, :, 0] > least) & (pole > torch.where(alone, 1.0, POLE))
    return (pole * found).amax(-1).amin(-1)
