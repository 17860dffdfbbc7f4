"""Keeps a cost as it was in one round, even if an optimiser goes on to change its weights.

A cost may be a closure, which cannot be copied. So it is called once while the tensors that it
reads are noted. Those are copied if they have changed, and stand in for the originals from then on.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from .._gradients import CostFunction, call_cost
from .._networks import Noting

Copies = dict[int, tuple[Tensor, Tensor]]  # by the id of the original: it, and its copy


class _Substituting(TorchFunctionMode):
    def __init__(self, copies: Copies) -> None:
        super().__init__()
        self._copies = copies

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def as_it_was(tensor: Tensor) -> Tensor:
            return self._copies.get(id(tensor), (tensor, tensor))[1]

        args, kwargs = tree_map_only(Tensor, as_it_was, (args, kwargs or {}))
        return func(*args, **kwargs)


class Snapshot:
    """A cost, with the values that its tensors had."""

    def __init__(self, cost: CostFunction, copies: Copies) -> None:
        self.cost, self.copies = cost, copies

    def current(self) -> Callable[..., Tensor]:
        """The quickest way to call it, for as long as nothing else changes."""
        same = all(torch.equal(*pair) for pair in self.copies.values())
        return self.cost if same else self

    def __call__(self, x: Tensor, u: Tensor) -> Tensor:
        with _Substituting(self.copies):
            return self.cost(x, u)


class Snapshots:
    """Takes one in each round. Rounds share whatever has not changed between them."""

    def __init__(self) -> None:
        self._last: Snapshot | None = None
        self.numbers = 0  # that have been copied

    def take(self, cost: CostFunction, x: Tensor, u: Tensor) -> tuple[Snapshot, Tensor]:
        """Also returns the cost of `x` and `u`."""
        with torch.no_grad(), Noting(x, u) as noting:
            value = call_cost(cost, (x, u))
        earlier, copies = {} if self._last is None else self._last.copies, Copies({})
        for key, tensor in noting.read.items():
            if key in earlier and torch.equal(tensor, earlier[key][1]):
                copies[key] = earlier[key]
            else:
                copies[key] = tensor, tensor.detach().clone()
                self.numbers += tensor.numel()
        unchanged = copies.keys() == earlier.keys() and all(copies[k] is earlier[k] for k in copies)
        if self._last is None or cost is not self._last.cost or not unchanged:
            self._last = Snapshot(cost, copies)
        return self._last, value
