"""What keeps a Newton step on F sensible when the cost is not a quadratic.

A cost such as |x| is flat on both sides of its kink, so the curvature that is read there would
send the step to infinity. Each remedy is sized by the Hessian that the base gain was designed for.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._linalg import TINY, diagonal, kron
from ....nn.part import Part
from ..tuning import Tuning
from .paths import Paths

LEAST_DAMPING = 1e-4  # so that a cost which is flat in some direction has a step


class Restraint(Part):
    def __init__(self, batch: int, dz: int, signals: int, tuning: Tuning) -> None:
        super().__init__(batch)
        self._tuning = tuning
        self.hessian = self.keep("hessian", 1, 1, dz, dz)
        self.std = self.keep("std", 1, dz)  # of the data
        self.context_std = self.keep("context_std", signals)

    def adopt(self, members: Tensor, hessian: Tensor, std: Tensor) -> None:
        """`std` is that of (x, u, context)."""
        dz = hessian.shape[-1]
        self.hessian[members, 0, 0] = hessian
        self.std[members, 0], self.context_std[members] = std[:, :dz], std[:, dz:]

    def scales(self, width: Tensor, kink: Tensor) -> tuple[Tensor, Tensor]:
        """The damping, as a multiple of the Hessian, and the trust region's radius along each of z.

        `kink` is the slope that no quadratic explains. Both results lead with (batch, experts).
        """
        span, tuning = torch.hypot(width, self.std), self._tuning
        curvature = (span.square() * diagonal(self.hessian[:, 0])).sum(-1) + TINY
        damping = (span * kink).norm(dim=-1) / (tuning.kink_reach * curvature) + LEAST_DAMPING
        return damping[..., None, None], (tuning.longest_step * span)[:, :, None, :, None]

    def context_prior(self, paths: Paths) -> Tensor:
        """A ridge on the answer to context, which few rounds cannot tell from the offset."""
        variance = self.context_std.square() + paths.contexts.var(1)
        curvature = paths.steady.mT @ self.hessian[:, 0, 0] @ paths.steady
        ridge = kron(curvature, pad(variance, (1, 0)).diag_embed())
        return self._tuning.context_prior * ridge.unsqueeze(1)
