"""The round of a controller whose members are copies of one plant.

The copies' rows are pooled in one regression. The experts are charged the mean of their costs, and
the trust region answers to that mean too. Each copy then acts by the same policy on its own past.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ...._gradients import CostProbe
from ...._linalg import TINY, diagonal, invert_positive
from ...base import Transition
from ...learner import Assessment, Outcome
from ..acting import Decision
from ..common import LONGEST_EPOCH, REVIEW, Beat, at_rest
from ..exploration.budget import FORESIGHT, SHORTEST_OUTLOOK, Outlook
from ..exploration.scales import Scales
from ..model.hypotheses import TOLERANCE
from ..planner import Plan, at_knots
from ..policy import Forecast
from ..safety import Payment
from . import pooling
from .copies import Copies
from .mean_cost import MeanCost, Reading

if TYPE_CHECKING:
    from ..controller import AdaptiveController

GROWTH = 1.5  # an epoch ends when the rounds have grown by this factor
CHANGED = 4.0  # deviations: with a larger median error the plant has changed
SETTLING = 64  # rounds, before which such errors are put down to a young fit
# The share of a Newton step that the answer to the copies' own contexts takes at each review, and
# the share of each signal's variance that is added to it, in case two signals are alike
CONTEXT_RATE, CONTEXT_RIDGE = 0.5, 1e-6


class Seen(NamedTuple):
    """What a round has shown. The first fields lead with the copies."""

    step: Transition  # whose z has the previous action too, if there is a window
    window: Tensor | None
    rows: Tensor  # of data, less the copy's own load
    noise: Tensor
    weights: pooling.Weights
    mean: Transition  # over the sound copies
    one: Tensor  # the index of a sound copy, which is another in each round


class SharedRound:
    """It holds no state of its own."""

    def __init__(self, controller: "AdaptiveController", copies: Copies) -> None:
        self._controller, self._copies, self._setup = controller, copies, controller.setup
        self._model, self._policy = controller.model_stage, controller.policy_stage
        self._exploration, self._safety = controller.exploration_stage, controller.safety_stage
        self._region, self._known = controller._trust_region, controller._known

    def decide(self, inputs: Tensor) -> Decision:
        """u = baseline + clip(learned action + probe − baseline, ±radius), within the limits."""
        controller, copies, known = self._controller, self._copies, self._known
        baseline = controller._baseline.action(inputs[:, : self._setup.dx], False, known)
        learned = torch.addmm(copies.bias, inputs, self._policy._feedback[0].T)
        learned = copies.planner.action(learned, inputs)
        playing = self._safety.trusted.view(1, 1) & learned.isfinite()
        if self._setup.bins and copies.window is not None:  # which has no past to act on at first
            playing = playing & ~copies.window.empty.unsqueeze(-1)
        wanted = learned.where(playing, baseline).clamp(controller._low, controller._high)
        bounded = self._region.bound(
            wanted + copies.probe - baseline,
            trusted=self._safety.trusted,
            probe_size=self._exploration.scale[:, self._setup.dx :],
            strain=controller._baseline.strain(baseline, known),
            drag=None,
        )
        action = copies.in_force.where(copies.told, baseline + bounded.deviation)
        action = controller._within_limits(action, copies.window)
        return Decision(action, wanted, baseline, bounded.demand)

    def assess(
        self,
        step: Transition,
        usable: Tensor,
        cost: CostProbe,
        coming: CostProbe | None,
        forecasts: Tensor | None,
        missing: Tensor | None,
    ) -> Assessment:
        """Read the costs, and change nothing. `commit` is the rest of the round."""
        controller, known, model = self._controller, self._known, self._model
        beat = Beat.at(controller._clock, self._setup.context_dim > 0)
        seen = self._look(step, usable, missing)
        forecast = self._policy.forecast(controller.clock, seen.mean, known)
        mean_cost = self._mean_cost(cost, seen, forecast)
        decision = self.decide(torch.cat([step.x, step.context], -1))
        reading, payment = self._read(mean_cost, seen, forecast, decision)
        scales = self._exploration.survey(_of_copy(seen), mean_cost, known)  # type: ignore[arg-type]
        plan = None if coming is None else self._plan(seen, coming, forecasts)

        def commit(any_member: dict[str, bool]) -> Outcome:
            if any_member["news"]:
                controller._warn()
            led, switched = self._safety.trusted.clone(), None
            refitted = model.due.clone()
            if any_member["sound"]:
                self._observe(beat, seen, forecast, reading, plan)
                controller._account(payment, led, known, self._experience * model.rounds)
                if any_member["idle"]:
                    self._sample_the_baseline(seen, decision, mean_cost, reading)
                if beat.reviewing:
                    switched = self._review(beat, seen, forecast, reading, plan is not None)
                if any_member["due"]:
                    self._refit(seen, reading)
                if self._exploration.warming_up:
                    self._warm_up(seen, scales)
                self.prepare(draw=True)
            flags = switched, refitted, self._safety.holding
            return Outcome(None, *(None if f is None else f.expand_as(usable) for f in flags))

        questions = {
            "due": model.due,
            "news": controller._diagnosis.news | self._safety.diverging,
            "sound": reading.counted,
            "idle": ~self._safety.trusted,
        }
        paid = reading.paid.unsqueeze(0)
        values = paid if plan is None else torch.cat([paid, plan.values])
        return Assessment(values, {k: v.expand_as(usable) for k, v in questions.items()}, commit)

    # Before anything changes

    def _look(self, step: Transition, usable: Tensor, missing: Tensor | None) -> Seen:
        copies, model, setup = self._copies, self._model, self._setup
        window = None
        if copies.window is not None:
            window = copies.window.after(step.x, step.u, step.context)
            step = step._replace(z=torch.cat([step.x, copies.window.before(step.u), step.u], -1))
        rows = model._row(step.x, step.u, step.context, step.x_next, window)
        noise = (rows - model._moments.origin) @ model._to_noise[0]
        read = usable
        if missing is not None:  # the prediction stands in, and the row is not learned from
            predicted = step.x_next - noise + copies.load
            step = step._replace(x_next=predicted.where(missing & self._modelled, step.x_next))
            noise, read = copies.load.where(missing, noise), usable & ~missing.any(-1)
        rows[:, -setup.dx :] -= copies.load
        spread = (rows - model._moments.origin)[:, : model._moments.one] @ model._error_root[0].T
        gate = setup.tuning.wild_reading * (1 + spread.square().sum(-1)).sqrt()
        # No real plant is quite linear, which shows when there is little noise.
        slack = TOLERANCE * (step.x_next - step.x - noise).abs()
        errors = (noise - copies.load) / (model._deviation[0] + slack)
        signals = torch.cat([step.x, step.x_next - step.x], -1)
        weights = pooling.weigh(signals, copies.spread, errors, gate, usable)
        weights = weights._replace(rows=weights.rows * read)

        mean = self._controller._transition(weights.mean(step.row))._replace(z=weights.mean(step.z))
        order = (torch.arange(copies.batch, device=rows.device) - model.rounds) % copies.batch
        one = order.masked_fill(~weights.sound, copies.batch).argmin(0, keepdim=True)
        return Seen(step, window, rows, noise, weights, mean, one)

    @property
    def _experience(self) -> int:
        """How many of a lone plant's rounds one of ours counts for in the trust region. It is odd,
        so that what is done in every other round still is."""
        return math.isqrt(self._copies.batch) | 1

    @property
    def _modelled(self) -> Tensor:
        return ~self._exploration.waiting

    def _mean_cost(self, cost: CostProbe, seen: Seen, forecast: Forecast) -> MeanCost:
        policy, shifts = self._policy, None
        if self._setup.context_dim:
            paths, answer = policy._paths, policy.leading(policy.experts.F)[0, :, 1:]
            response = paths.resting[0, 1:] + (paths.steady[0] @ answer).T
            shifts = (seen.step.context - seen.mean.context) @ response
        return MeanCost(
            cost=self._controller._with_moves(cost),
            real=seen.step.z,
            common=policy.leading(forecast.positions.target)[0],
            shifts=shifts,
            counted=seen.weights.sound,
            turn=self._model.rounds,
            sizes=(self._setup.dx, self._setup.du),
        )

    def _read(
        self, cost: MeanCost, seen: Seen, forecast: Forecast, decision: Decision
    ) -> tuple[Reading, Payment]:
        """The mean cost at the experts' points, and what the trust region is to know."""
        setup, step, one = self._setup, seen.step, seen.one
        shift = 0.0 if cost.shifts is None else cost.shifts[one]
        z = step.z[one] - shift
        bare = torch.cat([step.x[one], decision.baseline[one]], -1)
        compared = self._region.yardstick.points(z)
        # Each half of the points holds one half of the experts' mirrored draws.
        halves = zip(forecast.points.chunk(2), compared.chunk(2), strict=True)
        reading = cost.read(torch.cat([part for half in halves for part in half]))
        values, slopes = (each.unflatten(0, (2, -1)) for each in reading[:2])
        simulated = len(forecast.points) // 2

        counted = reading.counted & reading.paid.isfinite()
        paid = reading.paid.where(counted, 0.0).sum() / counted.sum().clamp(min=1)
        costs = torch.cat([paid.view(1), values[:, simulated:].flatten()[1:]])
        obeyed = ~self._controller._overridden(step.u, decision.action).any(-1)
        payment = Payment(
            z=z,
            bare=at_rest(bare, setup.dz, setup.du) - shift,
            costs=(costs - reading.values.amin().minimum(paid)).unsqueeze(0),
            demand=(decision.demand * counted.unsqueeze(-1)).amax(0, keepdim=True),
            played=((step.u - decision.baseline).abs() * counted.unsqueeze(-1)).amax(0, True),
            obeyed=(2 * (obeyed & counted).sum() > counted.sum()).view(1),
        )
        values, slopes = (each[:, :simulated].flatten(0, 1) for each in (values, slopes))
        return reading._replace(values=values, slopes=slopes, counted=counted), payment

    def _plan(self, seen: Seen, coming: CostProbe, forecasts: Tensor | None) -> Plan:
        step = seen.step
        state = (
            step.x_next
            if seen.window is None
            else torch.cat([step.x_next, seen.window.flatten(1)], -1)
        )
        contexts = at_knots(step.context, forecasts)
        cost = self._controller._with_moves(coming)
        return self._copies.planner.improve(
            cost, step.z, state, self._copies.load, contexts, self._known
        )

    # Learning

    def _observe(
        self, beat: Beat, seen: Seen, forecast: Forecast, reading: Reading, plan: Plan | None
    ) -> None:
        controller, copies, weights = self._controller, self._copies, seen.weights
        # Rows of a changed plant are left out until the old data have been dropped.
        changed = self._changed(seen)
        used = reading.paid.isfinite() & ~(changed & (self._age > SETTLING))
        self._model._observe_copies(seen.rows, weights.rows * used, seen.one)
        self._policy.observe(beat, seen.mean, forecast, reading.values, reading.slopes)
        copies.observe(seen.noise.where(self._modelled, 0.0), seen.step.x_next, seen.window)
        copies.mean.mul_(~changed)  # errors that all have are no copy's own load
        copies.spread.copy_(weights.spread)
        controller.clock.add_(1)
        controller._clock += 1
        if plan is not None:
            copies.planner.follow(plan, self._answer_to_noise())
        elif copies.planner.any_active:
            copies.planner.stop()

    def _sample_the_baseline(
        self, seen: Seen, decision: Decision, cost: MeanCost, reading: Reading
    ) -> None:
        z = at_rest(torch.cat([seen.step.x, decision.baseline], -1), self._setup.dz, self._setup.du)
        z = z if cost.shifts is None else z - cost.shifts
        self._region.yardstick.resample(z, reading.paid, reading.counted)

    def _changed(self, seen: Seen) -> Tensor:
        """Whether most of the copies have surprised the model in this round."""
        return self._modelled & (seen.weights.typical_error > CHANGED)

    @property
    def _age(self) -> Tensor:
        """The rounds since the start, or since the plant last changed."""
        rows = self._model._moments.rows - self._model._changes.onset
        return (rows / self._copies.batch).minimum(self._model.rounds)

    def _state(self, seen: Seen) -> Tensor:
        """The mean of the next ξ."""
        return seen.weights.mean(torch.cat([seen.step.x_next, self._copies.past()], -1))

    def _review(
        self, beat: Beat, seen: Seen, forecast: Forecast, reading: Reading, planning: bool
    ) -> Tensor:
        controller, model, policy = self._controller, self._model, self._policy
        changed = self._changed(seen)
        self._copies.follow_loads(model._whiten[0], model.has_loads)
        if self._setup.context_dim:
            self._answer_own_contexts(seen, reading)
        no_drift = torch.zeros_like(seen.mean.x).unsqueeze(1)
        switched = policy.review(forecast, self._state(seen), no_drift, planning, self._known)

        target = controller._operating_point(seen.mean.z, forecast, None)
        move = (seen.step.x_next - seen.step.x)[seen.one]
        level, paid = torch.ones_like(move[:, 0]), reading.paid[seen.one]
        freed = self._safety.review(level, paid, move, target, self._known)
        due = (model.rounds >= self._copies.next_fit) | policy.stale | changed
        model.request_refit(self._modelled & due | freed)
        model.changed.logical_or_(changed & (self._age > SETTLING))
        rounds, never = model.rounds.unsqueeze(-1), torch.zeros_like(move[:, :1])
        controller._diagnosis.review(rounds, never, self._region.closings, never[:, 0] > 0)
        if beat.checking:
            controller._diagnosis.check(rounds, never, self._exploration.waiting)
        return switched

    def _answer_own_contexts(self, seen: Seen, reading: Reading) -> None:
        """The experts see the mean context. What the copies' own contexts add is learned from how
        the cost's slope varies with them: a Newton step, which every expert takes."""
        policy, counted = self._policy, reading.counted.unsqueeze(-1)
        paths, deviation = policy._paths, (seen.step.context - seen.mean.context) * counted
        spread = deviation.T @ deviation
        size = seen.mean.context[0].square() * counted.sum() * self._known.resolution
        diagonal(spread).mul_(1 + CONTEXT_RIDGE).add_(size + TINY)
        steady = paths.steady[0]
        curvature = steady.T @ policy._restraint.hessian[0, 0, 0] @ steady
        gradient = steady.T @ reading.own_slopes.T @ deviation
        step = invert_positive(curvature) @ gradient @ invert_positive(spread)
        step = (-CONTEXT_RATE * step).nan_to_num(0, 0, 0) * self._modelled
        policy.experts.F[..., 1:] += step
        policy.experts.F[..., 0] -= step @ (seen.mean.context - paths.reference)[0]

    def _refit(self, seen: Seen, reading: Reading) -> None:
        controller, copies, model = self._controller, self._copies, self._model
        rounds, never = model.rounds, torch.zeros_like(model.changed)
        changed = model.forget(never, never)
        controller._diagnosis.note_change(changed, rounds.unsqueeze(-1))
        slope = reading.own_slopes.sum(0, keepdim=True) / reading.counted.sum()
        everyone = torch.zeros_like(rounds)
        adopted = controller._refit(everyone, self._state(seen), slope, self._known)
        epoch = ((GROWTH - 1) * self._age).clamp(REVIEW, LONGEST_EPOCH).long()
        # Rows of pure feedback cannot show a changed B, so the first epoch after it probes.
        self._exploration._test_again(everyone[changed], self._known)
        copies.next_fit.copy_(rounds + epoch)
        if adopted is None:
            return
        fit, design = adopted
        copies.planner.adopt(everyone, fit.model, design, self._policy.width)
        # A round of the copies is as many rounds of one plant, both to learn from and to pay for.
        horizon, shortest = self._exploration._horizon, SHORTEST_OUTLOOK / FORESIGHT
        played = rounds.clamp(min=shortest).where(horizon == 0, rounds)
        lengths = played, horizon, model.remembered, epoch
        outlook = Outlook(*(length * copies.batch for length in lengths))
        copies.root.copy_(
            self._exploration.probe_root(everyone, fit.model, design, outlook, self._known)[0]
        )

    def _warm_up(self, seen: Seen, scales: Scales | None) -> None:
        """The ramp watches one copy, and the evidence is that of them all."""
        model, exploration, known = self._model, self._exploration, self._known
        evidence = model.evidence(self._controller._clock, exploration.waiting)
        evidence = evidence._replace(logged=evidence.logged & False)
        blind = self._region.too_dear(known.aided)
        progress = exploration.warm_up(_of_copy(seen), scales, evidence, blind, known)
        self._policy.take_scales(progress, seen.mean, known)
        copies = self._copies.batch
        model.request_refit(exploration._ramp.hasten(evidence, progress.finished, copies, known))

    # The next action

    def _answer_to_noise(self) -> Tensor:
        copies, taps = self._copies, self._policy.policy.M[0].mT.flatten(0, 1)
        return (copies.noise - copies.load.unsqueeze(1)).flatten(1) @ taps

    def prepare(self, draw: bool) -> None:
        """Work out what is known of each copy's next action, and perhaps `draw` new probes."""
        copies, policy, dx = self._copies, self._policy, self._setup.dx
        paths = policy._paths
        to_load = paths.settled[0, :dx] @ paths.counter[0]
        bias = policy._offset + self._answer_to_noise() - copies.load @ to_load
        copies.bias.copy_(bias + copies.past() @ policy.gain[0, :, dx:].T)
        if draw:
            copies.draw_probes(*self._exploration._ramp.pattern(self._known))
            copies.probe.clamp_(-self._known.probe_limit, self._known.probe_limit)


def _of_copy(seen: Seen) -> Transition:
    """The round of the first sound copy, which is mostly the same one."""
    first = seen.weights.sound.byte().argmax(0, keepdim=True)
    return Transition(*(field[first] for field in seen.step))
