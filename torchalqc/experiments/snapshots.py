"""Keeps a cost as it was in one round, even if an optimiser goes on to change its weights.

A cost may be a closure, which cannot be copied. So now and then it is called while the tensors that
it reads are noted. Those are copied whenever they change, and the copies stand in for them.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from .._gradients import CostFunction, call_cost
from .._networks import Noting, kind_of

# A cost's tensors are noted in each of the first so many rounds, and then at this interval.
FIRST_ROUNDS, INTERVAL = 4, 64


class Copy(NamedTuple):
    original: Tensor
    version: int | None  # torch's count of its changes in place, if that can be trusted
    values: Tensor


Copies = dict[int, Copy]  # by the id of the original


class _Substituting(TorchFunctionMode):
    def __init__(self, copies: Copies) -> None:
        super().__init__()
        self._copies = copies

    def _as_it_was(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._as_it_was, value))
        return self._copies[id(value)].values if id(value) in self._copies else value

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        named = {name: self._as_it_was(value) for name, value in (kwargs or {}).items()}
        return func(*map(self._as_it_was, args), **named)


class Snapshot:
    """A cost, with the values that its tensors had."""

    def __init__(self, cost: CostFunction, copies: Copies) -> None:
        self.cost, self.copies = cost, copies

    def __call__(self, x: Tensor, u: Tensor) -> Tensor:
        if not self.copies:
            return self.cost(x, u)
        with _Substituting(self.copies):
            return self.cost(x, u)


class Snapshots:
    """Takes one in each round. Rounds share whatever has not changed between them."""

    def __init__(self) -> None:
        self._last: Snapshot | None = None
        self._rounds = 0
        self.numbers = 0  # that have been copied

    def is_due(self, cost: CostFunction) -> bool:
        """Whether this round's `cost` has to be called, to find its tensors."""
        if self._last is None or self._rounds < FIRST_ROUNDS or self._rounds % INTERVAL == 0:
            return True
        known = self._last.cost
        is_other = isinstance(cost, nn.Module) or kind_of(cost) != kind_of(known)
        return cost is not known and is_other

    def take(self, cost: CostFunction) -> Snapshot:
        """For a round that is not due. It reads nothing from the device."""
        assert self._last is not None
        return self._of(cost, {key: self._renewed(old) for key, old in self._last.copies.items()})

    def trace(self, cost: CostFunction, x: Tensor, u: Tensor) -> tuple[Snapshot, Tensor]:
        """Also returns the cost of `x` and `u`."""
        with torch.no_grad(), Noting(x, u) as noting:
            value = call_cost(cost, (x, u))
        earlier, copies = {} if self._last is None else self._last.copies, Copies({})
        for key, tensor in noting.read.items():
            known = earlier.get(key) or self._copied(tensor, not tensor.is_inference())
            copies[key] = self._renewed(known)
        # A change through `.data` is not counted, and from then on no count is trusted.
        if not _are_current(list(copies.values())):
            copies = {key: self._copied(old.original, False) for key, old in copies.items()}
        return self._of(cost, copies), value

    def _copied(self, tensor: Tensor, counted: bool) -> Copy:
        self.numbers += tensor.numel()
        return Copy(tensor, tensor._version if counted else None, tensor.detach().clone())

    def _renewed(self, copy: Copy) -> Copy:
        tensor, version, values = copy
        same = torch.equal(tensor, values) if version is None else tensor._version == version
        return copy if same else self._copied(tensor, version is not None)

    def _of(self, cost: CostFunction, copies: Copies) -> Snapshot:
        last, self._rounds = self._last, self._rounds + 1
        known = {} if last is None else last.copies
        same = len(copies) == len(known) and all(copies[key] is known.get(key) for key in copies)
        if last is not None and cost is last.cost and same:
            return last
        self._last = Snapshot(cost, copies)
        return self._last


def _are_current(copies: list[Copy]) -> bool:
    """With one read from the device."""
    if any(copy.original.shape != copy.values.shape for copy in copies):
        return False
    same = [(copy.original == copy.values).all().to(copies[0].values.device) for copy in copies]
    return not same or bool(torch.stack(same).all())
