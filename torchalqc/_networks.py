"""What a cost that is a network may need: points as rows, its own device, and eval mode."""

import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any
from weakref import WeakSet

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ._contexts import internal
from ._warnings import warn

Call = Callable[[Sequence[Tensor]], Tensor]  # a cost, with the shape of its result checked

MOST_KINDS = 64  # that are remembered, in case a new class is made for every round
SLACK = 1000.0  # steps between numbers, by which two ways to compute a cost may differ
ADVICE = "The controller reads the cost at many simulated points at once"


class TrainModeError(ValueError):
    pass


class Noting(TorchFunctionMode):
    """Finds the tensors that a call has `read`, and did not make or receive."""

    def __init__(self, *given: Tensor) -> None:
        super().__init__()
        self._made, self.read = {id(each): each for each in given}, dict[int, Tensor]()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for each in _tensors_in((*args, *(kwargs or {}).values())):
            if id(each) not in self._made:
                self.read[id(each)] = each
        result = func(*args, **(kwargs or {}))
        self._made |= {id(each): each for each in _tensors_in([result])}
        return result


def _tensors_in(values: Sequence[Any]) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors_in(value)


class _CloningInferenceTensors(TorchFunctionMode):
    """Lets autograd through weights that the caller made under inference mode."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def usable(value: Any) -> Any:
            return value.clone() if isinstance(value, Tensor) and value.is_inference() else value

        return func(*map(usable, args), **{k: usable(v) for k, v in (kwargs or {}).items()})


def adapted_to_its_tensors(
    cost: Callable[..., Tensor], arguments: Sequence[Tensor]
) -> Callable[..., Tensor] | None:
    """For a `cost` that has failed: the same on the device of its weights, and with autograd able
    to keep them. It is None if neither can be the cause."""
    here = arguments[0].device
    with suppress(RuntimeError), torch.no_grad(), Noting(*arguments) as noting:
        cost(*arguments)
    weights = noting.read.values()
    there = next((each.device for each in weights if each.device != here and each.ndim), here)
    if there == here and not any(each.is_inference() for each in weights):
        return None

    def adapted(*points: Tensor) -> Tensor:
        with internal(there), _CloningInferenceTensors():
            return cost(*(each.to(there) for each in points)).to(here)

    return adapted


@contextmanager
def finding_batch_norms() -> Iterator[WeakSet[nn.Module]]:
    """Collects those that are called. One in train mode is refused before its statistics change."""
    thread = threading.get_ident()  # the hook is global, and other threads may be training
    found = WeakSet[nn.Module]()

    def note(module: nn.Module, _inputs: Any) -> None:
        if isinstance(module, nn.modules.batchnorm._BatchNorm) and threading.get_ident() == thread:
            if module.training:
                raise TrainModeError(
                    f"the cost has a {type(module).__name__} in train mode. {ADVICE}, so its value "
                    "at one would depend on the others, and they would overwrite its statistics. "
                    "Call .eval() on the network before update, and .train() only for your steps"
                )
            found.add(module)

    with nn.modules.module.register_module_forward_pre_hook(note), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Using `torch.compile.* global hooks")
        yield found


class KnownCosts:
    """What has been found out about each kind of cost. A closure is known by its code."""

    def __init__(self) -> None:
        self._known: dict[Any, tuple[bool, WeakSet[nn.Module]]] = {}
        self.latest: Any = None  # the cost of the last round, for a monitor

    def call(self, cost: Any, call: Call, arguments: Sequence[Tensor]) -> Tensor:
        """`call(arguments)`, in the layout that `cost` needs.

        A new kind is examined first, and so is one whose BatchNorm is back in train mode.
        """
        kind = kind_of(cost)
        norms = self._known[kind][1] if kind in self._known else None
        if norms is None or norms and any(norm.training for norm in norms):
            if len(self._known) >= MOST_KINDS:
                self._known.clear()
            with finding_batch_norms() as norms:
                self._known[kind] = _examine(call, arguments), norms
        return in_rows(call)(arguments) if self._known[kind][0] else call(arguments)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return KnownCosts, ()  # code cannot be pickled, and a copy can find it all out again


def in_rows(call: Call) -> Call:
    """The same call, on points that are flattened to (N, d)."""

    def flat(arguments: Sequence[Tensor]) -> Tensor:
        return call([each.flatten(0, -2) for each in arguments]).view(arguments[0].shape[:-1])

    return flat


def kind_of(cost: Any) -> Any:
    """What is the same for closures that are made anew in each round."""
    function = getattr(cost, "func", cost)  # of a partial
    return getattr(function, "__code__", type(function)), getattr(cost, "training", None) is True


def _examine(call: Call, arguments: Sequence[Tensor]) -> bool:
    """Warn if the cost couples its points. Returns whether it must be given rows.

    Whatever else is wrong with it is left for the real call to report.
    """
    wants_rows, arguments = False, [_scattered(each) for each in arguments]
    try:
        with torch.no_grad(), suppress(IndexError, RuntimeError):
            wants_rows = arguments[0].ndim > 2 and _misreads_a_stack(call, arguments)
        coupled = _is_coupled(in_rows(call) if wants_rows else call, arguments)
    except TrainModeError:
        raise
    except (ValueError, TypeError, IndexError, RuntimeError, AssertionError):
        return wants_rows
    if coupled:
        warn(
            f"the cost's value at one point depends on the other points. {ADVICE}, so it will be "
            "misled. Reduce over the last axis only, and put any normalisation in eval mode"
        )
    return wants_rows


def _scattered(points: Tensor) -> Tensor:
    """Nearby points that all differ, since the first round's may all be the same."""
    wiggle = torch.arange(1, points.numel() + 1, device=points.device).double().square().sin()
    return points.detach() + wiggle.to(points.dtype).view(points.shape)


def _misreads_a_stack(call: Call, arguments: Sequence[Tensor]) -> bool:
    """A cost for (N, d) may take the batch's axis for its features, if their sizes are the same."""
    try:
        once, again = (call([each[0] for each in arguments]) for _ in range(2))
    except TrainModeError:
        raise
    except ValueError:
        return False
    slack = min(SLACK * torch.finfo(once.dtype).eps, 0.1) * once.abs().nan_to_num(0, 0).max()
    return torch.equal(once, again) and bool(((call(arguments)[0] - once).abs() > slack).any())


def _is_coupled(call: Call, arguments: Sequence[Tensor]) -> bool:
    """Whether the first point's value has a gradient in the others. Dropout gives it none."""
    with torch.enable_grad():
        leaves = [each.detach().clone().requires_grad_() for each in arguments]
        slopes = torch.autograd.grad(call(leaves)[0].sum(), leaves, allow_unused=True)
    return any(bool(slope[1:].nan_to_num(0, 0, 0).any()) for slope in slopes if slope is not None)
