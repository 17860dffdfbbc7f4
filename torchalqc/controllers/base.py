"""The two calls that every controller answers."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._checks import integer, member_mask, per_member, real_tensor, require_room
from .._contexts import inference_mode
from .._gradients import CostFunction, CostProbe
from .._linalg import apply, largest
from ..nn.part import EVERYONE, Members, Part
from .interfaces import LastRound, LinearModel
from .learner import LARGEST_INPUT, Assessment, Learner, Record, require_usable

MAX_SIZE = 2000
UNLIMITED = torch.finfo(torch.float64).max


class Transition(NamedTuple):
    """One round's data, in float64 with a leading batch axis."""

    row: Tensor  # x, u, context and x_next, joined
    z: Tensor  # x and u, joined
    x: Tensor
    u: Tensor
    context: Tensor
    x_next: Tensor


class Given(Part):
    """What the user knows of the plant: a stabilising gain and the limits of the action."""

    def __init__(self, dx: int, du: int, gain: Any, limits: Any, batch: int | None) -> None:
        super().__init__(batch or 1)
        self.gain = self.keep("gain", du, dx)
        self.low = self.keep("low", du, fill=-UNLIMITED)
        self.high = self.keep("high", du, fill=UNLIMITED)
        if gain is not None:
            self.gain.copy_(per_member("gain", gain, (du, dx), batch))
        if limits is not None:
            self._set_limits(limits)

    def _set_limits(self, limits: Any) -> None:
        if not hasattr(limits, "__len__") or len(limits) != 2:
            raise ValueError(f"limits must be a pair (low, high), got {limits!r:.60}")
        for bound, value in zip((self.low, self.high), limits, strict=True):
            if value is None:
                continue
            value = real_tensor("limits", value)
            if value.shape not in ((), (1,), bound.shape[1:], bound.shape) or value.isnan().any():
                raise ValueError(
                    f"limits must be numbers or have shape ({bound.shape[1]},), with no NaN, "
                    f"got {value.tolist()!r:.60}"
                )
            bound.copy_(value.clamp(-UNLIMITED, UNLIMITED))
        if (self.low > self.high).any():
            raise ValueError("limits must be (low, high) with low ≤ high")

    def inner_limits(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """The limits rounded inward, so that an action stays within them when cast to `dtype`."""
        return round_inward(self.low, self.high, dtype)


def round_inward(low: Tensor, high: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Bounds such that a value between them stays between `low` and `high` when cast to `dtype`."""
    most = torch.finfo(dtype).max
    lower, upper = (bound.clamp(-most, most).to(dtype) for bound in (low, high))
    lower, upper = (
        lower.where(lower >= low, lower.nextafter(upper)),
        upper.where(upper <= high, upper.nextafter(lower)),
    )
    return lower.double(), upper.double()


class Controller(Learner):
    """`u = controller(x)` acts and changes nothing. `controller.update(...)` learns."""

    def __init__(
        self,
        dx: int,
        du: int,
        *,
        gain: Any = None,
        limits: Any = None,
        context_dim: int = 0,
        batch: int | None = None,
        seed: int | None = None,
        dtype: torch.dtype | None = None,
        **dimensions: int,
    ) -> None:
        dx, du = integer("dx", dx, most=MAX_SIZE), integer("du", du, most=MAX_SIZE)
        context_dim = integer("context_dim", context_dim, 0, MAX_SIZE)
        sizes = {"dx": dx, "du": du, "context_dim": context_dim, **dimensions}
        super().__init__(sizes, batch, seed, dtype)
        self.dx, self.du, self.context_dim = dx, du, context_dim
        require_room("the gains", self.batch * dx * du, "use a smaller batch")
        self.given = Given(dx, du, gain, limits, batch)
        self._own_limits = limits is not None

    def _kept(self, saved: Mapping[str, Any]) -> list[str]:
        # Limits protect hardware, so a checkpoint never replaces those given to the constructor.
        return ["given.low", "given.high"] * self._own_limits

    def forward(self, x: Any, context: Any = None) -> Tensor:
        """The action at state `x`, of shape (du,) or (batch, du).

        In a batch, a member whose input is not finite gets the action for zero input.
        """
        with self._internal(), inference_mode(True):
            known = self._checked(self._vector("x", x, self.dx), context)
            action = self._run(self._act, known).clamp(self._low, self._high)
        return self._output(action)

    def _checked(self, x: Tensor, context: Any) -> Tensor:
        """x and the context, joined."""
        inputs = {"x": x, **self._context(context)}
        known = torch.cat(list(inputs.values()), -1) if self.context_dim else x
        if self.batched:
            return known.where(largest(known).unsqueeze(-1) < LARGEST_INPUT, 0.0)
        if not largest(known).item() < LARGEST_INPUT:
            for name, value in inputs.items():
                require_usable(name, value[0])
        return known

    def update(
        self,
        x: Any,
        u: Any,
        x_next: Any,
        cost: CostFunction,
        context: Any = None,
        *,
        ahead: Any = None,
        context_ahead: Any = None,
    ) -> Record:
        """Learn from one round: `u` as it was applied at `x`, the next state, and `cost(x, u)`.

        Bad input raises and changes nothing. In a batch, a member whose input or cost is not
        finite is left unchanged and marked `skipped`, and the others go on. A controller that
        does not plan ignores `ahead` and `context_ahead`.
        """
        probe, self._scrutiny.costs.latest = self._probe(cost), cost
        return self._round(
            self._inputs(x, u, x_next, context),
            lambda row: self._assess(self._transition(row), probe),
        )

    def _probe(self, cost: CostFunction) -> CostProbe:
        return CostProbe(cost, (self.dx, self.du), self.dtype, self.batched, self._scrutiny)

    def _inputs(self, x: Any, u: Any, x_next: Any, context: Any) -> dict[str, Tensor]:
        return {
            "x": self._vector("x", x, self.dx),
            "u": self._vector("u", u, self.du),
            **self._context(context),
            "x_next": self._vector("x_next", x_next, self.dx),
        }

    def _transition(self, row: Tensor) -> Transition:
        parts = row.split_with_sizes((self.dx, self.du, self.context_dim, self.dx), -1)
        return Transition(row, row[:, : self.dx + self.du], *parts)

    def _last_step(self) -> Transition | None:
        size, row = 2 * self.dx + self.du + self.context_dim, self._last_row
        return None if row is None else self._transition(row[:, :size])

    def last_round(self) -> LastRound | None:
        if (step := self._last_step()) is None:
            return None
        return LastRound._make([*step[2:], torch.zeros_like(step.u), self._scrutiny.costs.latest])

    def linear_model(self) -> LinearModel | None:
        return None if (model := self.model()) is None else LinearModel(*model)

    def signals(self) -> dict[str, Tensor]:
        if (step := self._last_step()) is None:
            return {}
        found = {"measurements": step.x_next, "actions": step.u}
        if (errors := self._prediction_errors(step)) is not None:
            found["prediction_error"] = errors
        return found

    def _prediction_errors(self, step: Transition) -> Tensor | None:
        dynamics = self._dynamics()
        return None if dynamics is None else (step.x_next - apply(dynamics, step.z)).abs()

    def reset(self, members: Any = None) -> None:
        """Begin a new episode, or bridge a gap in the measurements. What was learned stays.

        `members` are those of a batch that do, as a mask or as indices. By default all do.
        """
        chosen = EVERYONE if members is None else member_mask(members, self.batch, self.device)
        with self._internal(), inference_mode(True):
            self._restart(chosen)

    def _restart(self, members: Members) -> None:
        """Forget the recent past of these `members`."""

    def model(self) -> tuple[Tensor, Tensor] | None:
        """The current estimate of (A, B), or None for a controller that has none."""
        dynamics = self._dynamics()
        if dynamics is None:
            return None
        dynamics = dynamics if self.batched else dynamics[0]
        return dynamics[..., : -self.du].clone(), dynamics[..., -self.du :].clone()

    def _require_context(self, context: Any) -> None:
        if context is None and self.context_dim:
            raise ValueError(f"context is required, since context_dim={self.context_dim}")
        if context is not None and not self.context_dim:
            raise ValueError("context was given, but the controller has no context_dim")

    def _context(self, context: Any) -> dict[str, Tensor]:
        self._require_context(context)
        if context is None:
            return {}
        return {"context": self._vector("context", context, self.context_dim)}

    def _refresh(self) -> None:
        self._low, self._high = self.given.inner_limits(self.dtype)
        self._limited = bool(
            (self.given.low > -UNLIMITED).any() | (self.given.high < UNLIMITED).any()
        )

    def _act(self, known: Tensor) -> Tensor:
        """The action before limits, from x and the context joined."""
        raise NotImplementedError

    def _assess(self, step: Transition, cost: CostProbe) -> Assessment:
        raise NotImplementedError

    def _dynamics(self) -> Tensor | None:
        return None
