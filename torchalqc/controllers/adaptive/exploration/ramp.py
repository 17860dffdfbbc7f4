"""The probes of an action whose effect has not shown yet, from the first round on.

No unit is known, so they start far too small. They grow quickly until they cost their share of what
is being paid, or the state's moves show them. That share is read afresh as the cost changes.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._linalg import TINY, apply
from ....nn.part import Part
from ..common import Known, Setup
from ..model import Evidence
from .runaway import Runaway, Sizes
from .scales import FAR, OCTAVES, Scales

WATCH = 4  # rounds of the baseline alone: the fewest that show how much the state moves
SLOWEST_REPORT = 12  # rounds that are waited for each of those readings
UNBOUNDED = 2.0 ** (OCTAVES - 1)  # the size of an action that neither cost nor limits bound
# The first probe: a share of the given gain's own action, or else a share of the size to be
# reached, or else a size that is small in any unit.
FEEDBACK_SHARE, FIRST_SHARE, SMALLEST = 0.1, 3.0**-7, 2.0**-24
STILL = 1e-3  # a state that has moved less than this share of what its cost suggests is at rest
FREE = 10.0  # an action is as good as free if this many times its range is affordable
VISIBLE = 6.0  # times the usual squared movement: noise alone passes that about one round in 70
SLIGHT = 0.5  # of the move that the cost cares about: a held probe that causes less is harmless
LEAST_CALM = 0.5  # squared typical sizes. Against less movement, any probe would look large.
# Probes may take this share of the way from the middle to a limit, and all of it after more rounds
# than any dead time. Held probes add up, so they take less unless they start from a limit, and
# least beside a gain or a fallback, which is doing the job.
FIRST_ROOM, NOTHING_YET, HELD_ROOM, AIDED_ROOM = 0.5, 128, 0.3, 0.25
PATIENCE = 16  # rounds to wait for the other actions, once one has shown its effect
# A held probe's mean length is a share of the rounds played, within bounds. A longer one would
# leave an actuator that has just woken at full power for hundreds of rounds.
HOLD_SHARE, SHORTEST_HOLD, LONGEST_HOLD = 0.25, 4.0, 48.0
STAGGER = 0.5  # each further action's probes are this much longer, so that no two go in step
STEP = 3.0  # the growth from one fit to the next, once there is a model


class Pace(NamedTuple):
    """How boldly probes grow, which depends on how soon the plant is sure to answer."""

    ramp: float  # the growth a round, up to the modest size
    modest: float  # that size, over the affordable one
    first: float  # the first probe over the modest size, for an action that is not free
    reach: float  # rounds that a probe has to reach its size in, under a rate limit
    evident: float  # the χ² from which an action's effect is plain


# A state answers in the next round, and then moves at most a few times more than is needed.
PROMPT = Pace(ramp=3, modest=1 / 16, first=FIRST_SHARE, reach=1, evident=36)
FAR_FROM_TARGET = 4.0  # times as much is affordable with no baseline, if all cost could be saved
OFF_TARGET = 0.2  # this share of it shows that the plant has drifted off, or its setpoint has moved
ROUGHER = 2.0  # than before the probes: then they are large enough, whatever is affordable
# With a `history`, a probe that has shown nothing may only be on its way through a dead time.
LATE = Pace(ramp=1.75, modest=1 / 4, first=2**-5, reach=16, evident=20)
# So past the modest size it grows only tenfold over 25 rounds. Past the affordable size it creeps.
# Both take twice as long if a gain or a fallback is holding the loop meanwhile.
GROWTH, CREEP = 1.1, 1.05


class Ramp(Part):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup.batch)
        self.dx, self.du = dx, du = setup.dx, setup.du
        self._late, self._pace = bool(setup.bins), LATE if setup.bins else PROMPT
        self.runaway = Runaway(setup)
        self.waiting = self.keep("waiting", fill=True, dtype=torch.bool)  # for a first model
        self.rounds = self.keep("rounds", dtype=torch.int64)  # of that wait
        self.seen = self.keep("seen", WATCH, dx + du)  # (x_next, u), newest first
        self.moves = self.keep("moves", 2 * WATCH, dx)  # of the state, newest first
        self.moved = self.keep("moved", dtype=torch.bool)  # in the last round
        self.sized = self.keep("sized", dtype=torch.bool)  # the cost has given its scales
        self.scale = self.keep("scale", dx + du, fill=1)  # the state's, then the probes' size
        self.affordable = self.keep("affordable", du)  # by what the action itself costs
        self.latest = self.keep("latest", du)  # the same, whatever has raised the cost since
        self.calm = self.keep("calm")  # a round's movement before probing
        self.setbacks = self.keep("setbacks")
        self.stepped_back = self.keep("stepped_back", dtype=torch.bool)
        self.probed = self.keep("probed", dtype=torch.int64)  # rounds that count toward a first fit
        self.shown = self.keep("shown", du, dtype=torch.bool)  # each action's effect, to some fit
        self.share = self.keep("share", du)  # of `size` that is played, once there is a model
        self.signs = self.keep("signs", du)
        self.left = self.keep("left", du)  # rounds for which each sign is held
        self.owed = self.keep("owed", du)  # and its opposite then

    @property
    def size(self) -> Tensor:
        return self.scale[:, self.dx :]

    @property
    def overspent(self) -> Tensor:
        """Whose probes have crept past the affordable size."""
        return (self.size >= self.affordable).any(-1)

    @property
    def reading_due(self) -> Tensor:
        """Who is to read the cost's scales in the coming round, at one call for each signal."""
        period = max(2, (self.dx + self.du) // 4)
        return self.waiting & (~self.sized | self.runaway.seen | ((self.rounds + 1) % period == 0))

    def with_round(self, u: Tensor, x_next: Tensor) -> Tensor:
        """What has been `seen`, once this round is in."""
        latest = torch.cat([x_next, u], -1).unsqueeze(1)
        earlier = self.seen[:, :-1].where(self.rounds.view(-1, 1, 1) > 0, latest)
        repeated = (x_next == self.seen[:, 0, : self.dx]).all(-1) & (self.rounds > 0) & self._late
        earlier = self.seen[:, 1:].where(repeated.view(-1, 1, 1), earlier)
        return torch.cat([latest, earlier], 1)

    def observe(self, x: Tensor, u: Tensor, x_next: Tensor) -> None:
        self.seen.copy_(self.with_round(u, x_next))
        # A slow sensor repeats itself between its reports, which is no news of the plant.
        self.moved.copy_((x_next != x).any(-1))
        moves = torch.cat([(x_next - x).unsqueeze(1), self.moves[:, :-1]], 1)
        self.moves.copy_(moves.where(self.moved.view(-1, 1, 1), self.moves))
        self.rounds.add_(self.waiting)

    def read(self, scales: Scales, chosen: Tensor, known: Known) -> None:
        """Find the size at which an action and its move would take their share of the cost."""
        share = FAR * scales.cost[:, None] / (self.dx + self.du)
        size = (FAR * scales.length[:, self.dx :]).minimum((share / known.move_weight).sqrt())
        if not self._late:
            boost = FAR_FROM_TARGET * scales.fall.sqrt() * ~known.aided
            size = size * boost.clamp(min=1).unsqueeze(-1)
        size = size.clamp(TINY, UNBOUNDED / self._pace.modest)
        chosen = chosen & (scales.cost > 0)
        self.latest.copy_(size.where(chosen.unsqueeze(-1), self.latest))
        # Prompt probes raise the cost themselves, which must not pay for larger ones.
        chosen = chosen & (~self.sized | (scales.fall > OFF_TARGET) | self._late)
        self.affordable.copy_(size.where(chosen.unsqueeze(-1), self.affordable))

    def begin(self, scales: Scales, known: Known) -> Tensor:
        """Start the ramp of whoever has watched long enough and has something to gain."""
        fresh = (self.rounds >= WATCH) & ~self.sized & (scales.cost > 0)
        if self._late:  # the sensor may be slow, and its noise shows only in its reports
            reports = self.moves.any(-1).sum(-1)
            fresh &= (reports >= WATCH - 1) | (self.rounds >= SLOWEST_REPORT * (1 + reports))
        length = scales.length[:, : self.dx]
        costed = length.where(length.isfinite(), 0.0)
        state = scales.std.where(scales.std > STILL * costed, costed)
        # A state that neither moves nor costs gives no hint, so it borrows the others' size.
        others = state.amax(-1, keepdim=True)
        state = state.where(state > 0, others.where(others > 0, 1.0))

        modest = self._modest(known)
        size = (modest * FIRST_SHARE).where(self._free(known), modest * self._pace.first)
        size = size.where(modest < UNBOUNDED, SMALLEST)
        feedback = apply(known.gain.square(), scales.std.square()).sqrt()
        size = (FEEDBACK_SHARE * feedback).minimum(modest).where(feedback > 0, size)
        self.scale.copy_(torch.cat([state, size], -1).where(fresh.unsqueeze(-1), self.scale))
        calm = self._roughness()[:, : WATCH - 1].mean(-1).clamp(min=LEAST_CALM)
        if self._late:  # a slow plant may start to move by itself, which is little beside its error
            calm = calm.maximum((SLIGHT * costed / state).square().mean(-1))
        self.calm.copy_(calm.where(fresh, self.calm))
        self.sized.logical_or_(fresh)
        self.runaway.begin(fresh, self.moves[:, :WATCH])
        return fresh

    def _free(self, known: Known) -> Tensor:
        return self.affordable >= (FREE * known.room).clamp(max=UNBOUNDED)

    def _ceiling(self, known: Known) -> Tensor:
        """What the limits allow. With a `probe_limit` of 0 the size is only a typical action's."""
        share = torch.where(known.at_limit | (not self._late), FIRST_ROOM, HELD_ROOM)
        share = share.masked_fill((self.rounds > NOTHING_YET).unsqueeze(-1), 1)
        room = known.room * share.where(~(known.aided & self._late).unsqueeze(-1), AIDED_ROOM)
        idle = torch.full_like(room, SMALLEST).where(self._free(known) & (room >= UNBOUNDED), room)
        limit = known.probe_limit.where(known.probe_limit > 0, idle)
        return room.minimum(self._pace.reach * known.rate).minimum(limit).clamp(TINY, UNBOUNDED)

    def _modest(self, known: Known) -> Tensor:
        size = self.affordable.minimum(known.room) if self._late else self.affordable
        return (self._pace.modest * size).minimum(self._ceiling(known))

    def _movement(self) -> Tensor:
        """The squared change of state in each of the last rounds, in typical sizes."""
        return (self.moves / self.scale[:, None, : self.dx]).square().mean(-1)

    def _roughness(self) -> Tensor:
        """The same for the change of that change, which probes cause and a drift does not."""
        return (self.moves.diff(dim=1) / self.scale[:, None, : self.dx]).square().mean(-1) / 2

    def advance(self, active: Tensor, fresh: Tensor, evidence: Evidence, known: Known) -> None:
        """Size the next probe of the `active` members, of whom the `fresh` have just begun."""
        modest, ceiling = self._modest(known), self._ceiling(known)
        sizes = Sizes(self.size, (self._pace.modest * self.latest).minimum(ceiling), ceiling)
        unaided, movement = active & ~known.aided, self._movement()
        hurried = self.runaway.hurry(sizes, unaided, self.moves, movement, self.rounds, evidence)
        active = active & ~hurried & ~fresh

        steps = self._steps(active, self._roughness()).unsqueeze(-1)
        ramping = (self.setbacks < 2).unsqueeze(-1) & (self.size < modest)
        size = (self.size * self._pace.ramp**steps).minimum(modest)
        if self._late:
            # Limits may be wide enough to wreck the plant, so a free action only creeps.
            on_ramp = ramping & ~self._free(known) | (steps < 0)
            shown = evidence.effects > self._pace.evident
            size = size.where(on_ramp, self._creep(known)).where(~shown, self.size)
            self.probed.add_(active & shown.any(-1))
        else:
            reached = active & ((self.probed > 0) | ~ramping.any(-1))
            rough = self._roughness()[:, :WATCH].mean(-1) > ROUGHER * self.calm
            size = size.minimum(self.size).where((reached & rough).unsqueeze(-1), size)
            self.probed.add_(reached)
        self.size.copy_(size.minimum(ceiling).where(active.unsqueeze(-1), self.size))

    def _creep(self, known: Known) -> Tensor:
        factor = torch.where(self.size < self.affordable, GROWTH, CREEP)
        return self.size * factor.where(~known.aided.unsqueeze(-1), factor.sqrt())

    def _steps(self, active: Tensor, movement: Tensor) -> Tensor:
        """How many steps the ramp takes: one, unless the state's moves have become large.

        That may be chance. So the size is held for a second look. If that is large too the ramp
        goes back two steps and has one more try, after which it goes back one and ends.
        """
        played = self.moves[:, 3:].any(-1)
        earlier = movement[:, 2:].where(played, torch.nan).nanmedian(-1).values
        visible = movement[:, :2] > VISIBLE * earlier.fmax(self.calm)[:, None]
        confirmed = active & self.moved & (self.setbacks < 2) & visible.all(-1) & ~self.stepped_back
        self.stepped_back.copy_(confirmed)
        self.setbacks.add_(confirmed)
        return ((self.setbacks < 2) & ~visible[:, 0]).double() - confirmed * (3 - self.setbacks)

    def hasten(self, evidence: Evidence, finished: Tensor, copies: int, known: Known) -> Tensor:
        """With the `evidence` of so many `copies`, a probe that has not shown is far too small, and
        one that has is large enough. Returns whether that has `finished` the wait."""
        shown = (evidence.effects > self._pace.evident).all(-1)
        finished = finished | self.waiting & self.sized & shown & evidence.enough
        room = (self._pace.evident / evidence.effects.clamp(min=1)).sqrt().clamp(1, copies**0.25)
        # At the end, the size is that which one plant would have needed to show as much.
        growth = (room * (not self._late)).masked_fill(finished.unsqueeze(-1), copies**0.5)
        grown = self.size.maximum((self.size * growth).minimum(self._modest(known)))
        self.size.copy_(grown.where(self.sized.unsqueeze(-1), self.size))
        return finished

    def pattern(self, known: Known) -> tuple[Tensor, Tensor, Tensor]:
        """The centre, the size and the mean length of the next probes, for copies to draw."""
        waiting = self.waiting.unsqueeze(-1)
        size = self.size * self.sized.double().unsqueeze(-1).where(waiting, self.share)
        start = known.action.clamp(known.low, known.high)
        centre = (start.clamp(known.low + size, known.high - size) - start) * waiting
        hold = (HOLD_SHARE * self.rounds.unsqueeze(-1)).clamp(SHORTEST_HOLD, LONGEST_HOLD) / 2
        return centre, size, hold if self._late else torch.ones_like(hold)

    def finished(self, evidence: Evidence) -> Tensor:
        """Who has enough for a first fit. With a `history` an effect must have shown."""
        shown = (evidence.effects > self._pace.evident).all(-1)
        if self._late:
            return (shown | (self.probed > PATIENCE)) & evidence.enough
        shown &= (self.setbacks > 0) | (self.probed > 0)
        probed = shown | (self.probed >= 2 * self.du + WATCH)
        return probed & evidence.enough | self.runaway.finished(evidence)

    def reading_width(self, known: Known) -> Tensor:
        """Where to read the cost. To the first, tiny probes a kink at rest looks like a wall."""
        modest = self._modest(known)
        bounded = ~self._free(known) if self._late else modest < UNBOUNDED
        return torch.cat([self.scale[:, : self.dx], self.size.maximum(modest * bounded)], -1)

    def note(self, members: Tensor, effects: Tensor) -> None:
        """Remember which actions have shown plainly, by the χ² of a new model's `effects`."""
        self.shown[members] |= effects > self._pace.evident

    def calm_down(self, members: Tensor, known: Known) -> None:
        """The plants of these `members` are stable. So any leap of the probes was a false alarm,
        and must not remain the measure of a typical action."""
        members = members[self.runaway.seen[members]]
        self.size[members] = self.size.minimum(self._modest(known))[members]

    def resume(
        self,
        members: Tensor,
        affordable: Tensor,
        uncertainty: Tensor,
        elapsed: Tensor,
        known: Known,
    ) -> None:
        """With a new model, go on probing each action as its `uncertainty` (0 to 1) warrants."""
        size, limit = self.size[members], known.probe_limit[members]
        wanted = affordable.minimum(known.room[members]).minimum(limit) * uncertainty.sqrt()
        modest = self._modest(known)[members]
        most = (size * GROWTH**elapsed).maximum(modest).minimum(STEP * size)
        # The ramp may have stepped back by chance, before anything showed.
        unseen = (uncertainty == 1) & ~(self.shown | self._free(known))[members]
        needed = wanted.maximum(modest * unseen)
        size = needed.clamp(size, most).clamp(max=UNBOUNDED)
        self.size[members] = size
        self.share[members] = (wanted / size).clamp(max=1)
        self.waiting[members] = False

    def repeat(self, members: Tensor, known: Known) -> None:
        """Play probes of at least the modest size, if they have reached it."""
        modest = (self._modest(known) / self.size).clamp(max=1)
        self.share[members] = self.share.maximum(modest)[members]

    def probe(self, members: Tensor, draws: Tensor, known: Known) -> Tensor:
        """The next probe, from `draws` that are uniform on (0, 1)."""
        signs = self._held(members, draws) if self._late else (draws - 0.5).sign()
        waiting, size = self.waiting[members, None], self.size[members]
        # An action that starts at a limit is probed on the side that it has.
        low, high = known.low[members], known.high[members]
        start = known.action[members].clamp(low, high)
        first = start.clamp(low + size, high - size) - start
        first = first + size * signs * self.runaway.turns(members, self.rounds)
        return first.where(waiting, self.share[members] * size * signs)

    def _held(self, members: Tensor, draws: Tensor) -> Tensor:
        """Probes that flip every round vanish in a slow plant, so these are held ever longer."""
        hold = (HOLD_SHARE * self.rounds[members, None]).clamp(SHORTEST_HOLD, LONGEST_HOLD)
        hold = hold * (1 + STAGGER * (torch.arange(self.du, device=hold.device) % 4))
        # They come in pairs of opposite signs and the same length, so that they add up to nothing.
        signs, left, owed = self.signs[members], self.left[members] - 1, self.owed[members]
        over, length = left <= 0, (2 * hold * (2 * draws % 1)).ceil()
        signs = (draws - 0.5).sign().where(owed == 0, -signs).where(over, signs)
        self.signs[members] = signs
        self.left[members] = length.where(owed == 0, owed).where(over, left)
        self.owed[members] = (length * (owed == 0)).where(over, owed)
        return signs
