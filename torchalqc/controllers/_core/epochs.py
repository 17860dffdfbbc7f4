"""The third clock. An epoch fits the model, designs the gain, and sizes the probes."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg import diagonal, eye_like, inner
from . import context, experts, exploration, model, trust_region
from .design import Design, Objective, design
from .exploration import Exploration
from .model import Fit, Uncertainty
from .options import Options
from .prior import Regression
from .sizes import BLOCK, WATCH, Sizes
from .state import Setup, State
from .trees import choose, on_members

BLOCKS_PER_DOUBLING = 8  # of the rounds played, until they are as long as they may be
SHORTEST, LONGEST = 2, 256  # rounds in a block or an epoch, and in an epoch
MATURE = 128  # rounds, from which a fit whose effect is certain moves slowly
YOUNG = 64  # rounds, in which a fit with lags takes a second step on its prior


class Result(NamedTuple):
    """What an epoch renews. Each leads with (learners,)."""

    fit: Fit
    exploration: Exploration
    design: Design


def block_length(state: State) -> Tensor:
    """A power of two that grows with the data, so the blocks of a batch end together."""
    remembered = state.options.half_life.minimum(state.clock)
    wanted = (remembered / BLOCKS_PER_DOUBLING).clamp(min=SHORTEST)
    return 2 ** (torch.frexp(wanted).exponent.long() - 1)


def length(state: State) -> Tensor:
    """Rounds in the epoch that begins now. A mature fit gets twice as many."""
    mature = state.exploration.certain & (state.clock >= MATURE)
    return (block_length(state) * (1 + mature)).clamp(max=LONGEST)


def ends(state: State) -> Tensor:
    return (state.clock % length(state) == 0) & (state.clock > WATCH)


def block_end(state: State) -> Tensor:
    return state.clock + block_length(state).clamp(max=BLOCK)


def refit(setup: Setup, state: State, sweeps: int = 1) -> State:
    """End an epoch. The prior takes so many `sweeps`, or one more while it is young."""
    sizes, options, moments, clock = setup.sizes, state.options, state.moments, state.clock
    data = model.regression(sizes, moments, state.fit)
    begun = model.with_best_order(sizes, data, state.fit._replace(centre=moments.mean))
    found = context.estimate(sizes, state.context_products, moments)
    objective = Objective(state.experts.hessians[:, 0], state.cloud.width, found)

    # Learners of the same order and age are solved together, so each pays only for its own lags.
    result = Result(begun, state.exploration, state.design)
    kinds = 2 * begun.order + ((clock < YOUNG) & (begun.order > 0))
    for kind in kinds.unique().tolist():
        order, young = divmod(kind, 2)
        solve = partial(fit_and_design, sizes, order, sweeps + young)
        result = on_members(kinds == kind, solve, result, data, objective, options)

    covariance = moments.covariance[:, : sizes.dz, : sizes.dz]
    paid = inner(result.design.hessian, covariance) / 2
    deviation = exploration.probe_deviation(
        sizes.copies, result.design, options, paid, clock, length(state)
    )
    draws = exploration.draws(state.exploration.key, -clock, len(experts.MEMORIES), sizes.dz)
    bonus = experts.bonuses(result.design, result.fit.noise, options.optimism, draws)

    region = state.region
    if not state.steering.all():  # a first design may go a little further than the data have
        off_baseline = torch.cat([-options.gain, eye_like(options.gain.mT)], -1)
        seen = diagonal(off_baseline @ covariance @ off_baseline.mT).clamp(min=0).sqrt()
        size = seen.unsqueeze(1).maximum(state.exploration.wave)
        region = choose(state.steering, region, trust_region.opened(size, region.reference))
    return state._replace(
        epochs=state.epochs + 1,
        fit=result.fit,
        design=result.design,
        experts=state.experts._replace(bonus=bonus),
        exploration=result.exploration._replace(deviation=deviation),
        region=region,
    )


def fit_and_design(
    sizes: Sizes,
    order: int,
    sweeps: int,
    last: Result,
    data: Regression,
    objective: Objective,
    options: Options,
) -> Result:
    testing = not last.exploration.certain.all()
    fit, uncertainty, effect = model.fit(sizes, order, data, last.fit, sweeps, testing)
    judged = exploration.judge_effect(last.exploration, effect, data.rows[:, 0], options)
    kept = last.design._replace(price=last.design.price * judged.shown)  # none without an effect
    redesign = partial(better_design, sizes, order)
    return Result(
        fit, judged, on_members(judged.shown, redesign, kept, fit, uncertainty, objective, options)
    )


def better_design(
    sizes: Sizes,
    order: int,
    last: Design,
    fit: Fit,
    uncertainty: Uncertainty,
    objective: Objective,
    options: Options,
) -> Design:
    """The design for this fit, or the `last` one where that has failed."""
    new = design(sizes, order, fit, uncertainty, objective, options, last.price)
    sound = new.sound
    return new if sound.all() else choose(sound, new, last)
