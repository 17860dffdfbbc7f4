"""Costs with a closed form. Weights are numbers, vectors, or (batch, size) for a batch."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import has_torch_function
from torch.utils.weak import WeakTensorKeyDictionary

from .._checks import covariance_root, finite_tensor, positive, real_tensor
from .._gradients import CostFunction

_COPIES = WeakTensorKeyDictionary()  # of weights, on the device where they were last used


class Cost(nn.Module):
    """Maps x (..., dx) and u (..., du) to (...), in your own units. Lower is better.

    A cost can be added to others with `+` and scaled with `*`.

    Example:
        >>> cost = Quadratic(1, 0) + 2 * Absolute(0, 1)
        >>> cost(torch.tensor([3.0]), torch.tensor([-1.0]))
        tensor(11.)
    """

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        return self.terms(x, u).sum(-1)

    def terms(self, x: Tensor, u: Tensor) -> Tensor:
        """Convex summands along the last axis, which `Drifting` weights separately."""
        return self(x, u).unsqueeze(-1)

    def __add__(self, other: CostFunction) -> "Sum":
        return Sum(self, other)

    def __radd__(self, other: Any) -> "Cost":
        return self if isinstance(other, int) and other == 0 else Sum(other, self)

    def __mul__(self, factor: Any) -> "Scaled":
        return Scaled(self, factor)

    __rmul__ = __mul__


def terms_of(cost: CostFunction, x: Tensor, u: Tensor) -> Tensor:
    return cost.terms(x, u) if isinstance(cost, Cost) else cost(x, u).unsqueeze(-1)


def require_cost(name: str, cost: Any) -> CostFunction:
    if not callable(cost):
        raise TypeError(f"{name} must be callable as cost(x, u), got {type(cost).__name__}")
    return cost


def _nonnegative(name: str, value: Any) -> Tensor:
    tensor = finite_tensor(name, value)
    if (tensor < 0).any():
        raise ValueError(f"{name} must not be negative, or the cost is not convex")
    return tensor


def _fitted(name: str, values: Tensor, vector: Tensor) -> Tensor:
    if values.ndim and values.shape[-1] not in (1, vector.shape[-1]):
        raise ValueError(
            f"cost: {name} has {values.shape[-1]} entries for a vector of {vector.shape[-1]}"
        )
    return _like(values, vector)


def _like(values: Tensor, vector: Tensor) -> Tensor:
    """`values.to(vector)`. A copy on another device is kept until they change, since making one
    in every call would stall that device."""
    if values.device == vector.device or values.requires_grad or values.is_inference():
        return values.to(vector)
    if has_torch_function((values,)) or torch.compiler.is_compiling():  # they need the original
        return values.to(vector)
    wanted, kept = (values._version, vector.device, vector.dtype), _COPIES.get(values)
    if kept is None or kept[0] != wanted:
        with torch.inference_mode(False):
            kept = _COPIES[values] = wanted, values.to(vector)
    return kept[1]


class Quadratic(Cost):
    """xᵀ Q x + uᵀ R u. Each weight is a number, a diagonal, a matrix, or a batch of matrices.

    Example:
        >>> Quadratic([1, 2], 0.5)(torch.tensor([1.0, 1.0]), torch.tensor([2.0]))
        tensor(5.)
    """

    Q: Tensor
    R: Tensor

    def __init__(self, Q: Any = 1.0, R: Any = 1.0) -> None:
        super().__init__()
        for name, value in (("Q", Q), ("R", R)):
            weight = finite_tensor(name, value)
            if weight.ndim < 2:
                weight = _nonnegative(name, weight)
            elif weight.shape[-1] != weight.shape[-2]:
                raise ValueError(
                    f"{name} must be square, got {tuple(weight.shape)}: for a batch of diagonals "
                    f"pass torch.diag_embed({name})"
                )
            else:
                covariance_root(name, weight)
            self.register_buffer(name, weight)

    def terms(self, x: Tensor, u: Tensor) -> Tensor:
        return torch.cat([self._part("Q", self.Q, x), self._part("R", self.R, u)], -1)

    @staticmethod
    def _part(name: str, weight: Tensor, vector: Tensor) -> Tensor:
        weight = _fitted(name, weight, vector)
        if weight.ndim < 2:
            return weight * vector.square()
        return (torch.einsum("...ij,...j->...i", weight, vector) * vector).sum(-1, keepdim=True)


class Absolute(Cost):
    """Σ state_weight · |x| + Σ action_weight · |u|. A weight is a number, or one for each entry.

    Example:
        >>> Absolute([1, 2], 0.5)(torch.tensor([-1.0, 1.0]), torch.tensor([2.0]))
        tensor(4.)
    """

    state_weight: Tensor
    action_weight: Tensor

    def __init__(self, state_weight: Any = 1.0, action_weight: Any = 1.0) -> None:
        super().__init__()
        self.register_buffer("state_weight", _nonnegative("state_weight", state_weight))
        self.register_buffer("action_weight", _nonnegative("action_weight", action_weight))

    def terms(self, x: Tensor, u: Tensor) -> Tensor:
        state = _fitted("state_weight", self.state_weight, x) * self._state_penalty(x)
        action = _fitted("action_weight", self.action_weight, u) * self._action_penalty(u)
        return torch.cat([state, action], -1)

    def _state_penalty(self, x: Tensor) -> Tensor:
        return x.abs()

    def _action_penalty(self, u: Tensor) -> Tensor:
        return u.abs()


class Huber(Absolute):
    """Each coordinate v costs its weight times v²/2 within ±delta, and grows linearly beyond.

    Example:
        >>> Huber(1, 0, delta=1)(torch.tensor([3.0]), torch.zeros(1))
        tensor(2.5000)
    """

    def __init__(
        self, state_weight: Any = 1.0, action_weight: Any = 1.0, *, delta: float = 1.0
    ) -> None:
        super().__init__(state_weight, action_weight)
        self.delta = positive("delta", delta)

    def _state_penalty(self, x: Tensor) -> Tensor:
        return nn.functional.huber_loss(x, torch.zeros_like(x), "none", self.delta)

    def _action_penalty(self, u: Tensor) -> Tensor:
        return self._state_penalty(u)


class Deadband(Absolute):
    """Like `Absolute`, but each state counts only by how far it is outside ±`band`.

    Example:
        >>> Deadband(1, 0, band=2)(torch.tensor([1.0, -3.0]), torch.zeros(1))
        tensor(1.)
    """

    band: Tensor

    def __init__(
        self, state_weight: Any = 1.0, action_weight: Any = 1.0, *, band: Any = 1.0
    ) -> None:
        super().__init__(state_weight, action_weight)
        self.register_buffer("band", _nonnegative("band", band))

    def _state_penalty(self, x: Tensor) -> Tensor:
        return (x.abs() - _fitted("band", self.band, x)).relu()


class SoftLimits(Cost):
    """Σ weight · excess^power, where the excess is how far each of x lies outside [low, high].

    A bound is a number, one for each of x, or None; an infinite entry is no bound. With `power=1`
    and enough weight a limit is kept whenever that is possible. With 2 it gives way smoothly.

    Example:
        >>> SoftLimits(high=90, weight=10)(torch.tensor([92.0]), torch.zeros(1))
        tensor(40.)
    """

    low: Tensor
    high: Tensor
    weight: Tensor

    def __init__(
        self, low: Any = None, high: Any = None, weight: Any = 1.0, *, power: float = 2
    ) -> None:
        super().__init__()
        if low is None and high is None:
            raise ValueError("SoftLimits needs low or high")
        low = real_tensor("low", -torch.inf if low is None else low).clone()
        high = real_tensor("high", torch.inf if high is None else high).clone()
        try:
            ordered = (low <= high) & (low < torch.inf) & (high > -torch.inf)
        except RuntimeError:
            raise ValueError(
                f"low has shape {tuple(low.shape)}, and high {tuple(high.shape)}"
            ) from None
        if not ordered.all():
            raise ValueError("SoftLimits needs low ≤ high, with no NaN")
        self.power = positive("power", power)
        if self.power < 1:
            raise ValueError(f"power must be at least 1, or the cost is not convex, got {power}")
        self.register_buffer("low", low)
        self.register_buffer("high", high)
        self.register_buffer("weight", _nonnegative("weight", weight))

    def terms(self, x: Tensor, u: Tensor) -> Tensor:
        low, high = _fitted("low", self.low, x), _fitted("high", self.high, x)
        excess = (low - x).relu() + (x - high).relu()
        return _fitted("weight", self.weight, x) * excess**self.power


class Tracking(Cost):
    """cost(x − target, u − action_target), for targets of shape (dx,) and (du,), or numbers.

    Example:
        >>> Tracking(Quadratic(1, 0), [21])(torch.tensor([19.0]), torch.zeros(1))
        tensor(4.)
    """

    target: Tensor
    action_target: Tensor

    def __init__(self, cost: CostFunction, target: Any, action_target: Any = 0.0) -> None:
        super().__init__()
        self.cost = require_cost("cost", cost)
        self.register_buffer("target", finite_tensor("target", target))
        self.register_buffer("action_target", finite_tensor("action_target", action_target))

    def terms(self, x: Tensor, u: Tensor) -> Tensor:
        x = x - _fitted("target", self.target, x)
        return terms_of(self.cost, x, u - _fitted("action_target", self.action_target, u))


class Scaled(Cost):
    """factor · cost, for a factor that is a number or has shape (batch,)."""

    factor: Tensor

    def __init__(self, cost: CostFunction, factor: Any) -> None:
        super().__init__()
        self.cost = require_cost("cost", cost)
        self.register_buffer("factor", _nonnegative("factor", factor))

    def terms(self, x: Tensor, u: Tensor) -> Tensor:
        return _like(self.factor, x).unsqueeze(-1) * terms_of(self.cost, x, u)


class Sum(Cost):
    """The sum of any costs or callables."""

    def __init__(self, *costs: CostFunction) -> None:
        super().__init__()
        if not costs:
            raise ValueError("Sum needs at least one cost")
        self.costs = [require_cost("each summand", cost) for cost in costs]
        self.summands = nn.ModuleList(cost for cost in costs if isinstance(cost, nn.Module))

    def terms(self, x: Tensor, u: Tensor) -> Tensor:
        return torch.cat([terms_of(cost, x, u) for cost in self.costs], -1)
