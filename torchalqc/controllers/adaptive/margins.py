"""Keeps an unstable plant within what its limits can hold.

Its target gives way until the steady action leaves room to answer the noise. And as the baseline
comes near a limit, the trust region shrinks to it, since any detour could then lose the plant.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg import TINY, diagonal, largest
from .model import Fit
from .options import Options
from .sizes import Sizes
from .state_space import state_space
from .trees import on_members

DEVIATIONS = 4.0  # of the action, that its steady value keeps inside the limits
LARGEST = 0.35  # of the distance between them
WIDEST = 0.35  # of that distance: the trust region's radius at most, beyond the gain's pull
SQUARINGS, GROWN = 8, 3.0  # a fit is unstable if its state grows so much in 2^8 further rounds


class Margins(NamedTuple):
    """Each leads with (learners,). For a stable plant they are zero, and change nothing."""

    size: Tensor  # (1, du)
    low: Tensor  # (copies, du): the limits, as the baseline meets them
    high: Tensor
    to_steady: Tensor  # (2 dz, du): from a target to the action at which the plant settles
    steady: Tensor  # (copies, du): that action for a target of zero
    to_target: Tensor  # (du, 2 dz): the price on the action that moves it by 1


def is_unstable(sizes: Sizes, fit: Fit, asked: Tensor) -> Tensor:
    """For the learners that are `asked`. For the others it is false."""
    return on_members(asked, partial(_grows, sizes), torch.zeros_like(asked), fit)


def _grows(sizes: Sizes, _none: Tensor, fit: Fit) -> Tensor:
    order, no_context = int(fit.order.max()), fit.noise.new_zeros(len(fit.noise), sizes.dc)
    transition = state_space(sizes, order, fit, no_context).transition
    scale = fit.scale[:, : transition.shape[-1]]
    scale = torch.where(scale > 0, scale, 1.0)  # past a learner's own order
    power = transition * scale.unsqueeze(1) / scale.unsqueeze(-1)
    for _ in range(SQUARINGS):
        power = power @ power
    return ~(largest((power @ power).flatten(1)) <= GROWN * largest(power.flatten(1)))


def size_for(options: Options, spread: Tensor) -> Tensor:
    """From the covariance of z under the design. A gentler gain shows that less room will do."""
    dx = options.gain.shape[-1]
    variance = diagonal(spread)[:, dx:]
    of_gain = diagonal(options.gain @ spread[:, :dx, :dx] @ options.gain.mT)
    deviation = torch.where(of_gain > 0, of_gain.minimum(variance), variance).sqrt().unsqueeze(1)
    return (DEVIATIONS * deviation).minimum(LARGEST * (options.high - options.low))


def widened(options: Options, size: Tensor, error: Tensor) -> Tensor:
    """For a steady action that has this standard `error`."""
    wider = (size + DEVIATIONS * error).minimum(LARGEST * (options.high - options.low))
    return torch.where(size > 0, wider, 0.0)


def within(margins: Margins, options: Options, target: Tensor) -> Tensor:
    """The `target`, with a price on any steady action that is too near a limit."""
    steady = torch.baddbmm(margins.steady, target, margins.to_steady)
    allowed = steady.clamp(options.low + margins.size, options.high - margins.size)
    return torch.baddbmm(target, allowed - steady, margins.to_target)


def capped(margins: Margins, options: Options, radius: Tensor) -> Tensor:
    """The radius of an unstable plant with a gain. Were it wider than any action can reach, a
    share of it would still be no bound."""
    most = margins.high - margins.low - (1 - WIDEST) * (options.high - options.low)
    held = (margins.size > 0) & options.has_gain.view(-1, 1, 1)
    return torch.where(held, radius.fmin(most), radius)


def headroom(margins: Margins, given: Tensor) -> Tensor:
    """The share of the radius that is left where the baseline plays `given`.

    It falls as the square of the room, since a detour has gone on for some rounds by then.
    """
    room = (margins.high - given).minimum(given - margins.low) / margins.size
    share = torch.where(margins.size > 0, room, 1.0).amin(-1, keepdim=True).clamp(0, 1)
    return share.square() + TINY
