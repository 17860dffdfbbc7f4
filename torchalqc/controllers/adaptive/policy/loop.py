"""The fitted plant in closed loop."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._linalg import TINY, clip_radius, eye_like, inner, lyapunov, matrix_powers, with_gain
from ..model import Model

SLOWEST = 0.995  # early fits are often unstable, though the gain in use is known not to be
DOUBLINGS = 9  # sums run over 2⁹ rounds, after which the slowest loop has under 1% left


class Loop(NamedTuple):
    """The fitted plant under one gain, priced by the quadratic model zᵀ weights z of the cost."""

    gain: Tensor
    matrix: Tensor  # A + B K
    B: Tensor
    value: Tensor  # P, the cost to go from a state
    covariance: Tensor  # of the state
    cost: Tensor  # of a round
    action_price: Tensor  # R + Bᵀ P B, the cost of straying from the gain for one round

    @classmethod
    def close(cls, model: Model, gain: Tensor, weights: Tensor) -> "Loop":
        dx, lift = gain.shape[-1], with_gain(gain)
        matrix, B = clip_radius(model.dynamics @ lift, SLOWEST), model.dynamics[..., dx:]
        noise = model.noise_root @ model.noise_root.mT
        sources = torch.stack([lift.mT @ weights @ lift, noise])
        value, covariance = lyapunov(torch.stack([matrix.mT, matrix]), sources, DOUBLINGS)
        price = weights[:, dx:, dx:] + B.mT @ value @ B
        return cls(gain, matrix, B, value, covariance, inner(value, noise) + TINY, price)

    def where(self, chosen: Tensor, other: "Loop") -> "Loop":
        pairs = zip(self, other, strict=True)
        return Loop(*(a.where(chosen.view(-1, *[1] * (a.ndim - 1)), b) for a, b in pairs))

    @property
    def direct(self) -> Tensor:
        """What an action added to K x does to z in its own round."""
        dx = self.gain.shape[-1]
        return torch.nn.functional.pad(eye_like(self.B), (0, 0, dx, 0))

    def impulse_responses(self, depth: int) -> tuple[Tensor, Tensor]:
        """z over `depth` rounds, from a push on the state and from an added action."""
        to_noise = matrix_powers(self.matrix, depth, with_gain(self.gain))
        later = (to_noise[:, :-1].flatten(1, 2) @ self.B).unflatten(1, (depth - 1, -1))
        return to_noise, torch.cat([self.direct.unsqueeze(1), later], 1)

    def steady_responses(self) -> tuple[Tensor, Tensor]:
        """Where z settles under a constant push on the state, and under a constant added action."""
        settle = torch.linalg.inv_ex(eye_like(self.matrix) - self.matrix).inverse
        to_noise = with_gain(self.gain) @ settle
        return to_noise, to_noise @ self.B + self.direct
