"""Adds a block to the moments, and follows a plant that has changed.

The regression stays slow. After a new load, the old data no longer speak of the constant. After a
change of the plant they no longer speak of the size of the actions' effect either, and they count
for little.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._linalg import TINY, diagonal, eye_like, largest, median, solve, symmetric
from . import hypotheses, model
from .hypotheses import NEW, RESCALED, SAME
from .model import Fit, Moments
from .prior import expecting_a_load, lacks_levels
from .rows import Rows, gather
from .sizes import BLOCK, Sizes
from .state import State
from .trees import choose, on_members

LARGEST_ERROR = 8.0  # deviations of the noise. A row that errs by more is scaled down to that.
# The hypotheses are weighed if a measurement's errors have this mean square over the noise's, or
# one of them is this many deviations.
SURPRISING, OUTLYING = 2.5, 4.5
SUSPECT = 4.0  # deviations of the noise and the fit's own error, which such a row must pass too
DOUBTS = 3  # of the trust region, from which what looks like a load is taken for a changed effect
MATURE = 80  # rounds, before which a fit is expected to be corrected
# What is left of the data after a change: so many rows, which keep the fit defined, and a share
# that keeps what is known of directions that the new data do not excite.
KEPT_ROWS, KEPT_SHARE = 16, 0.005
RESCALED_ROWS = 128  # the same where only the size of an effect has changed
# Rounds after which an action rests at a limit, the trust region has failed to move it, and it has
# been there for longer than most setpoints take
STAYED, STUCK, PINNED = 16, 40, 100
LEFT = 0.01  # rows that still speak of a coefficient that has changed, so that it stays defined
WAITING_HALF_LIFE = 64.0  # rounds
SAMPLED = 5  # copies on which the hypotheses are weighed. Most of them must agree.


class Revision(NamedTuple):
    """Each has the shape (learners,)."""

    rounds: Tensor  # since the onset, or 0 if the fit stands
    plant: Tensor  # SAME if only the load has changed, or RESCALED, or NEW


def take_in(sizes: Sizes, state: State, rows: Rows, stronger: Tensor) -> State:
    """`stronger` marks the learners whose actions seem to do more than the fit says."""
    fit, stronger = state.fit, stronger & (state.clock >= state.exploration.since + MATURE)
    kept = kept_share(state, rows)
    regression = rows.regression.flatten(1, 2)
    errors = torch.bmm(regression, fit.to_error) / (diagonal(fit.noise).sqrt().unsqueeze(1) + TINY)
    capped = regression
    if (largest(errors) > LARGEST_ERROR).any():
        capped = without_outliers(sizes, state, regression, largest(errors).unsqueeze(-1))

    outlying = errors.view_as(rows.regression[..., -sizes.dx :]).abs().amax((2, 3)) > OUTLYING
    mean_square = errors.square().sum(1).amax(-1) / (
        rows.number.view(-1) * sizes.teachers / sizes.copies
    )
    surprised = (mean_square > SURPRISING) | (2 * outlying.sum(-1) > sizes.teachers)
    surprised = (surprised | stronger) & (state.clock >= MATURE)
    moments = model.add_rows(state.moments, capped, kept)
    # An action at a limit teaches little once it has been there for long, or while the cost rises
    # in spite of it. A load would pass for its effect.
    paid = rows.costs[..., 0].sum(1)
    rising = paid[:, 0] > paid.take_along_dim(rows.length.view(-1, 1).long() - 1, 1)[:, 0]
    idle = state.plants.pinned.flatten(1).amin(-1) >= torch.where(rising, STAYED, PINNED)
    if idle.any():
        moments, surprised = choose(idle, state.moments, moments), surprised & ~idle
    # A doubtful fit that keeps the action at the baseline's own limit could never be tested.
    stuck = (state.plants.pinned.flatten(1).amin(-1) >= STUCK) & (state.region.doubts > 0)
    stuck = stuck & ~state.exploration.certain
    if not (surprised | stuck).any():
        return state._replace(moments=moments)

    found = Revision(stuck.long(), NEW * stuck)
    found = on_members(surprised, partial(weigh, sizes), found, state, stronger)
    revised = found.rounds > 0
    after = state._replace(moments=choose(revised, state.moments, moments))
    capped = capped.view_as(rows.regression)
    return on_members(revised, partial(revise, sizes), after, found, capped, kept)


def kept_share(state: State, rows: Rows) -> Tensor:
    """Of the old data. While a dead actuator is waited for, its silence is forgotten."""
    waiting = ~state.exploration.shown & (state.exploration.since > 0)
    half_life = torch.where(waiting, WAITING_HALF_LIFE, state.options.half_life)
    return 0.5 ** (rows.length.view(-1) / half_life)


def regressors(sizes: Sizes, fit: Fit, rows: Tensor) -> Tensor:
    """1 and the features less the fit's centre, from `rows` that lead with (learners, ·)."""
    centre = pad(fit.centre, (1, sizes.features - sizes.signals))
    return rows[..., : -sizes.dx] - rows[..., :1] * centre


