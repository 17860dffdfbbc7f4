"""Experts algorithms: which expert plays next."""

import copy
import math
from typing import Any

import torch
from torch import Tensor

from .._checks import integer, positive, probability, real_tensor, require_finite, require_room
from .._linalg import running_sum
from .part import EVERYONE, Members, Part
from .streams import RandomStream

_BUDGET = 135  # the constant in BFPL*'s bound on switches


class Selector(Part):
    """Plays one of `n_experts` and is told every expert's loss after each round."""

    def __init__(self, n_experts: int, seed: int | None, batch: int | None) -> None:
        super().__init__(1 if batch is None else integer("batch", batch))
        self.n_experts, self.batched = integer("n_experts", n_experts), batch is not None
        require_room("the selector", self.batch * self.n_experts, "use fewer experts")
        self.stream = RandomStream(self.batch, seed, purpose=1)
        self.totals = self.keep("totals", self.n_experts)
        self.leader = self.keep("leader", dtype=torch.int64)

    @property
    def active(self) -> Any:
        """The expert to play: an int, or with `batch` a tensor of shape (batch,)."""
        return self.leader.clone() if self.batched else int(self.leader)

    def update(self, losses: Any) -> Any:
        """Take one round's losses, of shape (n_experts,) or (batch, n_experts). Gives `active`."""
        losses = real_tensor("losses", losses, self.totals.device)
        shape = self.totals.shape if self.batched else (self.n_experts,)
        if losses.shape != shape:
            raise ValueError(f"losses must have shape {tuple(shape)}, got {tuple(losses.shape)}")
        require_finite("losses", losses)
        self.step(losses.reshape(self.totals.shape))
        return self.active

    def step(self, losses: Tensor) -> None:
        """`update` for losses of shape (batch, n_experts) that need no checking."""
        raise NotImplementedError

    def _stepped(self, state: dict[str, Tensor], losses: Tensor) -> dict[str, Tensor]:
        """`step` as a pure function of a `state_dict`, which may hold any of the members."""
        after = {name: value.clone() for name, value in state.items()}
        stream, working = copy.copy(self.stream), copy.copy(self)
        vars(stream).update(position=after["stream.position"])
        vars(working).update(after, stream=stream)
        working.step(losses)
        return after

    def _step_on_device(self, losses: Tensor) -> None:
        """`step`, leaving to `_catch_up` whatever would need a read from the device."""
        self.step(losses)

    def _catch_up(self, members: Tensor) -> None:
        pass


class BFPL(Selector):
    """BFPL*: follow the perturbed leader, restarting when it has used up its budget of switches.

    With n experts, horizon T and N = ⌈log(2/δ)⌉, it plays argmin(total loss − R/ε) for
    R ~ Exp(1)ⁿ and ε = ½√(N log n / T), and its budget is 135√(T log n / N). The guarantee needs
    each round's losses to span a range of at most 1. They are shifted, never clipped.

    `n_experts` is n, and `delta` is δ, the chance that the guarantee fails. Read the expert to play
    from `active`, and then pass each expert's loss to `update`.

    Example:
        >>> selector = BFPL(2, horizon=200, seed=0)
        >>> for _ in range(200):
        ...     _ = selector.update(torch.tensor([1.0, 0.0]))  # one loss for each expert
        >>> int(selector.active)
        1
    """

    def __init__(
        self,
        n_experts: int,
        horizon: int,
        delta: float = 0.05,
        seed: int | None = None,
        *,
        batch: int | None = None,
    ) -> None:
        super().__init__(n_experts, seed, batch)
        self._entropy = math.log(max(self.n_experts, 2))
        self.horizon = self.keep("horizon", fill=integer("horizon", horizon))
        repeats = math.ceil(math.log(2 / probability("delta", delta)))
        self.repeats = self.keep("repeats", fill=repeats)
        self.perturbation = self.keep("perturbation", self.n_experts)
        self.budget = self.keep("budget")
        self.switches = self.keep("switches", dtype=torch.int64)
        self.restart()

    def restart(self, members: Members = EVERYONE, horizon: Tensor | None = None) -> None:
        """Begin again with a new perturbation and zero losses, and perhaps a new horizon."""
        if horizon is not None:
            self.horizon[members] = horizon
        length = self.horizon[members] / self.repeats[members]
        epsilon = 0.5 * (self._entropy / length).sqrt()
        draws = -self.stream.uniform(self.n_experts, members=members).log()
        self.perturbation[members] = draws / epsilon[:, None]
        self.budget[members] = _BUDGET * (length * self._entropy).sqrt()
        self.totals[members] = 0
        self.switches[members] = 0
        self.leader[members] = draws.argmax(-1)

    def spent(self) -> Tensor:
        """The members whose next switch would exceed the budget."""
        return self.switches + 1 > self.budget

    def step(self, losses: Tensor, may_restart: bool = True) -> None:
        """A caller who knows that no member is `spent` saves a read from the device."""
        self.totals.add_(losses - losses.amin(-1, keepdim=True))
        leader = (self.totals - self.perturbation).argmin(-1)
        self.switches.add_(leader != self.leader)
        self.leader.copy_(leader)
        if may_restart and len(over := (self.switches > self.budget).nonzero()[:, 0]):
            self.restart(over)

    def _step_on_device(self, losses: Tensor) -> None:
        self.step(losses, may_restart=False)

    def _catch_up(self, members: Tensor) -> None:
        if len(over := members[self.spent()[members]]):
            self.restart(over)


