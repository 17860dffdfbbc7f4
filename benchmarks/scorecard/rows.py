"""The scorecard's rows, and the jobs that fill them. In every row lower is better."""

from typing import NamedTuple

from . import (
    adversaries,
    balancing,
    buildings,
    changes,
    drifting,
    faults,
    frozen,
    harm,
    loops,
    no_gain,
    paper,
)
from .runs import Job


class Row(NamedTuple):
    problem: str
    measure: str
    counts: bool = False  # its scores are small whole numbers, of which the largest says little


GAP, PID, PI = "Gap left", "Cost over tuned PID's", "Cost over that PI's"
PI_BY_HAND, LQR = "Cost over a hand-set PI's", "Cost over LQR's"
ROWS = {
    "published": Row("Thirteen published plants, drifting costs", GAP),
    "built-in": Row("Nine built-in plants, drifting costs", GAP),
    "adversary": Row("A cost that an adversary moves", "Cost over a fixed gain's"),
    "slow-target": Row("A target slow enough to follow", "Cost over a fixed gain's"),
    "loops": Row("Eleven loops with sensors and dead time", PID),
    "loops-late": Row("The same in the last third", PID),
    "loops-alarms": Row("The same, which are healthy", "Kinds of false alarm", counts=True),
    "fallback": Row("Six of those, starting beside a cautious PI", PI),
    "population": Row("Random loops with ordinary quirks", PID),
    "population-late": Row("The same in the last third", PID),
    "population-peak": Row("The same", "Largest excursion over tuned PID's"),
    "population-fallback": Row("The same, starting beside a cautious PI", PI),
    "population-fallback-peak": Row("The same", "Largest excursion over that PI's"),
    "balancing": Row("Unstable nonlinear plants, from a rough gain", LQR),
    "balancing-late": Row("The same in the last third", LQR),
    "heating": Row("Heating two buildings for eight weeks", "Cost over tuned PI's"),
    "nothing-to-gain": Row("Nothing to gain by learning", "Cost over never learning"),
    "first-rounds": Row("The first 60 rounds on stable plants", "Cost over doing nothing"),
    "no-gain": Row("200 rounds with no stabilising gain", "Cost over the optimum"),
    "no-gain-late": Row("The same in the last quarter", "Cost over the optimum"),
    "faults": Row("A room with a faulty sensor or heater", "Error at the end, °C"),
    "fault-warning": Row("The same", "Rounds until the warning"),
    "changes": Row("A room whose gain or speed changes severalfold", PI_BY_HAND),
    "sensors": Row("A room with slow, redundant or lost sensors", PI_BY_HAND),
    "dead-time": Row("Dead time with no `history` or limits", "Late cost over doing nothing"),
    "dead-time-peak": Row("The same", "Largest state over doing nothing's"),
    "false-alarms": Row("Healthy plants under three noises", "Kinds of false alarm", counts=True),
    "frozen": Row("A policy that is frozen for export", "Cost over learning on"),
    "calibrated": Row("Algorithm 1 itself, calibrated, under a neural cost", GAP),
}


def all_jobs() -> list[Job]:
    harnesses = (drifting, adversaries, loops, buildings, harm, no_gain, faults, changes, frozen)
    return [job for harness in (*harnesses, balancing, paper) for job in harness.jobs()]
