"""The prior on the regression's coefficients, and the evidence that chooses it.

Each coefficient is normal about zero, with a variance in units of the noise. The signals fall into
groups: measurements, actions and context. A group has four hyperparameters: the log variance of the
coefficients on its levels, that of the coefficients on its newest changes, and the logits of how
these decay with the lag and of how alike neighbouring lags are. The constant has one more. This is
the diagonal-correlated kernel of Chen, Ohlsson and Ljung (2012), whose inverse is tridiagonal.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg import TINY, diagonal
from .sizes import Sizes

# For each hyperparameter: its typical value, its deviation from that over plants, and the stride
# with which the evidence is searched. A group's four are in the order given above.
CONSTANT = (-4.0, 8.0, 2.0)
MEASUREMENTS = ((-4.0, 8.0, 2.0), (-2.0, 4.0, 1.5), (0.5, 1.5, 0.6), (0.0, 1.5, 1.0))
INPUTS = ((-2.0, 8.0, 2.0), (0.0, 4.0, 1.5), (1.5, 1.0, 0.6), (1.5, 1.0, 0.8))
ACTION_SCALES = [5, 6]  # the two hyperparameters that say how much the actions do
LAGS_OF_X = 2  # the one that says how much the past measurements do
SLIGHT = -8.0  # a log variance that costs almost no evidence, and from which it can still climb
ABSENT = -25.0  # a log variance at which coefficients are as good as zero
LEAST_DECAY = 1e-9  # of the newest lag's variance, which keeps the precision finite
LONGEST_STEP = 1.5  # in strides, beyond which a parabola says little


class Regression(NamedTuple):
    """The data of one fit. Each leads with (learners,)."""

    gram: Tensor  # Σ row rowᵀ for row = (1, centred features, change of x)
    count: Tensor  # (1,): rows
    units: Tensor  # (signals,): the variance of a typical change of each


def hyperprior(sizes: Sizes, like: Tensor) -> Tensor:
    """The rows are the typical values, the deviations and the strides."""
    return like.new_tensor((CONSTANT, *MEASUREMENTS, *INPUTS * (2 if sizes.dc else 1))).T


def precision(
    sizes: Sizes, order: int, priors: Tensor, units: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The inverse of the prior's covariance, for `priors` of shape (learners, candidates, ·).

    Returns its diagonal, the entries that join each lag to the next, and the logarithms of its
    Cholesky pivots. Cutting it short at any lag gives the prior for that order.
    """
    groups = [0] * sizes.dx + [1] * sizes.du + [2] * sizes.dc
    by_signal = priors[..., 1:].unflatten(-1, (-1, 4))[..., groups, :].mT
    level, change, decay, likeness = by_signal.split(1, -2)
    units = units[:, None, None]
    constant = (-priors[..., :1]).exp()
    levels = torch.cat([constant, (units / level.exp())[..., 0, :]], -1)
    if not order:
        return levels, levels[..., :0], levels.log()

    widths = priors.new_tensor(sizes.bins[:order]).unsqueeze(-1)
    lag = widths.cumsum(0) - (widths + 1) / 2
    fading = (decay.sigmoid() ** lag).clamp(min=LEAST_DECAY)
    rho = likeness.sigmoid()
    pivots = units / (change.exp() * fading * widths.square() * (1 - rho.square()))
    main = pivots * (1 + rho.square() * (lag > 0))
    roots = pivots.sqrt()
    beside = (-rho * roots[..., 1:, :] * roots[..., :-1, :]).flatten(-2)

    return (
        torch.cat([levels, main.flatten(-2)], -1),
        beside,
        torch.cat([levels, pivots.flatten(-2)], -1).log(),
    )


def starting_points(sizes: Sizes, prior: Tensor, tuned: Tensor) -> Tensor:
    """Two priors under which lags may be tried: that of hidden lags, and that of pure dead time.

    A learner whose `prior` has been `tuned` with lags keeps it as the first.
    """
    of_levels = strides(sizes, 0, prior).any(0)
    typical = torch.where(of_levels, prior, hyperprior(sizes, prior)[0])
    dead_time = typical.clone()
    dead_time[:, LAGS_OF_X] = SLIGHT
    return torch.stack([torch.where(tuned.unsqueeze(-1), prior, typical), dead_time], 1)


