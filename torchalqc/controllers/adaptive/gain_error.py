"""What error in B does to the gain, and so how far to trust it and how much to probe."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._linalg import (
    TINY,
    diagonal,
    finite,
    invert_lower,
    root,
)
from .identification import Fit
from .loop import Loop
from .tuning import Tuning

UNPROVEN = 4.0  # t² up to which an action may well do nothing


@dataclass
class GainError:
    """How error in B spreads to the best gain, along axes where the errors are independent.

    Feedback alone cannot tell B from A, so B is known only through V, the part of past actions
    that no gain explains. With Λ the price of an action, a gain that is off by 1 along action
    axis i and state axis j costs 1 a round, and the estimate is off there by a variance of
    ignorance[i] · sensitivity[j].
    """

    action_axes: Tensor  # columns are actions that cost 1
    state_axes: Tensor  # columns are typical states
    ignorance: Tensor  # the eigenvalues of (ΛV)⁻¹
    sensitivity: Tensor
    evidence: Tensor  # the t² with which each action axis is known to move the state at all

    @classmethod
    def of(cls, fit: Fit, loop: Loop) -> "GainError":
        dx = loop.gain.shape[-1]
        unknown = fit.doubt[..., dx:].mT @ fit.doubt[..., dx:]
        price = loop.action_price + 0.4 * loop.cost[:, None, None] * unknown
        diagonal(price).mul_(1 + 1e-12)
        actions = invert_lower(root(price)).mT
        ignorance, turn = torch.linalg.eigh(finite(actions.mT @ unknown @ actions))
        covariance = loop.covariance.clone()
        diagonal(covariance).mul_(1 + 1e-9)
        states = root(covariance)
        lever = fit.colour.mT @ loop.value @ loop.matrix @ states
        sensitivity, state_turn = torch.linalg.eigh(finite(lever.mT @ lever))
        axes = actions @ turn, states @ state_turn
        ignorance = ignorance.clamp(min=TINY)
        evidence = (invert_lower(fit.colour) @ loop.B @ axes[0]).square().sum(1) / ignorance
        return cls(
            *axes, ignorance, sensitivity.clamp(min=0), (evidence - dx).nan_to_num(0.0).clamp(min=1)
        )

    def shrink(self, gain: Tensor, given: Tensor, scepticism: Tensor, cost: Tensor) -> Tensor:
        """Keep the given gain along the axes where `gain` differs by little more than chance."""
        change = torch.linalg.solve_ex(self.action_axes, gain - given).result @ self.state_axes
        chance = self.ignorance.unsqueeze(-1) * self.sensitivity.unsqueeze(-2)
        # The more of a round's `cost` a mistake would add, the more evidence a change needs.
        needed = scepticism[:, None, None] * (1 + 2 * (20 * chance / cost[:, None, None]).log1p())
        kept = change * (1 - needed * chance / (change.square() + TINY)).clamp(min=0)
        kept = self.action_axes @ (
            kept * (1 - (UNPROVEN / self.evidence) ** 2).clamp(min=0).unsqueeze(-1)
        )
        return given + finite(torch.linalg.solve_ex(self.state_axes, kept, left=False).result)

    def probes(
        self,
        cost: Tensor,
        withheld: Tensor,
        budget: Tensor,
        outlook: Tensor,
        length: Tensor,
        tuning: Tuning,
    ) -> Tensor:
        """A root of the covariance of the probes for an epoch of `length` rounds.

        Error costs s · tr(ΛV)⁻¹ a round, for s the total sensitivity, and probes cost tr(ΛV). Over
        `outlook` rounds the sum is least at ΛV = √(s · outlook) I, and probes make up what V lacks
        of that. Their size comes from the noise and the model, never from the states that probing
        produced, which would feed back. `budget` is the most that all of V may cost.
        """
        du = self.ignorance.shape[-1]
        # A saving `withheld` for want of evidence is a cost of error too, and one that may last.
        sensitivity = self.sensitivity.sum(-1).maximum(3 * withheld / self.ignorance.sum(-1))
        wanted = tuning.exploration * (sensitivity * outlook).sqrt()
        deficit = (wanted.minimum(budget / du)[:, None] - 1 / self.ignorance).clamp(min=0)
        spend = (deficit / length[:, None]).minimum(tuning.probe_cost * cost[:, None] / du)
        return finite(self.action_axes * spend.sqrt().unsqueeze(-2))
