"""Fits x_next = A x + B u + E (1, context) + w, and says how far the fit can be trusted."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._linalg import TINY, diagonal, eye_like, finite, invert_lower, root, symmetric
from .experience import LAGS
from .prior import posterior
from .tuning import Tuning

RESOLUTION = 1e-12  # variance below this share of a signal's mean square is rounding
SIGNIFICANT = 16.0  # t² from which an offset or a context signal enters the model
COLOURED = 45.0  # χ² with LAGS degrees of freedom, which white noise passes once in 10⁶ fits


@dataclass
class Fit:
    """Every field leads with an axis of members."""

    coefficients: Tensor  # (A B E)
    doubt: Tensor  # the error in (A B) is about colour · N(0, 1) · doubt, so V⁻¹ = doubtᵀ doubt
    colour: Tensor  # a root of the noise's covariance
    residuals: Tensor  # the replay's estimated noise, oldest first
    weights: Tensor  # of those residuals
    coloured: Tensor  # whether the noise can be predicted from its past
    spread: Tensor  # of (x, u) over the replay

    @property
    def dynamics(self) -> Tensor:
        return self.coefficients[..., : self.doubt.shape[-1]]


def identify(
    products: Tensor,
    replay: tuple[Tensor, Tensor],
    unit: Tensor,
    previous: Tensor,
    was_coloured: Tensor,
    tuning: Tuning,
) -> Fit:
    """`unit` is a typical size of each of (x, u), and `previous` the last coefficients."""
    (dx, inputs), dz = previous.shape[1:], unit.shape[-1]
    moments = products[:, 0]
    count = moments[:, dz, dz].clamp(min=1)
    square = diagonal(moments)[:, :inputs] / count[:, None]
    square[:, :dz] += (1e-3 * unit) ** 2
    ridge = RESOLUTION * square * (1 + 0.01 * count[:, None]) + (square == 0)
    floor = RESOLUTION * square[:, :dx] + TINY
    freedom = (count - inputs).clamp(min=1)[:, None]

    # An offset or a signal that is not there would only add error, which slow plants amplify.
    coefficients, doubt = _least_squares(moments, ridge)
    lagged = _autocovariance(products, coefficients)
    variance = lagged[..., 0].clamp(min=0)
    # Slow noise makes chance means larger. What exceeds sampling error widens the test.
    slow = lagged[..., 1:].sum(-1) - 3 * (LAGS / count[:, None]).sqrt() * variance
    variance = (variance + 4 * slow.clamp(min=0)) / freedom + floor
    evidence = (coefficients.square() / variance[..., None]).amax(1) / doubt.square().sum(1)
    absent = evidence < SIGNIFICANT * (1 + 10 / freedom)
    absent[:, :dz] = False
    ridge = ridge + absent * 1e30 * square
    coefficients, doubt = _least_squares(moments, ridge)

    coloured = torch.zeros_like(was_coloured)
    if tuning.replay:
        lagged = _autocovariance(products, coefficients)
        correlation = lagged[..., 1:] / (
            lagged[..., :1].abs() + (floor * count[:, None])[..., None]
        )
        suspect = (count * correlation.square().sum(-1).amax(-1) > COLOURED) | was_coloured
        if len(which := suspect.nonzero()[:, 0]):
            starts = torch.stack([coefficients, previous, torch.zeros_like(previous)])[:, which]
            coefficients[which], doubt[which], coloured[which] = _generalised_least_squares(
                products[which], ridge[which], starts, floor[which], count[which]
            )

    coefficients = finite(coefficients)
    rows, weights = replay
    residuals = rows @ residual_map(coefficients)
    total = weights.sum(-1)
    total = (total * freedom[:, 0] / count).clamp(min=1)
    noise = (residuals * weights[..., None]).mT @ residuals / total[:, None, None]
    diagonal(noise).mul_(1 + 1e-9).add_(floor)
    share, z = (weights / weights.sum(-1, keepdim=True)).unsqueeze(1), rows[..., :dz]
    spread = (share @ (z - share @ z).square())[:, 0].sqrt()
    # Kept triangular in z, and taken over whatever E may be.
    joint = doubt[..., :dz].mT @ doubt
    doubt = _triangular(joint[..., :dz])
    if tuning.prior:
        deviation = diagonal(noise).sqrt()
        shift, covariance = posterior(coefficients[..., :dz], doubt, deviation, spread)
        follow = torch.cholesky_solve(joint[..., dz:], doubt.mT)  # E makes up for the shift
        coefficients = coefficients + torch.cat([shift, finite(shift @ follow)], -1)
        doubt, residuals = _triangular(covariance), rows @ residual_map(coefficients)
    return Fit(coefficients, doubt, root(noise), residuals, weights, coloured, spread)


def _triangular(covariance: Tensor) -> Tensor:
    return root(covariance + 1e-13 * diagonal(covariance).diag_embed()).mT


def residual_map(coefficients: Tensor) -> Tensor:
    """The matrix that takes a row of data to its estimated noise."""
    return torch.cat([-coefficients.mT, eye_like(coefficients.mT)], -2)


def _least_squares(moments: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor]:
    inputs = ridge.shape[-1]
    lower = root(moments[..., :inputs, :inputs] + ridge.diag_embed())
    return torch.cholesky_solve(moments[..., :inputs, inputs:], lower).mT, invert_lower(lower)


def _autocovariance(products: Tensor, coefficients: Tensor) -> Tensor:
    """Σ w_t w_{t−k} for each state's residual: (..., dx, lags)."""
    to_noise = residual_map(coefficients).unsqueeze(-3)
    return ((products @ to_noise) * to_noise).sum(-2).mT


