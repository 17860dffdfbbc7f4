"""The rival on process loops: PID with anti-windup, tuned in hindsight on the very same run."""

from typing import NamedTuple

import numpy as np
import scipy.optimize

from .process import HIGH, LOW, Process

# The cross-entropy method, on the logarithms of the settings. Candidates are for each channel.
CANDIDATES, ELITE, GENERATIONS = 80, 10, 16
FIRST_MEAN = np.log([1.5, 20, 3, 2, 0.7, 10])
FIRST_SPREAD = np.array([1.6, 1.3, 1.5, 1.2, 0.4, 1.5])
KEPT_SPREAD, ELITE_SPREAD = 0.4, 0.7  # their sum is above 1, or the search would close in early


class Settings(NamedTuple):
    """Each is shaped as a signal, with one channel for each action. Times are in rounds."""

    loop_gain: np.ndarray  # the proportional gain times the plant's
    integral_time: np.ndarray
    derivative_time: np.ndarray
    filter_time: np.ndarray  # of the measurement
    setpoint_weight: np.ndarray
    tracking_time: np.ndarray  # of the anti-windup

    def cautious(self) -> "Settings":
        """What one finds on a plant: a PI with a third of the gain, and a slower integral."""
        zero = np.zeros_like(self.loop_gain)
        slower = 2 * self.integral_time
        return Settings(self.loop_gain / 3, slower, zero, zero, zero + 1, np.sqrt(slower))


class PID:
    """One loop for each action, on the sensor that Bristol's relative gains pair it with."""

    def __init__(self, process: Process, settings: Settings) -> None:
        self.process, self.settings = process, settings
        self.runs = np.arange(process.runs)[:, None]
        self.sensors = np.array([_paired_sensors(gains) for gains in process.gains])
        plant_gain = process.gains[self.runs, self.sensors, np.arange(process.channels)]
        self.gain = settings.loop_gain / plant_gain[..., None]
        self.integral = process.column("first_action")

    def act(self, t: int, reading: np.ndarray) -> np.ndarray:
        settings = self.settings
        y, setpoint = (
            each[self.runs, self.sensors] for each in (reading, self.process.setpoints[t])
        )
        if t == 0:
            self.first = self.filtered = y
        slope = (y - self.filtered) / (1 + settings.filter_time)
        self.filtered = self.filtered + slope
        aim = self.first + settings.setpoint_weight * (setpoint - self.first)
        error = aim - self.filtered - settings.derivative_time * slope
        self.wanted = self.integral + self.gain * error
        self.integral = self.integral + self.gain * (setpoint - y) / settings.integral_time
        return np.clip(self.wanted, LOW, HIGH)

    def learn(self, t: int, reading: np.ndarray, u: np.ndarray, next_reading: np.ndarray) -> None:
        """Back-calculation: pull the integral toward the action `u` that was applied."""
        tracking_time = np.maximum(self.settings.tracking_time, 1)
        self.integral = self.integral + (u - self.wanted) / tracking_time


def _paired_sensors(gains: np.ndarray) -> np.ndarray:
    relative = gains * np.linalg.inv(gains).T
    return scipy.optimize.linear_sum_assignment(abs(np.log(np.maximum(relative, 1e-9))).T)[1]


def tune(process: Process) -> Settings:
    """The settings that cost least. All runs get the same draws, so none depends on another."""
    random, candidates = np.random.default_rng(0), CANDIDATES * process.channels
    mean, spread = (each.reshape(-1, 1, 1, 1) for each in (FIRST_MEAN, FIRST_SPREAD))
    best = mean = mean + np.zeros((process.runs, process.channels, 1))
    for _ in range(GENERATIONS):
        draws = random.normal(size=(len(mean), 1, process.channels, candidates - 1))
        tried = np.concatenate([best, mean + spread * draws], -1)
        costs = process.run(PID(process, Settings(*np.exp(tried))), candidates).costs.mean(0)
        elite = np.take_along_axis(tried, costs.argsort()[None, :, None, :ELITE], -1)
        best, mean = elite[..., :1], elite.mean(-1, keepdims=True)
        spread = KEPT_SPREAD * spread + ELITE_SPREAD * elite.std(-1, keepdims=True)
    return Settings(*np.exp(best))
