"""The first rounds. Probes start far too small, and grow until they cost their share or show."""

import torch
from torch import Tensor

from ...._linalg import TINY, apply
from ....nn.part import Part
from ..common import Known
from ..model import Evidence
from .scales import OCTAVES, Scales

WATCH = 4  # rounds of the given gain alone: the fewest that show how much the state moves
UNBOUNDED = 2.0 ** (OCTAVES - 1)  # the ceiling of an action that neither cost nor limits bound
RAMP = 3.0  # each round's growth. The state then moves at most a few times more than is needed.
# The first probe: a share of the given gain's own action, or else this many steps of the ramp
# below the ceiling, or else a size that is small in any unit.
FEEDBACK_SHARE, RAMP_STEPS, SMALLEST = 0.1, 7, 2.0**-24
STILL = 1e-3  # a state that has moved less than this share of what its cost suggests is at rest
PAST_DEAD_BAND = 2.0  # times the ceiling, which then spans the whole range between limits


class WarmUp(Part):
    """Watches the plant, takes up the scales that the cost suggests, and then probes."""

    def __init__(self, batch: int, dx: int, du: int) -> None:
        super().__init__(batch)
        self.dx, self.du = dx, du
        self.waiting = self.keep("waiting", fill=True, dtype=torch.bool)  # for a first model
        self.rounds = self.keep("rounds", dtype=torch.int64)
        self.seen = self.keep("seen", WATCH, dx + du)  # (x_next, u), newest first
        self.sized = self.keep("sized", dtype=torch.bool)
        self.scale = self.keep("scale", dx + du, fill=1)  # the state's, then the probes' size
        self.ceiling = self.keep("ceiling", du)
        self.logged = self.keep("logged", dtype=torch.bool)  # a log has done its work
        self.pole = self.keep("pole", 1)  # by which the state was seen to grow, or 0

    def with_round(self, u: Tensor, x_next: Tensor) -> Tensor:
        """What has been `seen`, once this round is in."""
        latest = torch.cat([x_next, u], -1).unsqueeze(1)
        earlier = self.seen[:, :-1].where(self.rounds.view(-1, 1, 1) > 0, latest)
        return torch.cat([latest, earlier], 1)

    def observe(self, x: Tensor, u: Tensor, x_next: Tensor) -> None:
        self.seen.copy_(self.with_round(u, x_next))
        self.rounds.add_(self.waiting)

    def begin(self, scales: Scales, known: Known) -> Tensor:
        """Take up `scales` for whoever has watched long enough and has something to gain."""
        fresh = (self.rounds >= WATCH) & ~self.sized & (scales.cost > 0)
        length, column = scales.length[:, : self.dx], fresh.unsqueeze(-1)
        costed = length.where(length.isfinite(), 0.0)
        state = scales.std.where(scales.std > STILL * costed, costed)
        # A state that neither moves nor costs gives no hint, so it borrows the others' size.
        others = state.amax(-1, keepdim=True)
        state = state.where(state > 0, others.where(others > 0, 1.0))
        ceiling = scales.length[:, self.dx :].minimum(known.room).clamp(TINY, 2 * UNBOUNDED) / 2
        feedback = apply(known.gain.square(), scales.std.square()).sqrt()
        size = (ceiling / RAMP**RAMP_STEPS).where(ceiling < UNBOUNDED, SMALLEST)
        ceiling = ceiling.minimum(known.rate)
        size = (FEEDBACK_SHARE * feedback).where(feedback > 0, size).minimum(ceiling)
        self.scale.copy_(torch.cat([state, size], -1).where(column, self.scale))
        self.ceiling.copy_(ceiling.where(column, self.ceiling))
        self.sized.logical_or_(fresh)
        return fresh

    def cap(self, limit: Tensor) -> None:
        """Stop the ramp at the user's `limit`. At 0 no probe is played, and the size is only a
        typical action's."""
        limit = limit.where(limit > 0, self.ceiling.where(self.ceiling < UNBOUNDED, SMALLEST))
        sized, size = self.sized.unsqueeze(-1), self.scale[:, self.dx :]
        self.ceiling.copy_(self.ceiling.minimum(limit).where(sized, self.ceiling))
        size.copy_(size.minimum(limit).where(sized, size))

    def reading_width(self) -> Tensor:
        """Where to read the cost. To the first, tiny probes a kink at rest looks like a wall."""
        action = self.ceiling.where(self.ceiling < UNBOUNDED, self.scale[:, self.dx :])
        return torch.cat([self.scale[:, : self.dx], action], -1)

    def resume(self, members: Tensor, worth: Tensor, rare: Tensor, known: Known) -> Tensor:
        """Take up the ramp again, a step an epoch, for each action that is `worth` any size.

        If the chance to try it is `rare`, it goes straight to any ceiling that it has.
        """
        size, ceiling = self.scale[members, self.dx :], self.ceiling[members]
        larger = ceiling.where(rare & (ceiling < UNBOUNDED), (RAMP * size).minimum(ceiling))
        size = larger.where(worth > 0, size)
        self.scale[members, self.dx :] = size
        return worth.minimum(PAST_DEAD_BAND * size).minimum(known.room[members])

    def advance(self, active: Tensor, evidence: Evidence) -> None:
        """Size the next probe."""
        raise NotImplementedError

    def probe(self, members: Tensor, draws: Tensor, known: Known) -> Tensor:
        """The next probe, from `draws` that are uniform on (0, 1)."""
        raise NotImplementedError

    def finished(self, evidence: Evidence) -> Tensor:
        """Who has enough for a first fit."""
        raise NotImplementedError
