"""Simulates process loops: noisy sensors, dead time, steps in setpoints and loads, and quirks.

`simulate` serves linear plants and one controller. These loops have valves that are not linear, a
PID beside the controller, and hundreds of PIDs at once while one is tuned. Every signal has the
shape (runs, channels, candidates), and measurements are in typical steps of their setpoint.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
import scipy.signal
import scipy.special

LOW, MIDDLE, HIGH = 0.0, 50.0, 100.0  # of each action
MOVE_WEIGHT = 1e-3  # on each squared change of an action
ORDER = 4  # of an element at most


class Element(NamedTuple):
    """numerator(s) / denominator(s) · exp(−delay s) from one action to one sensor, in rounds."""

    numerator: np.ndarray
    denominator: np.ndarray
    delay: int

    @property
    def gain(self) -> float:
        """At rest, or for an integrator that of its slope."""
        return self.numerator[-1] / np.trim_zeros(self.denominator, "b")[-1]

    def sampled(self) -> tuple[np.ndarray, np.ndarray]:
        """The b and a of y' = Σ b[k] u[t − k] − Σ a[k] y[t − k], for an action that is held."""
        (b,), a, _ = scipy.signal.cont2discrete((self.numerator, self.denominator), 1.0)
        return np.pad(b[1:], (0, ORDER + 1 - len(b))), np.pad(a[1:], (0, ORDER + 1 - len(a)))


def lags(*time_constants: float) -> np.ndarray:
    """The polynomial Π (time constant · s + 1)."""
    product = np.ones(1)
    for each in time_constants:
        product = np.polymul(product, [each, 1])
    return product


def steps(
    random: np.random.Generator, shape: tuple[int, int], size: float, hold: tuple[int, int]
) -> np.ndarray:
    """Levels that are uniform on ±size, each held for a random time: (rounds, channels)."""
    levels = random.uniform(-size, size, (shape[0] // hold[0] + 1, shape[1]))
    return levels.repeat(random.integers(*hold, len(levels)), 0)[: shape[0]]


class Loop(NamedTuple):
    """One run. It has as many actions as sensors, and its series are (rounds + 1, channels)."""

    elements: Sequence[Sequence[Element]]  # by sensor and action
    setpoints: np.ndarray
    loads: np.ndarray  # added to the actions
    noise: np.ndarray
    zero: np.ndarray  # a sensor reads zero + unit · y
    unit: np.ndarray
    power: int = 2  # of the error in the cost
    first_action: float = MIDDLE
    first_level: float = 0.0
    valve_range: float = 1.0  # the gain at the valve's top over that at its bottom
    backlash: float = 0.0  # half of the valve's play
    fouling: float = 0.0  # the share of the gain that is lost by the end
    sensor_period: int = 1  # rounds between new readings


class Player(Protocol):
    def act(self, t: int, reading: np.ndarray) -> np.ndarray: ...

    def learn(
        self, t: int, reading: np.ndarray, u: np.ndarray, next_reading: np.ndarray
    ) -> None: ...


class Trace(NamedTuple):
    """Each has the shape (rounds, runs, candidates)."""

    costs: np.ndarray  # of the true error and the move
    levels: np.ndarray  # the true y of the first sensor


class Process:
    """Loops with the same number of channels and rounds, side by side."""

    def __init__(self, loops: Sequence[Loop]) -> None:
        self.loops, self.rounds = loops, len(loops[0].setpoints) - 1
        self.runs, self.channels = len(loops), len(loops[0].elements)
        self.setpoints, self.loads, self.noise = (
            np.stack([getattr(loop, name) for loop in loops], 1)[..., None]
            for name in ("setpoints", "loads", "noise")
        )
        self.gains, self._delays, sampled = (
            np.array([[[read(each) for each in row] for row in loop.elements] for loop in loops])
            for read in (lambda each: each.gain, lambda each: each.delay, Element.sampled)
        )
        self._b, self._a = np.moveaxis(sampled, (3, 4), (0, 1))[..., None]

    def column(self, field: str) -> np.ndarray:
        """A field of every loop, shaped as a signal."""
        return np.array([getattr(loop, field) for loop in self.loops]).reshape(self.runs, -1, 1)

    def run(self, player: Player, candidates: int = 1) -> Trace:
        shape = (self.runs, self.channels, candidates)
        squared, period = self.column("power") == 2, self.column("sensor_period")
        backlash, fouling = self.column("backlash"), self.column("fouling")
        curvature = np.log(self.column("valve_range")) / (HIGH - LOW)
        y = np.broadcast_to(self.column("first_level"), shape)
        last = valve = np.broadcast_to(self.column("first_action"), shape)
        pipe, memory = self._at_rest(y)
        run, _, action = np.indices(self._delays.shape)

        trace, reading = (
            Trace(*np.zeros((2, self.rounds, self.runs, candidates))),
            y + self.noise[0],
        )
        for t in range(self.rounds):
            u = np.clip(player.act(t, reading), LOW, HIGH)
            error = abs(y - self.setpoints[t])
            terms = np.where(squared, error**2, error) + MOVE_WEIGHT * (u - last) ** 2
            trace.costs[t], trace.levels[t] = terms.sum(1), y[:, 0]

            valve = np.clip(valve, u - backlash, u + backlash)
            flow = _valve_flow(valve - MIDDLE, curvature) + self.loads[t]
            pipe[t % len(pipe)] = flow * (1 - fouling * t / self.rounds)
            arriving = pipe[(t - self._delays) % len(pipe), run, action]
            # Each element is a filter in the transposed direct form.
            outputs = memory[0] + self._b[0] * arriving
            memory[:-1] = memory[1:] + self._b[1:] * arriving
            memory[-1] = 0
            memory -= self._a * outputs
            y = outputs.sum(2)

            before, reading = reading, np.where((t + 1) % period, reading, y + self.noise[t + 1])
            player.learn(t, before, u, reading)
            last = u
        return trace

    def _at_rest(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The flows on their way, and the filters' memory, after a long time at `y`.

        Only a loop with one channel starts away from zero.
        """
        level = y[:, :, None]
        flow = level * (1 + self._a.sum(0)) / self._b.sum(0)
        later = self._b * flow - self._a * level
        memory = later[::-1].cumsum(0)[::-1] - self._b * flow
        return np.tile(flow[:, 0], (self._delays.max() + 1, 1, 1, 1)), memory


def _valve_flow(opening: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """An equal-percentage valve whose slope is 1 in the middle, or a linear one."""
    if not curvature.any():
        return opening
    return opening * scipy.special.exprel(curvature * opening)
