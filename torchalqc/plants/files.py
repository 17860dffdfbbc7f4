"""Plant files: JSON, .npz and .mat. Nothing is ever unpickled."""

import io
import json
import math
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from .._reading import read_bytes, read_text
from .._warnings import warn
from .builtin import BUILT_IN
from .loops import PROCESS_LOOPS
from .noise import GaussianNoise
from .system import LinearSystem

MAX_SIDE = 2000
# The sensors are not called C, since files that hold a C are read as measuring the whole state.
_SENSING = ("sensors", "sensor_covariance", "dead_time")
_KEYS = {key.lower(): key for key in ("A", "B", "K0", "E", "covariance", "dt", "name", *_SENSING)}
_NOTES = ("notes", "note", "source", "licence", "license", "description", "comment")  # for people
# What to use in place of a key that is often meant for one of ours
_ADVICE = {
    "c": "the whole state is measured unless you name that matrix sensors",
    "d": "an action must not show in the same round's measurement",
    "gain": "a stabilising gain for u = +K0 x is named K0",
    "k": "a stabilising gain for u = +K0 x is named K0",
    "k0": "name it K0",
    "deadtime": "name it dead_time",
    "sensornoise": "give the noise's variance as sensor_covariance",
    "noise": "give the noise's variance as covariance",
    "ts": "name it dt, and if it is 0, discretise the model first",
}


def load_plant(source: str | os.PathLike[str]) -> LinearSystem:
    """A built-in plant by name, or a file with `A`, `B` and perhaps `K0`, `E`, `covariance`, `dt`.

    The matrices are those of the discrete-time plant. Keys may be in any case. `sensors`,
    `sensor_covariance` and `dead_time` are as for `LinearSystem`. A warning names any other key,
    unless it is for people, as `notes`, `source` and `licence` are.

    Example:
        >>> load_plant("double_integrator").B.shape
        torch.Size([2, 1])
    """
    if isinstance(source, str) and source.lower() in (named := BUILT_IN | PROCESS_LOOPS):
        return named[source.lower()]()
    path = Path(source).expanduser()
    if not path.exists():
        names = ", ".join(BUILT_IN | PROCESS_LOOPS)
        raise FileNotFoundError(f"{path}: no such file or built-in plant ({names})")
    reader = _READERS.get(path.suffix.lower())
    if reader is None:
        raise ValueError(f"{path}: a plant file must end in .json, .npz or .mat")
    try:
        return _build(reader(path), path.stem)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None


def _build(fields: dict[str, Any], stem: str) -> LinearSystem:
    for key in ("A", "B"):
        if key not in fields:
            raise ValueError(f"has no matrix {key}")
    name = fields.pop("name", None)
    arrays = {key: _numbers(key, value) for key, value in fields.items()}
    dx = len(np.atleast_2d(arrays["A"]))
    if arrays["B"].shape == (1, dx):  # MATLAB has no flat arrays
        arrays["B"] = arrays["B"].T
    if "dt" in arrays and arrays["dt"].size != 1:
        raise ValueError("dt must be one number")
    if "dt" in arrays and arrays["dt"].item() == 0:
        raise ValueError("dt is 0, which marks a continuous model: discretise it first")
    covariance = np.atleast_2d(arrays["covariance"]) if "covariance" in arrays else None
    sensor_noise = None
    if "sensor_covariance" in arrays:
        sensor_noise = GaussianNoise(covariance=np.atleast_2d(arrays["sensor_covariance"]))
    return LinearSystem(
        arrays["A"],
        arrays["B"],
        gain=arrays.get("K0"),
        E=arrays.get("E"),
        noise=GaussianNoise(covariance=covariance),
        dt=arrays["dt"].item() if "dt" in arrays else None,
        name=name.strip() if isinstance(name, str) and name.strip() else stem,
        sensors=arrays.get("sensors"),
        sensor_noise=sensor_noise,
        dead_time=np.squeeze(arrays.get("dead_time", 0)),
    )


def _numbers(key: str, value: Any) -> np.ndarray:
    if isinstance(value, list):
        _check_shape(key, (len(value),))
        rows = [row if isinstance(row, list) else [row] for row in value]
        for i, row in enumerate(rows, 1):
            _check_shape(key, (len(rows), len(row)))
            if len(row) != len(rows[0]):
                raise ValueError(f"{key}, row {i}: has {len(row)} entries, row 1 {len(rows[0])}")
            for j, entry in enumerate(row, 1):
                if not isinstance(entry, float):
                    raise ValueError(f"{key}, row {i}, column {j}: {entry!r:.40} is not a number")
    array = np.asarray(value.toarray() if scipy.sparse.issparse(value) else value)
    if array.dtype.kind not in "iuf":
        raise ValueError(f"{key} must hold real numbers, got {value!r:.40}")
    return array.astype(float)


