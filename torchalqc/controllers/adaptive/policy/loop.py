"""The fitted plant in closed loop."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._linalg import TINY, clip_radius, eye_like, inner, lyapunov, matrix_powers, with_gain
from ..common import visible
from ..model import Model

SLOWEST = 0.995  # early fits are often unstable, though the gain in use is known not to be
SLOWEST_WITH_LOADS = 0.999  # a model of a window may rightly have lags of hundreds of rounds
LASTING = 1e-6  # a mode that fades by less than this in a round is permanent
DOUBLINGS = 9  # sums run over 2⁹ rounds, after which the slowest loop has under 1% left


class Loop(NamedTuple):
    """The fitted plant under one gain, with the quadratic model zᵀ weights z of the cost."""

    gain: Tensor
    matrix: Tensor  # A + B K, less the permanent part
    permanent: Tensor  # the projection on the modes that never fade
    B: Tensor
    value: Tensor  # P, the cost to go from a state
    covariance: Tensor  # of the state
    cost: Tensor  # of a round
    action_weight: Tensor  # R + Bᵀ P B, the cost of straying from the gain for one round

    @classmethod
    def close(
        cls, model: Model, gain: Tensor, task: Tensor, total: Tensor, lasting: bool
    ) -> "Loop":
        """`task` weighs (ξ, u) as the cost does, and `total` adds the penalty on the model's error.

        The model may have `lasting` loads: modes at 1 that no action reaches. They are split off
        (Beveridge and Nelson).
        """
        states, lift = gain.shape[-1], with_gain(gain)
        matrix, B = model.dynamics @ lift, model.dynamics[..., states:]
        permanent = torch.zeros_like(matrix)
        if lasting:
            slow = LASTING * torch.linalg.inv_ex((1 + LASTING) * eye_like(matrix) - matrix).inverse
            permanent = slow @ slow
        matrix = clip_radius(matrix - permanent, SLOWEST_WITH_LOADS if lasting else SLOWEST)
        unseen = states - model.noise_root.shape[-1]
        noise = pad(model.noise_root @ model.noise_root.mT, (0, unseen, 0, unseen))
        sources = torch.stack([lift.mT @ total @ lift, noise])
        value, covariance = lyapunov(torch.stack([matrix.mT, matrix]), sources, DOUBLINGS)
        cost = inner(lift.mT @ task @ lift, covariance) + TINY
        action_weight = total[:, states:, states:] + B.mT @ value @ B
        return cls(gain, matrix, permanent, B, value, covariance, cost, action_weight)

    def where(self, chosen: Tensor, other: "Loop") -> "Loop":
        pairs = zip(self, other, strict=True)
        return Loop(*(a.where(chosen.view(-1, *[1] * (a.ndim - 1)), b) for a, b in pairs))

    def _to_z(self, dz: int) -> tuple[Tensor, Tensor]:
        """What the state, and an action added to K ξ, do to z in their own round."""
        du = self.B.shape[-1]
        direct = pad(eye_like(self.B), (0, 0, dz - du, 0))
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
