"""What error in B does to the gain, and so how far to trust it."""

from typing import NamedTuple

from torch import Tensor

from ...._linalg import TINY, diagonal, eigh, inner, invert_lower, root, solve
from ..model import Model
from .loop import Loop

# Error in B makes an action add noise, so even a free action has a cost. This is the share of
# that noise's cost that is charged, as cautious control does.
CAUTION = 0.4
JITTER = 1e-9  # of a diagonal, so that its matrix is definite after rounding


class GainError(NamedTuple):
    """How error in B spreads to the best gain, along axes where the errors are independent.

    Feedback alone cannot tell B from A, so B is known only through V, the part of past actions
    that no gain explains. With Λ = R + Bᵀ P B, the gain's error along action axis i costs
    variance[i] · sensitivity a round.
    """

    action_axes: Tensor  # columns are actions that cost 1
    variance: Tensor  # the eigenvalues of (ΛV)⁻¹
    unaided: Tensor  # the same without the prior
    sensitivity: Tensor
    evidence: Tensor  # the t² with which each action axis is known to move the state at all

    @classmethod
    def of(cls, model: Model, loop: Loop) -> "GainError":
        dx, unknown = model.noise_root.shape[-1], model.action_error
        weight = loop.action_weight + CAUTION * loop.cost[:, None, None] * unknown
        covariance = loop.covariance.clone()
        for matrix in (weight, covariance):
            diagonal(matrix).mul_(1 + JITTER).add_(TINY)  # no noise reaches a past context
        actions, states = invert_lower(root(weight)).mT, root(covariance)
        variance, turn = eigh(actions.mT @ unknown @ actions)
        lever = model.noise_root.mT @ loop.value[:, :dx] @ loop.matrix @ states
        actions, variance = actions @ turn, variance.clamp(min=TINY)
        effect = (invert_lower(model.noise_root) @ loop.B[:, :dx] @ actions).square().sum(1)
        # The prior may credit an action with what the plant does by itself, so it has no say here.
        unaided = (model.unaided_error @ actions * actions).sum(1).maximum(variance)
        evidence = (effect / unaided - dx).clamp(min=1)  # less what chance gives
        return cls(actions, variance, unaided, inner(lever, lever), evidence)

    def shrink(self, gain: Tensor, given: Tensor, unproven: float) -> Tensor:
        """Keep the `given` gain along the action axes whose t² is about `unproven` or less."""
        proven = (1 - (unproven / self.evidence) ** 2).clamp(min=0).unsqueeze(-1)
        return given + self.action_axes @ (proven * solve(self.action_axes, gain - given))
