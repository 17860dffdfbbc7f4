"""The bases of modules whose state must keep its precision, and must be left to themselves."""

from collections.abc import Callable, Iterator
from typing import Any, Self

import torch
from torch import Tensor, nn

Members = Tensor | slice
EVERYONE = slice(None)


class _FromWithin(set[nn.Module]):
    """The modules that a walk has met, if it began at one that is `SelfTaught`."""


class SelfTaught(nn.Module):
    """A module that learns by itself, which a larger model's `modules()` leaves out.

    So that model's optimiser never steps it, and `DistributedDataParallel` never overwrites it with
    rank 0's. Checkpoints, `.to()` and `.train()` still reach it.
    """

    def named_modules(
        self, memo: set[nn.Module] | None = None, prefix: str = "", remove_duplicate: bool = True
    ) -> Iterator[tuple[str, nn.Module]]:
        if memo is None or isinstance(memo, _FromWithin):
            memo = _FromWithin() if memo is None else memo
            return super().named_modules(memo, prefix, remove_duplicate)
        return self._shown(memo, prefix, remove_duplicate)

    def _shown(self, *walk: Any) -> Iterator[tuple[str, nn.Module]]:
        """What the larger model does see."""
        return iter(())


class Part(nn.Module):
    """A module whose buffers lead with a batch axis. `.to(dtype)` leaves their dtypes alone."""

    def __init__(self, batch: int) -> None:
        super().__init__()
        self.batch = batch
        self.register_load_state_dict_post_hook(_refresh_after_load)

    def _refresh(self) -> None:
        """Rebuild whatever is derived from the buffers, after a move or a load."""

    def keep(
        self, name: str, *shape: int, fill: float = 0, dtype: torch.dtype = torch.float64
    ) -> Tensor:
        """Register a buffer of shape (batch, *shape)."""
        buffer = torch.full((self.batch, *shape), fill, dtype=dtype, device="cpu")
        self.register_buffer(name, buffer)
        return buffer

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in self._buffers or name in self._modules:
            # Module.__getattr__ is as slow as a small tensor operation, and a round makes hundreds.
            self.__dict__[name] = value

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def move_only(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            return moved if moved.dtype == tensor.dtype else tensor.to(moved.device)

        super()._apply(move_only, recurse)
        self.__dict__.update(self._buffers)
        if not any(buffer.is_meta for buffer in self.buffers()):
            self._refresh()
        return self


def _refresh_after_load(part: Part, _keys: object) -> None:
    part._refresh()
