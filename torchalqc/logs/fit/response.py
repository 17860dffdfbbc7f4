"""Step responses with their uncertainty, and the gain, time constant and dead time of each.

The last two are those of K (1 − exp(−(t − θ) / τ)) fitted to the model's response, in rounds.
"""

import math
from itertools import repeat
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import least_squares

from .predictor import Predictor

DRAWS = 200
INTERVAL = (2.5, 97.5)  # percent
FEWEST, MOST = 64, 4096  # rounds of a response
SETTLED = 0.003  # of its size: the most that it may move in its last third
CLEAR = 0.8  # of the band's width, so about three deviations: chance gets there seldom
POINTS = 120  # at which the first-order form is fitted
MISFIT = 0.1  # of the gain, past which that form misses the shape
DIGITS = 2  # of a dead time in rounds. The solver only comes near its bound of zero.
RUN_AWAY = 100.0  # times its size at half the time, from which a response grows without bound
LARGEST = 1e100  # at which an unstable draw is cut off


class Estimate(NamedTuple):
    value: float
    low: float
    high: float

    @classmethod
    def of(cls, draws: np.ndarray) -> "Estimate":
        low, high = np.percentile(draws, INTERVAL)
        return cls(float(draws[0]), float(min(low, draws[0])), float(max(high, draws[0])))

    def times(self, factor: float) -> "Estimate":
        return Estimate(*(factor * each for each in self))


class Response(NamedTuple):
    shape: str  # "first_order", "other", "no_effect", "does_not_settle" or "runs_away"
    gain: Estimate | None = None
    time_constant: Estimate | None = None
    dead_time: Estimate | None = None
    slope: Estimate | None = None  # a round, just past any dead time, if it does not settle


def step_responses(model: Predictor, du: int, longest: int) -> np.ndarray:
    """(draws, inputs, measurements, rounds), for the actions and then the context.

    They run until all have settled, or for about as long as the `longest` stretch of the log.
    """
    dx, features = model.weights.shape
    steps = torch.eye(model.signals - dx, dtype=torch.float64).expand(DRAWS, -1, -1)
    curves = [steps.new_zeros(*steps.shape[:2], dx)]
    rest, held = steps.new_zeros(*steps.shape[:2], features), steps.tensor_split([du], -1)
    for x in model.drawn(DRAWS).run(rest, curves[0], repeat((held[0], held[1]))):
        curves.append(x.nan_to_num(LARGEST).clamp(-LARGEST, LARGEST))
        if len(curves) % FEWEST == 0:
            fitted = torch.stack([curve[0] for curve in curves], -1).numpy()
            if len(curves) >= min(2 * longest, MOST) or _settled(fitted, SETTLED).all():
                break
    return torch.stack(curves, -1).numpy()


def _settled(curves: np.ndarray, share: float) -> np.ndarray:
    tail = curves[..., -curves.shape[-1] // 3 :]
    return np.ptp(tail, axis=-1) <= share * abs(curves).max(-1)


def describe(curves: np.ndarray, longest: int) -> Response:
    """One pair's response, from its (draws, rounds)."""
    low, high = np.percentile(curves, INTERVAL, 0)
    halfway = abs(curves[0, : curves.shape[1] // 2]).max()
    if abs(curves[0, -1]) > min(RUN_AWAY * halfway, LARGEST / 2):
        return Response("runs_away")
    if not (abs(curves[0]) > CLEAR * (high - low)).any():
        return Response("no_effect", Estimate.of(curves[:, -1]))
    gain = Estimate.of(curves[:, -1])
    lags = np.array([_first_order(curve) for curve in curves])
    if not _settled(curves[0], 10 * SETTLED) or lags[0, 0] > longest / 2:
        slope = np.diff(curves[:, FEWEST // 2 : FEWEST]).mean(-1)
        return Response("does_not_settle", slope=Estimate.of(slope))
    if gain.low <= 0 <= gain.high:
        return Response("other", gain)
    shape = "first_order" if lags[0, 2] < MISFIT else "other"
    return Response(shape, gain, Estimate.of(lags[:, 0]), Estimate.of(lags[:, 1]))


def first_order(rounds: np.ndarray, time_constant: float, dead_time: float) -> np.ndarray:
    return -np.expm1(-np.maximum(rounds - dead_time, 0) / time_constant)


def _first_order(curve: np.ndarray) -> tuple[float, float, float]:
    """τ, θ, and the largest misfit as a share of the gain."""
    curve = (curve / (curve[-1] or 1)).clip(-10, 10)
    # Smith's method gives a start: the form passes 28% at θ + τ/3, and 63% at θ + τ.
    early, late = ((curve >= share).argmax() for share in (0.283, 0.632))
    lag = max(1.5 * (late - early), 0.5)
    end = min(len(curve) - 1, math.ceil(late + 4 * lag + 4))
    rounds = np.unique(np.linspace(0, end, POINTS).round().astype(int))
    found = least_squares(
        lambda p: first_order(rounds, *p) - curve[rounds],
        [lag, max(late - lag - 0.5, 0.01)],
        bounds=([0.01, 0], np.inf),
        xtol=1e-4,
        ftol=1e-5,
    )
    return found.x[0], round(found.x[1], DIGITS), abs(found.fun).max()
