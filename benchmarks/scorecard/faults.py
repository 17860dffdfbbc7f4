"""Faults of sensors and actuators: how well they are survived, and whether they are reported.

A room, T' = 0.98 T + 0.1 + 0.6 u + noise, is to be held at 21 °C with 0 ≤ u ≤ 1. A fault that comes
and goes does so from round 300 to 400. Healthy plants then give the rate of false alarms.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from torchalqc import LinearSystem, costs, load_plant
from torchalqc.controllers import FixedGain
from torchalqc.experiments.catalogue import COSTS
from torchalqc.plants import BUILT_IN

from . import problems
from .runs import Case, Job, Scores, Watched, has_diverged, in_batches, play

TARGET, NOISE, BEGINS, ENDS, ROUNDS, LATE = 21.0, 0.05, 300, 400, 900, 200
DEAD_TIMES = {"leaky_tank": 1, "dc_motor": 2, "three_tanks": [2, 5], "building": 4}
NOISES, HEALTHY_ROUNDS = ("normal noise", "heavy tails", "periodic noise"), 2000


class Fault(NamedTuple):
    """`heat` and `sensor` map a round and a signal's past, newest last, to what really comes."""

    codes: tuple[str, ...]  # any of these findings reports it
    heat: Callable[[int, np.ndarray], float] = lambda t, u: u[-1]
    sensor: Callable[[int, np.ndarray], float] = lambda t, x: x[-1]
    begins: int = BEGINS
    spikes: bool = False


def during(t: int) -> bool:
    return BEGINS <= t < ENDS


def lagging(t: int, u: np.ndarray) -> float:
    return 0.3 * u[::-1] @ 0.7 ** np.arange(len(u))


FAULTS = {
    "none": Fault(()),
    "heater dead from the start": Fault(("no_effect",), lambda t, u: u[-1] * (t >= 150), begins=0),
    "heater dies": Fault(
        ("no_effect", "pinned", "plant_changed"), lambda t, u: u[-1] * (not during(t))
    ),
    "heater too weak": Fault(("pinned",), lambda t, u: u[-1] * 0.4, begins=0),
    "hidden relay": Fault((), lambda t, u: u[-1] > 0.5),
    "hidden lag": Fault(("hidden_state", "dead_time"), lagging, begins=0),
    "hidden dead time of 6": Fault(("dead_time",), lambda t, u: u[max(t - 6, 0)], begins=0),
    "heater rewired": Fault(("plant_changed",), lambda t, u: u[-1] if t < BEGINS else 1 - u[-1]),
    "sensor freezes": Fault(("stuck_sensor",), sensor=lambda t, x: x[BEGINS if during(t) else -1]),
    "sensor reads −999": Fault(("stuck_sensor",), sensor=lambda t, x: -999 if during(t) else x[-1]),
    "sensor spikes, 2% of rounds": Fault(("wild_sensor",), begins=0, spikes=True),
    "sensor missing": Fault(
        ("missing_sensor",), sensor=lambda t, x: np.nan if during(t) else x[-1]
    ),
    "sensor in steps of 0.25": Fault((), sensor=lambda t, x: np.round(4 * x[-1]) / 4),
}
# Full heat leaves the room this cold, which is no fault of the controller's.
OUT_OF_REACH = {"heater too weak": 4.0}


def draw_spikes(random: np.random.Generator, count: int) -> np.ndarray:
    """What is added to each reading of a sensor that has spikes."""
    return random.choice([-30, 0, 30], count, p=[0.01, 0.98, 0.01])


def heat_rooms(
    cases: Sequence[Case], seed: int, noise: np.ndarray, spikes: np.ndarray, **settings: Any
) -> tuple[np.ndarray, Watched]:
    """Each round's error, and the controller. All three arrays have the shape (rounds, runs)."""
    faults = [FAULTS[case.plant] for case in cases]
    cost = costs.Tracking(costs.Quadratic(1, 0.01), [TARGET])
    controller = Watched(
        1, 1, limits=(0, 1), missing="predict", batch=len(cases), seed=seed, **settings
    )
    states, actions = np.full((len(cases), ROUNDS + 1), 18.0), np.zeros((len(cases), ROUNDS))
    seen = states[:, 0].copy()
    for t in range(ROUNDS):
        actions[:, t], before = controller(seen)[:, 0].numpy(), seen.copy()
        for run, fault in enumerate(faults):
            x, heat = states[run], fault.heat(t, actions[run, : t + 1])
            x[t + 1] = 0.98 * x[t] + 0.1 + 0.6 * heat + noise[t, run]
            seen[run] = fault.sensor(t, x[: t + 2]) + fault.spikes * spikes[t, run]
        controller.update(before, actions[:, t], seen, cost)
    return states[:, 1:].T - TARGET, controller


