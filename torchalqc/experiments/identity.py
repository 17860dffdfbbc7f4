"""Digests of a plant and its noise, by which a sweep knows a run beside its names and settings."""

import hashlib
from collections.abc import Iterable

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
