"""Keeps a fit in the directions that the data span.

A sensor may be the sum of others, or never move, and two actions may always move together. Along
such a direction the data hold nothing but rounding, which least squares would explain with absurd
coefficients.
"""

from torch import Tensor

from ...._linalg import (
    TINY,
    apply,
    diagonal,
    eigh,
    eye_like,
    invert_lower,
    invert_positive,
    outer,
    root,
    solve,
)

PINNED = 100.0  # times the noise: the spread of the made-up rows that hold its coefficients at zero
EXACTLY = 1e-3  # of their spread, which stands in for the noise of actions, since they have none
GANGED = 1e4  # the variance inflation factor from which an action has no moves of its own
OWN_NOISE = 0.05  # of a measurement's noise. With less of its own, it is moved with the others.


def redundant(covariance: Tensor, noise: Tensor, least: float) -> tuple[Tensor, Tensor]:
    """The directions in which signals of this `covariance` vary by under the `least` share of their
    `noise`'s variance, as columns, and the matrix that projects them away."""
    unit = noise.sqrt()
    spread, axes = eigh(covariance / outer(unit))
    axes = axes * (spread < least).unsqueeze(1)
    directions = unit.unsqueeze(-1) * axes
    return directions, eye_like(axes) - directions @ (axes / unit.unsqueeze(-1)).mT


def pin(moments: Tensor, noise: Tensor, one: int, least: float) -> None:
    """Add made-up rows to the `moments` of (x, u, 1, …), in which no redundant direction of x or of
    u has any effect. Column `one` holds the 1."""
    count, dx = moments[:, one, one].clamp(min=1).view(-1, 1, 1), noise.shape[-1]
    x, u = slice(dx), slice(dx, one)
    sensors = redundant(centred(moments, x, one) / count, noise, least)[0]
    covariance = centred(moments, u, one) / count
    actions = (
        redundant(covariance, EXACTLY**2 * diagonal(covariance).abs() + TINY, least)[0] / EXACTLY
    )
    moments[:, x, x] += PINNED * count * sensors @ sensors.mT
    moments[:, u, u] += PINNED * count * actions @ actions.mT


def centred(moments: Tensor, columns: slice, one: int) -> Tensor:
    """The products of these `columns` about their means."""
    count = moments[:, one, one].clamp(min=TINY).view(-1, 1, 1)
    return moments[:, columns, columns] - outer(moments[:, one, columns]) / count


def distance(gap: Tensor, covariance: Tensor) -> Tensor:
    """The Mahalanobis distance of a `gap`, as a root mean square over the signals."""
    covariance = covariance + (EXACTLY**2 * diagonal(covariance) + TINY).diag_embed()
    return apply(invert_lower(root(covariance)), gap).square().mean(-1).sqrt()


def ganged(moves: Tensor) -> Tensor:
    """Which actions move only with others, from the products of their `moves`.

    No test can credit the effect to any one of those, so they are tested jointly.
    """
    energy = diagonal(moves) + TINY
    inflation = diagonal(invert_positive(moves + (energy / GANGED**2).diag_embed())) * energy
    return (inflation > GANGED) & (diagonal(moves) > TINY)


def joint_effect(weights: Tensor, error: Tensor, noise: Tensor) -> Tensor:
    """For each measurement, the χ² with which the actions have any effect at all.

    `weights` are theirs, (members, dx, columns), with the covariance `noise` · `error`.
    """
    error = error + (diagonal(error) / GANGED**3).diag_embed()
    white = apply(invert_lower(root(error)), weights)
    return (white.square().sum(-1) / noise).nan_to_num(0.0)


def together(shift: Tensor, noise: Tensor) -> Tensor:
    """A `shift` of each row of a fit, made alike for the rows that share their `noise`.

    Those have the same errors, and shifting them apart would lead out of the span.
    """
    return (1 + OWN_NOISE) * noise @ solve(noise + OWN_NOISE * diagonal(noise).diag_embed(), shift)