def _whitening_filter(products: Tensor, coefficients: Tensor, floor: Tensor) -> tuple[Tensor, ...]:
    """Yule-Walker for each state: the filter, the energy left after it, and the energy before."""
    lagged = _autocovariance(products, coefficients)
    lagged[..., 0] = lagged[..., 0].abs() * (1 + 1e-9) + floor
    lags = torch.arange(LAGS + 1, device=lagged.device)
    toeplitz = lagged[..., (lags[:, None] - lags).abs()]
    taps = torch.linalg.solve_ex(toeplitz, eye_like(toeplitz)[..., :1]).result[..., 0]
    energy = (1 / taps[..., 0]).nan_to_num(-1.0)
    failed = (energy <= 0) | (energy > lagged[..., 0])
    taps = (taps / taps[..., :1]).where(~failed[..., None], (lags == 0).double())
    return taps, energy.where(~failed, lagged[..., 0]), lagged[..., 0]


def _filtered_moments(products: Tensor, taps: Tensor) -> Tensor:
    """The moments of the data after each state's filter: (..., dx, width, width)."""
    shifts = torch.nn.functional.pad(taps, (0, LAGS)).unfold(-1, LAGS + 1, 1)
    overlap = (shifts * taps.unsqueeze(-2)).sum(-1)
    overlap[..., 1:] *= 2
    return symmetric((overlap @ products.flatten(-2)).unflatten(-1, products.shape[-2:]))


def _generalised_least_squares(
    products: Tensor, ridge: Tensor, starts: Tensor, floor: Tensor, count: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Alternate between each state's noise filter and its row of coefficients.

    Plain least squares is biased under coloured noise, because x and u then depend on it. The
    likelihood has local maxima, so there are several `starts`; the first is plain least squares.
    """
    inputs, floor = ridge.shape[-1], floor * count[:, None]
    coefficients = starts
    for _ in range(4):
        taps = _whitening_filter(products, coefficients, floor)[0]
        moments = _filtered_moments(products, taps)
        lower = root(moments[..., :inputs, :inputs] + ridge[:, None].diag_embed())
        target = diagonal(moments[..., :inputs, inputs:].transpose(-3, -2)).mT
        coefficients = finite(torch.cholesky_solve(target.unsqueeze(-1), lower)[..., 0])
    taps, left, before = _whitening_filter(products, coefficients, floor)
    best = left.argmin(0, keepdim=True)
    left, before = (energy.gather(0, best)[0] for energy in (left, before))
    taps, coefficients = (v.take_along_dim(best[..., None], 0)[0] for v in (taps, coefficients))

    plain = _autocovariance(products[:, :1], starts[0])[..., 0].abs() + floor
    gained = count[:, None] * (plain / left).log() > COLOURED
    coefficients = coefficients.where(gained[..., None], starts[0])
    moments = _filtered_moments(products, taps) * (before / left)[..., None, None]
    moments = moments.where(gained[..., None, None], products[:, :1]).mean(1)
    return coefficients, _least_squares(moments, ridge)[1], gained.any(-1)
