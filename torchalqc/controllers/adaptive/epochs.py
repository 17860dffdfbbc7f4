"""The third clock. An epoch fits the model, designs the gain, and sizes the probes."""

from functools import partial

import torch
from torch import Tensor

from ..._linalg import diagonal, eye_like, inner
from . import context, estimators, experts, exploration, margins, model, trust_region
from .design import Design, Objective, design
from .model import Fit
from .options import Options
from .prior import Regression, widened
from .setup import Setup
from .sizes import BLOCK, WATCH, Sizes
from .state import State
from .trees import choose, on_members

BLOCKS_PER_DOUBLING = 8  # of the rounds played, until they are as long as they may be
SHORTEST, LONGEST = 2, 256  # rounds in a block or an epoch, and in an epoch
HURRIED = 8  # rounds in a block at most, while the wave or the radius may need to grow
MATURE = 128  # rounds, from which a fit whose effect is certain moves slowly
YOUNG = 64  # rounds, in which a fit with lags takes a second step on its prior
# In those rounds the noise's variance is at most this many times that of x's first changes. A plant
# that drifts off would otherwise seem so noisy that no probe could show.
NOISIEST = 25.0
# Through sensors and with no gain, a move is priced at no less than this share of its whole cost.
# That rules out a deadbeat design, which hunts as soon as the real plant is not quite linear.
LEAST_MOVE_SHARE = 0.3


def block_length(state: State) -> Tensor:
    """A power of two that grows with the data, so the blocks of a batch end together."""
    remembered = state.options.half_life.minimum(state.clock - state.exploration.since)
    # A model of many signals needs as many rows before a fit can say anything new.
    signals = state.moments.origin.shape[-1]
    shortest = min(max(SHORTEST, signals / BLOCKS_PER_DOUBLING), BLOCK)
    wanted = (remembered / BLOCKS_PER_DOUBLING).clamp(min=shortest)
    rounds = 2 ** (torch.frexp(wanted).exponent.long() - 1)
    return torch.where(state.runaway.hurried(state.clock), 1, rounds)


def length(state: State) -> Tensor:
    """Rounds in the epoch that begins now. A mature fit gets twice as many."""
    mature = state.exploration.certain & (state.clock >= MATURE)
    return (block_length(state) * (1 + mature)).clamp(max=LONGEST)


def ends(sizes: Sizes, state: State) -> Tensor:
    """As in the paper, an epoch also ends once the data on some signal have doubled."""
    doubled = (model.excitation(sizes, state.moments) > 2 * state.fit.moved).any(-1)
    due = (state.clock % length(state) == 0) | doubled | (state.revised == state.clock)
    return due & (state.clock > WATCH) & (state.moments.rows >= WATCH)


