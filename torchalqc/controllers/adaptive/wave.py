"""The first probes: a square wave that slows down, and grows until the plant answers."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...nn.streams import normal_at
from .exploration import Exploration
from .options import Options
from .scales import Scales
from .sizes import BLOCK, WATCH, Sizes

LONGEST_HOLD = 64.0  # rounds in a half period
SWEEP = 32  # rounds, after which the wave for a measured state that has changed is quick again
DETUNING = 0.7  # each action's wave is quicker than the last one's by this, so that they differ
WAVE_SHARE = 0.1  # of the stake, that the wave may cost
PATIENCE = 100.0  # rounds, after which that share falls as 1 / t, in case nothing can be learned
# The wave's first size: a share of the distance between the limits, which is larger from one of
# them. With no limits, it is a share of what the noise alone could afford. If the action is free
# too, it is about the least change of it that float32 keeps.
FIRST_OF_RANGE, FIRST_FROM_LIMIT, FIRST_OF_AFFORDABLE, MINUTE = 0.12, 0.25, 0.09, 1e-5
AIDED = 0.15  # of that share of the distance, beside a gain or a fallback, where there is no hurry
MOST_AIDED = 1 / 8  # of that distance at any time, since the feedback needs the rest
LEAST_NOISE_SHARE = 1e-4  # of the stake, for a plant that has no noise
# The wave doubles in as many rounds as there are signals, since a larger fit needs more rows. With
# no feedback on a measured state, it takes at most QUICKEST. Beside a fallback and behind
# lags it takes at least UNHURRIED, or it would outgrow an answer that is still on its way.
QUICKEST, UNHURRIED = 3, 12
ANSWERED = 10.0  # times its earlier squared change, from which x is taken to be answering the wave
LARGEST_GROWTH = 0.75  # doublings in one block, or its rows would outweigh all the earlier ones
# With no limits and no cost on the action, nothing says how large a wave is too large, and an
# actuator may be only asleep. So past the initial action it grows only as fast as time. If that
# action is zero, it grows as this power of time from 1 on.
BLIND_POWER = 4.0
# On a plant that runs away, the wave leaps by up to this in a round, to so many times what is
# affordable.
LEAP, BOLD = 4000.0, 3.0


class Shape(NamedTuple):
    first_hold: float  # rounds in its first half period
    slowing: float  # each is longer than the last by this factor, so that one of them suits any lag
    stirred: float  # times its earlier squared change, at which x answers and the growth stops
    shrinking: float  # times its growth, by which it falls back at most once x more than answers


# A measured state shows an effect in its next change, and a quick wave hardly moves it. A sensor
# behind lags needs a slower wave, and a clearer answer.
QUICK_WAVE, SLOW_WAVE = Shape(1.0, 1.2, 2.5, 2.0), Shape(6.5, 1.3, 4.0, 0.5)


class Situation(NamedTuple):
    """What a block means for the wave. Each has the shape (learners, 1, 1), but for the last."""

    age: Tensor  # rounds since the start, or since the plant changed
    rounds: Tensor  # in the block
    stir: Tensor  # its squared change of x, over the earlier one
    rise: Tensor  # of the urgency
    aided: Tensor  # the baseline is a gain or a fallback
    hurried: Tensor  # the plant has just run away
    earned: Tensor  # (1, du): the radius that an earlier model has earned, or 0


def shape_for(sizes: Sizes) -> Shape:
    return SLOW_WAVE if sizes.expects_lags else QUICK_WAVE


def half_period(sizes: Sizes, age: Tensor) -> Tensor:
    first_hold, slowing, _, _ = shape_for(sizes)
    return (first_hold + (slowing - 1) * age).clamp(max=LONGEST_HOLD)


def first_size(scales: Scales, options: Options, affordable: Tensor, aided: Tensor) -> Tensor:
    share = torch.where(options.starts_at_limit, FIRST_FROM_LIMIT, FIRST_OF_RANGE)
    first = (options.high - options.low) * share * torch.where(aided, AIDED, 1.0)
    noise_share = (scales.noise / scales.stake).clamp(min=LEAST_NOISE_SHARE)
    first = torch.where(
        first.isfinite(), first, FIRST_OF_AFFORDABLE * affordable * noise_share.sqrt()
    )
    return torch.where(first.isfinite(), first, MINUTE * options.initial_action.abs().clamp(min=1))


def next_size(
    sizes: Sizes, wave: Tensor, scales: Scales, options: Options, now: Situation
) -> Tensor:
    """The wave starts small, and grows toward what the stake can afford."""
    share = WAVE_SHARE / sizes.du * (PATIENCE / now.age).clamp(max=1)
    moves = 4 * options.move_weight / half_period(sizes, now.age)  # a flip is twice the size
    price = scales.length[..., sizes.dx :] ** -2 + moves / scales.stake
    affordable = (share / price).sqrt()
    most = (options.high - options.low) * torch.where(now.aided, MOST_AIDED, 1 / 2)

    if sizes.expects_lags:
        pace = torch.where(now.aided, max(sizes.signals, UNHURRIED), sizes.signals)
    else:
        pace = torch.where(now.aided, sizes.signals, min(sizes.signals, QUICKEST))
    _, _, stirred, shrinking = shape_for(sizes)
    calm = (1 - now.stir.log() / math.log(stirred)).clamp(-shrinking, 1)
    # Once x answers, it is the wave itself that has raised the stake.
    rise = torch.where(now.stir < ANSWERED, now.rise, 1.0)
    grown = rise * wave * 2 ** (calm * (now.rounds / pace).clamp(max=LARGEST_GROWTH))

    known = options.initial_action.abs()
    blind = affordable.minimum(most).isinf() & (wave > torch.where(known > 0, known, 1.0))
    patient = wave * (1 + now.rounds / now.age) ** torch.where(known > 0, 1.0, BLIND_POWER)
    grown = torch.where(blind, grown.minimum(patient), grown)

    first = first_size(scales, options, affordable, now.aided)
    size = torch.where(wave > 0, grown, first)
    # An actuator that has stopped answering may come back as it was.
    again = (now.earned / 2).maximum(torch.where(most.isfinite(), first, 0.0))
    size = torch.where(now.earned > 0, again, size).minimum(affordable)
    size = torch.where(now.hurried, (LEAP * wave.maximum(first)).minimum(BOLD * affordable), size)
    return torch.where(scales.stake > 0, size.minimum(most).minimum(options.probe_limits), 0.0)


def square_wave(
    sizes: Sizes,
    exploration: Exploration,
    options: Options,
    clock: Tensor,
    baseline: Tensor,
    hurried: Tensor,
) -> Tensor:
    """The coming block's: (learners, copies, BLOCK, du). Each copy has its own signs.

    Near a limit the wave is moved inward from the `baseline`, so that all of it is played.
    """
    steps = torch.arange(BLOCK, dtype=baseline.dtype, device=clock.device).unsqueeze(-1)
    rounds = ((clock - exploration.since).view(-1, 1, 1, 1) - WATCH).clamp(min=0) + steps
    if not sizes.expects_lags:  # an actuator that wakes during a long hold looks like a load
        rounds = torch.where(exploration.since.view(-1, 1, 1, 1) > 0, rounds % SWEEP, rounds)
    first_hold, slowing, _, _ = shape_for(sizes)
    slowest = (LONGEST_HOLD - first_hold) / (slowing - 1)  # the round from which it slows no more
    early = torch.log(half_period(sizes, rounds) / first_hold) / math.log(slowing)
    flips = early + (rounds - slowest).clamp(min=0) / LONGEST_HOLD
    actions = torch.arange(sizes.du, dtype=baseline.dtype, device=clock.device)
    halves = (flips * (sizes.du**0.5 + DETUNING * actions)).float().floor()  # exact flips stay so
    # A few signs are often collinear, so in a hurry the actions take turns.
    turns = ((rounds - actions) % sizes.du == 0) * sizes.du**0.5
    signs = (1 - 2 * (halves % 2)) * torch.where(hurried.view(-1, 1, 1, 1), turns, 1.0)

    wave = exploration.wave
    inward = baseline.clamp(options.low + wave, options.high - wave)
    inward = inward - baseline.clamp(options.low, options.high)
    chance = normal_at(exploration.key, sizes.copies, sizes.du).sign()
    first = wave * torch.where(inward == 0, chance, inward.sign())
    return inward.unsqueeze(2) + first.unsqueeze(2) * signs
