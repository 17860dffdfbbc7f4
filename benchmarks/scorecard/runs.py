"""What a harness is, and how its runs are carried out.

A harness takes a list of cases and a seed, and plays them as one batch. Run i depends only on
`cases[i]` and on `seed + i`, so any part of a batch can be played again by itself.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchalqc import AdaptiveController, LinearSystem, simulate
from torchalqc.controllers import Record
from torchalqc.experiments import Result

DIVERGED = 100  # times the rival's cost over the last quarter of a run
LOOK = 10  # rounds between calls of diagnose(), whose findings last longer than that


class Case(NamedTuple):
    plant: str
    variant: str = ""  # such as the cost, the noise or the fault

    def __str__(self) -> str:
        return f"{self.plant}, {self.variant}" if self.variant else self.plant


class Scores(NamedTuple):
    """What a harness returns. Each array has one entry for each run."""

    by_row: dict[str, np.ndarray]
    diverged: np.ndarray
    refused: np.ndarray  # a round was skipped, where a lone controller would have raised


class Run(NamedTuple):
    case: str
    score: float  # lower is better, and it is infinite if the run has none
    diverged: bool = False
    raised: bool = False

    @classmethod
    def failed(cls, case: Case) -> "Run":
        return cls(str(case), np.inf, raised=True)


class Job(NamedTuple):
    harness: Callable[[Sequence[Case], int], Scores]
    cases: Sequence[Case]
    rows: tuple[str, ...]  # that it adds runs to
    seconds: float  # roughly, so that long jobs can start first


def carry_out(job: Job, seed: int) -> tuple[dict[str, list[Run]], list[str]]:
    """The runs of each row, and the errors. A batch that raises is halved to find who did."""
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            scores = job.harness(job.cases, seed)
    except Exception as error:
        if len(job.cases) == 1:
            failed = Run.failed(job.cases[0])
            return {row: [failed] for row in job.rows}, [f"{failed.case}, seed {seed}: {error!r}"]
        half = len(job.cases) // 2
        first, first_errors = carry_out(job._replace(cases=job.cases[:half]), seed)
        second, second_errors = carry_out(job._replace(cases=job.cases[half:]), seed + half)
        errors = first_errors + second_errors or [f"only as a batch, from seed {seed}: {error!r}"]
        return {row: first[row] + second[row] for row in job.rows}, errors

    def runs(row: str) -> list[Run]:
        columns = zip(job.cases, scores.by_row[row], scores.diverged, scores.refused, strict=True)
        return [
            Run(str(case), rounded(score), bool(diverged), bool(refused))
            for case, score, diverged, refused in columns
        ]

    return {row: runs(row) for row in job.rows}, []


def rounded(score: float) -> float:
    """To the five digits that are stored."""
    return float(f"{float(score):.5g}") if np.isfinite(score) else np.inf


def has_diverged(paid: np.ndarray, rival: np.ndarray) -> np.ndarray:
    """From each round's cost, of shape (rounds, runs). A cost that is NaN has diverged too."""
    late = slice(-len(paid) // 4, None)
    return ~(paid[late].mean(0) <= DIVERGED * rival[late].mean(0))


def in_batches(cases: Sequence[Case], size_of: Callable[[Case], Any]) -> list[list[Case]]:
    """The cases whose plants have the same sizes, which can share a batch."""
    batches: dict[Any, list[Case]] = {}
    for case in cases:
        batches.setdefault(size_of(case), []).append(case)
    return list(batches.values())


def play(plant: LinearSystem, controller: Any, cost: Any, steps: int, **options: Any) -> Result:
    return simulate(plant, controller, cost, steps, regret=False, progress=False, **options)


class Watched(AdaptiveController):
    """The default, with a note of what a user who looks now and then would have seen.

    Attributes:
        first_seen: For each member, the round in which each serious finding first showed.
        refused: Whether each member has had a round skipped.
    """

    def __init__(self, *sizes: int, **options: Any) -> None:
        super().__init__(*sizes, **options)
        self.first_seen: list[dict[str, int]] = [{} for _ in range(self.batch)]
        self.refused = np.zeros(self.batch, bool)

    def update(self, *arguments: Any, **options: Any) -> Record:
        record = super().update(*arguments, **options)
        self.refused |= record.skipped.cpu().numpy()
        if self.clock % LOOK == 0:
            for finding in self.diagnose():
                if finding.serious:
                    self.first_seen[finding.member].setdefault(finding.code, int(self.clock))
        return record

    def alarms(self) -> np.ndarray:
        """How many kinds of serious finding each member has had."""
        return np.array([len(codes) for codes in self.first_seen])