def block_end(state: State) -> Tensor:
    hurried = state.region.at_edge | ~state.steering
    rounds = block_length(state).minimum(torch.where(hurried, HURRIED, len(state.block.notes)))
    return (state.clock // rounds + 1) * rounds


def refit(setup: Setup, state: State, sweeps: int = 1) -> State:
    """End an epoch. The prior takes so many `sweeps`, or one more while it is young."""
    sizes, clock, seen = setup.sizes, state.clock, state.runaway
    fit, effect = fitted(setup, state, sweeps)
    if not (sound := fit.sound).all():
        fit, effect = choose(sound, fit, state.fit), torch.where(sound, effect, -torch.inf)
        state = state._replace(overflowed=torch.where(sound, state.overflowed, clock))
    probed = seen.hurried(clock) & (clock >= seen.since + sizes.du) & (clock > sizes.signals + 1)
    judged = exploration.judge_effect(
        sizes, state.exploration, effect, state.moments.rows, state.options, probed
    )
    if seen.pole.any():  # a fit is no evidence that the plant is unstable, but it can clear it
        cleared = judged.certain & ~margins.is_unstable(sizes, fit, seen.pole > 0)
        seen = seen._replace(pole=seen.pole * ~cleared)
    after = state._replace(epochs=state.epochs + 1, fit=fit, exploration=judged, runaway=seen)
    return redesign(setup, after)


def fitted(
    setup: Setup, state: State, sweeps: int, order: Tensor | None = None
) -> tuple[Fit, Tensor]:
    """The fit, at this `order` or else the most probable, and the log Bayes factor for the actions
    having any effect. That is 0 where it is certain already."""
    sizes, moments, young = setup.sizes, state.moments, state.clock < YOUNG
    first = state.runaway.first[:, 0]
    noisiest = torch.where((first > 0) & young.unsqueeze(-1), NOISIEST * first, torch.inf)
    data = model.regression(sizes, moments, state.fit, noisiest)
    begun = state.fit._replace(centre=moments.mean, moved=model.excitation(sizes, moments))
    if order is None:
        begun = model.with_best_order(sizes, data, begun)
    else:
        begun = begun._replace(order=order)
    if (hurried := state.runaway.hurried(state.clock)).any():
        plain = begun._replace(order=torch.zeros_like(begun.order), prior=widened(begun.prior))
        begun = choose(hurried, plain, begun)

    # Learners of the same order and age are solved together, so each pays only for its own lags.
    result = begun, torch.zeros_like(moments.rows)
    kinds = 2 * begun.order + (young & (begun.order > 0))
    for kind in kinds.unique().tolist():
        lags, more = divmod(kind, 2)
        solve = partial(_fit_of_order, sizes, lags, sweeps + more)
        result = on_members(kinds == kind, solve, result, data, state.exploration.certain)
    if setup.estimator is None:
        return result
    # The probes are still judged by the regression, so that no estimator can make them grow.
    lags = sizes.lags if sizes.has_history else 0
    data = model.up_to(sizes, lags, data)
    found = estimators.estimated(setup.estimator, sizes, data)
    return model.from_estimate(sizes, lags, data, result[0], found), result[1]


def _fit_of_order(
    sizes: Sizes,
    order: int,
    sweeps: int,
    last: tuple[Fit, Tensor],
    data: Regression,
    certain: Tensor,
) -> tuple[Fit, Tensor]:
    return model.fit(sizes, order, data, last[0], sweeps, test=not certain.all())


def redesign(setup: Setup, state: State) -> State:
    """The design, the probes and the bonuses for the state's fit, once an effect has shown."""
    sizes, options, fit, shown = setup.sizes, state.options, state.fit, state.exploration.shown
    objective = Objective(
        hessian=state.experts.hessians[:, 0],
        width=state.cloud.width,
        context=context.estimate(sizes, state.context_products, state.moments),
        doubtful=options.has_gain | (state.runaway.pole > 0),
        young=state.moments.rows < MATURE,
    )
    found = state.design._replace(price=state.design.price * shown)
    for order in fit.order[shown].unique().tolist():
        solve = partial(_better_design, setup, order)
        found = on_members(shown & (fit.order == order), solve, found, fit, objective, options)

    covariance = state.moments.covariance[:, : sizes.dz, : sizes.dz]
    paid = inner(found.hessian, covariance) / 2
    deviation = exploration.probe_deviation(
        setup.teachers, found, options, paid, state.clock, length(state)
    )
    draws = exploration.draws(state.exploration.key, -state.clock, sizes.experts, sizes.dz)
    bonus = experts.bonuses(found, fit.noise, options.optimism, draws)

    region = state.region
    if not state.steering.all():  # a first design may go a little further than the data have
        off_baseline = torch.cat([-options.gain, eye_like(options.gain.mT)], -1)
        seen = diagonal(off_baseline @ covariance @ off_baseline.mT).clamp(min=0).sqrt()
        size = (seen.unsqueeze(1) * ~state.offered.view(-1, 1, 1)).maximum(state.exploration.wave)
        opened = trust_region.opened(region, size, state.aided, state.runaway.hurried(state.clock))
        region = choose(state.steering, region, opened)
    return state._replace(
        design=found,
        experts=state.experts._replace(bonus=bonus),
        exploration=state.exploration._replace(deviation=deviation),
        region=region,
    )


def _better_design(
    setup: Setup, order: int, last: Design, fit: Fit, objective: Objective, options: Options
) -> Design:
    """The design for this fit, or the `last` one where that has failed."""
    if setup.sizes.expects_lags:
        least = LEAST_MOVE_SHARE * diagonal(last.stiffness).unsqueeze(1)
        options = options._replace(move_weight=options.move_weight.maximum(least))
    new = design(setup.sizes, order, fit, objective, options, last.price, setup.guarded)
    sound = new.sound
    return new if sound.all() else choose(sound, new, last)
