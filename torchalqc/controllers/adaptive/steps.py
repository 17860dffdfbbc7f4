"""The steps of the default controller's round.

They pass data between five stages, one way: from the model to the policy, and from those to the
planner, exploration and safety. No stage holds another, or writes into one.
"""

import torch
from torch import Tensor

from ..._gradients import CostProbe
from ..._linalg import largest
from ..base import Transition
from ..learner import Assessment, Outcome
from .acting import Acting, Decision
from .actuators import CostWithMoves
from .common import Beat, Known, at_rest, select
from .diagnosis import Diagnosis
from .exploration import stake
from .exploration.ramp import WATCH
from .exploration.scales import Scales
from .model import Fit, Round
from .planner import Plan, at_knots
from .policy import Design, Forecast
from .safety import Payment, Screened

LOOK_BACK = WATCH + 3  # the round with two moves since the first readings, to judge those by

NEAR_AIM = 20.0  # deviations of the noise, which a loop that has settled does not reach
# A cost that is not finite at a point this many typical sizes from the plant, or this near to
# overflowing when it is squared, is not at fault. The controller should not have asked about it.
ASTRAY, NEAR_OVERFLOW = 1e6, 1e-4


class Steps(Acting):
    clock: Tensor
    _diagnosis: Diagnosis
    _clock: int

    @property
    def _independent(self) -> bool:
        """Whether the stages have a member for each of a batch."""
        return self.batched and self.setup.batch == self.batch

    def _rounds(self) -> Tensor:
        return self.model_stage.rounds.unsqueeze(-1)

    def _report_gradient(self, broken: Tensor) -> None:
        self._diagnosis.note(
            "bad_gradient",
            broken.view(self.setup.batch, -1).any(-1),
            self._rounds() + 1,
            self._rounds(),
        )
        self._diagnosis.warn(self._independent)

    def _screen(
        self, step: Transition, missing: Tensor | None
    ) -> tuple[Round, Screened | None, Tensor | None]:
        """The round with predictions in place of doubtful readings, or who may have any."""
        model, readings = self.model_stage, self.safety_stage.readings
        drift = self.policy_stage.drift
        if missing is None and not readings.watchful and not self._scrutiny.careful:
            now = model.look(step)
            move = (step.x_next - step.x).abs_()
            return now, None, readings.suspect(move, model.innovation(now, drift))
        x = readings.resolve(step.x)
        now = model.look(step._replace(x=x, z=torch.cat([x, step.u], -1)))
        innovation = model.innovation(now, drift)
        screened = readings.screen(
            step.x,
            x,
            step.x_next,
            torch.zeros_like(readings.seen) if missing is None else missing,
            innovation,
            model.leverage(now),
            self._rounds(),
        )
        correction = model._observer.correction(innovation, screened.doubts.age > 0)
        screened = screened.moved(correction[:, : self.dx])
        row = torch.cat([x, step.u, step.context, screened.x_next], -1)
        return model._corrected(model.look(self._transition(row)), correction), screened, None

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
        beat = Beat.at(self._clock, self.context_dim > 0)
        model, policy, safety = self.model_stage, self.policy_stage, self.safety_stage
        known = self._known
        if offered := self._baseline.any_offered:
            known = self._baseline.stand_in(known)
        now, screened, suspect = self._screen(step, missing)
        forecast = policy.forecast(self.clock, now.step, known)
        reached = torch.cat([now.step.x_next, now.step.z[:, self.dx :]], -1)
        compared = self._trust_region.yardstick.points(reached)
        points = [now.step.z.unsqueeze(0), forecast.points, compared]
        values, slopes = self._with_moves(cost).gradients(torch.cat(points))
        simulated = slice(1, 1 + len(forecast.points))
        decision = self._decide(torch.cat([now.step.x, now.step.context], -1), offered)
        overridden = self._overridden(step.u, decision.action)
        obeyed = ~overridden.any(-1)
        plan = None if coming is None else self._plan(now, coming, forecasts)
        scales = self.exploration_stage.survey(now.step, cost, known)
        level = safety.level(now.state - policy.leading(forecast.positions.own)[:, : -self.du])
        # Only a round that the model has missed can show it to be wrong.
        stakes = level * (model._missed(now) | model.changed)
        read = values if plan is None else torch.cat([values, plan.values])
        overflowed = self._overflowed(now.step.z, forecast, plan, read)
        read = read.where(~overflowed, values[0])
        values, slopes = read[: len(values)], slopes.where(~overflowed.unsqueeze(-1), 0.0)
        bare = torch.cat([now.step.x_next, decision.baseline], -1)
        payment = Payment(
            z=reached,
            bare=at_rest(bare, self.setup.dz, self.du),
            played=step.u - decision.baseline,
            costs=(values[simulated.stop :] - values.amin(0)).T,
            demand=decision.demand,
            obeyed=obeyed,
        )

        def commit(any_member: dict[str, bool]) -> Outcome:
            switched = refitted = None
            if any_member["news"]:  # first, since a filter may turn a warning into an error
                self._warn()
            led = safety.trusted.clone()
            self._take_readings(step, screened, any_member.get("watchful", False))
            self._observe(beat, now, screened, forecast, values[simulated], slopes[simulated])
            self._actuators.observe(overridden)
            self._trust_region.advance(payment, led, known, self.model_stage.rounds)
            self._follow(plan)
            if any_member["costly"]:
                self._judge(stakes, known)
            if any_member["costly"] or any_member["due"]:
                refitted = model.due & ~model._undecided
            if beat.reviewing:
                switched = self._review(beat, now, forecast, level, values[0], plan, decision)
            if refitted is not None:
                self._refit(refitted.nonzero()[:, 0], now.state, slopes[0], known)
            if any_member.get("lost"):
                model._do_without(safety.readings.lost)
            if any_member["overflowed"]:
                self._start_afresh(overflowed.nonzero()[:, 0])
            self._prepare_policy()
            self.exploration_stage.prepare(step.u, known)
            if self.exploration_stage.warming_up:
                self._warm_up(now.step, scales, obeyed, known)
            if offered:
                self._baseline.hand_back(led & ~safety.trusted, step.u)
            steady = ~led | self._trust_region.doing_well
            self._baseline.end_round(decision.baseline, steady, self.model_stage.rounds)
            return Outcome(None, switched, refitted, safety.holding)

        questions = {
            "due": self.model_stage.due,
            "costly": safety.costly(stakes) | model.changed | model._changes.surprised,
            "overflowed": overflowed,
            "news": self._diagnosis.news | safety.diverging,
        }
        if screened is not None:
            questions["watchful"] = safety.readings.needs_watching(screened)
            questions["lost"] = screened.doubts.age.any(-1)
        return Assessment(read, questions, commit, suspect)

    def _overflowed(self, z: Tensor, forecast: Forecast, plan: Plan | None, read: Tensor) -> Tensor:
        """Whose cost is finite at the real `z`, and was `read` as infinite only because the
        controller's own simulation has run away."""
        reach = largest(forecast.points, 0)
        if plan is not None:
            reach = reach.maximum(largest(plan.z, 1))
        typical = z.abs() + at_rest(self.exploration_stage.scale, self.setup.dz, self.du)
        sound = (ASTRAY * typical).clamp(max=NEAR_OVERFLOW * torch.finfo(self.dtype).max ** 0.5)
        return read[0].isfinite() & ~largest(read, 0).isfinite() & ~(reach < sound).all(-1)

    def _start_afresh(self, members: Tensor) -> None:
        """Keep these members' data, and play the baseline until a new warm-up has led to a fit."""
        stages = self.policy_stage, self.planner_stage, self.exploration_stage, self.safety_stage
        for stage in stages:
            stage._start_afresh(members)
        self.model_stage._postpone_refit(members)
        rounds = self._rounds()[members]
        self._diagnosis.note("overflow", rounds > 0, rounds, rounds, members=members)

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

    def _warn(self) -> None:
        safety = self.safety_stage
        self._diagnosis.note("unstable", safety.diverging, safety.climb(), self._rounds())
        self._diagnosis.warn(self._independent)

    def _take_readings(self, step: Transition, screened: Screened | None, watchful: bool) -> None:
        self.safety_stage.readings.observe((step.x_next - step.x).abs_(), screened, watchful)
        if screened is not None:
            self._diagnosis.observe(screened, self._rounds() + 1)

    def _observe(
        self,
        beat: Beat,
        now: Round,
        screened: Screened | None,
        forecast: Forecast,
        values: Tensor,
        slopes: Tensor,
    ) -> None:
        weight, shift = (None, None) if screened is None else (screened.weight, screened.shift)
        pooled = now if screened is None else self.model_stage._pooled(now, screened.silent)
        self.model_stage.observe(pooled, weight, shift)
        self.policy_stage.observe(beat, now.step, forecast, values, slopes)
        self.clock.add_(1)
        self._clock += 1

    def _follow(self, plan: Plan | None) -> None:
        if plan is not None:
            self.planner_stage.follow(plan, self.policy_stage.answer(self.model_stage.noise()))
        elif self.planner_stage.any_active:
            self.planner_stage.stop()

    def _judge(self, level: Tensor, known: Known) -> None:
        model, safety = self.model_stage, self.safety_stage
        explained = model._weigh_hypotheses(safety.costly(level))
        self._trust_region.put_on_trial(explained)
        self.planner_stage.stop(explained)  # this round's plan is for the plant as it was
        surprise = safety._allowing_for(model.surprise(), model._undecided)
        verdict = safety.judge(level, surprise, model.changed, known)
        forgotten = model.forget(verdict.alarmed, verdict.again)
        self._diagnosis.note_change(explained | forgotten, self._rounds())
        model.request_refit(verdict.alarmed | verdict.misled)

    def _review(
        self,
        beat: Beat,
        now: Round,
        forecast: Forecast,
        level: Tensor,
        cost: Tensor,
        plan: Plan | None,
        decision: Decision,
    ) -> Tensor:
        model, policy, step = self.model_stage, self.policy_stage, now.step
        model.review(beat.on_grid, policy.stale)
        size = self.exploration_stage.scale[:, self.dx :]
        pinned = self._actuators.review(decision.unprobed, size, self._known)
        model.doubt_load(pinned | self.safety_stage.holding)
        model.request_refit(self.exploration_stage.wants_a_look(pinned, model.rounds))
        switched = policy.review(forecast, now.state, model.drift(), plan is not None, self._known)
        target = self._operating_point(step.z, forecast, plan)
        freed = self.safety_stage.review(level, cost, step.x_next - step.x, target, self._known)
        self.safety_stage.readings.review(step.x_next)
        # A model that has failed may hold stale data still, so it is refitted more often.
        model.request_refit(freed | self._trust_region.discredited & beat.on_grid)
        rounds = self._rounds()
        closings, offered = self._trust_region.closings, self._baseline.offered[:, 0]
        self._diagnosis.review(rounds, self._actuators.overridden, closings, offered)
        if beat.checking:
            self._diagnosis.check(rounds, self._actuators.pinned, self.exploration_stage.waiting)
        return switched

    def _operating_point(self, z: Tensor, forecast: Forecast, plan: Plan | None) -> Tensor:
        """The z for the baseline to follow.

        That is where the policy or the plan would settle. If the real `z` is nowhere near, nothing
        has shown that such an action serves, and the real one stands in.
        """
        aim = self.policy_stage.leading(forecast.positions.target) if plan is None else plan.settled
        near = ((aim - z).abs() < NEAR_AIM * self.policy_stage.width).all(-1, keepdim=True)
        return aim.where(near, z)

    def _refit(
        self, members: Tensor, state: Tensor, slope: Tensor, known: Known
    ) -> tuple[Fit, Design] | None:
        """Begin a new epoch for `members`, at `state`, near which the cost has this `slope`."""
        if not len(members):
            return None
        epoch = self.model_stage.end_epoch(members)
        fit = self._fit(members)
        design = self.policy_stage.design(members, fit.model, self._known)
        # The data of a plant that has diverged can overflow. Such a member keeps what it had.
        if not (sound := design.sound).all():
            members, epoch, fit, design = select((members, epoch, fit, design), sound)
        if not len(members):
            return None
        self._adopt(members, fit, design, epoch, state, slope, known)
        return fit, design

    def _fit(self, members: Tensor) -> Fit:
        preferred = self.policy_stage.preferred_point(members)
        return self.model_stage.fit(members, preferred, self.exploration_stage.scale[members])

    def _adopt(
        self,
        members: Tensor,
        fit: Fit,
        design: Design,
        epoch: Tensor,
        state: Tensor,
        slope: Tensor,
        known: Known,
    ) -> None:
        models, model = self.model_stage, fit.model
        models.adopt(members, fit)
        self.policy_stage.adopt(members, model, design, state, models.drift(), known)
        self.planner_stage.adopt(members, model, design, self.policy_stage.width[members])
        gap = state[members, : self.dx] - self.policy_stage._setpoint(members)
        at_stake = stake(design, gap, slope[members, : self.dx])
        # Harm that the controller has done beside a working baseline pays for no larger probes.
        self_inflicted = (known.aided & self._trust_region.discredited)[members]
        self.exploration_stage.adopt(
            members,
            model,
            design,
            played=models.rounds[members],
            remembered=models.remembered[members],
            epoch=epoch,
            at_stake=at_stake * ~self_inflicted.unsqueeze(-1),
            pinned=self._actuators.at_limit[members],
            known=known,
        )
        # A model that the cost keeps refuting is tested again, however sure of itself it is.
        refuted = self._trust_region.refuted[members] & (at_stake[:, 0] > 0)
        self.exploration_stage._test_again(members[refuted], known)
        self.safety_stage.adopt(members, model, design, models.rounds[members], known)
        self._diagnosis.adopt(members, model, at_stake > 0, self._rounds()[members])
        models.keep_up(members, design.lacking & ~known.aided[members])

    def _prepare_policy(self) -> None:
        window = self.model_stage.window
        self.policy_stage.prepare(self.model_stage.noise(), None if window is None else window.rows)

    def _warm_up(
        self, step: Transition, scales: Scales | None, obeyed: Tensor, known: Known
    ) -> None:
        evidence = self.model_stage.evidence(self._clock, self.exploration_stage.waiting)
        blind = self.safety_stage.readings.blind(patient=bool(self.setup.bins))
        # Probes that are not applied do grow at first, since a relay may be rounding them away.
        blind |= ~obeyed & self.exploration_stage._ramp.overspent
        blind |= self._trust_region.too_dear(known.aided)
        progress = self.exploration_stage.warm_up(step, scales, evidence, blind, known)
        if self._clock == LOOK_BACK:
            moves = self.exploration_stage.last_moves
            self.model_stage.retract(self.safety_stage.readings.false_start(moves))
        self.policy_stage.take_scales(progress, step, self._known)
        self.model_stage.request_refit(progress.finished)
