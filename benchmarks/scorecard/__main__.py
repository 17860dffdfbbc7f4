"""Measure the default, and fail if a row is worse than in benchmarks/scorecard.json."""

import argparse
import secrets
import sys
import time
from collections.abc import Sequence
from contextlib import closing
from functools import partial

from tqdm import tqdm

from torchalqc.experiments.workers import exit_on_sigterm, run_locally

from . import card
from .card import Card, Summary, figure
from .rows import ROWS, all_jobs
from .runs import Job, Run, carry_out
from .verdict import reasons_it_is_worse

SEED = 0  # of the committed figures
LARGEST_SEED = 2**20


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scorecard", description=__doc__)
    parser.add_argument(
        "--rows", nargs="+", choices=ROWS, default=list(ROWS), metavar="ROW", help=", ".join(ROWS)
    )
    parser.add_argument("--cases", action="store_true", help="also list each case of those rows")
    either = parser.add_mutually_exclusive_group()
    either.add_argument(
        "--write", action="store_true", help="rewrite the file, and the tables made from it"
    )
    either.add_argument(
        "--fresh",
        nargs="?",
        type=int,
        const=1 + secrets.randbelow(LARGEST_SEED),
        default=SEED,
        metavar="SEED",
        help="draw fresh seeds, or repeat those of an earlier draw",
    )
    options = parser.parse_args(arguments)
    if not 0 <= options.fresh <= LARGEST_SEED:
        parser.error(f"--fresh must be from 0 to {LARGEST_SEED}, got {options.fresh}")
    return options


def measure(jobs: Sequence[Job], seed: int) -> tuple[Card, list[str]]:
    """The runs of every row that these jobs fill, and the errors that they raised."""
    longest_first = sorted(range(len(jobs)), key=lambda index: -jobs[index].seconds)
    work = {str(index): partial(carry_out, jobs[index], seed) for index in longest_first}
    outcomes, layout = {}, "{percentage:3.0f}%|{bar}| {elapsed} so far, about {remaining} left"
    bar = tqdm(total=sum(job.seconds for job in jobs), bar_format=layout, smoothing=0, leave=False)
    with bar, exit_on_sigterm(), closing(run_locally(work, None)) as finished:
        for key, outcome in finished:
            outcomes[int(key)] = outcome
            bar.update(jobs[int(key)].seconds)

    found, errors = {}, []
    for index, job in enumerate(jobs):
        outcome = outcomes[index]
        if isinstance(outcome, BaseException):  # its process died
            lost = [Run.failed(case) for case in job.cases]
            outcome = dict.fromkeys(job.rows, lost), [f"{job.rows[0]}: {outcome!r}"]
        for row, runs in outcome[0].items():
            found.setdefault(row, []).extend(runs)
        errors += outcome[1]
    return found, errors


def line(title: str, runs: Sequence[Run], before: Sequence[Run]) -> str:
    now = Summary.of(runs)
    figures = [figure(value) for value in now[:3]]
    if before and runs != before:
        pairs = zip(figures, Summary.of(before), strict=False)
        figures = [f"{new} ({figure(old)})" for new, old in pairs]
    columns = "".join(f"{each:>17}" for each in figures)
    return f"{title:44.44}{columns}{now.runs:6}{now.diverged:9}{now.raised:7}"


def report(found: Card, stored: Card, cases: bool) -> list[str]:
    """Print the rows, and return a complaint for each that is worse."""
    print(
        f"{'row (stored figure, if it differs)':44}{'median':>17}{'90%':>17}{'worst':>17}", end=""
    )
    print("  runs diverged raised")
    complaints = []
    for row in (row for row in ROWS if row in found):
        runs, before = found[row], stored.get(row, [])
        print(line(row, runs, before))
        for case in dict.fromkeys(run.case for run in runs) if cases else ():
            own = ([run for run in each if run.case == case] for each in (runs, before))
            print(line(f"  {case}", *own))
        if not before:
            complaints.append(f"{row} has no stored figures")
        elif reasons := reasons_it_is_worse(before, runs, ROWS[row].counts):
            complaints.append(f"{row} is worse: {', and '.join(reasons)}")
    return complaints


def main(arguments: Sequence[str] | None = None) -> int:
    options, began = parse(arguments), time.monotonic()
    stored = card.read(card.STORED) if card.STORED.exists() else {}
    if options.fresh != SEED:
        print(f"Fresh seeds, which --fresh {options.fresh} repeats", flush=True)
    jobs = [job for job in all_jobs() if set(job.rows) & set(options.rows)]
    found, errors = measure(jobs, options.fresh)
    complaints = report(found, stored, options.cases)
    print(*(f"Raised: {error}" for error in errors), *complaints, sep="\n")
    print(f"It took {(time.monotonic() - began) / 60:.1f} minutes.")
    if options.write:
        card.write(stored | found, card.STORED)
        for path, text in card.pages(stored | found).items():
            path.write_text(text, "utf-8")
        print("The file and the tables have been rewritten.")
        return 0
    if not complaints:
        print("No row is worse by more than chance.")
    return int(bool(complaints))


if __name__ == "__main__":
    sys.exit(main())
