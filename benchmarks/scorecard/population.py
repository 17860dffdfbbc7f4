"""Random loops with one sensor: every family of dynamics, with every quirk of ordinary plants.

Each seed draws other time constants, units, noise, setpoints and loads.
"""

import numpy as np

from .process import Element, Loop, lags, steps
from .runs import Case

ROUNDS = 1800
GAIN = 0.1  # so that a step of 10 in the action is a typical step of the setpoint
FAMILIES = ("lag", "three lags", "inverse response", "oscillating", "integrating")
QUIRKS = {
    "no quirk": lambda loop, random: {},
    "cold start": lambda loop, random: {"first_action": 0.0, "first_level": -5.0},
    "quiet sensor": lambda loop, random: {"noise": loop.noise / 100},
    "curved valve": lambda loop, random: {"valve_range": 4.0},
    "backlash": lambda loop, random: {"backlash": 1.0},
    "slow sensor": lambda loop, random: {"sensor_period": 5},
    "wandering load": lambda loop, random: {
        "loads": loop.loads + random.normal(0, 0.2, loop.loads.shape).cumsum(0)
    },
    "fouling": lambda loop, random: {"fouling": 0.6},
}
CASES = [Case(family, quirk) for family in FAMILIES for quirk in QUIRKS]


def log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return low * (high / low) ** random.random()


def element(family: str, random: np.random.Generator) -> Element:
    slowest, numerator = log_uniform(random, 5, 40), lags()

    def quicker(least: float, most: float) -> float:
        return slowest * random.uniform(least, most)

    if family == "lag":
        denominator = lags(slowest)
    elif family == "three lags":
        denominator = lags(slowest, quicker(0.2, 0.6), quicker(0.05, 0.2))
    elif family == "inverse response":
        numerator, denominator = lags(-quicker(0.1, 0.5)), lags(slowest, quicker(0.2, 0.6))
    elif family == "oscillating":
        frequency, damping = 3 / slowest, random.uniform(0.15, 0.5)
        denominator = np.array([frequency**-2, 2 * damping / frequency, 1])
    else:
        denominator = np.polymul([slowest, 0], lags(quicker(0.05, 0.3)))
    return Element(GAIN * numerator, denominator, min(int(quicker(0, 0.6)), 20))


def build(case: Case, random: np.random.Generator) -> Loop:
    shape, size = (ROUNDS + 1, 1), log_uniform(random, 0.01, 100)
    loop = Loop(
        [[element(case.plant, random)]],
        setpoints=steps(random, shape, 1.5, (120, 300)),
        loads=steps(random, shape, 5, (200, 500)),
        noise=random.normal(0, log_uniform(random, 0.005, 0.05), shape),
        zero=size * random.uniform(-30, 30, 1),
        unit=size * random.choice([-1, 1], 1),
    )
    return loop._replace(**QUIRKS[case.variant](loop, random))
