"""Work on some members of a state: nested tuples of tensors that all lead with the same axes."""

import operator
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")


def _mapped(function: Callable[..., Tensor], kept: Callable[..., bool], *trees: Any) -> Any:
    """The `function` of each leaf of the `trees`. A branch that is `kept` is that of the first.

    Unlike torch's `tree_map`, it does not walk through branches that have not changed.
    """
    first = trees[0]
    if kept(*trees):
        return first
    if isinstance(first, Tensor):
        return function(*trees)
    if isinstance(first, dict):
        return {key: _mapped(function, kept, *(each[key] for each in trees)) for key in first}
    branches = [_mapped(function, kept, *each) for each in zip(*trees, strict=True)]
    return first._make(branches) if hasattr(first, "_make") else tuple(branches)


def choose(mask: Tensor, new: T, old: T) -> T:
    """`new` for the members in `mask`, and `old` for the rest."""

    def where(a: Tensor, b: Tensor) -> Tensor:
        return torch.where(mask.view(*mask.shape, *[1] * (a.ndim - mask.ndim)), a, b)

    return _mapped(where, operator.is_, new, old)


def on_members(mask: Tensor, function: Callable[..., T], state: T, *others: Any) -> T:
    """`function(state, *others)` for the learners in `mask`, at no cost for the rest."""
    members = mask.nonzero()
    if members.shape[0] == mask.shape[0]:
        return function(state, *others)
    if not members.shape[0]:
        return state
    members = members[:, 0]

    @cache  # since a state may hold one tensor in many places
    def taken(tensor: Tensor) -> Tensor:
        alike = tensor.stride(0) == 0
        return tensor[: len(members)] if alike else tensor.index_select(0, members)

    def merged(old: Tensor, _: Tensor, after: Tensor) -> Tensor:
        return old.index_copy(0, members, after)

    chosen = _mapped(taken, lambda _: False, (state, *others))
    return _mapped(merged, lambda _, a, b: a is b, state, chosen[0], function(*chosen))
