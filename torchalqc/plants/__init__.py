"""Linear plants, their noise, and the files that describe them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .builtin import BUILT_IN
from .files import load_plant
from .loops import PROCESS_LOOPS
from .noise import BoundedNoise, GaussianNoise, MappedNoise, Noise, RecordedNoise, StepNoise
from .system import LinearSystem

if TYPE_CHECKING:
    from ..logs.reading import load_log
    from ..logs.series import load_series

# These load on first use, so that a controller need not wait for pandas.
_READERS = {"load_log": "..logs.reading", "load_series": "..logs.series"}
__all__ = [
    "BUILT_IN",
    "PROCESS_LOOPS",
    "BoundedNoise",
    "GaussianNoise",
    "LinearSystem",
    "MappedNoise",
    "Noise",
    "RecordedNoise",
    "StepNoise",
    "load_log",
    "load_plant",
    "load_series",
]


def __getattr__(name: str) -> Any:
    if name in _READERS:
        return getattr(import_module(_READERS[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *_READERS})
