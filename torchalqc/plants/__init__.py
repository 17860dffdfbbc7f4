"""Linear plants, their noise, and the files that describe them."""

from .builtin import BUILT_IN
from .files import load_plant
from .logs import load_log
from .loops import PROCESS_LOOPS
from .noise import BoundedNoise, GaussianNoise, MappedNoise, Noise, RecordedNoise, StepNoise
from .series import load_series
from .system import LinearSystem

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
