"""Fits a convex function to samples of it, by the Levenberg-Marquardt method.

With z in deviations from its centre, and t = (1, z) W, the function is

    t₀ + Σᵢ tᵢ² + Σₖ √(tₖ² + ROUNDING²)

That is a convex quadratic, plus a network of one hidden layer whose units are rounded kinks. It is
convex for every W, so the fit needs no constraint.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._linalg import TINY, diagonal, median, root

ROUNDING = 0.01  # of a kink, in deviations of the values
FIRST_WEIGHT = 0.1  # of each term, since one that begins at zero has no gradient
KNOTS, ROWS_FOR_A_KNOT = 15, 8  # places along each direction at which a kink is tried
# A value that is this many times further from the median than most is fitted only in proportion to
# its size. A transient would otherwise swamp the rows near the least cost.
FAR = 5.0
MOST_STEPS, PROGRESS = 30, 0.003  # a fit ends once a step gains less than that share
FIRST_DAMPING, LEAST_DAMPING, EASING, STIFFENING = 1e-2, 1e-10, 0.2, 5.0  # for each row
EXACT = 1e-10  # a mean squared error, in the values' variance, that only rounding leaves
# An input is dropped unless it explains this many times the noise's variance for each input that
# there is. One that has hardly moved would otherwise get a huge weight by chance.
SIGNIFICANT = 6.0
SLIGHT = 0.003  # of the values' deviation: a kink that bends the fit by less is dropped too


class ConvexFunction(NamedTuple):
    centre: Tensor  # (size,)
    weights: Tensor  # (1 + size, 1 + size + units): W, over each input's deviation
    unit: Tensor  # (): the deviation of the values

    def __call__(self, z: Tensor) -> Tensor:
        terms = (z - self.centre) @ self.weights[1:] + self.weights[0]
        return self.unit * _sum_of(terms, z.shape[-1])


class Fitted(NamedTuple):
    function: ConvexFunction
    error: Tensor  # (): the weighted root mean square that it should have on new rows


def _sum_of(terms: Tensor, size: int) -> Tensor:
    linear, squared, kinked = terms.split([1, size, terms.shape[-1] - 1 - size], -1)
    return linear[..., 0] + squared.square().sum(-1) + _kinked(kinked)


def _kinked(terms: Tensor) -> Tensor:
    return ((terms.square() + ROUNDING**2).sqrt() - ROUNDING).sum(-1)


def _slopes_in(terms: Tensor, size: int) -> Tensor:
    linear, squared, kinked = terms.split([1, size, terms.shape[-1] - 1 - size], -1)
    of_kinks = kinked / (kinked.square() + ROUNDING**2).sqrt()
    return torch.cat([torch.ones_like(linear), 2 * squared, of_kinks], -1)


def fit(z: Tensor, values: Tensor, weight: Tensor, directions: Tensor) -> Fitted:
    """To `values` at the rows of `z`, whose errors have this `weight`.

    The kinks begin across the columns of `directions`. They are kept only if they predict better
    than the quadratic alone.
    """
    rows, size = z.shape
    centre, deviation = _centre_and_deviation(z, weight)
    level, unit = _centre_and_deviation(values.unsqueeze(-1), weight)
    per_deviation = torch.where(deviation > 0, 1 / deviation, 0.0)
    inputs = pad((z - centre) * per_deviation, (1, 0), value=1)
    data = _Data(inputs, (values - level) / (unit + TINY), weight)

    W = _descended(data, pad(FIRST_WEIGHT * torch.ones_like(centre).diag(), (1, 0, 1, 0)))
    moved = int(per_deviation.count_nonzero())
    unknowns = (moved + 1) * (moved + 2) // 2
    variance = data.on_new_rows(W, unknowns)
    unknowns += (moved + 1) * directions.shape[1]
    if variance > EXACT and rows > unknowns:
        kinks = _first_kinks(data, W, directions)
        rest = data._replace(values=data.values - _kinked(inputs @ kinks))
        kinked = _descended(data, torch.cat([_descended(rest, W), kinks], 1))
        kinked = _without_idle_kinks(data, kinked)
        if (better := data.on_new_rows(kinked, unknowns)) < variance:
            W, variance = kinked, better

    W = pad(_without_idle_inputs(data, W), (0, 1 + size + directions.shape[1] - W.shape[1]))
    unit = torch.where(unit > 0, unit, 1.0)[0]
    W = W * pad(per_deviation, (1, 0), value=1).unsqueeze(-1) * values.ne(values[0]).any()
    W[0, 0] += level[0] / unit
    return Fitted(ConvexFunction(centre, W, unit), unit * variance.sqrt())


def weight_of(values: Tensor) -> Tensor:
    """Of each one's error: 1, or less for a value that is FAR."""
    distance = (values - median(values, 0)).abs()
    typical = median(distance, 0)
    return torch.where(typical > 0, FAR * typical / distance, 1.0).clamp(max=1)


