"""The default on process loops: alone against tuned PID, or with a cautious PI as its fallback.

It is told nothing of the plant. Like PID, it knows the setpoint in force.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from . import pid, population, problems, published_loops
from .process import HIGH, LOW, MOVE_WEIGHT, Loop, Process
from .runs import Case, Job, Scores, Watched, has_diverged, in_batches

Builder = Callable[[Case, np.random.Generator], Loop]
LEAST_PEAK = 2.0  # typical steps, which is past every setpoint: a smaller peak is no straying


class Default:
    """The controller as a player. It sees each sensor in that sensor's own units."""

    def __init__(self, process: Process, seed: int, fallback: pid.PID | None) -> None:
        self.fallback, size = fallback, process.channels
        self.zero, self.unit = (process.column(field)[..., 0] for field in ("zero", "unit"))
        self.controller = Watched(
            size,
            size,
            history="auto",
            limits=(LOW, HIGH),
            initial_action=process.column("first_action")[..., 0].repeat(size, 1),
            move_weight=MOVE_WEIGHT,
            batch=process.runs,
            seed=seed,
        )
        powers = process.column("power")[..., 0]
        self.cost = problems.MemberCosts(
            np.pad(abs(self.unit) ** -powers, ((0, 0), (0, size))),
            np.pad(self.read(process.setpoints), ((0, 0), (0, 0), (0, size))),
            squared=powers == 2,
        )

    def read(self, y: np.ndarray) -> np.ndarray:
        return self.zero + self.unit * y[..., 0]

    def act(self, t: int, reading: np.ndarray) -> np.ndarray:
        self.offered = self.fallback.act(t, reading)[..., 0] if self.fallback else None
        return (
            self.controller(self.read(reading), fallback=self.offered).double().numpy()[..., None]
        )

    def learn(self, t: int, reading: np.ndarray, u: np.ndarray, next_reading: np.ndarray) -> None:
        if self.fallback:  # it follows the applied action only while it is not in charge itself
            ours = self.controller.in_charge.numpy()[:, None, None]
            self.fallback.learn(
                t, reading, np.where(ours, u, self.offered[..., None]), next_reading
            )
        signals = self.read(reading), u[..., 0], self.read(next_reading)
        self.controller.update(*signals, self.cost.at(t), ahead=[self.cost.at(t + 1)])


def peak(process: Process, levels: np.ndarray) -> np.ndarray:
    """The largest |y| of each run, but for the cold of a cold start."""
    cold = (process.column("first_level")[:, 0] < 0) & (np.arange(len(levels)) < len(levels) / 3)[
        :, None, None
    ]
    return np.where(cold, levels, abs(levels)).max(0)[:, 0].clip(LEAST_PEAK)


def over_pid(row: str, build: Builder, beside: bool, cases: Sequence[Case], seed: int) -> Scores:
    """With `beside`, the rival is a cautious PI, which is also the default's fallback."""
    process = Process(list(map(build, cases, problems.generators(cases, seed))))
    settings = pid.tune(process).cautious() if beside else pid.tune(process)
    player = Default(process, seed, pid.PID(process, settings) if beside else None)
    our_trace, their_trace = process.run(player), process.run(pid.PID(process, settings))
    ours, theirs = our_trace.costs[..., 0], their_trace.costs[..., 0]
    late = slice(-process.rounds // 3, None)
    by_row = {
        row: ours.sum(0) / theirs.sum(0),
        f"{row}-late": ours[late].sum(0) / theirs[late].sum(0),
        f"{row}-peak": peak(process, our_trace.levels) / peak(process, their_trace.levels),
        f"{row}-alarms": player.controller.alarms(),
    }
    return Scores(by_row, has_diverged(ours, theirs), player.controller.refused)


def jobs() -> list[Job]:
    def job(rows: tuple[str, ...], build: Builder, beside: bool, cases: list[Case], seconds: float):
        return Job(partial(over_pid, rows[0], build, beside), cases, rows, seconds)

    batches = in_batches(published_loops.CASES, published_loops.channels)
    loops = ("loops", "loops-late", "loops-alarms")
    alone = ("population", "population-late", "population-peak")
    beside = ("population-fallback", "population-fallback-peak")
    return [
        *(job(loops, published_loops.build, False, batch, 95) for batch in batches),
        job(("fallback",), published_loops.build, True, batches[0], 60),
        job(alone, population.build, False, population.CASES, 120),
        job(beside, population.build, True, population.CASES, 120),
    ]
