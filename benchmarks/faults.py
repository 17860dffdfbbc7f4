"""Faults of sensors and actuators: how well they are survived, and whether they are reported.

A room, T' = 0.98 T + 0.1 + 0.6 u + noise, is to be held at 21 °C with 0 ≤ u ≤ 1. A fault that comes
and goes does so from round 300 to 400. Healthy loops then give the rate of false alarms.
"""

import warnings
from typing import NamedTuple

import numpy as np
import torch
from common import in_parallel, options, print_table, spread

from torchalqc import AdaptiveController, LinearSystem, costs, load_plant, simulate
from torchalqc.controllers import ControlWarning, FixedGain
from torchalqc.controllers.adaptive.diagnosis.findings import KINDS
from torchalqc.experiments.catalogue import COSTS, build
from torchalqc.plants import BUILT_IN, PROCESS_LOOPS

TARGET, NOISE, BEGINS, ENDS, ROUNDS, LATE = 21.0, 0.05, 300, 400, 900, 200

DEAD_TIMES = (("leaky_tank", 1), ("dc_motor", 2), ("three_tanks", [2, 5]), ("building", 4))


class Fault(NamedTuple):
    """`heat` and `sensor` map a round and a signal's past, newest last, to what really comes."""

    codes: tuple[str, ...]  # any of these findings reports it
    heat: object = lambda t, u: u[-1]
    sensor: object = lambda t, x: x[-1]


def during(t):
    return BEGINS <= t < ENDS


def spikes(t, x):
    random = np.random.default_rng(t)
    return x[-1] + random.choice([-30, 0, 30], len(x[-1]), p=[0.01, 0.98, 0.01])


def lagging(t, u):
    return sum(0.3 * 0.7**age * past for age, past in enumerate(u[:-25:-1]))


FAULTS = {
    "none": Fault(()),
    "heater dead from the start": Fault(("no_effect",), lambda t, u: u[-1] * (t >= 150)),
    "heater dies": Fault(
        ("no_effect", "pinned", "plant_changed"), lambda t, u: u[-1] * (not during(t))
    ),
    "heater too weak": Fault(("pinned",), lambda t, u: u[-1] * 0.4),
    "hidden relay": Fault((), lambda t, u: u[-1] > 0.5),
    "hidden lag": Fault(("hidden_state", "dead_time"), lagging),
    "hidden dead time of 6": Fault(("dead_time",), lambda t, u: u[max(t - 6, 0)]),
    "heater rewired": Fault(("plant_changed",), lambda t, u: u[-1] if t < BEGINS else 1 - u[-1]),
    "sensor freezes": Fault(("stuck_sensor",), sensor=lambda t, x: x[BEGINS if during(t) else -1]),
    "sensor reads −999": Fault(
        ("stuck_sensor",), sensor=lambda t, x: np.where(during(t), -999, x[-1])
    ),
    "sensor spikes, 2% of rounds": Fault(("wild_sensor",), sensor=spikes),
    "sensor missing": Fault(
        ("missing_sensor",), sensor=lambda t, x: np.where(during(t), np.nan, x[-1])
    ),
    "sensor in steps of 0.25": Fault((), sensor=lambda t, x: np.round(4 * x[-1]) / 4),
}