def rms(errors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(errors**2, 0))


def rooms(cases: Sequence[Case], seed: int) -> Scores:
    """A fault that is never reported counts all the rounds that were left."""
    randoms = problems.generators(cases, seed)
    noise = np.stack([random.normal(0, NOISE, ROUNDS) for random in randoms], 1)
    spikes = np.stack([draw_spikes(random, ROUNDS) for random in randoms], 1)
    errors, controller = heat_rooms(cases, seed, noise, spikes)
    errors += [OUT_OF_REACH.get(case.plant, 0) for case in cases]
    delays = []
    for case, seen in zip(cases, controller.first_seen, strict=True):
        fault = FAULTS[case.plant]
        reported = [seen[code] for code in fault.codes if seen.get(code, -1) >= fault.begins]
        delays.append(min(reported, default=ROUNDS) - fault.begins)
    by_row = {"faults": rms(errors[-LATE:]), "fault-warning": np.array(delays)}
    return Scores(by_row, ~np.isfinite(errors).all(0), controller.refused)


def late_actions(name: str, runs: int, seed: int, rounds: int = 500) -> tuple[Scores, Watched]:
    """With no limits or history: the peak state and the last 100 rounds' cost, over doing
    nothing's."""
    model, cost = load_plant(name), costs.Quadratic(1, 0.01)
    plant = LinearSystem(model.A, model.B, dead_time=DEAD_TIMES[name])
    controller = Watched(model.dx, model.du, batch=runs, seed=seed)
    ours, idle = (
        play(plant, each, cost, rounds, seed=seed)
        for each in (controller, FixedGain(model.dx, model.du, batch=runs))
    )
    by_row = {
        "dead-time-peak": (ours.states.abs().amax((0, 2)) / idle.states.abs().amax((0, 2))).numpy(),
        "dead-time": (ours.costs[-100:].sum(0) / idle.costs[-100:].sum(0)).numpy(),
    }
    diverged = has_diverged(ours.costs.numpy(), idle.costs.numpy())
    return Scores(by_row, diverged, controller.refused), controller


def hidden_dead_time(cases: Sequence[Case], seed: int) -> Scores:
    """All of the `cases` are the same."""
    return late_actions(cases[0].plant, len(cases), seed)[0]


def healthy_noise(kind: str, dx: int, random: np.random.Generator) -> np.ndarray:
    shape = (HEALTHY_ROUNDS, dx)
    if kind == "heavy tails":
        return random.standard_t(4, shape)
    wave = 2 * np.sin(np.arange(HEALTHY_ROUNDS) / 5)[:, None]
    return random.normal(size=shape) + wave * (kind == "periodic noise")


def false_alarms(cases: Sequence[Case], seed: int) -> Scores:
    plant = problems.stacked([load_plant(case.plant) for case in cases])
    pairs = zip(cases, problems.generators(cases, seed), strict=True)
    noise = np.stack([healthy_noise(case.variant, plant.dx, random) for case, random in pairs], 1)
    plant, cost = plant.replace(noise=torch.tensor(noise)), COSTS["mixed"](plant, seed)
    controller = Watched(
        plant.dx, plant.du, gain=plant.gain, horizon=HEALTHY_ROUNDS, batch=len(cases), seed=seed
    )
    ours = problems.paid(play(plant, controller, cost, HEALTHY_ROUNDS), cost)
    bare = problems.paid_under(plant.gain, plant, cost, HEALTHY_ROUNDS, seed)
    return Scores(
        {"false-alarms": controller.alarms()}, has_diverged(ours, bare), controller.refused
    )


def jobs() -> list[Job]:
    def rooms_with(reported: bool) -> list[Case]:
        names = [name for name, fault in FAULTS.items() if bool(fault.codes) == reported]
        return [Case(name) for name in names for _ in range(16)]

    healthy = [Case(name, noise) for name in BUILT_IN for noise in NOISES for _ in range(6)]
    return [
        Job(rooms, rooms_with(reported=True), ("faults", "fault-warning"), 20),
        Job(rooms, rooms_with(reported=False), ("faults",), 8),
        *(
            Job(hidden_dead_time, [Case(name)] * 32, ("dead-time", "dead-time-peak"), 5)
            for name in DEAD_TIMES
        ),
        *(
            Job(false_alarms, batch, ("false-alarms",), 6 + len(batch) / 4)
            for batch in in_batches(healthy, lambda case: load_plant(case.plant).B.shape)
        ),
    ]
