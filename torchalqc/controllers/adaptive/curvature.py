"""The cost's curvature, from gradients alone, so that kinks count too."""

import torch
from torch import Tensor

from ..._linalg import TINY, diagonal
from ...nn.part import Members, Part
from ...nn.streams import RandomStream


def whitened_draws(size: int) -> Tensor:
    """A fixed pool of sets of normal draws, (sets, draws, size).

    Each set has mean 0 and covariance I exactly, so that a quadratic cost is averaged exactly.
    Its second half mirrors its first.
    """
    pairs = max(12, 3 * size)
    sets = max(7, min(127, 2**21 // (pairs * size)))
    half = torch.linalg.qr(RandomStream(1, 0).normal(sets, pairs, size)[0]).Q * pairs**0.5
    return torch.cat([half, -half], 1)


def stein_hessian(stein: Tensor, spread: Tensor) -> Tensor:
    """The smoothed Hessian, from the mean of e ∇cᵀ over z = centre + spread · e.

    Each entry is measured twice. Sampling error scales with the gradient that it was measured
    from, so the reading from the flatter coordinate gets the larger weight.
    """
    spread = spread.unsqueeze(1)
    scaled = stein * spread
    energy = scaled.square().sum(1, keepdim=True).add_(TINY)
    weighted = scaled * energy.mT
    return (weighted + weighted.mT).div_((energy + energy.mT).mul_(spread * spread.mT))


class Curvature(Part):
    """A long average of the Hessian to plan with, and a short one to notice when that is stale."""

    def __init__(self, batch: int, size: int, window: int) -> None:
        super().__init__(batch)
        self.window = window
        self.averages = self.keep("averages", 2, size, size)
        self.seen = self.keep("seen", 1)
        self.planned = self.keep("planned", size)
        self.refresh()

    def refresh(self) -> None:
        self._windows = self.seen.new_tensor([self.window, 16])

    def update(self, hessian: Tensor) -> None:
        # Where the cost is flat there is nothing to plan for, so the last shape seen is kept.
        curved = diagonal(hessian).amax(-1, keepdim=True) > 0
        self.seen.add_(curved)
        weight = curved / (self.seen / 2 + 1).minimum(self._windows)
        self.averages.lerp_(hessian.unsqueeze(1), weight.view(-1, 2, 1, 1))

    def start(self, members: Members, guess: Tensor) -> None:
        self.averages[members] = guess.diag_embed().unsqueeze(1)
        self.seen[members] = 0

    def stale(self, spread: Tensor) -> Tensor:
        """Whether some coordinate that matters now weighs far more or less than was planned."""
        now = diagonal(self.averages[:, 1]).abs() * spread.square()
        planned = self.planned * spread.square()
        slack = 0.05 * now.sum(-1, keepdim=True).minimum(planned.sum(-1, keepdim=True)) + TINY
        ratio = (now + slack) / (planned + slack)
        return ((ratio > 4) | (ratio < 1 / 8)).any(-1)

    def take(self, members: Members, restart: Tensor) -> Tensor:
        """The Hessian to plan with. Members that `restart` drop their long average."""
        averages = self.averages[members]
        hessian = averages[:, 1].where(restart[:, None, None], averages[:, 0])
        self.averages[members, 0] = hessian
        self.seen[members] = self.seen[members].where(~restart[:, None], 32.0)
        self.planned[members] = diagonal(hessian).abs()
        return hessian