def heat_rooms(faults, seeds, rounds=ROUNDS, **settings):
    """All in one batch. Gives the errors, (faults, rounds, seeds), and each room's findings."""
    size, cost = len(faults) * seeds, costs.Tracking(costs.Quadratic(1, 0.01), [TARGET])
    controller = AdaptiveController(
        1, 1, limits=(0, 1), missing="predict", batch=size, seed=0, **settings
    )
    random, found = np.random.default_rng(0), [[set() for _ in range(seeds)] for _ in faults]
    states, actions = (
        np.full((len(faults), rounds + 1, seeds), 18.0),
        np.zeros((len(faults), rounds, seeds)),
    )
    seen = states[:, 0].ravel()
    with warnings.catch_warnings(action="ignore", category=ControlWarning):
        for t in range(rounds):
            u = controller(seen).cpu().numpy()
            actions[:, t], readings = u.reshape(-1, seeds), []
            for fault, x, played in zip(faults, states, actions, strict=True):
                heat = fault.heat(t, played[: t + 1])
                x[t + 1] = 0.98 * x[t] + 0.1 + 0.6 * heat + random.normal(0, NOISE, seeds)
                readings.append(fault.sensor(t, x[: t + 2]))
            before, seen = seen, np.concatenate(readings)
            controller.update(before, u, seen, cost)
            for finding in controller.diagnose() if t % 10 == 0 else ():
                if finding.serious:
                    found[finding.member // seeds][finding.member % seeds].add(finding.code)
    return states[:, 1:] - TARGET, found


def worst_rms(errors):
    return np.sqrt(np.mean(errors**2, 0)).max()


def late_actions(name, dead_time, seeds, device="cpu", rounds=500):
    """With no limits or history: the peak state and the last 100 rounds' cost, over doing
    nothing's, and how many seeds were told of the delay."""
    model = load_plant(name)
    plant, cost = LinearSystem(model.A, model.B, dead_time=dead_time), costs.Quadratic(1, 0.01)
    sizes = {"dx": model.dx, "du": model.du, "batch": seeds, "device": device}
    with warnings.catch_warnings(action="ignore", category=ControlWarning):
        ours, idle = (
            simulate(plant, controller, cost, rounds, regret=False, progress=False)
            for controller in (AdaptiveController(**sizes, seed=0), FixedGain(**sizes))
        )
    peak = ours.states.abs().amax((0, 2)) / idle.states.abs().amax((0, 2))
    told = {finding.member for finding in ours.findings if finding.code == "dead_time"}
    return peak.cpu(), (ours.costs[-100:].sum(0) / idle.costs[-100:].sum(0)).cpu(), len(told)


def alarms(name, noise, seeds, device):
    """How many members of a healthy batch were warned of anything, and of what."""
    plant = load_plant(name)
    cost = COSTS["setpoints" if name in PROCESS_LOOPS else "mixed"](plant, 0)
    steps = 800 if name in PROCESS_LOOPS else 2000
    if noise != "its own":
        random, shape = np.random.default_rng(0), (steps, seeds, plant.dx)
        draws = random.standard_t(4, shape) if noise == "heavy tails" else random.normal(size=shape)
        wave = np.sin(np.arange(steps) / 5)[:, None, None] * (noise == "periodic")
        plant = plant.replace(noise=torch.tensor(draws + 2 * wave))
    controller = build("adaptive", plant, cost, steps, 0, batch=seeds, device=device)
    with warnings.catch_warnings(action="ignore", category=ControlWarning):
        simulate(plant, controller, cost, steps, regret=False, progress=False)
    told = controller._diagnosis._told
    return told.flatten(1).any(-1).sum().item(), told.any(-1).sum(0).tolist()


def main():
    chosen = options(__doc__, (), seeds=64)
    errors, found = heat_rooms(list(FAULTS.values()), chosen.seeds, device=chosen.device)
    rows = []
    for (name, fault), error, rooms in zip(FAULTS.items(), errors, found, strict=True):
        missed = sum(not codes & set(fault.codes) for codes in rooms) if fault.codes else ""
        others = sum(bool(codes - {*fault.codes}) for codes in rooms)
        rows.append(
            [name, f"{worst_rms(error[-LATE:]):.2f}", " or ".join(fault.codes), missed, others]
        )
    print_table(
        ["fault", "worst error at the end, °C", "finding", "missed", "other findings"], rows
    )

    jobs = [(*case, chosen.seeds, chosen.device) for case in DEAD_TIMES]
    rows = [
        [*job[:2], spread(peak, 1), spread(paid, 2), chosen.seeds - told]
        for job, (peak, paid, told) in zip(jobs, in_parallel(late_actions, jobs), strict=True)
    ]
    print_table(["plant", "dead time", "peak state", "cost at the end", "missed"], rows)

    groups = {
        f"built-in plants, {noise}": [(name, noise, chosen.seeds) for name in BUILT_IN]
        for noise in ("normal noise", "heavy tails", "periodic")
    } | {"process loops": [(name, "its own", chosen.seeds // 16 or 1) for name in PROCESS_LOOPS]}
    rows = []
    for group, jobs in groups.items():
        warned, counts = zip(
            *in_parallel(alarms, [(*job, chosen.device) for job in jobs]), strict=True
        )
        kinds = [f"{code} {n}" for code, n in zip(KINDS, np.sum(counts, 0), strict=True) if n]
        rows.append([group, sum(job[2] for job in jobs), sum(warned), ", ".join(kinds)])
    print_table(["healthy loops", "runs", "with any warning", "of which"], rows)


if __name__ == "__main__":
    main()
