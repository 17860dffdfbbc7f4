"""Fits the plant about an operating point, and says how far the fit can be trusted.

    x' − x° = A (x − x°) + B (u − u°) + E (1, context − context°) + w

A column of E that is not really there would only add error, which a slow plant amplifies. So each
enters only if it is significant. For the constant's column that tests whether the plant rests at
the operating point.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._linalg import TINY, diagonal, root
from ..tuning import Tuning
from . import least_squares as ls
from . import prior, redundancy
from .moments import LAGS

RESOLUTION = 1e-12  # variance below this share of a signal's mean square is rounding
ROUNDING = 1e-9  # of that too: the least noise to hold redundancy against, given float32 input
LEAST_OWN_NOISE = 1e-4  # of a measurement's noise, so that redundant ones leave it definite
UNMOVED = 1e-3  # a signal that has never moved is given this share of its typical size
SIGNIFICANT = 16.0  # t² from which a column of E enters: chance passes it once in 15,000 tests
FEW_ROWS = 10.0  # Student's tails raise that by about this over the degrees of freedom
PROVEN = 16.0  # and the χ² from which an action has shown that it does something
# Shares of a state's typical size, for a fit with hardly a row to spare: the noise, and a ridge
GUESSED_NOISE, FIRST_RIDGE = 0.3, 0.1
EXCLUDED = 1e30  # the ridge that holds a column at zero


class Model(NamedTuple):
    """The fitted plant, read-only. Every field leads with an axis of members."""

    point: Tensor  # (x°, u°, context°)
    dynamics: Tensor  # (A B)
    drive: Tensor  # E
    noise_root: Tensor  # the lower Cholesky factor of w's covariance
    # The error in (A B) is about noise_root · N(0, 1) · error_root, so V⁻¹ = error_rootᵀ error_root
    error_root: Tensor
    unaided_root: Tensor  # the same by the data alone, since an assumption may be wrong
    unaided_error: Tensor  # the actions' block of V⁻¹ without the prior
    rounds: Tensor  # of data in the fit
    std: Tensor  # of (x, u, context) over the replay
    scale: Tensor  # a typical size of each of (x, u), even if it has never moved
    residuals: Tensor  # the replay's estimated noise, oldest first
    residual_weights: Tensor
    coloured: Tensor  # whether the noise can be predicted from its past
    effects: Tensor  # (du,): the χ² with which each action is seen to do anything, less chance
    dead_time: Tensor  # (du,): rounds that each action was found to be late, which B leaves out
    memory: Tensor  # the share of the noise that earlier actions explain, if that is real

    @property
    def unproven(self) -> Tensor:
        return self.effects < PROVEN

    @property
    def action_error(self) -> Tensor:
        """The actions' block of V⁻¹."""
        actions = self.error_root[..., self.dynamics.shape[1] :]
        return actions.mT @ actions


