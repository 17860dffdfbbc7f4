"""Our controllers beside the baselines, on the same noise and costs."""

import itertools
import math
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from ..controllers import DivergenceWarning
from ..controllers.learner import LARGEST_INPUT
from ..costs.schedules import as_schedule
from ..plants import LinearSystem
from .catalogue import CONTROLLERS, PAPER_MEMORY, WEIGHTS, look_up
from .comparators import Hindsight
from .simulation import Result, simulate

_GRIDS: dict[str, dict[str, Sequence[float]]] = {
    "paper": {"learning_rate": (1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2), "optimism": (0.01, 0.3)},
    "true-model-gpc": {"learning_rate": (0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0)},
    "explore-then-commit": {
        "learning_rate": (0.01, 0.03, 0.1, 0.3, 1.0),
        "probe_size": (0.1, 0.3, 1.0, 3.0),
        "explore": (0.3, 1.0),  # times T^⅔
    },
    "adaptive-lqr": {"probe_size": (0.03, 0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 6.4)},
}
_NOTES = {
    "adaptive": "untuned",
    "paper": f"memory {PAPER_MEMORY}, constants tuned in hindsight, not the theorem's",
    "fixed-gain": "K0 alone",
    "true-model-lqr": "given A, B and the weights",
    "true-model-gpc": "given A and B; tuned in hindsight",
    "explore-then-commit": "tuned in hindsight",
    "adaptive-lqr": "given the weights; tuned in hindsight",
}


@dataclass(frozen=True)
class Comparison:
    """`rows` has each controller's totals, tuned settings and any error. Printing gives a table."""

    rows: list[dict[str, Any]]
    results: dict[str, Result]

    def __str__(self) -> str:
        lines = [f"{'controller':20}{'mean cost':>11}{'regret':>11}{'vs gain':>11}  notes"]
        for row in self.rows:
            keys = ("mean_cost", "regret", "gain_regret")
            figures = (f"{row[key]:11.5g}" if key in row else f"{'-':>11}" for key in keys)
            lines.append(
                f"{row['controller']:20}{''.join(figures)}  {row.get('error', row['note'])}"
            )
        lines.append(
            "Regret is against the best disturbance-action policy and the best linear gain."
        )
        if not all(row.get("converged", True) for row in self.rows):
            lines.append("A comparator has not converged, so regret may be understated.")
        return "\n".join(lines)


def grid_of(name: str, steps: int) -> dict[str, tuple[float, ...]]:
    """Every combination of a controller's settings that is tried, as columns."""
    grid = dict(_GRIDS.get(name, {}))
    if "explore" in grid:
        grid["explore"] = [math.ceil(share * steps ** (2 / 3)) for share in grid["explore"]]
    return dict(zip(grid, zip(*itertools.product(*grid.values()), strict=True), strict=True))


def tune(
    name: str, system: LinearSystem, cost: Any, steps: int, seed: int, **options: Any
) -> tuple[dict[str, float], int]:
    """The best settings of a named controller for this very run, and the seed that they had.

    All of the grid runs as one batch.
    """
    columns = grid_of(name, steps)
    if not columns:
        return {}, seed
    batch = len(next(iter(columns.values())))
    noise = system.sample_noise(steps, seed).unsqueeze(1).expand(-1, batch, -1)
    controller = CONTROLLERS[name](system, steps, seed, batch=batch, **columns, **options)
    result = simulate(
        system.replace(noise=noise), controller, cost, steps, regret=False, progress=False
    )
    best = int(result.costs.mean(0).nan_to_num(LARGEST_INPUT).argmin())
    return {setting: values[best] for setting, values in columns.items()}, seed + best


def compare(
    system: LinearSystem,
    cost: Any,
    steps: int = 5000,
    *,
    seed: int = 0,
    controllers: Sequence[str] = tuple(CONTROLLERS),
    weights: tuple[Any, Any] = WEIGHTS,
    logdir: str | os.PathLike[str] | None = None,
    device: torch.device | str | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Run the default untuned, and each rival at the best of a grid of settings for this run.

    The LQR baselines are given `weights` (Q, R). Each controller logs to a folder under `logdir`.
    """
    if system.batch is not None:
        raise ValueError("compare takes one plant, not a batch")
    makers = {
        name.lower().replace("_", "-"): look_up("controller", CONTROLLERS, name)
        for name in controllers
    }
    noise = system.sample_noise(steps, seed)
    schedule = as_schedule(cost, steps)
    hindsight = Hindsight(system, noise, schedule)
    comparators = hindsight.best_policy(), hindsight.best_gain()
    rows, results = [], {}
    for name in (bar := tqdm(makers, unit="controller", disable=progress is False, leave=False)):
        bar.set_description(name)
        row: dict[str, Any] = {"controller": name, "note": _NOTES[name]}
        options = {"device": device} | ({"Q": weights[0], "R": weights[1]} if "lqr" in name else {})
        try:
            row["tuned"], own_seed = tune(name, system, schedule, steps, seed, **options)
            with warnings.catch_warnings(action="ignore", category=DivergenceWarning):
                results[name] = simulate(
                    system,
                    makers[name](system, steps, own_seed, **row["tuned"], **options),
                    schedule,
                    steps,
                    seed=seed,
                    regret=comparators,
                    logdir=None if logdir is None else Path(logdir, name),
                    settings={"note": row["note"]},
                    progress=False,
                )
            row |= results[name].summary()
        except ValueError as error:
            row["error"] = f"failed: {error}"
        rows.append(row)
    return Comparison(rows, results)
