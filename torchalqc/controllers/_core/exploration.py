"""Probes: a square wave until the actions show an effect, and then noise that pays back."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg import diagonal
from ...nn.streams import normal_at
from .design import Design
from .options import Options
from .scales import Scales
from .sizes import BLOCK, WATCH, Sizes

# The log Bayes factor for the actions' effect, from which the design may steer. A wave that starts
# at a limit needs more: it is one-sided, so a drift can pass for its effect, and a model of the
# wrong sign would leave the action at the limit, where it learns nothing.
CONVINCING, CONVINCING_AT_LIMIT = 3.0, 8.0
# Chance may pass that. So the test goes on until it is CERTAIN, and if it turns DOUBTFUL meanwhile,
# the wave comes back.
DOUBTFUL, CERTAIN = 1.0, 15.0
FEWEST_ROWS = 10  # for that, since fewer can fit anything

LONGEST_HOLD = 64.0  # rounds in a half period of the wave
DETUNING = 0.7  # each action's wave is quicker than the last one's by this, so that they differ
WAVE_SHARE = 0.1  # of the stake, that the wave may cost
PATIENCE = 100.0  # rounds, after which that share falls as 1 / t, in case nothing can be learned
# The wave's first size: a share of the distance between the limits, which is larger from one of
# them. With no limits, it is a share of what the noise alone could afford. If the action is free
# too, it is about the least change of it that float32 keeps.
FIRST_OF_RANGE, FIRST_FROM_LIMIT, FIRST_OF_AFFORDABLE, MINUTE = 0.12, 0.25, 0.09, 1e-5
LEAST_NOISE_SHARE = 1e-4  # of the stake, for a plant that has no noise
LARGEST_GROWTH = 0.75  # doublings in one block, or its rows would outweigh all the earlier ones

EXPLORATION = 0.5  # the share of the optimal information that probes buy. Changes of gain add more.
ROUND_SHARE = 0.3  # the most that probes may add to the cost of a round's noise
MEAN_SHARE = 0.015  # and on average over the run, where learning saves nothing
REINVESTED = 0.15  # the share of what learning saves, that they may spend beyond that
FORESIGHT, SHORTEST_OUTLOOK = 2.0, 2000.0  # rounds to explore for: times those played, and at least


class Wave(NamedTuple):
    first_hold: float  # rounds in its first half period
    slowing: float  # each is longer than the last by this factor, so that one of them suits any lag
    stirred: float  # times its earlier squared change, at which x answers and the growth stops
    shrinking: float  # times its growth, by which it falls back at most once x more than answers


# A measured state shows an effect in its next change, and a quick wave hardly moves it. A sensor
# behind lags needs a slower wave, and a clearer answer.
QUICK_WAVE, SLOW_WAVE = Wave(1.0, 1.2, 3.0, 2.0), Wave(6.5, 1.3, 4.0, 0.5)


class Exploration(NamedTuple):
    """Each leads with (learners,)."""

    key: Tensor  # (): where the learner's random numbers begin
    shown: Tensor  # (): the actions have shown an effect
    certain: Tensor  # (): and that is no longer tested
    wave: Tensor  # (1, du): the size of the square wave, or of its last one
    deviation: Tensor  # (1, du): of the random probes


def draws(key: Tensor, clock: Tensor, *shape: int) -> Tensor:
    """Standard normal numbers that depend on the seed and the round alone."""
    return normal_at(key + (clock << 32), *shape)


def starts_at_limit(options: Options) -> Tensor:
    beyond = (options.initial_action <= options.low) | (options.initial_action >= options.high)
    return beyond & ~options.has_gain.view(-1, 1, 1)


def judge_effect(
    exploration: Exploration, effect: Tensor, rows: Tensor, options: Options
) -> Exploration:
    """After a fit of so many `rows`, whose log Bayes factor for the actions is `effect`."""
    at_limit = starts_at_limit(options).flatten(1).any(-1)
    needed = torch.where(at_limit, CONVINCING_AT_LIMIT, CONVINCING)
    needed = torch.where(exploration.shown, DOUBTFUL, needed)
    shown = exploration.certain | (effect > needed) & (rows >= FEWEST_ROWS)
    return exploration._replace(
        shown=shown, certain=exploration.certain | shown & (effect > CERTAIN)
    )


def wave_for(sizes: Sizes) -> Wave:
    return SLOW_WAVE if sizes.expects_lags else QUICK_WAVE


def half_period(sizes: Sizes, clock: Tensor) -> Tensor:
    first_hold, slowing, _, _ = wave_for(sizes)
    return (first_hold + (slowing - 1) * clock).clamp(max=LONGEST_HOLD)


def wave_size(
    sizes: Sizes,
    wave: Tensor,
    scales: Scales,
    options: Options,
    clock: Tensor,
    rounds: Tensor,
    stir: Tensor,
) -> Tensor:
    """The wave starts small, and grows over these `rounds` toward what the stake can afford.

    `stir` is their squared change of x over the earlier one. The last three are (learners, 1, 1).
    """
    share = WAVE_SHARE / sizes.du * (PATIENCE / clock).clamp(max=1)
    moves = 4 * options.move_weight / half_period(sizes, clock)  # a flip is twice the size
    price = scales.length[..., sizes.dx :] ** -2 + moves / scales.stake
    affordable = (share / price).sqrt()

    noise_share = (scales.noise / scales.stake).clamp(min=LEAST_NOISE_SHARE)
    span = options.high - options.low
    first = span * torch.where(starts_at_limit(options), FIRST_FROM_LIMIT, FIRST_OF_RANGE)
    first = torch.where(
        first.isfinite(), first, FIRST_OF_AFFORDABLE * affordable * noise_share.sqrt()
    )
    first = torch.where(first.isfinite(), first, MINUTE * options.initial_action.abs().clamp(min=1))

    doublings = (rounds / sizes.signals).clamp(max=LARGEST_GROWTH)  # a larger fit needs more rows
    _, _, stirred, shrinking = wave_for(sizes)
    calm = (1 - stir.log() / math.log(stirred)).clamp(-shrinking, 1)
    size = torch.where(wave > 0, wave * 2 ** (calm * doublings), first)
    size = size.minimum(affordable).minimum(span / 2).minimum(options.probe_limits)
    return torch.where(scales.stake > 0, size, 0.0)


def square_wave(
    sizes: Sizes, exploration: Exploration, options: Options, clock: Tensor, baseline: Tensor
) -> Tensor:
    """The coming block's: (learners, copies, BLOCK, du). Each copy has its own signs.

    Near a limit the wave is moved inward from the `baseline`, so that all of it is played.
    """
    steps = torch.arange(BLOCK, dtype=baseline.dtype, device=clock.device).unsqueeze(-1)
    rounds = clock.view(-1, 1, 1, 1) - WATCH + steps
    first_hold, slowing, _, _ = wave_for(sizes)
    slowest = (LONGEST_HOLD - first_hold) / (slowing - 1)  # the round from which it slows no more
    early = torch.log(half_period(sizes, rounds) / first_hold) / math.log(slowing)
    flips = early + (rounds - slowest).clamp(min=0) / LONGEST_HOLD
    actions = torch.arange(sizes.du, dtype=baseline.dtype, device=clock.device)
    halves = (flips * (sizes.du**0.5 + DETUNING * actions)).float().floor()  # exact flips stay so

    wave = exploration.wave
    inward = baseline.clamp(options.low + wave, options.high - wave)
    inward = inward - baseline.clamp(options.low, options.high)
    chance = normal_at(exploration.key, sizes.copies, sizes.du).sign()
    first = wave * torch.where(inward == 0, chance, inward.sign())
    return inward.unsqueeze(2) + first.unsqueeze(2) * (1 - 2 * (halves % 2))


def probe_deviation(
    copies: int, design: Design, options: Options, paid: Tensor, clock: Tensor, epoch: Tensor
) -> Tensor:
    """The size of the probes for the coming `epoch` rounds: (learners, 1, du).

    With information I about an action of stiffness Λ, error in the gain costs sensitivity / (Λ I)
    in each round, and the probes that bought I cost Λ I. Over T rounds of all `copies`, the sum
    is least where Λ I = √(sensitivity · T). A young design can be far too dear, so the shares of
    its price that bound the probes are never of more than is really being `paid`.
    """
    stiffness, du = diagonal(design.stiffness), design.stiffness.shape[-1]
    outlook = (FORESIGHT * clock).clamp(min=SHORTEST_OUTLOOK)
    outlook = torch.where(clock < options.horizon, options.horizon, outlook)
    outlook = copies * outlook.minimum(options.half_life)

    price = design.price.minimum(paid)
    saving = design.saving.clamp(min=0).minimum(price)
    budget = (MEAN_SHARE * price + REINVESTED * saving) * outlook / du
    wanted = (EXPLORATION * (design.sensitivity * outlook).sqrt()).minimum(budget)
    lacking = (wanted.unsqueeze(-1) - stiffness * design.information).clamp(min=0)
    spent = (lacking / (copies * epoch.unsqueeze(-1))).minimum(
        ROUND_SHARE / du * price.unsqueeze(-1)
    )
    return (spent / stiffness).sqrt().nan_to_num(0, 0, 0).unsqueeze(1)
