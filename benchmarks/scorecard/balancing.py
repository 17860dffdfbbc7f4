"""Unstable, nonlinear plants that start under a rough gain, and follow steps in the setpoint.

The gain is LQR for a wrong model, about the first operating point, and holds the plant there. The
rival is LQR for the true plant, which is told the state and the action of each setpoint.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
import torch

from . import problems
from .runs import Case, Job, Scores, Watched, has_diverged

ROUNDS, HOLD = 1800, 300
SETPOINTS = (0.0, 0.8, -1.0, 1.0, -0.3, 0.6)  # in each plant's `step`
# The rough gain is for a plant whose action is this much stronger, and this much dearer.
ROUGH_EFFECT, ROUGH_WEIGHT = 1.25, 4.0
# Deviations, in each signal's `size`: of a push on the action, and of the sensors' noise
PUSH, SENSOR_NOISE = 0.03, 0.002


def pendulum(x: np.ndarray, torque: np.ndarray) -> list[np.ndarray]:
    angle, speed = x
    return [speed, 15 * np.sin(angle) + 3 * torque]


def magnet(x: np.ndarray, volts: np.ndarray) -> list[np.ndarray]:
    """A ball that hangs 14 mm below a coil of 10 Ω and 0.1 H when 1 A flows."""
    gap, speed, current = x
    return [speed, 9.8 * (1 - (0.014 * current / gap.clip(1e-3)) ** 2), 10 * (volts - 10 * current)]


def reactor(x: np.ndarray, coolant: np.ndarray) -> list[np.ndarray]:
    """Henson and Seborg's stirred tank, at its middle steady state. Time is in minutes."""
    kelvin, concentration = x
    reacting = 7.2e10 * np.exp(-8750 / kelvin.clip(200, 450)) * concentration
    return [
        350 - kelvin + 209 * reacting + 2.09 * (coolant - kelvin),
        1 - concentration - reacting,
    ]


class Plant(NamedTuple):
    """It has one action, and the setpoint is for its first state."""

    slope: Callable[[np.ndarray, np.ndarray], list[np.ndarray]]
    period: float
    point: tuple[float, ...]  # the (x, u) at which it starts, roughly
    size: tuple[float, ...]  # the deviation of each of (x, u) that costs 1
    limits: tuple[float, float]
    step: float

    def advance(self, z: np.ndarray) -> np.ndarray:
        """The next x from rows of (x, u), by Runge and Kutta's method."""
        x, u = z[..., :-1].T, z[..., -1].T
        slopes = [np.array(self.slope(x, u))]
        for share in (0.5, 0.5, 1):
            slopes.append(np.array(self.slope(x + share * self.period * slopes[-1], u)))
        return (x + self.period * np.average(slopes, 0, (1, 2, 2, 1))).T

    def rest(self, setpoint: float) -> np.ndarray:
        """The (x, u) at which it stays, so many of its steps from where it starts."""
        first = self.point[0] + setpoint * self.step
        others = scipy.optimize.fsolve(
            lambda rest: self.slope(np.r_[first, rest[:-1]], rest[-1]), self.point[1:]
        )
        return np.r_[first, others]

    def lqr(self, effect: float = 1, weight: float = 1) -> np.ndarray:
        z, nudges = self.rest(0), 1e-5 * np.diag(self.size)
        slopes = (self.advance(z + nudges) - self.advance(z - nudges)).T / (2 * nudges.diagonal())
        A, B, weights = slopes[:, :-1], effect * slopes[:, -1:], np.diag(np.power(self.size, -2.0))
        R = weight * weights[-1:, -1:]
        P = scipy.linalg.solve_discrete_are(A, B, weights[:-1, :-1], R)
        return -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)


PLANTS = {
    "pendulum": Plant(pendulum, 0.05, (0, 0, 0), (0.1, 1, 2), (-2, 2), 0.15),
    "magnet": Plant(magnet, 0.002, (0.014, 0, 1, 10), (0.002, 0.2, 2, 10), (0, 24), 0.0015),
    "reactor": Plant(reactor, 0.05, (350, 0.5, 300), (3, 0.5, 20), (270, 330), 4),
}


class Loops:
    """Some runs of one plant, side by side."""

    def __init__(self, cases: Sequence[Case], seed: int) -> None:
        self.plant = plant = PLANTS[cases[0].plant]
        self.size, self.rests = np.array(plant.size), [plant.rest(each) for each in SETPOINTS]
        randoms = problems.generators(cases, seed)
        draws = np.stack([each.normal(size=(ROUNDS + 1, len(self.size))) for each in randoms], 1)
        self.errors, self.pushes = np.split(draws * self.size, [-1], -1)

    def target(self, t: int) -> np.ndarray:
        return self.rests[t // HOLD % len(self.rests)]

    def run(self, act: Callable, learn: Callable | None = None) -> np.ndarray:
        """Each round's cost, under `u = act(t, seen)`."""
        x, paid = np.broadcast_to(self.target(0)[:-1], self.errors[0].shape), []
        seen = x + SENSOR_NOISE * self.errors[0]
        for t in range(ROUNDS):
            u = act(t, seen).clip(*self.plant.limits)
            paid.append((((np.c_[x, u] - self.target(t)) / self.size) ** 2).sum(-1))
            x = self.plant.advance(np.c_[x, u + PUSH * self.pushes[t]])
            last, seen = seen, x + SENSOR_NOISE * self.errors[t + 1]
            if learn is not None:
                learn(t, last, u, seen)
        return np.array(paid)

    def under_lqr(self) -> np.ndarray:
        gain = self.plant.lqr()
        return self.run(lambda t, x: self.target(t)[-1] + (x - self.target(t)[:-1]) @ gain.T)

    def under_the_default(self, history: bool, seed: int) -> tuple[np.ndarray, Watched]:
        gain, start = self.plant.lqr(ROUGH_EFFECT, ROUGH_WEIGHT), self.target(0)
        controller = Watched(
            len(start) - 1,
            1,
            gain=gain,
            initial_action=(start[-1] - gain @ start[:-1]).item(),
            history="auto" if history else None,
            limits=self.plant.limits,
            batch=self.errors.shape[1],
            seed=seed,
        )

        def cost(t: int) -> Callable:
            target, size = (torch.tensor(each).float() for each in (self.target(t), self.size))
            return lambda x, u: ((torch.cat([x, u], -1) - target) / size).square().sum(-1)

        def learn(t: int, x: np.ndarray, u: np.ndarray, x_next: np.ndarray) -> None:
            controller.update(x, u, x_next, cost(t), ahead=[cost(t + 1)])

        return self.run(lambda t, x: controller(x).double().numpy(), learn), controller


def scores(cases: Sequence[Case], seed: int) -> Scores:
    loops, late = Loops(cases, seed), slice(2 * ROUNDS // 3, None)
    ours, controller = loops.under_the_default(cases[0].variant == "history", seed)
    theirs = loops.under_lqr()
    ratios = {
        "balancing": ours.sum(0) / theirs.sum(0),
        "balancing-late": ours[late].sum(0) / theirs[late].sum(0),
    }
    return Scores(ratios, has_diverged(ours, theirs), controller.refused)


def jobs() -> list[Job]:
    return [
        Job(scores, [Case(name, model)] * 4, ("balancing", "balancing-late"), seconds)
        for model, seconds in (("state", 15), ("history", 40))
        for name in PLANTS
    ]
