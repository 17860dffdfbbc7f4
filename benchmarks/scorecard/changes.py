"""Plants that change, and sensors that are slow, redundant or lost, beside one hand-set PI.

A room, T' = T + (10 + 0.2 · heat − T) / 20 + noise, follows a setpoint that steps every 100 rounds.
With a `history` it has a dead time of two rounds and a noisy sensor. What changes does so at once.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch

from . import problems
from .runs import Case, Job, Scores, Watched, has_diverged

ROUNDS, CHANGE, SCORED_FROM = 800, 450, 300
SETPOINTS, MOVE_WEIGHT, START = (20.0, 22.0, 19.0, 21.0), 1e-3, 50.0
SENSOR_NOISE, DEAD_TIME, INTEGRAL_TIME = 0.03, 2, 20.0


class Room(NamedTuple):
    """The functions take whether the change has come, or the round."""

    heat: Callable[[bool, float], float] = lambda changed, u: u
    speed: Callable[[bool], float] = lambda changed: 1.0
    reports: Callable[[int], bool] = lambda t: True
    held: bool = True  # between its reports the sensor repeats itself, or else it gives NaN
    # A second sensor, from the round and two readings with their own noise. The cost is on the mean
    # of both if it is `alike`, and otherwise on the first.
    second: Callable[[int, float, float], float] | None = None
    alike: bool = False
    setpoints: tuple[float, ...] = SETPOINTS
    kp: float = 9.0  # of the PI, which serves before and after the change


def colder(changed: bool, u: float) -> float:
    return u - 15 * changed


CHANGING = {
    "five times as strong": Room(lambda changed, u: u * (1 + 4 * changed), kp=5),
    "a third as strong": Room(lambda changed, u: START + (u - START) / (1 + 2 * changed)),
    "seven times as quick": Room(speed=lambda changed: 2.1 if changed else 0.3),
    "five times as slow": Room(speed=lambda changed: 0.4 if changed else 2.0),
    "equal-percentage valve": Room(
        lambda changed, u: START * 30 ** ((u - START) / 100), setpoints=(14, 25, 16, 32), kp=5
    ),
}
SENSING = {
    "reports every fifth round": Room(colder, reports=lambda t: t % 5 == 0),
    "NaN for four rounds in five": Room(colder, reports=lambda t: t % 5 == 0, held=False),
    "two read alike": Room(colder, second=lambda t, first, other: other, alike=True),
    "one is twice the other": Room(colder, second=lambda t, first, other: 2 * first),
    "one never moves": Room(colder, second=lambda t, first, other: 7.0),
    "one of two is lost": Room(
        colder, second=lambda t, first, other: other if t < SCORED_FROM else np.nan, alike=True
    ),
}
ROOMS = CHANGING | SENSING


class Rooms:
    """Some rooms with as many sensors each, side by side."""

    def __init__(self, cases: Sequence[Case], seed: int) -> None:
        self.rooms, self.late = [ROOMS[case.plant] for case in cases], cases[0].variant == "history"
        randoms = problems.generators(cases, seed)
        self.draws = np.stack([random.normal(size=(ROUNDS + 1, 3)) for random in randoms], 1)
        self.dx = 1 if self.rooms[0].second is None else 2
        self.shares = np.array([[0.5, 0.5] if r.alike else [1, 0] for r in self.rooms])[
            :, : self.dx
        ]

    def setpoint(self, t: int) -> np.ndarray:
        return np.array([room.setpoints[t // 100 % 4] for room in self.rooms], float)

    def read(self, t: int, y: np.ndarray, last: np.ndarray) -> np.ndarray:
        noise = SENSOR_NOISE if self.late else SENSOR_NOISE / 10 * (self.dx > 1)
        seen = y[:, None] + noise * self.draws[t, :, :2]
        for k, room in enumerate(self.rooms):
            if room.second is not None:
                seen[k, 1] = room.second(t, *seen[k])
            if not room.reports(t):
                seen[k] = last[k] if room.held else np.nan
        return seen[:, : self.dx]

    def run(self, act: Callable, learn: Callable | None = None) -> np.ndarray:
        """Each round's cost, under `u = act(t, seen)`."""
        y, before = np.full(len(self.rooms), SETPOINTS[0]), np.full(len(self.rooms), START)
        pipe, paid, seen = [before] * (DEAD_TIME * self.late), [], self.read(0, y, y)
        for t in range(ROUNDS):
            pipe.append(u := act(t, seen))
            paid.append((y - self.setpoint(t)) ** 2 + MOVE_WEIGHT * (u - before) ** 2)
            pairs, changed = zip(self.rooms, pipe.pop(0), strict=True), t >= CHANGE
            heat, speed = np.array([(r.heat(changed, v), r.speed(changed)) for r, v in pairs]).T
            y = y + speed * (10 + 0.2 * heat - y) / 20
            y += (0.01 if self.late else 0.03) * self.draws[t, :, 2]
            before, last, seen = u, seen, self.read(t + 1, y, seen)
            if learn is not None:
                learn(t, last, u, seen)
        return np.array(paid)

    def under_the_pi(self) -> np.ndarray:
        kp = np.array([room.kp for room in self.rooms])
        integral, error = np.full(len(kp), START), np.zeros(len(kp))

        def act(t: int, seen: np.ndarray) -> np.ndarray:
            error[:] = np.where(np.isnan(seen[:, 0]), error, self.setpoint(t) - seen[:, 0])
            u = np.clip(kp * error + integral, 0, 100)
            integral[:] += (u - integral) / INTEGRAL_TIME
            return u

        return self.run(act)

    def under_the_default(self, seed: int) -> tuple[np.ndarray, Watched]:
        controller = Watched(
            self.dx,
            1,
            history="auto" if self.late else None,
            initial_action=START,
            limits=(0, 100),
            move_weight=MOVE_WEIGHT,
            missing="predict",
            batch=len(self.rooms),
            seed=seed,
        )

        def cost(t: int) -> Callable:
            shares, target = (
                torch.tensor(each).float() for each in (self.shares, self.setpoint(t))
            )
            return lambda x, u: ((x * shares).sum(-1) - target).square()

        def learn(t: int, x: np.ndarray, u: np.ndarray, x_next: np.ndarray) -> None:
            controller.update(x, u, x_next, cost(t), ahead=[cost(t + 1)])

        return self.run(lambda t, seen: controller(seen)[:, 0].double().numpy(), learn), controller


def beside_the_pi(cases: Sequence[Case], seed: int) -> tuple[Scores, Watched]:
    rooms = Rooms(cases, seed)
    (ours, controller), theirs = rooms.under_the_default(seed), rooms.under_the_pi()
    row = "changes" if cases[0].plant in CHANGING else "sensors"
    ratio = ours[SCORED_FROM:].sum(0) / theirs[SCORED_FROM:].sum(0)
    return Scores({row: ratio}, has_diverged(ours, theirs), controller.refused), controller


def scores(cases: Sequence[Case], seed: int) -> Scores:
    return beside_the_pi(cases, seed)[0]


def batches(model: str, runs: int) -> list[list[Case]]:
    """`model` is "state" or "history"."""
    one, two = (
        [name for name, room in SENSING.items() if (room.second is None) == alone]
        for alone in (True, False)
    )
    return [
        [Case(name, model) for name in names for _ in range(runs)] for names in (CHANGING, one, two)
    ]


def jobs() -> list[Job]:
    return [
        Job(scores, cases, ("changes" if cases[0].plant in CHANGING else "sensors",), seconds)
        for model, seconds in (("state", 15), ("history", 35))
        for cases in batches(model, 4)
    ]
