"""Eleven published process loops. The single ones are chosen members of published families."""

import numpy as np

from .process import Element, Loop, lags, steps
from .runs import Case

ROUNDS = 2100
COSTS = {"quadratic": 2, "absolute": 1}  # the power of the error
TYPICAL_STEP = 10  # of the actions, which gives each sensor its unit
SETPOINTS, LOADS = (15, (100, 250)), (6, (150, 450))  # in units of the actions, and their holds
SENSOR_NOISE, SENSOR_ZERO = 0.02, 8  # in that unit


def lag(gain: float, *time_constants: float, delay: float = 0) -> tuple:
    return np.array([gain]), lags(*time_constants), delay


# The length of a round, and the transfer functions by sensor and action, in the source's time
PLANTS = {
    # Åström and Hägglund's test batch for PID tuning, and their oscillatory benchmark system
    "lag_and_delay": (0.5, [[lag(1, 10, delay=1)]]),
    "mostly_delay": (0.1, [[lag(1, 0.3, delay=1)]]),
    "four_lags": (0.25, [[lag(1, 1, 1, 1, 1)]]),
    "inverse_response": (0.25, [[(lags(-1), lags(1, 1, 1), 0)]]),
    "very_slow": (1, [[lag(1, 100, 100, delay=1)]]),
    "resonant": (0.1, [[(lags(), np.polymul(lags(1), [0.25, 0.1, 1]), 0)]]),
    # Wood and Berry's methanol-water column (1973)
    "wood_berry": (
        1,
        [
            [lag(12.8, 16.7, delay=1), lag(-18.9, 21, delay=3)],
            [lag(6.6, 10.9, delay=7), lag(-19.4, 14.4, delay=3)],
        ],
    ),
    # Vinante and Luyben's column (1972)
    "vinante_luyben": (
        0.5,
        [
            [lag(-2.2, 7, delay=1), lag(1.3, 7, delay=0.3)],
            [lag(-2.8, 9.5, delay=1.8), lag(4.3, 9.2, delay=0.35)],
        ],
    ),
    # Johansson's quadruple tank (2000), at its minimum-phase point and at the other
    "four_tanks": (5, [[lag(2.6, 62), lag(1.5, 23, 62)], [lag(1.4, 30, 90), lag(2.8, 90)]]),
    "four_tanks_inverse": (
        10,
        [[lag(1.5, 63), lag(2.5, 39, 63)], [lag(2.5, 56, 91), lag(1.6, 91)]],
    ),
    # The Shell heavy-oil fractionator (Prett and Morari, 1987)
    "shell_fractionator": (
        4,
        [
            [lag(4.05, 50, delay=27), lag(1.77, 60, delay=28), lag(5.88, 50, delay=27)],
            [lag(5.39, 50, delay=18), lag(5.72, 60, delay=14), lag(6.9, 40, delay=15)],
            [lag(4.38, 33, delay=20), lag(4.42, 44, delay=22), lag(7.2, 19)],
        ],
    ),
}
CASES = [Case(name, cost) for name in PLANTS for cost in COSTS]


def channels(case: Case) -> int:
    return len(PLANTS[case.plant][1])


def build(case: Case, random: np.random.Generator) -> Loop:
    dt, rows = PLANTS[case.plant]
    gains = np.array([[numerator[-1] for numerator, _, _ in row] for row in rows])
    units = TYPICAL_STEP * np.linalg.norm(gains, axis=1)

    def in_rounds(polynomial: np.ndarray) -> np.ndarray:
        return polynomial / dt ** np.arange(len(polynomial))[::-1]

    elements = [
        [
            Element(in_rounds(top) / unit, in_rounds(bottom), round(delay / dt))
            for top, bottom, delay in row
        ]
        for row, unit in zip(rows, units, strict=True)
    ]
    shape = (ROUNDS + 1, len(rows))
    return Loop(
        elements,
        setpoints=steps(random, shape, *SETPOINTS) @ gains.T / units,
        loads=steps(random, shape, *LOADS),
        noise=random.normal(0, SENSOR_NOISE, shape),
        zero=SENSOR_ZERO * units,
        unit=units,
        power=COSTS[case.variant],
    )
