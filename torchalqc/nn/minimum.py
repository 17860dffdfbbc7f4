"""Regret minimisation on the minimum of several convex losses."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._checks import integer, positive, require_finite, require_room
from .._contexts import inference_mode, internal
from .._gradients import CostFunction, CostProbe
from .._linalg import TINY
from .decision_sets import DecisionSet
from .part import Part
from .selectors import MultiplicativeWeights


class MinimumLearner(Part):
    """One gradient learner for each of `n_losses` convex losses, and an experts algorithm on top.

    The minimum of convex losses is not convex. Still, this learner's total of min_i f_t,i(a_t)
    exceeds min over i and a of Σ_t f_t,i(a) by O(√T). That is regret on the minimum itself
    whenever the losses differ by terms that do not depend on t, as the paper's bonuses do.

    Without `learning_rate` or `selector_rate`, each adapts to the gradients and losses seen.
    """

    def __init__(
        self,
        size: int,
        n_losses: int,
        decision_set: DecisionSet,
        *,
        learning_rate: float | None = None,
        selector_rate: float | None = None,
        batch: int | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(1 if batch is None else integer("batch", batch))
        if not isinstance(decision_set, DecisionSet):
            raise TypeError(
                "decision_set must be a Ball, Box, Simplex or Projection from torchalqc.nn, "
                f"got {type(decision_set).__name__}"
            )
        elements = self.batch * integer("n_losses", n_losses) * integer("size", size)
        require_room("the learners", elements, "lower batch or the dimensions")
        self.decision_set, self.batched = decision_set, batch is not None
        self.diameter = decision_set.diameter(size)
        self.points = self.keep("points", n_losses, size)
        self.points.copy_(decision_set.project(self.points))
        rates = {"learning_rate": learning_rate, "selector_rate": selector_rate}
        given = [0 if rate is None else positive(name, rate) for name, rate in rates.items()]
        self.learning_rate = self.keep("learning_rate", 1, 1, fill=given[0])  # 0 means adaptive
        self.selector_rate = self.keep("selector_rate", 1, fill=given[1])
        self.energy = self.keep("energy", n_losses, 1)  # summed squared gradients
        self.variance = self.keep("variance", 1)  # of the losses under the weights, summed
        self.selector = MultiplicativeWeights(n_losses, 1.0, seed, batch=self.batch)

    def forward(self) -> Tensor:
        """The point to play, of shape (size,) or (batch, size)."""
        return self.played() if self.batched else self.played()[0]

    def played(self) -> Tensor:
        """The point of the expert in play, of shape (batch, size)."""
        return self.points.take_along_dim(self.selector.leader.view(-1, 1, 1), 1)[:, 0]

    def update(self, losses: Sequence[CostFunction]) -> None:
        """Take this round's losses, each a callable from (..., size) to (...)."""
        _, count, size = self.points.shape
        if len(losses) != count:
            raise ValueError(f"losses must hold {count} functions, got {len(losses)}")
        with internal(self.points.device), inference_mode(True):
            readings = [
                CostProbe(loss, [size], torch.get_default_dtype(), self.batched).gradients(
                    point[None]
                )
                for loss, point in zip(losses, self.points.unbind(1), strict=True)
            ]
            values, slopes = (
                torch.cat(parts).transpose(0, 1) for parts in zip(*readings, strict=True)
            )
            require_finite("losses", values)
            self.accept(values, slopes, self.propose(slopes), values.new_zeros(self.batch).bool())

    def propose(self, slopes: Tensor) -> Tensor:
        """Where a projected step against `slopes`, (batch, n_losses, size), would lead."""
        energy = self.energy + slopes.square().sum(-1, keepdim=True)
        adaptive = self.diameter / (8 * energy + TINY**2).sqrt()
        rate = self.learning_rate.where(self.learning_rate > 0, adaptive)
        return self.decision_set.project(self.points - rate * slopes)

    def accept(self, values: Tensor, slopes: Tensor, proposal: Tensor, restart: Tensor) -> None:
        """Finish the round. Members that `restart` keep their points and forget the rest."""
        selector, going = self.selector, ~restart.unsqueeze(-1)
        self.points.copy_(proposal.where(going.unsqueeze(-1), self.points))
        self.energy.add_(slopes.square().sum(-1, keepdim=True)).mul_(going.unsqueeze(-1))
        weights = selector.probabilities
        deviation = values - (weights * values).sum(-1, keepdim=True)
        self.variance.add_((weights * deviation.square()).sum(-1, keepdim=True)).mul_(going)
        adaptive = (math.log(selector.n_experts + 1) / (self.variance + TINY)).sqrt()
        selector.rate.copy_(self.selector_rate.where(self.selector_rate > 0, adaptive))
        selector.totals.mul_(going)
        selector.step(values * going)
