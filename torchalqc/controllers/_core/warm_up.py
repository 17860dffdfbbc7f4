"""While there is no design, the wave and the cloud take their sizes from the cost's own scales."""

import torch

from ..._gradients import CostProbe
from ..._linalg import TINY
from . import exploration, scales, trust_region
from .clouds import ACTION_WIDTH
from .plants import baseline
from .rows import gather
from .scales import Scales
from .state import Setup, State

FIRST_WIDTH = 0.5  # of the distance that costs the stake, so that the first clouds reach a far kink


def measure(setup: Setup, state: State, cost: CostProbe) -> Scales:
    """The cost's scales, about each plant's recent x and the baseline's action there."""
    sizes, options = setup.sizes, state.options
    x = state.plants.aim[..., : sizes.dx]
    u = baseline(options, state.plants, x).clamp(options.low, options.high)
    deviation = state.moments.mean_squares[..., -sizes.dx :].sqrt()
    return scales.measure(sizes, cost, options, torch.cat([x, u], -1), deviation)


def resize(setup: Setup, state: State, found: Scales) -> State:
    sizes, dx, dz = setup.sizes, setup.sizes.dx, setup.sizes.dz
    rows = gather(sizes, state.block, state.clock)
    squares = rows.mean(rows.regression[..., -dx:].square())
    count = state.moments.rows.view(-1, 1, 1)
    earlier = state.moments.mean_squares[..., -dx:] * count - squares * rows.number
    earlier = earlier.clamp(min=0) / (count - rows.number).clamp(min=1)
    stir = (squares / (earlier + TINY)).mean(-1, keepdim=True)
    clock = state.clock.double().view(-1, 1, 1)
    wave = exploration.wave_size(
        sizes, state.exploration.wave, found, state.options, clock, rows.length, stir
    )

    width = FIRST_WIDTH / dx**0.5 * found.length.nan_to_num(posinf=0)
    of_u = ACTION_WIDTH * width[..., dx:].minimum(state.options.high - state.options.low)
    width = torch.cat([width[..., :dx], of_u], -1)
    spread = state.moments.covariance[:, :dz, :dz] + width[:, 0].square().diag_embed()
    return state._replace(
        cloud=state.cloud._replace(spread=spread),
        exploration=state.exploration._replace(wave=wave),
        region=trust_region.opened(wave, state.region.reference),
    )
