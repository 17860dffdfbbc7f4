"""The second clock. A block learns from the rounds that were recorded, and folds the next law."""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._gradients import CostProbe
from ..._linalg import TINY, diagonal
from . import aims, clouds, context, epochs, experts, exploration, law, model, scales, trust_region
from .plants import baseline
from .rows import Rows, gather
from .scales import Scales
from .sizes import BLOCK, WATCH
from .state import Setup, State
from .trees import on_members

YOUTH = 2.0  # in a young run, an average remembers only the last 1 / YOUTH of the rounds
HESSIAN_ROUNDS = 500.0  # that an average of Hessians remembers at most
SPREAD_ROUNDS = 300.0  # and the cloud's shape, and the mean action at which it lies
AIM_ROUNDS = 64.0  # in which the aim follows the leading expert's target
AIM_REACH = 10.0  # deviations of the data from their centre, within which the aim stays
# The cloud's least width. An action's is a share of the first probes, or a kink at rest would look
# so stiff that the action was never tried. Each axis has a share of all that the data have spanned.
ACTION_WIDTH, DATA_WIDTH = 0.4, 0.02
FIRST_WIDTH = 0.5  # of the distance that costs the stake, so that the first clouds reach a far kink
RESOLVED = 2 / 3  # a width of eps to this power, times the level, leaves a third of the digits


def end(setup: Setup, state: State, due: Tensor, cost: CostProbe, foreseen: bool) -> State:
    """End the block of the learners that are `due`. `foreseen` says that `cost` is the next one."""
    state = on_members(due, partial(learn, setup, foreseen=foreseen), state)
    warming_up = due & ~state.steering
    if warming_up.any():  # the cost takes the whole batch, so all of it is measured
        found = measure(setup, state, cost)
        state = on_members(warming_up, partial(warm_up, setup), state, found)
    return on_members(due, partial(prepare, setup, foreseen=foreseen), state)


def learn(setup: Setup, state: State, foreseen: bool) -> State:
    sizes, options, plants = setup.sizes, state.options, state.plants
    rows = gather(sizes, state.block, state.clock)
    kept = 0.5 ** (rows.length.view(-1) / options.half_life)
    moments = model.add_rows(state.moments, rows.regression.flatten(1, 2), kept)

    x, u = rows.signals[..., : sizes.dx], rows.signals[..., sizes.dx : sizes.dz]
    given = x @ options.gain.mT.unsqueeze(1) + rows.counted * plants.offset.unsqueeze(2)
    used = (u - given).flatten(1, 2).abs().amax(1, keepdim=True)
    load = law.followed_load(plants.load, state.fit, rows) * state.steering.view(-1, 1, 1)
    state = state._replace(
        moments=moments,
        plants=plants._replace(load=load),
        region=trust_region.judge(state.region, state.fit, setup.of_actions, rows, used),
    )
    state = follow_cost(setup, state, rows, foreseen)
    return on_members(epochs.ends(state), partial(epochs.refit, setup), state)


def average_rate(rounds: Tensor, clock: Tensor, memory: Tensor | float) -> Tensor:
    """The weight of so many new `rounds` in an average that remembers about `memory` rounds."""
    return (rounds / (clock / YOUTH).clamp(max=memory)).clamp(max=1)


def data_deviation(setup: Setup, state: State) -> Tensor:
    """Of z, over all that is remembered: (learners, 1, dz)."""
    return diagonal(state.moments.covariance)[:, None, : setup.sizes.dz].clamp(min=0).sqrt()


