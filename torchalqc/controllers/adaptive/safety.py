"""A block's work on the baseline: the yardstick, the trust region and the operating point."""

from functools import partial

import torch
from torch import Tensor

from ..._linalg import diagonal
from . import trust_region, yardstick
from .changes import STAYED
from .model import Fit
from .ratio_test import Test
from .rows import Rows, gather
from .setup import Setup
from .sizes import BLOCK, Sizes
from .state import State
from .trees import on_members
from .trust_region import Verdict
from .yardstick import Yardstick

OFFSET_ROUNDS = 50.0  # in which the baseline's offset follows a steady action that serves
LATELY = 0.5  # the fading count of closings, from which there has been one lately
LATELY)
    excused = ~obeyed | helpless | upset | (region.credit > trust_region.PROVEN)
    stick = yardstick.centred(stick, centre, (cheaper | excused).view(-1, 1, 1))
    recovered = stick.resting >= state.clock.clamp(max=BLOCK // 2)  # from what the design has done
    stick = on_members(recovered & obeyed, partial(resampled, sizes), stick, state)
    serves = verdict.judged & (excess <= 1) & region.borne_out & (region.doubts == 0)
    offset = followed_offset(sizes, state, rows, serves)
    return state._replace(
        plants=state.plants._replace(offset=offset), region=region, yardstick=stick
    )


def was_obeyed(setup: Setup, rows: Rows, centre: Tensor) -> Tensor:
    """An action that is only rounded still follows what was asked. One in manual does not."""
    dx, dz = setup.sizes.dx, setup.sizes.dz
    u = rows.signals[..., dx:dz]
    missed = (u - rows.asked).square() - (setup.rounding * u).square()
    spread = (u - rows.counted * centre[:, :, None, dx:]).square()
    return ((missed - spread).sum((1, 2)) <= 0).all(-1)


def effect_of_a_unit(sizes: Sizes, fit: Fit) -> Tensor:
    """Of each action, in deviations of the noise: (learners, 1, du)."""
    power = (fit.coefficients.square() / diagonal(fit.noise).unsqueeze(1)).sum(-1)
    power = power.unflatten(1, (-1, sizes.signals)).sum(1, keepdim=True)
    return power[..., sizes.dx : sizes.dz].sqrt()


def resampled(sizes: Sizes, stick: Yardstick, state: State) -> Yardstick:
    rows = gather(sizes, state.block, stick.resting.clamp(1, BLOCK))
    return yardstick.sampled(sizes, stick, rows)


def followed_offset(sizes: Sizes, state: State, rows: Rows, serves: Tensor) -> Tensor:
    """The baseline adopts the part of the design's action that is steady, while that `serves`."""
    apart = rows.asked - rows.given
    mean = rows.mean_of_each(apart)
    steady = 2 * mean.square() > rows.mean_of_each(apart.square()) * (1 + FEW_ROUNDS / rows.length)
    steady = steady | ~state.options.has_gain.view(-1, 1, 1) & (rows.length >= BLOCK // 2)
    share = (serves.view(-1, 1, 1) & steady) * (rows.length / OFFSET_ROUNDS)
    x = rows.signals[:, :, 0, : sizes.dx]
    by_fallback = rows.given[:, :, 0] - x @ state.options.gain.mT
    return torch.where(rows.offered[:, :, 0] > 0, by_fallback, state.plants.offset + share * mean)
