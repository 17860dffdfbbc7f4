"""Clouds of points on which to read a cost, and the curvature that its gradients there show.

Stein's identity, E[ξ ∇cᵀ] = rootᵀ E[∇²c] for z = centre + root · ξ and standard normal ξ, gives
curvature from gradients alone, so kinks count too.
"""

import torch
from torch import Tensor

from ..._linalg import TINY
from ...nn.streams import RandomStream


def whitened_draws(sets: int, pairs: int, size: int) -> Tensor:
    """A fixed pool of sets of mirrored normal draws, (sets, 2 · pairs, size).

    Each set has mean 0 and covariance I exactly, so that a quadratic cost is averaged exactly.
    """
    half = torch.linalg.qr(RandomStream(1, 0).normal(sets, pairs, size)[0]).Q * pairs**0.5
    return torch.cat([half, -half], 1)


def stein_hessian(moment: Tensor, width: Tensor) -> Tensor:
    """The mean Hessian, from the `moment` E[ξ ∇cᵀ] of a cloud whose root is the row `width`.

    Each entry is measured twice. Sampling error scales with the gradient that it was measured from,
    so the reading from the flatter coordinate gets the larger weight.
    """
    scaled = moment * width
    energy = scaled.square().sum(-2, keepdim=True).add_(TINY)
    weighted = scaled.mul_(energy.mT / (energy + energy.mT)).div_(width * width.mT)
    return weighted + weighted.mT
