"""The shell that users call. It checks their input, and commits each round by one assignment."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from ..._checks import integer, member_mask, real_tensor, require_room, shaped_tensor
from ..._contexts import inference_mode, internal
from ..._gradients import BAD_GRADIENT, GRADIENT_ADVICE, CostFunction, CostProbe, Scrutiny
from ..._linalg import largest
from ..._warnings import warn
from ...nn.streams import resolve_seed
from ..base import MAX_SIZE
from ..learner import LARGEST_INPUT, SMALL, Record, refuse, require_usable
from ..logs import Log
from ..previews import check_costs, checked_forecasts
from . import episodes, logs, rounds, state_space
from .footprint import numbers_held
from .holder import Holder
from .law import Law, act
from .options import checked_options, for_each_action
from .plants import Plants
from .sizes import MAX_MEMORY, Sizes, lag_bins
from .state import State, new_state

# The options that protect hardware, and the argument that gives each
PROTECTIVE = {
    "low": "limits",
    "high": "limits",
    "rate_limits": "rate_limits",
    "probe_limits": "probe_limits",
}


class AdaptiveController(Holder):
    """Controls a linear plant that it does not know, under convex costs that may change.

    The arguments and the calls are those of `torchalqc.AdaptiveController`. It does not yet take a
    `fallback` or missing readings, and of `ahead` it reads only the first cost.

    Attributes:
        experts: The submodule that holds the stacked experts' `M`.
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
        dx, du = integer("dx", dx, most=MAX_SIZE), integer("du", du, most=MAX_SIZE)
        context_dim = integer("context_dim", context_dim, 0, MAX_SIZE)
        members = 1 if batch is None else integer("batch", batch)
        if not isinstance(shared, bool):
            raise TypeError(f"shared must be True or False, got {shared!r:.60}")
        if shared and batch is None:
            raise ValueError("shared=True needs a batch: the number of copies of the plant")
        dtype = torch.get_default_dtype() if dtype is None else dtype
        if not isinstance(dtype, torch.dtype) or not dtype.is_floating_point:
            raise TypeError(f"dtype must be a floating-point torch dtype, got {dtype!r}")
        sizes = Sizes(
            learners=1 if shared else members,
            copies=members if shared else 1,
            dx=dx,
            du=du,
            dc=context_dim,
            memory=integer("memory", memory, most=MAX_MEMORY),
            bins=lag_bins(history, dx + du + context_dim),
            expects_lags=history is not None,
        )
        require_room(
            "the controller", numbers_held(sizes), "lower batch, history or the dimensions"
        )

        given = {
            "gain": gain,
            "limits": limits,
            "initial_action": initial_action,
            "move_weight": move_weight,
            "rate_limits": rate_limits,
            "probe_limits": probe_limits,
            "horizon": horizon,
            "half_life": half_life,
            "optimism": optimism,
        }
        options = checked_options(sizes, None if shared else batch, given)
        own = [field for field, name in PROTECTIVE.items() if given[name] is not None]
        super().__init__(sizes, new_state(sizes, options, resolve_seed(seed)), dtype, own)
        self.dx, self.du, self.context_dim = dx, du, context_dim
        self.batch, self.batched = members, batch is not None
        self._small = numbers_held(sizes) < SMALL
        self._scrutiny, self._told_of_gradient = Scrutiny(), False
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
        gain = torch.where(state.law.playing, designed, state.options.gain)
        return self._for_members(gain).to(self.dtype)

    def model(self) -> tuple[Tensor, Tensor]:
        """The estimate of (A, B). With `history`, its state is x followed by the recent past."""
        A, B = state_space.dynamics(self._sizes, self._state.fit)
        return self._for_members(A), self._for_members(B)

    def forward(
        self, x: Any, context: Any = None, *, fallback: None = None, differentiable: bool = False
    ) -> Tensor:
        """The action at `x`, of shape (du,) or (batch, du). It changes nothing.

        In a batch, a member whose input is not finite gets the action for zero input.

        Args:
            x, context: Of shape (dx,) and (context_dim,), after any batch axis.
            differentiable: Give the same action a gradient to `x` and `context`. It is the
                feedback in force, and zero for an action at a limit.
        """
        if fallback is not None:
            raise NotImplementedError("the new core does not take a fallback yet")
        state, inputs = self._state, self._inputs(context, x=x)
        if differentiable and torch.is_grad_enabled():
            for name, value in (("x", x), ("context", context)):
                if isinstance(value, Tensor):  # the same numbers, with their graph
                    inputs[name] = value.to(inputs[name]).reshape(inputs[name].shape)
            # Autograd cannot keep tensors that were made in inference mode.
            action = self._act(inputs, *tree_map(torch.clone, (state.law, state.plants)))
            return action.to(self.dtype)
        with inference_mode(True):
            action = self._act(inputs, state.law, state.plants)
        return action.to(self.dtype, copy=True)

    def _act(self, inputs: dict[str, Tensor], law: Law, plants: Plants) -> Tensor:
        known = self._joined(inputs)
        if self.batched:
            known = torch.where(largest(known.detach()).unsqueeze(-1) < LARGEST_INPUT, known, 0.0)
        elif not largest(known).item() < LARGEST_INPUT:
            for name, value in inputs.items():
                require_usable(name, value)
        x, context = known.split_with_sizes([self.dx, self.context_dim], -1)
        action = act(self._sizes, law, plants, self._setup.rates, x, context)
        return action.view(self._shape(self.du))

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
            ahead: The costs of the coming rounds. The next action meets the first, as if it lasted.
            context_ahead: Forecasts of the context. Without `ahead`, they say that `cost` lasts.
        """
        before, inputs = self._state, self._inputs(context, x=x, u=u)
        inputs["x_next"] = shaped_tensor("x_next", x_next, self._shape(self.dx), self.device)
        if ahead is not None:
            check_costs(ahead)
        if context_ahead is not None:
            checked_forecasts(context_ahead, self._shape(self.context_dim), self.device)
            ahead = ahead or [cost]
        coming = self._probe(ahead[0]) if ahead else None
        costs = rounds.Costs(self._probe(cost), coming, self._scrutiny)

        with internal(self.device, self._small), inference_mode(True):
            outcome = rounds.play(self._setup, *self._cell.now, self._joined(inputs), costs)
        if outcome.usable is not None and not self.batched:
            refuse(
                {name: value.unsqueeze(0) for name, value in inputs.items()}, outcome.paid.view(-1)
            )
        self._report_gradient(outcome.usable)
        self._cell.now = outcome.state, outcome.timetable
        return self._record(before, outcome)

    def _report_gradient(self, usable: Tensor | None) -> None:
        broken = self._scrutiny.broken
        if broken is None or not self._scrutiny.careful or self._told_of_gradient:
            return
        if (broken if usable is None else broken & usable.view(-1)).any():
            self._told_of_gradient = True
            warn(f"{BAD_GRADIENT}. {GRADIENT_ADVICE}")

    def _record(self, before: State, outcome: rounds.Outcome) -> Record:
        after, shape = outcome.state, self._shape(1)[:-1]
        leader, paid = after.experts.leader, outcome.paid
        switched, new_epoch, fell_back, skipped = torch.zeros(
            4, *shape, dtype=torch.bool, device=self.device
        ).unbind()
        if outcome.ended:
            switched = self._for_members(leader != before.experts.leader)
            new_epoch = self._for_members(after.epochs > before.epochs)
        if outcome.usable is not None:
            skipped = ~outcome.usable.view(-1)
            paid = torch.where(skipped, torch.nan, paid.view(-1))
        paid = paid.view(shape).clone()
        return Record(paid, self._for_members(leader), switched, new_epoch, fell_back, skipped)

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
        sizes = self._sizes
        pooled = self.batched and sizes.learners == 1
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
                and the next move, its rate and the baseline count from it. Before any round, a
                `gain` keeps the offset that `initial_action` gave it.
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

    def _inputs(self, context: Any, **signals: Any) -> dict[str, Tensor]:
        """The `signals` and any context, as float64 in the user's shapes."""
        self._require_context(context)
        if context is not None:
            signals["context"] = context
        sizes, device = {"x": self.dx, "u": self.du, "context": self.context_dim}, self.device
        return {
            name: shaped_tensor(name, value, self._shape(sizes[name]), device)
            for name, value in signals.items()
        }

    def _joined(self, inputs: dict[str, Tensor]) -> Tensor:
        """A copy of the `inputs` side by side, after the axes (learners, copies)."""
        joined = torch.cat(list(inputs.values()), -1)
        return joined.view(self._sizes.learners, self._sizes.copies, -1)

    def _probe(self, cost: CostFunction) -> CostProbe:
        return CostProbe(cost, (self.dx, self.du), self.dtype, self.batched, self._scrutiny)
