"""A cost that is learned from an environment's rewards and terminations."""

import torch
from torch import Tensor

from .._linalg import TINY
from .._warnings import warn
from ..costs import Cost, Learned
from ..costs.learned import KEPT_ROWS
from ..nn.part import Part, SelfTaught
from ..nn.streams import first_positions, normal_at

# The rows of a round that are learned from. They fall so that those kept span half of the run.
MOST_ROWS, FEWEST_ROWS = 32, 4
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

    It is a `costs.Learned` of minus the reward, plus a price on terminations. That is the mean of
    ((x − start) / reach)² by Bryson's rule, where the reach is how far from the start each
    coordinate has been when an episode terminated. An action's is its range. The price falls as
    terminations become rare.

    Until either part is known the cost is zero, so the default controller plays its baseline.

    Attributes:
        reward: The `costs.Learned`.
    """

    weight: Tensor  # of the reward's cost
    start: Tensor  # (dx,): the mean of the first states
    limits: Tensor  # (2, du): the middle of the actions' range, and half its width or else 0
    price: Tensor  # (dx + du,): of a squared distance from those
    moments: Tensor  # (3, dx): the sums of 1, x and x² at terminations
    counts: Tensor  # of rounds and of starts
    rate: Tensor  # of terminations
    key: Tensor

    @torch.inference_mode(False)
    def __init__(self, dx: int, du: int, *, seed: int | None = None) -> None:
        super().__init__(1)
        self.reward = Learned(dx, du, seed=seed)
        like = self.reward.unit
        shapes = {"weight": (), "start": (dx,), "price": (dx + du,), "moments": (3, dx)}
        shapes |= {"limits": (2, du), "rate": ()}
        for name, shape in shapes.items():
            self.register_buffer(name, like.new_zeros(shape))
        self.register_buffer("counts", like.new_zeros(2, dtype=torch.int64))
        self.register_buffer("key", first_positions(1, seed, PURPOSE).to(like.device))
        self._reported = False

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        distance = torch.cat([x, u], -1).to(self.start) - torch.cat([self.start, self.limits[0]])
        straying = distance.square() @ self.price
        return self.weight.to(x) * self.reward(x, u) + straying.to(x)

    @property
    def known(self) -> bool:
        """Whether either part counts yet."""
        return bool(self.weight) or bool(self.price.any())

    def probes(self, copies: int) -> Tensor | None:
        """What to add to the actions, or None."""
        if self.known:
            return None
        half = self.limits[1]
        draws = normal_at(self.key + (self.counts[0] << 32), copies, len(half))[0]
        return PROBE * torch.where(half > 0, 2 * half, 1.0) * draws

    @torch.inference_mode(False)
    def begin(self, x: Tensor, low: Tensor, high: Tensor) -> None:
        """Note the first states of some episodes, (copies, dx), and the limits of the action."""
        self.limits.copy_((torch.stack([high + low, high - low]) / 2).nan_to_num(0, 0, 0))
        self.counts[1] += len(x)
        self.start.lerp_(x.to(self.start).nanmean(0), len(x) / int(self.counts[1]))

    @torch.inference_mode(False)
    def observe(self, x: Tensor, u: Tensor, rewards: Tensor, terminated: Tensor) -> None:
        """Learn from one round. Each leads with the copies, and a row with a NaN is left out."""
        x, u, rewards, terminated = (
            each.to(self.rate.device) for each in (x, u, rewards, terminated)
        )
        rounds = int(self.counts[0].add_(1))
        spacing = -(-len(x) // min(max(2 * KEPT_ROWS // rounds, FEWEST_ROWS), MOST_ROWS))
        chosen = slice(rounds % spacing, None, spacing)
        values = torch.where(terminated, torch.nan, -rewards)  # such a reward is often a jump
        self.reward.observe(x[chosen], u[chosen], values[chosen])

        self.rate.lerp_(terminated.double().mean(), min(1.0, YOUTH / rounds))
        last = x[terminated & x.isfinite().all(-1)]
        self.moments += torch.stack([torch.ones_like(last), last, last.square()]).sum(1)
        if len(last) or rounds % REVIEW == 0 or self.reward.known != bool(self.weight):
            self._weigh()
        if rounds >= REVIEW and rounds.bit_count() == 1:
            self._review()

    def _weigh(self) -> None:
        self.weight.fill_(self.reward.known)
        x, _, values = self.reward.samples
        count, sums, squares = self.moments
        if not count.any() or not len(x):
            return
        # A coordinate that was near its start by chance is not held more tightly than it has moved.
        reach = (squares - 2 * self.start * sums) / count + self.start.square()
        reach = reach.maximum((x - self.start).square().mean(0))
        reach = torch.cat([reach, self.limits[1].square()])
        loss = HORIZON * self.rate * values.square().mean().sqrt() if self.reward.known else 1.0
        self.price.copy_(torch.where(reach > TINY, loss / (len(reach) * reach), 0.0))

    def _review(self) -> None:
        if self._reported or self.reward.error < FAR_FROM_CONCAVE**0.5 / 2:
            return
        if (misfit := self.reward.misfit()) > FAR_FROM_CONCAVE:
            self._reported = True
            warn(
                f"the rewards are far from concave in the state and the action: a convex cost "
                f"misses {min(misfit, 1):.0%} of their variance, beyond their noise. The "
                "controller may settle at a poor point. Give it a cost, or an observe under which "
                "they are concave"
            )
