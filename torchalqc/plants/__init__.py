"""Linear plants, their noise, and the files that describe them."""

from .builtin import BUILT_IN
from .files import load_plant
from .noise import BoundedNoise, GaussianNoise, Noise, RecordedNoise
from .series import load_log, load_series
from .system import LinearSystem

__all__ = [
    "BUILT_IN",
    "BoundedNoise",
    "GaussianNoise",
    "LinearSystem",
    "Noise",
    "RecordedNoise",
    "load_log",
    "load_plant",
    "load_series",
]
