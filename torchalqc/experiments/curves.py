"""Turns records into TensorBoard curves."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from ..controllers import Finding, Record
from .totals import Totals

# TensorBoard sorts by name and opens the first groups, so these curves are repeated at the top.
OVERVIEW = {
    "regret/best_policy": "0_overview/regret",
    "regret/estimated": "0_overview/regret",
    "regret/best_action": "0_overview/regret",
    "experts/switches": "0_overview/switches",
}
BINS, LARGEST = 30, 1e12  # of a histogram, and the largest value that numpy can still bin


def add_scalar(writer: SummaryWriter, tag: str, value: float, step: int) -> None:
    for name in (tag, OVERVIEW[tag]) if tag in OVERVIEW else (tag,):
        writer.add_scalar(name, value, step)


class Curves:
    """Holds records back and writes them together, since writing costs more than a round."""

    def __init__(self, where: str | os.PathLike[str] | SummaryWriter, played: int = 0) -> None:
        self._owned = isinstance(where, str | os.PathLike)
        if not self._owned and not hasattr(where, "add_scalar"):
            raise TypeError(f"logdir must be a folder or a SummaryWriter, got {where!r:.60}")
        given: Any = where
        self.totals = Totals(Path(given if self._owned else given.get_logdir()), played)
        self.rounds = self.totals.first_round
        # What was logged after the checkpoint that has been resumed is no longer part of the run.
        purge = self.rounds + 1 if self.rounds else None
        self.writer = SummaryWriter(os.fspath(given), purge_step=purge) if self._owned else given
        self.pending: list[tuple[Record, Mapping[str, Any]]] = []
        self.started: set[str] = set()
        self.found: set[tuple[str, int | None, int | None]] = set()

    def write(self, tag: str, values: Tensor, step: int | None = None) -> None:
        """One value, or the mean and the standard deviation of a batch's finite ones."""
        step = self.rounds if step is None else step
        if values.ndim:
            values = values[values.isfinite()].double()
            if len(values) > 1:
                self.writer.add_scalar(f"spread/{tag}", values.std().item(), step)
            values = values.mean()
        add_scalar(self.writer, tag, values.item(), step)

    def write_regret(self, against: str, regret: Tensor) -> None:
        # From zero, or the curve would hide the first, steepest rise.
        if against not in self.started and not self.totals.first_round:
            self.started.add(against)
            self.write(f"regret/{against}", torch.zeros_like(regret), 0)
        self.write(f"regret/{against}", regret)
        self.write(f"regret_over_sqrt_t/{against}", regret / self.rounds**0.5)

    def write_hindsight(self, against: str, regret: Tensor) -> None:
        """`regret` is since this monitor began, and adds to that of the run that it resumed."""
        self.write_regret(against, self.totals.since_start(f"regret {against}", regret))

    def write_settings(self, settings: Mapping[str, Any]) -> None:
        self._write_text("settings", "\n".join(f"{k}: {v}" for k, v in settings.items()), 0)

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

    def flush(self) -> None:
        if self.pending:
            (records, references), self.pending = zip(*self.pending, strict=True), []
            block = Record(*(torch.stack(field).cpu() for field in zip(*records, strict=True)))
            self.rounds += len(records)
            self.write("cost/recent", block.cost.nanmean(0))
            counted = self.totals.add("counted", ~block.cost.isnan())
            self.write("cost/mean", self.totals.add("cost", block.cost) / counted)
            self.write("experts/active", block.active_expert[-1])
            self.write("experts/switches", self.totals.add("switches", block.switched))
            self.write("model/epochs", self.totals.add("epochs", block.new_epoch))
            self.write("safety/fallback_rounds", self.totals.add("fallback", block.fell_back))
            if block.skipped.ndim > 1:
                self.write("safety/skipped_rounds", self.totals.add("skipped", block.skipped))
                self._write_histogram("cost/members", block.cost.nanmean(0))
            for against in dict.fromkeys(name for known in references for name in known):
                rounds = [i for i, known in enumerate(references) if against in known]
                theirs = torch.stack([references[i][against] for i in rounds])
                excess = self.totals.add(f"regret {against}", block.cost[rounds] - theirs)
                self.write_regret(against, excess)
        self.totals.save(self.rounds)
        self.writer.flush()

    def close(self) -> None:
        try:
            self.flush()
            self.totals.save(self.rounds, last=True)
        finally:
            if self._owned:
                self.writer.close()
