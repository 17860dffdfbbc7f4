"""The estimated noise: its last few values, and its recent mean."""

import torch
from torch import Tensor

from ...nn.part import Part
from .tuning import REVIEW

WINDOW = 32  # rounds over which the mean is taken


class Disturbance(Part):
    def __init__(self, batch: int, dx: int, width: int) -> None:
        super().__init__(batch)
        self.from_row = self.keep("from_row", width, dx)
        self.mean = self.keep("mean", 1, dx)
        # The mean of white noise stays below this, in squared deviations, nearly all the time.
        self._chance = (dx + 4 * (2 * dx) ** 0.5 + 6) / (2 * WINDOW)

    def forward(self, rows: Tensor) -> Tensor:
        return torch.bmm(rows, self.from_row)

    def drift(self, rows: Tensor, whiten: Tensor) -> Tensor:
        """Take in the newest `rows`, and return as much of the mean as is more than chance."""
        self.mean.lerp_(self(rows[:, :REVIEW]).mean(1, keepdim=True), REVIEW / WINDOW)
        evidence = torch.bmm(self.mean, whiten.mT).square_().sum(-1, keepdim=True)
        return (self.mean * (1 - (self._chance / evidence).square_()).clamp_(min=0)).mT
