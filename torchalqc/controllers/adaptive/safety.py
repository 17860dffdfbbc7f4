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
SETTLING = 48  # rounds in which a loop takes up a load
FEW_ROUNDS = 4.0  # A mean over no more than these is no steady action.


def judge(setup: Setup, state: State, rows: Rows, test: Test) -> State:
    sizes, playing = setup.sizes, state.law.playing.view(-1)
    centre = rows.mean_of_each(rows.signals[..., : sizes.dz])
    obeyed, changed = was_obeyed(setup, rows, centre), state.exploration.since == state.clock
    excess, cheaper, stick = yardstick.compare(
        state.yardstick, rows, playing, state.design.price, state.clock
    )
    # An action at a limit stays there on the word of a fit that is not in doubt. Its cost cannot
    # be avoided.
    pinned = (state.plants.pinned >= STAYED).flatten(1).all(-1)
    helpless = pinned & (state.region.doubts == 0) & playing
    age = (state.moments.rows / setup.teachers).maximum(state.clock)  # a log counts too
    verdict = Verdict(
        excess=excess,
        playing=playing,
        judged=playing & obeyed & ~helpless,
        pinned=pinned & playing & obeyed,
        changed=changed,
        aided=state.aided,
        has_gain=state.options.has_gain,
        lagged=state.fit.order > 0,
        pole=state.runaway.pole,
        age=torch.where(state.aided | (not sizes.expects_lags), torch.inf, age),
        span=state.cloud.span[..., sizes.dx :],
        wave=state.exploration.wave * ~state.exploration.certain.view(-1, 1, 1),
    )
    region = trust_region.judge(state.region, test, rows, verdict)
    first = state.exploration.certain.view(-1, 1, 1) & (region.testable == 0)
    if first.any():
        region = trust_region.with_testable(region, first, effect_of_a_unit(sizes, state.fit))

    # The centre cannot follow a loop that worsens, unless that is not the design's doing. A proven
    # design is taken to be meeting a load.
    loaded = (state.revised > state.exploration.since) & (state.clock < state.revised + SETTLING)
    upset = (changed | loaded) & (region.closings < LATELY)
    excused = ~obeyed | helpless | upset | (region.credit > trust_region.PROVEN)
    # A loop that swings also passes cheap points, so only a fit that is borne out is on its way.
    on_its_way = (stick.settling > 0) & (region.doubts == 0)
    follows = (cheaper | excused | on_its_way).view(-1, 1, 1)
    stick = stick._replace(centre=torch.where(follows, centre, stick.centre))
    recovered = stick.resting >= state.clock.clamp(max=BLOCK // 2)  # from what the design has done
    # Before the design has played, moves of the user's own are a better yardstick than none.
    telling = obeyed | (stick.usual == 0)
    stick = on_members(recovered & telling, partial(resampled, sizes), stick, state)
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
    rows = gather(sizes, state.block, stick.resting.clamp(1, BLOCK), regression=False)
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