def follow_cost(setup: Setup, state: State, rows: Rows, foreseen: bool) -> State:
    """Charge the experts, renew their models of the cost, and move the cloud after the plant."""
    sizes, plants, cloud = setup.sizes, state.plants, state.cloud
    clock = state.clock.double().view(-1, 1, 1)
    points = rows.count * (setup.clouds.shape[2] // sizes.copies)
    width = cloud.width.maximum(data_deviation(setup, state))
    hessian = clouds.mean_hessian(cloud, points, rows.mean(rows.slope), width)

    played = torch.stack(state.block.slopes[: rows.slope.shape[2]], 2)
    judged = state.design, state.fit, state.options.move_weight, rows, played, hessian
    bank = experts.charge(sizes, setup.selector, state.experts, *judged)
    memories = clock.new_tensor(experts.MEMORIES).unsqueeze(-1)
    read_for = (clock - WATCH).clamp(min=1)  # the first block has no cloud
    rates = average_rate(rows.length, read_for, memories.clamp(max=HESSIAN_ROUNDS))
    hessians = bank.hessians.lerp(hessian.unsqueeze(1), rates.unsqueeze(-1))

    # The aim for u is its recent mean. So is that for x, until there is a design to say where x
    # will settle. If the costs are known ahead, each round has already moved the aim for x.
    z = rows.signals[..., : sizes.dz]
    rate = average_rate(rows.length, clock, SPREAD_ROUNDS)
    aim = plants.aim.mean(1, keepdim=True)
    seeks = state.law.settling.high.isfinite()
    goal = aim.lerp(rows.mean(z), rate)
    if foreseen:
        shift = torch.where(seeks, 0.0, goal - aim)
        moved = torch.where(seeks, plants.aim, goal)
    else:
        ahead = aims.step(state.law.settling, plants.target).mean(1, keepdim=True)
        share = average_rate(rows.length, clock, AIM_ROUNDS).clamp(max=0.5)
        shift = torch.where(seeks, share * ahead, goal - aim)
        moved = (aim + shift).expand_as(plants.aim)
    rises = (shift.unsqueeze(1) @ hessians)[:, :, 0]

    products = state.context_products
    if sizes.dc and foreseen:  # the coming cost tells its own target
        products = torch.zeros_like(products)
    elif sizes.dc:
        products = context.add_rows(sizes, products, rows, state.moments.origin)
        products = context.with_slopes_raised(products, rises[:, :1]) * (clock > WATCH)

    distances = (z - rows.aim).flatten(1, 2)
    recent = torch.bmm(distances.mT, distances) / rows.count
    spread = cloud.spread.lerp(recent, average_rate(rows.length, 2 * clock, SPREAD_ROUNDS))
    rates = average_rate(torch.ones_like(clock), read_for, memories)
    return state._replace(
        plants=plants._replace(aim=moved),
        context_products=products,
        cloud=cloud._replace(spread=spread),
        experts=bank._replace(hessians=hessians, slopes=bank.slopes + rises, rates=rates),
    )


def measure(setup: Setup, state: State, cost: CostProbe) -> Scales:
    """The cost's scales, about the baseline's action at each plant's recent mean."""
    sizes, options = setup.sizes, state.options
    x = state.plants.aim[..., : sizes.dx]
    u = baseline(options, state.plants, x).clamp(options.low, options.high)
    deviation = state.moments.mean_squares[..., -sizes.dx :].sqrt()
    return scales.measure(sizes, cost, options, torch.cat([x, u], -1), deviation)


def warm_up(setup: Setup, state: State, found: Scales) -> State:
    """While there is no design, the wave and the cloud take their sizes from the cost's scales."""
    sizes, dx, dz = setup.sizes, setup.sizes.dx, setup.sizes.dz
    rows = gather(sizes, state.block, state.clock)
    usual = state.moments.mean_squares[..., -dx:] + TINY
    stir = (rows.mean(rows.regression[..., -dx:].square()) / usual).mean(-1, keepdim=True)
    clock = state.clock.double().view(-1, 1, 1)
    wave = exploration.wave_size(
        sizes, state.exploration.wave, found, state.options, clock, rows.length, stir
    )
    width = FIRST_WIDTH / dx**0.5 * found.length.nan_to_num(posinf=0)
    width = torch.cat([width[..., :dx], ACTION_WIDTH * width[..., dx:]], -1)
    spread = state.moments.covariance[:, :dz, :dz] + width[:, 0].square().diag_embed()
    return state._replace(
        cloud=state.cloud._replace(spread=spread),
        exploration=state.exploration._replace(wave=wave),
        region=trust_region.opened(wave, state.region.reference),
    )


def prepare(setup: Setup, state: State, foreseen: bool) -> State:
    """All that the next block's rounds need: the experts' M, the cloud, the probes and the law."""
    sizes, plants = setup.sizes, state.plants
    bank = state.experts._replace(M=experts.best_policies(sizes, state.experts, state.design))
    if not foreseen:
        slope = bank.slopes.gather(1, bank.leader.view(-1, 1, 1).expand_as(plants.aim))
        plants = plants._replace(target=torch.cat([slope, plants.aim], -1))

    resolution = torch.finfo(setup.dtype).eps ** RESOLVED * plants.aim.abs().amax(1, keepdim=True)
    least = pad(ACTION_WIDTH * state.region.least, (sizes.dx, 0))
    least = least.maximum(DATA_WIDTH * data_deviation(setup, state)).maximum(resolution)
    state = state._replace(
        plants=plants._replace(probes=probes(setup, state)),
        block=state.block._replace(start=state.clock, end=epochs.block_end(state)),
        cloud=clouds.reshaped(state.cloud.spread, least),
        experts=bank,
    )
    return with_law(setup, state)


def probes(setup: Setup, state: State) -> tuple[Tensor, ...]:
    sizes, options, exploring = setup.sizes, state.options, state.exploration
    noise = exploration.draws(exploring.key, state.clock, sizes.copies, BLOCK, sizes.du)
    found = exploring.deviation.unsqueeze(2) * noise
    if not exploring.shown.all():
        given = baseline(options, state.plants, state.plants.aim[..., : sizes.dx])
        wave = exploration.square_wave(sizes, exploring, options, state.clock, given)
        found = torch.where(exploring.shown.view(-1, 1, 1, 1), found, wave)
    limit = options.probe_limits.unsqueeze(2)
    return found.clamp(-limit, limit).unbind(2)


def with_law(setup: Setup, state: State) -> State:
    reach = AIM_REACH * data_deviation(setup, state)
    found = law.fold(setup.sizes, state.options, state.fit, state.design, state.experts, state.plants, reach)
    return state._replace(law=found)