def _centre_and_deviation(columns: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """A column that has not moved has a deviation of exactly zero."""
    share, shifted = weight.square() / weight.square().sum(), columns - columns[0]
    mean = share @ shifted
    return columns[0] + mean, (share @ (shifted - mean).square()).sqrt()


class _Data(NamedTuple):
    inputs: Tensor  # (rows, 1 + size)
    values: Tensor
    weight: Tensor

    def errors(self, W: Tensor) -> Tensor:
        return self.weight * (_sum_of(self.inputs @ W, len(W) - 1) - self.values)

    def on_new_rows(self, W: Tensor, unknowns: int) -> Tensor:
        """The mean squared error to expect there, by generalised cross-validation."""
        rows = len(self.values)
        return self.errors(W).square().sum() * rows / max(rows - unknowns, 1) ** 2


def _kinks_along(t: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """So many knots at the quantiles of each column of `t`, (columns, count), and each row's
    distance from them, (columns, rows, count)."""
    places = torch.linspace(0, len(t), count + 2, device=t.device)[1:-1].long()
    knots = t.sort(0).values[places].T
    return knots, (t.T.unsqueeze(-1) - knots.unsqueeze(1)).abs()


def _first_kinks(data: _Data, W: Tensor, directions: Tensor) -> Tensor:
    """Across each direction, the kink that explains the most of what the quadratic `W` misses."""
    t, weight = data.inputs[:, 1:] @ directions, data.weight.unsqueeze(-1)
    knots, kinks = _kinks_along(t, KNOTS)
    smooth = torch.linalg.qr(weight * torch.linalg.vander(t.T, N=3)).Q
    kinks = weight * kinks - smooth @ (smooth.mT @ (weight * kinks))
    length = kinks.norm(dim=1).clamp(min=ROUNDING)
    explained, best = (-data.errors(W) @ kinks / length).max(-1, keepdim=True)
    size = (explained / length.gather(1, best)).clamp(ROUNDING, 1)
    return (size * torch.cat([-knots.gather(1, best), directions.T], 1)).T


def systematic_variance(z: Tensor, errors: Tensor, directions: Tensor) -> Tensor:
    """The variance of these `errors` that is not noise, as far as curves along the `directions`
    can explain it. Those may bend either way."""
    rows, inputs = len(z), (z - z.mean(0)) / (z.std(0) + TINY)
    count = max(1, min(KNOTS, rows // (ROWS_FOR_A_KNOT * directions.shape[1])))
    kinks = _kinks_along(inputs @ directions, count)[1].transpose(0, 1).flatten(1)
    features = pad(torch.cat([inputs, kinks], 1), (1, 0), value=1)
    left = errors - features @ (torch.linalg.pinv(features) @ errors)
    spare = rows - features.shape[1]
    return (errors.var() - left.square().sum() / max(spare, 1)).clamp(min=0) * (2 * spare > rows)


def _descended(data: _Data, W: Tensor) -> Tensor:
    """Toward the most probable W, if its entries are standard normal and the noise is unknown."""
    rows, errors, damping = len(data.values), data.errors(W), FIRST_DAMPING
    for _ in range(MOST_STEPS):
        ridge = errors.square().mean()
        slopes = _slopes_in(data.inputs @ W, len(W) - 1) * data.weight.unsqueeze(-1)
        gradient = data.inputs.T @ (slopes * errors.unsqueeze(-1)) + ridge * W
        trial = W - _solved(data.inputs, slopes, ridge + damping * rows, gradient)
        tried = data.errors(trial)
        before, after = (
            each.square().sum() + ridge * at.square().sum()
            for each, at in ((errors, W), (tried, trial))
        )
        if not after < before:
            damping = STIFFENING * max(damping, float(ridge) * FIRST_DAMPING)
            continue
        W, errors, damping = trial, tried, max(EASING * damping, LEAST_DAMPING)
        settled = after > (1 - PROGRESS) * before and damping < FIRST_DAMPING
        if settled or errors.square().mean() < EXACT / 100:
            break
    return W


def _solved(inputs: Tensor, slopes: Tensor, ridge: Tensor, gradient: Tensor) -> Tensor:
    """(JᵀJ + ridge)⁻¹ gradient, where row n of J is the outer product of row n of the first two.

    With many weights it is quicker to go through J Jᵀ, by Woodbury's identity.
    """
    if 2 * gradient.numel() <= len(inputs):
        jacobian = (inputs.unsqueeze(-1) * slopes.unsqueeze(-2)).flatten(1)
        gram = jacobian.T @ jacobian
        diagonal(gram).add_(ridge)
        return torch.cholesky_solve(gradient.view(-1, 1), root(gram)).view_as(gradient)
    gram = (inputs @ inputs.T) * (slopes @ slopes.T)
    diagonal(gram).add_(ridge)
    dual = torch.cholesky_solve((inputs @ gradient * slopes).sum(-1, keepdim=True), root(gram))
    return (gradient - inputs.T @ (slopes * dual)) / ridge


def _without_idle_kinks(data: _Data, W: Tensor) -> Tensor:
    """A kink that the data hardly cross is a straight line to them. It becomes one, since it would
    otherwise be a wall just past the data."""
    first = len(W)
    terms = data.inputs @ W[:, first:]
    side = (data.weight.square() @ terms).sign()
    bends = (data.weight.unsqueeze(-1) * (terms.abs() - side * terms)).square().mean(0)
    chance = SIGNIFICANT * len(W) * data.errors(W).square().mean() / len(terms)
    idle = bends < chance.clamp(min=SLIGHT**2)
    if not idle.any():
        return W
    line = W[:, :1] + W[:, first:] @ (side * idle).unsqueeze(-1)
    return _descended(data, torch.cat([line, W[:, 1:first], W[:, first:] * ~idle], 1))


def _without_idle_inputs(data: _Data, W: Tensor) -> Tensor:
    left = data.errors(W).square()
    kept = 1 - torch.eye(len(W), dtype=W.dtype, device=W.device)[1:].unsqueeze(-1)
    explained = torch.stack([data.errors(W * each).square().sum() for each in kept]) - left.sum()
    needed = explained > SIGNIFICANT * len(W) * left.mean()
    if needed.all():
        return W
    needed = pad(needed, (1, 0), value=True)
    return _descended(data._replace(inputs=data.inputs * needed), W * needed.unsqueeze(-1))
