"""The fitted plant in closed loop."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._linalg import TINY, clip_radius, inner, lyapunov, with_gain
from .identification import Fit

SLOWEST = 0.995  # early fits are often unstable, though the gain in use is known not to be


@dataclass
class Loop:
    """The fitted plant under one gain, priced by the quadratic model zᵀ weights z of the cost."""

    gain: Tensor
    matrix: Tensor  # A + B K
    B: Tensor
    value: Tensor  # P, the cost to go from a state
    covariance: Tensor  # of the state
    cost: Tensor  # of a round
    action_price: Tensor  # R + Bᵀ P B, the cost of straying from the gain for one round

    @classmethod
    def close(cls, fit: Fit, gain: Tensor, weights: Tensor) -> "Loop":
        dx, lift = gain.shape[-1], with_gain(gain)
        matrix, B = clip_radius(fit.dynamics @ lift, SLOWEST), fit.dynamics[..., dx:]
        noise = fit.colour @ fit.colour.mT
        sources = torch.stack([lift.mT @ weights @ lift, noise])
        value, covariance = lyapunov(torch.stack([matrix.mT, matrix]), sources, 9)
        price = weights[:, dx:, dx:] + B.mT @ value @ B
        return cls(gain, matrix, B, value, covariance, inner(value, noise) + TINY, price)

    def where(self, chosen: Tensor, other: "Loop") -> "Loop":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Loop(*(a.where(chosen.view(-1, *[1] * (a.ndim - 1)), b) for a, b in pairs))
