"""The stored scorecard, and the tables that are written from it."""

import json
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .rows import ROWS
from .runs import Run

ROOT = Path(__file__).parents[2]
STORED = ROOT / "benchmarks" / "scorecard.json"
MARKED = re.compile(r"(?<=<!-- scorecard -->\n\n).*?(?=\n\n<!-- end of scorecard -->)", re.S)
Card = dict[str, list[Run]]
# The rows that the README shows, each with its problem and its rival
HEADLINES = {
    "loops": ("Eleven process loops, learning included", "PID, tuned in hindsight"),
    "loops-late": ("The same, in the last third of the run", "PID, tuned in hindsight"),
    "population-fallback": ("Forty random loops, starting beside a PI", "That cautious PI alone"),
    "balancing": ("Three unstable nonlinear plants, from a rough gain", "LQR on the true model"),
}


class Summary(NamedTuple):
    median: float
    ninetieth: float  # percentile
    worst: float
    mean: float
    runs: int
    diverged: int
    raised: int
    worst_case: str

    @classmethod
    def of(cls, runs: Sequence[Run]) -> "Summary":
        scores, worst = [run.score for run in runs], max(runs, key=lambda run: run.score)
        return cls(
            median=float(np.median(scores)),
            ninetieth=float(np.quantile(scores, 0.9, method="inverted_cdf")),
            worst=worst.score,
            mean=float(np.mean(scores)),
            runs=len(runs),
            diverged=sum(run.diverged for run in runs),
            raised=sum(run.raised for run in runs),
            worst_case=worst.case,
        )


def read(path: Path) -> Card:
    return {
        row: [
            Run(case, math.inf if score is None else score, *flags) for case, score, *flags in runs
        ]
        for row, runs in json.loads(path.read_text("utf-8")).items()
    }


def write(card: Card, path: Path) -> None:
    """Each run is a line: its case, its score or null, whether it diverged, whether it raised."""

    def line(run: Run) -> str:
        score = run.score if math.isfinite(run.score) else None
        return "  " + json.dumps(run._replace(score=score), ensure_ascii=False)

    rows = [
        f'"{row}": [\n' + ",\n".join(map(line, card[row])) + "\n]" for row in ROWS if row in card
    ]
    path.write_text("{\n" + ",\n".join(rows) + "\n}\n", "utf-8")


def figure(value: float) -> str:
    """Three digits, of which at most three follow the point."""
    if not math.isfinite(value):
        return "∞"
    if abs(value) >= 1e6:
        return f"{value:.1e}"
    decimals = 3 - len(str(int(abs(value)))) if abs(value) >= 1 else 3
    return f"{value:,.{max(decimals, 0)}f}" if value else "0"


def markdown(header: Sequence[str], lines: Iterable[Sequence[object]]) -> str:
    rows = [header, ["---"] * len(header), *lines]
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in rows)


def headline_table(card: Card) -> str:
    lines = []
    for name, titles in HEADLINES.items():
        found = Summary.of(card[name])
        lines.append([*titles, f"{found.median:.2f}", f"{found.worst:.2f}"])
    return markdown(["problem", "rival", "our cost over the rival's", "in the worst run"], lines)


def full_table(card: Card) -> str:
    lines = []
    for name, row in ROWS.items():
        found = Summary.of(card[name])
        title = f"`{name}`: {row.problem}. {row.measure}"
        worst = figure(found.worst) + (f" ({found.worst_case})" if found.worst else "")
        usual = (figure(value) for value in (found.mean, found.median, found.ninetieth))
        lines.append([title, *usual, worst, found.runs, found.diverged, found.raised])
    return markdown(["row", "mean", "median", "90%", "worst", "runs", "diverged", "raised"], lines)


def pages(card: Card) -> dict[Path, str]:
    """What each page that has a table should hold."""
    tables = {"README.md": headline_table(card), "docs/benchmarks.md": full_table(card)}
    found = {}
    for name, table in tables.items():
        before, after = MARKED.split((ROOT / name).read_text("utf-8"))
        found[ROOT / name] = before + table + after
    return found
