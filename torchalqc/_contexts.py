"""The contexts in which a round runs: no autograd, no autocast, and one thread."""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import torch

# `torch.inference_mode` wraps this guard in Python, where a Ctrl-C can come between its entry and
# its exit. That would leave autograd switched off in the user's thread for good.
inference_mode = torch._C._InferenceMode

COSTS_DEVICES = ("cpu", "cuda")  # to which a cost may move its input, wherever the controller is


@cache
def _thread_setters() -> list[Callable[[int], Any]]:
    """OpenMP's and MKL's own functions, which set the count of the calling thread alone.

    `torch.set_num_threads` would also set it for every thread that starts meanwhile, for good.
    Where a build of torch does not expose them, rounds use all threads.
    """
    try:
        library = ctypes.CDLL(torch._C.__file__)
    except OSError:
        return []
    names = "omp_set_num_threads", "MKL_Set_Num_Threads_Local"
    return [getattr(library, name) for name in names if hasattr(library, name)]


def _set_own_threads(count: int) -> None:
    for setter in _thread_setters():
        setter(count)


class internal:
    """A context with no autocast, whatever the caller has switched on.

    With `alone` it also keeps to one thread: a busy machine is slow to wake the others.
    """

    def __init__(self, device: torch.device, alone: bool = False) -> None:
        self.kind = device.type
        self.threads = torch.get_num_threads() if alone else 1

    def __enter__(self) -> None:
        kinds = {self.kind, *COSTS_DEVICES} if torch._C._is_any_autocast_enabled() else ()
        self.autocast = [
            kind for kind in kinds if kind != "meta" and torch.is_autocast_enabled(kind)
        ]
        for kind in self.autocast:
            torch.set_autocast_enabled(kind, False)
        if self.threads > 1:
            _set_own_threads(1)

    def __exit__(self, *error: Any) -> None:
        if self.threads > 1:
            _set_own_threads(self.threads)
        for kind in self.autocast:
            torch.set_autocast_enabled(kind, True)