def without_outliers(sizes: Sizes, state: State, rows: Tensor, size: Tensor) -> Tensor:
    """Scale down the rows whose errors, of this `size`, the fit's own doubt cannot explain.

    Such a row may be the start of a load, which would bend a fit with levels. So once the
    hypotheses are there to tell, it teaches only the noise.
    """
    fit, known = state.fit, regressors(sizes, state.fit, rows)
    doubt = (torch.bmm(known, fit.inverse_gram) * known).sum(-1, keepdim=True)
    wary = (state.clock >= MATURE) & state.exploration.shown & ~lacks_levels(fit.prior)[:, 0]
    wary = wary.view(-1, 1, 1)
    suspect = wary & (size > SUSPECT * (1 + doubt).sqrt()) & (size > LARGEST_ERROR)
    only_noise = pad(torch.bmm(rows, fit.to_error), (sizes.width - sizes.dx, 0))
    scaled = suspect | ~wary & state.exploration.certain.view(-1, 1, 1)
    return torch.where(suspect, only_noise, rows) / (scaled * size / LARGEST_ERROR).clamp(min=1)


def effects_of_actions(sizes: Sizes, fit: Fit) -> Tensor:
    """Each action's part of the coefficients: (learners, dx, features, du)."""
    signal = torch.arange(sizes.features, device=fit.noise.device).unsqueeze(-1) % sizes.signals
    of_actions = signal == torch.arange(sizes.dx, sizes.dz, device=signal.device)
    return fit.coefficients.mT.unsqueeze(-1) * of_actions


def weigh(sizes: Sizes, _none: Revision, state: State, stronger: Tensor) -> Revision:
    fit, fresh = state.fit, (state.clock - state.revised).clamp(max=BLOCK)
    rows = gather(sizes, state.block, fresh).regression[:, :SAMPLED]
    known = regressors(sizes, fit, rows.flatten(1, 2)).unflatten(1, rows.shape[1:3])
    deviation = diagonal(fit.noise).sqrt()[:, None, :, None]
    directions = effects_of_actions(sizes, fit)
    effects = known[..., 1:].unsqueeze(2) @ directions.unsqueeze(1)
    errors = hypotheses.Errors(
        seen=rows[..., 0],
        residuals=(rows @ fit.to_error.unsqueeze(1)).mT / deviation,
        effects=effects / deviation.unsqueeze(-1),
        fit_error=known @ fit.inverse_gram.unsqueeze(1) @ known.mT,
        rows=state.moments.rows.unsqueeze(-1).expand(rows.shape[:2]),
    )
    errors = hypotheses.Errors(*(each.flatten(0, 1) for each in errors))
    found = hypotheses.explain(errors, stronger.repeat_interleave(rows.shape[1]))
    loaded, plant, rounds = (each.view(rows.shape[:2]) for each in found)
    plant = median(plant, 1)[:, 0]
    # A model with no levels takes a load up by itself, and a fleet's loads are each copy's own.
    loaded = loaded[:, 0] & ~lacks_levels(fit.prior)[:, 0] & (sizes.copies == 1)
    # With no effect to go by, an actuator that wakes looks like a load.
    plant = torch.where(loaded & ~state.exploration.shown, NEW, plant)
    # Nor is it a load if the ratio test keeps failing. One load can make it fail only at its onset.
    plant = torch.where(loaded & (state.region.doubts >= DOUBTS), RESCALED, plant)
    return Revision(rounds.amin(1) * (loaded | (plant != SAME)), plant)


def without(moments: Moments, directions: Tensor) -> Moments:
    """The moments, less what they say of the coefficients along the columns of `directions`."""
    products = moments.products
    directions = pad(directions, (0, 0, 0, products.shape[1] - directions.shape[1]))
    cross = directions.mT @ products
    gram = cross @ directions
    gram = gram + (LEFT * diagonal(gram) / moments.rows.unsqueeze(-1) + TINY).diag_embed()
    return moments._replace(products=symmetric(products - cross.mT @ solve(gram, cross)))


def revise(sizes: Sizes, state: State, found: Revision, block: Tensor, kept: Tensor) -> State:
    """The `state` is from before the `block`, whose rounds since the onset are added unchanged."""
    age = torch.arange(block.shape[2], device=block.device).unsqueeze(-1)
    before = block * (age >= found.rounds.view(-1, 1, 1, 1))
    moments = model.add_rows(state.moments, before.flatten(1, 2), kept)

    changed = found.plant != SAME
    effects = effects_of_actions(sizes, state.fit).transpose(1, 2).flatten(2)
    constant = eye_like(state.fit.inverse_gram)[..., :1]
    directions = torch.cat([constant, pad(effects, (0, 0, 1, 0)) * changed.view(-1, 1, 1)], -1)
    moments = without(moments, directions)
    enough = torch.where(found.plant == NEW, max(KEPT_ROWS, 2 * sizes.signals), RESCALED_ROWS)
    share = torch.where(changed, (enough / moments.rows).clamp(KEPT_SHARE, 1), 1.0)

    since = gather(sizes, state.block, found.rounds).regression
    exploration = state.exploration._replace(
        certain=state.exploration.certain & ~changed,
        since=torch.where(changed, state.clock, state.exploration.since),
    )
    return state._replace(
        revised=state.clock,
        fit=state.fit._replace(prior=expecting_a_load(state.fit.prior)),
        moments=model.add_rows(moments, since.flatten(1, 2), share),
        plants=state.plants._replace(load=torch.zeros_like(state.plants.load)),
        exploration=exploration,
    )
