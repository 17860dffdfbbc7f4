"""Algorithm 2 of Cassel, Cohen and Koren: online convex optimisation through an unknown map."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._checks import integer, positive, require_room
from .._contexts import inference_mode
from .._gradients import CostFunction, CostProbe
from .._linalg import apply, diagonal
from ..nn import Ball, DecisionSet, DoublingEpochs, MinimumLearner, RidgeEstimator
from ..nn.part import EVERYONE, Members, Part
from ..theory import HiddenTransformTheorem
from .base import MAX_SIZE
from .learner import Assessment, Learner, Outcome, Record, setting


class _Belief(Part):
    """The epoch's estimate, and the data from which the default takes its optimism."""

    def __init__(self, batch: int, action_dim: int, output_dim: int, optimism: float) -> None:
        super().__init__(batch)
        self.transform = self.keep("transform", output_dim, action_dim)
        self.doubt = self.keep("doubt", action_dim, action_dim)  # V^−½
        self.optimism = self.keep("optimism", fill=optimism)  # negative if taken from the data
        self.error = self.keep("error", fill=1e-30)  # of the estimate, in the norm of V
        self.rounds = self.keep("rounds")
        self.outputs = self.keep("outputs")  # Σ ‖y‖²
        self.slopes = self.keep("slopes", fill=1e-30)  # Σ ‖∇loss‖²
        self.ridge = self.keep("ridge")

    def alpha(self) -> Tensor:
        slope = (self.slopes / self.rounds.clamp(min=1)).sqrt()
        return self.optimism.where(self.optimism >= 0, slope * self.error)


