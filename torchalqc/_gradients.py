"""Autograd through the user's cost, whatever mode the caller is in."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

CostFunction = Callable[..., Tensor]


class internal:
    """A context with no graph and no autocast, whatever the caller has switched on."""

    def __init__(self, device: torch.device) -> None:
        self.kind, self.inference = device.type, torch.inference_mode()

    def __enter__(self) -> None:
        self.autocast = torch.is_autocast_enabled(self.kind)
        self.inference.__enter__()
        if self.autocast:
            torch.set_autocast_enabled(self.kind, False)

    def __exit__(self, *error: Any) -> None:
        if self.autocast:
            torch.set_autocast_enabled(self.kind, True)
        self.inference.__exit__(*error)


class CostError(ValueError, RuntimeError):
    """Torch failed inside the user's cost."""


class _CloneInferenceTensors(TorchFunctionMode):
    """Lets autograd through weights that the caller made under inference mode."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def usable(value: Any) -> Any:
            return value.clone() if isinstance(value, Tensor) and value.is_inference() else value

        return func(*map(usable, args), **{k: usable(v) for k, v in (kwargs or {}).items()})


def call_cost(cost: CostFunction, arguments: Sequence[Tensor]) -> Tensor:
    """`cost(*arguments)`, checked to be one real number for each point."""
    if not callable(cost):
        raise TypeError(f"cost must be callable, got {type(cost).__name__}")
    try:
        try:
            value = cost(*arguments)
        except RuntimeError as error:
            if "inference tensor" not in str(error).lower():
                raise
            with _CloneInferenceTensors():
                value = cost(*arguments)
    except RuntimeError as error:
        if type(error) is not RuntimeError:
            raise
        raise CostError(
            f"cost failed on {_describe(arguments)}. It must be differentiable torch code that "
            f"takes any leading axes: {error}"
        ) from error
    if not isinstance(value, Tensor) or not value.is_floating_point():
        found = value.dtype if isinstance(value, Tensor) else type(value).__name__
        raise TypeError(f"cost must return a floating-point tensor with a gradient, got {found}")
    if value.shape != arguments[0].shape[:-1]:
        raise ValueError(
            f"cost must return shape {tuple(arguments[0].shape[:-1])} for {_describe(arguments)}, "
            f"got {tuple(value.shape)}: reduce over the last axis only"
        )
    return value


def slopes_of(value: Tensor, *leaves: Tensor) -> list[Tensor]:
    """The gradient of a cost's sum in each of `leaves`, of which it must use at least one."""
    slopes: Sequence[Tensor | None] = ()
    if value.requires_grad:
        slopes = torch.autograd.grad(value.sum(), leaves, allow_unused=True)
    if all(slope is None for slope in slopes):
        raise ValueError(
            "cost has no gradient in its input: compute it with torch operations, "
            "without detach(), item() or no_grad()"
        )
    pairs = zip(slopes, leaves, strict=True)
    return [torch.zeros_like(leaf) if slope is None else slope for slope, leaf in pairs]


def _describe(arguments: Sequence[Tensor]) -> str:
    shapes = " and ".join(str(tuple(argument.shape)) for argument in arguments)
    return f"{arguments[0].dtype} input of shape {shapes}"


class CostProbe:
    """Evaluates a cost on points of shape (points, batch, size), in the user's dtype and shapes."""

    def __init__(
        self, cost: CostFunction, sizes: Sequence[int], dtype: torch.dtype, batched: bool
    ) -> None:
        self.cost, self.sizes, self.dtype, self.batched = cost, list(sizes), dtype, batched

    def _arguments(self, points: Tensor) -> list[Tensor]:
        parts = (points if self.batched else points.squeeze(1)).split_with_sizes(self.sizes, -1)
        layout = torch.contiguous_format
        return [part.to(self.dtype, copy=True, memory_format=layout) for part in parts]

    def values(self, points: Tensor) -> Tensor:
        with torch.inference_mode(False), torch.no_grad():
            value = call_cost(self.cost, self._arguments(points))
        return value.to(points.dtype).reshape(points.shape[:-1])

    def gradients(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Values and gradients. A gradient that is not finite, as of a root at 0, counts as 0."""
        with torch.inference_mode(False):  # which also switches grad mode on
            leaves = [argument.requires_grad_() for argument in self._arguments(points)]
            value = call_cost(self.cost, leaves)
            slope = torch.cat(slopes_of(value, *leaves), -1)
        return (
            value.detach().to(points.dtype).reshape(points.shape[:-1]),
            slope.nan_to_num_(0.0, 0.0, 0.0).to(points.dtype).view(points.shape),
        )
