"""The plant x' = A x + B u + w, perhaps seen through sensors."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import finite_tensor, integer, positive, real_tensor, require_room
from .._linalg import apply, diagonal, matrix_powers, riccati_gain, spectral_radius
from .noise import GaussianNoise, MappedNoise, Noise, RecordedNoise
from .realisation import dead_times, delayed, realise

SENSOR_SEEDS = 2**30  # added to a run's seed, so that its two noises are independent


class LinearSystem:
    """x' = A x + B u + w, in float64 on the CPU.

    Args:
        A, B: Of shape (dx, dx) and (dx, du). A flat B means one input. A leading axis on either,
            or on `gain`, makes a batch of plants.
        gain: A stabilising K0 for u = K0 x, or with sensors for u = K0 y. Default: zero.
        noise: A `Noise`, or an array to play back. Default: standard normal.
        E: How outside signals d enter, for building noise w = E d.
        dt: The duration of a round in your unit of time, for reference.
        sensors: The C of y = C x + v, of shape (dy, dx). Controllers and costs then see only y.
        sensor_noise: v, as a `Noise` or an array. Default: none.
        dead_time: The rounds that an action takes to arrive, for all or each of them. The actions
            on their way become hidden states, so A, B and `dx` grow.

    Attributes:
        dx, du, dy: The sizes of the state, the action and what is measured.

    Example:
        >>> plant = LinearSystem([[1, 1], [0, 1]], [0, 1], gain=[[-0.2, -0.8]])
        >>> plant.step([0, 1], [2]).tolist()
        [1.0, 3.0]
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
        sensors: Any = None,
        sensor_noise: Any = None,
        dead_time: Any = 0,
    ) -> None:
        A, B = torch.atleast_2d(finite_tensor("A", A)), finite_tensor("B", B)
        if A.ndim > 3 or A.shape[-1] != A.shape[-2] or not A.numel():
            raise ValueError(f"A must be square, got shape {tuple(A.shape)}")
        self.dx = A.shape[-1]
        B = self._with_a_row_per_state("B", B)
        self.du = B.shape[-1]
        delays = dead_times("dead_time", dead_time, (self.du,))
        if sensors is None and (sensor_noise is not None or delays.any()):
            sensors = torch.eye(self.dx, device="cpu")
        self.sensors = (
            None if sensors is None else torch.atleast_2d(finite_tensor("sensors", sensors))
        )
        self.dy = self.dx if self.sensors is None else len(self.sensors)
        if self.sensors is not None and (self.sensors.shape[1:] != (self.dx,) or not self.dy):
            raise ValueError(
                f"sensors must have {self.dx} columns, as A has, got {tuple(self.sensors.shape)}"
            )
        gain = B.new_zeros(self.du, self.dy) if gain is None else finite_tensor("gain", gain)
        gain = torch.atleast_2d(gain)
        if gain.ndim > 3 or gain.shape[-2:] != (self.du, self.dy):
            raise ValueError(
                f"gain (K0) must have shape {(self.du, self.dy)}, got {tuple(gain.shape)}"
            )
        batches = {len(matrix) for matrix in (A, B, gain) if matrix.ndim == 3}
        if len(batches) > 1:
            raise ValueError(f"A, B and gain must agree on the batch, got sizes {sorted(batches)}")
        self.batch = batches.pop() if batches else None
        self.A, self.B, self.gain, self.name = A, B, gain, name
        self.E = None if E is None else self._with_a_row_per_state("E", finite_tensor("E", E))
        self.dt = None if dt is None else positive("dt", dt)
        self.noise = _as_noise(GaussianNoise() if noise is None else noise, self.dx)
        self.sensor_noise = None if sensor_noise is None else _as_noise(sensor_noise, self.dy)
        if self.sensors is not None and delays.any():
            self.A, self.B = delayed(A, B, delays.expand(self.dx, -1))
            own = torch.eye(self.A.shape[-1], self.dx, dtype=A.dtype, device="cpu")
            self.dx, self.sensors = len(own), self.sensors @ own.T
            self.noise, self.E = (
                MappedNoise(own, self.noise),
                None if self.E is None else own @ self.E,
            )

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

        The whole state is measured, unless `sensors=True` asks for the model's own outputs.
        """
        if not all(hasattr(model, field) for field in ("A", "B", "dt")):
            raise TypeError(
                f"model must be in state-space form, got {type(model).__name__}: use "
                "from_transfer_function, or convert it with control.ss(model) or model.to_ss()"
            )
        if options.get("sensors") is True:
            if finite_tensor("D", model.D).any():
                raise ValueError("D must be zero: an action cannot reach a sensor in its own round")
            options["sensors"] = model.C
        elif options.get("sensors") is False:
            del options["sensors"]
        dt = _sample_time(model, dt)
        if dt is not None and not model.dt:
            return cls.from_continuous(model.A, model.B, dt, **options)
        return cls(model.A, model.B, dt=dt, **options)

    @classmethod
    def from_transfer_function(
        cls, model: Any, dt: float | None = None, *, dead_time: Any = 0, **options: Any
    ) -> "LinearSystem":
        """From python-control's or scipy.signal's transfer function, whose outputs are measured.

        Args:
            dt: Needed for a continuous model, whose actions are then held for that long.
            dead_time: In rounds: one number, one for each action, or (outputs, actions).
            noise: Here a load that is added to the actions. Default: none.
        """
        if not hasattr(model, "dt") or not (hasattr(model, "num") or hasattr(model, "to_tf")):
            raise TypeError(f"model must be a transfer function, got {type(model).__name__}")
        dt = _sample_time(model, dt)
        A, B, C = realise(model, None if model.dt else dt, dead_time)
        load = options.pop("noise", None)
        noise = MappedNoise(B, _as_noise(GaussianNoise(0) if load is None else load, B.shape[1]))
        return cls(A, B, sensors=C, noise=noise, dt=dt, **options)

    def replace(self, **changes: Any) -> "LinearSystem":
        """A copy with some of the constructor's arguments changed."""
        fields = ("A", "B", "gain", "noise", "E", "dt", "name", "sensors", "sensor_noise")
        return LinearSystem(**{field: getattr(self, field) for field in fields} | changes)

    def measure(self, x: Any, v: Any = None) -> Tensor:
        """What the sensors read in state `x`. Without `v` they have no noise."""
        x = real_tensor("x", x)
        y = x if self.sensors is None else x @ self.sensors.T
        return y if v is None else y + real_tensor("v", v)

    def step_response(self, rounds: int) -> Tensor:
        """y after 1, 2, … rounds of a unit step in each action, under K0: (rounds, dy, du)."""
        if self.batch is not None:
            raise ValueError("step_response takes one plant, not a batch")
        powers = matrix_powers(self._loop(self.gain), integer("rounds", rounds), self.sensors)
        return (powers @ self.B).cumsum(0)

    def step(self, x: Any, u: Any, w: Any = None) -> Tensor:
        """The next state, from x (..., dx) and u (..., du). Without `w` there is no noise."""
        x, u = real_tensor("x", x), real_tensor("u", u)
        x, u = torch.atleast_1d(x, u)
        for name, value, size in (("x", x, self.dx), ("u", u, self.du)):
            if value.shape[-1:] != (size,):
                raise ValueError(f"{name} must end in an axis of {size}, got {tuple(value.shape)}")
        x_next = apply(self.A, x) + apply(self.B, u)
        return x_next if w is None else x_next + real_tensor("w", w)

    def sample_noise(self, steps: int, seed: int = 0, batch: int | None = None) -> Tensor:
        """(steps, dx), or (steps, batch, dx) in which member i has the noise of `seed + i`."""
        return self._sample(self.noise, self.dx, steps, integer("seed", seed, 0), batch)

    def sample_sensor_noise(self, steps: int, seed: int = 0, batch: int | None = None) -> Tensor:
        """The same for v."""
        noise, seed = self.sensor_noise or GaussianNoise(0), integer("seed", seed, 0)
        return self._sample(noise, self.dy, steps, seed + SENSOR_SEEDS, batch)

    def _sample(self, noise: Noise, size: int, steps: int, seed: int, batch: int | None) -> Tensor:
        batch = self.batch if batch is None else integer("batch", batch)
        require_room("the noise", integer("steps", steps) * (batch or 1) * size, "lower steps")

        def draw(member: int) -> Tensor:
            return noise.sample(steps, size, torch.Generator("cpu").manual_seed(seed + member))

        first = draw(0)
        if first.ndim == 3 and first.shape[1] != batch:
            raise ValueError(f"the noise is for a batch of {first.shape[1]}, the run's is {batch}")
        if batch is None or first.ndim == 3:
            return first
        return torch.stack([first, *map(draw, range(1, batch))], 1)

    def spectral_radius(self, gain: Any = None) -> Tensor:
        """Of A + B K, by default for the plant's own K0. Below 1 is stable."""
        return spectral_radius(
            self._loop(self.gain if gain is None else finite_tensor("gain", gain))
        )

    def _loop(self, gain: Tensor) -> Tensor:
        return self.A + self.B @ (gain if self.sensors is None else gain @ self.sensors)

    def lqr(self, Q: Any = 1.0, R: Any = 1.0) -> Tensor:
        """The gain K of u = +K x, of shape (du, dx), that minimises xᵀQx + uᵀRu."""
        weights = quadratic_weights(Q, R, self.dx, self.du)
        shape = np.broadcast_shapes(self.A.shape[:-2], self.B.shape[:-2])
        dynamics = torch.cat([m.expand(*shape, -1, -1) for m in (self.A, self.B)], -1)
        gain = riccati_gain(dynamics, weights.expand(*shape, -1, -1), 30)
        if not gain.isfinite().all() or (spectral_radius(self.A + self.B @ gain) >= 1).any():
            raise ValueError(f"no gain stabilises {self.name}")
        return gain

    def __repr__(self) -> str:
        batch = "" if self.batch is None else f", batch={self.batch}"
        sensors = "" if self.sensors is None else f", dy={self.dy}"
        return f"LinearSystem({self.name!r}, dx={self.dx}, du={self.du}{sensors}{batch})"


def _as_noise(noise: Any, size: int) -> Noise:
    noise = noise if isinstance(noise, Noise) else RecordedNoise(noise)
    noise.covariance(size)  # refuses noise of another size
    return noise


def _sample_time(model: Any, dt: float | None) -> float | None:
    if not model.dt and dt is None:
        raise ValueError("the model is continuous, so dt is required to discretise it")
    if not model.dt or model.dt is True:
        return None if dt is None else positive("dt", dt)
    if dt is not None and not math.isclose(dt, model.dt):
        raise ValueError(f"the model is already discrete with dt={model.dt}, got dt={dt}")
    return model.dt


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
