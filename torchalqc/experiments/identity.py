"""What decides a run's result, as text that changes when it does."""

import dis
import hashlib
import numbers
import site
import sys
import sysconfig
from argparse import Namespace
from collections.abc import Iterable, Iterator
from functools import partial
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
from torch import Tensor, nn

from ..plants import GaussianNoise, LinearSystem

_LIBRARIES = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())
_MUTATORS = {"append", "extend", "add", "pop", "setdefault", "clear"}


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


def _described(value: Any, within: tuple[Any, ...] = ()) -> Any:
    """A function by its code and the constants that it uses, and a constant by its value.

    It follows the user's own functions, classes and objects. Those of libraries go by their names.
    `within` holds what is being described already, since a function may call itself.
    """

    def each(*items: Any) -> list[Any]:
        return [_described(item, (*within, value)) for item in items]

    if isinstance(value, Tensor | np.ndarray):
        return value.tolist()
    if isinstance(value, numbers.Number | str | None):
        return value
    name = getattr(value, "__qualname__", type(value).__qualname__)
    if any(value is outer for outer in within):
        return name
    if isinstance(value, partial):
        return each(value.func, value.args, tuple(sorted(value.keywords.items())))
    if isinstance(value, CodeType):
        return value.co_code.hex(), value.co_names, each(*value.co_consts)
    if isinstance(value, tuple | list):
        return each(*value)
    if isinstance(value, dict):
        return each(*value.items())
    if isinstance(value, set | frozenset):
        return sorted(map(repr, each(*value)))
    if isinstance(code := getattr(value, "__code__", None), CodeType):
        defaults = (*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values())
        return each(code, *defaults, *_used_by(value))
    if isinstance(value, nn.Module):
        fields = {key: item for key, item in vars(value).items() if not key.startswith("_")}
        return [name, *each(type(value), fields, value.state_dict(), *value.children())]
    if isinstance(value, type) and _is_users(value):
        members = {key: item for key, item in vars(value).items() if _is_written(key, item)}
        return [name, *each(members, *value.__bases__)]
    if isinstance(value, SimpleNamespace | Namespace) or _is_users(type(value)):
        return [name, *each(type(value), getattr(value, "__dict__", None))]
    return name


def _used_by(function: Any) -> list[Any]:
    """What a function reads from outside itself, or a function that is defined inside it does."""
    codes = list(_nested(function.__code__))
    names = dict.fromkeys(name for code in codes for name in code.co_names)
    steps = [step for code in codes for step in dis.get_instructions(code)]
    outside = {name: function.__globals__.get(name) for name in function.__code__.co_names}
    outside |= {name: function.__globals__[name] for name in names if name in function.__globals__}
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    outside |= {name: cell.cell_contents for name, cell in cells}

    # What it writes to, such as a count of its calls, is no setting of the run.
    written = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    writes = names.keys() & _MUTATORS or any(step.opname == "STORE_SUBSCR" for step in steps)
    used = []
    for name, item in outside.items():
        if name in written or callable(item) and not (_is_users(item) or _is_a_setting(item)):
            continue
        if isinstance(item, ModuleType) and _is_users(item):
            item = {key: vars(item)[key] for key in names if key in vars(item)}
        elif writes and isinstance(item, list | dict | set):
            item = type(item).__qualname__
        used.append(item)
    return used


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _is_a_setting(item: Any) -> bool:
    """A callable that was built with values of the user's, as a cost or a network is."""
    return isinstance(item, nn.Module | partial)


def _is_written(name: str, member: Any) -> bool:
    """Whether a class's member is a method or a constant, and not Python's own bookkeeping."""
    return isinstance(member, FunctionType) or not name.startswith("_")


def _is_users(item: Any) -> bool:
    """Whether it was defined outside Python, the installed packages and this library."""
    name = item.__name__ if isinstance(item, ModuleType) else getattr(item, "__module__", None)
    if (module := sys.modules.get(name or "")) is None or module.__name__.startswith("torchalqc"):
        return False
    file = getattr(module, "__file__", None)
    return name == "__main__" or file is not None and not file.startswith(_LIBRARIES)
