"""TensorBoard logging, for `simulate` and for your own loop."""

import os
import weakref
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .._checks import integer, real_tensor
from .._gradients import CostFunction
from ..controllers import Record
from ..plants import LinearSystem
from .comparators import Hindsight
from .curves import Curves

DENSE_START = 25  # rounds logged one by one, or TensorBoard crops the start as outliers
FIRST_HINDSIGHT = 100  # rounds before the first point of regret
HINDSIGHT_GROWTH = 1.5
ROUNDING = 1e-5  # a new episode begins where x is further than this share from the last x_next
MOST_SIGNALS = 16  # of each kind that get a curve


class _Round(NamedTuple):
    x: Tensor
    x_next: Tensor
    noise: Tensor
    paid: Tensor
    cost: CostFunction


class Monitor:
    """Writes a run's curves every `interval` rounds, and the rest when it closes or Python exits.

    Regret and model error need the truth. Given the `system`, and each round's data in `log`, the
    monitor solves for the best policy so far at growing intervals. That pauses the loop, and
    keeps the run's noise and costs in memory.

    A controller that has played before continues the curves that are in `logdir`.

    Example:
        >>> from torchalqc import AdaptiveController, costs
        >>> controller, x = AdaptiveController(1, 1), torch.zeros(1)
        >>> with Monitor("runs/oven", controller) as monitor:
        ...     monitor.log(controller.update(x, controller(x), x + 1, costs.Quadratic()))
    """

    def __init__(
        self,
        logdir: str | os.PathLike[str],
        controller: Any = None,
        *,
        system: LinearSystem | None = None,
        settings: Mapping[str, Any] | None = None,
        interval: int = 25,
    ) -> None:
        self.interval = integer("interval", interval)
        # Through sensors there is neither a state to compare a model with, nor regret.
        self._system = system if system is None or system.sensors is None else None
        self._controller = controller
        self._learner = getattr(controller, "controller", controller)  # inside a wrapper
        self._curves = Curves(logdir, getattr(self._learner, "_updates", 0))
        self._close = weakref.finalize(self, self._curves.close)
        known = controller.settings() if hasattr(controller, "settings") else {}
        self._curves.write_settings({**known, **(settings or {})})
        self._run: list[_Round] = []
        self._solved = 0
        self._given: dict[str, Tensor] = {}  # the last round's signals, if `log` was passed them
        self._skipped: Tensor | None = None

    def log(
        self,
        record: Record,
        x: Any = None,
        u: Any = None,
        x_next: Any = None,
        cost: CostFunction | None = None,
        *,
        comparators: Mapping[str, Any] | None = None,
    ) -> None:
        """Log what `update` returned. For regret, also pass either what `update` was given, or
        `comparators`: what each reference policy paid this round, by name."""
        if not isinstance(record, Record):
            raise TypeError(f"record must be what update returned, got {type(record).__name__}")
        if not self._close.alive:
            raise ValueError("the monitor is closed")
        paid = {name: real_tensor(name, value) for name, value in (comparators or {}).items()}
        self._given = {} if x is None else self._take(record, x, u, x_next, cost)
        self._skipped = record.skipped
        self._curves.pending.append((record, paid))
        rounds = self._curves.rounds + len(self._curves.pending)
        if rounds % self.interval == 0 or rounds < DENSE_START:
            self.flush()
            if len(self._run) >= max(FIRST_HINDSIGHT, HINDSIGHT_GROWTH * self._solved):
                self._write_hindsight()

    def _take(self, record: Record, x: Any, u: Any, x_next: Any, cost: Any) -> dict[str, Tensor]:
        if u is None or x_next is None or (cost is None and self._system is not None):
            raise ValueError("x, u, x_next and cost must be given together")
        x, u, x_next = (
            real_tensor(name, value).reshape(*record.cost.shape, -1).clone()
            for name, value in (("x", x), ("u", u), ("x_next", x_next))
        )
        if self._system is not None:
            noise = x_next - self._system.step(x, u)
            self._run.append(_Round(x, x_next, noise, record.cost.cpu(), cost))
        return {"measurements": x_next, "actions": u}

    def _write_hindsight(self) -> None:
        if self._system is None or len(self._run) <= self._solved:
            return
        self._solved, (*signals, costs) = len(self._run), zip(*self._run, strict=True)
        x, x_next, noise, paid = map(torch.stack, signals)
        counted = paid.isfinite() & x.isfinite().all(-1)
        size = x.nan_to_num(0.0, 0.0, 0.0).abs().amax(-1, keepdim=True)
        joined = ((x[1:] - x_next[:-1]).abs() <= ROUNDING * size[1:]).all(-1)
        joined &= counted[:-1] & noise[:-1].isfinite().all(-1)
        starts = torch.cat([torch.ones_like(counted[:1]), ~joined])
        past = Hindsight(self._system, noise.nan_to_num(0.0, 0.0, 0.0), list(costs))
        past.in_episodes(x.where(counted.unsqueeze(-1), 0.0), starts, counted)
        total = paid.where(counted, 0.0).sum(0)
        for name, best in (("best_policy", past.best_policy()), ("best_gain", past.best_gain())):
            self._curves.write_hindsight(name, total - best.costs.sum(0))
        self._curves.flush()

    def _write_signals(self) -> None:
        latest = self._learner._latest() if hasattr(self._learner, "_latest") else {}
        if self._learner is not self._controller:
            latest.pop("actions", None)  # which are only the inner controller's share
        assert self._skipped is not None
        for name, values in (latest | self._given).items():
            values = values.cpu().reshape(*self._skipped.shape, -1)[..., :MOST_SIGNALS]
            values = values.where(~self._skipped.cpu().unsqueeze(-1), torch.nan)
            for index, channel in enumerate(values.unbind(-1)):
                if channel.isfinite().any():
                    self.scalar(f"{name}/{index}", channel)

    def scalar(self, tag: str, value: Any) -> None:
        """Add a point of your own at the current round."""
        step = self._curves.rounds + len(self._curves.pending)
        self._curves.write(tag, real_tensor(tag, value), step)

    def flush(self) -> None:
        """Write what has been logged so far."""
        model = getattr(self._controller, "model", lambda: None)
        estimate = model() if self._curves.pending and self._system is not None else None
        if self._system is not None and estimate and estimate[0].shape[-1] == self._system.dx:
            pairs = zip(estimate, (self._system.A, self._system.B), strict=True)
            error = sum((ours.cpu() - true).square().sum((-2, -1)) for ours, true in pairs)
            self.scalar("model/error", error**0.5)
        if self._curves.pending:
            self._write_signals()
        due = bool(self._curves.pending) and hasattr(self._controller, "diagnose")
        self._curves.flush()
        if due:
            self._curves.write_findings(self._controller.diagnose())

    def close(self) -> None:
        """Write the rest, and release the log's file."""
        if self._close.alive:
            try:
                self.flush()
                self._write_hindsight()
            finally:
                self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        if kind is None:
            self.close()
        else:  # write what there is, and start no solver
            self._close()
