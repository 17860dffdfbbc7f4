"""The data of a plant whose whole state is measured: its moments, and its last rounds whole."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ....nn.part import Members
from ..common import Setup
from .moments import LAGS, Moments, is_since

REPLAY = 1024  # rounds kept whole, which give the noise's covariance to within a few percent
DELAYS = 26  # dead times that can be made up for, from 0 on


class ReplayedMoments(Moments):
    """For rows (x, u, 1, context, x_next), where u is the action that arrives in that round."""

    def __init__(self, setup: Setup, action: Tensor) -> None:
        dz = setup.dx + setup.du
        super().__init__(setup, dz, dz + 1 + setup.context_dim, LAGS)
        self._actions = slice(setup.dx, dz)
        self.replay = self.keep("replay", REPLAY, self.inputs + setup.dx)  # a ring
        self.stale = self.keep("stale", 2)  # the rows before the last change, and their weight
        self.played = self.keep("played", REPLAY + DELAYS, setup.du)  # a ring of the actions
        self.delay = self.keep("delay", setup.du, dtype=torch.int64)
        self.played.copy_(action.unsqueeze(1))

    def _refresh(self) -> None:
        super()._refresh()
        self._any_late = hasattr(self, "delay") and bool(self.delay.any())

    def arriving(self, u: Tensor) -> Tensor:
        """The action that takes effect in a round in which `u` is played."""
        if not self._any_late:
            return u
        slots = (self.rows.unsqueeze(-1) - self.delay) % self.played.shape[1]
        return self.played.gather(1, slots.unsqueeze(1))[:, 0].where(self.delay > 0, u)

    def play(self, u: Tensor) -> None:
        """Note the actions of the rows about to be added: (batch, rounds, du)."""
        ring, count = self.played.shape[1], u.shape[1]
        slots = self.rows.unsqueeze(-1)
        if self._any_empty:  # the first action counts as having been in force before
            self.played.copy_(u[:, :1].where(slots.unsqueeze(-1) == 0, self.played))
        if count > 1:
            slots = slots + torch.arange(count, device=u.device)[-ring:]
        self.played.index_put_((self._everyone.unsqueeze(-1), slots % ring), u[:, -ring:])

    def add(self, row: Tensor, weight: Tensor | None = None) -> Tensor:
        slot, row = self.rows % REPLAY, super().add(row, weight)
        self.replay.index_put_((self._everyone, slot), row)
        return row

    def extend(self, rows: Tensor, used: Tensor | None = None) -> Tensor:
        order = torch.arange(rows.shape[1], device=rows.device)
        slots = (self.rows[:, None] + order[-REPLAY:]) % REPLAY
        rows = super().extend(rows, used)
        self.replay[self._everyone[:, None], slots] = rows[:, -REPLAY:]
        return rows

    def pool(self, rows: Tensor, weights: Tensor, first: Tensor) -> Tensor:
        slots = (self.rows + torch.arange(len(rows), device=rows.device)[-REPLAY:]) % REPLAY
        rows = super().pool(rows, weights, first)
        self.replay[0].index_copy_(0, slots, rows[-REPLAY:])
        return rows

    def revise(self, members: Tensor, correction: Tensor, rounds: Tensor, share: Tensor) -> None:
        rows = self.latest(members)
        moved = rows + pad(rows[..., : self.inputs] @ correction, (self.inputs, 0))
        rows = rows.where(is_since(rows, rounds), moved)
        self.replay[members[:, None], self._order(members) % REPLAY] = rows
        # With no correction, what old rows leave unexplained is not the new plant's noise.
        weight = share.where(correction.flatten(1).any(-1), share**2)
        stale = torch.stack([self.rows[members] - rounds, weight], -1)
        self.stale[members] = stale.where(share[:, None] < 1, self.stale[members])
        super().revise(members, correction, rounds, share)

    def clear(self, chosen: Tensor) -> None:
        super().clear(chosen)
        self.replay[chosen] = 0

    def move_origin(self, members: Members, origin: Tensor) -> Tensor:
        shift = super().move_origin(members, origin)
        self.replay[members] = self.replay[members] @ shift
        return shift

    def _order(self, members: Members, more: int = 0) -> Tensor:
        """The numbers of the rows that are kept, oldest first. Those below 0 were never seen."""
        rows = self.rows[members, None]
        return rows - torch.arange(min(REPLAY, int(rows.max())) + more, 0, -1, device=rows.device)

    def latest(self, members: Members, most: int = REPLAY) -> Tensor:
        """The last rows, oldest first."""
        return self.replay[self._everyone[members, None], self._order(members)[:, -most:] % REPLAY]

    def history(self, members: Members) -> tuple[Tensor, Tensor]:
        """The whole replay, and each row's weight: 0 where there is none."""
        order, (changed, share) = self._order(members), self.stale[members, :, None].unbind(1)
        rows, age = self.latest(members), order[:, -1:] - order
        used = (order >= 0) & (rows[..., self.one] > 0)
        return rows, used * self.decay[members, None] ** age * share.where(order < changed, 1.0)

    def past_actions(self, members: Tensor) -> Tensor:
        """Those played in the rounds of `history` and the DELAYS − 1 before, less the origin."""
        slots = self._order(members, DELAYS - 1) % self.played.shape[1]
        return self.played[members[:, None], slots] - self.origin[members, None, self._actions]

    def _rewrite(self, members: Tensor, rows: Tensor) -> None:
        self.replay[members[:, None], self._order(members) % REPLAY] = rows
        kept = min(rows.shape[1], self.recent.shape[1])
        self.recent[members, -kept:] = rows[:, -kept:]

    def retime(self, members: Tensor, delay: Tensor) -> None:
        """Take these members' actions to arrive `delay` rounds late. Older data are dropped."""
        rows, weights = self.history(members)
        slots = torch.arange(rows.shape[1], device=rows.device)[:, None] + DELAYS - 1
        arrived = self.past_actions(members).gather(1, slots - delay.unsqueeze(1))
        rows[..., self._actions] = arrived * rows[..., self.one, None]
        self._rewrite(members, rows)
        unfaded = torch.ones_like(self.decay[members])
        self.products[members] = self._products_of(rows * weights.sqrt().unsqueeze(-1), unfaded)
        self.delay[members] = delay
        self._refresh()
