"""Eight weeks of `examples/heating.py` from 1 January, on its generated weather and prices.

The score is the bill over that of a PI controller with timers, tuned in hindsight on those weeks.
"""

from collections.abc import Sequence

import heating
import numpy as np

from torchalqc import load_plant

from . import problems
from .runs import Case, Job, Scores, Watched, has_diverged

HOURS = 8 * 7 * 24  # a whole year would take half of the scorecard's time
POWER, INTERIOR = 5.1, 1  # kW at u = 1, and which state the room is, in both buildings


def over_tuned_pi(cases: Sequence[Case], seed: int) -> Scores:
    """All of the `cases` are the same, so the runs differ only in the controller's seed."""
    name = cases[0].plant
    plant = problems.published(name) if name in problems.PUBLISHED else load_plant(name)
    year = heating.Year(plant, *heating.generated_series(HOURS), POWER, INTERIOR)
    controller = Watched(plant.dx, 1, **heating.OPTIONS, batch=len(cases), seed=seed)
    ours = sum(year.bill(*heating.steer(year, controller, progress=False)))
    theirs = np.full(len(cases), sum(year.bill(*heating.tuned_rule(year, "PI"))))
    diverged = has_diverged(ours[None], theirs[None])
    return Scores({"heating": ours / theirs}, diverged, controller.refused)


def jobs() -> list[Job]:
    names = ("building", "building_rc")
    return [Job(over_tuned_pi, [Case(name)] * 2, ("heating",), 55) for name in names]
