"""The prior on the regression's coefficients, and the evidence that chooses it.

Each coefficient is normal about zero, with a variance in units of the noise. The signals fall into
groups: measurements, actions and context. A group has four hyperparameters: the log variance of the
coefficients on its levels, that of the coefficients on its newest changes, and the logits of how
these decay with the lag and of how alike neighbouring lags are. The constant has one more. This is
the diagonal-correlated kernel of Chen, Ohlsson and Ljung (2012), whose inverse is tridiagonal.
"""

from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg import TINY, diagonal
from .sizes import Sizes

# For each hyperparameter: its typical value, its deviation from that over plants, and the stride
# with which the evidence is searched. A group's four are in the order given above.
CONSTANT = (-4.0, 8.0, 2.0)
MEASUREMENTS = ((-4.0, 8.0, 2.0), (-2.0, 4.0, 1.5), (-0.5, 1.5, 0.6), (0.0, 1.5, 1.0))
INPUTS = ((-2.0, 8.0, 2.0), (1.0, 6.0, 1.5), (2.5, 1.5, 0.6), (2.5, 1.5, 0.8))
ACTION_SCALES = [5, 6]  # the two hyperparameters that say how much the actions do
LAGS_OF_X = 2  # the one that says how much the past measurements do
SLIGHT = -8.0  # a log variance that costs almost no evidence, and from which it can still climb
LEVEL_ODDS = 30.0  # the log odds against levels, where the user expects lags
ABSENT = -25.0  # a log variance at which coefficients are as good as zero
LEAST_DECAY = 1e-9  # of the newest lag's variance, which keeps the precision finite
WIDE = 4.0  # a log variance at which levels are left to the data
LOADED = 8.0  # and one at which the constant is
LONGEST_STEP = 1.5  # in strides, beyond which a parabola says little


class Regression(NamedTuple):
    """The data of one fit. Each leads with (learners,)."""

    gram: Tensor  # Σ row rowᵀ for row = (1, centred features, change of x)
    rows: Tensor  # (1,): how many
    units: Tensor  # (signals,): the variance of a typical change of each
    unspanned: Tensor  # (dx, dx): projects a row x on the directions in which x has never varied
    outputs: Tensor  # (1, 1): how many of the measurements are not redundant


def hyperprior(sizes: Sizes, like: Tensor) -> Tensor:
    """The rows are the typical values, the deviations and the strides."""
    return like.new_tensor((CONSTANT, *MEASUREMENTS, *INPUTS * (2 if sizes.dc else 1))).T


def of_levels(like: Tensor) -> Tensor:
    """Which hyperparameters are those of the constant and the levels."""
    index = torch.arange(like.shape[-1], device=like.device)
    return (index == 0) | (index % 4 == 1)


def widened(prior: Tensor) -> Tensor:
    return torch.where(of_levels(prior), prior.clamp(min=WIDE), prior)


def expecting_a_load(prior: Tensor) -> Tensor:
    """With the constant left to the data. The evidence would take many fits to get there."""
    constant = torch.where(lacks_levels(prior), prior[:, :1], LOADED)
    return torch.cat([constant, prior[:, 1:]], -1)


def first_prior(sizes: Sizes, like: Tensor) -> Tensor:
    typical = hyperprior(sizes, like)[0]
    return torch.where(of_levels(typical) & sizes.expects_lags, ABSENT, typical)


def log_hyperprior(sizes: Sizes, priors: Tensor) -> Tensor:
    """A plant that is seen through sensors is taken to have no levels, unless they are decisive.

    Its loads last, and levels that were fitted to a few steps in them would be badly wrong.
    """
    typical, deviation, _ = hyperprior(sizes, priors)
    each, levels = -((priors - typical) / deviation).square() / 2, of_levels(priors)
    if not sizes.expects_lags:
        return each.sum(-1)
    present = (each * levels).sum(-1) - LEVEL_ODDS
    absent = -((priors - ABSENT) * levels).square().sum(-1) / 2
    return (each * ~levels).sum(-1) + present.maximum(absent)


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
    lag = priors.new_tensor([*accumulate(sizes.bins[:order])]).unsqueeze(-1) - (widths + 1) / 2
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


