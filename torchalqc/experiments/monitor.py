"""TensorBoard logging, for `simulate` and for your own loop."""

import os
import weakref
from collections import deque
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from .._checks import integer, real_tensor
from .._gradients import CostFunction
from ..controllers import Record
from ..controllers.interfaces import LinearModel, observable
from ..plants import LinearSystem
from .affine_regret import Pricing
from .curves import Curves
from .regrets import AffineRegret, Keeper, PaperRegret, Regret, Regrets, Round

DENSE_START = 25  # rounds logged one by one, or TensorBoard crops the start as outliers
MOST_SIGNALS = 16  # of each kind that get a curve


class Monitor:
    """Writes a run's curves for TensorBoard, every `interval` rounds and when it closes.

    Regret is against a linear policy with an offset and an answer to context, chosen in hindsight.
    It is worked out at growing intervals, in a thread of its own. Given the true `system`, and each
    round's data in `log`, it is exact, and the paper's own regret is drawn too. The whole run is
    then kept in memory. Otherwise it is estimated on the controller's model, in bounded memory.

    `logdir` is a folder, or your own `SummaryWriter`, which is left open.
    A controller that has played before continues the curves that are in `logdir`.

    `settings` are stored beside the controller's own, for TensorBoard's HParams view.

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
        self._observed = observable(controller)
        self._curves = Curves(logdir, getattr(controller, "rounds_played", int)())
        self._close = weakref.finalize(self, self._curves.close)
        known = controller.settings() if hasattr(controller, "settings") else {}
        self._curves.write_settings({**known, **(settings or {})})
        self._keeper: Keeper | None = None
        self._regrets: list[Regret] = []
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
        """Log the `record` that `update` returned.

        Args:
            x, u, x_next, cost: What `update` was given, for the exact regret.
            comparators: What some policies of your own paid in this round, by name. Each gets a
                curve of regret.
        """
        if not isinstance(record, Record):
            raise TypeError(f"record must be what update returned, got {type(record).__name__}")
        if not self._close.alive:
            raise ValueError("the monitor is closed")
        paid = {name: real_tensor(name, value) for name, value in (comparators or {}).items()}
        given = None if x is None else self._checked(record, x, u, x_next, cost)
        self._given = {} if given is None else {"measurements": given[2], "actions": given[1]}
        if self._curves.lost:
            return
        self._keep(record, None if self._system is None else given, cost, "best_policy" in paid)
        self._skipped = record.skipped
        self._curves.pending.append((record, paid))
        if self.rounds % self.interval == 0 or self.rounds < DENSE_START:
            self._write_curves()
            self._write_regret(wait=False)
            self._solve_regret([each for each in self._regrets if each.due])

    def _checked(self, record: Record, x: Any, u: Any, x_next: Any, cost: Any) -> list[Tensor]:
        if u is None or x_next is None or (cost is None and self._system is not None):
            raise ValueError("x, u, x_next and cost must be given together")
        given = (("x", x), ("u", u), ("x_next", x_next))
        return [real_tensor(*each).reshape(record.cost.numel(), -1).clone() for each in given]

    def _keep(self, record: Record, given: Any, cost: Any, has_best_policy: bool) -> None:
        """Keep the round for regret: as it was `given`, or else as the controller has it."""
        last = None if self._observed is None else self._observed.last_round()
        paid = record.cost.view(-1, 1)
        if given is not None:
            x, u, x_next = given
            context = x[:, :0] if last is None else last.context.cpu()
            played = Round(x, u, context, x_next, paid.cpu())
        elif last is not None:
            played, cost = Round(last.x, last.u, last.context, last.x_next, paid), last.cost
        else:
            return
        if self._keeper is None:
            weight = torch.zeros_like(played.u) if last is None else last.move_weight
            dtype = getattr(self._controller, "dtype", torch.get_default_dtype())
            pricing = Pricing(played.x.shape[-1], dtype, record.cost.ndim > 0, weight.cpu())
            self._keeper = Keeper(pricing)
            self._regrets = self._wanted(self._keeper, given, has_best_policy)
        if self._regrets:
            kept = self._keeper.keep(played, cost)
            for regret in self._regrets:
                regret.rounds.append(kept)

    def _wanted(self, keeper: Keeper, given: Any, has_best_policy: bool) -> list[Regret]:
        system, observed = self._system, self._observed
        if system is None or given is None:
            if observed is None or observed.linear_model() is None:
                return []
            return [AffineRegret(keeper, "estimated", observed.linear_model)]
        system.step(*given[:2])  # which checks their sizes
        exact = AffineRegret(keeper, "exact", partial(LinearModel, system.A, system.B))
        return [exact] if has_best_policy else [exact, PaperRegret(keeper, system)]

    def _solve_regret(self, regrets: list[Regret]) -> None:
        for regret in regrets:
            self._solving.append((self._curves.rounds, self._solver.submit(regret.problem())))

    def _write_regret(self, wait: bool) -> None:
        while self._solving and (wait or self._solving[0][1].done()):
            last, solved = self._solving.popleft()
            assert self._keeper is not None
            for against, curve in solved.result().items():
                curve = curve if self._keeper.pricing.batched else curve[:, 0]
                first = last - len(curve) + 1
                for step in [*range(first + -first % self.interval, last, self.interval), last]:
                    self._curves.write_hindsight(against, curve[step - first], step)

    def _write_signals(self) -> None:
        latest = {} if self._observed is None else self._observed.signals()
        assert self._skipped is not None
        skipped, tags, columns = self._skipped.unsqueeze(-1), [], []
        for name, given in (latest | self._given).items():
            values = given.reshape(*self._skipped.shape, -1)[..., :MOST_SIGNALS]
            tags += [f"{name}/{i}" for i in range(values.shape[-1])] if given.ndim > 1 else [name]
            columns.append(values.to(skipped.device))
        if columns:
            values = torch.cat(columns, -1).masked_fill(skipped, torch.nan).cpu().double()
            self._curves.write_columns(tags, values.numpy(), self.rounds, only_finite=True)

    def scalar(self, tag: str, value: Any) -> None:
        """Add a point of your own at the current round."""
        self._curves.write(tag, real_tensor(tag, value), self.rounds)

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
                self._solve_regret([each for each in self._regrets if each.unsolved])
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
