"""The paper's constants and bounds, as plain formulas.

`kappa` and `gamma` are the (κ, γ) of strong stability, `noise_bound` is W, `radius` is R_M and
`input_bound` is R_B ≥ ‖B‖.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from ._checks import covariance_root, finite_tensor, integer, positive, probability

__all__ = [
    "ControlTheorem",
    "HiddenTransformTheorem",
    "covering_policy_class",
    "gaussian_noise_bound",
    "strong_stability",
]


def _at_least_one(name: str, value: float) -> None:
    if positive(name, value) < 1:
        raise ValueError(f"the theorem needs {name} ≥ 1, got {value}")


def _check_stability(kappa: float, gamma: float) -> None:
    _at_least_one("kappa", kappa)
    if positive("gamma", gamma) > 1:
        raise ValueError(f"gamma must be in (0, 1], got {gamma}")


@dataclass(frozen=True, kw_only=True)
class ControlTheorem:
    """Algorithm 1's parameters and guarantee, for 1-Lipschitz costs and noise bounded by W.

    Attributes:
        horizon: The number of rounds T.
        kappa, gamma: The plant's strong stability, ‖Aᵏ‖ ≤ κ (1 − γ)ᵏ.
        noise_bound, input_bound: W ≥ ‖w‖, and R_B ≥ ‖B‖.
        radius: R_M, the largest norm of a policy that regret is measured against.
        delta: The chance that the guarantee fails.

    Example:
        >>> ControlTheorem(dx=1, du=1, horizon=1000, kappa=1, gamma=0.5, noise_bound=1).memory
        14
    """

    dx: int
    du: int
    horizon: int
    kappa: float
    gamma: float
    noise_bound: float
    input_bound: float = 1.0
    radius: float = 1.0
    delta: float = 0.05

    def __post_init__(self) -> None:
        integer("dx", self.dx)
        integer("du", self.du)
        integer("horizon", self.horizon, 8)
        probability("delta", self.delta)
        _check_stability(self.kappa, self.gamma)
        for name in ("noise_bound", "input_bound", "radius"):
            _at_least_one(name, getattr(self, name))

    @property
    def memory(self) -> int:
        """H, rounded up."""
        return math.ceil(math.log(self.horizon) / self.gamma)

    @property
    def observation_size(self) -> int:
        """dΨ."""
        return self.memory * self.du + (self.memory - 1) * self.dx

    @property
    def n_experts(self) -> int:
        """One for each sign χ and entry k of P(M)."""
        return 2 * self.observation_size * (2 * self.memory - 1) * self.dx

    @property
    def noise_ridge(self) -> float:
        """λ_w."""
        size = self.kappa * self.noise_bound * self.radius * self.input_bound
        return 5 * size**2 * self.memory / self.gamma

    @property
    def model_ridge(self) -> float:
        """λ_Ψ."""
        return 2 * (self.noise_bound * self.radius * self.memory) ** 2

    @property
    def _complexity(self) -> float:
        return (self.dx * self.kappa) ** 2 + self.du * self.input_bound**2

    @property
    def optimism(self) -> float:
        """α."""
        size = self.noise_bound * self.radius * self.input_bound * self.kappa**2
        confidence = math.log(24 * self.horizon**2 / self.delta)
        spread = math.sqrt((self.memory / self.gamma) ** 3 * self._complexity * confidence)
        return 21 * size * (self.dx + self.du) * spread

    @property
    def learning_rate(self) -> float:
        """η_G."""
        return self.radius**2 / self.optimism * math.sqrt(2 * self.memory / self.horizon)

    @property
    def regret_bound(self) -> float:
        """Holds with probability 1 − δ against any policy of this memory and radius."""
        size = self.noise_bound * (self.radius * self.input_bound) ** 2 * self.kappa**3
        confidence = math.log(48 * self.horizon**2 / self.delta) ** 6
        width = self.dx * (self.dx + self.du) ** 3 * math.log(6 * self.observation_size**2)
        constant = 43261 * size * self.gamma**-8 * self._complexity * confidence
        return constant * math.sqrt(self.horizon * width)

    @property
    def epoch_bound(self) -> float:
        """The most epochs that a run can have."""
        return 2 * (self.dx + self.du) * self.memory * math.log(self.horizon)

    @property
    def reach(self) -> float:
        """R_max, a bound on ‖(x_t, u_t)‖. Quadratic costs are divided by twice this."""
        action = self.noise_bound * self.radius * math.sqrt(self.memory)
        return math.hypot(2 * self.kappa * self.input_bound * action / self.gamma, action)


@dataclass(frozen=True, kw_only=True)
class HiddenTransformTheorem:
    """Algorithm 2's parameters and guarantee, for 1-Lipschitz losses.

    Every action has norm at most `diameter` / 2, and the hidden map at most `transform_bound`.

    The noise has norm at most `noise_bound`. Over `horizon` rounds the guarantee fails with a
    chance of at most `delta`.
    """

    action_dim: int
    output_dim: int
    horizon: int
    diameter: float
    transform_bound: float
    noise_bound: float
    delta: float = 0.05

    def __post_init__(self) -> None:
        integer("action_dim", self.action_dim)
        integer("output_dim", self.output_dim)
        integer("horizon", self.horizon, 8)
        probability("delta", self.delta)
        positive("diameter", self.diameter)
        positive("transform_bound", self.transform_bound)
        positive("noise_bound", self.noise_bound, or_zero=True)

    @property
    def _noise_term(self) -> float:
        confidence = math.log(2 * self.horizon / self.delta)
        return self.noise_bound * self.output_dim * math.sqrt(8 * confidence)

    @property
    def optimism(self) -> float:
        """α."""
        bias = math.sqrt(2) * self.diameter * self.transform_bound
        return math.sqrt(self.action_dim) * (self._noise_term + bias)

    @property
    def ridge(self) -> float:
        """λ."""
        return self.diameter**2

    @property
    def learning_rate(self) -> float:
        """η_G."""
        slope = 2 * self.optimism / self.diameter + self.transform_bound
        return self.diameter / (slope * math.sqrt(self.horizon))

    @property
    def selector_rate(self) -> float:
        """η_M."""
        span = 2 * self.optimism + self.diameter * self.transform_bound
        return math.sqrt(math.log(2 * self.action_dim) / self.horizon) / (2 * span)

    @property
    def regret_bound(self) -> float:
        """Holds with probability 1 − δ against the best fixed action."""
        size = self._noise_term + self.diameter * self.transform_bound
        confidence = math.log(4 * self.action_dim * self.horizon**2 / self.delta)
        return 77 * self.action_dim**1.5 * size * math.sqrt(self.horizon) * confidence

    @property
    def epoch_bound(self) -> float:
        """The most epochs that a run can have."""
        return 2 * self.action_dim * math.log(self.horizon)


def strong_stability(matrix: Any, gain: Any = None) -> tuple[float, float]:
    """A pair (κ, γ) with `matrix` = Q L Q⁻¹, ‖L‖ ≤ 1 − γ and ‖Q‖‖Q⁻¹‖ ≤ κ.

    For a closed loop A + B K, pass K as `gain`, since κ must bound ‖K‖ too. Many pairs are valid:
    this is the one with the least κ/γ among Lyapunov certificates at a range of decay rates.
    """
    loop = finite_tensor("matrix", matrix).numpy()
    if loop.ndim != 2 or loop.shape[0] != loop.shape[1] or not loop.size:
        raise ValueError(f"matrix must be square, got shape {loop.shape}")
    radius = abs(np.linalg.eigvals(loop)).max()
    if radius >= 1:
        raise ValueError(f"matrix must be stable, but its spectral radius is {radius:.4g}")
    least = 1.0 if gain is None else max(1.0, np.linalg.norm(finite_tensor("gain", gain), 2))
    pairs: list[tuple[Any, Any]] = []
    for decay in radius + (1 - radius) * np.geomspace(0.01, 0.99, 12):
        energy = scipy.linalg.solve_discrete_lyapunov(loop.T / decay, np.eye(len(loop)))
        values, vectors = np.linalg.eigh(energy)
        if values[0] > 0:
            basis = vectors / np.sqrt(values)
            contraction = np.linalg.norm(np.linalg.solve(basis, loop @ basis), 2)
            pairs.append((max(least, math.sqrt(values[-1] / values[0])), 1 - contraction))
    pairs.append((least, 1 - np.linalg.norm(loop, 2)))
    valid = [pair for pair in pairs if pair[1] > 0]
    if not valid:
        raise ValueError("matrix is too ill-conditioned to certify its stability in float64")
    kappa, gamma = min(valid, key=lambda pair: pair[0] / pair[1])
    return float(kappa), float(gamma)


def covering_policy_class(kappa: float, gamma: float, du: int, horizon: int) -> tuple[int, float]:
    """The (memory, radius) at which disturbance-action policies cover the (κ, γ)-stable gains.

    The gain K is the policy M^[h] = K (A + B K)^{h−1}, whose Frobenius norm is at most
    κ²√(du/γ), and whose taps past γ⁻¹ log T are below κ²/T.
    """
    _check_stability(kappa, gamma)
    memory = math.ceil(math.log(integer("horizon", horizon, 2)) / gamma)
    return memory, kappa**2 * math.sqrt(integer("du", du) / gamma)


def gaussian_noise_bound(covariance: Any, horizon: int, delta: float = 0.05) -> float:
    """W = √(5 dx ‖Σ‖ log(2T/δ)), which all T draws respect with probability 1 − δ.

    With it the theorem covers Gaussian noise, for T ≥ 12, with probability 1 − 2δ.
    """
    matrix = finite_tensor("covariance", covariance)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"covariance must be a square matrix, got shape {tuple(matrix.shape)}")
    largest = np.linalg.norm(covariance_root("covariance", matrix), 2) ** 2
    confidence = math.log(2 * integer("horizon", horizon) / probability("delta", delta))
    return math.sqrt(5 * len(matrix) * largest * confidence)
