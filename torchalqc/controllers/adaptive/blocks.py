"""The second clock. A block learns from the rounds that were recorded, and folds the next law."""

from functools import partial

import torch
from torch import Tensor

from ..._gradients import CostProbe
from ..._linalg import diagonal
from . import (
    changes,
    clouds,
    epochs,
    experts,
    exploration,
    law,
    margins,
    pooling,
    safety,
    seeking,
    sensors,
    warm_up,
    wave,
)
from .following import follow_cost
from .plants import baseline
from .ratio_test import ratio_test
from .rows import Rows, gather, without_strays
from .setup import Setup
from .sizes import BLOCK
from .state import State
from .trees import on_members

NEAR = 0.01  # of an action's deviation, within which it is at a limit. A plan ends just inside.


def end(setup: Setup, state: State, due: Tensor, cost: CostProbe, foreseen: bool) -> State:
    """End the block of the learners that are `due`. `foreseen` says that `cost` is a coming one."""
    if not foreseen:
        state = seeking.seek(setup, state, due, cost)
    state = on_members(due, partial(learn, setup, foreseen=foreseen), state)
    unsure = ~state.steering | state.region.at_edge & ~state.exploration.certain
    if (due & unsure).any():  # the cost takes the whole batch, so all of it is measured
        found = warm_up.measure(setup, state, cost)
        state = on_members(due & unsure, partial(warm_up.resize, setup), state, found)
    if setup.selector is not None:
        state = state._replace(experts=experts.chosen_by(setup.selector, state.experts, due))
    return on_members(due, partial(prepare, setup, foreseen=foreseen), state)


def learn(setup: Setup, state: State, foreseen: bool) -> State:
    """Take in the block's rows, and refit if an epoch ends with it."""
    sizes, before = setup.sizes, state
    rows = without_strays(sizes, gather(sizes, state.block, state.clock - state.block.start))
    load = law.followed_load(state.plants.load, state.law.bias, rows) * state.steering.view(
        -1, 1, 1
    )
    state = state._replace(
        plants=state.plants._replace(load=load, pinned=pinned(setup, state, rows)),
        sensors=sensors.after_block(sizes, state.sensors, rows),
    )
    test = ratio_test(
        state.fit, setup.of_actions, rows, state.region.reference, state.region.at_edge
    )
    state = changes.take_in(sizes, state, rows, test.stronger)
    state = safety.judge(setup, state, rows, test)
    span = diagonal(state.moments.covariance)[:, None, : sizes.dz].clamp(min=0).sqrt()
    state = warm_up.watch(sizes, state._replace(cloud=state.cloud._replace(span=span)))
    state, stale = follow_cost(setup, state, rows, foreseen)
    if setup.pool is not None:
        state, stale = pooling.pooled(setup, before, state, rows, stale, foreseen)
    return on_members(epochs.ends(sizes, state) | stale, partial(epochs.refit, setup), state)


def pinned(setup: Setup, state: State, rows: Rows) -> Tensor:
    """For how long each action has been at a limit, in whole blocks."""
    u, options = rows.signals[..., setup.sizes.dx : setup.sizes.dz], state.options
    near = setup.rounding * u.abs() + NEAR * state.cloud.span[:, None, :, setup.sizes.dx :]
    distances = torch.stack([u - options.low.unsqueeze(2), options.high.unsqueeze(2) - u])
    stayed = (distances * rows.counted <= near).all(3).any(0) & state.steering.view(-1, 1, 1)
    return (state.plants.pinned + rows.length) * stayed


def prepare(setup: Setup, state: State, foreseen: bool) -> State:
    """All that the next block's rounds need: the experts' M, the cloud, the probes and the law."""
    plants, bank = state.plants, state.experts
    if not foreseen:
        plants = plants._replace(target=leading_target(setup, state))
    end = epochs.block_end(state) if setup.pool is None else state.block.end  # as it was agreed
    state = state._replace(
        plants=plants._replace(probes=probes(setup, state)),
        block=state.block._replace(start=state.clock, end=end),
        cloud=clouds.reshaped(state.cloud, plants.aim, state.region.least, setup.dtype),
        experts=bank._replace(M=experts.best_policies(setup.sizes, bank, state.design)),
    )
    state = with_law(setup, state)
    if setup.guarded and not foreseen:  # the margins are new
        return state._replace(plants=state.plants._replace(target=leading_target(setup, state)))
    return state


def leading_target(setup: Setup, state: State) -> Tensor:
    bank, aim = state.experts, state.plants.aim
    target = torch.cat([bank.slopes.gather(1, bank.leader.view(-1, 1, 1).expand_as(aim)), aim], -1)
    if not setup.guarded:
        return target
    return margins.within(state.law.margins, state.options, target)


def probes(setup: Setup, state: State) -> tuple[Tensor, ...]:
    sizes, options, exploring = setup.sizes, state.options, state.exploration
    if exploring.shown.all() and not exploring.deviation.any():
        return (torch.zeros_like(state.plants.offset),) * BLOCK
    if setup.pool is not None:
        exploring = exploring._replace(key=exploring.key + setup.pool.stream)
    noise = exploration.draws(exploring.key, state.clock, sizes.copies, BLOCK, sizes.du)
    found = exploring.deviation.unsqueeze(2) * noise
    if not exploring.shown.all():
        given = baseline(options, state.plants, state.plants.aim[..., : sizes.dx])
        hurried = state.runaway.hurried(state.clock)
        square = wave.square_wave(sizes, exploring, options, state.clock, given, hurried)
        found = torch.where(exploring.shown.view(-1, 1, 1, 1), found, square)
    scale = options.probe_scale * (state.region.rest == 0)  # the baseline rests alone
    limit = options.probe_limits.unsqueeze(2)
    return (found * scale.view(-1, 1, 1, 1)).clamp(-limit, limit).unbind(2)


def with_law(setup: Setup, state: State) -> State:
    learned = state.fit, state.design, state.experts
    bounds = law.Bounds(state.region, state.cloud.span, state.sensors.blind, state.offered)
    return state._replace(law=law.fold(setup, state.options, *learned, state.plants, bounds))
