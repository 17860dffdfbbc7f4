"""Readings in a log that cannot be the plant's: a logger's error values, spikes, and a cut line."""

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

FEWEST_ROWS = 30  # from which a log shows what is usual
# An error value, such as −9999, lies this many times the range of the other values outside it, and
# is in at most this share of the rows.
FAR, MOST = 15.0, 0.4
# A spike leaves its neighbours by this many times a large change, and is back within two rows.
SPIKE, LARGE, WINDOW = 15.0, 0.9, 5
ECHO = 64  # rows after a pulse of an input, in which a spike may be the plant's answer


def wild_readings(values: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """A mask over `values`, (rows, columns). Only `measured` columns can have spikes."""
    wild = np.zeros(values.shape, bool)
    if len(values) < FEWEST_ROWS:
        return wild
    pulsed = np.zeros(len(values), bool)
    for j in np.argsort(measured, kind="stable"):  # the inputs first
        rows = np.flatnonzero(~np.isnan(values[:, j]))
        wild[rows, j] = _error_values(values[rows, j])
        rows = rows[~wild[rows, j]]
        if len(rows) < FEWEST_ROWS:
            continue
        column = values[rows, j]
        if measured[j]:
            # The newest row may come first, so the answer to a pulse may lie on either side of it.
            wild[rows, j] = _spikes(column) & ~maximum_filter1d(pulsed, 2 * ECHO)[rows]
        else:
            pulsed[rows] |= _off_course(column) > np.ptp(column) / SPIKE
    return wild


def _error_values(column: np.ndarray) -> np.ndarray:
    """The least value, the greatest, or both."""
    levels = np.unique(column)
    for first, last in ((1, -2), (1, -1), (0, -2)):
        if len(levels) + last > first:
            low, high = levels[first], levels[last]
            outside = (column < low) | (column > high)
            gaps = np.maximum(low - column[outside], column[outside] - high)
            if gaps.min() > FAR * (high - low) and outside.mean() < MOST:
                return outside
    return np.zeros(len(column), bool)


def _off_course(column: np.ndarray) -> np.ndarray:
    """A running median keeps steps and ramps, so only what comes and goes is left."""
    return abs(column - median_filter(column, WINDOW, mode="mirror"))


def _spikes(column: np.ndarray) -> np.ndarray:
    changes = abs(np.diff(column, prepend=column[0]))
    if not changes.any():
        return changes > 0
    # A plant that moves quickly just there, as one that is running away does, has no spike.
    nearby = median_filter(changes, 2 * WINDOW - 1, mode="mirror")
    usual = np.maximum(np.quantile(changes[changes > 0], LARGE), nearby)
    return _off_course(column) > SPIKE * usual
