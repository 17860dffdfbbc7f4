"""Regularised impulse responses: a long model with a prior, in place of choosing an order.

The coefficients on each signal's past changes have a normal prior that fades and is smooth along
the lags (Pillonetto and De Nicolao). Its covariance is a sum of a few fixed kernels, whose weights
maximise the marginal likelihood (Chen, Andersen, Ljung, Chiuso and Pillonetto). A dead time needs
no special case. The weights are found by MacKay's fixed point, from the moments alone.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._linalg import TINY, diagonal, eye_like, invert_lower, root

# Each kernel's delay, and the rounds over which it fades and over which it is smooth. The first is
# for a plant of low order, and the last two for a sharp response after a long dead time.
KERNELS = (
    (0, 1, 0.3),
    (0, 3, 3),
    (0, 8, 2),
    (0, 8, 16),
    (0, 24, 8),
    (0, 48, 64),
    (10, 5, 3),
    (22, 6, 3),
)
FIRST_WEIGHT = 0.03  # a coefficient's prior variance, for signals that change by the noise's size
# That first guess counts as this many coefficients, so a kernel that was pruned can come back.
PSEUDO_COUNT = 0.02
LARGEST_WEIGHT = 1e8  # which keeps the algebra definite on a plant with no noise
NUGGET = 1e-6  # of a kernel, the share that is not smooth


class Posterior(NamedTuple):
    """One regression for each entry of the leading axes."""

    mean: Tensor  # (signals, rows)
    error_root: Tensor  # the covariance is variance · error_rootᵀ error_root, over (signal, row)
    variance: Tensor  # of the noise
    log_evidence: Tensor
    wald: Tensor  # (signals,): the χ² with which each signal has any effect
    weights: Tensor  # improved, for the next fit


def dictionary(bins: tuple[int, ...]) -> Tensor:
    """The kernels over the rows of a window, (kernels, rows, rows). The first is its levels'."""
    widths = torch.tensor(bins, dtype=torch.float64, device="cpu")
    lag = widths.cumsum(0) - (widths + 1) / 2
    delay, fade, smooth = widths.new_tensor(KERNELS).T[..., None, None]
    size = (-(lag - delay).abs() / fade).exp() + NUGGET
    near = (-(lag[:, None] - lag).abs() / smooth).exp() + NUGGET * eye_like(lag.diag())
    kernels = pad(size * near * size.mT, (1, 0, 1, 0, 1, 0))
    kernels[0, 0, 0] = 1
    return kernels


def posterior(
    gram: Tensor, cross: Tensor, total: Tensor, count: Tensor, kernels: Tensor, weights: Tensor
) -> Posterior:
    """For θ ~ N(0, variance · Σ weights · kernels), independently for each signal.

    Args:
        gram, cross, total: The sums of φ φᵀ, φ y and y², with φ laid out as (signal, row).
        weights: (..., signals, kernels).
    """
    signals, rows = weights.shape[-2], kernels.shape[-1]
    prior = root((weights @ kernels.flatten(1)).unflatten(-1, (rows, rows)))  # R, in blocks

    def left(matrix: Tensor) -> Tensor:  # Rᵀ · matrix
        return (prior.mT @ matrix.unflatten(-2, (signals, rows))).flatten(-3, -2)

    # With θ = R ζ, the posterior of ζ has precision S = I + Rᵀ G R.
    precision = left(left(gram).mT)
    diagonal(precision).add_(1)
    half = invert_lower(root(precision))
    explained = half @ left(cross.unsqueeze(-1))
    variance = (total - explained.square().sum((-2, -1))).maximum(1e-12 * total) / count + TINY
    mean = (half.mT @ explained).unflatten(-2, (signals, rows))
    columns = half.mT.unflatten(-2, (signals, rows))
    own = columns @ columns.mT  # the diagonal blocks of S⁻¹

    # MacKay: a kernel's weight becomes the energy that it explains over the freedom that it uses.
    whiten = invert_lower(prior)
    pull = whiten.mT @ mean
    both = torch.stack([pull @ pull.mT, whiten.mT @ (eye_like(own) - own) @ whiten])
    energy, freedom = weights * (both.flatten(-2) @ kernels.flatten(1).T).clamp(min=0)
    energy = energy * weights / variance[..., None, None]
    improved = (energy + PSEUDO_COUNT * FIRST_WEIGHT**2) / (freedom + PSEUDO_COUNT)
    return Posterior(
        mean=(prior @ mean).squeeze(-1),
        error_root=(prior @ columns).flatten(-3, -2).mT,
        variance=variance,
        log_evidence=diagonal(half).log().sum(-1) - count / 2 * variance.log(),
        wald=(invert_lower(root(own)) @ mean).square().sum((-2, -1)) / variance.unsqueeze(-1),
        weights=improved.clamp(max=LARGEST_WEIGHT),
    )
