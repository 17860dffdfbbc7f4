"""The search for the aim, where costs are not known ahead.

Far from its kink a cost such as |x − setpoint| is flat, but the design remembers how stiff it was
at the kink. Newton steps then cover only about one width of the cloud in a block. So once a cost
has stood still for some rounds, `aims.search` finds where it leads.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._gradients import CostProbe
from ..._linalg import diagonal
from . import aims, clouds, context, margins
from .clouds import Reading
from .rows import gather
from .setup import Setup
from .state import State
from .trees import choose

# A cost has stood still if the mean step of so many rounds is within this share of the newest one.
# A target that flips more often is not worth the journey.
ROUNDS, AGREEMENT = 8, 0.4
FELT = 0.5  # of the slope that the cloud sees, which the plant itself must be on
# The law follows a quadratic by itself. So the aim jumps only if the cost's curvature on the way
# is below this share of the design's.
FLATTER = 0.5
# A target that has jumped may jump back. With this share of the jump added to the cloud's width,
# the next design is soft enough to follow it round by round.
WIDENING = 0.3
# Until then a step is short beside that cloud. So steps are measured against the noise, but against
# no less than this share of the cloud.
FINEST = 0.1


def seek(setup: Setup, state: State, due: Tensor, cost: CostProbe) -> State:
    """Move the aim of the learners that are `due`, if their `cost` leads far from it."""
    plants, cloud, settling = state.plants, state.cloud, state.law.settling
    dz, noise = setup.sizes.dz, pad(diagonal(state.fit.noise).sqrt(), (0, setup.sizes.du))
    width = noise.unsqueeze(1).clamp(FINEST * cloud.width, cloud.width)
    step = aims.step(settling, plants.target).mean(1, keepdim=True)
    # On the flat side of a one-sided cost, only the action's price or the cloud's fringe pulls.
    fall = -(plants.target[..., :dz].mean(1, keepdim=True) * step).sum((1, 2))
    felt = (cloud.steepness * step.abs()).sum((1, 2))
    chosen = due & (fall > 0) & (felt > FELT * fall) & aims.is_far(step, width)[:, 0]
    if not chosen.any():
        return state

    # Copies have one aim, so they count by their mean. The other learners are given nowhere to go.
    aim, free = plants.aim, chosen.view(-1, 1, 1)
    settling = settling._replace(
        offset=settling.offset.mean(1, keepdim=True),
        low=torch.where(free, settling.low, aim[:, :1]),
        high=torch.where(free, settling.high, aim[:, :1]),
    )
    draws = setup.clouds[state.clock % len(setup.clouds), 0]
    offsets = clouds.by_point(setup.sizes, draws @ cloud.root)

    def allowed(target: Tensor) -> Tensor:
        if setup.guarded:
            target = margins.within(state.law.margins, state.options, target)
        return target.mean(1, keepdim=True).expand_as(target)

    def read(at: Tensor) -> Reading:
        reading = clouds.read(cost.unchecked_gradients, [], at, offsets, setup.ops)
        return reading._replace(target=allowed(reading.target))

    def length(step: Tensor) -> Tensor:
        return (step / width)[:, 0].norm(dim=-1)

    rows = gather(setup.sizes, state.block, state.clock.clamp(max=ROUNDS), regression=False)
    lasting = allowed(torch.cat([rows.mean(rows.slope).expand_as(aim), aim], -1))
    first = read(aim)
    step = aims.step(settling, first.target)
    chosen = chosen & (length(aims.step(settling, lasting) - step) < AGREEMENT * length(step))
    if not chosen.any():
        return state

    found = aims.search(settling, width, read, first).target
    rise, shift = (found - first.target)[:, :1].split(dz, -1)
    expected = (shift @ state.design.hessian * shift).sum((1, 2))
    chosen = chosen & ((rise * shift).sum((1, 2)).abs() < FLATTER * expected)
    products = state.context_products
    moved = state._replace(
        plants=plants._replace(aim=aim + shift, target=found),
        cloud=cloud._replace(spread=cloud.spread + WIDENING**2 * shift.mT @ shift),
        experts=state.experts._replace(slopes=state.experts.slopes + rise),
        context_products=context.with_slopes_raised(products, rise) if setup.sizes.dc else products,
    )
    return choose(chosen, moved, state)
