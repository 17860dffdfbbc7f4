"""Work on some members of a state: nested tuples of tensors that all lead with the same axes."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

T = TypeVar("T")


def choose(mask: Tensor, new: T, old: T) -> T:
    """`new` for the members in `mask`, and `old` for the rest."""

    def where(a: Tensor, b: Tensor) -> Tensor:
        return (
            a if a is b else torch.where(mask.view(*mask.shape, *[1] * (a.ndim - mask.ndim)), a, b)
        )

    return tree_map(where, new, old)


def on_members(mask: Tensor, function: Callable[..., T], state: T, *others: Any) -> T:
    """`function(state, *others)` for the learners in `mask`, at no cost for the rest."""
    members = mask.nonzero()[:, 0]
    if len(members) == len(mask):
        return function(state, *others)
    if not len(members):
        return state
    chosen = tree_map(lambda tensor: tensor[members], (state, *others))

    def merge(old: Tensor, before: Tensor, after: Tensor) -> Tensor:
        return old if after is before else old.index_copy(0, members, after)

    return tree_map(merge, state, chosen[0], function(*chosen))