def factorise(sizes: Sizes, order: int, data: Regression, priors: Tensor) -> tuple[Tensor, Tensor]:
    """The Cholesky factor of gram + precision, which holds the whole fit, for each of the `priors`.

    Also returns what each coefficient costs in log evidence, which is its Occam factor.
    """
    main, beside, log_pivots = precision(sizes, order, priors, data.units)
    joint = data.gram.unsqueeze(1).repeat(1, priors.shape[1], 1, 1)
    diagonal(joint)[..., : -sizes.dx] += main
    # The factorisation reads only the lower triangle.
    below = joint.diagonal(-sizes.signals, -2, -1)
    below.narrow(-1, (1 + sizes.signals) * bool(order), beside.shape[-1]).add_(beside)
    root, failed = torch.linalg.cholesky_ex(joint)
    occam = sizes.dx * (diagonal(root)[..., : -sizes.dx].log() - log_pivots / 2)
    return root, torch.where(failed.unsqueeze(-1) > 0, torch.inf, occam)


def log_evidence(count: Tensor, noise_root: Tensor, occam: Tensor) -> Tensor:
    """The log marginal likelihood, up to a constant, with the noise's covariance integrated out."""
    score = -occam - (count + 1) * diagonal(noise_root).clamp(min=TINY).log().sum(-1)
    return score.nan_to_num(-torch.inf, -torch.inf, -torch.inf)


def log_posterior(
    sizes: Sizes, order: int, data: Regression, priors: Tensor
) -> tuple[Tensor, Tensor]:
    """That of each of the `priors`, and their Cholesky factors."""
    root, occam = factorise(sizes, order, data, priors)
    evidence = log_evidence(data.count, root[..., -sizes.dx :, -sizes.dx :], occam.sum(-1))
    typical, deviation, _ = hyperprior(sizes, priors)
    return evidence - ((priors - typical) / deviation).square().sum(-1) / 2, root


def strides(sizes: Sizes, order: int, like: Tensor) -> Tensor:
    """One row for each hyperparameter that matters at this order."""
    steps = hyperprior(sizes, like)[2].diag()
    return steps if order else torch.cat([steps[:1], steps[1::4]])


def improve(
    sizes: Sizes, order: int, data: Regression, prior: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """One Newton step on the log posterior, with its slopes and curvatures from differences.

    Returns the new hyperparameters, their log posterior, and their Cholesky factor.
    """
    steps = strides(sizes, order, prior)
    neighbours = torch.cat([torch.zeros_like(steps[:1]), steps, -steps])
    scores = log_posterior(sizes, order, data, prior.unsqueeze(1) + neighbours)[0]
    up, down = (scores[:, 1:] - scores[:, :1]).chunk(2, -1)
    bend = (-up - down).clamp(min=TINY)
    newton = ((up - down) / (2 * bend)).nan_to_num(0).clamp(-LONGEST_STEP, LONGEST_STEP) @ steps

    # The hyperparameters interact, so the best neighbour and half the step are tried too.
    tried = prior.unsqueeze(1) + torch.stack([neighbours[scores.argmax(1)], newton, newton / 2], 1)
    scores, roots = log_posterior(sizes, order, data, tried)
    score, best = scores.max(1)
    learners = torch.arange(len(prior), device=prior.device)
    return tried[learners, best], score, roots[learners, best]


def log_posterior_if_idle(sizes: Sizes, order: int, data: Regression, prior: Tensor) -> Tensor:
    """The log posterior if the actions do nothing, with the other hyperparameters free to adapt."""
    steps = LONGEST_STEP * strides(sizes, order, prior)
    idle = prior.unsqueeze(1) + torch.cat([torch.zeros_like(steps[:1]), steps])
    idle[..., ACTION_SCALES] = ABSENT
    typical, deviation, _ = hyperprior(sizes, prior)
    # Having no effect is a hypothesis of its own, and not an unlikely value of these two scales.
    refund = ((ABSENT - typical) / deviation)[ACTION_SCALES].square().sum() / 2
    return log_posterior(sizes, order, data, idle)[0].amax(1) + refund
