"""Watches plain code run, and writes down its torch calls."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .calls import Call, tensors
from .twins import Step

MOST_BYTES = 2**22  # of results. Past this the time is in the arithmetic, and a tape saves none.
_READS = {"__bool__", "tolist"}
_SHAPES = {"__get__", "__len__", "size", "dim", "numel", "is_complex", "is_floating_point"}
_recording: ContextVar["Recorder | None"] = ContextVar("recording", default=None)


class Read(NamedTuple):
    """The code looked at data, and the rest of the tape holds only if it sees the same."""

    call: Step
    seen: Any


class Outside(NamedTuple):
    """A call of the user's code, which is another in every round."""

    caller: int
    arguments: tuple[Any, ...]


def outside(caller: Callable[..., None], *arguments: Any) -> None:
    """`caller(*arguments)`, which must leave its results in those. A tape calls it anew."""
    if (recorder := _recording.get()) is None:
        return caller(*arguments)
    if caller in recorder.callers:
        recorder.note(Outside(recorder.callers.index(caller), arguments))
    else:
        recorder.sound = False
    recorder.paused, token = True, _recording.set(None)  # the cost may run a controller of its own
    try:
        return caller(*arguments)
    finally:
        _recording.reset(token)
        recorder.paused = False


def never_taped() -> None:
    """Marks code that depends on more than a tape can see."""
    if (recorder := _recording.get()) is not None:
        recorder.sound = False
        recorder.stop()


class Recorder(TorchFunctionMode):
    """The tape is `sound` if shapes do not depend on data, and all reads come before the first
    change to a tensor from outside. A replay can then be abandoned at any read."""

    def __init__(self, callers: Sequence[Callable[..., None]], inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.callers, self.sound, self.paused = list(callers), True, False
        self.parts: list[tuple[list[Call], Read | Outside | None]] = [([], None)]
        self._own = {_memory(tensor): tensor for tensor in inputs}
        self._changed, self._bytes = False, 0

    def run(self, function: Callable[..., Any], inputs: Sequence[Tensor]) -> Any:
        self._token = _recording.set(self)
        self.__enter__()
        try:
            return function(*inputs)
        finally:
            self.stop()

    def stop(self) -> None:
        if _recording.get() is self:
            _recording.reset(self._token)
            self.__exit__(None, None, None)

    def borrowed(self) -> list[Tensor]:
        """A tensor for each piece of memory from outside that the calls use."""
        used = (
            each
            for calls, _ in self.parts
            for call in calls
            for each in tensors([*call.args, *call.kwargs.values()])
        )
        targets = (
            each for calls, _ in self.parts for call in calls for each in tensors(call.target)
        )
        found = {_memory(each): each for each in (*used, *targets)}
        return [each for memory, each in found.items() if memory not in self._own]

    def note(self, event: Read | Outside) -> None:
        self.sound &= not self._changed
        self.parts[-1:] = [(self.parts[-1][0], event), ([], None)]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result, name = func(*args, **kwargs), getattr(func, "__name__", "")
        if self.sound and not self.paused and name not in _SHAPES:
            self._write(func, name, args, kwargs, result)
        return result

    def _write(self, func: Any, name: str, args: Any, kwargs: Any, result: Any) -> None:
        steps, found = self.parts[-1][0], list(tensors(result))
        indexed = tensors(args[1]) if name in ("__getitem__", "__setitem__") else ()
        picked = [index for index in indexed if index.dtype == torch.bool or not index.ndim]
        if name in _READS:
            self.note(Read(partial(func, *args), result))
        elif picked or name == "nonzero" or not (found or name == "__setitem__"):
            self.sound = False
        elif kwargs.get("out") is not None or _is_in_place(name):
            target = args[0] if kwargs.get("out") is None else kwargs["out"]
            self._changed |= any(_memory(each) not in self._own for each in tensors(target))
            steps.append(Call(func, name, args, kwargs, target, True))
        elif found[0].numel() and _memory(found[0]) not in map(_memory, tensors(args)):
            self._own |= {_memory(tensor): tensor for tensor in found}
            self._bytes += sum(tensor.nbytes for tensor in found)
            self.sound = self._bytes <= MOST_BYTES
            if not name.endswith("empty"):
                steps.append(Call(func, name, args, kwargs, result, False))


def _is_in_place(name: str) -> bool:
    if name.startswith("__"):
        return name == "__setitem__" or (name.startswith("__i") and name != "__invert__")
    return name.endswith("_")


def _memory(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()
