"""When a tape may stand in for the code that it was recorded from."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress
from itertools import starmap
from operator import getitem, is_
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .recorder import Outside, Read, Recorder

PATIENCE = 3  # plain runs before one is recorded. That doubles whenever recording was in vain.
MOST_TAPES, MOST_KEYS = 48, 1024  # which bound the memory
CALLS_A_RUN = 64
Flags = tuple[bool, ...]
Key = tuple[Hashable, Flags]
Callers = Sequence[Callable[..., None]]
_MODULE = frozenset(vars(nn.Module())) - {"_modules", "_parameters"}


class Tape(NamedTuple):
    inputs: list[Tensor]
    parts: list[tuple[list[Callable[[], Any]], Read | Outside | None]]
    path: list[Any]  # what its reads saw
    flags: Flags  # afterwards
    result: Any
    borrowed: list[Tensor]
    addresses: list[int]  # of those, which `share_memory_` can change behind NumPy's back


class Tapes:
    """Runs functions that depend only on their inputs and on the attributes of one module's tree.

    A tape is chosen by the attributes that are bools, and all are dropped when any other attribute
    is bound anew. So a function must not depend on a list or a dict that changes.
    """

    rebound = 0  # counts such bindings in any module, so that most calls need no search for them
    enabled = True

    def __init__(self, *ignored: str) -> None:
        self._ignored, self._checked, self._patience = ignored, -1, PATIENCE
        self._bound: list[Any] = []
        self._flags: list[tuple[dict[str, Any], str]] = []
        self._usable = False
        self._unfinished: Iterator[bool] | None = None
        self._tapes: dict[Key, list[Tape]] = {}
        self._waits: dict[Key, list[int]] = {}  # plain runs so far, and at the next recording

    def __reduce__(self) -> tuple[Any, ...]:
        return Tapes, self._ignored  # a copy of the module has other memory

    def run(
        self,
        module: nn.Module,
        kind: Hashable,
        function: Callable[..., Any],
        inputs: Sequence[Tensor],
        callers: Callers,
    ) -> Any:
        """`function(*inputs)`, whose tensors last only until the next call.

        `kind` must tell apart all else that it depends on, and `callers` are those for `outside`.
        """
        if self._checked != Tapes.rebound:
            self._survey(module)
        if self._usable and self.enabled:
            if self._unfinished is not None:
                self._go_on(self._unfinished)
            key = kind, self._read_flags()
            with np.errstate(all="ignore"):  # as in torch
                tape = self._replay(key, inputs, callers)
            if tape is not None:
                return tape.result
            if self._is_due(key):
                own = [each.contiguous().clone() for each in inputs]
                recorder = Recorder(callers, own)
                result = recorder.run(function, own)
                if recorder.sound:
                    self._unfinished = self._make(key, recorder, own, self._read_flags(), result)
                return result
        return function(*(each.contiguous() for each in inputs))

    def _go_on(self, making: Iterator[bool]) -> None:
        self._unfinished = None
        # A tape is only a saving, and must never stop a control loop. Making one computes nothing
        # of the round, so the caller's torch function modes are kept out of it.
        with suppress(Exception), torch._C.DisableTorchFunction():
            self._unfinished = making if next(making, False) else None

    def _replay(self, key: Key, inputs: Sequence[Tensor], callers: Callers) -> Tape | None:
        """The tape that has run to its end, if any. The latest to have done so is tried first."""
        tapes, seen = self._tapes.get(key, []), list[Any]()
        for index, tape in enumerate(tapes):
            if _addresses(tape.borrowed) != tape.addresses:
                self._tapes = {}
                break
            if tape.path[: len(seen)] == seen and _play(tape, inputs, callers, seen):
                tapes.insert(0, tapes.pop(index))
                if tape.flags != key[1]:
                    for (attributes, name), value in zip(self._flags, tape.flags, strict=True):
                        attributes[name] = value
                return tape
        return None

    def _is_due(self, key: Key) -> bool:
        if key not in self._waits and len(self._waits) >= MOST_KEYS:
            return False
        wait = self._waits.setdefault(key, [0, self._patience])
        wait[0] += 1
        if wait[0] <= wait[1] or self._unfinished is not None:
            return False
        if sum(map(len, self._tapes.values())) >= MOST_TAPES:  # most were for flags long gone
            self._tapes, self._patience = {}, 2 * self._patience
        wait[:] = 0, 2 * wait[1]
        return True

    def _make(
        self, key: Key, recorder: Recorder, inputs: list[Tensor], flags: Flags, result: Any
    ) -> Iterator[bool]:
        """Turns the calls into steps, a few in each run, so that no round takes long."""
        borrowed, parts = recorder.borrowed(), []
        addresses = _addresses(borrowed)
        for calls, event in recorder.parts:
            steps = []
            for start in range(0, len(calls), CALLS_A_RUN):
                yield True
                steps += [step for call in calls[start:][:CALLS_A_RUN] for step in call.steps()]
            parts.append((steps, event))
        path = [event.seen for _, event in parts if isinstance(event, Read)]
        tape = Tape(inputs, parts, path, flags, result, borrowed, addresses)
        self._tapes.setdefault(key, []).insert(0, tape)

    def _read_flags(self) -> Flags:
        return tuple(starmap(getitem, self._flags))

    def _survey(self, module: nn.Module) -> None:
        """The user's own stages may do anything, so only ours are taped, and only on the CPU."""
        self._checked, self._usable, bound, flags = Tapes.rebound, True, [], []
        for part in module.modules():
            self._usable &= type(part).__module__.startswith("torchalqc.")
            bound += [part, *part._parameters.values()]
            for name, value in vars(part).items():
                if isinstance(value, bool) and name != "training":
                    flags.append((vars(part), name))
                elif name not in _MODULE and not (part is module and name in self._ignored):
                    self._usable &= not callable(getattr(type(part), name, None))
                    self._usable &= not isinstance(value, Tensor) or value.is_cpu
                    bound.append(value)
        same = len(bound) == len(self._bound) and all(map(is_, bound, self._bound))
        if not same or len(flags) != len(self._flags):
            self._patience *= 2 if self._tapes else 1
            self._bound, self._flags, self._tapes, self._waits = bound, flags, {}, {}
            self._unfinished = None


def _addresses(tensors: list[Tensor]) -> list[int]:
    return list(map(Tensor.data_ptr, tensors))


def _play(tape: Tape, inputs: Sequence[Tensor], callers: Callers, seen: list[Any]) -> bool:
    """Whether it ran to its end. If not, nothing has changed, and `seen` holds its reads."""
    for own, given in zip(tape.inputs, inputs, strict=True):
        own.copy_(given)
    seen.clear()
    for steps, event in tape.parts:
        for step in steps:
            step()
        if isinstance(event, Outside):
            callers[event.caller](*event.arguments)
        elif event is not None:
            seen.append(event.call())
            if seen[-1] != event.seen:
                return False
    return True
