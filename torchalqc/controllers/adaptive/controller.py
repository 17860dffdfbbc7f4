"""The default controller: the paper's structure, with constants taken from the data.

    u = K x + Σ M^[h] ŵ_{t−h} + F · (1, context) + probe

It holds four stages and passes data between them, one way: from the model to the policy, and from
those to exploration and safety. No stage holds another, or writes into one.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..._checks import integer, per_member, positive, real_tensor, require_room
from ..._gradients import CostProbe, internal
from ...nn.part import Part
from ..base import UNLIMITED, Given, Transition
from ..learner import Assessment, Outcome, require_usable
from .common import REVIEW, Known, Setup
from .exploration import ExplorationStage
from .exploration.scales import Scales
from .migration import from_format_1
from .model import Model, ModelStage
from .model.moments import LAGS, REPLAY
from .policy import Design, Forecast, PolicyStage
from .released import ReleasedNames
from .safety import SafetyStage

MAX_MEMORY = 64


class AdaptiveController(ReleasedNames):
    """Controls x' = A x + B u + w for unknown A, B and noise, under convex costs that may change.

    It needs no tuning. The paper's theorem covers `PaperController`, not this controller.

    Args:
        gain: A K0 of shape (du, dx) such that u = K0 x stabilises the plant. Default: zero.
        initial_action: The action in force at the start: a number, or one for each action. Until
            it has learned, the controller plays this plus `gain · x`. The default is zero, or
            with no `gain` the middle of finite limits that exclude zero.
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
        model_stage, policy_stage, exploration_stage, safety_stage: Assign to one to replace it.
        setup: What a stage is built from.
    """

    clock: Tensor

    @torch.inference_mode(False)
    def __init__(
        self,
        dx: int,
        du: int,
        *,
        gain: Any = None,
        initial_action: Any = None,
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
        self.memory = memory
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
        )
        _require_feasible(setup)
        self._start = _Start(initial_action, self.given, gain is not None, batch)
        self.model_stage = ModelStage(setup)
        self.policy_stage = PolicyStage(setup)
        self.exploration_stage = ExplorationStage(setup)
        self.safety_stage = SafetyStage(setup)
        self.register_buffer("clock", torch.tensor(0, device="cpu"))  # calls of update
        self._settings |= {"horizon": horizon, "half_life": half_life, "optimism": optimism}
        if initial_action is not None:
            self._settings["initial_action"] = real_tensor(
                "initial_action", initial_action
            ).tolist()
        self._place(device)

    @property
    def gain(self) -> Tensor:
        """The base gain in use, for u = gain · x plus an offset."""
        trusted = self.safety_stage.trusted.view(-1, 1, 1)
        return self._output(self.policy_stage.gain.where(trusted, self.given.gain))

    def warm_start(self, x: Any, u: Any, x_next: Any, context: Any = None) -> None:
        """Learn from a log, in the order it was recorded. Each has a leading axis of rounds."""
        self._require_context(context)
        named = {"x": x, "u": u, "context": context, "x_next": x_next}
        sizes = (self.dx, self.du, self.context_dim, self.dx)
        columns: list[Tensor] = []
        for (name, value), size in zip(named.items(), sizes, strict=True):
            if not size:
                continue
            column = real_tensor(name, value, self.device)
            rounds = len(columns[0]) if columns else len(column) if column.ndim else 0
            if column.shape != (rounds, *self._shape(size)) or not rounds:
                expected = (rounds or "rounds", *self._shape(size))
                raise ValueError(f"{name} must have shape {expected}, got {tuple(column.shape)}")
            require_usable(name, column)
            columns.append(column.reshape(rounds, self.batch, size))
        columns.insert(2, torch.ones_like(columns[0][..., :1]))
        with internal(self.device):
            self.model_stage.observe_log(torch.cat(columns, -1).transpose(0, 1))
        self.reset()

    def reset(self) -> None:
        with internal(self.device):
            self.model_stage.reset()
            self.policy_stage.prepare(self.model_stage.noise())
            self.safety_stage.reset()

    def _refresh(self) -> None:
        super()._refresh()
        self._known = Known(
            self.given.gain,
            self._start.action,
            self._low,
            self._high,
            self._limited,
            torch.finfo(self.dtype).eps,
        )
        self._ones = self.given.low.new_ones(self.batch, 1)
        self._clock = int(self.clock)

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

    def _act(self, known: Tensor) -> Tensor:
        action = self.policy_stage.action(known)
        action = self.safety_stage.guard(action, known[:, : self.dx], self._known)
        if self._limited:  # before the probe, or an action far past a limit would never be probed
            action.clamp_(self._low, self._high)
        return action.add_(self.exploration_stage.probe)

    def _assess(self, step: Transition, cost: CostProbe) -> Assessment:
        """Read the cost, and change nothing. `commit` is the rest of the round."""
        policy, safety = self.policy_stage, self.safety_stage
        forecast = policy.forecast(self._clock, step, self._known)
        values, slopes = cost.gradients(torch.cat([step.z.unsqueeze(0), forecast.points]))
        scales = self.exploration_stage.survey(step, cost, self._known)
        level = safety.level(step.x_next - policy.leading(forecast.positions.own)[:, : self.dx])

        def commit(any_member: dict[str, bool]) -> Outcome:
            switched = refitted = None
            if any_member["diverging"]:  # first, since a filter may turn it into an error
                safety.warn_of_divergence(self.batched)
            self._observe(step, forecast, values[1:], slopes[1:])
            if any_member["costly"]:
                self._judge(level)
            if any_member["costly"] or any_member["due"]:
                refitted = self.model_stage.due.clone()
            if self._clock % REVIEW == REVIEW - 1:
                switched = self._review(step, forecast, level, values[0])
            if refitted is not None:
                self._refit(refitted.nonzero()[:, 0], step.x_next)
            self._prepare_action()
            if self.exploration_stage.warming_up:
                self._warm_up(step, scales)
            return Outcome(None, switched, refitted, safety.holding)

        questions = {
            "due": self.model_stage.due,
            "costly": safety.costly(level),
            "diverging": safety.diverging,
        }
        return Assessment(values, questions, commit)

    def _observe(
        self, step: Transition, forecast: Forecast, values: Tensor, slopes: Tensor
    ) -> None:
        self.model_stage.observe(torch.cat([step.z, self._ones, step.context, step.x_next], -1))
        self.policy_stage.observe(self._clock, step, forecast, values, slopes)
        self.clock.add_(1)
        self.__dict__["_clock"] += 1  # Module.__setattr__ takes as long as three operations

    def _judge(self, level: Tensor) -> None:
        verdict = self.safety_stage.judge(level, self.model_stage.surprise())
        self.model_stage.discount(verdict.alarmed, verdict.again)
        self.model_stage.request_refit(verdict.alarmed | verdict.misled)

    def _review(self, step: Transition, forecast: Forecast, level: Tensor, cost: Tensor) -> Tensor:
        model, policy = self.model_stage, self.policy_stage
        model.review(self._clock + 1, policy.stale)
        switched = policy.review(forecast, model.drift(), self._known)
        target, move = policy.leading(forecast.positions.target), step.x_next - step.x
        model.request_refit(self.safety_stage.review(level, cost, move, target, self._known))
        return switched

    def _refit(self, members: Tensor, x: Tensor) -> None:
        """Begin a new epoch for `members`, at state `x`."""
        if not len(members):
            return
        epoch = self.model_stage.end_epoch(members)
        model = self._fit(members)
        design = self.policy_stage.design(members, model, self._known)
        # The data of a plant that has diverged can overflow. Such a member keeps what it had.
        sound = (design.loop.cost + design.error.sensitivity.sum(-1)).isfinite()
        if not sound.all():
            members, epoch, model, design = _select((members, epoch, model, design), sound)
        if len(members):
            self._adopt(members, model, design, epoch, x)

    def _fit(self, members: Tensor) -> Model:
        preferred = self.policy_stage.preferred_point(members)
        return self.model_stage.fit(members, preferred, self.exploration_stage.scale[members])

    def _adopt(
        self, members: Tensor, model: Model, design: Design, epoch: Tensor, x: Tensor
    ) -> None:
        models, known = self.model_stage, self._known
        models.adopt(members, model)
        self.policy_stage.adopt(members, model, design, x, models.drift(), known)
        self.exploration_stage.adopt(
            members,
            model,
            design,
            played=models.rounds[members],
            remembered=models.remembered[members],
            epoch=epoch,
            known=known,
        )
        self.safety_stage.adopt(members, design)

    def _prepare_action(self) -> None:
        self.policy_stage.prepare(self.model_stage.noise())
        self.exploration_stage.prepare()

    def _warm_up(self, step: Transition, scales: Scales | None) -> None:
        evidence = self.model_stage.evidence()
        progress = self.exploration_stage.warm_up(step, scales, evidence, self._known)
        self.policy_stage.take_scales(progress, step, self._known)
        self.model_stage.request_refit(progress.finished)


class _Start(Part):
    """The action in force at the start."""

    def __init__(self, action: Any, given: Given, has_gain: bool, batch: int | None) -> None:
        super().__init__(given.batch)
        self.action = self.keep("action", given.low.shape[-1])
        if action is not None:
            action = real_tensor("initial_action", action)
            action = action.expand(self.action.shape[1:]) if action.ndim == 0 else action
            self.action.copy_(per_member("initial_action", action, self.action.shape[1:], batch))
            require_usable("initial_action", self.action)
        elif not has_gain:
            low, high = given.low, given.high
            apart = (low > -UNLIMITED) & (high < UNLIMITED) & ((low > 0) | (high < 0))
            self.action.copy_((low / 2 + high / 2).where(apart, 0.0))


def _require_feasible(setup: Setup) -> None:
    dx, du, dz, features = setup.dx, setup.du, setup.dx + setup.du, 1 + setup.context_dim
    width = dz + features + dx
    size = (LAGS + 1) * width**2 + REPLAY * width + dx * dz**2 + (du * features) ** 2
    require_room("the controller", setup.batch * size, "lower batch, memory or the dimensions")
    if setup.half_life is not None and setup.half_life < 2 * width:
        raise ValueError(f"half_life must be at least {2 * width} rounds to fit this model")


def _select(fields: Any, chosen: Tensor) -> Any:
    """The `chosen` members of a tensor, or of every tensor in nested tuples."""
    if isinstance(fields, Tensor):
        return fields[chosen]
    selected = [_select(field, chosen) for field in fields]
    return type(fields)(*selected) if hasattr(fields, "_fields") else tuple(selected)
