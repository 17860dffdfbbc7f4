"""Autograd through the user's cost, whatever mode the caller is in."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import torch
from torch import Tensor
from torch.overrides import has_torch_function

from ._contexts import inference_mode
from ._networks import KnownCosts, TrainModeError, adapted_to_its_tensors, in_rows
from ._warnings import warn

CostFunction = Callable[..., Tensor]
BAD_GRADIENT = "the cost's gradient is NaN or infinite at points where the cost is finite"
GRADIENT_ADVICE = (
    "Finite differences stand in for it there, which is slow and less exact. The usual cause is a "
    "root or a power in the unused branch of torch.where: clamp its argument"
)
LEAST_SIZE = 1e-15  # of a coordinate, for finite differences: its square is not zero in float32


class CostError(ValueError, RuntimeError):
    """Torch failed inside the user's cost."""


def call_cost(cost: CostFunction, arguments: Sequence[Tensor]) -> Tensor:
    """`cost(*arguments)`, checked to be one real number for each point.

    A network may want its points as rows, (N, d), and may return a column, (N, 1).
    """
    if not callable(cost):
        raise TypeError(f"cost must be callable, got {type(cost).__name__}")
    try:
        return _checked_call(cost, arguments)
    except (ValueError, IndexError, AssertionError) as error:
        if arguments[0].ndim <= 2 or isinstance(error, TrainModeError):
            raise
        with suppress(ValueError, IndexError, AssertionError):
            return in_rows(partial(_checked_call, cost))(arguments)
        raise


def _checked_call(cost: CostFunction, arguments: Sequence[Tensor]) -> Tensor:
    try:
        try:
            value = cost(*arguments)
        except RuntimeError:
            if (adapted := adapted_to_its_tensors(cost, arguments)) is None:
                raise
            value = adapted(*arguments)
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
    shape = arguments[0].shape[:-1]
    if value.shape == shape:
        return value
    if value.shape != (*shape, 1):
        raise ValueError(
            f"cost must return shape {tuple(shape)} for {_describe(arguments)}, "
            f"got {tuple(value.shape)}: reduce over the last axis only"
        )
    return value.squeeze(-1)


def slopes_of(value: Tensor, *leaves: Tensor) -> list[Tensor]:
    """The gradient of a cost's sum in each of `leaves`, of which it must use at least one."""
    slopes: Sequence[Tensor | None] = [None] * len(leaves)
    if value.requires_grad and has_torch_function((value,)):  # a mode or a subclass must see it
        slopes = torch.autograd.grad(value.sum(), leaves, allow_unused=True)
    elif value.requires_grad:
        # This is `torch.autograd.grad` without its checks, which take a tenth of a small round.
        # Neither the graph nor a new one is kept, a leaf may be unused, and no `grad` is set.
        run_backward = torch.autograd.Variable._execution_engine.run_backward
        slopes = run_backward(
            (value,), (torch.ones_like(value),), False, False, leaves, True, False
        )
    found = [slope for slope in slopes if slope is not None]
    if len(found) == len(leaves):
        return found
    if not found:
        raise ValueError(
            "cost has no gradient in its input: compute it with torch operations, "
            "without detach(), item() or no_grad()"
        )
    pairs = zip(slopes, leaves, strict=True)
    return [torch.zeros_like(leaf) if slope is None else slope for slope, leaf in pairs]


def _in_shape(result: Tensor, shape: torch.Size, points: Tensor) -> Tensor:
    """A contiguous copy of the cost's `result`, with the dtype and the device of the `points`."""
    return result.detach().to(points, copy=True, memory_format=torch.contiguous_format).view(shape)


def _describe(arguments: Sequence[Tensor]) -> str:
    shapes = " and ".join(str(tuple(argument.shape)) for argument in arguments)
    return f"{arguments[0].dtype} input of shape {shapes}"


class Scrutiny:
    """How closely a round is looked at.

    The first look reads nothing from the device, and only notes whose gradients are `broken`. If
    anything seems wrong the round is assessed again, and that look is `careful`.
    """

    def __init__(self) -> None:
        self.costs = KnownCosts()
        self.begin(careful=False)

    def begin(self, careful: bool) -> None:
        self.careful = careful
        self.broken: Tensor | None = None  # (batch,)

    def note(self, broken: Tensor) -> None:
        self.broken = broken if self.broken is None else self.broken | broken


