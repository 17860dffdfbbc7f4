"""What error in B does to the gain, and so how far to trust it."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._linalg import TINY, diagonal, eigh, invert_lower, root, solve
from ..model import Model
from .loop import Loop

UNPROVEN = 4.0  # t² up to which an action may well do nothing
# Error in B makes an action add noise, so even a free action has a price. This is the share of
# that noise's cost that is charged, as cautious control does.
CAUTION = 0.4
DEAR_MISTAKE = 0.05  # of a round's cost. Each factor e past this asks for two variances more.
JITTER = 1e-9  # of a diagonal, so that its matrix is definite after rounding


class GainError(NamedTuple):
    """How error in B spreads to the best gain, along axes where the errors are independent.

    Feedback alone cannot tell B from A, so B is known only through V, the part of past actions
    that no gain explains. With Λ the price of an action, a gain that is off by 1 along action
    axis i and state axis j costs 1 a round, and the estimate is off there by a variance of
    variance[i] · sensitivity[j].
    """

    action_axes: Tensor  # columns are actions that cost 1
    state_axes: Tensor  # columns are typical states
    variance: Tensor  # the eigenvalues of (ΛV)⁻¹
    unaided: Tensor  # the same without the prior
    sensitivity: Tensor
    evidence: Tensor  # the t² with which each action axis is known to move the state at all

    @classmethod
    def of(cls, model: Model, loop: Loop) -> "GainError":
        dx, unknown = model.noise_root.shape[-1], model.action_error
        price = loop.action_price + CAUTION * loop.cost[:, None, None] * unknown
        covariance = loop.covariance.clone()
        for matrix in (price, covariance):
            diagonal(matrix).mul_(1 + JITTER).add_(TINY)  # no noise reaches a past context
        actions, states = invert_lower(root(price)).mT, root(covariance)
        variance, turn = eigh(actions.mT @ unknown @ actions)
        lever = model.noise_root.mT @ loop.value[:, :dx] @ loop.matrix @ states
        sensitivity, state_turn = eigh(lever.mT @ lever)
        actions, variance = actions @ turn, variance.clamp(min=TINY)
        effect = (invert_lower(model.noise_root) @ loop.B[:, :dx] @ actions).square().sum(1)
        # The prior may credit an action with what the plant does by itself, so it has no say here.
        unaided = (model.unaided_error @ actions * actions).sum(1).maximum(variance)
        evidence = (effect / unaided - dx).clamp(min=1)  # less what chance gives
        states, sensitivity = states @ state_turn, sensitivity.clamp(min=0)
        return cls(actions, states, variance, unaided, sensitivity, evidence)

    def shrink(self, gain: Tensor, given: Tensor, trust: Tensor, cost: Tensor) -> Tensor:
        """Keep the `given` gain along the axes where `gain` differs by little more than chance.

        This is the non-negative garrote. With more `trust` in the given gain, more is kept.
        """
        change = solve(self.action_axes, gain - given) @ self.state_axes
        chance = self.variance.unsqueeze(-1) * self.sensitivity.unsqueeze(-2)
        dearness = (chance / (DEAR_MISTAKE * cost[:, None, None])).log1p()
        needed = trust[:, None, None] * (1 + 2 * dearness)
        kept = change * (1 - needed * chance / (change.square() + TINY)).clamp(min=0)
        proven = (1 - (UNPROVEN / self.evidence) ** 2).clamp(min=0).unsqueeze(-1)
        kept = self.action_axes @ (kept * proven)
        return given + torch.linalg.solve_ex(self.state_axes, kept, left=False).result
