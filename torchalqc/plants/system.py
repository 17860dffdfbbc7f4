"""The plant x' = A x + B u + w."""

import math
from typing import Any

import torch
from torch import Tensor

from .._checks import finite_tensor, integer, positive, real_tensor, require_room
from .._linalg import apply, diagonal, riccati_gain, spectral_radius
from .noise import GaussianNoise, Noise, RecordedNoise


class LinearSystem:
    """x' = A x + B u + w, in float64 on the CPU.

    Args:
        A, B: Of shape (dx, dx) and (dx, du). A flat B means one input. A leading axis on either,
            or on `gain`, makes a batch of plants.
        gain: A stabilising K0 for u = K0 x. Default: zero.
        noise: A `Noise`, or an array to play back. Default: standard normal.
        E: How outside signals d enter, for building noise w = E d.
        dt: The duration of a round, for reference.
    """

    def __init__(
        self,
        A: Any,
        B: Any,
        *,
        gain: Any = None,
        noise: Any = None,
        E: Any = None,
        dt: float | None = None,
        name: str = "plant",
    ) -> None:
        A, B = torch.atleast_2d(finite_tensor("A", A)), finite_tensor("B", B)
        if A.ndim > 3 or A.shape[-1] != A.shape[-2] or not A.numel():
            raise ValueError(f"A must be square, got shape {tuple(A.shape)}")
        self.dx = A.shape[-1]
        B = self._with_a_row_per_state("B", B)
        self.du = B.shape[-1]
        gain = B.new_zeros(self.du, self.dx) if gain is None else finite_tensor("gain", gain)
        gain = torch.atleast_2d(gain)
        if gain.ndim > 3 or gain.shape[-2:] != (self.du, self.dx):
            raise ValueError(
                f"gain (K0) must have shape {(self.du, self.dx)}, got {tuple(gain.shape)}"
            )
        batches = {len(matrix) for matrix in (A, B, gain) if matrix.ndim == 3}
        if len(batches) > 1:
            raise ValueError(f"A, B and gain must agree on the batch, got sizes {sorted(batches)}")
        self.batch = batches.pop() if batches else None
        self.A, self.B, self.gain, self.name = A, B, gain, name
        self.E = None if E is None else self._with_a_row_per_state("E", finite_tensor("E", E))
        self.dt = None if dt is None else positive("dt", dt)
        noise = GaussianNoise() if noise is None else noise
        self.noise = noise if isinstance(noise, Noise) else RecordedNoise(noise)
        self.noise.covariance(self.dx)  # refuses noise of another size

    def _with_a_row_per_state(self, name: str, matrix: Tensor) -> Tensor:
        shaped = matrix.reshape(-1, 1) if matrix.ndim < 2 else matrix
        if shaped.ndim > 3 or shaped.shape[-2] != self.dx or not shaped.numel():
            raise ValueError(
                f"{name} must have {self.dx} rows, as A has, got shape {tuple(matrix.shape)}"
            )
        return shaped

    @classmethod
    def from_continuous(cls, A: Any, B: Any, dt: float, **options: Any) -> "LinearSystem":
        """dx/dt = A x + B u + E d, with u and d held for `dt` at a time."""
        plant = cls(A, B, E=options.pop("E", None), dt=dt)
        if plant.batch is not None:
            raise ValueError("from_continuous takes one plant, not a batch")
        top = torch.cat([plant.A, plant.B, *([] if plant.E is None else [plant.E])], -1)
        square = torch.nn.functional.pad(top, (0, 0, 0, top.shape[1] - plant.dx))
        held, dz = torch.linalg.matrix_exp(square * dt)[: plant.dx], plant.dx + plant.du
        E = None if plant.E is None else held[:, dz:]
        return cls(held[:, : plant.dx], held[:, plant.dx : dz], E=E, dt=dt, **options)

    @classmethod
    def from_state_space(
        cls, model: Any, dt: float | None = None, **options: Any
    ) -> "LinearSystem":
        """From a python-control or scipy.signal state-space model. A continuous one needs `dt`.

        C and D are ignored, since the controllers observe the whole state.
        """
        if not all(hasattr(model, field) for field in ("A", "B", "dt")):
            raise TypeError(
                f"model must be in state-space form, got {type(model).__name__}: convert it with "
                "control.ss(model) or model.to_ss()"
            )
        if not model.dt:
            if dt is None:
                raise ValueError("the model is continuous, so dt is required to discretise it")
            return cls.from_continuous(model.A, model.B, dt, **options)
        if model.dt is not True and dt is not None and not math.isclose(dt, model.dt):
            raise ValueError(f"the model is already discrete with dt={model.dt}, got dt={dt}")
        return cls(model.A, model.B, dt=dt if model.dt is True else model.dt, **options)

    def replace(self, **changes: Any) -> "LinearSystem":
        """A copy with some of the constructor's arguments changed."""
        fields = ("A", "B", "gain", "noise", "E", "dt", "name")
        return LinearSystem(**{field: getattr(self, field) for field in fields} | changes)

    def step(self, x: Any, u: Any, w: Any = None) -> Tensor:
        """The next state. Without `w` there is no noise."""
        x, u = real_tensor("x", x), real_tensor("u", u)
        for name, value, size in (("x", x, self.dx), ("u", u, self.du)):
            if value.shape[-1:] != (size,):
                raise ValueError(f"{name} must end in an axis of {size}, got {tuple(value.shape)}")
        x_next = apply(self.A, x) + apply(self.B, u)
        return x_next if w is None else x_next + real_tensor("w", w)

    def sample_noise(self, steps: int, seed: int = 0, batch: int | None = None) -> Tensor:
        """(steps, dx), or (steps, batch, dx) in which member i has the noise of `seed + i`."""
        batch = self.batch if batch is None else integer("batch", batch)
        require_room("the noise", integer("steps", steps) * (batch or 1) * self.dx, "lower steps")

        def draw(member: int) -> Tensor:
            generator = torch.Generator("cpu").manual_seed(integer("seed", seed, 0) + member)
            return self.noise.sample(steps, self.dx, generator)

        first = draw(0)
        if first.ndim == 3 and first.shape[1] != batch:
            raise ValueError(f"the noise is for a batch of {first.shape[1]}, the run's is {batch}")
        if batch is None or first.ndim == 3:
            return first
        return torch.stack([first, *map(draw, range(1, batch))], 1)

    def spectral_radius(self, gain: Any = None) -> Tensor:
        """Of A + B K, by default for the plant's own K0. Below 1 is stable."""
        gain = self.gain if gain is None else finite_tensor("gain", gain)
        return spectral_radius(self.A + self.B @ gain)

    def lqr(self, Q: Any = 1.0, R: Any = 1.0) -> Tensor:
        """The gain K of u = K x that minimises xᵀQx + uᵀRu."""
        weights = quadratic_weights(Q, R, self.dx, self.du)
        shape = torch.broadcast_shapes(self.A.shape[:-2], self.B.shape[:-2])
        dynamics = torch.cat([m.expand(*shape, -1, -1) for m in (self.A, self.B)], -1)
        gain = riccati_gain(dynamics, weights.expand(*shape, -1, -1), 30)
        if not gain.isfinite().all() or (self.spectral_radius(gain) >= 1).any():
            raise ValueError(f"no gain stabilises {self.name}")
        return gain

    def __repr__(self) -> str:
        batch = "" if self.batch is None else f", batch={self.batch}"
        return f"LinearSystem({self.name!r}, dx={self.dx}, du={self.du}{batch})"


def quadratic_weights(Q: Any, R: Any, dx: int, du: int) -> Tensor:
    """The block-diagonal weights on (x, u), from numbers, diagonals or matrices."""
    blocks = []
    for name, value, size in (("Q", Q, dx), ("R", R, du)):
        weight = finite_tensor(name, value)
        if weight.shape not in ((), (size,), (size, size)):
            raise ValueError(f"{name} must be a number, a diagonal or {size} × {size}")
        blocks.append(weight if weight.ndim == 2 else weight.expand(size).diag())
    if diagonal(blocks[0]).min() < 0 or diagonal(blocks[1]).min() <= 0:
        raise ValueError("Q must be positive semidefinite and R positive definite")
    weights = torch.block_diag(*blocks)
    diagonal(weights).add_((diagonal(weights) == 0) * 1e-12 * weights.max())
    return weights
