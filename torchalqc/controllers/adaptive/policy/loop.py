"""The fitted plant in closed loop."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._linalg import TINY, clip_radius, eye_like, inner, lyapunov, matrix_powers, with_gain
from ..common import visible
from ..model import Model

SLOWEST = 0.995  # early fits are often unstable, though the gain in use is known not to be
DOUBLINGS = 9  # sums run over 2⁹ rounds, after which the slowest loop has under 1% left


class Loop(NamedTuple):
    """The fitted plant under one gain, priced by the quadratic model zᵀ weights z of the cost."""

    gain: Tensor
    matrix: Tensor  # A + B K, less the permanent part
    permanent: Tensor  # the projection on the modes that never fade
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
        return cls(
            gain, matrix, 0 * matrix, B, value, covariance, inner(value, noise) + TINY, price
        )

    def where(self, chosen: Tensor, other: "Loop") -> "Loop":
        pairs = zip(self, other, strict=True)
        return Loop(*(a.where(chosen.view(-1, *[1] * (a.ndim - 1)), b) for a, b in pairs))

    def _to_z(self, dz: int) -> tuple[Tensor, Tensor]:
        """What the state, and an action added to K ξ, do to z in their own round."""
        du = self.B.shape[-1]
        direct = torch.nn.functional.pad(eye_like(self.B), (0, 0, dz - du, 0))
        return visible(with_gain(self.gain).mT, dz, du).mT, direct

    def impulse_responses(self, depth: int, dz: int) -> tuple[Tensor, Tensor]:
        """z over `depth` rounds, from a push on the state and from an added action."""
        lift, direct = self._to_z(dz)
        to_noise = matrix_powers(self.matrix, depth, lift)
        later = (to_noise[:, :-1].flatten(1, 2) @ self.B).unflatten(1, (depth - 1, -1))
        return to_noise, torch.cat([direct.unsqueeze(1), later], 1)

    def steady_responses(self, dz: int) -> tuple[Tensor, Tensor]:
        """Where z settles under a constant push on the state, and under a constant added action."""
        lift, direct = self._to_z(dz)
        to_noise = lift @ torch.linalg.inv_ex(eye_like(self.matrix) - self.matrix).inverse
        return to_noise, to_noise @ self.B + direct