def fit(
    products: Tensor,
    rows: Tensor,
    weights: Tensor,
    *,
    tuning: Tuning,
    point: Tensor,
    std: Tensor,
    scale: Tensor,
    may_rest: Tensor,
    previous: Tensor,
    was_coloured: Tensor,
) -> Model:
    """Fit lagged `products` and a weighted replay of `rows`, both in deviations from `point`.

    Only members that `may_rest` there can lose the constant. `previous` is the last (A B E).
    """
    (dx, inputs), dz = previous.shape[1:], scale.shape[-1]
    moments = products[:, 0]
    count = moments[:, dz, dz].clamp(min=1)
    freedom = (count - inputs).clamp(min=1)[:, None]
    square = diagonal(moments)[:, :inputs].abs() / count[:, None]
    square[:, :dz] += (UNMOVED * scale) ** 2
    # Rounding in the sums grows with their length, at about a hundredth of RESOLUTION a row.
    ridge = RESOLUTION * square * (1 + count[:, None] / 100) + (square == 0)
    floor = RESOLUTION * square[:, :dx] + TINY
    # With hardly more rows than unknowns the residuals may vanish, and A be huge, by chance.
    ridge[:, :dx] += (FIRST_RIDGE * scale[:, :dx]).square() * (freedom <= dz)
    floor += (GUESSED_NOISE * scale[:, :dx] / freedom).square() * (freedom <= dz)

    plain = ls.autocovariance(products[:, :1], ls.least_squares(moments, ridge)[0])[..., 0].abs()
    products = products.clone()
    moments = products[:, 0]
    variance = plain / freedom + floor + ROUNDING * square[:, :dx]
    redundancy.pin(moments, variance, dz, tuning.redundant)

    coefficients, unaided_root = ls.least_squares(moments, ridge)
    evidence = _evidence(products, coefficients, unaided_root, count, freedom, floor)
    absent = evidence < SIGNIFICANT * (1 + FEW_ROWS / freedom)
    absent[:, :dz] = False
    absent[:, dz] &= may_rest
    ridge = ridge + absent * EXCLUDED * square
    coefficients, error_root = ls.least_squares(moments, ridge)

    coloured = (ls.colour(products, coefficients, floor, count) > tuning.coloured) | was_coloured
    if len(which := coloured.nonzero()[:, 0]):
        starts = torch.stack([coefficients, previous])[:, which]
        coefficients[which], error_root[which], coloured[which] = ls.generalised_least_squares(
            products[which], ridge[which], starts, floor[which], count[which], tuning.coloured
        )

    residuals = rows @ ls.residual_map(coefficients)
    total = (weights.sum(-1) * freedom[:, 0] / count).clamp(min=1)
    noise = (residuals * weights[..., None]).mT @ residuals / total[:, None, None]
    diagonal(noise).mul_(1 + LEAST_OWN_NOISE).add_(floor)

    joint = error_root[..., :dz].mT @ error_root  # V⁻¹'s rows for z, whatever E may be
    error_root = _upper_root(joint[..., :dz])
    shift, covariance = prior.posterior(
        coefficients[..., :dz], error_root, diagonal(noise).sqrt(), std[:, :dz]
    )
    shift = tuning.sparsity_prior * redundancy.together(shift, noise)
    covariance = joint[..., :dz].lerp(covariance, tuning.sparsity_prior)
    unshrunk = coefficients[..., dx:dz]
    follow = torch.cholesky_solve(joint[..., dz:], error_root.mT)  # E makes up for the shift
    coefficients = coefficients + torch.cat([shift, shift @ follow], -1)
    unaided = joint[:, dx:, dx:dz]
    effects = (unshrunk.square() / diagonal(noise).unsqueeze(-1)).sum(1) / diagonal(unaided) - dx
    return Model(
        point=point,
        dynamics=coefficients[..., :dz],
        drive=coefficients[..., dz:],
        noise_root=root(noise),
        error_root=_upper_root(covariance),
        unaided_root=_upper_root(unaided_root[..., :dz].mT @ unaided_root[..., :dz]),
        unaided_error=unaided,
        rounds=count,
        std=std,
        scale=scale,
        residuals=rows @ ls.residual_map(coefficients),
        residual_weights=weights,
        coloured=coloured,
        effects=effects,
        dead_time=torch.zeros_like(effects),
        memory=torch.zeros_like(count),
    )


def _evidence(
    products: Tensor,
    coefficients: Tensor,
    error_root: Tensor,
    count: Tensor,
    freedom: Tensor,
    floor: Tensor,
) -> Tensor:
    """The largest t² in each column of the coefficients."""
    lagged = ls.autocovariance(products, coefficients)
    variance = lagged[..., 0].clamp(min=0)
    # Slow noise makes chance means larger, so this is a long-run variance. It counts the
    # autocovariances beyond three standard errors, on both sides, and as much again past LAGS.
    slow = lagged[..., 1:].sum(-1) - 3 * (LAGS / count[:, None]).sqrt() * variance
    variance = (variance + 4 * slow.clamp(min=0)) / freedom + floor
    return (coefficients.square() / variance[..., None]).amax(1) / error_root.square().sum(1)


def _upper_root(covariance: Tensor) -> Tensor:
    return root(covariance + RESOLUTION / 10 * diagonal(covariance).diag_embed()).mT
