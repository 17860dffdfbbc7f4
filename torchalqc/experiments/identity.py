"""What decides a run's result, as text that changes when it does."""

import dis
import hashlib
import numbers
from collections.abc import Iterable
from functools import partial
from types import CodeType
from typing import Any

import numpy as np
from torch import Tensor

from ..plants import GaussianNoise, LinearSystem


def _digest(start: str, tensors: Iterable[Tensor], digits: int) -> str:
    digest = hashlib.sha256(start.encode())
    for tensor in tensors:
        # Rounded, since a built-in plant's last digits depend on the machine's linear algebra.
        text = " ".join(f"{value:.{digits}g}" for value in tensor.flatten().tolist())
        digest.update(text.encode())
    return digest.hexdigest()


def fingerprint(system: LinearSystem) -> str:
    """Of the plant's matrices and the covariance of its noise."""
    matrices = [system.A, system.B, system.gain, system.noise.covariance(system.dx)]
    matrices += [] if system.sensors is None else [system.sensors]
    matrices += [] if system.sensor_noise is None else [system.sensor_noise.covariance(system.dy)]
    return _digest(type(system.noise).__name__, matrices, 8)


def noise_digest(system: LinearSystem, steps: int, seed: int) -> str:
    """Of the very noise that a run will meet. Empty if the covariance and the seed decide that."""
    sensors = system.sensor_noise or GaussianNoise()
    if type(system.noise) is type(sensors) is GaussianNoise:
        return ""
    try:
        noises = system.sample_noise(steps, seed), system.sample_sensor_noise(steps + 1, seed)
    except ValueError:
        return "refused"  # and so is the run, which will say why
    return _digest("", noises, 6)


def particulars(noise: str, *makers: Any) -> str:
    """Empty for normal noise, with a cost and a controller from the catalogue."""
    return "" if not noise and not any(makers) else repr([noise, *map(_described, makers)])


def _described(value: Any) -> Any:
    """A function by its code and the constants that it uses, and a constant by its value."""
    if isinstance(value, partial):
        return _described((value.func, value.args, tuple(sorted(value.keywords.items()))))
    if isinstance(value, CodeType):
        return value.co_code.hex(), value.co_names, _described(value.co_consts)
    if isinstance(value, tuple):
        return [_described(item) for item in value]
    if isinstance(value, Tensor | np.ndarray):
        return value.tolist()
    if isinstance(value, numbers.Number | str | None):
        return value
    if not isinstance(code := getattr(value, "__code__", None), CodeType):
        return getattr(value, "__qualname__", type(value).__qualname__)
    cells = zip(code.co_freevars, value.__closure__ or (), strict=True)
    outside = {name: value.__globals__.get(name) for name in code.co_names}
    outside |= {name: cell.cell_contents for name, cell in cells}
    written = {step.argval for step in dis.get_instructions(code) if "STORE" in step.opname}
    used = [item for name, item in outside.items() if name not in written and not callable(item)]
    defaults = (*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values())
    return _described((code, *defaults, *used))