def starting_points(sizes: Sizes, data: Regression, prior: Tensor, tuned: Tensor) -> Tensor:
    """Two priors under which lags may be tried: that of hidden lags, and that of pure dead time.

    A learner whose `prior` has been `tuned` with lags keeps it as the first. Its lags may have
    taken over from its levels, so the second lets the levels explain all of the change again.
    """
    typical = torch.where(of_levels(prior), prior, hyperprior(sizes, prior)[0])
    change = diagonal(data.gram)[:, -sizes.dx :] / data.rows
    explained = (change / data.units[:, : sizes.dx]).mean(-1, keepdim=True).log()
    raised = typical.maximum(hyperprior(sizes, prior)[0] + explained)
    dead_time = torch.where(of_levels(prior) & tuned.unsqueeze(-1), raised, typical)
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
    occam = data.outputs * (diagonal(root)[..., : -sizes.dx].log() - log_pivots / 2)
    return root, torch.where(failed.unsqueeze(-1) > 0, torch.inf, occam)


def log_evidence(count: Tensor, noise_root: Tensor, occam: Tensor) -> Tensor:
    """The log marginal likelihood, up to a constant, with the noise's covariance integrated out."""
    score = -occam - count * diagonal(noise_root).clamp(min=TINY).log().sum(-1)
    return score.nan_to_num(-torch.inf, -torch.inf, -torch.inf)


def evidence_of(
    sizes: Sizes, order: int, data: Regression, priors: Tensor
) -> tuple[Tensor, Tensor]:
    """The log evidence for each of the `priors`, and their Cholesky factors."""
    root, occam = factorise(sizes, order, data, priors)
    return log_evidence(data.rows, root[..., -sizes.dx :, -sizes.dx :], occam.sum(-1)), root


def lacks_levels(prior: Tensor) -> Tensor:
    levels = of_levels(prior)
    return (prior * levels).sum(-1, keepdim=True) < (ABSENT + SLIGHT) / 2 * levels.sum()


def strides(sizes: Sizes, order: int, prior: Tensor) -> Tensor:
    """One row for each hyperparameter that matters, at this order and near this `prior`."""
    steps, levels = hyperprior(sizes, prior)[2].diag(), of_levels(prior)
    if not order:
        return steps[levels]
    return steps[~levels] if sizes.expects_lags and lacks_levels(prior).all() else steps


def improve(
    sizes: Sizes, order: int, data: Regression, prior: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """One Newton step on the log posterior, with its slopes and curvatures from differences.

    Returns the new hyperparameters, their log evidence, and their Cholesky factor.
    """
    steps = strides(sizes, order, prior)
    neighbours = torch.cat([torch.zeros_like(steps[:1]), steps, -steps])
    around = prior.unsqueeze(1) + neighbours
    scores = evidence_of(sizes, order, data, around)[0] + log_hyperprior(sizes, around)
    up, down = (scores[:, 1:] - scores[:, :1]).chunk(2, -1)
    bend = (-up - down).clamp(min=TINY)
    newton = ((up - down) / (2 * bend)).nan_to_num(0).clamp(-LONGEST_STEP, LONGEST_STEP) @ steps

    # The hyperparameters interact, so the best neighbour and half the step are tried too.
    tried = prior.unsqueeze(1) + torch.stack([neighbours[scores.argmax(1)], newton, newton / 2], 1)
    if sizes.expects_lags:  # and so is the other answer to whether there are levels
        other = torch.where(lacks_levels(prior), hyperprior(sizes, prior)[0], ABSENT)
        tried = torch.cat([tried, torch.where(of_levels(prior), other, prior).unsqueeze(1)], 1)
    evidence, roots = evidence_of(sizes, order, data, tried)
    best = (evidence + log_hyperprior(sizes, tried)).argmax(1)
    learners = torch.arange(len(prior), device=prior.device)
    return tried[learners, best], evidence[learners, best], roots[learners, best]


def evidence_if_idle(sizes: Sizes, order: int, data: Regression, prior: Tensor) -> Tensor:
    """The log evidence if the actions do nothing, with the other hyperparameters free to adapt."""
    steps = LONGEST_STEP * strides(sizes, order, prior)
    idle = prior.unsqueeze(1) + torch.cat([torch.zeros_like(steps[:1]), steps])
    idle[..., ACTION_SCALES] = ABSENT
    return evidence_of(sizes, order, data, idle)[0].amax(1)
