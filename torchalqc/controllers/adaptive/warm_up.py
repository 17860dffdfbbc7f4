"""Until an effect is certain, the wave and the cloud take their sizes from the cost."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._gradients import CostProbe
from ..._linalg import TINY, diagonal
from . import margins, runaway, scales, trust_region, wave
from .clouds import ACTION_WIDTH
from .model import no_moments
from .plants import baseline
from .rows import Rows, gather, without_strays
from .scales import Scales
from .setup import Setup
from .sizes import WATCH, Sizes
from .state import State
from .trees import choose

FIRST_WIDTH = 0.5  # of the distance that costs the stake, so that the first clouds reach a far kink
# The wave also grows as the stake does beside the noise, when a setpoint moves or the plant drifts.
# That is by at most this in a round, and by this much in all.
FASTEST_RISE, MOST_URGENT = 2.5, 1e8
# The usual size of x's changes is known after so many rounds, and then takes so many to double.
SETTLED, DOUBLING = 16, 128.0
SHRUNK = 3.0  # times smaller than the actions so far, from which a wave has shrunk far
# If x's changes have shrunk to this share of their mean square, so early, a reading was wild.
FALSE_START, FIRST_ROUNDS = 1e-4, 8


def watch(sizes: Sizes, state: State) -> State:
    """Look out for a measured state that runs away while a baseline with no feedback plays."""
    clock, seen = state.clock, state.runaway
    alone = (state.region.rest > 0) & (state.yardstick.resting >= runaway.ROUNDS)
    watched = ((clock <= runaway.YOUNG) & ~state.steering | alone) & ~state.aided & (seen.pole == 0)
    if sizes.has_history or sizes.signals > runaway.MOST_SIGNALS or not watched.any():
        return state
    early = (watched & (clock <= WATCH)).view(-1, 1, 1)
    first = torch.where(early, state.moments.mean_squares[..., -sizes.dx :], seen.first)
    rows = gather(sizes, state.block, torch.full_like(clock, runaway.ROUNDS))
    pole = runaway.growth(rows, first, alone, sizes.spacing)
    new = watched & (clock >= runaway.ROUNDS) & (pole > 0)
    if (new & alone).any():
        new = new & (~alone | margins.is_unstable(sizes, state.fit, new & alone))
    # Its next readings will be far from any prediction, and are to be believed.
    believing = torch.where(new.view(-1, 1, 1), runaway.HASTE, state.sensors.believing)
    return state._replace(
        runaway=choose(new, runaway.Runaway(first, pole, clock), seen._replace(first=first)),
        region=state.region._replace(rest=state.region.rest * ~new),
        sensors=state.sensors._replace(believing=believing),
    )


def differences(sizes: Sizes, rows: Tensor) -> Tensor:
    """The first three differences of x in these `rows`, each as large as white changes make it.

    A plant that drifts swells the first. Noise and a quick wave swell them all.
    """
    change = rows[..., -sizes.dx :]
    if sizes.expects_lags or sizes.lags < 2:
        return change
    last, before = (rows[..., 1 + lag * sizes.signals :][..., : sizes.dx] for lag in (1, 2))
    return torch.cat([change, (change - last) / 2**0.5, (change - 2 * last + before) / 6**0.5], -1)


def _sums_of_squares(sizes: Sizes, state: State) -> Tensor:
    """Of those differences, over all the data: (learners, differences, dx)."""
    sums = differences(sizes, differences(sizes, state.moments.products).mT)
    return diagonal(sums).unflatten(-1, (-1, sizes.dx))


def measure(setup: Setup, state: State, cost: CostProbe) -> Scales:
    """The cost's scales, about each plant's recent x and the baseline's action there."""
    sizes, options, moments = setup.sizes, state.options, state.moments
    x = state.plants.aim[..., : sizes.dx]
    u = baseline(options, state.plants, x).clamp(options.low, options.high)
    changes = pad(moments.mean_squares[..., -sizes.dx :], (0, sizes.du))
    deviation = changes.maximum(state.cloud.span.square()).sqrt()
    noise = _sums_of_squares(sizes, state).amin(1, keepdim=True)
    noise = pad(noise / moments.rows.view(-1, 1, 1).clamp(min=1), (0, sizes.du))
    return scales.measure(sizes, cost, options, torch.cat([x, u], -1), deviation, noise)