def _check_shape(key: str, shape: tuple[int, ...]) -> None:
    if len(shape) > 2 or max(shape, default=0) > MAX_SIDE:
        raise ValueError(f"{key} has shape {shape}, and the limit is {MAX_SIDE} × {MAX_SIDE}")


def _known(path: Path, names: Iterable[str]) -> dict[str, str]:
    """Our key for each name in a file that is one of ours. It warns of the others."""
    found: dict[str, str] = {}
    unknown = []
    for name in names:
        key = _KEYS.get(name.strip().lower())
        if key in found.values():
            raise ValueError(f"gives {key} twice")
        if key:
            found[name] = key
        elif name.strip().lower() not in _NOTES:
            advice = _ADVICE.get(re.sub(r"[\W_]", "", name.lower()))
            unknown.append(f"{name!r:.40}" + (f" ({advice})" if advice else ""))
    if unknown:
        ours = ", ".join(_KEYS.values())
        warn(f"{path}: does not use {', '.join(unknown):.600}. Its keys are {ours}", UserWarning)
    return found


class _Pairs(tuple):
    """A JSON object, with its repeated keys kept."""


def _read_json(path: Path) -> dict[str, Any]:
    try:
        pairs = json.loads(read_text(path)[0], object_pairs_hook=_Pairs, parse_int=float)
    except json.JSONDecodeError as error:
        raise ValueError(f"line {error.lineno}, column {error.colno}: {error.msg}") from None
    except RecursionError:
        raise ValueError("is nested too deeply") from None
    if not isinstance(pairs, _Pairs):
        raise ValueError('must be a JSON object such as {"A": [[0.9]], "B": [[1.0]]}')
    keys = _known(path, [name for name, _ in pairs])
    return {keys[name]: value for name, value in pairs if name in keys and value is not None}


def _read_npz(path: Path) -> dict[str, Any]:
    fields, formats = {}, np.lib.format
    try:
        with zipfile.ZipFile(io.BytesIO(read_bytes(path))) as archive:
            entries = {entry.removesuffix(".npy"): entry for entry in archive.namelist()}
            for name, key in _known(path, entries).items():
                with archive.open(entries[name]) as entry:
                    old = formats.read_magic(entry) == (1, 0)
                    header = formats.read_array_header_1_0 if old else formats.read_array_header_2_0
                    shape, _, dtype = header(entry)
                    _check_shape(key, shape)
                    if dtype.hasobject:
                        raise ValueError(f"{key} holds pickled objects, which are never loaded")
                    if dtype.itemsize * math.prod(shape) > 16 * MAX_SIDE**2:
                        raise ValueError(f"{key} is too large")
                    entry.seek(0)
                    array = formats.read_array(entry, allow_pickle=False)
                fields[key] = str(array) if key == "name" and array.ndim == 0 else array
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError) as error:
        raise ValueError(f"is not a readable .npz archive: {error}") from None
    return fields


def _read_mat(path: Path) -> dict[str, Any]:
    data = read_bytes(path)

    def parse(function: Callable[..., Any], **options: Any) -> Any:
        try:
            return function(io.BytesIO(data), **options)
        except NotImplementedError:
            raise ValueError("is a v7.3 file: save it from MATLAB with the option -v7") from None
        except Exception as error:  # scipy reports a damaged file in many ways
            raise ValueError(f"is not a readable .mat file: {error}") from None

    listed = parse(scipy.io.whosmat)
    keys = _known(path, [name for name, _, _ in listed])
    for name, shape, kind in listed:
        if name in keys:
            _check_shape(keys[name], shape)
            if kind in ("cell", "struct", "object", "function", "opaque"):
                raise ValueError(f"{keys[name]} must be a plain matrix, got a {kind}")
    loaded = parse(scipy.io.loadmat, variable_names=list(keys))
    fields = {key: loaded[name] for name, key in keys.items()}
    if "name" in fields:
        fields["name"] = "".join(map(str, np.ravel(fields["name"])))
    return fields


_READERS = {".json": _read_json, ".npz": _read_npz, ".mat": _read_mat}
