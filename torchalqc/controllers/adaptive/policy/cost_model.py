"""A quadratic model of the cost, averaged over rounds, to design the base gain for."""

import torch
from torch import Tensor

from ...._linalg import TINY, diagonal
from ....nn.part import Members, Part
from ..common import REVIEW
from ..tuning import Tuning

# Rounds in the two averages. The long one spans an epoch, over which the gain stays. The short
# one shows when the long one has gone stale.
WINDOWS = (300, 16)
NEGLIGIBLE = 0.05  # a coordinate with this share of the cost cannot make the gain stale
FREE = 1e-6  # a direction with this share of the largest curvature costs nothing
FLAT = 1e-10  # curvature that changes the slope by less than this share is rounding


class CostModel(Part):
    """Averages of the Hessian H, and of the slope at the start: g + H (start − z)."""

    def __init__(self, batch: int, dz: int, tuning: Tuning) -> None:
        super().__init__(batch)
        self.dz, (self._stiffer, self._softer) = dz, tuning.stale_weights
        self.averages = self.keep("averages", len(WINDOWS), dz + 1, dz)
        self.start = self.keep("start", 1, dz)  # where the plant was at first
        self.seen = self.keep("seen", 1)
        self.planned = self.keep("planned", dz)  # the diagonal that the gain was designed for
        self.stale = self.keep("stale", dtype=torch.bool)
        self._refresh()

    def _refresh(self) -> None:
        self._windows = self.seen.new_tensor(WINDOWS) / REVIEW

    def begin(self, members: Members, curvature: Tensor) -> None:
        """Start from a guess of the Hessian's diagonal."""
        guess = torch.nn.functional.pad(curvature.diag_embed(), (0, 0, 0, 1))
        self.averages[members] = guess.unsqueeze(1)
        self.seen[members] = 0

    def update(self, z: Tensor, slope: Tensor, hessian: Tensor, width: Tensor) -> None:
        """Take in a reading at `z`, smoothed over `width`. The vectors are (batch, 1, dz)."""
        reading = torch.cat([hessian, torch.baddbmm(slope, self.start - z, hessian)], 1)
        # Where the cost is flat there is nothing to design for, so the last shape seen is kept.
        curved = (diagonal(hessian).unsqueeze(1) * width > FLAT * slope.abs()).any(-1)
        self.seen.add_(curved)
        # Until a window is full, readings are weighed by their number, since the first are poor.
        weight = curved / ((self.seen + 1) / 2).minimum(self._windows)
        self.averages.lerp_(reading.unsqueeze(1), weight.view(-1, len(WINDOWS), 1, 1))

        variance = width.squeeze(1).square()
        now, planned = diagonal(self.averages[:, 1]).abs() * variance, self.planned * variance
        slack = now.sum(-1, keepdim=True).minimum(planned.sum(-1, keepdim=True))
        slack = slack.mul_(NEGLIGIBLE).add_(TINY)
        ratio = now.add_(slack).div_(planned.add_(slack))
        torch.any((ratio > self._stiffer) | (ratio < 1 / self._softer), -1, out=self.stale)

    def _current(self, members: Members) -> Tensor:
        long, short = self.averages[members].unbind(1)
        return short.where(self.stale[members, None, None], long)

    def hessian(self, members: Members) -> Tensor:
        return self._current(members)[:, : self.dz]

    def minimum(self, members: Members, width: Tensor, latest: bool = False) -> Tensor:
        """Where the cost is least. In directions that cost nothing, that is the start."""
        average = self.averages[members, -1] if latest else self._current(members)
        hessian = average[:, : self.dz] * width.unsqueeze(1) * width.unsqueeze(2)
        diagonal(hessian).add_(FREE * diagonal(hessian).abs().amax(-1, keepdim=True) + TINY)
        step = torch.linalg.solve_ex(hessian, average[:, -1] * width).result * width
        return self.start[members, 0] - step

    def adopt(self, members: Members) -> None:
        """A gain was designed for `hessian`. If the long average was stale, it starts again."""
        current, stale = self._current(members), self.stale[members, None]
        self.averages[members, 0] = current
        self.seen[members] = self.seen[members].where(~stale, 2 * self._windows[1])
        self.planned[members] = diagonal(current).abs()
        self.stale[members] = False
