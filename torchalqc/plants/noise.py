"""Disturbances."""

from typing import Any

import torch
from torch import Tensor

from .._checks import covariance_root, finite_tensor, integer


class Noise:
    """The base class of disturbances, which are in the units of what they are added to."""

    def sample(self, steps: int, dx: int, generator: torch.Generator) -> Tensor:
        """One run's disturbances, float64 of shape (steps, dx) or (steps, batch, dx)."""
        raise NotImplementedError

    def covariance(self, dx: int) -> Tensor:
        """Of one round's disturbance: (dx, dx)."""
        raise NotImplementedError


def _for_states(name: str, values: Tensor, dx: int) -> Tensor:
    if values.ndim and values.shape[-1] != dx:
        raise ValueError(f"the noise's {name} is for {values.shape[-1]} states, the plant has {dx}")
    return values


def _sizes(name: str, value: Any) -> Tensor:
    sizes = finite_tensor(name, value)
    if sizes.ndim > 1 or (sizes < 0).any():
        raise ValueError(f"{name} must be a number or a vector, and not negative")
    return sizes


class GaussianNoise(Noise):
    """Independent normal draws, with `std` for all or each of the states, or a `covariance`."""

    def __init__(self, std: Any = 1.0, *, covariance: Any = None) -> None:
        self._root = _sizes("std", std)
        if covariance is not None:
            matrix = finite_tensor("covariance", covariance)
            if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
                raise ValueError(f"covariance must be square, got shape {tuple(matrix.shape)}")
            self._root = covariance_root("covariance", matrix)

    def _matrix(self, dx: int) -> Tensor:
        root = _for_states("size", self._root, dx)
        return root if root.ndim == 2 else root.expand(dx).diag()

    def sample(self, steps: int, dx: int, generator: torch.Generator) -> Tensor:
        draws = torch.randn(steps, dx, generator=generator, dtype=torch.float64, device="cpu")
        return draws @ self._matrix(dx)

    def covariance(self, dx: int) -> Tensor:
        return self._matrix(dx) @ self._matrix(dx)


class BoundedNoise(Noise):
    """Independent draws, each state's uniform on ±bound."""

    def __init__(self, bound: Any = 1.0) -> None:
        self.bound = _sizes("bound", bound)

    def sample(self, steps: int, dx: int, generator: torch.Generator) -> Tensor:
        draws = torch.rand(steps, dx, generator=generator, dtype=torch.float64, device="cpu")
        return (2 * draws - 1) * _for_states("bound", self.bound, dx)

    def covariance(self, dx: int) -> Tensor:
        return (_for_states("bound", self.bound, dx).expand(dx) ** 2 / 3).diag()


class RecordedNoise(Noise):
    """Plays back `values` of shape (rounds, dx), or (rounds, batch, dx)."""

    def __init__(self, values: Any) -> None:
        self.values = finite_tensor("recorded noise", values)
        if self.values.ndim not in (2, 3):
            raise ValueError(
                f"recorded noise must have shape (rounds, dx), got {tuple(self.values.shape)}"
            )

    def sample(self, steps: int, dx: int, generator: torch.Generator) -> Tensor:
        if len(self.values) < steps:
            raise ValueError(f"the recorded noise has {len(self.values)} rounds, the run {steps}")
        return _for_states("record", self.values, dx)[:steps].clone()

    def covariance(self, dx: int) -> Tensor:
        values = _for_states("record", self.values, dx).flatten(0, -2)
        return values.T @ values / len(values)


class StepNoise(Noise):
    """Loads that jump to a new level, uniform on ±size, after holding for (shortest, longest)."""

    def __init__(self, size: Any = 1.0, hold: tuple[int, int] = (150, 450)) -> None:
        self._levels = BoundedNoise(_sizes("size", size))
        self._shortest, self._longest = sorted(integer("hold", rounds) for rounds in hold)

    def sample(self, steps: int, dx: int, generator: torch.Generator) -> Tensor:
        count = steps // self._shortest + 1
        holds = torch.randint(
            self._shortest, self._longest + 1, (count,), generator=generator, device="cpu"
        )
        return self._levels.sample(count, dx, generator).repeat_interleave(holds, 0)[:steps]

    def covariance(self, dx: int) -> Tensor:
        return self._levels.covariance(dx)


class MappedNoise(Noise):
    """w = matrix · noise, such as B times a load on the actions."""

    def __init__(self, matrix: Any, noise: Noise) -> None:
        self._matrix, self._noise = finite_tensor("matrix", matrix), noise
        if self._matrix.ndim != 2:
            raise ValueError(f"matrix must have two axes, got shape {tuple(self._matrix.shape)}")

    def sample(self, steps: int, dx: int, generator: torch.Generator) -> Tensor:
        rows = _for_states("matrix", self._matrix.T, dx)
        return self._noise.sample(steps, len(rows), generator) @ rows

    def covariance(self, dx: int) -> Tensor:
        rows = _for_states("matrix", self._matrix.T, dx)
        return rows.T @ self._noise.covariance(len(rows)) @ rows
