"""Screens the readings for those that are missing, frozen, or far from what the model expects.

This is gating on the innovation, as in a Kalman filter. The model's prediction stands in for such a
reading, and the other sensors go on teaching the model. An outlier ("wild" here) is rejected only
until the next reading confirms it. So a real kick costs one round, and a change is still learned.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...._linalg import TINY
from ....nn.part import EVERYONE, Members, Part
from ..model import Model
from ..tuning import Tuning
from .cadence import OUTAGE, Cadence

YOUNG = 30.0  # a deviation from n rounds of data may be too small by a factor of 1 + this / n
MEAN_TO_DEVIATION = 1.4  # of the absolute value: √(π/2) for normal noise, and some slack
FIRST_MOVES = 4.0  # before there is a model, the deviation is this many times the recent moves
# A jump is far if it is this many times the gate, which no ordinary upset is, and this many
# deviations of the data, where a few rounds would outweigh all the others in the fit.
FAR_GATES, FAR_SPREADS = 4.0, 5.0
BURST = 3  # far readings in a row that are rejected, if they also disagree with each other
# Count the outliers that the next reading confirmed, and let that fade by FADING a round. Above
# BELIEVED, stop replacing outliers with predictions. Above LEARNED, also use them in the fit.
FADING, BELIEVED, LEARNED = 0.8, 0.4, 1.5
QUARANTINE = 64  # rounds that a reading may stay where a far jump left it, and not be learned from
# A sensor is frozen once its repeats have these odds against them. A repeat that is likelier than
# one in COARSE is no evidence, since a coarse or slow sensor repeats in long runs.
FROZEN, COARSE = math.log(1e5), 8.0
# The smallest step that is counted on, over a reading's size plus a multiple of the data's spread.
# Below that a plant with no noise comes to rest by rounding.
FINEST, SPAN = 1e-6, 100.0
# Past moves count for less by this factor a round: slowly while they are all that sizes the gate.
EARLY_MOVES, LATER_MOVES = 0.9, 0.5
UNJUDGED = 3  # first rounds, in which there are too few moves to hold a reading against
STRONGER = 8.0  # times the expected move, which a changed plant may make. That is no wild reading.
# A jump by about a full turn, in radians or degrees, is reported even if the next reading confirms
# it. It may be an angle that wraps, which no linear model follows.
FULL_TURNS, NEARLY_A_TURN = (2 * math.pi, 360.0), 0.05
WATCH = 64  # rounds for which every reading is screened in full after a suspect one


class SensorStatus(NamedTuple):
    """What is remembered of each sensor. All but the first two are zero for a sound one."""

    reading: Tensor
    estimate: Tensor  # what was used in its place
    age: Tensor  # rounds for which predictions have stood in
    burst: Tensor  # of those, how many were for wild readings
    misses: Tensor  # wild readings lately that the next one confirmed
    run: Tensor  # repeats in a row
    odds: Tensor  # the log odds against them
    excess: Tensor  # how far the model expected the reading to move meanwhile
    anchor: Tensor  # where the plant was expected before a wild reading
    jump: Tensor  # how far off that was
    away: Tensor  # rounds for which it has been believed
    runs: Tensor  # of repeats, ever
    repeats: Tensor
    watch: Tensor
    gap: Tensor  # this and the next are its `Cadence`
    regular: Tensor


class Screened(NamedTuple):
    """One round's readings. The masks are (batch, dx)."""

    x_next: Tensor
    weight: Tensor  # of the round in the model's data, from 0 to 1: (batch,)
    shift: Tensor  # a jump of the sensor, which is no move of the plant
    error: Tensor  # of the prediction, or 0 where that stands in
    silent: Tensor  # no sensor has reported: (batch,)
    missing: Tensor
    stuck: Tensor
    spiked: Tensor  # the last reading was wild, and this one has not confirmed it
    status: SensorStatus

    def moved(self, by: Tensor) -> "Screened":
        x_next = self.x_next + by
        return self._replace(x_next=x_next, status=self.status._replace(estimate=x_next))


