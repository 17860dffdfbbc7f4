"""The base of the parts whose state must keep its precision."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

Members = Tensor | slice
EVERYONE = slice(None)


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
