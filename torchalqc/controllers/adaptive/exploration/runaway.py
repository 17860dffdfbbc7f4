"""A plant with no baseline may be unstable, and then each round of waiting multiplies the cost.

So its states are tested for growing by themselves. If one does, the probes leap to the size that
the rising cost makes affordable, and the first fit is made as soon as one is possible.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._linalg import TINY
from ....nn.part import Part
from ..common import Setup
from ..model import Evidence

CHANCE = 0.004  # that noise passes the test, for one state in one round
SMOOTH = (0.9, 2.0)  # the ratios of moves that rise more gently than the ramp
SWOLLEN = 2.5  # times the first moves, which such a rise must reach
# The probes leap by this power of the pole, within bounds, since that is how dear a round of
# waiting is. They step back if the movement quickens by a factor: that is their doing.
HASTE, SHORTEST_LEAP, LONGEST_LEAP, QUICKENED = 10.0, 27.0, 2000.0, 4.0
FREE_LEAP = 9.0  # for an action that costs nothing, whose limits may be wide enough to do harm
KEEPING_UP = 3.0  # the power from the first large probe on, whose own effect swells the state too
# Growth is often seen by chance. Probes that were within a factor of their size by then, and had a
# hint of an effect by this t², are large enough already.
NEARLY, HINT = 10.0, 6.0
BOLD = 3.0  # times their modest size, which the probes aim at, since the cost is rising meanwhile


class Sizes(NamedTuple):
    """Of each action's probes: (batch, du)."""

    now: Tensor
    modest: Tensor  # that the ramp leads to
    ceiling: Tensor  # that the limits allow


class Runaway(Part):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup.batch)
        self._du, self._signals = setup.du, setup.dx + setup.du
        self._possible = not setup.bins and self._signals <= setup.tuning.runaway_signals
        self.pole = self.keep("pole", 1)  # by which the state was seen to grow, or 0
        self.first = self.keep("first", setup.dx)  # the size of the first moves
        self.shown = self.keep("shown", 1, dtype=torch.bool)  # the probes have
        self.rushed = self.keep("rushed", dtype=torch.int64)  # rounds of large probes

    @property
    def seen(self) -> Tensor:
        return self.pole[:, 0] > 0

    def begin(self, fresh: Tensor, moves: Tensor) -> None:
        self.first.copy_(moves.square().mean(1).sqrt().where(fresh.unsqueeze(-1), self.first))

    def hurry(
        self,
        sizes: Sizes,
        active: Tensor,
        moves: Tensor,
        movement: Tensor,
        rounds: Tensor,
        evidence: Evidence,
    ) -> Tensor:
        """Resize, in place, the probes of the `active` members whose state grows. Say who they are.

        `moves` are the last of so many `rounds`, newest first, and `movement` their squared size.
        """
        if not self._possible:
            return self.seen
        size, modest, ceiling = sizes
        large = (NEARLY * size >= modest).any(-1) & (evidence.effects > HINT).any(-1)
        large &= active & (rounds > self._signals + 1)
        self.shown.logical_or_((large & ~self.seen).unsqueeze(-1))

        rise, before = (movement[:, :2] / movement[:, 1:3]).split(1, -1)
        excess = rise / (QUICKENED * before.maximum(self.pole**2))
        showing = (active & self.seen).unsqueeze(-1) & (excess > 1) & ~self.shown
        size.div_(excess.sqrt().where(showing, 1.0))
        self.shown.logical_or_(showing)

        found = growth(moves, moves.any(-1).sum(-1), self.first) * active.unsqueeze(-1)
        self.pole.copy_(found.where(self.pole == 0, self.pole))
        chosen, wanted = active & self.seen, (BOLD * modest).minimum(ceiling)
        leap = (self.pole**HASTE).clamp(SHORTEST_LEAP, LONGEST_LEAP)
        leap = leap.where(modest < ceiling, FREE_LEAP)
        leap = leap.where(self.rushed.unsqueeze(-1) == 0, self.pole**KEEPING_UP)
        size.copy_(wanted.minimum(leap * size).where(chosen.unsqueeze(-1) & ~self.shown, size))
        large = (self.shown | (FREE_LEAP * size >= wanted)).all(-1)
        self.rushed.add_(chosen & (large | (self.rushed > 0)))
        return chosen

    def turns(self, members: Tensor, rounds: Tensor) -> Tensor:
        """A few random signs are often collinear, so in a rush the actions take turns."""
        turn = torch.arange(self._du, device=rounds.device) == rounds[members, None] % self._du
        return (turn * self._du**0.5).where(self.rushed[members, None] > 0, 1.0)

    def finished(self, evidence: Evidence) -> Tensor:
        return (self.rushed >= self._du) & evidence.possible


def growth(moves: Tensor, rounds: Tensor, first: Tensor) -> Tensor:
    """The largest factor above 1 by which a state is seen to grow a round, or 0: (batch, 1).

    `moves` is (batch, window, dx), newest first, of which `rounds` have been played, and the
    `first` were of this size. The test is whether x' = λ x + constant fits beyond chance. The ramp
    steps back as soon as its probes show, so it cannot cause so clear a fit.
    """
    played = torch.arange(moves.shape[1], device=moves.device) < rounds.unsqueeze(-1)
    played, count = played.unsqueeze(-1), played.sum(-1, keepdim=True)
    both = torch.stack([-moves.cumsum(1), moves]) * played  # x before each move, less the latest
    x, move = (both - both.sum(2, keepdim=True) / count.unsqueeze(-1)) * played
    spread, cross = x.square().sum(1) + TINY, (x * move).sum(1)
    unexplained = 1 - cross.square() / (spread * move.square().sum(1) + TINY)
    # Student's tail is about (1 − R²) to the power of half the degrees of freedom.
    evident = (count > 3) & (unexplained.clamp(min=0) ** ((count - 2) / 2) < CHANCE)
    pole = (1 + cross / spread).abs()
    # A chain of integrators grows as a power of time, which no one pole fits.
    ratios = moves[:, :3] / moves[:, 1:4]
    smooth = ((ratios > SMOOTH[0]) & (ratios < SMOOTH[1])).all(1) & (
        moves[:, 0].abs() > SWOLLEN * first
    )
    pole = pole.where(
        evident & (pole > 1), ratios.prod(1).pow(1 / 3).clamp(min=1).where(smooth, 0.0)
    )
    return pole.amax(-1, keepdim=True)
