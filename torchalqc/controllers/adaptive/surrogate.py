"""Simulated points at which the user's cost is read, and what the readings say."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg import TINY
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


def draw_points(draws: Tensor, centre: Tensor, roots: Tensor, spread: Tensor) -> Tensor:
    """z = centre + root · e for each expert's root, and a last set along the axes at `spread`.

    An expert's z lies close to the subspace u = K x, so only the last set shows all of the
    curvature. The result is (draws · (experts + 1), batch, dz).
    """
    batch, dz = centre.shape
    roots = torch.cat([roots.view(batch, -1, dz, dz).transpose(0, 1), spread.diag_embed()[None]])
    return torch.mm(draws, roots.view(-1, dz).T).view(-1, batch, dz).add_(centre)


class Readings(NamedTuple):
    stein: Tensor  # each expert's mean of e ∇cᵀ: (batch · experts, dz, dz)
    hessian: Tensor  # smoothed over the spread: (batch, dz, dz)
    slope: Tensor  # the mean gradient: (batch, dz, 1)


def read(draws: Tensor, slopes: Tensor, spread: Tensor) -> Readings:
    """Stein's identity gives the curvature from gradients alone, so kinks count too."""
    (batch, dz), half = spread.shape, draws.shape[0] // 2
    # Mirrored draws are combined first, so that what should cancel does so exactly.
    ahead, behind = slopes.view(2, half, -1).unbind()
    stein = torch.mm(draws[:half].T, ahead - behind).div_(2 * half)
    stein = stein.view(dz, -1, batch, dz).permute(2, 1, 0, 3)
    slope = (ahead + behind)[:, -batch * dz :].sum(0).div_(2 * half).view(batch, dz, 1)

    # Each entry of the Hessian is measured twice. Sampling error scales with the gradient that it
    # was measured from, so the reading from the flatter coordinate gets the larger weight.
    row = spread.unsqueeze(1)
    scaled = stein[:, -1] * row
    energy = (scaled * scaled).sum(1, keepdim=True).add_(TINY)
    weighted = scaled.mul_(energy.mT).div_((energy + energy.mT).mul_(row).mul_(row.mT))
    return Readings(stein[:, :-1].reshape(-1, dz, dz), weighted + weighted.mT, slope)
