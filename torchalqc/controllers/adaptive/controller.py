"""The default controller: the paper's structure, with constants taken from the data.

    u = K ξ + Σ M^[h] ŵ_{t−h} + F · (1, context) + planned move + probe

It holds five stages and passes data between them, one way: from the model to the policy, and from
those to the planner, exploration and safety. No stage holds another, or writes into one.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._checks import integer, positive, real_tensor
from ..._gradients import CostFunction, CostProbe, internal
from ..._linalg import largest
from ..base import UNLIMITED, Transition
from ..learner import LARGEST_INPUT, Assessment, CheckpointError, Outcome, Record, require_usable
from .actuators import Actuators, CostWithMoves
from .common import REVIEW, Known, Setup
from .diagnosis import Diagnosis, Finding
from .diagnosis.log import CHECK
from .exploration import ExplorationStage, stake
from .exploration.scales import Scales
from .exploration.warm_up import WATCH
from .migration import from_format_1
from .model import Fit, HistoryModel, ModelStage, Round, StateModel
from .options import MAX_MEMORY, describe_window, require_feasible, window_bins
from .planner import Plan, PlannerStage, Preview
from .policy import Design, Forecast, PolicyStage
from .released import ReleasedNames
from .safety import SafetyStage, Screened


class AdaptiveController(ReleasedNames):
    """Controls x' = A x + B u + w for unknown A, B and noise, under convex costs that may change.

    It needs no tuning. The paper's theorem covers `PaperController`, not this controller.

    Args:
        gain: A K0 of shape (du, dx) such that u = K0 x stabilises the plant. Default: zero.
        initial_action: The action in force at the start: a number, or one for each action. Until
            it has learned, the controller plays this plus `gain · x`. The default is zero, or
            with no `gain` the middle of finite limits that exclude zero.
        history: None if `x` is the whole state. Otherwise `x` is whatever is measured, and the
            model may use this many past measurements and actions. "auto" covers a dead time of 25
            rounds, and lags of hundreds.
        move_weight: A number, or one for each action. Adds Σ weight · (u − last u)² to the cost.
        rate_limits: The most that each action may differ from the one last applied.
        missing: With "predict", a NaN in `x` or `x_next` is a missing reading, which the model
            fills in. With "raise" it is an error, or in a batch skips that member.
        horizon: The expected number of rounds, which tells how much exploring is worth. Optional,
            and running past it is fine.
        limits: (low, high) for the whole action: numbers, arrays of du, or None for no bound.
        context_dim: The size of a signal known before acting, passed to both calls as `context`.
        half_life: Forget data with this half-life in rounds, for a plant that changes.
        memory: How many past disturbances the policy answers.
        optimism: Scales the experts' exploration bonus.
        batch: Run this many independent controllers. Member i is seeded `seed + i`.
        dtype: Of the actions and of the cost's input. Estimates are kept in float64.

    Attributes:
        model_stage, policy_stage, planner_stage, exploration_stage, safety_stage: Assign to one
            to replace it.
        setup: What a stage is built from.
    """

    clock: Tensor
    model_stage: ModelStage

    @torch.inference_mode(False)
    def __init__(
        self,
        dx: int,
        du: int,
        *,
        gain: Any = None,
        initial_action: Any = None,
        history: int | str | None = None,
        move_weight: Any = None,
        rate_limits: Any = None,
        missing: str = "raise",
        horizon: int | None = None,
        limits: Any = None,
        context_dim: int = 0,
        half_life: float | None = None,
        memory: int = 6,
        optimism: float = 1.0,
        batch: int | None = None,
        seed: int | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        memory = integer("memory", memory, most=MAX_MEMORY)
        if not isinstance(missing, str) or missing not in ("raise", "predict"):
            raise ValueError(f'missing must be "raise" or "predict", got {missing!r:.60}')
        super().__init__(
            dx,
            du,
            gain=gain,
            limits=limits,
            context_dim=context_dim,
            batch=batch,
            seed=seed,
            dtype=dtype,
            memory=memory,
        )
        self._predicts = missing == "predict"
        self.memory, bins = memory, window_bins(history)
        self._actuators = actuators = Actuators(
            self.given, gain is not None, self.batched, initial_action, move_weight, rate_limits
        )
        self.setup = setup = Setup(
            batch=self.batch,
            dx=self.dx,
            du=self.du,
            context_dim=self.context_dim,
            memory=self.memory,
            seed=self._seed,
            horizon=None if horizon is None else integer("horizon", horizon),
            half_life=None if half_life is None else positive("half_life", half_life),
            optimism=positive("optimism", optimism, or_zero=True),
            bins=bins,
            windowed=bool(
                bins or actuators.move_weight.any() or (actuators.rate < UNLIMITED).any()
            ),
        )
        require_feasible(setup)
        self.model_stage = (HistoryModel if bins else StateModel)(setup, actuators.start)
        self.policy_stage = PolicyStage(setup)
        self.planner_stage = PlannerStage(setup)
        self.exploration_stage = ExplorationStage(setup)
        self.safety_stage = SafetyStage(setup)
        self._diagnosis = Diagnosis(setup)
        self.register_buffer("clock", torch.tensor(0, device="cpu"))  # calls of update
        window = torch.tensor([setup.windowed, len(bins), sum(bins)], device="cpu")
        self.register_buffer("window", window)
        self._settings |= {"horizon": horizon, "half_life": half_life, "optimism": optimism}
        self._settings |= {} if history is None else {"history": history}
        self._settings |= {"missing": missing} if self._predicts else {}
        given = {"initial_action": initial_action, "move_weight": move_weight}
        for name, value in (given | {"rate_limits": rate_limits}).items():
            if value is not None:
                self._settings[name] = real_tensor(name, value).tolist()
        self._place(device)

    @property
    def gain(self) -> Tensor:
        """The base gain in use, for u = gain · x plus an offset."""
        trusted = self.safety_stage.trusted.view(-1, 1, 1)
        return self._output(self.policy_stage.gain[..., : self.dx].where(trusted, self.given.gain))

    @property
    def in_charge(self) -> Tensor:
        """Whether the next action is our own, and not the fallback's: a bool, or (batch,)."""
        safety = self.safety_stage
        leading = safety.trusted & safety.handover.leading
        return leading if self.batched else leading[0]

    def forward(self, x: Any, context: Any = None, *, fallback: Any = None) -> Tensor:
        """The action at `x`, of shape (du,) or (batch, du).

        In a batch, a member whose input is not finite gets the action for zero input.

        Args:
            fallback: The action of your existing controller. It is played, with small probes, until
                the model can do better, and again after an alarm. Keeping a copy of it for the next
                `update` is all that this call changes.
        """
        with internal(self.device):
            x, readings = self._vector("x", x, self.dx), self.safety_stage.readings
            if readings.watchful:
                x = readings.resolve(x)
            if self._predicts:
                x = readings.fill(x)
                x = x.where(~x.isnan(), 0.0)  # a sensor that has never been read
            inputs = self._checked(x, context)
            if fallback is not None:
                self._offer(self._vector("fallback", fallback, self.du))
            action = self._act(inputs, fallback is not None).clamp_(self._low, self._high)
        return self._output(action)

    def _offer(self, fallback: Tensor) -> None:
        if not self.batched:
            require_usable("fallback", fallback[0])
        self.safety_stage.handover.offer(fallback, largest(fallback).unsqueeze(-1) < LARGEST_INPUT)

    def diagnose(self) -> list[Finding]:
        """What seems wrong with the loop, the serious findings first. Empty if all is well."""
        safety = self.safety_stage
        learning = self.exploration_stage.waiting | safety.trusted & ~safety.handover.leading
        return self._diagnosis.findings(self._rounds(), learning, self.batched)

    def _rounds(self) -> Tensor:
        return self.model_stage.rounds.unsqueeze(-1)

    def _report_gradient(self, broken: Tensor) -> None:
        self._diagnosis.note("bad_gradient", broken, self._rounds() + 1, self._rounds())
        self._diagnosis.warn(self.batched)

    def update(
        self,
        x: Any,
        u: Any,
        x_next: Any,
        cost: CostFunction,
        context: Any = None,
        *,
        ahead: Sequence[CostFunction] | None = None,
        context_ahead: Any = None,
    ) -> Record:
        """Learn from one round: `u` as it was applied at `x`, the next state, and `cost(x, u)`.

        Bad input raises and changes nothing. In a batch, a member whose input or cost is not
        finite is left unchanged and marked `skipped`, and the others go on.

        Args:
            ahead: The costs of the coming rounds, the next one first. The last persists, so a
                setpoint is `ahead=[cost]`. The next action is then planned on them.
            context_ahead: Forecasts of the context, with a leading axis of rounds, the next one
                first. The last persists. Without `ahead`, so does `cost`.
        """
        inputs, probe = self._inputs(x, u, x_next, context), self._probe(cost)
        shape, size = self._shape(self.context_dim), 2 * self.dx + self.du + self.context_dim
        preview = Preview.of(cost, ahead, context_ahead, shape, self.device)
        missing = idle = None
        if self._predicts:
            missing, idle = self._fill_missing(inputs)
        if preview is not None and preview.context is not None:
            inputs["context_ahead"] = preview.context.flatten(1)

        def assess(row: Tensor) -> Assessment:
            if preview is None or preview.context is None:
                return self._assess(self._transition(row), probe, preview, missing)
            checked = preview._replace(context=row[:, size:].unflatten(1, (-1, self.context_dim)))
            return self._assess(self._transition(row[:, :size]), probe, checked, missing)

        return self._round(inputs, assess, idle)

    def _fill_missing(self, inputs: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        """Put numbers in place of NaN. Returns which of x_next are missing, and who has a sensor
        that has never been read."""
        x, x_next = self.safety_stage.readings.fill(inputs["x"]), inputs["x_next"]
        x, missing = x_next.where(x.isnan(), x), x_next.isnan()
        unread = x.isnan()
        inputs["x"] = x = x.where(~unread, 0.0)
        inputs["x_next"] = x.where(missing, x_next)
        return missing, unread.any(-1)

    def warm_start(self, x: Any, u: Any, x_next: Any, context: Any = None) -> None:
        """Learn from a log, in the order it was recorded. Each has a leading axis of rounds."""
        self._require_context(context)
        named = {"x": x, "u": u, "context": context, "x_next": x_next}
        sizes = (self.dx, self.du, self.context_dim, self.dx)
        columns: list[Tensor] = []
        for (name, value), size in zip(named.items(), sizes, strict=True):
            if not size:
                columns.append(columns[0][..., :0])
                continue
            column = real_tensor(name, value, self.device)
            if size == 1 and column.ndim == len(self._shape(1)):
                column = column.unsqueeze(-1)
            rounds = len(columns[0]) if columns else len(column) if column.ndim else 0
            if column.shape != (rounds, *self._shape(size)) or not rounds:
                expected = (rounds or "rounds", *self._shape(size))
                raise ValueError(f"{name} must have shape {expected}, got {tuple(column.shape)}")
            require_usable(name, column)
            columns.append(column.reshape(rounds, self.batch, size))
        with internal(self.device):
            self.model_stage.observe_log(*(column.transpose(0, 1) for column in columns))
        self.reset()

    def reset(self) -> None:
        with internal(self.device):
            self.model_stage.reset()
            self._prepare_policy()
            self.planner_stage.stop()
            self.safety_stage.reset()

    def _refresh(self) -> None:
        super()._refresh()
        actuators = self._actuators
        self._known = Known(
            gain=self.given.gain,
            aided=self.given.gain.flatten(1).any(-1),
            action=actuators.start,
            low=self._low,
            high=self._high,
            limited=self._limited,
            resolution=torch.finfo(self.dtype).eps,
            move_weight=actuators.move_weight,
            rate=actuators.rate,
            rate_limited=bool((actuators.rate < UNLIMITED).any()),
        )
        self._clock = int(self.clock)

    def _check_dimensions(self, saved: Mapping[str, Any]) -> None:
        super()._check_dimensions(saved)
        theirs = saved["window"].tolist() if "window" in saved else [0, 0, 0]
        ours = [self.setup.windowed, len(self.setup.bins), sum(self.setup.bins)]
        if theirs != ours:
            raise CheckpointError(
                f"the checkpoint has {describe_window(*theirs)}, and this controller has "
                f"{describe_window(*ours)}"
            )

    def _migrate(self, saved: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
        sizes: dict[str, Any] = self._dimensions
        seed = abs(int(saved["stream.position"][0]))  # so that the checkpoint alone decides the run
        fresh = AdaptiveController(**sizes, seed=seed, device="cpu", dtype=self.dtype)
        with torch.no_grad():
            return from_format_1({key: value.cpu() for key, value in saved.items()}, fresh)

    def _active_expert(self) -> Tensor:
        return self.policy_stage.selector.leader

    def _dynamics(self) -> Tensor:
        return self.model_stage.dynamics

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
        model, readings, drift = (
            self.model_stage,
            self.safety_stage.readings,
            self.policy_stage.drift,
        )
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
            model.rounds.unsqueeze(-1),
        )
        row = torch.cat([x, step.u, step.context, screened.x_next], -1)
        return model.look(self._transition(row)), screened, None

    def _assess(
        self,
        step: Transition,
        cost: CostProbe,
        preview: Preview | None = None,
        missing: Tensor | None = None,
    ) -> Assessment:
        """Read the costs, and change nothing. `commit` is the rest of the round."""
        policy, safety, known = self.policy_stage, self.safety_stage, self._known
        if offered := safety.handover.any_offered:
            known = safety.handover.stand_in(known)
        now, screened, suspect = self._screen(step, missing)
        forecast = policy.forecast(self._clock, now.step, known)
        points = torch.cat([now.step.z.unsqueeze(0), forecast.points])
        values, slopes = self._with_moves(cost).gradients(points)
        plan = None if preview is None else self._plan(now, preview)
        scales = self.exploration_stage.survey(now.step, cost, known)
        level = safety.level(now.state - policy.leading(forecast.positions.own)[:, : -self.du])

        def commit(any_member: dict[str, bool]) -> Outcome:
            switched = refitted = None
            if any_member["news"]:  # first, since a filter may turn a warning into an error
                self._diagnosis.note("unstable", safety.diverging, safety.climb(), self._rounds())
                self._diagnosis.warn(self.batched)
            reviewing = self._clock % REVIEW == REVIEW - 2
            if offered and reviewing:
                self._weigh_fallback(now, known)
            move = (step.x_next - step.x).abs_()
            safety.readings.observe(move, screened, any_member.get("watchful", False))
            self._observe(now, screened, forecast, values[1:], slopes[1:])
            self._follow(plan)
            if any_member["costly"]:
                self._judge(level, known)
            if any_member["costly"] or any_member["due"]:
                refitted = self.model_stage.due.clone()
            if reviewing:
                switched = self._review(now, forecast, level, values[0], plan is not None)
            if refitted is not None:
                self._refit(refitted.nonzero()[:, 0], now.state, known)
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

    def _plan(self, now: Round, preview: Preview) -> Plan:
        return self.planner_stage.improve(
            self._with_moves(self._probe(preview.cost)),
            now.step.z,
            now.state,
            self.policy_stage.drift,
            preview.contexts(now.step.context),
            self._known,
        )

    def _observe(
        self,
        now: Round,
        screened: Screened | None,
        forecast: Forecast,
        values: Tensor,
        slopes: Tensor,
    ) -> None:
        weight, shift = (None, None) if screened is None else (screened.weight, screened.shift)
        self.model_stage.observe(now, weight, shift)
        if screened is not None:
            self._diagnosis.observe(screened, self._rounds())
        self.policy_stage.observe(self._clock, now.step, forecast, values, slopes)
        self.clock.add_(1)
        self.__dict__["_clock"] += 1  # Module.__setattr__ takes as long as three operations

    def _follow(self, plan: Plan | None) -> None:
        if plan is not None:
            self.planner_stage.follow(plan, self.policy_stage.answer(self.model_stage.noise()))
        elif self.planner_stage.any_active:
            self.planner_stage.stop()

    def _weigh_fallback(self, now: Round, known: Known) -> None:
        safety, ours = (
            self.safety_stage,
            self._own_action(torch.cat([now.step.x, now.step.context], -1)),
        )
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
        self, now: Round, forecast: Forecast, level: Tensor, cost: Tensor, planning: bool
    ) -> Tensor:
        model, policy, step = self.model_stage, self.policy_stage, now.step
        model.review(self._clock + 1, policy.stale)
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
        if self._clock % CHECK == CHECK - 1:
            rounds = self._rounds()
            self._diagnosis.check(rounds, self._actuators.pinned, self.exploration_stage.waiting)
        return switched

    def _refit(self, members: Tensor, state: Tensor, known: Known) -> None:
        """Begin a new epoch for `members`, at `state`."""
        if not len(members):
            return
        epoch = self.model_stage.end_epoch(members)
        fit = self._fit(members)
        design = self.policy_stage.design(members, fit.model, self._known)
        # The data of a plant that has diverged can overflow. Such a member keeps what it had.
        if not (sound := design.sound).all():
            members, epoch, fit, design = _select((members, epoch, fit, design), sound)
        if len(members):
            self._adopt(members, fit, design, epoch, state, known)

    def _fit(self, members: Tensor) -> Fit:
        preferred = self.policy_stage.preferred_point(members)
        return self.model_stage.fit(members, preferred, self.exploration_stage.scale[members])

    def _adopt(
        self, members: Tensor, fit: Fit, design: Design, epoch: Tensor, state: Tensor, known: Known
    ) -> None:
        models, model = self.model_stage, fit.model
        models.adopt(members, fit)
        self.policy_stage.adopt(members, model, design, state, models.drift(), known)
        self.planner_stage.adopt(members, model, design, self.policy_stage.width[members])
        gap = state[members, : self.dx] - self.policy_stage.preferred_point(members)[:, : self.dx]
        at_stake = stake(design, gap)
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
        if self._clock == WATCH + 3:  # the last two moves are now clear of those rounds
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