class HiddenTransformLearner(Learner):
    """Chooses actions a from a convex set to minimise loss(Q a), seeing only y = Q a + noise.

    `a = learner()` acts and changes nothing; `learner.update(a, y, loss)` learns. Given all of
    `optimism`, `ridge`, `learning_rate` and `selector_rate` (α, λ, η_G, η_M) this is Algorithm 2,
    and `from_theorem` gives the proved values. Each one left out is taken from the data.

    Args:
        action_dim, output_dim: The sizes of a and y, so that Q has shape (output_dim, action_dim).
        decision_set: Where a may lie, such as a `Box`. By default the unit ball.

    Example:
        >>> learner, Q = HiddenTransformLearner(2, 1, seed=0), torch.tensor([[1.0, -2.0]])
        >>> a = learner()
        >>> learner.update(a, Q @ a, lambda y: (y - 1).abs().sum(-1)).cost.item()
        1.0
    """

    @torch.inference_mode(False)
    def __init__(
        self,
        action_dim: int,
        output_dim: int,
        decision_set: DecisionSet | None = None,
        *,
        optimism: float | None = None,
        ridge: float | None = None,
        learning_rate: float | None = None,
        selector_rate: float | None = None,
        batch: int | None = None,
        seed: int | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        named = {"action_dim": action_dim, "output_dim": output_dim}
        sizes = {name: integer(name, size, most=MAX_SIZE) for name, size in named.items()}
        super().__init__(sizes, batch, seed, dtype)
        self.action_dim, self.output_dim = sizes.values()
        require_room("the estimate", self.batch * action_dim * output_dim, "use a smaller batch")
        self.theorem: HiddenTransformTheorem | None = None
        self.regret_bound: float | None = None
        self.bound_probability: float | None = None
        self.experts = MinimumLearner(
            action_dim,
            2 * action_dim,
            Ball() if decision_set is None else decision_set,
            learning_rate=learning_rate,
            selector_rate=selector_rate,
            batch=self.batch,
            seed=self._seed,
        )
        self.decision_set = self.experts.decision_set
        ridge = 0.01 * self.experts.diameter**2 if ridge is None else positive("ridge", ridge)
        alpha = -1 if optimism is None else positive("optimism", optimism, or_zero=True)
        self.estimator = RidgeEstimator(action_dim, output_dim, ridge, batch=self.batch)
        self.epochs = DoublingEpochs(self.estimator.gram)
        self.belief = _Belief(self.batch, action_dim, output_dim, alpha)
        self.belief.ridge.fill_(ridge)
        self._begin_epoch(EVERYONE)
        self._settings["decision_set"] = type(self.decision_set).__name__
        self._note("optimism", optimism, "belief.optimism", partial(setting, unset=-1))
        self._note("ridge", ridge, "belief.ridge")
        for name, rate in (("learning_rate", learning_rate), ("selector_rate", selector_rate)):
            self._note(name, rate, f"experts.{name}", partial(setting, unset=0))
        self._place(device)

    @classmethod
    def from_theorem(
        cls,
        action_dim: int,
        output_dim: int,
        decision_set: DecisionSet | None = None,
        *,
        horizon: int,
        transform_bound: float,
        noise_bound: float,
        delta: float = 0.05,
        **options: Any,
    ) -> "HiddenTransformLearner":
        """For 1-Lipschitz losses, ‖Q‖ ≤ `transform_bound` and ‖noise‖ ≤ `noise_bound`.

        `.regret_bound` is against the best fixed action, and holds with `.bound_probability`.
        """
        theorem = HiddenTransformTheorem(
            action_dim=action_dim,
            output_dim=output_dim,
            horizon=horizon,
            diameter=2 * (decision_set or Ball()).reach(action_dim),
            transform_bound=transform_bound,
            noise_bound=noise_bound,
            delta=delta,
        )
        names = ("optimism", "ridge", "learning_rate", "selector_rate")
        proved = {name: getattr(theorem, name) for name in names}
        learner = cls(action_dim, output_dim, decision_set, **proved, **options)
        learner.theorem, learner.regret_bound = theorem, theorem.regret_bound  # nothing is scaled
        learner.bound_probability = 1 - delta
        return learner

    @property
    def transform(self) -> Tensor:
        """This epoch's estimate of Q."""
        return self.belief.transform.clone() if self.batched else self.belief.transform[0].clone()

    def forward(self) -> Tensor:
        """The action, of shape (action_dim,) or (batch, action_dim)."""
        return self._output(self.experts.played())

    def update(self, action: Any, observation: Any, loss: CostFunction) -> Record:
        """Learn from the `action` as applied, the `observation` y, and this round's `loss(y)`.

        The record's cost is the loss at y, since Q a itself is hidden.
        """
        inputs = {
            "action": self._vector("action", action, self.action_dim),
            "observation": self._vector("observation", observation, self.output_dim),
        }
        probe = CostProbe(loss, [self.output_dim], self.dtype, self.batched, self._scrutiny)
        return self._round(inputs, lambda row: self._assess(row, probe))

    def optimistic_loss(self, actions: Tensor, loss: CostFunction) -> Tensor:
        """loss(Q̂ a) − α ‖V^−½ a‖∞, for actions (points, action_dim), or (points, batch, ·)."""
        with self._internal(), inference_mode(True):
            points = actions.to(self.device, torch.float64).reshape(-1, self.batch, self.action_dim)
            probe = CostProbe(loss, [self.output_dim], self.dtype, self.batched)
            bonus = self.belief.alpha() * apply(self.belief.doubt, points).abs().amax(-1)
            values = probe.values(apply(self.belief.transform, points)) - bonus
        return values.reshape(actions.shape[:-1]).clone()

    def _active_expert(self) -> Tensor:
        return self.experts.selector.leader

    def _assess(self, row: Tensor, loss: CostProbe) -> Assessment:
        belief, experts = self.belief, self.experts
        action, y = row.split([self.action_dim, self.output_dim], -1)
        outputs = (experts.points @ belief.transform.mT).transpose(0, 1)
        values, slopes = loss.gradients(torch.cat([y.unsqueeze(0), outputs]))
        # Expert (k, χ) is row k for χ = +1, and row action_dim + k for χ = −1.
        bonus = belief.alpha().view(-1, 1, 1) * torch.cat([belief.doubt, -belief.doubt], 1)
        losses = values[1:].T - (bonus * experts.points).sum(-1)
        gradients = slopes[1:].transpose(0, 1) @ belief.transform - bonus
        proposal = experts.propose(gradients)
        doubled = self.epochs(self.estimator.gram, action)

        def commit(any_member: dict[str, bool]) -> Outcome:
            before = self._active_expert().clone()
            self.estimator.update(action, y)
            belief.rounds.add_(1)
            belief.outputs.add_(y.square().sum(-1))
            belief.slopes.add_(slopes.square().sum(-1).mean(0))
            experts.accept(losses, gradients, proposal, restart=doubled)
            if any_member["doubled"]:
                self._begin_epoch(doubled.nonzero()[:, 0])
            return Outcome(switched=self._active_expert() != before, new_epoch=doubled)

        return Assessment(values, {"doubled": doubled}, commit)

    def _begin_epoch(self, members: Members) -> None:
        belief, estimator = self.belief, self.estimator
        transform = estimator(members)
        belief.transform[members] = transform
        belief.doubt[members] = estimator.inverse_root(members)
        self.epochs.begin(estimator.gram[members], members)
        # The theorem's α with estimates in place of bounds: two deviations of noise, and the
        # ridge's bias.
        explained = diagonal(transform @ estimator.cross[members]).sum(-1)
        readings = belief.rounds[members].clamp(min=1) * self.output_dim
        noise = ((belief.outputs[members] - explained).clamp(min=0) / readings).sqrt()
        bias = belief.ridge[members].sqrt() * torch.linalg.matrix_norm(transform)
        belief.error[members] = 2 * noise + bias + 1e-30
