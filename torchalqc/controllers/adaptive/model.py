"""One Bayesian regression for a measured state, sensors, dead time and loads.

With the signals s = (x, u, context), the model is the error-correction form of ARX:

    x[t+1] − x[t] = drift + Π (s[t] − centre) + Σₖ Γₖ (s[t−k] − s[t−k−1]) + e[t]

If the whole state is measured, Γ = 0 and Π = (A − I, B, E). If loads last, Π = 0, and the design
has integral action. Dead time and hidden lags lie in Γ. The evidence chooses between them, through
the prior and the number of lags.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._linalg import diagonal, eye_like, invert_lower, root, solve
from . import prior as priors
from . import sparsity
from .estimators import Estimate
from .prior import Regression
from .sizes import Sizes

# The noise's prior is one row with this share of a typical change's variance, so that a few rows
# never seem to fit exactly.
NOISE_FLOOR = 1e-2
UNMOVED = 1e-60  # the variance that is given to a signal that has never moved
RESOLVED = 1e-10  # of its level: the least deviation that is given to any signal
ROUNDING = 1e-13  # of a sum of squares, or of a level
TRUSTED_ROWS = 3.0  # from n rows, the noise is taken to be at least (this / n)² of a typical change
ORDERS = (0, 4, 12)  # numbers of lags that a model may have, short of all
ROWS_FOR_LAGS = 4  # for each signal, before which lags could fit anything
# A model with no lags that leaves only this share of each change's variance needs none. What is
# left is then a slight curvature, which lags would fit with huge coefficients.
NEARLY_EXACT = 1e-3
LONGER_ODDS = 1.0  # the log odds against each longer one, so that a tie goes to the shorter


class Moments(NamedTuple):
    """All that is kept of the data. Each leads with (learners,)."""

    origin: Tensor  # (1, signals): the first that were seen, from which levels are counted
    products: Tensor  # Σ row rowᵀ for row = (1, features, change of x)
    rows: Tensor  # (): how many, less what has been forgotten

    @property
    def mean(self) -> Tensor:
        """Of the signals: (learners, 1, signals)."""
        sums = self.products[:, :1, 1 : 1 + self.origin.shape[-1]]
        return self.origin + sums / self.products[:, :1, :1].clamp(min=UNMOVED)

    @property
    def covariance(self) -> Tensor:
        """Of the signals: (learners, signals, signals)."""
        size = 1 + self.origin.shape[-1]
        sums, shift = self.products[:, 1:size, :1], self.mean - self.origin
        return (self.products[:, 1:size, 1:size] - sums * shift) / self._count

    @property
    def _count(self) -> Tensor:
        return self.rows.view(-1, 1, 1).clamp(min=UNMOVED)

    @property
    def mean_squares(self) -> Tensor:
        """Of each entry of a row: (learners, 1, width)."""
        return diagonal(self.products).unsqueeze(1) / self._count


class Fit(NamedTuple):
    """Each leads with (learners,). Coefficients past the order are zero."""

    order: Tensor  # (): how many lags are in use
    prior: Tensor  # its hyperparameters
    centre: Tensor  # (1, signals)
    drift: Tensor  # (1, dx): the change of x that is predicted at the centre
    to_error: Tensor  # (width, dx): from a row to its real change less the predicted one
    noise: Tensor  # (dx, dx): the covariance of e
    moved: Tensor  # (dz,): the `excitation` of its data
    # V⁻¹. A prediction errs by φᵀ V⁻¹ φ times that, where φ is 1 and the features less the centre.
    inverse_gram: Tensor
    scale: Tensor  # (features,): a typical size of each

    @property
    def coefficients(self) -> Tensor:
        """Π and Γ, transposed: (learners, features, dx)."""
        return -self.to_error[:, 1 : -self.noise.shape[-1]]

    @property
    def estimate(self) -> Estimate:
        return Estimate(
            torch.cat([self.drift, self.coefficients], 1), self.inverse_gram, self.noise
        )

    @property
    def sound(self) -> Tensor:
        finite = (self.to_error.sum((1, 2)) + self.inverse_gram.sum((1, 2))).isfinite()
        return finite & (diagonal(self.noise) > 0).all(-1) & self.noise.sum((1, 2)).isfinite()


def no_moments(sizes: Sizes, like: Tensor) -> Moments:
    width = 1 + sizes.features + sizes.dx
    return Moments(
        like.new_zeros(len(like), 1, sizes.signals),
        like.new_zeros(len(like), width, width),
        like.new_zeros(len(like)),
    )


def no_fit(sizes: Sizes, like: Tensor) -> Fit:
    learners = len(like)
    return Fit(
        order=like.new_zeros(learners, dtype=torch.int64),
        prior=priors.first_prior(sizes, like).repeat(learners, 1),
        centre=like.new_zeros(learners, 1, sizes.signals),
        drift=like.new_zeros(learners, 1, sizes.dx),
        to_error=like.new_zeros(learners, 1 + sizes.features + sizes.dx, sizes.dx),
        noise=like.new_zeros(learners, sizes.dx, sizes.dx),
        scale=like.new_zeros(learners, sizes.features),
        moved=like.new_zeros(learners, sizes.dz),
        inverse_gram=like.new_zeros(learners, 1 + sizes.features, 1 + sizes.features),
    )


def excitation(sizes: Sizes, moments: Moments) -> Tensor:
    """The sums of squares of each measurement about its mean, and of each action's moves. The first
    count only for a model that expects levels."""
    first = 1 + sizes.signals + sizes.dx
    of_x = diagonal(moments.covariance)[:, : sizes.dx] * moments.rows.unsqueeze(-1)
    of_moves = diagonal(moments.products)[:, first : first + sizes.du]
    return torch.cat([of_x * (not sizes.expects_lags), of_moves], -1)


def add_rows(moments: Moments, rows: Tensor, kept: Tensor) -> Moments:
    """Keep the share `kept` of the old data, and add `rows` of (1, features, change of x).

    `rows` has the shape (learners, rows, width), and each comes multiplied by its weight.
    """
    weights, signals = rows[..., :1], slice(1, 1 + moments.origin.shape[-1])
    first = weights.argmax(1, keepdim=True)
    start = rows[..., signals].take_along_dim(first, 1) / weights.amax(1, keepdim=True).clamp(
        min=UNMOVED
    )
    origin = torch.where(moments.products[:, :1, :1] > 0, moments.origin, start)
    # Rounding must not move a signal that has stayed, or its coefficient could be anything.
    levels = torch.addcmul(rows[..., signals], weights, origin, value=-1)
    levels = levels * (levels.abs() > ROUNDING * rows[..., signals].abs())
    rows = torch.cat([weights, levels, rows[..., signals.stop :]], -1)
    return Moments(
        origin,
        (moments.products * kept.view(-1, 1, 1)).baddbmm_(rows.mT, rows),
        moments.rows * kept + weights.square().sum((1, 2)),
    )


def regression(sizes: Sizes, moments: Moments, last: Fit, noisiest: Tensor) -> Regression:
    """Centre the levels, and find each signal's unit. That of x is the noise of the `last` fit,
    whose variance is at most `noisiest`."""
    products, count = moments.products, moments.rows.unsqueeze(-1)
    shift, levels = moments.mean - moments.origin, slice(1, 1 + sizes.signals)
    gram = products.clone()
    gram[..., levels] -= products[..., :1] * shift
    gram[:, levels] -= shift.mT * gram[:, :1]

    power = diagonal(gram) / count + UNMOVED
    level = (RESOLVED * moments.origin[:, 0]).square()
    power = power + torch.cat(
        [level[:, :1], level.repeat(1, 1 + sizes.lags), level[:, : sizes.dx]], -1
    )
    change = power[:, -sizes.dx :].minimum(noisiest)
    floor = pad(NOISE_FLOOR * change, (1 + sizes.features, 0))
    diagonal(gram).add_(floor + ROUNDING * diagonal(products))

    noise = diagonal(last.noise)
    least = change * (TRUSTED_ROWS / count).clamp(max=1).square()
    noise = torch.where(noise > 0, noise.clamp(least, change), change)
    moves = power[:, 1 + sizes.signals + sizes.dx : 1 + 2 * sizes.signals]

    # Where x varies by less than the floor, the ratio of the two is 1. Elsewhere it is tiny.
    of_x, least = gram[:, 1 : 1 + sizes.dx, 1 : 1 + sizes.dx], (NOISE_FLOOR * change).diag_embed()
    ratio = solve(of_x + least, least)
    unspanned = ratio @ ratio
    redundant = diagonal(unspanned).sum(-1, keepdim=True) - (sizes.dx + 1 - count).clamp(min=0)
    outputs = (sizes.dx - redundant.clamp(min=0)).clamp(min=1).unsqueeze(-1)
    return Regression(gram, count, torch.cat([noise, moves], -1), unspanned, outputs)


def with_best_order(sizes: Sizes, data: Regression, last: Fit) -> Fit:
    """The `last` fit, with the most probable number of lags and a prior to begin from.

    One Cholesky factor gives the evidence for every order.
    """
    if sizes.expects_lags:
        return last._replace(order=torch.full_like(last.order, sizes.lags))
    too_few = data.rows < ROWS_FOR_LAGS * sizes.signals
    no_choice = too_few & (last.order == 0).unsqueeze(-1)
    if no_choice.all():
        return last
    orders = [order for order in ORDERS if order < sizes.lags] + [sizes.lags]
    candidates = priors.starting_points(sizes, data, last.prior, last.order > 0)
    factor, occam = priors.factorise(sizes, sizes.lags, data, candidates)
    ends = data.rows.new_tensor([1 + sizes.features_at(order) for order in orders])
    used = torch.arange(factor.shape[-1], device=factor.device) < ends.unsqueeze(-1)

    # The last rows of the factor hold what each feature explains, beyond those before it.
    unexplained = factor[..., None, -sizes.dx :, :] * ~used.unsqueeze(1)
    penalty = torch.where(used[:, : -sizes.dx], occam.unsqueeze(2), 0.0).sum(-1)
    evidence = priors.log_evidence(
        data.rows.unsqueeze(-1), root(unexplained @ unexplained.mT), penalty
    )
    against = [LONGER_ODDS * rank for rank in range(len(orders))]
    left, changes = unexplained[:, :, 0].square().sum(-1), diagonal(data.gram)[:, None, -sizes.dx :]
    needless = too_few | (left < NEARLY_EXACT * changes).all(-1).any(-1, keepdim=True)
    ruled_out = needless.unsqueeze(-1) & (ends > ends[0])
    odds = evidence.masked_fill(ruled_out, -torch.inf) - evidence.new_tensor(against)
    best = odds.flatten(1).argmax(-1)
    prior = candidates.take_along_dim((best // len(orders)).view(-1, 1, 1), 1)[:, 0]
    prior = torch.where(no_choice, last.prior, prior)
    return last._replace(order=last.order.new_tensor(orders)[best % len(orders)], prior=prior)


def up_to(sizes: Sizes, order: int, data: Regression) -> Regression:
    """The `data` without the lags past this `order`."""
    if order == sizes.lags:
        return data
    size = 1 + sizes.features_at(order)
    rows = torch.cat([data.gram[:, :size], data.gram[:, -sizes.dx :]], 1)
    return data._replace(gram=torch.cat([rows[..., :size], rows[..., -sizes.dx :]], -1))


def fit(
    sizes: Sizes, order: int, data: Regression, last: Fit, sweeps: int, test: bool
) -> tuple[Fit, Tensor]:
    """The posterior with `order` lags, after `sweeps` steps of the prior from that of the `last`.

    It keeps that fit's centre. Also returns the log Bayes factor for the actions doing anything
    at all if `test` is set, and otherwise 0.
    """
    size, data = 1 + sizes.features_at(order), up_to(sizes, order, data)
    prior, effect = last.prior, torch.zeros_like(data.rows[:, 0])
    for _ in range(sweeps):
        prior, score, factor = priors.improve(sizes, order, data, prior)
    if test:
        effect = score - priors.evidence_if_idle(sizes, order, data, prior)

    inverse = invert_lower(factor[:, :size, :size])
    drift, on_features = (factor[:, size:, :size] @ inverse).mT.split([1, size - 1], 1)
    residual = factor[:, size:, size:]
    inverse_gram, noise = inverse.mT @ inverse, residual @ residual.mT / data.rows.unsqueeze(-1)
    if not order and sizes.signals <= sparsity.LARGEST:
        on_features = sparsity.shrunk(on_features, inverse_gram[:, 1:, 1:], noise)
    # Outside the span of the data x is taken to die out. It would otherwise be a random walk that
    # no action reaches, whose cost would swamp the rest.
    on_features = on_features - pad(data.unspanned, (0, 0, 0, size - 1 - sizes.dx))
    estimate = Estimate(torch.cat([drift, on_features], 1), inverse_gram, noise)
    return from_estimate(sizes, order, data, last._replace(prior=prior), estimate), effect


def from_estimate(sizes: Sizes, order: int, data: Regression, last: Fit, found: Estimate) -> Fit:
    """The fit with these coefficients about the centre of the `last`. Both the `data` and what was
    `found` go up to this `order`."""
    size, unused = found.coefficients.shape[1], sizes.features - sizes.features_at(order)
    drift, on_features = pad(found.coefficients, (0, 0, 0, unused)).split([1, sizes.features], 1)
    intercept = drift - last.centre @ on_features[:, : sizes.signals]
    deviation = (diagonal(data.gram)[:, 1:size] / data.rows + UNMOVED).sqrt()
    deviation = deviation.maximum(RESOLVED * last.centre[:, 0].abs().repeat(1, 1 + order))
    levels, changes = deviation[:, : sizes.signals], deviation[:, sizes.signals : 2 * sizes.signals]
    scale = torch.cat([levels, changes.repeat(1, order)], -1)  # also for lags that are still empty
    return last._replace(
        order=torch.full_like(last.order, order),
        drift=drift,
        to_error=torch.cat([-intercept, -on_features, eye_like(found.noise)], 1),
        noise=found.noise,
        inverse_gram=pad(found.uncertainty, (0, unused, 0, unused)),
        scale=pad(scale, (0, unused)),
    )
