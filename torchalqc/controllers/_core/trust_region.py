"""How far the action may be from the baseline's.

The baseline is taken to be stabilising, and a bounded addition cannot undo that. So the radius is
never widened because the fit looks unstable. It is earned, by the usual ratio test: the effect that
the actions had, over the effect that the fit predicted before it had seen those rounds.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg import TINY, diagonal
from .model import Fit
from .rows import Rows

FIRST_RADIUS = 2.0  # times the size of the moves that the first model has seen
# The ratios between which the fit is borne out. Below the first the region is halved.
WEAKEST, STRONGEST = 0.3, 2.0
CLEARLY = 3.0  # standard errors by which the ratio must be on either side of the first
GROWTH = 1.1  # of the radius in each round, while the fit is borne out
HEADROOM = 2.0  # the radius grows to at most this many times what is used of it
CREEP = 0.03  # of the radius in each round, while the test cannot tell
CEILING = 3.0  # times the radius that was earned, where creeping ends
SHIFTED = 2.0  # times the noise: errors so large mean that the load has moved since the reference
EDGE = 0.99  # of the radius, from which an action is held by it


class Region(NamedTuple):
    """Each leads with (learners,)."""

    radius: Tensor  # (1, du)
    earned: Tensor  # (1, du): the largest radius at which the fit was borne out
    least: Tensor  # (1, du): the size of the moves that the first model had seen
    reference: Tensor  # (copies, width): the mean row that the next block counts from, or 0


def opened(size: Tensor, reference: Tensor) -> Region:
    return Region(FIRST_RADIUS * size, FIRST_RADIUS * size, size, torch.zeros_like(reference))


def effect_ratio(fit: Fit, of_actions: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The actions' real effect over their predicted one, the standard error of that, and the
    mean squared error that no ratio explains, over the noise.

    `rows` are the regression's, less a mean: (learners, rows, width). `of_actions` is a column that
    marks the entries of a row that are about actions.
    """
    deviation = (diagonal(fit.noise) + TINY).sqrt().unsqueeze(1)
    predicted = -torch.bmm(rows, fit.to_error * of_actions) / deviation
    missed = torch.bmm(rows, fit.to_error) / deviation

    power = predicted.square().sum((1, 2), keepdim=True) + TINY
    excess = (predicted * missed).sum((1, 2), keepdim=True) / power
    # A step in the load leaves large errors that no ratio explains, and then the test says little.
    unexplained = (missed - excess * predicted).square().mean((1, 2), keepdim=True)
    return 1 + excess, (unexplained.clamp(min=1) / power).sqrt(), unexplained


def judge(region: Region, fit: Fit, of_actions: Tensor, rows: Rows, used: Tensor) -> Region:
    """The region after these `rows`, whose largest distances from the baseline were `used`.

    A load shifts all of a plant's rows alike, so they count from their mean. An action that is held
    at the edge hardly varies within a block, so then they count from the last block that told
    something, and each widening is an experiment.
    """
    mean = rows.regression.sum(2) / rows.counted.sum(2).clamp(min=1)
    reference = torch.where(region.reference[..., :1] > 0, region.reference, mean)
    deviations = torch.addcmul(rows.regression, rows.counted, reference.unsqueeze(2), value=-1)
    ratio, error, unexplained = effect_ratio(fit, of_actions, deviations.flatten(1, 2))
    confirmed = (ratio > WEAKEST + CLEARLY * error) & (ratio < STRONGEST)
    refuted = ratio < WEAKEST - CLEARLY * error

    radius = region.radius
    crept = (radius * (1 + CREEP * rows.length)).minimum(CEILING * region.earned)
    most = torch.where(confirmed, radius * GROWTH**rows.length, crept)
    wider = (HEADROOM * used).minimum(most).maximum(radius)
    radius = torch.where(refuted, radius.minimum(used) / 2, wider).maximum(region.least)

    decided = confirmed | refuted
    at_edge = (used >= EDGE * region.radius).any(-1, keepdim=True)
    earned = torch.where(confirmed, radius.maximum(region.earned), region.earned)
    return Region(
        radius,
        earned,
        region.least,
        torch.where(decided | (unexplained > SHIFTED), mean, reference) * at_edge,
    )
