"""What a user's own `estimator` is given, and what it returns."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg import TINY, diagonal, solve, symmetric
from .prior import Regression
from .sizes import Sizes


class RegressionMoments(NamedTuple):
    """The sums for regressing Δx = x_next − x on φ, which is 1 followed by the features.

    The features are (x, u, context) less their means. With a `history`, their changes at each lag
    follow, the newest first. Each field leads with an axis of learners, even for a lone one.

    Attributes:
        gram: Σ φ φᵀ, of shape (learners, n, n). It may be singular.
        cross: Σ φ Δxᵀ, of shape (learners, n, dx).
        squares: Σ Δx Δxᵀ, of shape (learners, dx, dx).
        rows: How many rounds are in the sums, of shape (learners,).
    """

    gram: Tensor
    cross: Tensor
    squares: Tensor
    rows: Tensor


class Estimate(NamedTuple):
    """A fit of Δx = coefficientsᵀ φ + noise. Each field leads with the axis of learners.

    Attributes:
        coefficients: Of shape (learners, n, dx).
        uncertainty: Of shape (learners, n, n). A prediction at φ is taken to err with the
            covariance φᵀ · uncertainty · φ times `noise`. Ridge regression has (gram + ridge)⁻¹.
        noise: The noise's covariance, of shape (learners, dx, dx).
    """

    coefficients: Tensor
    uncertainty: Tensor
    noise: Tensor


Estimator = Callable[[RegressionMoments], Estimate]


def estimated(estimator: Estimator, sizes: Sizes, data: Regression) -> Estimate:
    """Call the user's `estimator`, and check what it returns."""
    size, dx = data.gram.shape[-1] - sizes.dx, sizes.dx
    parts = data.gram[:, :size, :size], data.gram[:, :size, size:], data.gram[:, size:, size:]
    with torch.inference_mode(False), torch.no_grad():
        found = estimator(RegressionMoments(*(each.clone() for each in (*parts, data.rows[:, 0]))))
    if not isinstance(found, tuple) or len(found) != len(Estimate._fields):
        raise TypeError(f"estimator must return an Estimate, got {found!r:.60}")
    shapes = (size, dx), (size, size), (dx, dx)
    for name, value, shape in zip(Estimate._fields, found, shapes, strict=True):
        if not isinstance(value, Tensor) or value.shape != (len(data.gram), *shape):
            raise ValueError(
                f"the estimator's {name} must be a tensor of shape {(len(data.gram), *shape)}, "
                f"got {getattr(value, 'shape', value)!r:.60}"
            )
    coefficients, uncertainty, noise = (each.to(data.gram) for each in found)
    return Estimate(coefficients, symmetric(uncertainty), symmetric(noise))


def wald(estimate: Estimate, chosen: Tensor) -> Tensor:
    """For each measurement, the χ² against the `chosen` coefficients being zero."""
    coefficients = estimate.coefficients[:, chosen]
    uncertainty = estimate.uncertainty[:, chosen][..., chosen]
    uncertainty = uncertainty + (diagonal(uncertainty) == 0).diag_embed()  # past the fit's order
    sums = (coefficients * solve(uncertainty, coefficients)).sum(1)
    return (sums / (diagonal(estimate.noise) + TINY)).nan_to_num(0)
