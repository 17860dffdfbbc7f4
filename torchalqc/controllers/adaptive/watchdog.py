"""Notices when the plant does not behave as the model says, and when it diverges."""

import torch
from torch import Tensor

from ..._linalg import TINY
from ...nn.part import Members, Part

SHORTEST_HOLD = 16
DIVERGED = 12.0  # factors of 4 by which the cost has climbed


class DivergenceWarning(RuntimeWarning):
    """The state keeps growing, whatever the controller does."""


class Watchdog(Part):
    def __init__(self, batch: int, dx: int, threshold: float) -> None:
        super().__init__(batch)
        self.threshold = threshold
        self.value = self.keep("value", dx, dx)  # the cost to go, in units of its forecast
        self.usual = self.keep("usual", fill=1)  # its recent level
        self.surprised = self.keep("surprised")  # how often the noise has lately been too large
        self.hold = self.keep("hold", dtype=torch.int64)  # rounds left on the given gain
        self.strikes = self.keep("strikes")
        self.milestone = self.keep("milestone", 2)  # the cost and the state's size at the last climb
        self.climbed = self.keep("climbed")
        self.warned = self.keep("warned", dtype=torch.bool)

    def level(self, deviation: Tensor) -> Tensor:
        """The cost to go from the nominal state plus `deviation`, over its forecast."""
        row = deviation.unsqueeze(1)
        return torch.bmm(torch.bmm(row, self.value), row.mT).view(-1)

    def alarmed(self, level: Tensor) -> Tensor:
        """One kick raises the cost too, so the model must also have been wrong repeatedly."""
        return (level > self.threshold * self.usual) & (self.surprised > 0.5)

    def observe(self, level: Tensor, whitened_noise: Tensor) -> None:
        self.usual.lerp_(level.minimum(4 * self.usual), 0.005).clamp_(min=1)
        self.surprised.lerp_((whitened_noise.square().mean(-1) > 3).double(), 0.3)
        self.hold.sub_(1).clamp_(min=0)

    def begin_epoch(self, members: Members, alarmed: Tensor, elapsed: Tensor) -> Tensor:
        """Returns the rounds to stay on the given gain, which double with each recent alarm."""
        strikes = self.strikes[members] * 0.5 ** (elapsed / 500)
        fresh = (SHORTEST_HOLD * 2 ** strikes.clamp(max=5)).long()
        self.hold[members] = fresh.where(alarmed, self.hold[members])
        self.strikes[members] = strikes + alarmed
        return self.hold[members]

    def expect(self, members: Members, value: Tensor, forecast: Tensor) -> None:
        self.value[members] = value / (forecast[:, None, None] + TINY)

    def track_growth(self, reviewed: Tensor, cost: Tensor, x: Tensor) -> None:
        """Count how far cost and state have climbed together. One jump counts for little."""
        now = torch.stack([cost.abs(), x.abs().amax(-1)], -1)
        rise = ((now[:, 0] + TINY) / (self.milestone[:, 0] + TINY)).log2() / 2
        climbing = (rise > 1) & (now[:, 1] > self.milestone[:, 1])
        climbed = (self.climbed * 0.995).add_(rise.clamp(max=4) * (climbing & self.milestone[:, 0].bool()))
        self.climbed.copy_(climbed.where(reviewed, self.climbed))
        milestone = now.where(climbing.unsqueeze(-1), self.milestone * 0.995)
        self.milestone.copy_(milestone.where(reviewed.unsqueeze(-1), self.milestone))

    def diverging(self) -> Tensor:
        return (self.climbed > DIVERGED) & ~self.warned
