"""The one test for a change: were the last errors noise, a kick, a load, or another plant?

Each hypothesis says that from some round on the prediction errors have been N(0, K), where

    K = I + the fit's own error + the covariance of a load + that of a change in the plant.

Before that onset every error was noise or a lone kick. With the newest round first, the leading
blocks of K are the same hypothesis for later onsets, so one Cholesky factor gives the likelihood of
every onset. This is Willsky and Jones's test for a jump, with the jump's size integrated out.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg import diagonal, eye_like, outer, root, running_sum

# Each kind of load: its variance over the noise's, and the rounds over which its errors fade. They
# fade under a model with lags, which takes a load up by itself.
LOADS = ((0.0, 1.0), (1e4, math.inf), (30.0, 100.0), (3.0, 10.0), (1e2, 10.0), (1e4, 10.0))
NO_LOAD, LASTING = 0, slice(1, 3)
SAME, RESCALED, NEW = range(3)  # the plant: as fitted, with a factor on each term, or anything

FACTOR = 3.0  # the deviation of those factors, which covers a dead, rewired or stronger actuator
TOLERANCE = 0.1  # and their deviation with no change, since no real plant is linear
NEW_SIZE = 10.0  # the variance that a new plant adds for each coefficient, over the noise's
# The log odds against each event in one round. Noise that grows for good is as rare as a change.
KICK, LOAD, NOISIER, RESCALING, RENEWAL = 5.0, 8.0, 9.0, 10.0, 12.0
DECISIVE = 3.0  # the log odds that the likeliest needs over the others
# A plant that has become stronger is unstable within rounds, so it is acted on at odds this much
# lower, if the last few rounds show it and the actions' effect was plain, in deviations.
URGENT = 16.0
# A change must have raised the errors' mean square to this, each counting for at most so much.
# Smaller ones are left to the regression, since periodic noise can look like them.
LEAST_ERROR, MOST_ERROR = 2.5, 25.0


class Errors(NamedTuple):
    """The last rounds, the newest first, in deviations of each measurement's noise."""

    seen: Tensor  # (plants, rounds): 1, or 0 for a round with no reading
    residuals: Tensor  # (plants, dx, rounds)
    effects: Tensor  # (plants, dx, rounds, terms): the parts of each prediction that may change
    fit_error: Tensor  # (plants, rounds, rounds): the covariance of the fit's own error
    rows: Tensor  # (plants,): in the fit


class Explanation(NamedTuple):
    """The likeliest hypothesis for each plant."""

    loaded: Tensor  # a lasting load has come, and nothing else
    plant: Tensor  # SAME, RESCALED or NEW
    rounds: Tensor  # since the onset


def explain(errors: Errors, urgent: Tensor) -> Explanation:
    """Weigh the hypotheses on the measurement whose errors are largest."""
    sensor = errors.residuals.norm(dim=-1).argmax(-1)
    chosen = torch.arange(len(sensor), device=sensor.device), sensor
    residuals, effects = errors.residuals[chosen], errors.effects[chosen]
    odds = log_odds(errors._replace(residuals=residuals[:, None], effects=effects[:, None]), urgent)

    threshold = DECISIVE + math.log(errors.residuals.shape[1])  # the largest of many is large
    by_load = odds[:, SAME].logsumexp(-1)
    changed = (
        odds[:, RESCALED:].logsumexp((1, 2, 3)) - by_load.logsumexp(-1)
        > threshold - URGENT * urgent
    )
    lasting = by_load[:, LASTING].amax(-1)
    loaded = ~changed & (lasting == by_load.amax(-1)) & (lasting - by_load[:, NO_LOAD] > threshold)

    is_change = torch.arange(odds.shape[1], device=odds.device) != SAME
    ruled_out = (is_change != changed.unsqueeze(-1))[..., None, None]
    best = odds.masked_fill(ruled_out, -torch.inf).flatten(1).argmax(-1)
    kind, onset = best // odds.shape[-1], best % odds.shape[-1]
    return Explanation(loaded, kind // len(LOADS), onset + 1)


def log_odds(errors: Errors, urgent: Tensor) -> Tensor:
    """Against noise and kicks alone, for one measurement: (plants, kinds, loads, onsets)."""
    r, seen = errors.residuals[:, 0], errors.seen
    kinds = torch.arange(NEW + 1, device=r.device).view(-1, 1).expand(-1, len(r))
    plants = torch.stack([_covariance(errors, kind)[:, 0] for kind in kinds], 1)
    lower = root(plants.unsqueeze(2) + _load_covariances(seen).unsqueeze(1))
    white = torch.linalg.solve_triangular(lower, r[:, None, None, :, None], upper=False)[..., 0]
    rounds = (seen > 0).cumsum(-1).clamp(min=1)[:, None, None]
    volume = running_sum(diagonal(lower).log())
    surprisal = volume + _surprisal(running_sum(white.square()), rounds)

    # The rounds before the onset have the tolerance only if they need it. Otherwise a plant that
    # rests far from its data's mean would make any early onset look likely.
    variance = torch.stack([diagonal(plants[:, SAME]), 1 + diagonal(errors.fit_error)])
    sizes = r.square() / variance
    by_chance = running_sum((variance.log() / 2 + _surprisal(sizes, torch.ones_like(r))).amin(0))
    prior = r.new_tensor([LOAD, RESCALING, RENEWAL]).view(-1, 1, 1).repeat(1, len(LOADS), 1)
    # A change always comes with a load, or an action that is held still would be evidence for it.
    prior[SAME, NO_LOAD], prior[RESCALED:, NO_LOAD] = 0, torch.inf
    odds = (by_chance[:, None, None] - surprisal - prior).nan_to_num(-torch.inf)
    energy = running_sum(sizes[0].clamp(max=MOST_ERROR))[:, None, None]
    small = energy < LEAST_ERROR * rounds * ~urgent.view(-1, 1, 1, 1)
    return torch.cat([odds[:, :RESCALED], odds[:, RESCALED:].masked_fill(small, -torch.inf)], 1)


def _surprisal(energy: Tensor, rounds: Tensor) -> Tensor:
    """Minus the log likelihood of white errors, whose variance is 1 or else may have grown."""
    grown = rounds / 2 * (1 + (energy / rounds).clamp(min=1).log())
    return (grown + torch.where(rounds > 1, NOISIER, KICK)).minimum(energy / 2)


def _load_covariances(seen: Tensor) -> Tensor:
    size, fading = seen.new_tensor(LOADS).T[..., None, None]
    age = torch.arange(seen.shape[-1], device=seen.device)
    return size * (-(age.unsqueeze(-1) - age).abs() / fading).exp() * outer(seen).unsqueeze(1)


def _covariance(errors: Errors, plant: Tensor) -> Tensor:
    """K with no load, for each one's kind of `plant`: (plants, dx, rounds, rounds)."""
    effects = errors.effects * torch.where(plant.view(-1, 1, 1, 1) != SAME, FACTOR, TOLERANCE)
    inflation = 1 + NEW_SIZE * errors.rows * (plant == NEW)
    fit_error = (inflation.view(-1, 1, 1) * errors.fit_error).unsqueeze(1)
    return eye_like(fit_error) + fit_error + effects @ effects.mT
