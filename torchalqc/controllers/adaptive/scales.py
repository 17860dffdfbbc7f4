"""Typical sizes of the measurements and the actions, from the cost alone, in any units."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._gradients import CostProbe
from ..._linalg import TINY, median
from .options import Options
from .sizes import Sizes

OCTAVES = 36  # the cost is read at distances from 2^−36 to 2^36 along each axis
WIDE = 2  # octaves above its deviation at which a measurement is read, to see past a deadband
ROUNDING = 4.0  # steps between numbers, by which the cost may vary for no reason
FEWEST_COPIES = 5  # of a fleet, over which a median is taken
MOST_NUMBERS = 2**18  # in one call of the cost, unless two rungs have more


class Scales(NamedTuple):
    """Each leads with (learners, 1)."""

    stake: Tensor  # (1,): what a round costs beyond the least that it could
    noise: Tensor  # (1,): the part of that which the deviations of x cost
    unrest: Tensor  # (1,): and what the noise of a single round costs
    length: Tensor  # (dz,): the distance along each axis that costs as much, or inf


def measure(
    sizes: Sizes, cost: CostProbe, options: Options, z: Tensor, deviation: Tensor, variance: Tensor
) -> Scales:
    """Read the cost along each axis from each plant's `z`, which has this `deviation`. A round's
    noise has this `variance`.

    The stake is what those deviations cost, plus the furthest that the cost falls along any axis.
    In a fleet each is that of the median copy, so that a faulty one does not count.
    """
    ladder = 2.0 ** torch.arange(-OCTAVES, OCTAVES + 1, dtype=z.dtype, device=z.device)
    both_ways = torch.cat([ladder, -ladder]).view(-1, 1, 1, 1, 1)
    unit = torch.where(deviation > 0, deviation, 1.0)
    twice = z.flatten(0, 1).expand(2, -1, -1)  # since a network may not take a single point
    here = cost.values(twice)[0].view(z.shape[:-1])
    low = pad(options.low, (sizes.dx, 0), value=-torch.inf)
    high = pad(options.high, (sizes.dx, 0), value=torch.inf)

    # A fleet shares the axes out among groups of its copies, and reads one for each at a time.
    groups = max(1, min(sizes.dz, sizes.copies // FEWEST_COPIES))
    members = sizes.copies // groups * groups
    group = torch.arange(sizes.copies, device=z.device) % groups
    turns = torch.arange(0, sizes.dz, groups, device=z.device).view(-1, 1, 1)
    changes, falls = [], []
    for first in turns.split(max(1, MOST_NUMBERS // (len(both_ways) * z.numel()))):
        along = (first + group).unsqueeze(-1) == torch.arange(sizes.dz, device=z.device)
        steps = along * unit  # (turns, learners, copies, dz)
        rungs = both_ways.split(max(2, MOST_NUMBERS // steps.numel()))
        points = (torch.addcmul(z, each, steps).flatten(2, 3).flatten(0, 1) for each in rungs)
        change = torch.cat([*map(cost.values, points)]).view(2, -1, *steps.shape[:-1]) - here
        change = change.nan_to_num(torch.inf, torch.inf, torch.inf)

        # The fall is sought within the limits, and one without end is no scale.
        least, most = (torch.where(along, (each - z) / unit, 0.0).sum(-1) for each in (low, high))
        allowed = (both_ways[..., 0] >= least) & (both_ways[..., 0] <= most)
        lowest, rung = torch.where(allowed.view_as(change), change, 0.0).amin(0).min(0)
        falls.append(torch.where(rung < 2 * OCTAVES, -lowest, 0.0))
        changes.append(change.abs().amax(0))

    def by_axis(values: Tensor) -> Tensor:
        """From (…, turns, learners, copies) to each axis's median: (…, learners, 1, dz)."""
        typical = median(values[..., :members].unflatten(-1, (-1, groups)), -2)
        return typical.movedim(-4, -2).flatten(-2)[..., : sizes.dz]

    fall = by_axis(torch.cat(falls))
    change = by_axis(torch.cat(changes, 1)).cummax(0).values  # (rungs, learners, 1, dz)

    wide = change[OCTAVES + WIDE].nan_to_num(posinf=0) * (deviation > 0) / 4**WIDE
    noise = wide.sum(-1, keepdim=True)
    unrest = (wide * (variance / deviation.square().clamp(min=TINY))).sum(-1, keepdim=True)
    stake = noise + fall.amax(-1, keepdim=True).clamp(min=0)
    noticeable = ROUNDING * torch.finfo(cost.dtype).eps * median(here.abs(), -1).view(-1, 1, 1)
    stake = torch.where(stake > noticeable, stake, 0.0)

    # Between two rungs the cost is taken to be a power of the distance.
    above = (change <= stake).sum(0, keepdim=True)
    rung = above.clamp(1, 2 * OCTAVES)
    lower, upper = (change.gather(0, each)[0].clamp(min=TINY).log() for each in (rung - 1, rung))
    between = ((stake.log() - lower) / (upper - lower)).nan_to_num(0).clamp(0, 1)
    length = unit * ladder[rung[0] - 1] * 2**between
    length = torch.where(above[0] > 2 * OCTAVES, torch.inf, length)
    return Scales(stake, noise, unrest, torch.where(stake > 0, length, 0.0))
