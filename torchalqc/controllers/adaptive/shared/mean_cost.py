"""Reads the mean of the copies' costs, at only a few points for each copy.

A cost must be called on the whole batch, since its weights may differ between the copies. So the
points are dealt out among them. Each copy's value and slope at one common point are taken off its
readings, and the mean of those is put back. That is exact for quadratic costs that differ only in
their targets, and otherwise right on average.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..planner.newton import Gradients


class Reading(NamedTuple):
    values: Tensor  # of the mean cost: (points, 1)
    slopes: Tensor  # (points, 1, dz)
    paid: Tensor  # each copy's real cost: (copies,)
    own_slopes: Tensor  # each copy's at the common point, or zero if it does not count
    counted: Tensor  # whose cost is in the mean


class MeanCost(NamedTuple):
    cost: Gradients
    real: Tensor  # z of each copy: (copies, dz)
    common: Tensor  # the point: (dz,)
    shifts: Tensor | None  # from every point to where a copy's own context would put it
    counted: Tensor  # (copies,)
    turn: Tensor  # the round, by which the deal goes round
    sizes: tuple[int, int]  # as a `CostProbe` has them

    def read(self, points: Tensor) -> Reading:
        """At `points`, (count, 1, dz). The two halves' points are dealt in pairs, so that mirrored
        draws meet the same cost."""
        (copies, dz), count = self.real.shape, len(points)
        pairs = torch.cat([points[:, 0], points[: count % 2, 0]]).view(2, -1, dz)
        slots = pairs.shape[1]
        layers = -(-slots // copies)
        dealt = (torch.arange(layers * copies, device=points.device) + self.turn) % slots
        asked = torch.cat([self.common.expand(1, copies, -1), pairs[:, dealt].view(-1, copies, dz)])
        asked = asked if self.shifts is None else asked + self.shifts
        values, slopes = self.cost.gradients(torch.cat([self.real.unsqueeze(0), asked]))

        # A reading is the value and the slope, joined.
        readings = torch.cat([values[1:, :, None], slopes[1:]], -1)
        counted = self.counted & readings.sum((0, 2)).isfinite()
        readings = readings.where(counted.unsqueeze(-1), 0.0)
        own, mean = readings[0], readings[0].sum(0) / counted.sum().clamp(min=1)
        excess = (readings[1:] - own).view(2, -1, 1 + dz)
        owns = torch.cat([counted.unsqueeze(-1), own[:, 1:]], -1).repeat(layers, 1)
        totals = pairs.new_zeros(slots, 3 * (1 + dz))
        totals.index_add_(0, dealt, torch.cat([*excess, owns], -1))
        *sides, owns = totals.tensor_split(3, -1)
        share = 1 / owns[:, :1].clamp(min=1)
        found = torch.stack(sides) * share + mean
        tilt = (owns[:, 1:] * share - mean[1:]) * (owns[:, :1] > 0)
        found[..., 0] -= (tilt * (pairs - self.common)).sum(-1)
        found = found.view(-1, 1, 1 + dz)[:count]
        return Reading(found[..., 0], found[..., 1:].contiguous(), values[0], own[:, 1:], counted)

    def values(self, points: Tensor) -> Tensor:
        """For points (x, u), to which any previous action is added."""
        du, dz = self.sizes[1], self.real.shape[-1]
        resting = points if points.shape[-1] == dz else torch.cat([points, points[..., -du:]], -1)
        return self.read(resting).values
