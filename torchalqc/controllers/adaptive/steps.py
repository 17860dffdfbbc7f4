"""The steps of the default controller's round.

They pass data between five stages, one way: from the model to the policy, and from those to the
planner, exploration and safety. No stage holds another, or writes into one. Each step that goes
through `_run` is one graph under `compile()`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._gradients import CostProbe
from ..._linalg import largest
from ..base import Transition
from ..learner import Assessment, Outcome
from .acting import Decision
from .actuators import CostWithMoves
from .common import Beat, Known, at_rest
from .model import Round
from .planner import Plan, at_knots
from .policy import Forecast
from .refitting import Refitting
from .safety import Payment, Screened

NEAR_AIM = 20.0  # deviations of the noise, which a loop that has settled does not reach
# A cost that is not finite at a point this many typical sizes from the plant, or this near to
# overflowing when it is squared, is not at fault. The controller should not have asked about it.
ASTRAY, NEAR_OVERFLOW = 1e6, 1e-4


class Look(NamedTuple):
    """What a round shows before its cost is read."""

    now: Round
    screened: Screened | None
    suspect: Tensor  # who has a reading that needs screening
    move: Tensor  # the size of each reading's change
    forecast: Forecast
    points: Tensor  # at which to read the cost: the real z, the experts', and the trust region's
    decision: Decision
    overridden: Tensor  # the actions that were not applied as decided
    level: Tensor  # the cost to go, over its forecast
    stakes: Tensor  # the same, or 0 if the model predicted this round
    costly: Tensor  # who needs to be judged
    news: Tensor  # who has something to warn of
    led: Tensor  # whose model has played


class Steps(Refitting):
    @property
    def _ordinary(self) -> bool:
        window = self.model_stage.window
        starting = self._actuators.any_restarting or window is not None and window.any_empty
        watchful = self.safety_stage.readings.watchful or self.exploration_stage.warming_up
        return super()._ordinary and not (starting or watchful)

    def _report_gradient(self, broken: Tensor) -> None:
        members, rounds = broken.view(self.setup.batch, -1).any(-1), self._rounds()
        self._diagnosis.note("bad_gradient", members, rounds + 1, rounds)
        self._diagnosis.warn(self._independent)

    def _assess(
        self,
        step: Transition,
        cost: CostProbe,
        coming: CostProbe | None = None,
        forecasts: Tensor | None = None,
        missing: Tensor | None = None,
    ) -> Assessment:
        """Read the costs, and change nothing. `commit` is the rest of the round.

        With the `coming` costs it plans, on any `forecasts` of the context.
        """
        beat, model = Beat.at(self._clock, self.context_dim > 0), self.model_stage
        offered, careful = self._baseline.any_offered, self._scrutiny.careful
        known = self._baseline.stand_in(self._known) if offered else self._known
        look = self._run(self._look, step.row, missing, offered)
        values, slopes = self._with_moves(cost).gradients(look.points)
        plan = None if coming is None else self._plan(look.now, coming, forecasts)
        scales = self.exploration_stage.survey(look.now.step, cost, known)

        read = values if plan is None else torch.cat([values, plan.values])
        questions = {"due": model.due, "costly": look.costly, "news": look.news}
        if look.screened is not None:
            questions["watchful"] = self.safety_stage.readings.needs_watching(look.screened)
            questions["lost"] = look.screened.status.age.any(-1)
        if careful:
            questions["overflowed"] = overflowed = self._overflowed(look, plan, read)
            read = read.where(~overflowed, values[0])
            values, slopes = read[: len(values)], slopes.where(~overflowed.unsqueeze(-1), 0.0)

        def commit(any_member: dict[str, bool]) -> Outcome:
            switched = refitted = None
            if any_member["news"]:  # first, since a filter may turn a warning into an error
                self._warn()
            self._take_readings(look, any_member.get("watchful", False))
            self._run(self._observe, beat.within_review(), look, values, slopes, known)
            self._clock += 1
            self._follow(plan)
            if any_member["costly"]:
                self._judge(look.stakes, known)
            if any_member["costly"] or any_member["due"]:
                refitted = model.due & ~model._undecided
            if beat.reviewing:
                self._run(self._review_the_model, beat.on_grid, look.decision.unprobed)
                settled = None if plan is None else plan.settled
                switched = self._run(self._review, look, values[0], settled)
            if beat.checking:
                waiting = self.exploration_stage.waiting
                self._diagnosis.check(self._rounds(), self._actuators.pinned, waiting)
            if refitted is not None:
                self._refit(refitted.nonzero()[:, 0], look.now.state, slopes[0], known)
            if any_member.get("lost"):
                model._do_without(self.safety_stage.readings.lost)
            if any_member.get("overflowed"):
                self._start_afresh(overflowed.nonzero()[:, 0])
            self._prepare(step.u, look.led)
            self.exploration_stage.prepare(step.u, known)
            if self.exploration_stage.warming_up:
                self._warm_up(look.now.step, scales, ~look.overridden.any(-1), known)
            return Outcome(None, switched, refitted, self.safety_stage.holding)

        return Assessment(read, questions, commit, look.suspect)

    # Before anything changes

    def _look(self, row: Tensor, missing: Tensor | None, offered: bool) -> Look:
        model, policy, safety = self.model_stage, self.policy_stage, self.safety_stage
        step, screened = self._transition(row), None
        move = (step.x_next - step.x).abs()
        if safety.readings.watchful or self._scrutiny.careful:
            now, screened = self._screen(step, missing)
            suspect = torch.zeros_like(model.due)
        else:
            now = model.look(step)
            suspect = safety.readings.suspect(move, model.innovation(now, policy.drift))
            suspect = suspect if missing is None else suspect | missing.any(-1)
        forecast = policy.forecast(self.clock, now.step, self._known)
        reached = torch.cat([now.step.x_next, now.step.z[:, self.dx :]], -1)
        compared = self._trust_region.yardstick.points(reached)
        decision = self._decide(torch.cat([now.step.x, now.step.context], -1), offered)
        level = safety.level(now.state - policy.leading(forecast.positions.own)[:, : -self.du])
        # Only a round that the model has missed can show it to be wrong.
        stakes = level * (model._missed(now) | model.changed)
        return Look(
            now=now,
            screened=screened,
            suspect=suspect,
            move=move,
            forecast=forecast,
            points=torch.cat([now.step.z.unsqueeze(0), forecast.points, compared]),
            decision=decision,
            overridden=self._overridden(step.u, decision.action),
            level=level,
            stakes=stakes,
            costly=safety.costly(stakes) | model.changed | model._changes.surprised,
            news=self._diagnosis.news | safety.diverging,
            led=safety.trusted.clone(),
        )

    def _screen(self, step: Transition, missing: Tensor | None) -> tuple[Round, Screened]:
        """The round with predictions in place of missing and rejected readings."""
        model, readings = self.model_stage, self.safety_stage.readings
        x = readings.resolve(step.x)
        now = model.look(step._replace(x=x, z=torch.cat([x, step.u], -1)))
        innovation = model.innovation(now, self.policy_stage.drift)
        screened = readings.screen(
            step.x,
            x,
            step.x_next,
            torch.zeros_like(readings.seen) if missing is None else missing,
            innovation,
            model.leverage(now),
            self._rounds(),
        )
        correction = model._observer.correction(innovation, screened.status.age > 0)
        screened = screened.moved(correction[:, : self.dx])
        row = torch.cat([x, step.u, step.context, screened.x_next], -1)
        now = model._corrected(model.look(self._transition(row)), correction, screened.error)
        return now, screened

    def _overflowed(self, look: Look, plan: Plan | None, read: Tensor) -> Tensor:
        """Whose cost is finite at the real z, and was `read` as infinite only because the
        controller's own simulation has run away."""
        reach = largest(look.forecast.points, 0)
        if plan is not None:
            reach = reach.maximum(largest(plan.z, 1))
        size = at_rest(self.exploration_stage.scale, self.setup.dz, self.du)
        sound = ASTRAY * (look.now.step.z.abs() + size)
        sound = sound.clamp(max=NEAR_OVERFLOW * torch.finfo(self.dtype).max ** 0.5)
        return read[0].isfinite() & ~largest(read, 0).isfinite() & ~(reach < sound).all(-1)

    def _with_moves(self, cost: CostProbe) -> CostProbe | CostWithMoves:
        return CostWithMoves(cost, self._known.move_weight) if self.setup.windowed else cost

    def _plan(self, now: Round, coming: CostProbe, forecasts: Tensor | None) -> Plan:
        return self.planner_stage.improve(
            self._with_moves(coming),
            now.step.z,
            now.state,
            self.policy_stage.drift,
            at_knots(now.step.context, forecasts),
            self._known,
        )

    # Every round

    def _warn(self) -> None:
        safety = self.safety_stage
        self._diagnosis.note("unstable", safety.diverging, safety.climb(), self._rounds())
        self._diagnosis.warn(self._independent)

    def _take_readings(self, look: Look, watchful: bool) -> None:
        self.safety_stage.readings.observe(look.move, look.screened, watchful)
        if look.screened is None:
            self.safety_stage.readings.take(look.now.step.x_next)
        else:
            self._diagnosis.observe(look.screened, self._rounds() + 1)

    def _observe(
        self, beat: Beat, look: Look, values: Tensor, slopes: Tensor, known: Known
    ) -> None:
        """Take in the data, and the cost's `values` and `slopes` at the `look`'s points."""
        model, now = self.model_stage, look.now
        screened, baseline = look.screened, look.decision.baseline
        if screened is None:
            model.observe(now, None, None)
        else:
            model.observe(model._pooled(now, screened.silent), screened.weight, screened.shift)
        experts = slice(1, 1 + len(look.forecast.points))
        self.policy_stage.observe(beat, now.step, look.forecast, values[experts], slopes[experts])
        self.clock.add_(1)
        self._actuators.observe(look.overridden)
        payment = Payment(
            z=look.points[experts.stop],
            bare=at_rest(torch.cat([now.step.x_next, baseline], -1), self.setup.dz, self.du),
            played=now.step.u - baseline,
            costs=(values[experts.stop :] - values.amin(0)).T,
            demand=look.decision.demand,
            obeyed=~look.overridden.any(-1),
        )
        self._account(payment, look.led, known, model.rounds)

    def _account(self, payment: Payment, led: Tensor, known: Known, rounds: Tensor) -> None:
        """Judge the round beside the baseline. The model played for those who `led`."""
        moving = self._trust_region.advance(payment, led, known, rounds)
        steady = ~led | self._trust_region.doing_well
        self._baseline.observe(payment.bare[:, -self.du :], steady, moving, self.model_stage.rounds)

    def _follow(self, plan: Plan | None) -> None:
        if plan is not None:
            self.planner_stage.follow(plan, self.policy_stage.answer(self.model_stage.noise()))
        elif self.planner_stage.any_active:
            self.planner_stage.stop()

    def _prepare(self, u: Tensor, led: Tensor) -> None:
        """Get ready for the next action, after a round that played `u`."""
        self._prepare_policy()
        if self._baseline.any_offered:
            self._baseline.hand_back(led & ~self.safety_stage.trusted, u)
        self._baseline.end_round()

    # After a surprising round

    def _judge(self, level: Tensor, known: Known) -> None:
        model, safety = self.model_stage, self.safety_stage
        # After a jump the plant is where the fit is unsure, and a refit would absorb a new load.
        model._changes.await_evidence(safety.readings.status.misses.any(-1))
        explained = model._weigh_hypotheses(safety.costly(level))
        self._trust_region.put_on_trial(explained)
        self.planner_stage.stop(explained)  # this round's plan is for the plant as it was
        # With a `half_life` an alarm itself makes the model forget, so it is not held back.
        waiting = model._undecided & (model._moments.decay == 1)
        surprise = safety._allowing_for(model.surprise(), waiting)
        verdict = safety.judge(level, surprise, model.changed, known)
        forgotten = model.forget(verdict.alarmed, verdict.again)
        self._diagnosis.note_change(explained | forgotten, self._rounds())
        model.request_refit(verdict.alarmed | verdict.misled)

    # Every REVIEW rounds

    def _review_the_model(self, on_grid: bool, unprobed: Tensor) -> None:
        model, size = self.model_stage, self.exploration_stage.scale[:, self.dx :]
        model.review(on_grid, self.policy_stage.stale)
        pinned = self._actuators.review(unprobed, size, self._known)
        model.doubt_load(pinned | self.safety_stage.holding & ~model._undecided)
        model.request_refit(self.exploration_stage.wants_a_look(pinned, model.rounds))
        if on_grid:  # a model that has failed may still hold stale data, so it is refitted often
            model.request_refit(self._trust_region.discredited)

    def _review(self, look: Look, cost: Tensor, settled: Tensor | None) -> Tensor:
        """`settled` is where any plan comes to rest. Returns whose leading expert has changed."""
        model, policy, safety = self.model_stage, self.policy_stage, self.safety_stage
        step, known, planning = look.now.step, self._known, settled is not None
        switched = policy.review(look.forecast, look.now.state, model.drift(), planning, known)
        target = self._operating_point(step.z, look.forecast, settled)
        model.request_refit(safety.review(look.level, cost, step.x_next - step.x, target, known))
        safety.readings.review(step.x_next)
        closings, offered = self._trust_region.closings, self._baseline.offered[:, 0]
        self._diagnosis.review(self._rounds(), self._actuators.overridden, closings, offered)
        return switched

    def _operating_point(self, z: Tensor, forecast: Forecast, settled: Tensor | None) -> Tensor:
        """The z for the baseline to follow.

        That is where the policy or the plan would settle. If the real `z` is nowhere near, nothing
        has shown that such an action serves, and the real one stands in.
        """
        aim = self.policy_stage.leading(forecast.positions.target) if settled is None else settled
        near = ((aim - z).abs() < NEAR_AIM * self.policy_stage.width).all(-1, keepdim=True)
        return aim.where(near, z)
