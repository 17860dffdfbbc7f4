"""Running averages of the cost's curvature."""

from torch import Tensor

from ..._linalg import TINY, diagonal
from ...nn.part import Members, Part
from .tuning import REVIEW


class Curvature(Part):
    """A long average of the Hessian to plan with, and a short one to notice when that is stale."""

    def __init__(self, batch: int, size: int, window: int) -> None:
        super().__init__(batch)
        self.window = window / REVIEW
        self.averages = self.keep("averages", 2, size, size)
        self.seen = self.keep("seen", 1)
        self.planned = self.keep("planned", size)
        self.refresh()

    def refresh(self) -> None:
        self._windows = self.seen.new_tensor([self.window, 4])

    def update(self, hessian: Tensor) -> None:
        # Where the cost is flat there is nothing to plan for, so the last shape seen is kept.
        curved = diagonal(hessian).amax(-1, keepdim=True) > 0
        self.seen.add_(curved)
        weight = curved / (self.seen / 2 + 0.6).minimum(self._windows)
        self.averages.lerp_(hessian.unsqueeze(1), weight.view(-1, 2, 1, 1))

    def start(self, members: Members, guess: Tensor) -> None:
        self.averages[members] = guess.diag_embed().unsqueeze(1)
        self.seen[members] = 0

    def stale(self, spread: Tensor) -> Tensor:
        """Whether some coordinate that matters now weighs far more or less than was planned."""
        now = diagonal(self.averages[:, 1]).abs() * spread.square()
        planned = self.planned * spread.square()
        slack = 0.05 * now.sum(-1, keepdim=True).minimum(planned.sum(-1, keepdim=True)) + TINY
        ratio = (now + slack) / (planned + slack)
        return ((ratio > 4) | (ratio < 1 / 8)).any(-1)

    def take(self, members: Members, restart: Tensor) -> Tensor:
        """The Hessian to plan with. Members that `restart` drop their long average."""
        averages = self.averages[members]
        hessian = averages[:, 1].where(restart[:, None, None], averages[:, 0])
        self.averages[members, 0] = hessian
        self.seen[members] = self.seen[members].where(~restart[:, None], 8.0)
        self.planned[members] = diagonal(hessian).abs()
        return hessian
