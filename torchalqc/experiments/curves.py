"""Turns records into TensorBoard curves."""

import errno
import math
import os
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from .._warnings import warn
from ..controllers import Finding, Record
from .totals import Totals

# TensorBoard sorts by name and opens the first groups, so these curves are repeated at the top.
OVERVIEW = {
    "regret/exact": "0_overview/regret",
    "regret/estimated": "0_overview/regret",
    "regret/best_action": "0_overview/regret",
    "experts/switches": "0_overview/switches",
    "experts/memory": "0_overview/rounds_that_the_expert_remembers",
}
FLUSH_SECONDS = 1.0  # between waits for the writer's thread to reach the file
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
BINS, LARGEST = 30, 1e12  # of a histogram, and the largest value that numpy can still bin


def add_scalars(writer: SummaryWriter, points: dict[str, float], step: int) -> None:
    """As one event, which takes little longer than a single `add_scalar`."""
    points = points | {OVERVIEW[tag]: value for tag, value in points.items() if tag in OVERVIEW}
    if type(writer) is not SummaryWriter:  # a user's own kind may do more with each point
        for tag, value in points.items():
            writer.add_scalar(tag, value, step)
    elif points:
        values = [Summary.Value(tag=tag, simple_value=value) for tag, value in points.items()]
        writer._get_file_writer().add_summary(Summary(value=values), step)


def _unless_lost(write: Callable[..., None]) -> Callable[..., None]:
    """A failed write, as on a full disk, must never stop a control loop."""

    @wraps(write)
    def guarded(curves: "Curves", *arguments: Any, **named: Any) -> None:
        try:
            if not curves.lost:
                write(curves, *arguments, **named)
        except OSError as error:
            if not curves.lost:
                curves._give_up(error)

    return guarded


