"""A cost that is learned from an environment's rewards and terminations."""

import torch
from torch import Tensor

from .._linalg import TINY
from .._warnings import warn
from ..costs import Cost, Learned
from ..costs.learned import KEPT_ROWS
from ..nn.part import Part, SelfTaught
from ..nn.streams import first_positions, normal_at

# The rows of a round that are learned from. They fall so that those kept span about half of the run.
MOST_ROWS, FEWEST_ROWS = 32, 4
CONTRAST = 8  # ordinary states, that are set against each one from which an episode terminated
HORIZON = 100.0  # rounds of typical rewards, that a termination is taken to lose
YOUTH = 4.0  # the rate of terminations remembers the last 1 / YOUTH of the run
REVIEW = 32  # rounds between changes of the weights, and before the first look at the misfit
FAR_FROM_CONCAVE = 0.25  # the `Learned.misfit` from which that is reported
# The baseline alone shows nothing of what an action costs, and on a plant at rest nothing at all.
# So it gets probes of this share of the action's range, or of a unit if it has none.
PROBE = 0.005
PURPOSE = 31  # of their random stream


class RewardCost(SelfTaught, Cost, Part):
    """What `run_episode` and `run_vector` learn when they are given no cost.

    It is the sum of two learned costs, and each counts only once it is known. Until then it is
    zero, so the default controller plays its baseline.

    Attributes:
        reward: A `costs.Learned` of minus the reward.
        termination: A convex quadratic that is about 1 where episodes have terminated, and 0 at
            ordinary states. Its weight falls as terminations become rare.
    """

    weights: Tensor  # of the two
    rounds: Tensor
    rate: Tensor  # of terminations
    key: Tensor

    @torch.inference_mode(False)
    def __init__(self, dx: int, du: int, *, seed: int | None = None) -> None:
        super().__init__(1)
        self.reward = Learned(dx, du, seed=seed)
        self.termination = Learned(dx, du, seed=seed, network=False)
        self.register_buffer("weights", self.reward.unit.new_zeros(2))
        self.register_buffer("rounds", self.weights.new_zeros((), dtype=torch.int64))
        self.register_buffer("rate", self.weights.new_zeros(()))
        self.register_buffer("key", first_positions(1, seed, PURPOSE).to(self.weights.device))
        self._reported = False

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        weights = self.weights.to(x)
        return weights[0] * self.reward(x, u) + weights[1] * self.termination(x, u)

    @property
    def known(self) -> bool:
        """Whether either part counts yet."""
        return bool(self.weights.any())

    def probes(self, low: Tensor, high: Tensor, copies: int) -> Tensor | None:
        """What to add to the actions, which have these limits, or None."""
        if self.known:
            return None
        size = PROBE * (high - low).nan_to_num(posinf=1)
        return size * self._draws(copies, len(low)).to(size)

    def _draws(self, *shape: int) -> Tensor:
        return normal_at(self.key + (self.rounds << 32), *shape)[0]

    @torch.inference_mode(False)
    def observe(self, x: Tensor, u: Tensor, rewards: Tensor, terminated: Tensor) -> None:
        """Learn from one round. Each leads with the copies, and a row with a NaN is left out."""
        x, u, rewards, terminated = (each.to(self.rate.device) for each in (x, u, rewards, terminated))
        rounds = int(self.rounds.add_(1))
        spacing = -(-len(x) // min(max(2 * KEPT_ROWS // rounds, FEWEST_ROWS), MOST_ROWS))
        chosen = slice(rounds % spacing, None, spacing)
        values = torch.where(terminated, torch.nan, -rewards)  # such a reward is often a jump
        self.reward.observe(x[chosen], u[chosen], values[chosen])
        self.rate.lerp_(terminated.double().mean(), min(1.0, YOUTH / rounds))
        if terminations := bool(terminated.any()):
            self._contrast(x[terminated][:MOST_ROWS])
        if terminations or rounds % REVIEW == 0 or self.reward.known != bool(self.weights[0]):
            self._weigh()
        if rounds >= REVIEW and rounds.bit_count() == 1:
            self._review()

    def _contrast(self, last: Tensor) -> None:
        ordinary = self.reward.samples[0]
        ordinary = ordinary[self._draws(len(ordinary)).argsort()[: CONTRAST * len(last)]]
        x = torch.cat([last, ordinary])
        ended = torch.arange(len(x), device=x.device) < len(last)
        self.termination.observe(x, x.new_zeros(len(x), self.reward.du), ended)

    def _weigh(self) -> None:
        """The share of terminations in the contrast is larger than their real rate."""
        typical = self.reward.samples[2].square().mean().sqrt().nan_to_num(0)
        weight = HORIZON * typical * (1 + CONTRAST) * self.rate + TINY if self.reward.known else 1.0
        self.weights[0], self.weights[1] = self.reward.known, self.termination.known * weight

    def _review(self) -> None:
        if self._reported or self.reward.error < FAR_FROM_CONCAVE**0.5 / 2:
            return
        if (misfit := self.reward.misfit()) > FAR_FROM_CONCAVE:
            self._reported = True
            warn(
                f"the rewards are far from concave in the state and the action: a convex cost "
                f"misses {min(misfit, 1):.0%} of their variance, beyond their noise. The controller "
                "may settle at a poor point. Give it a cost, or an observe under which they are "
                "concave"
            )