def stir(sizes: Sizes, state: State, rows: Rows) -> tuple[Tensor, Tensor]:
    """The mean square of x's differences in a block, over the usual one, and the usual one itself.
    Both have the shape (learners, differences, dx).

    That may rise only slowly, or a wave that grew slowly would come to set it, and never stop. But
    once the wave has shrunk far, what still stirs x is not its doing.
    """
    taught = rows.regression[..., 0].sum((1, 2)).view(-1, 1, 1)
    now = differences(sizes, rows.regression).square().sum((1, 2)).unflatten(-1, (-1, sizes.dx))
    before = (_sums_of_squares(sizes, state) - now).clamp(min=0)
    before = before / (state.moments.rows.view(-1, 1, 1) - taught).clamp(min=1)
    last = state.exploration.usual
    known = (state.clock > SETTLED).view(-1, 1, 1) & (last > 0)
    wide = SHRUNK * state.exploration.wave >= state.cloud.span[..., sizes.dx :]
    known = known & wide.any(-1, keepdim=True)
    usual = torch.where(known, before.minimum(last * 2 ** (rows.length / DOUBLING)), before)
    return torch.where(taught > 0, (now / taught.clamp(min=1) + TINY) / (usual + TINY), 1.0), usual


def resize(setup: Setup, state: State, found: Scales) -> State:
    """The next wave. A design that is not yet certain gets as much room as that would take."""
    sizes, dx, dz, exploring = setup.sizes, setup.sizes.dx, setup.sizes.dz, state.exploration
    rows = without_strays(sizes, gather(sizes, state.block, state.clock - state.block.start))
    urgency = (found.stake / (found.unrest + TINY)).clamp(1, MOST_URGENT)
    followed = torch.where(exploring.urgency > 0, exploring.urgency, urgency)
    stirred, usual = stir(sizes, state, rows)
    now = wave.Situation(
        age=(state.clock - exploring.since).clamp(min=1).double().view(-1, 1, 1),
        rounds=rows.length,
        stir=stirred.mean(-1, keepdim=True).amin(1, keepdim=True),
        rise=(urgency / followed).clamp(min=1).minimum(FASTEST_RISE**rows.length),
        aided=state.aided.view(-1, 1, 1),
        hurried=state.runaway.hurried(state.clock).view(-1, 1, 1),
        earned=state.region.earned,
    )
    size = wave.next_size(sizes, exploring.wave, found, state.options, now)

    width = FIRST_WIDTH / dx**0.5 * found.length.nan_to_num(posinf=0)
    of_u = ACTION_WIDTH * width[..., dx:].minimum(state.options.high - state.options.low)
    width = torch.cat([width[..., :dx], of_u], -1)
    spread = state.moments.covariance[:, :dz, :dz] + width[:, 0].square().diag_embed()
    region = trust_region.opened(
        state.region, size, state.aided, state.runaway.hurried(state.clock)
    )
    in_good_standing = ((state.region.doubts <= 1) & (state.region.credit > 0)).view(-1, 1, 1)
    radius = state.region.radius.maximum(region.radius * in_good_standing)
    widened = state.region._replace(radius=radius)
    after = state._replace(
        cloud=choose(state.steering, state.cloud, state.cloud._replace(spread=spread)),
        exploration=exploring._replace(wave=size, urgency=followed * now.rise, usual=usual),
        region=choose(state.steering, widened, region),
    )
    # The very first readings have nothing to be gated against.
    spoilt = (stirred[:, 0] < FALSE_START).any(-1) & (state.clock <= FIRST_ROUNDS)
    spoilt = spoilt & (state.clock > WATCH) & (state.runaway.pole == 0)
    spoilt = spoilt & (state.moments.rows <= setup.teachers * state.clock)
    return choose(spoilt, _started_over(sizes, after), after) if spoilt.any() else after


def _started_over(sizes: Sizes, state: State) -> State:
    past, zeros = state.plants.past, torch.zeros_like
    exploring = state.exploration
    return state._replace(
        plants=state.plants._replace(past=past._replace(changes=zeros(past.changes))),
        moments=no_moments(sizes, exploring.wave),
        fit=state.fit._replace(noise=zeros(state.fit.noise)),
        runaway=state.runaway._replace(first=zeros(state.runaway.first)),
        exploration=exploring._replace(
            wave=zeros(exploring.wave), urgency=zeros(exploring.urgency)
        ),
    )
