"""The ranks of a `torch.distributed` group, whose copies are one fleet."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, distributed
from torch.utils._pytree import tree_flatten, tree_unflatten

from ...nn.streams import first_positions

T = TypeVar("T")
PURPOSE = 22  # of the offsets between the ranks' random streams


class Pool:
    def __init__(self, group: Any) -> None:
        if not distributed.is_available() or not isinstance(group, distributed.ProcessGroup):
            raise TypeError(
                "process_group must be a torch.distributed group that this process is in, such as "
                f"torch.distributed.group.WORLD after init_process_group, got {group!r:.60}"
            )
        self._group, self.ranks = group, group.size()
        self.stream = int(first_positions(1, group.rank(), PURPOSE))

    def gathered(self, own: T) -> T:
        """Every rank's tensors, joined along their first axis, in one exchange."""
        leaves, structure = tree_flatten(own)
        with torch.inference_mode(False):  # since the backend's own thread writes the result
            sent = torch.cat([_as_bits(each).flatten() for each in leaves])
            received = [torch.empty_like(sent) for _ in range(self.ranks)]
            distributed.all_gather(received, sent, self._group)
        parts = torch.stack(received).split([each.numel() for each in leaves], 1)
        found = [_from_bits(part, like) for part, like in zip(parts, leaves, strict=True)]
        return tree_unflatten(found, structure)

    def __reduce__(self) -> tuple[Callable[[], None], tuple[()]]:
        """A copy of the controller learns alone, since the other ranks would not wait for it."""
        return _nothing, ()


def _nothing() -> None:
    return None


def _as_bits(values: Tensor) -> Tensor:
    return values.contiguous().view(torch.int64) if values.is_floating_point() else values.long()


def _from_bits(bits: Tensor, like: Tensor) -> Tensor:
    bits = bits.contiguous()
    values = bits.view(like.dtype) if like.is_floating_point() else bits.to(like.dtype)
    return values.view(len(bits), *like.shape[1:])
