"""TensorBoard logging, for `simulate` and for your own loop."""

import os
import weakref
from collections import deque
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Self

import torch
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from .._checks import integer, real_tensor
from .._gradients import CostFunction
from ..controllers import Record
from ..plants import LinearSystem
from .curves import Curves
from .estimated_regret import Pricing
from .regrets import EstimatedRegret, Regrets, Round, TrueRegret

DENSE_START = 25  # rounds logged one by one, or TensorBoard crops the start as outliers
MOST_SIGNALS = 16  # of each kind that get a curve


class Monitor:
    """Writes a run's curves every `interval` rounds, and the rest when it closes or Python exits.

    Regret is worked out at growing intervals, in a thread of its own. Given the true `system`, and
    each round's data in `log`, it is exact, and the whole run is kept in memory. Otherwise it is
    estimated on the controller's model, in bounded time and memory.

    `logdir` is a folder, or your own `SummaryWriter`, which is left open.
    A controller that has played before continues the curves that are in `logdir`.

    Example:
        >>> from torchalqc import AdaptiveController, costs
        >>> controller, x = AdaptiveController(1, 1), torch.zeros(1)
        >>> with Monitor("runs/oven", controller) as monitor:
        ...     monitor.log(controller.update(x, controller(x), x + 1, costs.Quadratic()))
    """

    def __init__(
        self,
        logdir: str | os.PathLike[str] | SummaryWriter,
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
        self._regret: TrueRegret | EstimatedRegret | None = None
        self._given: dict[str, Tensor] = {}  # the last round's signals, if `log` was passed them
        self._skipped: Tensor | None = None
        self._solver = ThreadPoolExecutor(1, "torchalqc-regret")
        self._solving: deque[tuple[int, Future[Regrets]]] = deque()  # with the round of each

    @property
    def rounds(self) -> int:
        """How many have been logged, with those of any run that this one continues."""
        return self._curves.rounds + len(self._curves.pending)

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
        """Log what `update` returned. For exact regret, also pass either what `update` was given,
        or `comparators`: what each reference policy paid this round, by name."""
        if not isinstance(record, Record):
            raise TypeError(f"record must be what update returned, got {type(record).__name__}")
        if not self._close.alive:
            raise ValueError("the monitor is closed")
        paid = {name: real_tensor(name, value) for name, value in (comparators or {}).items()}
        given = None if x is None else self._checked(record, x, u, x_next, cost)
        self._given = {} if given is None else {"measurements": given[2], "actions": given[1]}
        if self._system is not None and given is not None and cost is not None:
            self._keep_for_true_regret(record, cost, *given)
        elif self._system is None and not paid:
            self._keep_for_an_estimate(record)
        self._skipped = record.skipped
        self._curves.pending.append((record, paid))
        rounds = self._curves.rounds + len(self._curves.pending)
        if rounds % self.interval == 0 or rounds < DENSE_START:
            self._write_curves()
            self._write_regret(wait=False)
            if self._regret is not None and self._regret.due:
                self._solve_regret()

    def _checked(self, record: Record, x: Any, u: Any, x_next: Any, cost: Any) -> list[Tensor]:
        if u is None or x_next is None or (cost is None and self._system is not None):
            raise ValueError("x, u, x_next and cost must be given together")
        given = (("x", x), ("u", u), ("x_next", x_next))
        return [real_tensor(*each).reshape(record.cost.numel(), -1).clone() for each in given]

    def _keep_for_true_regret(
        self, record: Record, cost: CostFunction, x: Tensor, u: Tensor, x_next: Tensor
    ) -> None:
        assert self._system is not None
        if self._regret is None:
            dtype = getattr(self._learner, "dtype", torch.get_default_dtype())
            self._regret = TrueRegret(dtype, record.cost.ndim > 0, self._system)
        self._system.step(x, u)  # which checks their sizes
        self._regret.add(
            Round(x, u, x[:, :0], x_next, x[:, :0], record.cost.cpu().view(-1, 1)), cost
        )

    def _keep_for_an_estimate(self, record: Record) -> None:
        """The round is taken from the controller, if it is one of ours and has a model."""
        learner = self._learner
        if not hasattr(learner, "_last_round") or (last := learner._last_round()) is None:
            return
        if self._regret is None:
            if learner.model() is None:
                return
            pricing = Pricing(learner.dx, learner.dtype, learner.batched, last.move_weight.cpu())
            self._regret = EstimatedRegret(pricing, learner.model)
        signals = last.x, last.u, last.context, last.x_next, last.past
        self._regret.add(Round(*signals, record.cost.view(-1, 1)), last.cost)

    def _solve_regret(self) -> None:
        if self._regret is not None and self._regret.unsolved:
            self._solving.append((self._curves.rounds, self._solver.submit(self._regret.problem())))

    def _write_regret(self, wait: bool) -> None:
        while self._solving and (wait or self._solving[0][1].done()):
            rounds, solved = self._solving.popleft()
            for against, regret in solved.result().items():
                self._curves.write_hindsight(against, regret, rounds)

    def _write_signals(self) -> None:
        latest = self._learner._latest() if hasattr(self._learner, "_latest") else {}
        if self._learner is not self._controller:
            latest.pop("actions", None)  # which are only the inner controller's share
        assert self._skipped is not None
        skipped, tags, columns = self._skipped.unsqueeze(-1), [], []
        for name, values in (latest | self._given).items():
            values = values.reshape(*self._skipped.shape, -1)[..., :MOST_SIGNALS]
            tags += [f"{name}/{index}" for index in range(values.shape[-1])]
            columns.append(values.to(skipped.device))
        if columns:
            values = torch.cat(columns, -1).masked_fill(skipped, torch.nan)
            step = self._curves.rounds + len(self._curves.pending)
            self._curves.write_columns(tags, values.cpu().double().numpy(), step, only_finite=True)

    def scalar(self, tag: str, value: Any) -> None:
        """Add a point of your own at the current round."""
        step = self._curves.rounds + len(self._curves.pending)
        self._curves.write(tag, real_tensor(tag, value), step)

    def flush(self) -> None:
        """Write what has been logged so far. It waits for any regret that is being worked out."""
        self._write_curves()
        self._write_regret(wait=True)
        self._curves.flush()

    def _write_curves(self) -> None:
        model = getattr(self._controller, "model", lambda: None)
        estimate = model() if self._curves.pending and self._system is not None else None
        if self._system is not None and estimate and estimate[0].shape[-1] == self._system.dx:
            pairs = zip(estimate, (self._system.A, self._system.B), strict=True)
            error = sum((ours.cpu() - true).square().sum((-2, -1)) for ours, true in pairs)
            self.scalar("model/error", error**0.5)
        if self._curves.pending:
            self._write_signals()
        due = bool(self._curves.pending) and hasattr(self._controller, "diagnose")
        self._curves.write_pending()
        if due:
            self._curves.write_findings(self._controller.diagnose())

    def close(self) -> None:
        """Write the rest, and release the log's file."""
        if self._close.alive:
            try:
                self._write_curves()
                self._solve_regret()
                self._write_regret(wait=True)
            finally:
                self._stop()

    def _stop(self) -> None:
        self._solver.shutdown(wait=False, cancel_futures=True)
        self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        if kind is None:
            self.close()
        else:  # write what there is, and wait for no solver
            self._stop()
