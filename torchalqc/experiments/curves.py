"""Turns records into TensorBoard curves."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from ..controllers import Finding, Record


class Curves:
    """Holds records back and writes them together, since writing costs more than a round."""

    def __init__(self, logdir: str | os.PathLike[str]) -> None:
        self.writer = SummaryWriter(os.fspath(logdir))
        self.pending: list[tuple[Record, Mapping[str, Any]]] = []
        self.rounds = 0
        self.started: set[str] = set()
        self.found: set[tuple[str, int | None, int | None]] = set()
        self.totals: dict[str, Tensor] = {}

    def write(self, tag: str, values: Tensor, step: int | None = None) -> None:
        """One value, or the mean and the standard deviation of a batch's finite ones."""
        step = self.rounds if step is None else step
        if values.ndim:
            values = values[values.isfinite()].double()
            if len(values) > 1:
                self.writer.add_scalar(f"spread/{tag}", values.std().item(), step)
            values = values.mean()
        self.writer.add_scalar(tag, values.item(), step)

    def write_regret(self, against: str, regret: Tensor) -> None:
        if against not in self.started:  # or the curve would hide the first, steepest rise
            self.started.add(against)
            self.write(f"regret/{against}", torch.zeros_like(regret), 0)
        self.write(f"regret/{against}", regret)
        self.write(f"regret_over_sqrt_t/{against}", regret / self.rounds**0.5)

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

    def _write_text(self, tag: str, text: str, step: int) -> None:
        # TensorBoard renders Markdown, and shows an indented block as it is.
        self.writer.add_text(tag, "\n".join(f"    {line}" for line in text.splitlines()), step)

    def _total(self, name: str, values: Tensor) -> Tensor:
        self.totals[name] = self.totals.get(name, 0) + values.nansum(0).double()
        return self.totals[name]

    def flush(self) -> None:
        if self.pending:
            (records, references), self.pending = zip(*self.pending, strict=True), []
            block = Record(*(torch.stack(field).cpu() for field in zip(*records, strict=True)))
            self.rounds += len(records)
            self.write("cost/recent", block.cost.nanmean(0))
            self.write("cost/mean", self._total("cost", block.cost) / self.rounds)
            self.write("experts/active", block.active_expert[-1])
            self.write("experts/switches", self._total("switches", block.switched))
            self.write("model/epochs", self._total("epochs", block.new_epoch))
            self.write("safety/fallback_rounds", self._total("fallback", block.fell_back))
            if block.skipped.ndim > 1:
                self.write("safety/skipped_rounds", self._total("skipped", block.skipped))
            for against in dict.fromkeys(name for known in references for name in known):
                rounds = [i for i, known in enumerate(references) if against in known]
                theirs = torch.stack([references[i][against] for i in rounds])
                excess = self._total(f"regret {against}", block.cost[rounds] - theirs)
                self.write_regret(against, excess)
        self.writer.flush()

    def close(self) -> None:
        try:
            self.flush()
        finally:
            self.writer.close()
