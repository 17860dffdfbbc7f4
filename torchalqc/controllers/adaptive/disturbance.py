"""The estimated noise: its last few values, and its recent mean."""

import torch
from torch import Tensor

from ...nn.part import Part
from .tuning import REVIEW

WINDOW = 32  # rounds over which the mean is taken


class Disturbance(Part):
    def __init__(self, batch: int, dx: int, dz: int, width: int) -> None:
        super().__init__(batch)
        self.from_row = self.keep("from_row", width, dx)
        self.doubt = self.keep("doubt", dz, dz)
        self.mean = self.keep("mean", 1, width)  # of the rows, so that it outlives a refit
        # The mean of white noise stays below this, in squared deviations, nearly all the time.
        self._chance = (dx + 4 * (2 * dx) ** 0.5 + 6) / (2 * WINDOW)

    def forward(self, rows: Tensor) -> Tensor:
        return torch.bmm(rows, self.from_row)

    def surprise(self, rows: Tensor, whiten: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's squared noise over its usual size, without and with the fit's doubt."""
        leverage = (rows[..., : self.doubt.shape[-1]] @ self.doubt.mT).square().sum(-1)
        size = (self(rows) @ whiten.mT).square().mean(-1)
        return size, size / (1 + leverage)

    def drift(self, rows: Tensor, whiten: Tensor) -> Tensor:
        """Take in the newest `rows`, and return as much of the mean as is more than chance."""
        self.mean.lerp_(rows[:, :REVIEW].mean(1, keepdim=True), REVIEW / WINDOW)
        noise = self(self.mean)
        evidence = torch.bmm(noise, whiten.mT).square_().sum(-1, keepdim=True)
        return (noise * (1 - (self._chance / evidence).square_()).clamp_(min=0)).mT
