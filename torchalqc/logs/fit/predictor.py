"""The default's fitted model, run forward for many rounds with no feedback."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg import diagonal, root
from ...controllers import AdaptiveController
from ...controllers.adaptive.plants import Past, lagged_changes
from ...controllers.logs import Log


class Predictor(NamedTuple):
    """x' − x = weights · φ + constant, where φ is (x, u, context) and its changes at each lag."""

    rates: Tensor  # at which each lagged change follows the one before
    weights: Tensor  # (dx, features), or (draws, 1, dx, features)
    constant: Tensor
    error_root: Tensor  # (dx, features, features): each row of weights has the covariance Rᵀ R

    @classmethod
    def of(cls, controller: AdaptiveController) -> "Predictor":
        fit = controller.posterior()
        error_root = root(fit.uncertainty).mT * diagonal(fit.noise).sqrt().view(-1, 1, 1)
        return cls(fit.rates, fit.coefficients[0].T, fit.constant[0], error_root)

    @property
    def signals(self) -> int:
        return self.weights.shape[-1] - len(self.rates)

    def drawn(self, count: int) -> "Predictor":
        """Plausible models, the fitted one first, for changes from rest."""
        generator = torch.Generator().manual_seed(0)
        draws = torch.randn(len(self.weights), count, self.weights.shape[1], generator=generator)
        draws[:, 0] = 0
        errors = (draws.double() @ self.error_root).transpose(0, 1)
        return self._replace(weights=(self.weights + errors)[:, None], constant=0 * self.constant)

    def features_over(self, log: Log) -> Tensor:
        """Of each round of a lone `log`. The plant counts as at rest before each segment."""
        signals = torch.cat([log.x, log.u, log.context], -1)[0]
        features, found = signals.new_zeros(self.weights.shape[-1]), []
        for now, joined in zip(signals, (~log.starts[0]).double(), strict=True):
            features = self._followed(features * joined, now, joined)
            found.append(features)
        return torch.stack(found)

    def run(
        self, features: Tensor, x: Tensor, inputs: Iterable[tuple[Tensor, Tensor]]
    ) -> Iterator[Tensor]:
        """Each next x, from the `features` of the round before `x`, under (u, context)."""
        for u, context in inputs:
            features = self._followed(features, torch.cat([x, u, context], -1), x.new_ones(()))
            x = x + (self.weights * features.unsqueeze(-2)).sum(-1) + self.constant
            yield x

    def _followed(self, features: Tensor, signals: Tensor, known: Tensor) -> Tensor:
        past = Past(features[..., : self.signals], known, features[..., self.signals :])
        return torch.cat([signals, lagged_changes(past, signals, self.rates)], -1)
