"""NumPy's twins of the torch calls that round alike in both, since NumPy starts a call sooner.

These copy, compare, or do one IEEE operation for each number. Sums and products of matrices depend
on their order, so they have no twin.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

Step = Callable[[], Any]
_ARITHMETIC = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide}
_ELEMENTWISE: dict[str, np.ufunc] = {
    **_ARITHMETIC,
    **{name: getattr(np, name) for name in ("abs", "square", "reciprocal", "remainder")},
    **{name: getattr(np, name) for name in ("maximum", "minimum", "fmax", "fmin")},
    **{name: getattr(np, name) for name in ("isfinite", "isnan")},
    **{f"logical_{name}": getattr(np, f"logical_{name}") for name in ("and", "or", "not")},
    **{f"bitwise_{name}": getattr(np, f"bitwise_{name}") for name in ("and", "or", "not")},
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "neg": np.negative,
}
_REDUCTIONS = {"any": np.logical_or, "all": np.logical_and, "amax": np.maximum, "amin": np.minimum}
_COPIES = {"clone", "to", "double", "bool", "contiguous", "reshape", "flatten"}
_EXACT = (np.float64, np.int64, np.bool_)


class NoTwin(Exception):
    pass


def array(value: Any) -> Any:
    """The same memory. Tensors in a tuple or a list are converted too."""
    if isinstance(value, tuple | list):
        return (list if isinstance(value, list) else tuple)(map(array, value))
    if not isinstance(value, Tensor):
        return value
    try:
        found = value.detach().numpy()
    except TypeError:
        raise NoTwin from None
    if found.dtype.type not in _EXACT:
        raise NoTwin
    return found


def twin(name: str, target: Tensor, args: tuple[Any, ...], kwargs: dict[str, Any]) -> list[Step]:
    """Steps that put the result in `target`. `name` is without a trailing underscore."""
    out, args = array(target), array(tuple(args))
    if name in _ELEMENTWISE and not kwargs and len(args) == _ELEMENTWISE[name].nin:
        if out.dtype != bool and out.dtype != np.result_type(*args):  # such as a ratio of integers
            raise NoTwin
        kind = np.result_type(*args)
        arrays = (each if isinstance(each, np.ndarray) else np.array(each, kind) for each in args)
        *operands, into = _squeezed(out, *arrays, out)
        return [partial(_ELEMENTWISE[name], *operands, out=into)]
    if name in _REDUCTIONS and len(args) > 1 and set(kwargs) <= {"keepdim"}:
        keep = kwargs.get("keepdim", args[2:] == (True,))
        return [partial(_REDUCTIONS[name].reduce, args[0], args[1], None, out, keep)]
    if name in _COPIES and out.flags.c_contiguous:
        return [_assign(out.reshape(args[0].shape), args[0])]
    if name not in _OTHERS:
        raise NoTwin
    try:
        return _OTHERS[name](out, *args, **{key: array(value) for key, value in kwargs.items()})
    except TypeError:  # arguments that the twin does not take
        raise NoTwin from None


def _squeezed(out: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
    """Without the axes of size 1 in `out`, which lets NumPy take its quickest loop more often."""
    units = tuple(axis for axis, size in enumerate(out.shape) if size == 1)
    padded = (each[(None,) * (out.ndim - each.ndim) + (...,)] for each in arrays)
    return [each.reshape(()) if each.size == 1 else each.squeeze(units) for each in padded]


def _assign(out: np.ndarray, value: Any) -> Step:
    return partial(out.__setitem__, ..., value)


def _clamp(out: np.ndarray, value: np.ndarray, min: Any = None, max: Any = None) -> list[Step]:
    steps: list[Step] = []
    for function, bound in ((np.maximum, min), (np.minimum, max)):
        if bound is not None:
            *operands, into = _squeezed(out, out if steps else value, np.asarray(bound), out)
            steps.append(partial(function, *operands, out=into))
    return steps


def _where(out: np.ndarray, chosen: np.ndarray, then: Any, otherwise: Any) -> list[Step]:
    if np.may_share_memory(out, then) or np.may_share_memory(out, chosen):
        raise NoTwin
    return [_assign(out, otherwise), partial(np.copyto, out, then, "unsafe", chosen)]


def _cat(out: np.ndarray, parts: list[np.ndarray], dim: int = 0) -> list[Step]:
    places = np.split(out, np.cumsum([part.shape[dim] for part in parts[:-1]], dtype=int), dim)
    return [_assign(place, part) for place, part in zip(places, parts, strict=True) if part.size]


def _largest(out: np.ndarray, values: np.ndarray, order: float, dim: int) -> list[Step]:
    if order != np.inf:
        raise NoTwin
    sizes = np.empty_like(values)
    return [partial(np.abs, values, sizes), partial(np.maximum.reduce, sizes, dim, None, out)]


def _pick(out: np.ndarray, values: np.ndarray, index: Any) -> None:
    out[...] = values[index]


def _on_diagonal(out: np.ndarray, values: np.ndarray) -> list[Step]:
    return [_assign(out, 0), _assign(np.einsum("...ii->...i", out), values)]


_OTHERS: dict[str, Callable[..., list[Step]]] = {
    "clamp": _clamp,
    "where": _where,
    "cat": _cat,
    "stack": lambda out, parts, dim=0: _cat(out, [np.expand_dims(p, dim) for p in parts], dim),
    "linalg_vector_norm": _largest,
    "diag_embed": _on_diagonal,
    "copy": lambda out, _, value: [_assign(out, value)],
    "fill": lambda out, _, value: [_assign(out, value)],
    "zero": lambda out, _: [_assign(out, 0)],
    "flip": lambda out, values, dim: [_assign(out, np.flip(values, dim))],
    "index_select": lambda out, values, dim, index: [partial(values.take, index, dim, out, "clip")],
    "index_put": lambda out, _, index, value: [partial(out.__setitem__, index, value)],
    "__getitem__": lambda out, values, index: [partial(_pick, out, values, index)],
    "__setitem__": lambda out, _, index, value: [partial(out.__setitem__, index, value)],
    "__rsub__": lambda out, value, number: [partial(np.subtract, number, value, out)],
    # torch multiplies by the reciprocal
    "__rdiv__": lambda out, value, number: [
        partial(np.divide, 1.0, value, out),
        partial(np.multiply, out, number, out),
    ],
}
