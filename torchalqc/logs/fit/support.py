"""Whether a log's inputs moved enough, and freely enough, to show what each of them does."""

from typing import NamedTuple

import numpy as np
from scipy.signal import welch

from ...controllers.logs import Log

LAGS = 6  # of a feedback law: enough for a PID with filters
MOST_ROWS = 50_000  # of a long log, that are looked at
TOGETHER = 0.03  # of an input's movement: if the others leave less, its effect is not its own
# An action is pure feedback if a linear law leaves no more than this share of its moves, beside
# some times what the rounding of the log explains.
UNEXPLAINED, ROUNDING, MOSTLY = 1e-4, 3.0, 0.8
OWED = 2.0  # and if its own past alone leaves this many times as much
PRECISION = 1e-20  # of a variance, which is all that an exact law leaves
EVIDENT = 6.0  # standard errors, from which an action shows in its own row
LARGE = 0.05  # of its response over the next rounds, below which that hardly matters
SPECTRUM = 32  # rows in one estimate of a spectrum
SMOOTH = 0.02  # of the spectrum's peak. White noise leaves a quarter or more in its upper half
FEW_LEVELS = 10  # values, up to which a signal's steps are its settings and not its rounding


class Flaw(NamedTuple):
    code: str  # "never_moved", "moved_together", "feedback", "no_effect" or "unreliable"
    inputs: tuple[int, ...]  # the actions count first, and then the context


def flaws(log: Log) -> list[Flaw]:
    x, du, age = log.x[0].numpy(), log.u.shape[-1], log.ages()[0].numpy()
    inputs = np.c_[log.u[0].numpy(), log.context[0].numpy()]
    moves = np.diff(inputs, axis=0)[age[1:] > 0]
    moved = [int(j) for j in np.flatnonzero(moves.any(0))]
    found = [Flaw("never_moved", (j,)) for j in range(inputs.shape[1]) if j not in moved]
    for group in _collinear(moves[moves.any(1)][-MOST_ROWS:], moved):
        found += [Flaw("moved_together", group)] if group[0] < du else []
    rows = np.flatnonzero(age > LAGS)
    if len(rows) > MOST_ROWS:  # a rare move by hand is just what must not be missed
        largest = np.argsort(abs(inputs[rows] - inputs[rows - 1]).max(1))[-MOST_ROWS // 2 :]
        rows = np.union1d(rows[largest], rows[:: 2 * len(rows) // MOST_ROWS])
    for j in moved:
        others = np.c_[x, inputs[:, du:]]
        if j < du and _is_feedback(inputs[:, j], others, rows):
            found.append(Flaw("feedback", (j,)))
    return found


def shows_in_its_own_row(log: Log) -> bool:
    """Whether each row holds the reading after its action, and not the one before.

    Feedback also ties the two together. But it moves the action against the reading, whereas the
    action moves the reading the way that it goes on to move it.
    """
    x, u, context = (signal[0, -MOST_ROWS:].numpy() for signal in log[:3])
    rows = np.flatnonzero(log.ages()[0, -MOST_ROWS:].numpy()[LAGS:] >= LAGS) + LAGS
    du, dx = u.shape[1], x.shape[1]
    signals = np.c_[u, x, context]
    regressors = np.hstack([u[rows], *(signals[rows - lag] for lag in range(1, LAGS + 1))])
    regressors = np.c_[regressors, context[rows], np.ones(len(rows))]
    if len(rows) < 4 * regressors.shape[1]:
        return False
    fits = [_regress(x[rows, i], regressors) for i in range(dx)]
    weights, noise = np.array([fit[0] for fit in fits]), np.array([fit[1].std() for fit in fits])
    lagged = weights[:, du : du + LAGS * signals.shape[1]].reshape(dx, LAGS, -1)
    response = [weights[:, :du]]  # to an impulse, by rounds: (dx, du)
    for k in range(LAGS):
        echoes = (lagged[:, lag, du : du + dx] @ response[k - lag] for lag in range(k + 1))
        response.append(lagged[:, k, :du] + sum(echoes))
    at_once, later = response[0], np.sum(response[1:], 0)
    free = [_regress(u[rows, j], np.delete(regressors, j, 1))[1] for j in range(du)]
    evident = abs(at_once) * np.linalg.norm(free, axis=1) > EVIDENT * noise[:, None]
    onward = at_once * (at_once + later) > at_once**2 / 2
    return bool((evident & onward & (abs(at_once) > LARGE * abs(later))).any())


def is_smoothed(log: Log) -> bool:
    """Whether some measurement lacks the quick wiggles that any noise would give it."""
    bends = np.diff(log.x[0, -MOST_ROWS:].numpy(), 2, 0)
    power = welch(bends, nperseg=SPECTRUM, average="median", axis=0)[1]
    return bool((power[len(power) // 2 :].min(0) < SMOOTH * power.max(0)).any())


def _regress(target: np.ndarray, regressors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    size = np.sqrt((regressors**2).mean(0)) + 1e-300
    coefficients = np.linalg.lstsq(regressors / size, target, rcond=1e-10)[0] / size
    return coefficients, target - regressors @ coefficients


def _collinear(moves: np.ndarray, moved: list[int]) -> list[tuple[int, ...]]:
    groups: dict[tuple[int, ...], None] = {}
    for j in moved if len(moved) > 1 else ():
        others = [k for k in moved if k != j]
        coefficients, left = _regress(moves[:, j], moves[:, others])
        energy = (moves[:, j] ** 2).sum()
        if (left**2).sum() < TOGETHER * energy:
            shares = coefficients**2 * (moves[:, others] ** 2).sum(0) / energy
            partners = [k for k, share in zip(others, shares, strict=True) if share > TOGETHER]
            groups[tuple(sorted([j, *partners]))] = None
    return list(groups)


def _is_feedback(u: np.ndarray, signals: np.ndarray, rows: np.ndarray) -> bool:
    """Whether u follows from its own past, and from the `signals` up to its own round."""
    rows = rows[(u[rows] != u[rows - 1]) | ((u[rows] > u.min()) & (u[rows] < u.max())) | _few(u)]
    past = [signals[rows - lag] for lag in range(LAGS)]
    past += [u[rows - lag, None] for lag in range(1, LAGS + 1)]
    regressors, move = np.concatenate(past, 1), u[rows] - u[rows - 1]
    if len(rows) < 2 * regressors.shape[1] or not move.any():
        return False
    coefficients, left = _regress(u[rows] - u[rows].mean(), regressors - regressors.mean(0))
    # A smooth test signal follows from its own past too, but owes nothing to the measurements.
    own = regressors[:, -LAGS:] - regressors[:, -LAGS:].mean(0)
    alone = _regress(u[rows] - u[rows].mean(), own)[1].var()
    if alone < OWED * left.var() + PRECISION * u[rows].var():
        return False
    steps = np.r_[np.tile([_quantum(each[rows]) for each in signals.T], LAGS), [_quantum(u)] * LAGS]
    rounding = (((coefficients * steps) ** 2).sum() + steps[-1] ** 2) / 12
    energy = (move**2).mean()
    return bool(left.var() < min(UNEXPLAINED * energy + ROUNDING * rounding, MOSTLY * energy))


def _few(values: np.ndarray) -> bool:
    return len(np.unique(values[-MOST_ROWS:])) <= FEW_LEVELS


def _quantum(values: np.ndarray) -> float:
    return 0.0 if _few(values) else float(np.diff(np.unique(values[-MOST_ROWS:])).min())
