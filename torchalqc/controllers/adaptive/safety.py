"""A block's work on the baseline: the yardstick, the trust region and the operating point."""

from functools import partial

import torch
from torch import Tensor

from ..._linalg import diagonal
from . import trust_region, yardstick
from .model import Fit
from .rows import Rows, gather
from .setup import Setup
from .sizes import BLOCK, Sizes
from .state import State
from .trees import on_members
from .trust_region import Test, Verdict
from .yardstick import Yardstick

OFFSET_ROUNDS = 50.0  # in which the baseline's offset follows a steady action that serves
SETTLING = 48  # rounds in which a loop takes up a load
FEW_ROUNDS = 4.0  # A mean over no more than these is no steady action.


def judge(setup: Setup, state: State, rows: Rows, test: Test, surprised: Tensor) -> State:
    """`surprised` marks the learners for whom the hypotheses of a change have been weighed."""
    sizes, playing = setup.sizes, state.law.playing.view(-1)
    centre = rows.mean_of_each(rows.signals[..., : sizes.dz])
    obeyed, changed = was_obeyed(setup, rows, centre), state.exploration.since == state.clock
    forecast = state.design.price * (-state.clock / yardstick.MEAN_ROUNDS).exp()
    ratio, cheaper, stick = yardstick.compare(state.yardstick, rows, playing, forecast)
    age = (state.moments.rows / sizes.copies).maximum(state.clock)  # a log counts too
    verdict = Verdict(
        ratio=ratio,
        playing=playing,
        judged=playing & obeyed,
        surprised=surprised,
        changed=changed,
        aided=state.aided,
        has_gain=state.options.has_gain,
        lagged=state.fit.order > 0,
        plain=(state.fit.order == 0) & (state.exploration.certain | (state.clock >= 80)),
        pole=state.runaway.pole,
        age=torch.where(state.aided | (not sizes.expects_lags), torch.inf, age),
        span=state.cloud.span[..., sizes.dx :],
    )
    region = trust_region.judge(state.region, test, rows, verdict)
    first = state.exploration.certain.view(-1, 1, 1) & (region.testable == 0)
    if first.any():
        region = trust_region.with_testable(region, first, effect_of_a_unit(sizes, state.fit))

    # The centre cannot follow a loop that worsens, unless that is not the design's doing. A proven
    # design is taken to be meeting a load.
    loaded = (state.revised > state.exploration.since) & (state.clock < state.revised + SETTLING)
    excused = ~obeyed | changed | loaded | (region.credit > trust_region.PROVEN)
    stick = yardstick.centred(stick, centre, (cheaper | excused).view(-1, 1, 1))
    stick = on_members(~playing & obeyed, partial(resampled, sizes), stick, state)
    offset = followed_offset(sizes, state, rows, verdict.judged & (ratio <= 1) & region.borne_out)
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
    share = (serves.view(-1, 1, 1) & steady) * (rows.length / OFFSET_ROUNDS)
    x = rows.signals[:, :, 0, : sizes.dx]
    by_fallback = rows.given[:, :, 0] - x @ state.options.gain.mT
    return torch.where(rows.offered[:, :, 0] > 0, by_fallback, state.plants.offset + share * mean)
