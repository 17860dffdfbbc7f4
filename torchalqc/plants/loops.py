"""Published process loops, seen through noisy sensors, in deviations from their operating points.

Loads step on the actions, by up to 0.6. A sensor's noise is 2% of what unit actions do to it.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from .noise import GaussianNoise, StepNoise
from .system import LinearSystem

LOAD, SENSOR_NOISE = 0.6, 0.02


def _loop(name: str, dt: float, rows: list[Any]) -> LinearSystem:
    """Each entry is a gain, the time constants of its lags, and a dead time."""
    model = SimpleNamespace(
        ninputs=len(rows[0]),
        dt=0,
        num=[[[gain] for gain, _, _ in row] for row in rows],
        den=[[np.prod(lags) * np.poly(-1 / np.array(lags)) for _, lags, _ in row] for row in rows],
    )
    return LinearSystem.from_transfer_function(
        model,
        dt,
        dead_time=[[round(delay / dt) for _, _, delay in row] for row in rows],
        noise=StepNoise(LOAD),
        sensor_noise=GaussianNoise(SENSOR_NOISE * np.linalg.norm(model.num, axis=(1, 2))),
        name=name,
    )


def mostly_delay() -> LinearSystem:
    """exp(−s) / (0.3 s + 1), from Åström and Hägglund's test batch for PID tuning."""
    return _loop("mostly_delay", 0.1, [[(1, (0.3,), 1)]])


def four_lags() -> LinearSystem:
    """1 / (s + 1)⁴, from the same batch."""
    return _loop("four_lags", 0.25, [[(1, (1, 1, 1, 1), 0)]])


def wood_berry() -> LinearSystem:
    """Wood and Berry's methanol-water column (1973), in minutes.

    Measured: the top and bottom compositions. Actions: reflux and steam.
    """
    top, bottom = [(12.8, (16.7,), 1), (-18.9, (21,), 3)], [(6.6, (10.9,), 7), (-19.4, (14.4,), 3)]
    return _loop("wood_berry", 1, [top, bottom])


def four_tanks() -> LinearSystem:
    """Johansson's quadruple tank (2000) at its minimum-phase point, in seconds.

    Measured: the two lower levels. Actions: the two pumps' voltages.
    """
    left, right = [(2.6, (62,), 0), (1.5, (23, 62), 0)], [(1.4, (30, 90), 0), (2.8, (90,), 0)]
    return _loop("four_tanks", 5, [left, right])


PROCESS_LOOPS: dict[str, Callable[[], LinearSystem]] = {
    make.__name__: make for make in (mostly_delay, four_lags, wood_berry, four_tanks)
}
