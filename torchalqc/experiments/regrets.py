"""Keeps the rounds that a monitor needs for regret, and says when to work it out again."""

from collections.abc import Callable
from functools import partial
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


Regrets = dict[str, Tensor]  # by the name of the comparator


class Round(NamedTuple):
    """Each tensor leads with the batch."""

    x: Tensor
    u: Tensor
    context: Tensor
    x_next: Tensor
    window: Tensor  # the rest of the model's state, after the round
    paid: Tensor  # (1,): NaN where the round was skipped


class Kept(NamedTuple):
    row: Tensor  # the fields of a `Round`, side by side
    cost: Snapshot
    value: Tensor | None  # of that cost at the time, if it was called


class KeptRounds:
    """With each round's cost as it was then. They stay on their device until they are needed."""

    def __init__(self, dtype: torch.dtype, batched: bool) -> None:
        self._dtype, self._batched, self._snapshots = dtype, batched, Snapshots()
        self._rounds: list[Kept] = []
        self._widths: list[int] = []
        self._solved, self._warned = 0, False

    def add(self, played: Round, cost: CostFunction) -> None:
        if self._snapshots.is_due(cost):
            snapshot, value = self._snapshots.trace(cost, *self._as_given(played.x, played.u))
            self._widths = [field.shape[-1] for field in played]
        else:
            snapshot, value = self._snapshots.take(cost), None
        self._rounds.append(Kept(torch.cat(played, -1), snapshot, value))

    def _as_given(self, *signals: Tensor) -> list[Tensor]:
        shaped = (each if self._batched else each[..., 0, :] for each in signals)
        return [each.nan_to_num(0, 0, 0).to(self._dtype) for each in shaped]

    @property
    def due(self) -> bool:
        return len(self._rounds) >= max(FIRST_POINT, GROWTH * self._solved)

    @property
    def unsolved(self) -> bool:
        return len(self._rounds) > self._solved

    def problem(self) -> Callable[[], Regrets]:
        """The work on the rounds so far, which may be done while more are added."""
        self._solved = len(self._rounds)
        return partial(self._solve, list(self._rounds))

    def _solve(self, rounds: list[Kept]) -> Regrets:
        raise NotImplementedError

    def _stacked(self, rounds: list[Kept]) -> tuple[Round, Tensor, Tensor, Schedule]:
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


class TrueRegret(KeptRounds):
    def __init__(self, dtype: torch.dtype, batched: bool, system: LinearSystem) -> None:
        super().__init__(dtype, batched)
        self._system = system

    def _solve(self, rounds: list[Kept]) -> Regrets:
        run, starts, counted, costs = self._stacked(rounds)
        noise = (run.x_next - self._system.step(run.x, run.u)) * counted.unsqueeze(-1)
        past = Hindsight(self._system, noise if self._batched else noise[:, 0], costs)
        past.in_episodes(run.x * counted.unsqueeze(-1), starts, counted)
        total = (run.paid[..., 0] * counted).sum(0)
        total = total if self._batched else total[0]
        best = {"best_policy": past.best_policy(), "best_gain": past.best_gain()}
        return {name: total - comparator.costs.sum(0) for name, comparator in best.items()}


class EstimatedRegret(KeptRounds):
    """It holds a bounded number of rounds, however long the run."""

    def __init__(self, pricing: Pricing, model: Callable[[], Any]) -> None:
        super().__init__(pricing.dtype, pricing.batched)
        self._pricing, self._model = pricing, model
        self._in_stretches = False
        self._earlier: Tensor | None = None  # the regret of the rounds that are no longer kept

    @property
    def _full(self) -> bool:
        numbers = len(self._rounds) * self._rounds[0].row.numel()
        longest = STRETCH if self._in_stretches else REVISED
        return len(self._rounds) >= longest or numbers + self._snapshots.numbers > MOST_NUMBERS

    @property
    def due(self) -> bool:
        return bool(self._rounds) and (self._full or not self._in_stretches and super().due)

    def problem(self) -> Callable[[], Regrets]:
        """Problems must be solved in the order in which they were set."""
        rounds, full = list(self._rounds), self._full
        self._solved = len(rounds)
        if full:
            self._in_stretches, self._rounds, self._solved = True, [], 0
            self._snapshots.numbers = 0
        return partial(self._estimate, rounds, [each.clone() for each in self._model()], full)

    def _estimate(self, rounds: list[Kept], model: list[Tensor], final: bool) -> Regrets:
        run, starts, counted, costs = self._stacked(rounds)
        A, B = (matrix.cpu().double().expand(starts.shape[1], -1, -1) for matrix in model)
        window = torch.cat([run.window[:1], run.window[:-1]])
        window = run.window.where(starts.unsqueeze(-1), window)
        signals = torch.cat([run.x, window], -1), run.u, run.context, starts, counted
        states, actions, contexts, starts, counted = (each.transpose(0, 1) for each in signals)
        stretch = Stretch(states, actions, contexts, starts, counted, costs)
        regret = estimated_regret(stretch, A, B, self._pricing)
        if self._earlier is not None:
            regret = self._earlier + regret.nan_to_num(0, 0, 0)
        if final:
            self._earlier = regret.nan_to_num(0, 0, 0)
        if not regret.isfinite().any():
            return {}
        return {"estimated": regret if self._batched else regret[0]}
