"""The default controller: the paper's structure, with constants taken from the data.

    u = K ξ + Σ M^[h] ŵ_{t−h} + F · (1, context) + planned move + probe

This module is what the user calls. `steps.py` has the round itself.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._checks import integer, member_mask, positive, real_tensor, require_room
from ..._contexts import inference_mode
from ..._gradients import CloneInferenceTensors, CostFunction
from ..._linalg import apply, largest
from ...nn import FrozenPolicy
from ...nn.part import Part
from ..base import UNLIMITED, Transition
from ..checkpoints import CheckpointError
from ..learner import LARGEST_INPUT, Assessment, Record, require_usable, setting
from .acting import Decision
from .actuators import Actuators
from .common import Known, Setup
from .diagnosis import Diagnosis, Finding
from .exploration import ExplorationStage
from .freezing import freeze
from .migration import from_format_1, from_format_2
from .model import HistoryModel, Log, StateModel
from .options import MAX_MEMORY, describe_window, require_feasible, window_bins
from .planner import PlannerStage, Preview
from .policy import PolicyStage
from .safety import SafetyStage
from .shared import Copies, SharedRound, fitted_to
from .steps import Steps
from .tuning import Tuning


class AdaptiveController(Steps):
    """Controls x' = A x + B u + w for unknown A, B and noise, under convex costs that may change.

    It needs no tuning. The paper's theorem covers `PaperController`, not this controller.
    Signals and costs are in your own units, and time is in rounds. Feedback is u = +K x, so a gain
    from python-control's `dlqr` needs its sign changed.

    Args:
        dx, du: The sizes of what is measured and of the action.
        gain: A K0 of shape (du, dx) such that u = K0 x stabilises the plant. Without one, an
            unstable plant is stabilised from the first fit, after a transient that can be large.
        initial_action: The action in force at the start: a number, or one for each action. Until
            it has learned, the controller plays this plus `gain · x`, so for a gain about
            (x0, u0) it is u0 − gain · x0. The default is zero, or with no `gain` the middle of
            finite limits that exclude zero.
        history: None if `x` is the whole state. Otherwise `x` is whatever is measured, and the
            model may use this many past measurements and actions. "auto" covers a dead time of 25
            rounds, and lags of hundreds.
        move_weight: A number, or one for each action. Adds Σ weight · (u − last u)² to the cost.
        rate_limits: The most that each action may differ from the one last applied.
        probe_limits: A number, or one for each action: the most that a probe may add, either way.
            0 plays none, and then only a log or your own moves can teach the model.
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
        shared: The members of the `batch` are copies of one plant. One model and one policy serve
            them all, and minimise the mean of their costs. A copy's own target comes as `context`
            or `ahead`. The checkpoint loads into any batch, or none.
        dtype: Of the actions and of the cost's input. Estimates are kept in float64.

    Attributes:
        model_stage, policy_stage, planner_stage, exploration_stage, safety_stage: Assign to one
            to replace it.
        setup: What a stage is built from.

    Example:
        >>> controller, x = AdaptiveController(1, 1, limits=(-5, 5), seed=0), torch.zeros(1)
        >>> for _ in range(100):
        ...     u = controller(x)
        ...     x_next = 0.9 * x + 0.5 * u  # your plant
        ...     record = controller.update(x, u, x_next, lambda x, u: (x - 2).square().sum(-1))
        ...     x = x_next
        >>> round(x.item())
        2
    """

    _tuning = Tuning()
    _copies: Copies | None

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
        probe_limits: Any = None,
        missing: str = "raise",
        horizon: int | None = None,
        limits: Any = None,
        context_dim: int = 0,
        half_life: float | None = None,
        memory: int = 6,
        optimism: float = 1.0,
        batch: int | None = None,
        shared: bool = False,
        seed: int | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        memory = integer("memory", memory, most=MAX_MEMORY)
        if not isinstance(missing, str) or missing not in ("raise", "predict"):
            raise ValueError(f'missing must be "raise" or "predict", got {missing!r:.60}')
        if not isinstance(shared, bool):
            raise TypeError(f"shared must be True or False, got {shared!r:.60}")
        if shared and batch is None:
            raise ValueError("shared=True needs a batch: the number of copies of the plant")
        copies, batch = (integer("batch", batch), None) if shared else (None, batch)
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
        self.memory, bins = memory, window_bins(history)
        self._actuators = actuators = Actuators(
            self.given,
            gain is not None,
            self.batched,
            initial_action,
            move_weight,
            rate_limits,
            probe_limits,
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
            # Dead time is sought along one plant's rounds, which pooled rows are not.
            tuning=self._tuning._replace(reporting=math.inf) if shared else self._tuning,
            windowed=bool(
                bins or actuators.move_weight.any() or (actuators.rate < UNLIMITED).any()
            ),
        )
        require_feasible(setup, copies or 0)
        if setup.batch > 1:  # one member is built first, to see how much room they all need
            parts = _parts(setup._replace(batch=1), actuators.start[:1]).values()
            size = sum(each.numel() for part in parts for each in part.state_dict().values())
            require_room("the controller", setup.batch * size, "lower batch or the dimensions")
        for name, part in _parts(setup, actuators.start).items():
            setattr(self, name, part)
        self.register_buffer("clock", torch.tensor(0, device="cpu"))  # calls of update
        window = torch.tensor([setup.windowed, len(bins), sum(bins)], device="cpu")
        self.register_buffer("window", window)
        self.register_buffer("_missing", torch.tensor(missing == "predict", device="cpu"))
        self._note("horizon", horizon, "exploration_stage._horizon", _horizon)
        self._note("half_life", half_life, "model_stage._moments.decay", _half_life)
        self._note("optimism", optimism, "policy_stage._optimism")
        self._settings |= {} if history is None else {"history": history}
        self._own_options = {"missing"} if missing == "predict" else set()
        self._settings |= dict.fromkeys(self._own_options, missing)
        self._followed["missing"] = "_missing", _missing
        for name, key, value in (
            ("initial_action", "start", initial_action),
            ("move_weight", "move_weight", move_weight),
            ("rate_limits", "rate", rate_limits),
            ("probe_limits", "probe_limit", probe_limits),
        ):
            self._followed[name] = f"_actuators.{key}", setting
            if value is not None:
                self._settings[name] = real_tensor(name, value).tolist()
                self._own_options.add(name)
        self._copies = None
        if copies is not None:  # the stages stay those of a lone controller, as a checkpoint does
            self._copies = Copies(setup, copies, actuators.start)
            self.batch, self.batched = copies, True
            self._settings |= {"batch": copies, "shared": True}
        self._place(device)

    @property
    def gain(self) -> Tensor:
        """The base gain in use, for u = gain · x plus an offset: (du, dx), after any batch axis."""
        trusted = self.safety_stage.trusted.view(-1, 1, 1)
        gain = self.policy_stage.gain[..., : self.dx].where(trusted, self.given.gain)
        return self._output(gain.expand(self.batch, -1, -1))

    @property
    def in_charge(self) -> Tensor:
        """Whether the next action is our own, and not the fallback's: a bool, or (batch,)."""
        safety = self.safety_stage
        leading = (safety.trusted & ~safety.readings.all_out).expand(self.batch).clone()
        return leading if self.batched else leading[0]

    def forward(
        self, x: Any, context: Any = None, *, fallback: Any = None, differentiable: bool = False
    ) -> Tensor:
        """The action at `x`, of shape (du,) or (batch, du).

        In a batch, a member whose input is not finite gets the action for zero input.

        Args:
            x, context: Of shape (dx,) and (context_dim,), after any batch axis.
            fallback: The action of your existing controller. It is played, with small probes, until
                the model can do better, and again after an alarm. Keeping a copy of it for the next
                `update` is all that this call changes.
            differentiable: Give the same action a gradient to `x` and `context`, such as for an
                encoder in front. It is the feedback in force, and zero for an action at a limit.
        """
        given = x, context
        # Autocast leaves float64 alone, so this needs no context of its own.
        x, readings = self._vector("x", x, self.dx), self.safety_stage.readings
        if readings.watchful and self._copies is None:
            x = readings.resolve(x)
        x = self._filled(x) if self._predicts else x
        inputs = self._checked(x, context)
        if fallback is not None:
            with self._internal(), inference_mode(True):
                self._offer(self._vector("fallback", fallback, self.du))
        action = self._run(self._action, inputs, fallback is not None)
        action = action.detach() if action.requires_grad else action
        if differentiable and torch.is_grad_enabled():
            action = action + self._linear_part(inputs, fallback is not None, *given)
        return self._output(action)

    def _action(self, inputs: Tensor, offered: bool) -> Tensor:
        return self._decide(inputs, offered).action

    def _linear_part(self, inputs: Tensor, offered: bool, x: Any, context: Any) -> Tensor:
        """Zero, with the action's gradient. Its graph holds none of the tensors that learning
        changes in place, so `backward` may come after `update`."""
        with CloneInferenceTensors():
            leaf = inputs.clone().requires_grad_()
            actions = self._decide(leaf, offered).action.sum(0)
            rows = [torch.autograd.grad(each, leaf, retain_graph=True)[0] for each in actions]
        parts = inputs.split([self.dx, self.context_dim], -1)
        moves = [
            (value - value.detach()).to(part).reshape(part.shape).nan_to_num(0, 0, 0)
            if isinstance(value, Tensor)
            else torch.zeros_like(part)
            for value, part in zip((x, context), parts, strict=True)
        ]
        return apply(torch.stack(rows, 1).nan_to_num(0, 0, 0), torch.cat(moves, -1))

    def _decide(self, inputs: Tensor, offered: bool) -> Decision:
        if self._copies is None:
            return super()._decide(inputs, offered)
        return SharedRound(self, self._copies).decide(inputs)

    def _estimated(self, x: Tensor) -> Tensor:
        """`x`, with an estimate in place of each missing reading that has one."""
        if self._copies is None:
            return self.safety_stage.readings.fill(x)
        return self._copies.estimate.where(x.isnan() & (self._clock > 0), x)

    def _filled(self, x: Tensor) -> Tensor:
        x = self._estimated(x)
        return x.where(~x.isnan(), 0.0)  # a sensor that has never been read

    def _offer(self, fallback: Tensor) -> None:
        if self._copies is not None:
            raise ValueError("fallback does not work with shared=True: pass a gain instead")
        if not self.batched:
            require_usable("fallback", fallback[0])
        usable, actuators = largest(fallback) < LARGEST_INPUT, self._actuators
        self._baseline.offer(fallback, usable.unsqueeze(-1))
        if actuators.any_restarting:  # the fallback has had the loop, so its action is in force
            members = actuators.restarting & ~actuators.told & usable
            self.model_stage._take_over(members, fallback.clamp(self._low, self._high)[members])

    def diagnose(self) -> list[Finding]:
        """What seems wrong with the loop, the serious findings first. Empty if all is well."""
        learning = self.exploration_stage.waiting | ~self._trust_region.begun
        return self._diagnosis.findings(self._rounds(), learning, self._independent)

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
            x, u, x_next, context: Of shape (dx,), (du,), (dx,) and (context_dim,), after any batch
                axis.
            cost: Convex, and written in torch. It maps (..., dx) and (..., du) to (...).
            ahead: The costs of the coming rounds, the next one first. The last persists, so a
                setpoint is `ahead=[cost]`. The next action is then planned on them.
            context_ahead: Forecasts of the context, with a leading axis of rounds, the next one
                first. The last persists. Without `ahead`, so does `cost`.
        """
        inputs, probe = self._inputs(x, u, x_next, context), self._probe(cost)
        self._scrutiny.costs.latest = cost
        shape, size = self._shape(self.context_dim), 2 * self.dx + self.du + self.context_dim
        preview = Preview.of(cost, ahead, context_ahead, shape, self.device)
        coming, rounds = None if preview is None else self._probe(preview.cost), 0
        if preview is not None and preview.context is not None:
            inputs["context_ahead"], rounds = preview.context.flatten(1), preview.context.shape[1]
        missing, idle = self._fill_missing(inputs) if self._predicts else (None, None)

        def assess(row: Tensor) -> Assessment:
            step = self._transition(row[:, :size])
            forecasts = row[:, size:].unflatten(1, (rounds, -1)) if rounds else None
            if self._copies is None:
                return self._assess(step, probe, coming, forecasts, missing)
            usable = largest(torch.cat(list(inputs.values()), -1)) < LARGEST_INPUT
            usable = usable if idle is None else usable & ~idle
            shared = SharedRound(self, self._copies)
            return shared.assess(step, usable, probe, coming, forecasts, missing)

        return self._round(inputs, assess, idle)

    def _fill_missing(self, inputs: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        """Put numbers in place of NaN. Returns which of x_next are missing, and who has a sensor
        that has never been read."""
        x, x_next = self._estimated(inputs["x"]), inputs["x_next"]
        x, missing = x_next.where(x.isnan(), x), x_next.isnan()
        unread = x.isnan()
        inputs["x"] = x = x.where(~unread, 0.0)
        inputs["x_next"] = x.where(missing, x_next)
        return missing, unread.any(-1)

    def warm_start(
        self,
        x: Any,
        u: Any,
        x_next: Any,
        context: Any = None,
        *,
        segment: Any = None,
        progress: bool | None = False,
    ) -> None:
        """Learn from a log, in the order it was recorded. Each has a leading axis of rounds.

        Args:
            x, u, x_next, context: Of shape (rounds, size), or (rounds, batch, size).
            segment: A number for each round, which changes after every gap. `history` spans
                neither those, nor a place where `x` is not the `x_next` before it.
            progress: Show a bar. With None it appears once the log has taken two seconds.
        """
        self._require_context(context)
        values, widths = (x, u, context, x_next), (self.dx, self.du, self.context_dim)
        if self._copies is None or real_tensor("u", u).ndim < 3:
            batch = self.batch if self._independent else None
            log = Log.of(values, segment, widths, batch, self.device)
        else:
            log = Log.of(values, segment, widths, self.batch, self.device)
            log = Log(*(field.flatten(0, 1).unsqueeze(0) for field in log))  # one after another
        with self._internal(), inference_mode(True):
            self.model_stage.observe_log(log, progress)
        self.reset()

    def freeze(self) -> FrozenPolicy:
        """A plain module that plays today's policy and has stopped learning.

        It has the controller's limits and dtype, though never less than float32. It does not probe
        or plan. `FrozenPolicy` has an example.
        """
        with inference_mode(False), torch.no_grad():
            return freeze(self)

    def reset(self, members: Any = None, *, action: Any = None) -> None:
        """Begin a new episode, or restart after a pause. What was learned stays.

        Args:
            members: Of a batch, as a mask or as indices. The others are untouched.
            action: The one now in force, shaped as `initial_action` is. The first round plays it,
                and the next move, its rate and the baseline count from it. If the first call has
                a `fallback`, that gives the action. Before any round, a `gain` keeps the offset
                that `initial_action` gave it.
        """
        with self._internal(), inference_mode(True):
            everyone = torch.ones(self.batch, dtype=torch.bool, device=self.device)
            chosen = everyone if members is None else member_mask(members, self.batch, self.device)
            if self._copies is not None:
                self._reset_copies(self._copies, chosen, action)
                return
            in_force = None if action is None else self._actuators.in_force(action, chosen)
            # A stage of the user's may override these calls in their form with no argument.
            only = () if members is None else (chosen,)
            self.model_stage.reset(*only)
            self._prepare_policy()
            self.planner_stage.stop(*only)
            self.safety_stage.reset(*only)
            if in_force is not None:
                self.model_stage._take_over(chosen, in_force)
                self._baseline.take_over(chosen, in_force, self._offset_for(chosen, in_force))
            self._actuators.restart(chosen, in_force)

    def _offset_for(self, members: Tensor, action: Tensor) -> Tensor:
        """The offset with which the gain plays `action` at the operating point.

        Before the first round only `initial_action` says where that point is, so its offset stands.
        """
        point = self._trust_region.yardstick.centre[members, : self.dx]
        unseen = self._known.has_gain & (self.model_stage.rounds == 0)
        stands = unseen[members].unsqueeze(-1) & ("initial_action" in self._own_options)
        given = (self._known.action + self._baseline.shift)[members]
        return given.where(stands, action - apply(self.given.gain[members], point))

    def _reset_copies(self, copies: Copies, chosen: Tensor, action: Any) -> None:
        in_force = None
        if action is not None:
            values = real_tensor("action", action, self.device)
            per_copy = values.ndim > 1 or self.du == 1 and values.shape == (self.batch,)
            values = self._vector("action", values, self.du) if per_copy else values
            in_force = (
                values[chosen] if per_copy else self._actuators.in_force(values, chosen.new_ones(1))
            )
            require_usable("action", in_force)
        copies.reset(chosen, in_force)
        SharedRound(self, copies).prepare(draw=False)

    def _refresh(self) -> None:
        super()._refresh()
        actuators, has_gain = self._actuators, self.given.gain.flatten(1).any(-1)
        self._known = Known(
            gain=self.given.gain,
            has_gain=has_gain,
            aided=has_gain,
            action=actuators.start,
            low=self._low,
            high=self._high,
            limited=self._limited,
            resolution=torch.finfo(self.dtype).eps,
            move_weight=actuators.move_weight,
            rate=actuators.rate,
            rate_limited=bool((actuators.rate < UNLIMITED).any()),
            probe_limit=actuators.probe_limit,
        )
        if window := (self._copies or self.model_stage).window:
            window.under_a_gain = has_gain
        self._clock, self._predicts = int(self.clock), bool(self._missing)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "model_stage" and hasattr(self, "_known"):  # the user has replaced it
            self._refresh()

    def _state_of_members(self) -> list[Tensor]:
        return super()._state_of_members() if self._copies is None else self._copies.own_state()

    def _kept(self, saved: Mapping[str, Any]) -> list[str]:
        """Limits protect hardware, and a checkpoint of logs alone has no options to bring."""
        played, logged = saved.get("clock", 1), saved.get("model_stage._logged", torch.zeros(1))
        names = self._own_options
        if played or not logged.any():
            names = names & {"rate_limits", "probe_limits", "missing"}
        keys = [self._followed[name][0] for name in names]
        return (
            super()._kept(saved) + keys + ["model_stage.window.rows"] * ("initial_action" in names)
        )

    def _vetted(self, saved: Mapping[str, Any], strict: bool) -> dict[str, Any]:
        return fitted_to(self, saved, lambda found: Steps._vetted(self, found, strict))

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

    def _from_format_2(
        self, saved: Mapping[str, Any], own: Mapping[str, Tensor]
    ) -> Mapping[str, Any]:
        return from_format_2(saved, own, self)

    def _latest(self) -> dict[str, Tensor]:
        region = self._trust_region
        radius = region.radius.where(region.begun.unsqueeze(-1), torch.nan)
        found = super()._latest() | {"trust_radius": radius} | self.policy_stage._latest()
        return {name: values.expand(self.batch, -1) for name, values in found.items()}

    def _past(self) -> Tensor:
        window = (self._copies or self.model_stage).window
        return window.rows.flatten(1) if window and self.setup.bins else super()._past()

    def _move_weight(self) -> Tensor:
        return self._actuators.move_weight

    def _prediction_errors(self, step: Transition) -> Tensor:
        """The root mean square of the last rounds', or NaN while there is no model."""
        copies = self._copies
        errors = copies.noise.square().mean(1).sqrt() if copies else self.model_stage.recent_error()
        return errors.where(~self.exploration_stage.waiting.unsqueeze(-1), torch.nan)

    def _active_expert(self) -> Tensor:
        return self.policy_stage.selector.leader.expand(self.batch)

    def _dynamics(self) -> Tensor:
        return self.model_stage.dynamics.expand(self.batch, -1, -1)


def _parts(setup: Setup, action: Tensor) -> dict[str, Part]:
    return {
        "model_stage": (HistoryModel if setup.bins else StateModel)(setup, action),
        "policy_stage": PolicyStage(setup),
        "planner_stage": PlannerStage(setup),
        "exploration_stage": ExplorationStage(setup),
        "safety_stage": SafetyStage(setup),
        "_diagnosis": Diagnosis(setup),
    }


def _horizon(saved: Tensor) -> int | None:
    return int(saved[0]) or None


def _half_life(decay: Tensor) -> float | None:
    return float(f"{-1 / math.log2(decay[0]):.9g}") if decay[0] < 1 else None


def _missing(predicts: Tensor) -> str:
    return "predict" if predicts else "raise"
