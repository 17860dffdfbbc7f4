"""The first rounds on a plant whose state answers in the next round.

With no gain the plant may be unstable, and each round of waiting multiplies the cost. So growth is
watched for, and then the warm-up rushes to the first fit that is possible. A larger plant has no
rows for that until the ramp is over anyway, and among its many states some seem to grow by chance.
"""

import torch
from torch import Tensor

from ..common import Known
from ..model import Evidence
from .growth import growth
from .scales import Scales
from .warm_up import RAMP, RAMP_STEPS, UNBOUNDED, WATCH, WarmUp

VISIBLE = 6.0  # times the usual squared movement: noise alone passes that about one round in 70
LEAST_CALM = 0.5  # squared typical sizes. Against less movement, any probe would look large.
CALMED = 0.1  # movement below this share of the first means that a start-up transient has ended
EVIDENT = 36.0  # t² from which an action's effect is plain, even with a handful of rows
# Under growth the probes leap by this power of the pole, up to a limit, since that is how dear a
# round of waiting is. They step back if the movement quickens by a factor: that is their doing.
HASTE, LONGEST_LEAP, QUICKENED = 10.0, 2000.0, 4.0
KEEPING_UP = 3.0  # the power from the first large probe on, whose own effect swells the state too
# Growth is often seen by chance. Probes that were within a factor of their ceiling by then, and had
# a hint of an effect by this t², are large enough already.
NEAR_CEILING, HINT = 10.0, 6.0


class QuickWarmUp(WarmUp):
    def __init__(self, batch: int, dx: int, du: int) -> None:
        super().__init__(batch, dx, du)
        self.moves = self.keep("moves", 2 * WATCH, dx)  # of the state, newest first
        self.ramping = self.keep("ramping", dtype=torch.bool)
        self.probed = self.keep("probed", dtype=torch.int64)  # rounds at the final size
        self.setbacks = self.keep("setbacks")
        self.stepped_back = self.keep("stepped_back", dtype=torch.bool)
        self.calm = self.keep("calm")  # a round's movement before probing
        self.may_rush = self.keep("may_rush", dtype=torch.bool)
        self.first = self.keep("first", dx)  # the size of the first moves
        self.shown = self.keep("shown", 1, dtype=torch.bool)  # the probes have
        self.rushed = self.keep("rushed", dtype=torch.int64)  # rounds of large probes since
        self.bound = self.keep("bound", du)  # that the limits set on the ceiling

    def observe(self, x: Tensor, u: Tensor, x_next: Tensor) -> None:
        super().observe(x, u, x_next)
        self.moves.copy_(torch.cat([(x_next - x).unsqueeze(1), self.moves[:, :-1]], 1))

    def _movement(self) -> Tensor:
        """The squared change of state in each of the last rounds, in typical sizes."""
        return (self.moves / self.scale[:, None, : self.dx]).square().mean(-1)

    def begin(self, scales: Scales, known: Known) -> Tensor:
        fresh = super().begin(scales, known)
        calm = self._movement()[:, :WATCH].mean(-1).clamp(min=LEAST_CALM)
        self.calm.copy_(calm.where(fresh, self.calm))
        self.ramping.logical_or_(fresh)
        self.may_rush.copy_(~known.aided & (self.dx + self.du < WATCH + RAMP_STEPS))
        self.bound.copy_((known.room / 2).minimum(known.rate))
        first = self.moves[:, :WATCH].square().mean(1).sqrt()
        self.first.copy_(first.where(fresh.unsqueeze(-1), self.first))
        self._rush(fresh)
        return fresh

    def _rush(self, active: Tensor) -> Tensor:
        """Where the state grows, head for the probes that its size makes affordable. Says who."""
        found = growth(self.moves, self.rounds, self.first) * (active & self.may_rush).unsqueeze(-1)
        size, movement = self.scale[:, self.dx :], self._movement()
        rise, before = (movement[:, :2] / movement[:, 1:3]).split(1, -1)
        excess = rise / (QUICKENED * before.maximum(self.pole**2))
        showing = active.unsqueeze(-1) & (self.pole > 0) & (excess > 1) & ~self.shown
        size.div_(excess.sqrt().where(showing, 1.0))
        self.shown.logical_or_(showing)
        self.pole.copy_(found.where(self.pole == 0, self.pole))
        chosen = active & (self.pole[:, 0] > 0)
        swell = (movement[:, :1] / self.calm.unsqueeze(-1)).sqrt().clamp(min=1)
        wanted = (2 * self.ceiling * swell).minimum(self.bound)
        # Limits may be wide enough to wreck the plant, so only a price justifies a long leap.
        longest = torch.where(self.ceiling < self.bound.clamp(max=UNBOUNDED), LONGEST_LEAP, RAMP**2)
        leap = (self.pole**HASTE).clamp(min=RAMP**3).minimum(longest)
        leap = leap.where(self.rushed.unsqueeze(-1) == 0, self.pole**KEEPING_UP)
        size.copy_(wanted.minimum(leap * size).where(chosen.unsqueeze(-1) & ~self.shown, size))
        self.rushed.add_(chosen & (self.shown | (RAMP**2 * size >= wanted)).all(-1))
        return chosen

    def advance(self, active: Tensor, evidence: Evidence) -> None:
        movement, size = self._movement(), self.scale[:, self.dx :]
        large = (NEAR_CEILING * size >= self.ceiling).any(-1) & (evidence.effects > HINT).any(-1)
        large &= active & (self.rounds > self.dx + self.du + 1)
        self.shown.logical_or_(large.unsqueeze(-1) & (self.pole == 0))
        active = active & ~self._rush(active)
        played = torch.arange(2, movement.shape[1], device=size.device) < self.rounds[:, None]
        earlier = movement[:, 2:].where(played, torch.nan).nanmedian(-1).values
        visible = movement[:, :2] > VISIBLE * earlier.fmax(self.calm)[:, None]
        # Large moves may be chance. So the size is held for a second look. If that is large too
        # the ramp goes back two steps and has one more try, after which it goes back one.
        confirmed = active & self.ramping & visible.all(-1) & ~self.stepped_back
        self.stepped_back.copy_(confirmed)
        self.setbacks.add_(confirmed)
        self.ramping.logical_and_((self.setbacks < 2) & (size < self.ceiling).any(-1))
        steps = (self.ramping & ~visible[:, 0]).double() - confirmed * (3 - self.setbacks)
        # Sizes taken during a start-up transient are too large once it has died down.
        fading = active & ~self.ramping & (movement[:, :WATCH].mean(-1) < CALMED * self.calm)
        self.calm.div_(1 + fading)
        factor = RAMP**steps / (1 + fading).sqrt()
        size.copy_((size * factor[:, None]).minimum(self.ceiling).where(active[:, None], size))
        self.probed.add_(active & ~self.ramping)

    def probe(self, members: Tensor, draws: Tensor, known: Known) -> Tensor:
        # A few random signs are often collinear, so in a rush the actions take turns.
        turn = torch.arange(self.du, device=draws.device) == self.rounds[members, None] % self.du
        share = (turn * self.du**0.5).where(self.rushed[members, None] > 0, 1.0)
        return self.scale[members, self.dx :] * share * (draws - 0.5).sign()

    def finished(self, evidence: Evidence) -> Tensor:
        shown = (evidence.effects > EVIDENT).all(-1) & ((self.setbacks > 0) | ~self.ramping)
        probed = shown | (self.probed >= 2 * self.du + WATCH)
        rushed = (self.rushed >= self.du) & evidence.possible
        return (probed & evidence.enough) | rushed
