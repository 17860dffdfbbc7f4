"""All that a `Monitor`, a wrapper or `torchalqc fit` asks of a controller, beyond its two calls."""

from typing import NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor

from .._gradients import CostFunction


class LastRound(NamedTuple):
    """What `update` was last given. The tensors are float64, and lead with the batch."""

    x: Tensor
    u: Tensor
    context: Tensor
    x_next: Tensor
    move_weight: Tensor
    cost: CostFunction


class LinearModel(NamedTuple):
    """ξ' = A ξ + B u, for a state ξ that begins with x. A and B may lead with the batch.

    If ξ is more than x, it is a filter φ' = ageing · φ + entry · Δ(x, u, context) of the signals,
    less the entry of the last change in u.
    """

    A: Tensor
    B: Tensor
    ageing: Tensor | None = None
    entry: Tensor | None = None


class Posterior(NamedTuple):
    """The default's regression: x' − x = φ · coefficients + constant + noise.

    φ is (x, u, context), and then the change of those at each lag. All but `rates` lead with
    (learners,).
    """

    rates: Tensor  # at which each lagged change follows the one before
    coefficients: Tensor  # (features, dx)
    constant: Tensor  # (dx,)
    uncertainty: Tensor  # (features, features): the coefficients' covariance is this ⊗ `noise`
    noise: Tensor  # (dx, dx)


class Observable(Protocol):
    """A controller from which a `Monitor` can draw signals and estimate regret."""

    dtype: torch.dtype

    def rounds_played(self) -> int:
        """Since it was built, with those of any checkpoint that it has loaded."""

    def last_round(self) -> LastRound | None:
        """None until there has been one."""

    def signals(self) -> dict[str, Tensor]:
        """Curves by name, as of the last round. Each is (batch,), or (batch, n) for n curves."""

    def linear_model(self) -> LinearModel | None:
        """A copy of all that it has learned of the plant, or None if it learns no model."""


@runtime_checkable
class Predicting(Protocol):
    """A controller that can stand in for missing readings."""

    def filled(self, x: Tensor) -> Tensor:
        """`x`, of shape (batch, dx), with an estimate in place of each NaN."""


def observable(controller: object) -> Observable | None:
    """The `controller`, if it is `Observable`. A compiled module only forwards its attributes."""
    return controller if hasattr(controller, "last_round") else None  # type: ignore[return-value]
