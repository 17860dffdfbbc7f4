"""Convex sets to choose actions from."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._checks import finite_tensor, positive, real_tensor
from .._linalg import running_sum


class DecisionSet:
    """The base class of the convex sets in which Algorithm 2 chooses its actions."""

    def project(self, points: Tensor) -> Tensor:
        """The nearest points of the set, along the last axis."""
        raise NotImplementedError

    def reach(self, size: int) -> float:
        """The largest norm in the set, in `size` dimensions: the paper's R_a / 2."""
        raise NotImplementedError

    def diameter(self, size: int) -> float:
        """The largest distance between two of its points, or a bound on that."""
        return 2 * self.reach(size)


class Ball(DecisionSet):
    """The decision set of all actions a with ‖a‖ ≤ `radius`."""

    def __init__(self, radius: float = 1.0) -> None:
        self.radius = positive("radius", radius)

    def project(self, points: Tensor) -> Tensor:
        return points / (points.norm(dim=-1, keepdim=True) / self.radius).clamp(min=1)

    def reach(self, size: int) -> float:
        return self.radius


class Box(DecisionSet):
    """The decision set of all actions a with `low` ≤ a ≤ `high`. Each is a number or a vector."""

    def __init__(self, low: Any = -1.0, high: Any = 1.0) -> None:
        self.low, self.high = finite_tensor("low", low), finite_tensor("high", high)
        sizes = {bound.shape for bound in (self.low, self.high)} - {()}
        if len(sizes) > 1 or max(self.low.ndim, self.high.ndim) > 1:
            raise ValueError("low and high must be numbers, or vectors of one length")
        if (self.low > self.high).any() or (self.low == self.high).all():
            raise ValueError("low must not exceed high, and the box must be more than a point")

    def project(self, points: Tensor) -> Tensor:
        return points.clamp(self.low.to(points), self.high.to(points))

    def _length(self, sides: Tensor, size: int) -> float:
        if sides.ndim and len(sides) != size:
            raise ValueError(f"the box has {len(sides)} dimensions, and actions have {size}")
        return sides.expand(size).norm().item()

    def reach(self, size: int) -> float:
        return self._length(self.low.abs().maximum(self.high.abs()), size)

    def diameter(self, size: int) -> float:
        return self._length(self.high - self.low, size)


class Simplex(DecisionSet):
    """The decision set of all actions a whose entries are at least 0 and sum to 1."""

    def project(self, points: Tensor) -> Tensor:
        points = points - points.amax(-1, keepdim=True)
        counts = torch.arange(1, points.shape[-1] + 1, device=points.device)
        levels = (running_sum(points.sort(descending=True).values) - 1) / counts
        return (points - levels.amax(-1, keepdim=True)).clamp(min=0)

    def reach(self, size: int) -> float:
        return 1.0

    def diameter(self, size: int) -> float:
        return math.sqrt(2)


class Projection(DecisionSet):
    """Your own set: `project` maps (..., size) to the nearest points, all of norm ≤ `reach`."""

    def __init__(self, project: Callable[[Tensor], Any], reach: float) -> None:
        if not callable(project):
            raise TypeError(f"project must be callable, got {type(project).__name__}")
        self._project, self._reach = project, positive("reach", reach)

    def project(self, points: Tensor) -> Tensor:
        nearest = real_tensor("project's result", self._project(points.clone()), points.device)
        if nearest.shape != points.shape or not nearest.isfinite().all():
            raise ValueError(
                f"project must return finite points of shape {tuple(points.shape)}, "
                f"got shape {tuple(nearest.shape)}"
            )
        return nearest

    def reach(self, size: int) -> float:
        return self._reach
