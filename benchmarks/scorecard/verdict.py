"""Whether a row is worse than before by more than chance.

The smallest change to a controller sends each run down another path, so scores differ even on the
same seeds. Runs are compared in pairs, and a row is worse if its scores have risen as a whole, if
its worst run stands far outside the old tail, or if more runs fail.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.stats

from .runs import Run

CHANCE = (
    0.001  # of a false verdict from one test, which makes a few in a hundred for the whole card
)
TAIL_SHARE, FEWEST_IN_TAIL = 0.1, 5  # of the runs, from which the tail's length is estimated


def reasons_it_is_worse(before: Sequence[Run], now: Sequence[Run], counts: bool) -> list[str]:
    """Empty if it is not. `counts` is that of the row."""
    if [run.case for run in before] != [run.case for run in now]:
        return ["its cases have changed"]
    # asinh is linear for small scores and logarithmic for large ones, and takes negative ones.
    old, new = (np.arcsinh([run.score for run in runs]) for runs in (before, now))
    both = np.isfinite(old) & np.isfinite(new)
    tests = {
        "its scores have risen": _has_risen(new[both] - old[both]),
        "its worst run is far worse": not counts and _is_past_the_tail(old[both], new[both]),
        "more runs diverge or raise": _fails_more(before, now),
    }
    return [reason for reason, holds in tests.items() if holds]


def _has_risen(changes: np.ndarray) -> bool:
    """Wilcoxon's test bears heavy tails, and Student's can decide on a handful of runs."""
    if len(changes) < 2 or not changes.any():
        return False
    if np.ptp(changes) == 0:
        return changes[0] > 0
    by_rank = scipy.stats.wilcoxon(changes, alternative="greater").pvalue
    by_mean = scipy.stats.ttest_1samp(changes, 0, alternative="greater").pvalue
    return min(by_rank, by_mean) < CHANCE


def _is_past_the_tail(old: np.ndarray, new: np.ndarray) -> bool:
    """In an exponential tail of length β, one sample's maximum passes another's by d with a
    chance of about exp(−d / β). β is the mean excess of the largest scores over the next."""
    count = max(math.ceil(TAIL_SHARE * len(old)), FEWEST_IN_TAIL)
    if len(old) <= count:
        return False
    tail = np.sort(old)[-count - 1 :]
    return new.max() - old.max() > -math.log(CHANCE) * (tail[1:] - tail[0]).mean()


def _fails_more(before: Sequence[Run], now: Sequence[Run]) -> bool:
    """Where no run failed, one is too many. Elsewhere this is McNemar's exact test."""
    old, new = (np.array([run.diverged or run.raised for run in runs]) for runs in (before, now))
    if not old.any():
        return new.any()
    broken, mended = (new & ~old).sum(), (old & ~new).sum()
    return scipy.stats.binom.sf(broken - 1, broken + mended, 0.5) < CHANCE
