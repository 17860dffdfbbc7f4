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
    both_ways = torch.cat([ladder, -ladder]).view(-1, 1, 1)
    unit = torch.where(deviation > 0, deviation, 1.0)
    twice = z.flatten(0, 1).expand(2, -1, -1)  # since a network may not take a single point
    here = cost.values(twice)[0].view(z.shape[:-1])
    low = pad(options.low, (sizes.dx, 0), value=-torch.inf)
    high = pad(options.high, (sizes.dx, 0), value=torch.inf)

    changes, falls = [], []
    for axis in range(sizes.dz):
        points = z.repeat(len(both_ways), 1, 1, 1)
        points[..., axis] += both_ways * unit[..., axis]
        change = cost.values(points.flatten(1, 2)).view(points.shape[:-1]) - here
        change = change.nan_to_num(torch.inf, torch.inf, torch.inf).unflatten(0, (2, -1))
        changes.append(median(change.abs().amax(0), -1))
        allowed = (points[..., axis] >= low[..., axis]) & (points[..., axis] <= high[..., axis])
        lowest, rung = torch.where(allowed.view_as(change), change, 0.0).amin(0).min(0)
        # A cost that falls without end has no scale of its own.
        falls.append(median(torch.where(rung < 2 * OCTAVES, -lowest, 0.0), -1))
    change = torch.stack(changes, -1).cummax(0).values  # (rungs, learners, 1, dz)

    wide = change[OCTAVES + WIDE].nan_to_num(posinf=0) * (deviation > 0) / 4**WIDE
    noise = wide.sum(-1, keepdim=True)
    unrest = (wide * (variance / deviation.square().clamp(min=TINY))).sum(-1, keepdim=True)
    stake = noise + torch.stack(falls, -1).amax(-1, keepdim=True).clamp(min=0)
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