class Readings(Part):
    def __init__(self, batch: int, dx: int, tuning: Tuning) -> None:
        super().__init__(batch)
        self._wild, self._lost_after = tuning.wild_reading, tuning.lost_after
        self._doubts = self.keep("_doubts", len(SensorStatus._fields), dx)
        self.seen = self.keep("seen", dx, dtype=torch.bool)  # there is an estimate
        self._modelled = self.keep("_modelled", 1, dtype=torch.bool)
        self._noise = self.keep("_noise", dx)  # the deviation of a prediction
        self.credulous = self.keep("credulous", 1, dtype=torch.bool)  # it believes every jump
        self._gate = self.keep("_gate", dx)
        self._spread = self.keep("_spread", dx)  # of the data
        self._far = self.keep("_far", dx)
        self._moves = self.keep("_moves", dx)  # the largest of late
        self._step = self.keep("_step", dx, fill=1 / TINY)  # the smallest move ever
        self._lowest = self.keep("_lowest", dx, fill=1 / TINY)
        self._highest = self.keep("_highest", dx, fill=-1 / TINY)
        self._refresh()

    def _refresh(self) -> None:
        self.status = SensorStatus(*self._doubts.unbind(1))
        self.watchful = bool(self.status.watch.any() | ~self._modelled.all())

    def _load_from_state_dict(self, *arguments: Any) -> None:
        # Torch's swapping mode cannot load into a tensor that has views, so they are dropped.
        self.status = SensorStatus(*self._doubts.clone().unbind(1))
        super()._load_from_state_dict(*arguments)

    @property
    def all_out(self) -> Tensor:
        """Who has had no reading to believe from any sensor, for so long that predictions are no
        longer worth acting on."""
        return (self.status.age >= OUTAGE).all(-1)

    def resolve(self, x: Tensor) -> Tensor:
        """`x`, with the estimate in place of a reading that was rejected when it came."""
        status = self.status
        return status.estimate.where((status.age > 0) & (x == status.reading), x)

    def fill(self, x: Tensor) -> Tensor:
        """`x`, with the estimate in place of a missing reading, if there is one."""
        return self.status.estimate.where(x.isnan() & self.seen, x)

    def suspect(self, move: Tensor, innovation: Tensor) -> Tensor:
        """Who needs `screen`, from the size of each reading's `move`."""
        return ((innovation.abs() > self._gate) | (move == 0)).any(-1)

    def screen(
        self,
        last: Tensor,
        x: Tensor,
        reading: Tensor,
        missing: Tensor,
        innovation: Tensor,
        leverage: Tensor,
        rounds: Tensor,
    ) -> Screened:
        """Judge the `reading` that follows the `last`, for which `x` was used. Changes nothing."""
        was, modelled = self.status, self._modelled
        innovation = innovation.where(modelled, reading - x)
        expected, size = reading - innovation, innovation.abs()
        repeat = (reading == last) & ~missing
        run = ((was.run + 1) * repeat).where(~missing, was.run)
        cadence = Cadence(was.gap, was.regular)
        held, was_held = repeat & cadence.holds(run), cadence.holds(was.run)
        cadence = cadence.after(was.run, ~repeat & ~missing)
        absent, missing, repeat = missing, missing | held, repeat & ~held

        # A move of another size than was expected is the plant's doing, not the sensor's.
        gate = self._gate * (1 + leverage).sqrt() * (1 + was.age) + STRONGER * (expected - x).abs()
        judged = (self._moves > 0) & (rounds > UNJUDGED)
        first = (self._wild * FIRST_MOVES * self._moves).where(judged, 1 / TINY)
        gate = gate.where(modelled, first)
        back = (was.jump > 0) & ((reading - was.anchor).abs() < was.jump / 2)
        wild = (size > gate) & ~missing & ~back
        far = wild & (size > self._far)
        burst, misses = was.burst.amax(-1, keepdim=True), was.misses.amax(-1, keepdim=True)
        erratic = far & ((reading - last).abs() > size / 2) & (burst < BURST)
        rejected = wild & (misses < BELIEVED) & ((burst == 0) | erratic) & ~self.credulous

        odds, excess, stalled, frozen = self._stillness(x, reading, expected, repeat, run, rounds)
        jumped = (was.burst > 0) & (far | (odds > 0))  # to an error value
        frozen |= repeat & (jumped | (was.age > 0) & (was.run > 0) & ~was_held)
        replaced, confirmed = missing | frozen | rejected, wild & ~rejected & ~frozen
        waiting = missing & (was.age < OUTAGE)  # for the reading that confirms an outlier, or not
        misses = (was.misses * FADING * ~back + confirmed).where(~waiting, was.misses)

        jump, anchor, strayed = self._follow_jump(reading, expected, wild, replaced)
        away = (jump > 0) & ~replaced
        returned = back & (was.away > 0)
        shifted = strayed & (away & (was.away == 0) | returned)

        asleep = ((self._moves == 0) & (run + was.run > 0)).all(-1, keepdim=True)  # from the start
        unproven = confirmed & (misses.amax(-1, keepdim=True) < LEARNED)
        suspect = (rejected | stalled) & ~frozen | away & strayed | returned | unproven | asleep
        suspect |= (was.age >= OUTAGE) & ~replaced  # so long a prediction's error is no noise
        # Before there is a model, a sensor that repeats itself may turn out to be slow.
        silent = (missing | repeat & ~modelled & (run < OUTAGE)).all(-1)
        unused = suspect.any(-1) | replaced.all(-1) | silent
        turns = (reading - last).abs().unsqueeze(-1) / reading.new_tensor(FULL_TURNS)
        wrapped = wild & ((turns - 1).abs() < NEARLY_A_TURN).any(-1)
        x_next = expected.where(replaced, reading)
        status = SensorStatus(
            reading=reading.where(~absent, was.reading),
            estimate=x_next,
            age=(was.age + 1) * replaced,
            burst=((was.burst + 1) * (rejected & ~frozen)).where(~waiting, was.burst),
            misses=misses * (misses > BELIEVED / 4),
            run=run,
            odds=odds,
            excess=excess,
            anchor=anchor,
            jump=jump,
            away=(was.away + away) * (jump > 0),
            runs=was.runs + (repeat & (was.run == 0)),
            repeats=was.repeats + repeat,
            watch=(was.watch - 1).clamp_(min=0).masked_fill_(repeat | wild | missing | away, WATCH),
            gap=cadence.gap,
            regular=cadence.regular,
        )
        return Screened(
            x_next=x_next,
            weight=~unused * (1 + was.burst.amax(-1)).rsqrt(),  # a prediction's error adds up
            error=x_next - expected,
            silent=silent,
            shift=innovation * shifted,
            missing=missing,
            stuck=frozen | stalled | asleep & (run > WATCH),
            spiked=(was.burst > 0) & ~wild & ~replaced | back & (was.away == 1) | wrapped,
            status=status,
        )

    @property
    def lost(self) -> Tensor:
        """Which sensors are missing or frozen while another reports."""
        out = (self.status.age >= self._lost_after) & (self.status.burst == 0)
        return out & (self.status.age == 0).any(-1, keepdim=True)

    def blind(self, patient: bool) -> Tensor:
        """Who cannot see what a probe does. Those who are `patient` wait for a slow sensor."""
        out = self.status.age >= (OUTAGE if patient else 1)
        return out.all(-1) | (self.status.burst > 0).any(-1)

    def _follow_jump(
        self, reading: Tensor, expected: Tensor, wild: Tensor, replaced: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The size of a wild reading's jump and its anchor, and whether that was a far one.

        They are kept until a reading has had the chance to come back, or if the jump was far, for
        as long as the reading stays where it landed.
        """
        was = self.status
        fresh, far = wild & (was.jump == 0), self._far
        stays = ((reading - was.anchor).abs() - was.jump).abs() < was.jump / 2
        stays &= was.away < torch.where(was.jump > far, QUARANTINE, 1)
        jump = (reading - expected).abs().where(fresh, was.jump * (stays | replaced))
        return jump, expected.where(fresh, was.anchor) * (jump > 0), jump.maximum(was.jump) > far

    def _stillness(
        self,
        x: Tensor,
        reading: Tensor,
        expected: Tensor,
        repeat: Tensor,
        run: Tensor,
        rounds: Tensor,
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The odds against a run of repeats, the move that it lacks, and two verdicts.

        A sensor has stalled if it should have moved, and is frozen if even its noise has gone. At
        the end of its range it still tells which side the plant is on, so it is not called frozen.
        """
        was, step = self.status, self._step.maximum(FINEST * (reading.abs() + SPAN * self._spread))
        likely = self._moves.minimum(self._noise.maximum((expected - x).abs()))
        habit = (rounds - was.repeats) / (was.runs - (was.run > 0).double())
        against = (likely.where(self._modelled, self._moves) / step).fmin(habit)
        odds = (was.odds + against.log().where(against > COARSE, 0.0)) * repeat
        excess = (was.excess + expected - x) * repeat
        overdue = self._modelled & (excess.abs() > self._gate * run.sqrt() + 2 * step)
        within = (reading > self._lowest) & (reading < self._highest)
        return odds, excess, (odds > FROZEN) | overdue, (odds > FROZEN) & within

    def take(self, x_next: Tensor) -> None:
        """Note readings that needed no screening, in case the next ones are missing."""
        self._doubts[:, :2] = x_next.unsqueeze(1)

    def observe(self, move: Tensor, screened: Screened | None, watchful: bool) -> None:
        """Take in a round, and the size of each reading's `move`."""
        if screened is None:
            torch.maximum(move, self._moves.mul_(LATER_MOVES), out=self._moves)
            torch.minimum(move, self._step, out=self._step)
            return
        sound = (move > 0) & (screened.status.age == 0) & (self.status.burst == 0)
        sound &= self.status.age < OUTAGE
        sound &= screened.shift == 0
        fading = EARLY_MOVES - (EARLY_MOVES - LATER_MOVES) * self._modelled
        self._moves.copy_(move.maximum(self._moves * fading).where(sound, self._moves))
        self._far.copy_(
            self._far.where(self._modelled, FAR_GATES * self._wild * FIRST_MOVES * self._moves)
        )
        self._step.copy_(move.minimum(self._step).where(sound, self._step))
        self._doubts.copy_(torch.stack(screened.status, 1))
        self.seen.fill_(True)
        self.watchful = watchful

    def false_start(self, moves: Tensor) -> Tensor:
        """Who had a reading in the first rounds, when nothing could be held against it, that was
        wild by the latest `moves`: (batch, rounds, dx)."""
        since = moves.abs().amax(1)
        wild = (self._moves > self._wild * FIRST_MOVES * since) & (since > 0) & ~self._modelled
        self._moves.copy_(since.where(wild, self._moves))
        return wild.any(-1)

    def needs_watching(self, screened: Screened) -> Tensor:
        return screened.status.watch.any(-1) | ~self._modelled[:, 0]

    def review(self, x: Tensor) -> None:
        torch.minimum(x, self._lowest, out=self._lowest)
        torch.maximum(x, self._highest, out=self._highest)

    def reset(self, members: Members = EVERYONE) -> None:
        for field in self.status[2 : SensorStatus._fields.index("runs")]:
            field[members] = 0

    def adopt(self, members: Tensor, model: Model) -> None:
        noise = model.noise_root.norm(dim=-1)
        if model.residuals.shape[1]:  # spikes that got in would hide the next ones in a variance
            weights = model.residual_weights.unsqueeze(1)
            typical = (weights @ model.residuals.abs() / weights.sum(-1, keepdim=True))[:, 0]
            noise = (MEAN_TO_DEVIATION * typical).clamp(noise / self._wild, noise)
        self._noise[members], self._modelled[members] = noise, True
        self._gate[members] = self._wild * noise * (1 + YOUNG / model.rounds[:, None])
        self._spread[members] = model.std[:, : noise.shape[-1]].hypot(noise)
        self._far[members] = (FAR_GATES * self._gate).maximum(FAR_SPREADS * self._spread)[members]
