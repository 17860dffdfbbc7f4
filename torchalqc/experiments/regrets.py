"""Keeps the rounds that a monitor needs for regret, and says when to work it out again."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._gradients import CostFunction
from .._warnings import warn
from ..costs.schedules import Schedule, as_schedule
from ..plants import LinearSystem
from .comparators import Hindsight
from .estimated_regret import Pricing, Stretch, estimated_regret
from .snapshots import Snapshot, Snapshots

FIRST_POINT, GROWTH = 100, 1.5  # regret is worked out after so many rounds, and as they grow
# An estimate goes over the whole run again until that is this long, since the model is improving.
# From then on it adds a stretch at a time, and sooner if it holds too many numbers.
REVISED, STRETCH, MOST_NUMBERS = 2000, 500, 2**23
ROUNDING = 1e-5  # a new episode begins where x is further than this share from the last x_next
DRIFTED = 0.05  # of the costs' total, by which they may differ when they are worked out again


class Round(NamedTuple):
    """Each tensor is on the CPU, and leads with the batch."""

    x: Tensor
    u: Tensor
    context: Tensor
    x_next: Tensor
    window: Tensor  # the rest of the model's state, after the round
    paid: Tensor  # NaN where the round was skipped


class KeptRounds:
    """With each round's cost as it was then."""

    def __init__(self, dtype: torch.dtype, batched: bool) -> None:
        self._dtype, self._batched, self._snapshots = dtype, batched, Snapshots()
        self._rounds: list[tuple[Round, Snapshot, Tensor]] = []
        self._solved, self._warned = 0, False

    def add(self, played: Round, cost: CostFunction) -> None:
        snapshot, value = self._snapshots.take(cost, *self._as_given(played.x, played.u))
        self._rounds.append((played, snapshot, value))

    def _as_given(self, *signals: Tensor) -> list[Tensor]:
        shaped = (each if self._batched else each[..., 0, :] for each in signals)
        return [each.nan_to_num(0, 0, 0).to(self._dtype) for each in shaped]

    @property
    def due(self) -> bool:
        return len(self._rounds) >= max(FIRST_POINT, GROWTH * self._solved)

    @property
    def unsolved(self) -> bool:
        return len(self._rounds) > self._solved

    def _stacked(self) -> tuple[Round, Tensor, Tensor, Schedule]:
        """The rounds, where episodes start, which rounds count, and their costs."""
        self._solved, (rounds, snapshots, values) = (
            len(self._rounds),
            zip(*self._rounds, strict=True),
        )
        run = Round(*map(torch.stack, zip(*rounds, strict=True)))
        counted = run.paid.isfinite() & torch.cat([run.x, run.u], -1).isfinite().all(-1)
        size = run.x.nan_to_num(0, 0, 0).abs().amax(-1, keepdim=True)
        joined = ((run.x[1:] - run.x_next[:-1]).abs() <= ROUNDING * size[1:]).all(-1) & counted[:-1]
        starts = torch.cat([torch.ones_like(counted[:1]), ~joined])
        quickest = {snapshot: snapshot.current() for snapshot in dict.fromkeys(snapshots)}
        costs = as_schedule([quickest[snapshot] for snapshot in snapshots], len(snapshots))
        self._check(costs, run, torch.stack(values))
        return Round(*(field.nan_to_num(0, 0, 0) for field in run)), starts, counted, costs

    def _check(self, costs: Schedule, run: Round, then: Tensor) -> None:
        with torch.no_grad():
            now = costs.over(*self._as_given(run.x, run.u)).to(then)
        if not self._warned and (now - then).nansum().abs() > DRIFTED * then.abs().nansum():
            self._warned = True
            warn(
                "regret is wrong, since the costs of past rounds have changed. Tensors that a cost "
                "reads are kept as they were, but plain numbers and arrays are not: make them "
                "tensors, or bind them to each round's cost, such as with functools.partial"
            )


class TrueRegret(KeptRounds):
    def __init__(self, dtype: torch.dtype, batched: bool, system: LinearSystem) -> None:
        super().__init__(dtype, batched)
        self._system = system

    def solve(self) -> dict[str, Tensor]:
        run, starts, counted, costs = self._stacked()
        noise = (run.x_next - self._system.step(run.x, run.u)) * counted.unsqueeze(-1)
        past = Hindsight(self._system, noise if self._batched else noise[:, 0], costs)
        past.in_episodes(run.x * counted.unsqueeze(-1), starts, counted)
        total = (run.paid * counted).sum(0)
        total = total if self._batched else total[0]
        best = {"best_policy": past.best_policy(), "best_gain": past.best_gain()}
        return {name: total - comparator.costs.sum(0) for name, comparator in best.items()}


class EstimatedRegret(KeptRounds):
    """It holds a bounded number of rounds, however long the run."""

    def __init__(self, pricing: Pricing, model: Callable[[], Any]) -> None:
        super().__init__(pricing.dtype, pricing.batched)
        self._pricing, self._model = pricing, model
        self._earlier: Tensor | None = None  # the regret of the rounds that are no longer kept

    @property
    def _full(self) -> bool:
        numbers = len(self._rounds) * sum(field.numel() for field in self._rounds[0][0])
        longest = REVISED if self._earlier is None else STRETCH
        return len(self._rounds) >= longest or numbers + self._snapshots.numbers > MOST_NUMBERS

    @property
    def due(self) -> bool:
        return bool(self._rounds) and (self._full or self._earlier is None and super().due)

    def solve(self) -> dict[str, Tensor]:
        run, starts, counted, costs = self._stacked()
        A, B = (matrix.cpu().double().expand(starts.shape[1], -1, -1) for matrix in self._model())
        window = torch.cat([run.window[:1], run.window[:-1]])
        window = run.window.where(starts.unsqueeze(-1), window)
        signals = torch.cat([run.x, window], -1), run.u, run.context, starts, counted
        states, actions, contexts, starts, counted = (each.transpose(0, 1) for each in signals)
        stretch = Stretch(states, actions, contexts, starts, counted, costs)
        regret = estimated_regret(stretch, A, B, self._pricing)
        if self._earlier is not None:
            regret = self._earlier + regret.nan_to_num(0, 0, 0)
        if self._full:
            self._earlier, self._rounds, self._solved = regret.nan_to_num(0, 0, 0), [], 0
            self._snapshots = Snapshots()
        return (
            {"estimated": regret if self._batched else regret[0]} if regret.isfinite().any() else {}
        )
