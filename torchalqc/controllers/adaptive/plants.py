"""What is kept of each plant: its recent past, and what its next action depends on."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .options import Options
from .sizes import BLOCK, Sizes


class Past(NamedTuple):
    """Each leads with (learners, copies)."""

    signals: Tensor  # (signals,): those of the last round
    known: Tensor  # (signals,): 1, or 0 where a new episode has no last round to count from
    changes: Tensor  # (lags · signals,): the newest first


class Plants(NamedTuple):
    """Each leads with (learners, copies)."""

    past: Past
    noise: Tensor  # (memory · dx,): the model's latest errors, the newest first
    target: Tensor  # (2 dz,): the slope of the cost to be met, and the z at which it has that slope
    aim: Tensor  # (dz,): the z about which the next cost is read
    load: Tensor  # (dx,): the recent mean of the model's errors
    offset: Tensor  # (du,): the baseline's action at x = 0
    pinned: Tensor  # (du,): rounds for which each action has been at a limit
    fallback: Tensor  # (du,): the user's action, which is the baseline's where it is offered
    offered: Tensor  # (1,): 1 if it is for this round
    low: Tensor  # (du,): the bounds on the next action
    high: Tensor
    probes: tuple[Tensor, ...]  # (du,): one for each round of the block, the next first


class Plan(NamedTuple):
    """What `planner.py` made of the last round. Each leads with (learners, copies).

    Until the first plan it has no rounds, so a fleet that never plans does not pay for them.
    """

    moves: Tensor  # (rounds, du): that are added to the gain's
    damping: Tensor  # (rounds, dz)
    active: Tensor  # (): it was made in the last round
    matters: Tensor  # (): and differs from the law


def no_plan(sizes: Sizes, like: Tensor, rounds: int = 0) -> Plan:
    zeros = like.new_zeros(sizes.learners, sizes.copies, rounds, sizes.dz)
    never = torch.zeros(zeros.shape[:2], dtype=torch.bool, device=like.device)
    return Plan(zeros[..., sizes.dx :], zeros, never, never)


def no_past(sizes: Sizes, like: Tensor) -> Past:
    """`like` has the shape (learners, copies, anything)."""
    zeros = like.new_zeros(*like.shape[:2], sizes.features)
    return Past(
        zeros[..., : sizes.signals], zeros[..., : sizes.signals], zeros[..., sizes.signals :]
    )


def new_plants(sizes: Sizes, options: Options) -> Plants:
    """Plants before their first round. Beside a gain, `initial_action` is only an offset."""

    def zeros(size: int) -> Tensor:
        return options.gain.new_zeros(sizes.learners, sizes.copies, size)

    offset = zeros(sizes.du) + options.initial_action
    has_gain = options.has_gain.view(-1, 1, 1)
    action = offset.clamp(options.low, options.high)
    past = no_past(sizes, offset)._replace(
        signals=pad(action, (sizes.dx, sizes.dc)),
        known=pad(torch.ones_like(action) * ~has_gain, (sizes.dx, sizes.dc)),
    )
    low, high = within_reach(options, action)
    outside = has_gain & (action != offset)  # so it cannot be the action in force
    return Plants(
        past=past,
        noise=zeros(sizes.memory * sizes.dx),
        target=zeros(2 * sizes.dz),
        aim=zeros(sizes.dz),
        load=zeros(sizes.dx),
        offset=offset,
        pinned=zeros(sizes.du),
        fallback=zeros(sizes.du),
        offered=zeros(1),
        low=torch.where(outside, options.low, low),
        high=torch.where(outside, options.high, high),
        probes=(zeros(sizes.du),) * BLOCK,
    )


def lagged_changes(
    past: Past, signals: Tensor, rates: Tensor | None, cat: Callable[..., Tensor] = torch.cat
) -> Tensor:
    """The changes at each lag, once these `signals` have come.

    A lag that averages over b rounds takes in the one before it at the rate 1 / b. `rates` is None
    if every b is 1.
    """
    change = (signals - past.signals) * past.known
    shifted = cat([change, past.changes[..., : -signals.shape[-1]]], -1)
    return shifted if rates is None else torch.lerp(past.changes, shifted, rates)


def within_reach(options: Options, action: Tensor) -> tuple[Tensor, Tensor]:
    """The bounds on the action that follows this one. The limits come before the rate limits."""
    low = (action - options.rate_limits).nextafter(action)
    high = (action + options.rate_limits).nextafter(action)
    return low.clamp(options.low, options.high), high.clamp(options.low, options.high)


def baseline(options: Options, plants: Plants, x: Tensor) -> Tensor:
    """The action that the user would have played at `x`, before the limits."""
    return torch.baddbmm(plants.offset, x, options.gain.mT)
