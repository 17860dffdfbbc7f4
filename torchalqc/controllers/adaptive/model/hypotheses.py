"""Hypotheses about the last rounds, weighted by likelihood: a kick, a new load or a new plant.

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

from ...._linalg import diagonal, eye_like, outer, root

# Each kind of load: its variance over the noise's, and the rounds over which its errors fade. A
# load that is seen through sensors leaves errors that fade, as the window takes it up.
LOADS = ((0.0, 1.0), (1e4, math.inf), (30.0, 100.0), (3.0, 10.0), (1e2, 10.0), (1e4, 10.0))
NO_LOAD, LASTING = 0, slice(1, 3)
SAME, RESCALED, NEW = range(3)  # the plant: as fitted, with a factor on each effect, or anything

TOLERANCE = 0.1  # the deviation of those factors with no change, since no real plant is linear
NEW_SIZE = 10.0  # the variance that a new plant adds for each coefficient, over the noise's
# The log odds against each event in one round. Noise that grows for good is as rare as a change.
KICK, LOAD, NOISIER, RESCALING, RENEWAL = 5.0, 8.0, 9.0, 10.0, 12.0
# A plant that has become stronger is unstable within rounds, so it is acted on at odds this much
# lower, if the last few rounds show it and the actions' effect was plain, in deviations.
URGENT, LAST_FEW, PLAIN = 4.0, 4, 4.0
# A change must have raised the errors' mean square to this, each counting for at most so much.
# Smaller ones are left to the regression, since periodic noise can look like them.
LEAST_ERROR, MOST_ERROR = 2.5, 25.0


class Errors(NamedTuple):
    """The last rounds, newest first, in deviations of each measurement's noise."""

    seen: Tensor  # each round's weight in the data: (members, rounds)
    residuals: Tensor  # (members, dx, rounds)
    effects: Tensor  # the terms that add up to each prediction: (members, dx, rounds, terms)
    spread: Tensor  # the deviation of the factor on each term, if the plant changes: (terms,)
    pushes: Tensor  # the actions' part of each prediction: (members, dx, rounds)
    fit_error: Tensor  # the covariance of the fit's own error: (members, rounds, rounds)
    rows: Tensor  # in the fit
    of_the_state: bool = False  # the whole state is measured

    def most_surprised(self) -> "Errors":
        """Those of the one measurement whose last errors were largest."""
        sensor = self.residuals[..., : 2 * LAST_FEW].norm(dim=-1).argmax(-1)
        index = torch.arange(len(sensor), device=sensor.device), sensor
        names = ("residuals", "effects", "pushes")
        return self._replace(**{name: getattr(self, name)[index].unsqueeze(1) for name in names})


class Explanation(NamedTuple):
    """The likeliest hypothesis for each member."""

    loaded: Tensor  # whether a lasting load has come, and nothing else
    plant: Tensor  # SAME, RESCALED or NEW
    load: Tensor  # its kind, among LOADS
    rounds: Tensor  # since the onset