class CostProbe:
    """Evaluates a cost on points of shape (points, batch, size), in the user's dtype and shapes.

    A cost of two arguments sees a point's first and last columns. Any between them are hidden.
    """

    def __init__(
        self,
        cost: CostFunction,
        sizes: Sequence[int],
        dtype: torch.dtype,
        batched: bool,
        scrutiny: Scrutiny | None = None,
    ) -> None:
        self.cost, self.sizes, self.dtype, self.batched = cost, list(sizes), dtype, batched
        self._scrutiny = scrutiny

    def _columns(self, points: Tensor) -> Sequence[Tensor]:
        """Views of `points`, one for each argument of the cost."""
        points = points if self.batched else points.squeeze(1)
        if hidden := points.shape[-1] - sum(self.sizes):
            return points.split_with_sizes([self.sizes[0], hidden, *self.sizes[1:]], -1)[::2]
        return points.split_with_sizes(self.sizes, -1)

    def _arguments(self, points: Tensor) -> list[Tensor]:
        parts, layout = self._columns(points), torch.contiguous_format
        return [part.to(self.dtype, copy=True, memory_format=layout) for part in parts]

    def _joined(self, parts: Sequence[Tensor], points: Tensor) -> Tensor:
        """One part for each argument, laid out as the `points` are. Hidden columns are zero."""
        if points.is_contiguous() and points.shape[-1] == sum(self.sizes):  # twice as quick
            return torch.cat(list(parts), -1).view_as(points).to(points)
        joined = torch.zeros_like(points)
        for columns, part in zip(self._columns(joined), parts, strict=True):
            columns.copy_(part)
        return joined

    def _call(self, arguments: Sequence[Tensor]) -> Tensor:
        call = partial(call_cost, self.cost)
        if self._scrutiny is None:
            return call(arguments)
        return self._scrutiny.costs.call(self.cost, call, arguments)

    def values(self, points: Tensor) -> Tensor:
        with inference_mode(False), torch.no_grad():
            value = self._call(self._arguments(points))
        return _in_shape(value, points.shape[:-1], points)

    def unchecked_gradients(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Values and gradients, for a caller who looks for itself whether they are finite."""
        with inference_mode(False):  # which also switches grad mode on
            leaves = self._arguments(points)
            for leaf in leaves:
                leaf.requires_grad = True
            value = self._call(leaves)
            parts = slopes_of(value, *leaves)
        return _in_shape(value, points.shape[:-1], points), self._joined(parts, points)

    def gradients(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Values and gradients. One that is not finite is mended, and reported."""
        (value, slope), scrutiny = self.unchecked_gradients(points), self._scrutiny
        if scrutiny is not None and not scrutiny.careful:
            scrutiny.note(slope.sum(0).sum(-1).mul_(0).bool())  # 0 · ∞ is NaN, which is true
        elif not slope.isfinite().all():
            slope, broken = self._mend(points, value, slope)
            if scrutiny is not None:
                scrutiny.note(broken)
            elif broken.any():
                warn(f"{BAD_GRADIENT}. {GRADIENT_ADVICE}")
        return value, slope

    def _mend(self, points: Tensor, value: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        """Central differences where `slope` is not finite, and whose cost that is a fault in.

        It is none at the tip of a kink, as of a norm at 0, where there is no gradient to have.
        """
        bad, slope = ~slope.isfinite(), slope.clone()
        broken = torch.zeros_like(bad[0, :, 0])
        steps = torch.finfo(self.dtype).eps ** (1 / 3) * points.abs().mean(0).clamp(min=LEAST_SIZE)
        for axis in bad.flatten(0, 1).any(0).nonzero()[:, 0].tolist():
            step = torch.zeros_like(steps)
            step[:, axis] = steps[:, axis]
            up, down = (self.values(points + side) - value for side in (step, -step))
            central = (up - down) / (2 * steps[:, axis])
            mended = central.where(central.isfinite(), 0.0)
            slope[..., axis] = mended.where(bad[..., axis], slope[..., axis])
            broken |= (bad[..., axis] & value.isfinite() & ~((up > 0) & (down > 0))).any(0)
        return slope, broken
