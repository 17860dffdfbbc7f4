"""The paper's estimators. They keep sums, so a round's time and memory do not grow with t."""

import math

import torch
from torch import Tensor

from .._checks import integer, positive
from .._linalg import apply, diagonal, log_determinant, outer, root
from .part import EVERYONE, Members, Part


class RidgeEstimator(Part):
    """Online ridge regression from vectors z of size `inputs` to vectors y of size `outputs`.

    Its estimate is the Θ that minimises Σ ‖Θ z − y‖² + ridge ‖Θ‖²_F. `gram` is V = ridge I + Σ z
    zᵀ.
    """

    def __init__(self, inputs: int, outputs: int, ridge: float, *, batch: int = 1) -> None:
        super().__init__(integer("batch", batch))
        self.gram = self.keep("gram", integer("inputs", inputs), inputs)
        self.cross = self.keep("cross", inputs, integer("outputs", outputs))
        diagonal(self.gram).fill_(positive("ridge", ridge))

    def update(self, z: Tensor, y: Tensor) -> None:
        """Add one observation for each member: z (batch, inputs) and y (batch, outputs)."""
        column = z.double().unsqueeze(-1)
        self.gram.addcmul_(column, column.mT)
        self.cross.addcmul_(column, y.double().unsqueeze(-2))

    def forward(self, members: Members = EVERYONE) -> Tensor:
        """The estimate, of shape (members, outputs, inputs)."""
        return torch.cholesky_solve(self.cross[members], root(self.gram[members])).mT

    def inverse_root(self, members: Members = EVERYONE) -> Tensor:
        """The symmetric V^{−1/2}."""
        values, vectors = torch.linalg.eigh(self.gram[members])
        resolution = values[:, -1:] * torch.finfo(values.dtype).eps
        return vectors * values.maximum(resolution).rsqrt().unsqueeze(-2) @ vectors.mT


class NoiseEstimator(Part):
    """Estimates each round's disturbance as ŵ_t = x_{t+1} − A_t x_t − B_t u_t.

    (A_t, B_t) is a least-squares fit with this `ridge`, and ŵ is projected onto the ball of radius
    `bound`.
    """

    def __init__(self, dx: int, du: int, ridge: float, bound: float, *, batch: int = 1) -> None:
        super().__init__(batch)
        self.dynamics = RidgeEstimator(dx + du, dx, ridge, batch=batch)
        self.bound = self.keep("bound", 1, fill=positive("bound", bound))

    def update(self, x: Tensor, u: Tensor, x_next: Tensor) -> Tensor:
        """Refit (A_t B_t) with this transition included, and return its noise."""
        z = torch.cat([x, u], -1)
        self.dynamics.update(z, x_next)
        residual = x_next - apply(self.dynamics(), z)
        return residual / (residual.norm(dim=-1, keepdim=True) / self.bound).clamp(min=1)


class DoublingEpochs(Part):
    """The paper's rule for refitting: an epoch ends when the determinant of V has doubled.

    V is the regression's matrix of moments, and `gram` is its first value. Determinants are
    compared in log space.
    """

    def __init__(self, gram: Tensor) -> None:
        super().__init__(len(gram))
        self.start = self.keep("start")
        self.begin(gram)

    def forward(self, gram: Tensor, upcoming: Tensor | None = None) -> Tensor:
        """Whose epoch is over, once the `upcoming` observation is added to V."""
        return self.growth(gram if upcoming is None else gram + outer(upcoming)) > 1

    def growth(self, gram: Tensor) -> Tensor:
        """How many times det V has doubled in this epoch."""
        return (log_determinant(gram) - self.start) / math.log(2)

    def begin(self, gram: Tensor, members: Members = EVERYONE) -> None:
        """Start an epoch for `members`, whose matrices are `gram`."""
        self.start[members] = log_determinant(gram)
