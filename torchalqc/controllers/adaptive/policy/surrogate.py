"""Simulated points at which the user's cost is read, and what the readings say.

Each expert has two clouds of points, z = centre + root · ξ for standard normal ξ. The first is
where its own play would have put z, and gives its loss and the gradient in M. It lies close to the
subspace u = K x, so it cannot show all of the cost's curvature. The second spreads along every
axis, and gives the slope and the curvature in F.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._linalg import TINY, diagonal, root
from ....nn.part import Members, Part
from ..clouds import stein_hessian, whitened_draws
from ..common import REVIEW, Beat

# Mirrored pairs of draws in a cloud: at least, and for each coordinate. Fewer make kinks noisy.
FEWEST_PAIRS, PAIRS_A_COORDINATE = 12, 3
# Sets of draws in the pool, which are taken in turn: at least, at most, and the most numbers held
FEWEST_SETS, MOST_SETS, POOL = 7, 127, 2**21
THINNEST = 1e-4  # the first cloud's thickness, as a share of the second's width
FLAT = 1e-13  # a slope whose variance is below this share of its square is constant
UNKNOWN_WIDTH = 1e-30  # until the warm-up has found one: tiny, and not zero in float32


class Readings(NamedTuple):
    """The rounds since the last review. Each field leads with (batch, experts).

    `slopes` and `hessians` then have an axis of rounds, and their sum along it is their mean.
    """

    cost: Tensor  # over the first cloud
    own_hessian: Tensor
    centre: Tensor  # of the second cloud, as all that follows: (1, dz)
    slopes: Tensor  # (rounds, 1, dz)
    hessians: Tensor  # (rounds, dz, dz), symmetric
    kink: Tensor  # the size of the slope that no quadratic explains, in the last round: (dz,)


class Surrogate(Part):
    """`by_round` keeps the rounds of a review apart, for features that differ between them."""

    def __init__(self, batch: int, experts: int, dz: int, by_round: bool) -> None:
        super().__init__(batch)
        self.experts, self.dz, self._slots = experts, dz, REVIEW if by_round else 1
        self.roots = self.keep("roots", 2, experts, dz, dz)
        self.sums = self.keep("sums", self._slots, 2, experts, 1 + dz, dz)  # of (1, ξ) ∇cᵀ
        self.costs = self.keep("costs", 2 * experts)
        self.centres = self.keep("centres", experts, dz)
        self.kink = self.keep("kink", experts, dz)
        self.rounds = self.keep("rounds", 1)
        diagonal(self.roots).fill_(UNKNOWN_WIDTH)
        self._refresh()

    def _refresh(self) -> None:
        if getattr(self, "_pool", None) is None or self._pool.device != self.roots.device:
            pairs = max(FEWEST_PAIRS, PAIRS_A_COORDINATE * self.dz)
            sets = max(FEWEST_SETS, min(MOST_SETS, POOL // (pairs * self.dz)))
            draws = whitened_draws(sets, pairs, self.dz).to(self.roots.device)
            self._pool: Tensor = pad(draws, (1, 0), value=1)

    def draws(self, clock: Tensor) -> Tensor:
        """This round's (1, ξ), of shape (draws, 1 + dz)."""
        return self._pool.index_select(0, clock.view(1) % len(self._pool))[0]

    @property
    def width(self) -> Tensor:
        """Of the second cloud: (batch, experts, dz)."""
        return diagonal(self.roots[:, 1])

    @property
    def std(self) -> Tensor:
        """Of the first."""
        return self.roots[:, 0].norm(dim=-1)

    def shape(self, members: Members, covariance: Tensor, width: Tensor, rounding: Tensor) -> None:
        """Shape the clouds, no finer than the cost's `rounding`, and clear the readings."""
        diagonal(covariance).add_(torch.hypot(THINNEST * width, rounding).square_())
        across = torch.hypot(width, rounding).diag_embed()
        self.roots[members] = torch.stack([root(covariance), across], 1)
        for total in (self.sums, self.costs, self.centres, self.rounds):
            total[members] = 0

    def points(self, draws: Tensor, centres: Tensor) -> Tensor:
        """(draws · 2 · experts, batch, dz), around `centres` of shape (batch, 2 · experts, dz)."""
        clouds = torch.cat([centres.unsqueeze(-1), self.roots.flatten(1, 2)], -1)
        return torch.mm(draws, clouds.permute(3, 1, 0, 2).flatten(1)).view(-1, self.batch, self.dz)

    def add(
        self, beat: Beat, basis: Tensor, values: Tensor, slopes: Tensor, centres: Tensor
    ) -> None:
        """Take in the cost at those points, for the draws `basis` and the second `centres`."""
        draws = len(basis)
        means = torch.mm(basis.T, slopes.view(draws, -1)).div_(draws)
        means = means.view(-1, 2, self.experts, self.batch, self.dz).permute(3, 1, 2, 0, 4)
        self.sums[:, beat.slot].add_(means)
        self.centres.add_(centres)
        self.costs.add_(values.view(draws, -1, self.batch).sum(0).T, alpha=1 / draws)
        self.rounds.add_(1)
        if beat.first:
            across = slopes.view(draws, 2, self.experts, self.batch, -1)[:, 1]
            energy, squares = across.square().mean(0).transpose(0, 1), means[:, 1].square()
            variance = torch.add(energy, squares[:, :, 0], alpha=FLAT - 1).add_(TINY)
            unexplained = (1 - squares[:, :, 1:].sum(2) / variance).clamp_(min=0)
            torch.sqrt(energy.mul_(unexplained), out=self.kink)

    def read(self) -> Readings:
        share = 1 / self.rounds.clamp(min=1)
        own, across = (self.sums * share.view(-1, 1, 1, 1, 1, 1)).permute(2, 0, 3, 1, 4, 5)
        own = torch.linalg.solve_triangular(self.roots[:, 0].mT, own.sum(2)[:, :, 1:], upper=True)
        return Readings(
            cost=self.costs[:, : self.experts] * share,
            own_hessian=own,
            centre=(self.centres * share.unsqueeze(-1)).unsqueeze(2),
            slopes=across[..., :1, :],
            hessians=stein_hessian(across[..., 1:, :], self.width[:, :, None, None]),
            kink=self.kink,
        )
