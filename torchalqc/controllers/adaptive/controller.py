"""The shell that users call. It checks their input, and commits each round by one assignment."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from ..._checks import integer, member_mask, real_tensor, require_room, shaped_tensor
from ..._contexts import inference_mode, internal
from ..._gradients import CostFunction, CostProbe, Scrutiny
from ..._linalg import all_below, largest
from ..._warnings import warn
from ...nn import FrozenPolicy
from ...nn.streams import resolve_seed
from .. import selecting
from ..base import MAX_SIZE
from ..compiling import Compiler, CompilerError
from ..learner import LARGEST_INPUT, SMALL, Record, refuse, require_usable
from ..logs import Log
from . import diagnosis, episodes, foresight, logs, rounds, sensors, state_space
from .estimators import Estimator
from .feedback import StateFeedback, state_feedback
from .findings import Finding
from .footprint import numbers_held
from .foresight import Preview
from .freezing import freeze
from .law import Decision, act
from .monitored import Monitored
from .options import checked_options, checked_rates, fields_of, for_each_action
from .pool import Pool
from .saving import Layout
from .setup import Setup, new_setup
from .sizes import MAX_MEMORY, Sizes, lag_bins, require_a_quick_refit
from .state import State, new_state

T = TypeVar("T")
JOINABLE = (torch.float32, torch.float64)  # inputs that can be joined before they are converted


class Scratch:
    """What one call leaves for the next. None of it changes what the controller does."""

    def __init__(self) -> None:
        self.scrutiny = Scrutiny()
        self.decided: tuple[State, Decision] | None = None
        self.compiler: Compiler | None = None

    def run(self, piece: Callable[..., T], setup: Setup, *others: Any) -> T:
        """Call a pure function, compiled if that has been asked for and can pay."""
        arguments = setup, *others
        if self.compiler is None or setup.one.is_cpu and not self.compiler.options:
            return piece(*arguments)
        try:
            return self.compiler.run(piece, *arguments)
        except CompilerError as error:
            self.compiler = None
            warn(f"torch.compile failed, so the controller runs as it is: {error}")
        return piece(*arguments)


class AdaptiveController(Monitored):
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
        history: With None, past measurements and actions are used only if the data call for them.
            Otherwise they are expected to matter, and the model may use this many. "auto" covers a
            dead time of 25 rounds, and lags of hundreds.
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
        rates: One for each expert, from 0 to 1: the share of its average of the costs that a round
            replaces. The experts are numbered from the slowest.
        probe_scale: A factor on every probe.
        selector: A function `(n_experts, batch)` that returns a module to pick the expert in place
            of BFPL*. It needs `active` and `update(losses)`, as `nn.MultiplicativeWeights` has.
        estimator: A function from `RegressionMoments` to an `Estimate`, to fit the model in place
            of the Bayesian regression.
        batch: Run this many independent controllers. Member i is seeded `seed + i`.
        shared: The members of the `batch` are copies of one plant. One model and one policy serve
            them all, and minimise the mean of their costs. A copy's own target comes as `context`
            or `ahead`. The checkpoint loads into any batch, or none.
        process_group: With `shared=True`, the ranks of this `torch.distributed` group pool their
            copies into one learner. Each must call `update` as often as the others.
        dtype: Of the actions and of the cost's input. Estimates are kept in float64.

    Attributes:
        experts: The submodule that holds the stacked experts' `M`, and the `active` one.
        selector: The module that your `selector` returned, or None.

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
        rates: Sequence[float] | None = None,
        probe_scale: float = 1.0,
        selector: selecting.MakeSelector | None = None,
        estimator: Estimator | None = None,
        batch: int | None = None,
        shared: bool = False,
        process_group: Any = None,
        seed: int | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        dx, du = integer("dx", dx, most=MAX_SIZE), integer("du", du, most=MAX_SIZE)
        context_dim = integer("context_dim", context_dim, 0, MAX_SIZE)
        members = 1 if batch is None else integer("batch", batch)
        if not isinstance(shared, bool):
            raise TypeError(f"shared must be True or False, got {shared!r:.60}")
        if shared and batch is None:
            raise ValueError("shared=True needs a batch: the number of copies of the plant")
        if process_group is not None and not shared:
            raise ValueError(
                "process_group needs shared=True, since the ranks' copies are one fleet"
            )
        dtype = torch.get_default_dtype() if dtype is None else dtype
        if not isinstance(dtype, torch.dtype) or not dtype.is_floating_point:
            raise TypeError(f"dtype must be a floating-point torch dtype, got {dtype!r}")
        if estimator is not None and not callable(estimator):
            raise TypeError(f"estimator must be a function of the moments, got {estimator!r:.60}")

        given = {
            "gain": gain,
            "limits": limits,
            "initial_action": initial_action,
            "move_weight": move_weight,
            "rate_limits": rate_limits,
            "probe_limits": probe_limits,
            "missing": missing,
            "horizon": horizon,
            "half_life": half_life,
            "optimism": optimism,
            "rates": rates,
            "probe_scale": probe_scale,
        }
        sizes = Sizes(
            learners=1 if shared else members,
            copies=members if shared else 1,
            dx=dx,
            du=du,
            dc=context_dim,
            memory=integer("memory", memory, most=MAX_MEMORY),
            experts=len(checked_rates(rates)),
            bins=lag_bins(history, dx + du + context_dim),
            has_history=history is not None,
            expects_lags=False,
        )
        require_a_quick_refit(sizes)
        remedy = "lower batch, history or the dimensions"
        require_room("the controller", numbers_held(sizes), remedy)
        learners, seed = None if shared else batch, resolve_seed(seed)
        options = checked_options(sizes, learners, given)
        chooser = None if selector is None else selecting.built(selector, sizes.experts, learners)
        pool = None if process_group is None else Pool(process_group)
        setup = new_setup(sizes, options, dtype, chooser, estimator, pool)
        layout = Layout(sizes, shared, history if history in (None, "auto") else sizes.lags, seed)
        super().__init__(layout, setup, new_state(setup, options, seed), fields_of(given))
        self.dx, self.du, self.context_dim, self.memory = dx, du, context_dim, sizes.memory
        self.batch, self.batched = members, batch is not None
        widths = {"x": dx, "u": du, "context": context_dim, "x_next": dx}
        self._shapes = {name: self._shape(width) for name, width in widths.items()}
        self._small, self._scratch = numbers_held(sizes) < SMALL, Scratch()
        self.to(torch.get_default_device() if device is None else device)

    def extra_repr(self) -> str:
        return f"dx={self.dx}, du={self.du}, context_dim={self.context_dim}, batch={self.batch}"

    @property
    def clock(self) -> Tensor:
        """The rounds played, by the member that has played the most."""
        return self._state.clock.max()

    @property
    def gain(self) -> Tensor:
        """The base gain in use, for u = gain · x plus an offset: (du, dx), after any batch axis."""
        state, dx, signals = self._state, self.dx, self._sizes.signals
        # x is a level, and also a part of the newest change.
        designed = state.design.gain[..., :dx] + state.design.gain[..., signals : signals + dx]
        gain = torch.where(state.law.free.mT, designed, state.options.gain)
        return self._for_members(gain).to(self.dtype)

    @property
    def in_charge(self) -> Tensor:
        """Whether the next action is our own, and not the baseline's: a bool, or (batch,)."""
        state = self._state
        return (state.law.playing & ~state.sensors.blind).view(self._shape(1)[:-1]).clone()

    def model(self) -> tuple[Tensor, Tensor]:
        """The estimate of (A, B). With `history`, its state is x followed by the recent past."""
        sizes = self._sizes
        A, B = state_space.dynamics(sizes, self._state.fit, sizes.lags * sizes.has_history)
        return self._for_members(A), self._for_members(B)

    def state_feedback(self) -> StateFeedback:
        """The fit with no lags, and its plain gain. `PaperController.calibrated` starts from it."""
        with internal(self.device, self._small), inference_mode(True):
            return state_feedback(self._setup, self._state)

    def diagnose(self) -> list[Finding]:
        """What seems wrong with the loop, the serious findings first. Empty if all is well."""
        with internal(self.device, self._small), inference_mode(True):
            journal = diagnosis.reviewed(self._setup, self._state)
            chosen = diagnosis.listed(self._state, journal)
            return diagnosis.findings(self._sizes, journal, chosen, self.batched)

    def freeze(self) -> FrozenPolicy:
        """A plain module that plays today's policy and has stopped learning.

        It has the controller's limits and dtype, though never less than float32. It does not probe
        or plan. `FrozenPolicy` has an example.
        """
        with inference_mode(False), torch.no_grad():
            sizes, tensors = freeze(self._setup, self._state)
            lone = not self.batched or self._layout.shared
            return FrozenPolicy(
                sizes, **{k: v[0].clone() if lone else v for k, v in tensors.items()}
            )

    def compile(self, *arguments: Any, **options: Any) -> None:
        """Compile an ordinary round as two functions, with these `options` of `torch.compile`.

        That saves launches on a GPU. On the CPU it saves nothing, so there it is done only if an
        option is given, such as `backend="inductor"`. The cost, blocks and refits stay as they
        are. If compiling fails, as with no C++ compiler, it warns and runs as it did before.
        """
        if arguments:
            raise TypeError("compile takes the options of torch.compile by name")
        self._scratch.compiler = Compiler(options)

    def forward(
        self, x: Any, context: Any = None, *, fallback: Any = None, differentiable: bool = False
    ) -> Tensor:
        """The action at `x`, of shape (du,) or (batch, du).

        In a batch, a member whose input is not finite gets the action for zero input.

        Args:
            x, context: Of shape (dx,) and (context_dim,), after any batch axis.
            fallback: The action of your existing controller. It is played, with small probes, until
                the model can do better, and again whenever it is cheaper. Keeping a copy of it for
                the next `update` is all that this call changes.
            differentiable: Give the same action a gradient to `x` and `context`, such as for an
                encoder in front. It is the feedback in force, and zero for an action at a limit.
        """
        inputs, shape = self._inputs(x=x, context=context), self._shapes["u"]
        offered = fallback is not None
        with inference_mode(True):
            known = self._screened(inputs)
            if offered:
                self._offer(shaped_tensor("fallback", fallback, shape, self.device))
            state, timetable = self._cell.now
            decision = self._scratch.run(
                act, self._setup, timetable.law, state.plants, *known, offered
            )
        if offered == timetable.offered:
            self._scratch.decided = state, decision
        if differentiable and torch.is_grad_enabled():
            for name, value in (("x", x), ("context", context)):
                if isinstance(value, Tensor):  # the same numbers, with their graph
                    inputs[name] = value.to(inputs[name]).reshape(inputs[name].shape)
            # Autograd cannot keep tensors that were made in inference mode.
            law, plants = tree_map(torch.clone, (timetable.law, state.plants))
            x, context = self._screened(inputs)
            decision = act(self._setup, law, plants, x, context, offered)
        return decision.action.view(shape).to(self.dtype, copy=True)

    def _screened(self, inputs: dict[str, Tensor]) -> Sequence[Tensor]:
        """x and the context to act on, after the axes (learners, copies)."""
        known, (state, timetable) = self._joined(inputs), self._cell.now
        widths = [self.dx, self.context_dim]
        if timetable.watchful or self._setup.predicts:
            x, context = known.split_with_sizes(widths, -1)
            x = sensors.resolved(state.sensors, x, self._setup.predicts)
            x = torch.where(x.isnan() & self._setup.predicts, 0.0, x)  # it has never been read
            known = torch.cat([x, context], -1)
        if self.batched:  # with no read from the device
            known = torch.where(largest(known.detach(), keepdim=True) < LARGEST_INPUT, known, 0.0)
        elif not all_below(known, LARGEST_INPUT):
            for name, values in zip(("x", "context"), known.split(widths, -1), strict=True):
                require_usable(name, values.view(-1))
        return known.split_with_sizes(widths, -1)

    def _offer(self, fallback: Tensor) -> None:
        if not self.batched:
            require_usable("fallback", fallback)
        (state, timetable), sizes = self._cell.now, self._sizes
        fallback = fallback.reshape(sizes.learners, sizes.copies, -1)
        state = episodes.offer(self._setup, state, fallback, restarting=timetable.watchful)
        self._cell.now = state, timetable._replace(offered=True)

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
        now, scratch, setup, device = self._cell.now, self._scratch, self._setup, self.device
        inputs = self._inputs(x=x, u=u, context=context, x_next=x_next)
        preview = Preview.of(cost, ahead, context_ahead, self._shapes["context"], device)
        coming = None if preview is None else self._probe(preview.costs[-1])
        costs = rounds.Costs(self._probe(cost), coming, scratch.scrutiny)
        asked = scratch.decided[1] if scratch.decided and scratch.decided[0] is now[0] else None

        with internal(device, self._small), inference_mode(True):
            data = self._joined(inputs)
            if preview is not None and preview.forecasts is not None:
                data = self._unless_spoilt(data, preview.forecasts)
            outcome = rounds.play(setup, now, data, asked, costs, scratch.run)
            outcome, planned = foresight.planned(setup, outcome, preview, self._probe)
        if not self.batched:
            self._require_a_round(inputs, outcome, planned)
        self._cell.now = outcome.state, outcome.timetable
        self._last.note(outcome, cost)
        if outcome.news is not None and outcome.news.any():
            journal = outcome.state.journal
            diagnosis.tell(diagnosis.findings(setup.sizes, journal, outcome.news, self.batched))
        return self._record(now[0], outcome)

    def _unless_spoilt(self, data: Tensor, forecasts: Tensor) -> Tensor:
        """A member with a forecast that is not finite is skipped."""
        if not self.batched:
            require_usable("context_ahead", forecasts)
        usable = largest(forecasts.flatten(1)) < LARGEST_INPUT
        return torch.where(usable.view(*data.shape[:2], 1), data, torch.inf)

    def _require_a_round(
        self, inputs: dict[str, Tensor], outcome: rounds.Outcome, planned: Tensor | None
    ) -> None:
        """Raise for a lone controller where a batch would skip a member."""
        if outcome.usable is not None:
            widths = [each.numel() for each in inputs.values()]
            found = dict(zip(inputs, outcome.data[0].split(widths, -1), strict=True))
            if not (self._setup.predicts and found["x"].isnan().any()):  # which was never read
                refuse(found, outcome.paid.view(-1))
        if planned is not None and not planned.isfinite().all():
            refuse({}, outcome.paid.view(-1))

    def _record(self, before: State, outcome: rounds.Outcome) -> Record:
        after, shape = outcome.state, self._shapes["u"][:-1]
        leader, paid = after.experts.leader, outcome.paid.view(shape)
        switched, new_epoch, fell_back, skipped = torch.zeros(
            4, *shape, dtype=torch.bool, device=paid.device
        ).unbind()
        if outcome.ended:
            switched = self._for_members(leader != before.experts.leader)
            new_epoch = self._for_members(after.epochs > before.epochs)
        if outcome.timetable.resting:
            fell_back = self._for_members(after.region.rest > 0)
        if outcome.usable is not None:
            skipped = ~outcome.usable.view(shape)
            paid = torch.where(skipped, torch.nan, paid)
        return Record(
            paid.clone(), self._for_members(leader), switched, new_epoch, fell_back, skipped
        )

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
            segment: A number for each round, which changes after every gap. Lags span neither
                those, nor a place where `x` is not the `x_next` before it.
            progress: Show a bar. With None it appears once the log has taken two seconds.
        """
        self._require_context(context)
        pooled = self._layout.shared
        batch = self.batch if self.batched else None
        if pooled and real_tensor("u", u).ndim < 3:  # the log of one copy
            batch = None
        widths = (self.dx, self.du, self.context_dim)
        log = Log.of((x, u, context, x_next), segment, widths, batch, self.device)
        if pooled:  # one copy after another
            log = Log(*(field.flatten(0, 1).unsqueeze(0) for field in log))
        with internal(self.device, self._small), inference_mode(True):
            state = logs.learn(self._setup, self._state, log, progress)
            everyone = torch.ones_like(state.plants.load[..., 0], dtype=torch.bool)
            self._commit(episodes.begin(self._setup, state, everyone, None))

    def reset(self, members: Any = None, *, action: Any = None) -> None:
        """Begin a new episode, or restart after a pause. What was learned stays.

        Args:
            members: Of a batch, as a mask or as indices. The others are untouched.
            action: The one now in force, shaped as `initial_action` is. The first round plays it,
                and the next move, its rate and the baseline count from it. If the first call has
                a `fallback`, that gives the action. Before any round, a `gain` keeps the offset
                that `initial_action` gave it.
        """
        axes = (self._sizes.learners, self._sizes.copies)
        chosen = torch.ones(self.batch, dtype=torch.bool, device=self.device)
        if members is not None:
            chosen = member_mask(members, self.batch, self.device)
        if action is not None:
            batch = self.batch if self.batched else None
            action = for_each_action("action", action, self.du, batch).to(self.device)
            require_usable("action", action[chosen])
            action = action.view(*axes, self.du)
        with inference_mode(True):
            state = episodes.begin(self._setup, self._state, chosen.view(axes), action)
            self._commit(state if action is None else self._within_limits(state))

    def _shape(self, size: int) -> tuple[int, ...]:
        return (self.batch, size) if self.batched else (size,)

    def _for_members(self, values: Tensor) -> Tensor:
        """A copy of the learners' `values`, with the leading axis that the user's batch has."""
        if not self.batched:
            return torch.select_copy(values, 0, 0)
        return values.expand(self.batch, *values.shape[1:]).clone()

    def _require_context(self, context: Any) -> None:
        if context is None and self.context_dim:
            raise ValueError(f"context is required, since context_dim={self.context_dim}")
        if context is not None and not self.context_dim:
            raise ValueError("context was given, but the controller has no context_dim")

    def _inputs(self, **signals: Any) -> dict[str, Tensor]:
        """The `signals` in the user's shapes. A controller with no context leaves that out."""
        if signals["context"] is not None or self.context_dim:
            self._require_context(signals["context"])
        else:
            del signals["context"]
        device, shapes = self.device, self._shapes
        for name, value in signals.items():
            ready = type(value) is Tensor and value.shape == shapes[name]
            if not (ready and value.dtype in JOINABLE and value.device == device):
                signals[name] = shaped_tensor(name, value, shapes[name], device)
        return signals

    def _joined(self, inputs: dict[str, Tensor]) -> Tensor:
        """A float64 copy of the `inputs` side by side, after the axes (learners, copies)."""
        sizes = self._setup.sizes
        return (
            self._setup.ops.cat([*inputs.values()], -1)
            .double()
            .view(sizes.learners, sizes.copies, -1)
        )

    def _probe(self, cost: CostFunction) -> CostProbe:
        return CostProbe(cost, (self.dx, self.du), self.dtype, self.batched, self._scratch.scrutiny)
