"""Keeps what the stages have noticed, decides what is serious, and warns of that once."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._warnings import ControlWarning, DivergenceWarning, warn
from ....nn.part import EVERYONE, Members, Part
from ..common import Setup
from ..model import Model
from ..safety import Screened
from ..safety.cadence import OUTAGE
from .findings import EVENT, KINDS, Finding, describe

CODES = list(KINDS)
# Rounds without any effect: while much is at stake, while nothing is, and before the first model
SEARCHED, IDLE, WAITED = 64, 500, 400
PINNED = 100  # rounds at a limit, which is longer than most setpoints take
SPIKES = 2.5  # wild readings within about EVENT rounds. One or two may be kicks.
OVERRIDDEN = 3  # rounds in a row, since one or two may be a slow actuator catching up
CLOSINGS = 2.5  # of the trust region lately. One or two may be a changed plant or a poor sample.
MATURE = 100  # rounds, before which a model is expected to be corrected
NAMED = 8  # members in one warning


class Diagnosis(Part):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup.batch)
        self._channels = max(setup.dx, setup.du)
        shape = (len(CODES), self._channels)
        self._until = self.keep("_until", *shape, fill=-1)  # the last round in which it is listed
        self._value = self.keep("_value", *shape)
        self._serious = self.keep("_serious", *shape, dtype=torch.bool)
        self._told = self.keep("_told", *shape, dtype=torch.bool)
        self.news = self.keep("news", dtype=torch.bool)  # there is something to warn of
        self._spikes = self.keep("_spikes", 2, setup.dx)  # a fading count, and when it last rose
        self._unproven = self.keep("_unproven", setup.du, fill=torch.inf)  # since which round
        self._stranded = self.keep("_stranded", 1, fill=torch.inf)  # far from the target since

    def note(
        self,
        code: str,
        found: Tensor,
        value: Tensor,
        rounds: Tensor,
        serious: Tensor | bool = True,
        members: Members = EVERYONE,
    ) -> None:
        """Record whether `code` is `found` now, for each member and perhaps each channel."""
        found = found.view(len(found), -1)
        where, linger = (members, CODES.index(code), slice(found.shape[1])), KINDS[code].linger
        if linger:
            self._until[where] = (rounds + linger).double().where(found, self._until[where])
            serious = (found & serious).where(found, self._serious[where])
        else:
            self._until[where] = torch.where(found, torch.inf, -1.0).double()
            serious = found & serious
        self._value[where] = value.view(len(found), -1).double().where(found, self._value[where])
        self._serious[where] = serious
        self.news[members] |= (serious & ~self._told[where]).any(-1)

    def observe(self, screened: Screened, rounds: Tensor) -> None:
        """Take in what was made of a round's readings."""
        status, (count, last) = screened.status, self._spikes.unbind(1)
        self.note("stuck_sensor", screened.stuck, status.run + 1, rounds)
        self.note("missing_sensor", screened.missing & (status.age >= OUTAGE), status.age, rounds)
        more = count * ((last - rounds) / EVENT).exp() + 1
        self.note("wild_sensor", screened.spiked & (more > SPIKES), more, rounds)
        now = torch.stack([more, rounds.expand_as(more)], 1)
        self._spikes.copy_(now.where(screened.spiked.unsqueeze(1), self._spikes))

    def check(self, rounds: Tensor, pinned: Tensor, waiting: Tensor) -> None:
        """Every CHECK rounds. `waiting` is who has no model yet."""
        stranded, waited = rounds - self._stranded, waiting.unsqueeze(-1) & (rounds >= WAITED)
        self.note("pinned", pinned.abs() >= PINNED, pinned.abs(), rounds, stranded >= 0)
        idle = (rounds - self._unproven).where(~waited, rounds)
        serious = waited | (idle.minimum(stranded) >= SEARCHED)
        self.note("no_effect", serious | (idle >= IDLE), idle, rounds, serious)

    def review(self, rounds: Tensor, overridden: Tensor, closings: Tensor, offered: Tensor) -> None:
        """Every REVIEW rounds: say whose actions are `overridden`, or held back."""
        self.note("overridden", overridden >= OVERRIDDEN, overridden, rounds, serious=False)
        self.note("held_back", (closings > CLOSINGS) & ~offered, closings, rounds)
        self.note("worse_than_fallback", (closings > CLOSINGS) & offered, closings, rounds)

    def adopt(self, members: Tensor, model: Model, stranded: Tensor, rounds: Tensor) -> None:
        """Take in a new model. `stranded` is who is far from where the cost is least."""
        for since, holds in ((self._unproven, model.unproven), (self._stranded, stranded)):
            since[members] = since[members].minimum(rounds).where(holds, torch.inf)
        late = model.dead_time > 0
        self.note("dead_time", late, model.dead_time, rounds, members=members)
        hidden = (model.memory > 0) & ~late.any(-1)
        self.note("hidden_state", hidden, model.memory, rounds, members=members)

    def note_change(self, changed: Tensor, rounds: Tensor) -> None:
        self.note("plant_changed", changed.unsqueeze(-1) & (rounds >= MATURE), rounds, rounds)

    def findings(self, rounds: Tensor, learning: Tensor, batched: bool) -> list[Finding]:
        """The serious ones first."""
        listed, values = self._until >= rounds.unsqueeze(-1), self._value.clone()
        listed[:, 0], values[:, 0] = pad(learning.unsqueeze(-1), (0, self._channels - 1)), rounds
        return sorted(self._describe(listed, values, batched), key=lambda found: not found.serious)

    def _describe(self, chosen: Tensor, values: Tensor, batched: bool) -> list[Finding]:
        entries = (chosen.nonzero(), self._serious[chosen], values[chosen])
        return [
            describe(CODES[code], serious, member if batched else None, channel, value)
            for (member, code, channel), serious, value in zip(
                *(entry.tolist() for entry in entries), strict=True
            )
        ]

    def warn(self, batched: bool) -> None:
        """One warning for each kind of news."""
        fresh = self._serious & ~self._told
        self._told.logical_or_(fresh)  # first, since a filter may turn a warning into an error
        self.news.zero_()
        found = self._describe(fresh, self._value, batched)
        for code in dict.fromkeys(finding.code for finding in found):
            first, *others = (finding for finding in found if finding.code == code)
            members = sorted({other.member or 0 for other in others} - {first.member or 0})
            also = f" So too in members {members[:NAMED]}." if members else ""
            warn(f"{first}{also}", DivergenceWarning if code == "unstable" else ControlWarning)
