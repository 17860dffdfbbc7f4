"""What the user knows of the actuators: where they start, what a move costs, and how fast it is."""

from typing import Any

import torch
from torch import Tensor

from ..._checks import real_tensor
from ..._gradients import CostProbe
from ...nn.part import Part
from ..base import UNLIMITED, Given, round_inward
from ..learner import require_usable
from .common import REVIEW, Known

NEAR = 0.2  # of a typical move: an action this near to a limit is at it
PINNED = 16  # rounds there, which is more than the answer to a kick takes


class Actuators(Part):
    def __init__(
        self,
        given: Given,
        has_gain: bool,
        batched: bool,
        start: Any,
        move_weight: Any,
        rates: Any,
        probe_limits: Any,
    ) -> None:
        super().__init__(given.batch)
        self._du, self._batched = given.low.shape[-1], batched
        self.start = self.keep("start", self._du)
        self.move_weight = self.keep("move_weight", self._du)
        self.rate = self.keep("rate", self._du, fill=UNLIMITED)
        self.pinned = self.keep("pinned", self._du)  # rounds at a limit: below 0 for the lower
        self.probe_limit = self.keep("probe_limit", self._du, fill=UNLIMITED)
        # Rounds in a row in which the action that was applied was not the one asked for
        self.overridden = self.keep("overridden", self._du)
        # After a reset: whether the first round is still to come, and its action in force was given
        self.restarting = self.keep("restarting", dtype=torch.bool)
        self.told = self.keep("told", dtype=torch.bool)
        if start is not None:
            self.start.copy_(self._for_each("initial_action", start))
            require_usable("initial_action", self.start)
        elif not has_gain:
            low, high = given.low, given.high
            apart = (low > -UNLIMITED) & (high < UNLIMITED) & ((low > 0) | (high < 0))
            self.start.copy_((low / 2 + high / 2).where(apart, 0.0))
        if move_weight is not None:
            self.move_weight.copy_(self._for_each("move_weight", move_weight))
            require_usable("move_weight", self.move_weight)
            if (self.move_weight < 0).any():
                raise ValueError("move_weight must not be negative, or the cost is not convex")
        if rates is not None:
            self.rate.copy_(self._for_each("rate_limits", rates).clamp(max=UNLIMITED))
            if not (self.rate > 0).all():
                raise ValueError(
                    "rate_limits must be positive: the most that each action may change in a "
                    f"round, either way, or inf for no limit. Got {rates!r:.60}"
                )
        if probe_limits is not None:
            self.probe_limit.copy_(
                self._for_each("probe_limits", probe_limits).clamp(max=UNLIMITED)
            )
            if not (self.probe_limit >= 0).all():
                raise ValueError(
                    "probe_limits must not be negative: the most that a probe may add to each "
                    f"action, either way, or inf for no limit. Got {probe_limits!r:.60}"
                )
        self._refresh()

    def _refresh(self) -> None:
        self.any_restarting = bool(self.restarting.any())

    def in_force(self, action: Any, members: Tensor) -> Tensor:
        """The action of each of the `members`, a mask. The others' entries are not read."""
        values = self._for_each("action", action).to(self.start.device).expand_as(self.start)
        require_usable("action", values[members])
        return values[members]

    def restart(self, members: Tensor, action: Tensor | None) -> None:
        self.restarting[members], self.told[members] = True, action is not None
        self.overridden[members] = 0
        if action is not None:
            self.start[members], self.pinned[members] = action, 0
        self._refresh()

    def observe(self, overridden: Tensor) -> None:
        """End a round, in which these actions were `overridden`."""
        self.overridden.add_(1).mul_(overridden)
        if self.any_restarting:
            self.restarting.zero_()
            self.told.zero_()
            self.any_restarting = False

    def _for_each(self, name: str, value: Any) -> Tensor:
        tensor = real_tensor(name, value)
        if self._du == 1 and self._batched and tensor.shape == (self.batch,):
            tensor = tensor.unsqueeze(-1)
        shapes = [(self._du,), *([(self.batch, self._du)] if self._batched else [])]
        if tensor.ndim and tensor.shape not in shapes:
            raise ValueError(
                f"{name} must be a number or have shape {' or '.join(map(str, shapes))}, "
                f"got {tuple(tensor.shape)}"
            )
        return tensor

    def review(self, u: Tensor, size: Tensor, known: Known) -> Tensor:
        """Every REVIEW rounds: who has an action that is pinned. `size` is a typical move."""
        side = (u >= known.high - NEAR * size).double() - (u <= known.low + NEAR * size).double()
        side.mul_(self.overridden == 0)  # an interlock that holds it there is no fault of the loop
        # A probe may take it off the limit for a round.
        self.pinned.mul_(torch.where(side * self.pinned > 0, 1.0, 0.5)).add_(side, alpha=REVIEW)
        return self.at_limit.any(-1)

    @property
    def at_limit(self) -> Tensor:
        return self.pinned.abs() >= PINNED

    def limit_rate(self, action: Tensor, previous: Tensor, dtype: torch.dtype) -> Tensor:
        """Clip `action` in place, so that it is within reach of `previous` even in `dtype`."""
        low, high = (previous - self.rate).nextafter(previous), (previous + self.rate)
        return action.clamp_(*round_inward(low, high.nextafter(previous), dtype))


class CostWithMoves:
    """The user's cost plus the penalty on the move, on points z = (x, the previous u, u)."""

    def __init__(self, cost: CostProbe, weight: Tensor) -> None:
        self._cost, self._weight = cost, weight

    def gradients(self, points: Tensor) -> tuple[Tensor, Tensor]:
        dx, du = self._cost.sizes
        values, slopes = self._cost.gradients(points)
        move = points[..., -du:] - points[..., dx:-du]
        weighted = move * self._weight
        slopes[..., dx:-du].sub_(weighted, alpha=2)
        slopes[..., -du:].add_(weighted, alpha=2)
        return values + (move * weighted).sum(-1), slopes