class Curves:
    """Holds records back and writes them together, since writing costs more than a round.

    Once a write has failed the curves are `lost`, and nothing more is written.
    """

    def __init__(self, where: str | os.PathLike[str] | SummaryWriter, played: int = 0) -> None:
        self._owned = isinstance(where, str | os.PathLike)
        if not self._owned and not hasattr(where, "add_scalar"):
            raise TypeError(f"logdir must be a folder or a SummaryWriter, got {where!r:.60}")
        self.pending: list[tuple[Record, Mapping[str, Any]]] = []
        self.started: set[str] = set()
        self.found: set[tuple[str, int | None, int | None]] = set()
        self.lost, self.rounds, self._flushed = False, 0, time.monotonic()
        self.writer: Any = None
        try:
            self._open(where, played)
        except OSError as error:
            if error.errno not in NO_ROOM:  # such as a wrong path, which is best known at once
                raise
            self._give_up(error)

    def _open(self, where: Any, played: int) -> None:
        self.totals = Totals(Path(where if self._owned else where.get_logdir()), played)
        self.rounds, self.writer = self.totals.first_round, where
        if self._owned:
            self.writer = SummaryWriter(os.fspath(where))
        if self._owned and self.rounds:
            # What was logged after the checkpoint that has been resumed is no longer part of the
            # run. TensorBoard drops that at each start but the first that it meets.
            start = Event(session_log=SessionLog(status=SessionLog.START))
            for _ in range(2):
                self.writer._get_file_writer().add_event(start, self.rounds + 1)

    def _give_up(self, error: OSError) -> None:
        self.lost = True
        warn(f"the curves cannot be written, so the run goes on without them: {error}")

    def write(self, tag: str, values: Any, step: int | None = None) -> None:
        """One value, or the mean and the standard deviation of a batch's finite ones."""
        values = np.asarray(values.detach() if isinstance(values, Tensor) else values, float)
        column = values.reshape(-1, 1) if values.ndim else values.reshape(1)
        self.write_columns([tag], column, self.rounds if step is None else step)

    @_unless_lost
    def write_columns(
        self, tags: list[str], values: np.ndarray, step: int, only_finite: bool = False
    ) -> None:
        """The same for several, whose `values` have the shape (tags,) or (batch, tags)."""
        points: dict[str, float] = {}
        if values.ndim > 1:
            finite = np.isfinite(values)
            count = finite.sum(0)
            with np.errstate(all="ignore"):
                mean = values.sum(0, where=finite) / count
                spread = np.sqrt(np.square(values - mean).sum(0, where=finite) / (count - 1))
            known = zip(tags, spread.tolist(), count > 1, strict=True)
            points = {f"spread/{tag}": value for tag, value, several in known if several}
            values = mean
        for tag, value in zip(tags, values.tolist(), strict=True):
            if math.isfinite(value) or not only_finite:
                points[tag] = value
        add_scalars(self.writer, points, step)

    def write_regret(self, against: str, regret: Tensor, step: int) -> None:
        # From zero, or the curve would hide the first, steepest rise.
        if against not in self.started and not self.totals.first_round:
            self.started.add(against)
            self.write(f"regret/{against}", torch.zeros_like(regret), 0)
        self.write(f"regret/{against}", regret, step)
        self.write(f"regret_over_sqrt_t/{against}", regret / step**0.5, step)

    @_unless_lost
    def write_hindsight(self, against: str, regret: Tensor, step: int) -> None:
        """`regret` is since this monitor began, and adds to that of the run that it resumed."""
        self.write_regret(against, self.totals.since_start(f"regret {against}", regret), step)

    @_unless_lost
    def write_settings(self, settings: Mapping[str, Any]) -> None:
        self._write_text("settings", "\n".join(f"{k}: {v}" for k, v in settings.items()), 0)

    @_unless_lost
    def write_findings(self, findings: Sequence[Finding]) -> None:
        """How many are serious, and the text of each when it first is."""
        serious = {(f.code, f.member, f.channel): f for f in findings if f.serious}
        self.writer.add_scalar("safety/serious_findings", len(serious), self.rounds)
        if new := [str(finding) for key, finding in serious.items() if key not in self.found]:
            self._write_text("findings", "\n".join(new), self.rounds)
            self.writer.flush()
        self.found |= serious.keys()

    def _write_histogram(self, tag: str, values: Tensor) -> None:
        if len(values := values[values.abs() < LARGEST]) > 1:
            self.writer.add_histogram(tag, values, self.rounds, bins=BINS)

    def _write_text(self, tag: str, text: str, step: int) -> None:
        # TensorBoard renders Markdown, and shows an indented block as it is.
        self.writer.add_text(tag, "\n".join(f"    {line}" for line in text.splitlines()), step)

    @_unless_lost
    def write_pending(self) -> None:
        if not self.pending:
            return
        (records, references), self.pending = zip(*self.pending, strict=True), []
        block = Record(*(torch.stack(field).cpu() for field in zip(*records, strict=True)))
        self.rounds += len(records)
        add, recent = self.totals.add, block.cost.nanmean(0)
        curves = {
            "cost/recent": recent,
            "cost/mean": add("cost", block.cost) / add("counted", ~block.cost.isnan()),
            "experts/active": block.active_expert[-1].double(),
            "experts/switches": add("switches", block.switched),
            "model/epochs": add("epochs", block.new_epoch),
            "safety/fallback_rounds": add("fallback", block.fell_back),
        }
        if block.skipped.ndim > 1:
            curves["safety/skipped_rounds"] = add("skipped", block.skipped)
            self._write_histogram("cost/members", recent)
        self.write_columns([*curves], torch.stack([*curves.values()], -1).numpy(), self.rounds)
        for against in dict.fromkeys(name for known in references for name in known):
            rounds = [i for i, known in enumerate(references) if against in known]
            theirs = torch.stack([references[i][against] for i in rounds])
            excess = add(f"regret {against}", block.cost[rounds] - theirs)
            self.write_regret(against, excess, self.rounds)
        self.totals.save(self.rounds)
        if time.monotonic() > self._flushed + FLUSH_SECONDS:
            self.flush()

    @_unless_lost
    def flush(self) -> None:
        self.write_pending()
        self.writer.flush()
        self._flushed = time.monotonic()

    @_unless_lost
    def _finish(self) -> None:
        self.flush()
        self.totals.save(self.rounds, last=True)

    def close(self) -> None:
        try:
            self._finish()
        finally:
            if self._owned and isinstance(self.writer, SummaryWriter):
                with suppress(OSError):  # of which `_finish` has warned
                    self.writer.close()
