"""A block's work on the cost: charge the experts, renew their models, and move the cloud."""

import torch
from torch import Tensor

from ..._linalg import TINY, diagonal
from . import aims, clouds, context, experts
from .rows import Rows
from .setup import Setup
from .sizes import WATCH
from .state import State

YOUTH = 2.0  # in a young run, an average remembers only the last 1 / YOUTH of the rounds
HESSIAN_ROUNDS = 500.0  # that an average of Hessians remembers at most
# A design is stale once an axis of the cost is this many times as stiff as it knows, since its
# Newton steps then overshoot. An axis with a negligible share of the cost does not count.
STALE, NEGLIGIBLE = 5.0, 0.05
FRESH_RATE = 0.5  # at which Hessians forget in such a block, and in each one of the warm-up
SPREAD_ROUNDS = 300.0  # that the cloud's shape remembers, and the mean action at which it lies
SPREAD_YOUTH = 4.0  # as YOUTH, so that the wide first clouds are soon forgotten
WIDEST = 4.0  # times the cloud's variance, that a capped block counts for at most
# The cost is flat at the plant if its slope there is below this share of what the design's
# curvature gives over one width of the cloud.
LEVEL = 0.5
AIM_ROUNDS = 64.0  # in which the aim follows the leading expert's target


def follow_cost(setup: Setup, state: State, rows: Rows, foreseen: bool) -> tuple[State, Tensor]:
    """Also returns whose design is stale. `foreseen` says that the costs were known ahead."""
    sizes, cloud = setup.sizes, state.cloud
    clock = state.clock.double().view(-1, 1, 1)
    points = rows.number * (setup.clouds.shape[2] // sizes.copies)
    hessian = clouds.mean_hessian(cloud, points, rows.mean(rows.slope))
    played = torch.stack(state.block.slopes[: rows.slope.shape[2]], 2)
    judged = state.design, state.fit, state.options.move_weight, rows, played, hessian
    bank = experts.charge(sizes, setup.rule, state.experts, *judged)

    read_for = (clock - WATCH).clamp(min=1)  # the first block has no cloud
    memories = (read_for / YOUTH).minimum(1 / state.options.rates.unsqueeze(-1))
    stale = state.steering & is_stiffer(hessian, state.design.hessian, cloud.width)
    least_rate = FRESH_RATE * (stale | ~state.steering).view(-1, 1, 1)
    rates = (rows.length / memories.clamp(max=HESSIAN_ROUNDS)).clamp(max=1).maximum(least_rate)
    hessians = bank.hessians.lerp(hessian.unsqueeze(1), rates.unsqueeze(-1))

    # A slope is kept as it is at the aim, so it rises when that moves.
    pinned = (state.plants.pinned > 0).flatten(1).all(-1)
    aim, shift = moved_aim(state, rows, clock, stale, pinned, foreseen)
    rises = torch.bmm(shift, hessians.transpose(1, 2).flatten(2)).view_as(bank.slopes)
    products = state.context_products
    if sizes.dc and foreseen:  # the coming cost tells its own target
        products = torch.zeros_like(products)
    elif sizes.dc:
        products = context.add_rows(sizes, products, rows, state.moments.origin)
        products = context.with_slopes_raised(products, rises[:, :1]) * (clock > WATCH)

    curved = diagonal(state.design.hessian).unsqueeze(1) * cloud.width
    flat = (cloud.steepness <= LEVEL * curved)[:, 0, : sizes.dx].all(-1)
    centred, capped = flat & pinned | foreseen, flat | foreseen
    recent = recent_spread(sizes.dz, rows, cloud.width, centred, capped)
    spread = cloud.spread.lerp(
        recent,
        (rows.length / (clock / SPREAD_YOUTH).clamp(max=SPREAD_ROUNDS)).clamp(max=FRESH_RATE),
    )
    slope_rates = memories.clamp(min=1).reciprocal()
    followed = state._replace(
        plants=state.plants._replace(aim=aim),
        context_products=products,
        cloud=cloud._replace(spread=spread),
        experts=bank._replace(hessians=hessians, slopes=bank.slopes + rises, rates=slope_rates),
    )
    return followed, stale


def recent_spread(dz: int, rows: Rows, width: Tensor, centred: Tensor, capped: Tensor) -> Tensor:
    """The covariance of z about the aim, or about its own mean for learners that are `centred`.

    If the costs are foreseen, the aim is where the plant will settle, and only the noise should
    blur the cost there. So a long way to it, as after an interlock, counts for little. It must also
    count for little on the flat side of a cost, or the cloud would meet a kink on its other side.
    """
    distances = rows.signals[..., :dz] - rows.aim
    ignored = centred.view(-1, 1, 1) * rows.mean_of_each(distances)
    distances = (distances - rows.counted * ignored.unsqueeze(2)).flatten(1, 2)
    spread = torch.bmm(distances.mT, distances) / rows.number
    size = (diagonal(spread) / (width[:, 0].square() + TINY)).amax(-1).view(-1, 1, 1)
    return torch.where(capped.view(-1, 1, 1), spread / (size / WIDEST).clamp(min=1), spread)


def is_stiffer(hessian: Tensor, known: Tensor, width: Tensor) -> Tensor:
    now, before = (diagonal(each) * width[:, 0].square() for each in (hessian, known))
    return (now > STALE * before + NEGLIGIBLE * now.sum(-1, keepdim=True)).any(-1)


def moved_aim(
    state: State, rows: Rows, clock: Tensor, stale: Tensor, pinned: Tensor, foreseen: bool
) -> tuple[Tensor, Tensor]:
    """Each plant's aim for the next block, and how far their mean has moved.

    The aim for u is its recent mean. So is that for x, until there is a design to say where x will
    settle. If the costs are `foreseen`, each round has already moved the aim for x.
    """
    plants, settling = state.plants, state.law.settling
    aim, seeks = plants.aim.mean(1, keepdim=True), settling.high.isfinite()
    rate = (rows.length / (clock / YOUTH).clamp(max=SPREAD_ROUNDS)).clamp(max=1)
    to_mean = rate * (rows.mean(rows.signals)[..., : aim.shape[-1]] - aim)
    if foreseen:
        return torch.where(seeks, plants.aim, aim + to_mean), to_mean * ~seeks
    to_target = aims.step(settling, plants.target).mean(1, keepdim=True)
    share = (rows.length / AIM_ROUNDS).maximum(rate).clamp(max=aims.SHARE)
    # A stale design's step would overshoot. And an aim that left a pinned plant further behind
    # could cross a kink which the plant is far from.
    held = stale.view(-1, 1, 1) | pinned.view(-1, 1, 1) & (to_target * to_mean < 0)
    shift = torch.where(seeks, share * to_target * ~held, to_mean)
    return (aim + shift).expand_as(plants.aim), shift