def explain(errors: Errors, decisive: float) -> Explanation:
    """Weigh the hypotheses on the most surprised measurement.

    The likeliest must have `decisive` log odds over the others.
    """
    chosen = errors.most_surprised()
    odds = log_odds(chosen)
    # The largest of many measurements' errors is large by chance.
    threshold = decisive + math.log(errors.residuals.shape[1])
    by_load = odds[:, SAME].logsumexp(-1)
    for_a_change = odds[:, RESCALED:].logsumexp((1, 2, 3)) - by_load.logsumexp(-1)
    changed = for_a_change > threshold - URGENT * _seems_stronger(chosen)
    lasting = by_load[:, LASTING].amax(-1)
    loaded = ~changed & (lasting == by_load.amax(-1)) & (lasting - by_load[:, NO_LOAD] > threshold)

    is_change = torch.arange(odds.shape[1], device=odds.device) != SAME
    ruled_out = (is_change != changed.unsqueeze(-1))[..., None, None]
    best = odds.masked_fill(ruled_out, -torch.inf).flatten(1).argmax(-1)
    # Not `torch.unravel_index`, whose first call holds a round up for half a second of imports.
    kind, onset = best // odds.shape[-1], best % odds.shape[-1]
    return Explanation(loaded, kind // len(LOADS), kind % len(LOADS), onset + 1)


def log_odds(errors: Errors) -> Tensor:
    """Against noise and kicks alone, for one measurement: (members, plants, loads, onsets)."""
    r, seen = errors.residuals[:, 0], errors.seen
    kinds = torch.arange(NEW + 1, device=r.device).view(-1, 1).expand(-1, len(r))
    plants = torch.stack([_covariance(errors, kind)[:, 0] for kind in kinds], 1)
    lower = root(plants.unsqueeze(2) + _load_covariances(seen).unsqueeze(1))
    white = torch.linalg.solve_triangular(lower, r[:, None, None, :, None], upper=False)[..., 0]
    rounds = (seen > 0).cumsum(-1).clamp(min=1)[:, None, None]
    volume, energy = diagonal(lower).log().cumsum(-1), white.square().cumsum(-1)
    surprisal = volume + _surprisal(energy, rounds)
    if errors.of_the_state:
        # More noise must not scale the fit's own error, which grows with the state, or it would
        # explain a loop that is diverging. Through sensors that would decide on too few rounds.
        noisier = _surprisal(r.square().cumsum(-1), rounds[:, 0, 0])
        surprisal[:, SAME, NO_LOAD] = (volume + energy / 2)[:, SAME, NO_LOAD].minimum(noisier)

    # The rounds before the onset have the tolerance only if they need it. Otherwise a plant that
    # rests far from its data's mean would make any early onset look likely.
    variance = torch.stack([diagonal(plants[:, SAME]), 1 + diagonal(errors.fit_error)])
    sizes = r.square() / variance
    by_chance = (variance.log() / 2 + _surprisal(sizes, torch.ones_like(r))).amin(0).cumsum(-1)
    prior = r.new_tensor([LOAD, RESCALING, RENEWAL]).view(-1, 1, 1).repeat(1, len(LOADS), 1)
    # A change always comes with a load, or an action that is held still would be evidence for it.
    prior[SAME, NO_LOAD], prior[RESCALED:, NO_LOAD] = 0, torch.inf
    odds = (by_chance[:, None, None] - surprisal - prior).nan_to_num(-torch.inf)
    tolerated, _ = sizes
    small = tolerated.clamp(max=MOST_ERROR).cumsum(-1)[:, None, None] < LEAST_ERROR * rounds
    odds[:, RESCALED:].masked_fill_(small, -torch.inf)
    return odds


def _surprisal(energy: Tensor, rounds: Tensor) -> Tensor:
    """Minus the log likelihood of white errors, whose variance is 1 or else may have grown."""
    grown = rounds / 2 * (1 + (energy / rounds).clamp(min=1).log())
    return (grown + torch.where(rounds > 1, NOISIER, KICK)).minimum(energy / 2)


def _load_covariances(seen: Tensor) -> Tensor:
    size, fading = seen.new_tensor(LOADS).T[..., None, None]
    age = torch.arange(seen.shape[-1], device=seen.device)
    return size * (-(age.unsqueeze(-1) - age).abs() / fading).exp() * outer(seen).unsqueeze(1)


def _covariance(errors: Errors, plant: Tensor) -> Tensor:
    """K with no load, for each member's kind of `plant`: (members, dx, rounds, rounds)."""
    effects = errors.effects * errors.spread.where(plant.view(-1, 1, 1, 1) != SAME, TOLERANCE)
    inflation = 1 + NEW_SIZE * errors.rows * (plant == NEW)
    fit_error = (inflation.view(-1, 1, 1) * errors.fit_error).unsqueeze(1)
    return eye_like(fit_error) + fit_error + effects @ effects.mT


def _seems_stronger(errors: Errors) -> Tensor:
    """Whether the plant has just moved more than twice as far as it was plainly pushed."""
    # A push that has long been the same cannot tell a stronger plant from a load.
    pushes = errors.pushes[:, 0]
    usual = pushes.median(-1, keepdim=True).values
    pushed = (pushes - usual * errors.seen)[:, :LAST_FEW]
    energy = pushed.square().sum(-1)
    return ((pushed * errors.residuals[:, 0, :LAST_FEW]).sum(-1) > energy) & (energy > PLAIN**2)


def posterior(errors: Errors, found: Explanation) -> tuple[Tensor, Tensor]:
    """For every measurement, the load now, in deviations, and the factor on each term, less 1.

    Each is its covariance with the errors r since the onset, times K⁻¹ r.
    """
    _, plant, load, rounds = found
    everyone = torch.arange(len(load), device=load.device)
    loads = _load_covariances(errors.seen)[everyone, load]
    lower = root(_covariance(errors, plant) + loads.unsqueeze(1))
    since = torch.arange(lower.shape[-1], device=lower.device) < rounds.view(-1, 1, 1)
    white = torch.linalg.solve_triangular(lower, errors.residuals.unsqueeze(-1), upper=False)
    pull = torch.linalg.solve_triangular(lower.mT, white * since.unsqueeze(-1), upper=True).mT
    latest = loads[everyone, errors.seen.argmax(-1)] / errors.seen.amax(-1, keepdim=True)
    factors = errors.spread.square() * (pull @ errors.effects)[:, :, 0]
    return (latest.unsqueeze(1) * pull[:, :, 0]).sum(-1), factors * (plant != SAME).view(-1, 1, 1)
