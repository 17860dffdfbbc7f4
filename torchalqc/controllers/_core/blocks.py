"""The second clock. A block learns from the rounds that were recorded, and folds the next law."""

from functools import partial

import torch
from torch import Tensor

from ..._gradients import CostProbe
from ..._linalg import diagonal
from . import clouds, epochs, experts, exploration, law, model, trust_region, warm_up
from .following import follow_cost
from .plants import baseline
from .rows import gather
from .sizes import BLOCK
from .state import Setup, State
from .trees import on_members


def end(setup: Setup, state: State, due: Tensor, cost: CostProbe, foreseen: bool) -> State:
    """End the block of the learners that are `due`. `foreseen` says that `cost` is the next one."""
    state = on_members(due, partial(learn, setup, foreseen=foreseen), state)
    warming_up = due & ~state.steering
    if warming_up.any():  # the cost takes the whole batch, so all of it is measured
        found = warm_up.measure(setup, state, cost)
        state = on_members(warming_up, partial(warm_up.resize, setup), state, found)
    return on_members(due, partial(prepare, setup, foreseen=foreseen), state)


def learn(setup: Setup, state: State, foreseen: bool) -> State:
    """Take in the block's rows, and refit if an epoch ends with it."""
    sizes, options, plants = setup.sizes, state.options, state.plants
    rows = gather(sizes, state.block, state.clock)
    kept = 0.5 ** (rows.length.view(-1) / options.half_life)
    moments = model.add_rows(state.moments, rows.regression.flatten(1, 2), kept)
    span = diagonal(moments.covariance)[:, None, : sizes.dz].clamp(min=0).sqrt()

    x, u = rows.signals[..., : sizes.dx], rows.signals[..., sizes.dx : sizes.dz]
    given = x @ options.gain.mT.unsqueeze(1) + rows.counted * plants.offset.unsqueeze(2)
    used = (u - given).flatten(1, 2).abs().amax(1, keepdim=True)
    load = law.followed_load(plants.load, state.fit, rows) * state.steering.view(-1, 1, 1)
    state = state._replace(
        moments=moments,
        plants=plants._replace(load=load),
        cloud=state.cloud._replace(span=span),
        region=trust_region.judge(state.region, state.fit, setup.of_actions, rows, used),
    )
    state, stale = follow_cost(setup, state, rows, foreseen)
    return on_members(epochs.ends(state) | stale, partial(epochs.refit, setup), state)


def prepare(setup: Setup, state: State, foreseen: bool) -> State:
    """All that the next block's rounds need: the experts' M, the cloud, the probes and the law."""
    plants, bank = state.plants, state.experts
    if not foreseen:
        slope = bank.slopes.gather(1, bank.leader.view(-1, 1, 1).expand_as(plants.aim))
        plants = plants._replace(target=torch.cat([slope, plants.aim], -1))
    state = state._replace(
        plants=plants._replace(probes=probes(setup, state)),
        block=state.block._replace(start=state.clock, end=epochs.block_end(state)),
        cloud=clouds.reshaped(state.cloud, plants.aim, state.region.least, setup.dtype),
        experts=bank._replace(M=experts.best_policies(setup.sizes, bank, state.design)),
    )
    return with_law(setup, state)


def probes(setup: Setup, state: State) -> tuple[Tensor, ...]:
    sizes, options, exploring = setup.sizes, state.options, state.exploration
    if exploring.shown.all() and not exploring.deviation.any():
        return (torch.zeros_like(state.plants.offset),) * BLOCK
    noise = exploration.draws(exploring.key, state.clock, sizes.copies, BLOCK, sizes.du)
    found = exploring.deviation.unsqueeze(2) * noise
    if not exploring.shown.all():
        given = baseline(options, state.plants, state.plants.aim[..., : sizes.dx])
        wave = exploration.square_wave(sizes, exploring, options, state.clock, given)
        found = torch.where(exploring.shown.view(-1, 1, 1, 1), found, wave)
    limit = options.probe_limits.unsqueeze(2)
    return found.clamp(-limit, limit).unbind(2)


def with_law(setup: Setup, state: State) -> State:
    learned = state.fit, state.design, state.experts
    bounds = state.region.radius, state.cloud.span
    return state._replace(law=law.fold(setup.sizes, state.options, *learned, state.plants, *bounds))
