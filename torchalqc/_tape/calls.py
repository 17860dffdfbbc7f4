"""A torch call as steps of a tape, which write its result to where the first result was."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .twins import NoTwin, Step, twin

_OPERATORS = {
    "__eq__": "eq",
    "__and__": "bitwise_and",
    "__or__": "bitwise_or",
    "__iand__": "bitwise_and",
    "__ior__": "bitwise_or",
    "__invert__": "bitwise_not",
    "__mod__": "remainder",
}
_CONSTANT = {"zeros_like", "ones_like", "new_ones", "new_zeros", "new_tensor", "arange", "eye"}
_WITH_OUT = {
    "add",
    "addcmul",
    "baddbmm",
    "bmm",
    "mm",
    "hypot",
    "sqrt",
    "lerp",
    "linalg_vector_norm",
}
_REDUCTIONS = {"sum", "mean"}  # which take `out` only beside an axis


class Call(NamedTuple):
    func: Any
    name: str
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    target: Any  # the result, or what the call changes
    in_place: bool

    def steps(self) -> list[Step]:
        func, name, args, kwargs, target, in_place = self
        if name in _CONSTANT:  # afresh, since later calls may change it
            func, name, args, kwargs = Tensor.copy_, "copy_", (target, func(*args, **kwargs)), {}
            in_place = True
        name = _OPERATORS.get(name, name if name.startswith("__") else name.rstrip("_"))
        if name == "where" and func is not torch.where:
            func, args = torch.where, (args[1], args[0], args[2])
        with suppress(NoTwin):
            return twin(name, target, args, {k: v for k, v in kwargs.items() if k != "out"})
        if in_place:
            return [partial(func, *args, **kwargs)]
        if name == "matmul" and (factors := _as_batches(*args, target)):
            return [partial(torch.bmm, *factors[:2], out=factors[2])]
        if name in _WITH_OUT or (name in _REDUCTIONS and len(args) > 1):
            function = getattr(torch, name) if hasattr(Tensor, name) else func
            return [partial(function, *args, **kwargs, out=target)]
        return [partial(_copy_result, list(tensors(target)), partial(func, *args, **kwargs))]


def tensors(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, tuple | list):
        for item in value:
            yield from tensors(item)


def _as_batches(*matrices: Tensor) -> list[Tensor] | None:
    """The views that matmul would pass to bmm, if it needs no copy."""
    if min(matrix.ndim for matrix in matrices) < 3:
        return None
    batch = matrices[-1].shape[:-2]
    views = [m.expand(*batch, *m.shape[-2:]).reshape(-1, *m.shape[-2:]) for m in matrices]
    shared = all(v.data_ptr() == m.data_ptr() for v, m in zip(views, matrices, strict=True))
    return views if shared else None


def _copy_result(targets: list[Tensor], call: Step) -> None:
    for target, value in zip(targets, tensors(call()), strict=True):
        target.copy_(value)
