"""Keeps the rounds that a monitor needs for regret, and says when to work it out again."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._gradients import CostFunction
from .._warnings import warn
from ..controllers.interfaces import LinearModel
from ..costs.schedules import Schedule, as_schedule
from ..plants import LinearSystem
from .affine_regret import Pricing, Stretch, affine_regret
from .comparators import Hindsight
from .snapshots import Snapshot, Snapshots

FIRST_POINT, GROWTH = 100, 1.5  # regret is worked out after so many rounds, and as they grow
# The affine comparator goes over the whole run again until that is this long, since the model is
# improving. From then on it adds a stretch at a time, and sooner if it holds too many numbers.
REVISED, STRETCH, MOST_NUMBERS = 2000, 500, 2**23
ROUNDING = 1e-5  # a new episode begins where x is further than this share from the last x_next
DRIFTED = 0.05  # of the costs' total, by which they may differ when they are worked out again

# By the name of the comparator: (rounds, batch), after each round since it was last worked out
Regrets = dict[str, Tensor]


class Round(NamedTuple):
    """Each tensor leads with the batch."""

    x: Tensor
    u: Tensor
    context: Tensor
    x_next: Tensor
    paid: Tensor  # (1,): NaN where the round was skipped


class Kept(NamedTuple):
    row: Tensor  # the fields of a `Round`, side by side
    cost: Snapshot
    value: Tensor | None  # of that cost at the time, if it was called


class Keeper:
    """Keeps each round with its cost as it was then. Both stay on their device until needed."""

    def __init__(self, pricing: Pricing) -> None:
        self.pricing, self.snapshots = pricing, Snapshots()
        self._widths: list[int] = []
        self._warned = False

    def keep(self, played: Round, cost: CostFunction) -> Kept:
        if not self.snapshots.is_due(cost):
            return Kept(torch.cat(played, -1), self.snapshots.take(cost), None)
        self._widths = [field.shape[-1] for field in played]
        traced = self.snapshots.trace(cost, *self._as_given(played.x, played.u))
        return Kept(torch.cat(played, -1), *traced)

    def _as_given(self, *signals: Tensor) -> list[Tensor]:
        shaped = (each if self.pricing.batched else each[..., 0, :] for each in signals)
        return [each.nan_to_num(0, 0, 0).to(self.pricing.dtype) for each in shaped]

    def stacked(self, rounds: list[Kept]) -> tuple[Round, Tensor, Tensor, Schedule]:
        """The rounds on the CPU, where episodes start, which rounds count, and their costs."""
        rows = torch.stack([each.row for each in rounds]).cpu()
        run = Round(*rows.split(self._widths, -1))
        counted = torch.cat([run.x, run.u, run.paid], -1).isfinite().all(-1)
        size = run.x.nan_to_num(0, 0, 0).abs().amax(-1, keepdim=True)
        joined = ((run.x[1:] - run.x_next[:-1]).abs() <= ROUNDING * size[1:]).all(-1) & counted[:-1]
        starts = torch.cat([torch.ones_like(counted[:1]), ~joined])
        costs = as_schedule([each.cost for each in rounds], len(rounds))
        self._check(rounds, run)
        return Round(*(field.nan_to_num(0, 0, 0) for field in run)), starts, counted, costs

    def _check(self, rounds: list[Kept], run: Round) -> None:
        called = {t: each.value for t, each in enumerate(rounds) if each.value is not None}
        if not called or self._warned:
            return
        costs, then = [rounds[t].cost for t in called], torch.stack([*called.values()]).cpu()
        with torch.no_grad():
            points = self._as_given(run.x[[*called]], run.u[[*called]])
            now = as_schedule(costs, len(costs)).over(*points).to(then)
        if (now - then).nansum().abs() > DRIFTED * then.abs().nansum():
            self._warned = True
            warn(
                "regret is wrong, since the costs of past rounds have changed. Tensors that a cost "
                "reads are kept as they were, but plain numbers and arrays are not: make them "
                "tensors, or bind them to each round's cost, such as with functools.partial"
            )


class Regret:
    """Against comparators that are chosen again as the rounds come in."""

    def __init__(self, keeper: Keeper) -> None:
        self.rounds: list[Kept] = []
        self._keeper, self._solved = keeper, 0
        self._reached: Regrets = {}  # where each curve has got to

    @property
    def due(self) -> bool:
        return len(self.rounds) >= max(FIRST_POINT, GROWTH * self._solved)

    @property
    def unsolved(self) -> bool:
        return len(self.rounds) > self._solved

    def problem(self) -> Callable[[], Regrets]:
        """The work on the rounds so far, which may be done while more are added.

        Problems must be solved in the order in which they were set.
        """
        raise NotImplementedError

    def _continued(self, name: str, totals: Tensor, solved: int) -> Tensor:
        """The rest of a curve, from the running `totals` against a new comparator.

        That one has another total at the round that was `solved` last. The difference is spread
        over the new rounds, so the curve has no jump, and ends at the regret of the whole run.
        """
        new, reached = totals[solved:], self._reached.get(name)
        if solved and reached is not None:
            left = 1 - torch.arange(1, len(new) + 1, device="cpu").unsqueeze(-1) / len(new)
            new = new + left * (reached - totals[solved - 1]).nan_to_num(0, 0, 0)
        self._reached[name] = new[-1]
        return new


class PaperRegret(Regret):
    """Against the best disturbance-action policy and the best linear gain, on the true plant."""

    def __init__(self, keeper: Keeper, system: LinearSystem) -> None:
        super().__init__(keeper)
        self._system = system

    def problem(self) -> Callable[[], Regrets]:
        solved, self._solved = self._solved, len(self.rounds)
        return partial(self._solve, list(self.rounds), solved)

    def _solve(self, rounds: list[Kept], solved: int) -> Regrets:
        run, starts, counted, costs = self._keeper.stacked(rounds)
        noise = (run.x_next - self._system.step(run.x, run.u)) * counted.unsqueeze(-1)
        noise = noise if self._keeper.pricing.batched else noise[:, 0]
        past = Hindsight(self._system, noise, costs)
        past.in_episodes(run.x * counted.unsqueeze(-1), starts, counted)
        paid = run.paid[..., 0] * counted
        best = {"best_policy": past.best_policy(), "best_gain": past.best_gain()}
        return {
            name: self._continued(name, (paid - found.costs.view_as(paid)).cumsum(0), solved)
            for name, found in best.items()
        }


class AffineRegret(Regret):
    """Against the policy of `affine_regret.py`. It holds a bounded number of rounds."""

    def __init__(self, keeper: Keeper, name: str, model: Callable[[], LinearModel | None]) -> None:
        super().__init__(keeper)
        self._name, self._model = name, model
        self._in_stretches = False
        self._earlier: Tensor | None = None  # the regret of the rounds that are no longer kept

    @property
    def _full(self) -> bool:
        numbers = len(self.rounds) * self.rounds[0].row.numel() + self._keeper.snapshots.numbers
        longest = STRETCH if self._in_stretches else REVISED
        return len(self.rounds) >= longest or numbers > MOST_NUMBERS

    @property
    def due(self) -> bool:
        return bool(self.rounds) and (self._full or not self._in_stretches and super().due)

    def problem(self) -> Callable[[], Regrets]:
        rounds, solved, full = list(self.rounds), self._solved, self._full
        self._solved = len(rounds)
        if full:
            self._in_stretches, self.rounds, self._solved = True, [], 0
            self._keeper.snapshots.numbers = 0
        return partial(self._solve, rounds, solved, self._model(), full)

    def _solve(
        self, rounds: list[Kept], solved: int, model: LinearModel | None, final: bool
    ) -> Regrets:
        assert model is not None
        run, starts, counted, costs = self._keeper.stacked(rounds)
        signals = (each.transpose(0, 1) for each in (run.x, run.u, run.context, starts, counted))
        played = Stretch._make([*signals, costs])
        totals = affine_regret(played, model, self._keeper.pricing).T.cumsum(0)
        if self._earlier is not None:
            totals = self._earlier + totals.nan_to_num(0, 0, 0)
        if final:
            self._earlier = totals[-1].nan_to_num(0, 0, 0)
        if not totals.isfinite().any():
            return {}
        return {self._name: self._continued(self._name, totals, solved)}
