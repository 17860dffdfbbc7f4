"""The baseline: what would be played without this controller.

It is the user's `fallback`, or else their gain about the operating point. With no gain either, that
comes to the last action that served.
"""

import torch
from torch import Tensor

from ...._linalg import TINY, apply
from ....nn.part import Part
from ..common import REVIEW, Known

WINDOW = 50  # rounds over which the operating point is averaged: more than come before an alarm
RELEASE = 0.8  # what each round leaves of the bump that handing back to a fallback would have made
LEAST_WAY = 0.5  # of half the range: a baseline that rests at a limit is not straining there


class Baseline(Part):
    def __init__(self, batch: int, du: int) -> None:
        super().__init__(batch)
        self.fallback = self.keep("fallback", du)  # in this round
        self.offered = self.keep("offered", 1, dtype=torch.bool)
        self.bump = self.keep("bump", du)
        self.shift = self.keep("shift", du)  # from the initial action
        self.usual = self.keep("usual", du)  # the recent mean of its own action
        self._refresh()

    def _refresh(self) -> None:
        self.any_offered = bool(self.offered.any())

    def offer(self, fallback: Tensor, usable: Tensor) -> None:
        self.fallback.copy_(fallback.where(usable, 0.0))
        self.offered.copy_(usable)
        self.any_offered = True

    def stand_in(self, known: Known) -> Known:
        """`known`, with the fallback in place of the initial action and the gain."""
        offered = self.offered
        return known._replace(
            action=self.fallback.clamp(known.low, known.high).where(offered, known.action),
            gain=known.gain * ~offered.unsqueeze(-1),
            has_gain=known.has_gain & ~offered[:, 0],
            aided=known.aided | offered[:, 0],
        )

    def action(self, x: Tensor, offered: bool, known: Known) -> Tensor:
        """Within the limits. If a fallback was `offered`, `known` is its `stand_in`."""
        offset = self.bump.where(self.offered, self.shift) if offered else self.shift
        return (apply(known.gain, x) + known.action + offset).clamp_(known.low, known.high)

    def strain(self, action: Tensor, known: Known) -> Tensor | None:
        """The share of its usual way to any limit that the baseline's `action` has gone."""
        if not known.limited:
            return None
        feedback = action - self.usual
        way = torch.where(feedback > 0, known.high - self.usual, self.usual - known.low)
        return (feedback.abs() / way.maximum(LEAST_WAY * known.room + TINY)).amax(-1) * known.aided

    def drag(self, action: Tensor) -> Tensor:
        """How far a fallback's `action` has moved from its usual one."""
        return (action - self.usual) * self.offered

    def observe(self, action: Tensor, steady: Tensor, moving: Tensor, rounds: Tensor) -> None:
        """Note the baseline's `action` in the last of so many `rounds`, if the loop is `steady`.

        A gain pulls back toward its old operating point while the plant is `moving` to a new
        setpoint. That pull is no strain, so it becomes the usual action at once.
        """
        share = (steady / rounds.double().clamp(1, WINDOW)).masked_fill(moving, 1)
        self.usual.lerp_(action, share.unsqueeze(-1))

    def end_round(self) -> None:
        if self.any_offered:
            self.bump.mul_(RELEASE)
            self.offered.zero_()
            self.any_offered = False

    def hand_back(self, members: Tensor, u: Tensor) -> None:
        """The fallback of these `members`, a mask, takes over from the action `u` with no bump."""
        self.bump.copy_((u - self.fallback).where(members.unsqueeze(-1) & self.offered, self.bump))

    def follow(self, target: Tensor, following: Tensor, radius: Tensor, known: Known) -> None:
        """Every REVIEW rounds: move the operating point toward the z of `target`.

        The target is the model's belief, so it counts only as far as the trust region's `radius`.
        """
        du, dx = known.gain.shape[1:]
        u = target[:, -du:].clamp(known.low, known.high)
        shift = u - apply(known.gain, target[:, :dx]) - known.action
        shift = shift.clamp(self.shift - radius, self.shift + radius)
        following = following & target.isfinite().all(-1)
        shift = self.shift.lerp(shift, REVIEW / WINDOW)
        self.shift.copy_(shift.where(following.unsqueeze(-1), self.shift))

    def take_over(self, members: Tensor, action: Tensor, offset: Tensor) -> None:
        """These members restart from `action`, and their baseline is now gain · x + `offset`."""
        self.usual[members], self.shift[members] = action, offset - action
