"""TensorBoard logging, for `simulate` and for your own loop."""

import os
import weakref
from collections.abc import Mapping
from typing import Any, Self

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


class Monitor:
    """Writes a run's curves every `interval` rounds, and the rest when it closes or Python exits.

    Regret and model error need the truth. Given the `system`, and each round's data in `log`, the
    monitor solves for the best policy so far at growing intervals. That pauses the loop, and
    keeps the run's noise and costs in memory.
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
        self._curves = Curves(logdir)
        self._close = weakref.finalize(self, self._curves.close)
        known = controller.settings() if hasattr(controller, "settings") else {}
        self._curves.write_settings({**known, **(settings or {})})
        self._noise: list[Tensor] = []
        self._costs: list[CostFunction] = []
        self._first_state: Tensor | None = None
        self._paid: Any = 0.0
        self._solved = 0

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
        if x is not None:
            self._remember(record, x, u, x_next, cost)
        self._curves.pending.append((record, paid))
        rounds = self._curves.rounds + len(self._curves.pending)
        if rounds % self.interval == 0 or rounds < DENSE_START:
            self.flush()
            if len(self._noise) >= max(FIRST_HINDSIGHT, HINDSIGHT_GROWTH * self._solved):
                self._write_hindsight()

    def _remember(self, record: Record, x: Any, u: Any, x_next: Any, cost: Any) -> None:
        if self._system is None:
            raise ValueError(
                "regret needs the true plant: build the monitor with a system= without sensors"
            )
        if u is None or x_next is None or cost is None:
            raise ValueError("x, u, x_next and cost must be given together")
        noise = real_tensor("x_next", x_next) - self._system.step(x, u)
        if self._first_state is None:
            self._first_state = real_tensor("x", x).nan_to_num(0.0, 0.0, 0.0)
        self._noise.append(noise.nan_to_num(0.0, 0.0, 0.0))
        self._costs.append(cost)
        self._paid = self._paid + record.cost.cpu()

    def _write_hindsight(self) -> None:
        if self._system is not None and len(self._noise) > self._solved:
            self._solved = len(self._noise)
            past = Hindsight(self._system, torch.stack(self._noise), self._costs, self._first_state)
            self._curves.write_regret("best_policy", self._paid - past.best_policy().costs.sum(0))
            self._curves.write_regret("best_gain", self._paid - past.best_gain().costs.sum(0))
            self._curves.flush()

    def scalar(self, tag: str, value: Any) -> None:
        """Add a point of your own at the current round."""
        step = self._curves.rounds + len(self._curves.pending)
        self._curves.write(tag, real_tensor(tag, value), step)

    def flush(self) -> None:
        model = getattr(self._controller, "model", lambda: None)
        estimate = model() if self._curves.pending and self._system is not None else None
        if self._system is not None and estimate and estimate[0].shape[-1] == self._system.dx:
            pairs = zip(estimate, (self._system.A, self._system.B), strict=True)
            error = sum((ours.cpu() - true).square().sum((-2, -1)) for ours, true in pairs)
            self.scalar("model/error", error**0.5)
        due = bool(self._curves.pending) and hasattr(self._controller, "diagnose")
        self._curves.flush()
        if due:
            self._curves.write_findings(self._controller.diagnose())

    def close(self) -> None:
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
