"""Where the cost is read: about the x at which the plant would settle under it.

Each reading gives a Newton step to that point. So a cost that is far from quadratic is still met
exactly, since its slope is taken where the plant will be.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg import TINY
from .clouds import Reading

# The share of a step that the aim takes unchecked. At a kink the cost may be stiffer than the
# design knows, and whole steps would overshoot.
SHARE = 0.5
REACH = 10.0  # deviations of the data from their centre, within which the aim stays
SETTLED = 0.3  # widths of the cloud, within which a step needs no second reading
MOST_READINGS = 12  # of one search
FASTEST_GROWTH = 3.0  # of its steps, on the way to a far kink


class Settling(NamedTuple):
    """Where a target leads. Each leads with (learners,). An aim that is not for x stays put."""

    matrix: Tensor  # (2 dz, dz)
    offset: Tensor  # (copies, dz)
    low: Tensor  # (1, dz): bounds, for a cost that falls without end
    high: Tensor


def step(settling: Settling, target: Tensor) -> Tensor:
    """From the aim to where x would settle, if the cost were the quadratic of the design."""
    settled = torch.baddbmm(settling.offset, target, settling.matrix)
    return settled.clamp(settling.low, settling.high) - target[..., settled.shape[-1] :]


def is_far(step: Tensor, width: Tensor) -> Tensor:
    return (step.abs() > SETTLED * width).any(-1)


def search(
    settling: Settling, width: Tensor, read: Callable[[Tensor], Reading], reading: Reading
) -> Reading:
    """Move each plant's cloud to where it will settle under this cost, by the secant method.

    A quadratic takes one more reading. Toward a far kink the steps grow until one overshoots.
    """
    ahead = step(settling, reading.target)
    stretch = torch.ones_like(ahead[..., :1])
    growth = FASTEST_GROWTH * stretch
    for _ in range(MOST_READINGS):
        far = is_far(ahead, width).unsqueeze(-1)
        if not far.any():
            break
        aim = reading.target[..., ahead.shape[-1] :]
        moved = (aim + stretch * ahead).clamp(settling.low, settling.high)
        reading = read(torch.where(far, moved, aim))

        before = ahead / width
        ahead = step(settling, reading.target)
        length = before.square().sum(-1, keepdim=True) + TINY
        left = (before * ahead / width).sum(-1, keepdim=True) / length
        growth = torch.where(left < 0, 1.0, growth)
        stretch = stretch / (1 - left).maximum(1 / growth)
    return reading
