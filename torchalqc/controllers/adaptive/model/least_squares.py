"""Ordinary and generalised least squares, from the lagged products of the data alone.

`products[k]` is Σ row_t row_{t−k}ᵀ, and a row ends with its targets. The lags let the fit be redone
through any whitening filter. Plain least squares is biased under coloured noise, because x and u
then depend on that noise.
"""

import torch
from torch import Tensor

from ...._linalg import diagonal, eye_like, invert_lower, root, solve, symmetric
from .moments import JITTER, LAGS

SWEEPS = 4  # between the filter and the coefficients. The next refit starts from their result.


def residual_map(coefficients: Tensor) -> Tensor:
    """The matrix that takes a row of data to its estimated noise."""
    return torch.cat([-coefficients.mT, eye_like(coefficients.mT)], -2)


def least_squares(moments: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor]:
    """The coefficients, and the R of V⁻¹ = Rᵀ R."""
    inputs = ridge.shape[-1]
    lower = root(moments[..., :inputs, :inputs] + ridge.diag_embed())
    return torch.cholesky_solve(moments[..., :inputs, inputs:], lower).mT, invert_lower(lower)


def autocovariance(products: Tensor, coefficients: Tensor) -> Tensor:
    """Σ w_t w_{t−k} for each target's residual: (..., targets, lags)."""
    to_noise = residual_map(coefficients).unsqueeze(-3)
    return ((products @ to_noise) * to_noise).sum(-2).mT


def colour(products: Tensor, coefficients: Tensor, floor: Tensor, count: Tensor) -> Tensor:
    """The largest Box-Pierce statistic of a residual. A variance of `floor` counts as none."""
    lagged = autocovariance(products, coefficients)
    correlation = lagged[..., 1:] / (lagged[..., 0].abs() + floor * count[:, None]).unsqueeze(-1)
    return count * correlation.square().sum(-1).amax(-1)


def generalised_least_squares(
    products: Tensor, ridge: Tensor, starts: Tensor, floor: Tensor, count: Tensor, worth: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Cochrane-Orcutt: alternate between each target's noise filter and its coefficients.

    The likelihood has local maxima, so there are several `starts`; the first is plain least
    squares. Returns what `least_squares` does, and whether filtering gained a χ² `worth` having.
    """
    inputs, floor = ridge.shape[-1], floor * count[:, None]
    coefficients = starts
    for _ in range(SWEEPS):
        moments = _filtered(products, _whitening_filter(products, coefficients, floor)[0])
        lower, singular = torch.linalg.cholesky_ex(
            moments[..., :inputs, :inputs] + ridge[:, None].diag_embed()
        )
        target = diagonal(moments[..., :inputs, inputs:].transpose(-3, -2)).mT
        refitted = torch.cholesky_solve(target.unsqueeze(-1), lower)[..., 0]
        coefficients = refitted.where(singular.unsqueeze(-1) == 0, coefficients)
    taps, left, before = _whitening_filter(products, coefficients, floor)
    best = left.argmin(0, keepdim=True)
    left, before = (energy.gather(0, best)[0] for energy in (left, before))
    taps, coefficients = (v.take_along_dim(best[..., None], 0)[0] for v in (taps, coefficients))

    plain = autocovariance(products[:, :1], starts[0])[..., 0].abs() + floor
    gained = count[:, None] * (plain / left).log() > worth
    coefficients = coefficients.where(gained[..., None], starts[0])
    moments = _filtered(products, taps) * (before / left)[..., None, None]
    moments = moments.where(gained[..., None, None], products[:, :1]).mean(1)
    return coefficients, least_squares(moments, ridge)[1], gained.any(-1)


def _whitening_filter(products: Tensor, coefficients: Tensor, floor: Tensor) -> tuple[Tensor, ...]:
    """Yule-Walker for each target: the filter, the energy left after it, and the energy before."""
    lagged = autocovariance(products, coefficients)
    lagged[..., 0] = lagged[..., 0].abs() * (1 + JITTER) + floor
    lags = torch.arange(LAGS + 1, device=lagged.device)
    toeplitz = lagged[..., (lags[:, None] - lags).abs()]
    taps = solve(toeplitz, eye_like(toeplitz)[..., :1])[..., 0]
    energy = 1 / taps[..., 0]
    definite = (energy > 0) & (energy <= lagged[..., 0])  # rounding can spoil that
    taps = (taps / taps[..., :1]).where(definite[..., None], (lags == 0).double())
    return taps, energy.where(definite, lagged[..., 0]), lagged[..., 0]


def _filtered(products: Tensor, taps: Tensor) -> Tensor:
    """The moments of the data after each target's filter: (..., targets, width, width)."""
    shifts = torch.nn.functional.pad(taps, (0, LAGS)).unfold(-1, LAGS + 1, 1)
    overlap = (shifts * taps.unsqueeze(-2)).sum(-1)
    overlap[..., 1:] *= 2
    return symmetric((overlap @ products.flatten(-2)).unflatten(-1, products.shape[-2:]))
