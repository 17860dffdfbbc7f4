"""Finds a typical size of each state and action from the cost alone, since no unit is known."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._gradients import CostProbe
from ...._linalg import TINY

OCTAVES = 40  # sizes from 2^−40 to 2^40 are tried, two to an octave
FAR = 8.0  # deviations at which the cost is read, so that a deadband does not hide it


class Scales(NamedTuple):
    cost: Tensor  # (batch,): how much the cost varies around here, or could fall
    length: Tensor  # (batch, dz): the move in each coordinate that costs its share of that
    std: Tensor  # (batch, dx): of the states seen so far
    fall: Tensor  # (batch,): the share of `cost` by which it could fall


def measure_scales(cost: CostProbe, seen: Tensor, low: Tensor, high: Tensor) -> Scales:
    """Read the cost along each axis, around the (x, u) that were `seen`: (batch, rounds, dz)."""
    dx, dz = cost.sizes[0], seen.shape[-1]
    centre, std = seen.mean(1), seen[..., :dx].std(1)
    wide = FAR * torch.nn.functional.pad(std, (0, dz - dx))
    here, *around = cost.values(torch.stack([centre, centre + wide, centre - wide]))
    variation = ((around[0] - here).abs() + (around[1] - here).abs()) / 2
    variation = variation.where(variation.isfinite(), 0.0)  # so far out, the cost may overflow

    exponents = torch.arange(-2 * OCTAVES, 2 * OCTAVES + 1, device=seen.device)
    ladder = 2 ** (exponents.double() / 2)
    both_ways = torch.cat([ladder, -ladder]).unsqueeze(-1)
    changes, fall = [], torch.zeros_like(variation)
    for axis in range(dz):
        points = centre.repeat(len(both_ways), 1, 1)
        points[..., axis] += both_ways
        change = (cost.values(points) - here).view(2, len(ladder), -1)
        change = change.where(change.isfinite(), torch.inf)
        changes.append(change.abs().amax(0).cummax(0).values)
        if axis >= dx:
            action = points[..., axis].view_as(change)
            change = change.where((action >= low[:, axis - dx]) & (action <= high[:, axis - dx]), 0)
        lowest, where = change.amin(0).min(0)
        # A cost that falls without end has no scale of its own: take a unit step's.
        lowest = lowest.where(where < len(ladder) - 1, change[:, 2 * OCTAVES].amin(0))
        fall = fall.maximum(-lowest)
    variation = variation.maximum(fall)
    within = (torch.stack(changes, -1) <= (variation / dz)[:, None]).sum(0)
    length = ladder[(within - 1).clamp(min=0)] / FAR
    length = length.where(within < len(ladder), torch.inf)
    return Scales(variation / FAR, length, std, fall / (variation + TINY))
