"""The steps of the default controller's round.

They pass data between five stages, one way: from the model to the policy, and from those to the
planner, exploration and safety. No stage holds another, or writes into one.
"""

from typing import Any

import torch
from torch import Tensor

from ..._gradients import CostProbe
from ..base import Transition
from ..learner import Assessment, Outcome
from .actuators import Actuators, CostWithMoves
from .common import Beat, Known, Setup
from .diagnosis import Diagnosis
from .exploration import ExplorationStage, stake
from .exploration.scales import Scales
from .exploration.warm_up import WATCH
from .model import Fit, ModelStage, Round
from .planner import Plan, PlannerStage, at_knots
from .policy import Design, Forecast, PolicyStage
from .released import ReleasedNames
from .safety import SafetyStage, Screened

LOOK_BACK = WATCH + 3  # the round with two moves since the first readings, to judge those by


class Steps(ReleasedNames):
    clock: Tensor
    setup: Setup
    model_stage: ModelStage
    policy_stage: PolicyStage
    planner_stage: PlannerStage
    exploration_stage: ExplorationStage
    safety_stage: SafetyStage
    _actuators: Actuators
    _diagnosis: Diagnosis
    _known: Known
    _clock: int

    def _rounds(self) -> Tensor:
        return self.model_stage.rounds.unsqueeze(-1)

    def _report_gradient(self, broken: Tensor) -> None:
        self._diagnosis.note("bad_gradient", broken, self._rounds() + 1, self._rounds())
        self._diagnosis.warn(self.batched)

    def _own_action(self, inputs: Tensor) -> Tensor:
        return self.planner_stage.action(self.policy_stage.action(inputs), inputs)

    def _act(self, inputs: Tensor, offered: bool = False) -> Tensor:
        safety = self.safety_stage
        known = safety.handover.stand_in(self._known) if offered else self._known
        action = self.exploration_stage.confine(self._own_action(inputs), inputs, known)
        action = safety.guard(action, inputs, self.model_stage.blind, offered, known)
        if self._limited:  # before the probe, or an action far past a limit would never be probed
            action.clamp_(self._low, self._high)
        action.add_(self.exploration_stage.probe)
        if self._known.rate_limited and (window := self.model_stage.window) is not None:
            self._actuators.limit_rate(action, window.action, self.dtype)
        return action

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
        screened = readings.screen(
            step.x,
            x,
            step.x_next,
            torch.zeros_like(readings.seen) if missing is None else missing,
            model.innovation(now, drift),
            model.leverage(now),
            self._rounds(),
        )
        row = torch.cat([x, step.u, step.context, screened.x_next], -1)
        return model.look(self._transition(row)), screened, None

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
        policy, safety, known = self.policy_stage, self.safety_stage, self._known
        if offered := safety.handover.any_offered:
            known = safety.handover.stand_in(known)
        now, screened, suspect = self._screen(step, missing)
        forecast = policy.forecast(self.clock, now.step, known)
        points = torch.cat([now.step.z.unsqueeze(0), forecast.points])
        values, slopes = self._with_moves(cost).gradients(points)
        plan = None if coming is None else self._plan(now, coming, forecasts)
        scales = self.exploration_stage.survey(now.step, cost, known)
        level = safety.level(now.state - policy.leading(forecast.positions.own)[:, : -self.du])

        def commit(any_member: dict[str, bool]) -> Outcome:
            switched = refitted = None
            if any_member["news"]:  # first, since a filter may turn a warning into an error
                self._warn()
            if offered and beat.reviewing:
                self._weigh_fallback(now, known)
            self._take_readings(step, screened, any_member.get("watchful", False))
            self._observe(beat, now, screened, forecast, values[1:], slopes[1:])
            self._follow(plan)
            if any_member["costly"]:
                self._judge(level, known)
            if any_member["costly"] or any_member["due"]:
                refitted = self.model_stage.due.clone()
            if beat.reviewing:
                switched = self._review(beat, now, forecast, level, values[0], plan is not None)
            if refitted is not None:
                self._refit(refitted.nonzero()[:, 0], now.state, slopes[0], known)
            self._prepare_policy()
            self.exploration_stage.prepare(step.u, known)
            if self.exploration_stage.warming_up:
                self._warm_up(now.step, scales, known)
            if offered:
                self._hand_over(step.u, values[0], known)
            return Outcome(None, switched, refitted, safety.holding)

        questions = {
            "due": self.model_stage.due,
            "costly": safety.costly(level) | self.model_stage.changed,
            "news": self._diagnosis.news | safety.diverging,
        }
        if screened is not None:
            questions["watchful"] = safety.readings.needs_watching(screened)
        read = values if plan is None else torch.cat([values, plan.values])
        return Assessment(read, questions, commit, suspect)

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
        self._diagnosis.warn(self.batched)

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
        self.model_stage.observe(now, weight, shift)
        self.policy_stage.observe(beat, now.step, forecast, values, slopes)
        self.clock.add_(1)
        self._clock += 1

    def _follow(self, plan: Plan | None) -> None:
        if plan is not None:
            self.planner_stage.follow(plan, self.policy_stage.answer(self.model_stage.noise()))
        elif self.planner_stage.any_active:
            self.planner_stage.stop()

    def _weigh_fallback(self, now: Round, known: Known) -> None:
        ours = self._own_action(torch.cat([now.step.x, now.step.context], -1))
        safety = self.safety_stage
        safety.handover.review(ours, self.model_stage.leverage(now), safety.trusted, known)

    def _hand_over(self, u: Tensor, cost: Tensor, known: Known) -> None:
        excess = self.safety_stage.handover.advance(u, cost, self.safety_stage.trusted, known)
        self._diagnosis.note("worse_than_fallback", excess > 0, excess, self._rounds())

    def _judge(self, level: Tensor, known: Known) -> None:
        model = self.model_stage
        verdict = self.safety_stage.judge(level, model.surprise(), model.changed, known)
        self._diagnosis.note_change(model.forget(verdict.alarmed, verdict.again), self._rounds())
        model.request_refit(verdict.alarmed | verdict.misled)

    def _review(
        self,
        beat: Beat,
        now: Round,
        forecast: Forecast,
        level: Tensor,
        cost: Tensor,
        planning: bool,
    ) -> Tensor:
        model, policy, step = self.model_stage, self.policy_stage, now.step
        model.review(beat.on_grid, policy.stale)
        if self._limited or not self.safety_stage.all_trusted:
            size = self.exploration_stage.scale[:, self.dx :]
            pinned = self._actuators.review(step.u, size, self._known)
            model.doubt_load(pinned | self.safety_stage.holding)
            model.request_refit(self.exploration_stage.wants_a_look(pinned, model.rounds))
        switched = policy.review(forecast, now.state, model.drift(), planning, self._known)
        target = step.z if planning else policy.leading(forecast.positions.target)
        freed = self.safety_stage.review(level, cost, step.x_next - step.x, target, self._known)
        self.safety_stage.readings.review(step.x_next)
        model.request_refit(freed)
        if beat.checking:
            rounds = self._rounds()
            self._diagnosis.check(rounds, self._actuators.pinned, self.exploration_stage.waiting)
        return switched

    def _refit(self, members: Tensor, state: Tensor, slope: Tensor, known: Known) -> None:
        """Begin a new epoch for `members`, at `state`, near which the cost has this `slope`."""
        if not len(members):
            return
        epoch = self.model_stage.end_epoch(members)
        fit = self._fit(members)
        design = self.policy_stage.design(members, fit.model, self._known)
        # The data of a plant that has diverged can overflow. Such a member keeps what it had.
        if not (sound := design.sound).all():
            members, epoch, fit, design = _select((members, epoch, fit, design), sound)
        if len(members):
            self._adopt(members, fit, design, epoch, state, slope, known)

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
        gap = state[members, : self.dx] - self.policy_stage.preferred_point(members)[:, : self.dx]
        at_stake = stake(design, gap, slope[members, : self.dx])
        self.exploration_stage.adopt(
            members,
            model,
            design,
            played=models.rounds[members],
            remembered=models.remembered[members],
            epoch=epoch,
            at_stake=at_stake,
            pinned=self._actuators.at_limit[members],
            known=known,
        )
        self.safety_stage.adopt(members, model, design, models.rounds[members], known)
        self._diagnosis.adopt(members, model, at_stake > 0, self._rounds()[members])
        models.keep_up(members, design.lacking)

    def _prepare_policy(self) -> None:
        window = self.model_stage.window
        self.policy_stage.prepare(self.model_stage.noise(), None if window is None else window.rows)

    def _warm_up(self, step: Transition, scales: Scales | None, known: Known) -> None:
        evidence = self.model_stage.evidence(self._clock, self.exploration_stage.waiting)
        blind = self.safety_stage.readings.doubts.age.any(-1)
        progress = self.exploration_stage.warm_up(step, scales, evidence, blind, known)
        if self._clock == LOOK_BACK:
            moves = self.exploration_stage.last_moves
            self.model_stage.retract(self.safety_stage.readings.false_start(moves))
        self.policy_stage.take_scales(progress, step, self._known)
        self.model_stage.request_refit(progress.finished)


def _select(fields: Any, chosen: Tensor) -> Any:
    """The `chosen` members of a tensor, or of every tensor in nested tuples."""
    if not isinstance(fields, tuple):
        return None if fields is None else fields[chosen]
    selected = [_select(field, chosen) for field in fields]
    return type(fields)(*selected) if hasattr(fields, "_fields") else tuple(selected)