class TrackingBFPL(BFPL):
    """BFPL* for a run of unknown length, in which the best expert may change.

    Its horizon grows by `growth` each round, and the perturbation grows with it without being
    drawn again, so nothing learned is dropped. As under fixed share (Herbster and Warmuth), each
    expert's total loss is capped at the leader's plus a constant, so that it can switch soon after
    the best expert changes. The constant is the largest perturbation plus 1/ε.
    """

    def __init__(
        self,
        n_experts: int,
        growth: float = 0.125,
        delta: float = 0.05,
        seed: int | None = None,
        *,
        batch: int | None = None,
    ) -> None:
        super().__init__(n_experts, 1, delta, seed, batch=batch)
        self._growth = positive("growth", growth)

    def step(self, losses: Tensor, may_restart: bool = True) -> None:
        longer = (1 + self._growth / self.horizon).sqrt_()  # ε⁻¹ and the budget go as √T
        self.horizon.add_(self._growth)
        self.budget.mul_(longer)
        self.perturbation.mul_(longer.unsqueeze(-1))
        super().step(losses, may_restart)
        slack = self.budget.unsqueeze(-1) * (2 / (_BUDGET * self._entropy))  # 1/ε
        furthest = self.perturbation.amax(-1, keepdim=True).add_(slack)
        self.totals.sub_(self.totals.amin(-1, keepdim=True)).clamp_(max=furthest)


class MultiplicativeWeights(Selector):
    """Draws each round's expert with probability proportional to exp(−rate · total loss).

    Read the expert to play from `active`, and then pass the losses of all `n_experts` to `update`.
    """

    def __init__(
        self, n_experts: int, rate: float, seed: int | None = None, *, batch: int | None = None
    ) -> None:
        super().__init__(n_experts, seed, batch)
        self.rate = self.keep("rate", 1, fill=positive("rate", rate))
        self.draw()

    @property
    def probabilities(self) -> Tensor:
        """Of shape (batch, n_experts)."""
        return (-self.rate * self.totals).softmax(-1)

    def step(self, losses: Tensor) -> None:
        self.totals.add_(losses - losses.amin(-1, keepdim=True))
        self.draw()

    def restart(self, members: Members = EVERYONE) -> None:
        """Begin again with zero losses."""
        self.totals[members] = 0

    def draw(self) -> None:
        """Draw the expert for the next round."""
        below = running_sum(self.probabilities)[:, :-1] < self.stream.uniform(1)
        self.leader.copy_(below.sum(-1))
