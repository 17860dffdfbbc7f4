"""Notices when the plant does not behave as the model says, and when it diverges."""

import torch
from torch import Tensor

from ..._linalg import TINY, finite
from ...nn.part import Members, Part

SHORTEST_HOLD = 16
DIVERGED = 20.0  # doublings of the cost


class DivergenceWarning(RuntimeWarning):
    """The state keeps growing, whatever the controller does."""


class Watchdog(Part):
    def __init__(self, batch: int, dx: int, threshold: float) -> None:
        super().__init__(batch)
        self.threshold = threshold
        self.value = self.keep("value", dx, dx)  # the cost to go, in units of its forecast
        self.usual = self.keep("usual", fill=1)  # its recent level
        self.limit = self.keep("limit", fill=threshold)
        self.hold = self.keep("hold", dtype=torch.int64)  # rounds on the given gain, this epoch
        self.holding = self.keep("holding", dtype=torch.bool)
        self.strikes = self.keep("strikes")
        self.milestone = self.keep(
            "milestone", 2
        )  # the cost and the state's size at the last climb
        self.climbed = self.keep("climbed")
        self.diverging = self.keep("diverging", dtype=torch.bool)

    def level(self, deviation: Tensor) -> Tensor:
        """The cost to go from the nominal state plus `deviation`, over its forecast."""
        row = deviation.unsqueeze(1)
        return torch.bmm(torch.bmm(row, self.value), row.mT).view(-1)

    def alarmed(self, level: Tensor, surprise: Tensor) -> Tensor:
        """One kick raises the cost too, so the model must also have been wrong repeatedly."""
        misses = (surprise[:, :3] > 9).sum(-1)
        return (level > self.limit) & (misses >= 2) & ~self.holding

    def misled(self, level: Tensor, miss: Tensor, surprise: Tensor) -> Tensor:
        """Costs run high where the fit has seen little. The last round then corrects it."""
        return (level > self.limit) & (miss[:, 0] > 9) & (miss[:, 0] > 2 * surprise[:, 0])

    def review(self, level: Tensor, cost: Tensor, x: Tensor) -> None:
        self.usual.lerp_(level.fmin(4 * self.usual), 0.02).clamp_(min=1)
        torch.mul(self.usual, self.threshold, out=self.limit)
        # Count how far cost and state have climbed together. One jump counts for little.
        now = torch.stack([cost.abs(), x.abs().amax(-1)], -1)
        rise = (now / self.milestone).log2_().nan_to_num_(0.0, 0.0, 0.0)
        climbing = (rise[:, 0] > 2) & (rise[:, 1] > 0)
        self.climbed.mul_(0.997).add_(rise[:, 0].clamp_(max=8).mul_(climbing))
        renewed = (climbing | (self.milestone.amin(-1) == 0)).unsqueeze(-1)
        torch.where(renewed, now, self.milestone * 0.997, out=self.milestone)
        torch.gt(self.climbed, DIVERGED, out=self.diverging)

    def acknowledge(self) -> None:
        """The user has been warned, and need not be again soon."""
        self.climbed.masked_fill_(self.diverging, -1e3)
        self.diverging.zero_()

    def begin_epoch(self, members: Members, alarmed: Tensor, elapsed: Tensor) -> Tensor:
        """Returns the rounds to stay on the given gain, which double with each recent alarm."""
        strikes = self.strikes[members] * 0.5 ** (elapsed / 500)
        fresh = (SHORTEST_HOLD * 2 ** strikes.clamp(max=5)).long()
        hold = fresh.where(alarmed, (self.hold[members] - elapsed).clamp(min=0))
        self.hold[members], self.holding[members] = hold, hold > 0
        self.strikes[members] = strikes + alarmed
        return hold

    def expect(self, members: Members, value: Tensor, forecast: Tensor) -> None:
        self.value[members] = finite(value / (forecast[:, None, None] + TINY))
