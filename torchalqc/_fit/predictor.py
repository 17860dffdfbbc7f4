"""The default's fitted model, run forward for many rounds with no feedback."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..controllers import AdaptiveController, HistoryModel
from ..controllers.adaptive.model.window import Window


class Predictor(NamedTuple):
    """x' − x = weights · φ + constant, for the window φ on the signals (u, x, context)."""

    window: Window
    weights: Tensor  # (dx, size), or (draws, 1, dx, size)
    constant: Tensor
    error_root: Tensor  # (dx, size, size): each row of weights has the covariance Rᵀ R

    @classmethod
    def of(cls, controller: AdaptiveController) -> "Predictor":
        stage = controller.model_stage
        assert isinstance(stage, HistoryModel) and stage.window is not None
        return cls(stage.window, *(value[0] for value in stage.posterior()))

    def drawn(self, count: int) -> "Predictor":
        """Plausible models, the fitted one first, for changes from rest."""
        generator = torch.Generator().manual_seed(0)
        draws = torch.randn(len(self.weights), count, self.weights.shape[1], generator=generator)
        draws[:, 0] = 0
        errors = (draws.double() @ self.error_root).transpose(0, 1)
        return self._replace(weights=(self.weights + errors)[:, None], constant=0 * self.constant)

    def run(
        self, rows: Tensor, x: Tensor, inputs: Iterable[tuple[Tensor, Tensor]]
    ) -> Iterator[Tensor]:
        """Each next x, from the window's `rows` a round before `x`, under (u, context)."""
        for u, context in inputs:
            rows = self.window.shifted(rows, torch.cat([u, x, context], -1))
            x = x + (self.weights * rows.flatten(-2).unsqueeze(-2)).sum(-1) + self.constant
            yield x
