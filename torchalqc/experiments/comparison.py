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
from .catalogue import CONTROLLERS, PAPER_MEMORY, WEIGHTS, look_up, move_price
from .comparators import Hindsight
from .pid_tuning import tune_pid
from .plots import plot_loops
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
    "paper-calibrated": "untuned: its first rounds set its constants",
    "fixed-gain": "K0 alone",
    "true-model-lqr": "given A, B and the weights",
    "true-model-gpc": "given A and B; tuned in hindsight",
    "explore-then-commit": "tuned in hindsight",
    "adaptive-lqr": "given the weights; tuned in hindsight",
    "pid": "with anti-windup; tuned in hindsight",
}
_THROUGH_SENSORS = ("adaptive", "pid", "fixed-gain")


@dataclass(frozen=True)
class Comparison:
    """What `compare` returns. Printing it gives a table.

    Attributes:
        rows: For each controller its totals, its tuned settings and any error.
        results: The `Result` of each controller, by name.
    """

    rows: list[dict[str, Any]]
    results: dict[str, Result]

    def __str__(self) -> str:
        regrets = any("regret" in row for row in self.rows)
        columns = {"mean_cost": "mean cost"}
        columns |= (
            {"regret": "regret", "gain_regret": "vs gain"}
            if regrets
            else {"late_cost": "last third"}
        )
        lines = [f"{'controller':20}{''.join(f'{name:>11}' for name in columns.values())}  notes"]
        for row in self.rows:
            figures = (f"{row[key]:11.5g}" if key in row else f"{'-':>11}" for key in columns)
            lines.append(
                f"{row['controller']:20}{''.join(figures)}  {row.get('error', row['note'])}"
            )
        if regrets:
            lines.append(
                "Regret is against the best disturbance-action policy and the best linear gain."
            )
        if not all(row.get("converged", True) for row in self.rows):
            lines.append("A comparator has not converged, so regret may be understated.")
        return "\n".join(lines)

    def plot(self, controllers: Sequence[str] | None = None) -> Any:
        """A figure of measurements, setpoints and actions, by default of the two best runs."""
        ranked = sorted(self.results, key=lambda name: self.results[name].costs.mean().item())
        names = [name for name in self.results if name in (controllers or ranked[:2])]
        if not names:
            raise ValueError(f"there is no finished run to plot: choose from {list(self.results)}")
        runs = {name: self.results[name] for name in names}
        signals = {
            name: (run.states if run.measurements is None else run.measurements, run.actions)
            for name, run in runs.items()
        }
        return plot_loops(signals, runs[names[0]].setpoints)


def grid_of(name: str, steps: int) -> dict[str, tuple[float, ...]]:
    """Every combination of a controller's settings that is tried, as columns."""
    grid = dict(_GRIDS.get(name, {}))
    if "explore" in grid:
        grid["explore"] = [math.ceil(share * steps ** (2 / 3)) for share in grid["explore"]]
    return dict(zip(grid, zip(*itertools.product(*grid.values()), strict=True), strict=True))


def tune(
    name: str, system: LinearSystem, cost: Any, steps: int, seed: int, **options: Any
) -> tuple[dict[str, Any], int]:
    """The best settings of a named controller for this very run, and the seed that they had.

    All of the grid runs as one batch.
    """
    if name == "pid":
        return tune_pid(system, cost, steps, seed, **move_price(system)), seed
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
    controllers: Sequence[str] | None = None,
    weights: tuple[Any, Any] = WEIGHTS,
    logdir: str | os.PathLike[str] | None = None,
    device: torch.device | str | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Run the default untuned, and each rival at the best of a grid of settings for this run.

    The LQR baselines are given `weights` (Q, R). Each controller logs to a folder under `logdir`.
    By default all but PID run. On a plant with sensors the default meets PID and K0 alone, and each
    also pays 0.1 times its squared moves.

    `cost` and `steps` are as for `simulate`, and `controllers` names those to run. It returns a
    `Comparison`.

    Example:
        >>> from torchalqc import costs, load_plant
        >>> plant, names = load_plant("leaky_tank"), ["adaptive", "fixed-gain"]
        >>> table = compare(plant, costs.Absolute(), 50, controllers=names, progress=False)
        >>> [row["controller"] for row in table.rows]
        ['adaptive', 'fixed-gain']
    """
    if system.batch is not None:
        raise ValueError("compare takes one plant, not a batch")
    sensed = system.sensors is not None
    if controllers is None:
        controllers = (
            _THROUGH_SENSORS if sensed else [name for name in CONTROLLERS if name != "pid"]
        )
    makers = {
        name.lower().replace("_", "-"): look_up("controller", CONTROLLERS, name)
        for name in controllers
    }
    schedule, comparators = as_schedule(cost, steps), None
    if not sensed:
        hindsight = Hindsight(system, system.sample_noise(steps, seed), schedule)
        comparators = hindsight.best_policy(), hindsight.best_gain()
    elif others := sorted(makers.keys() - set(_THROUGH_SENSORS)):
        raise ValueError(f"{others[0]} needs the whole state, and {system.name} has sensors")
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
                    regret=comparators or False,
                    logdir=None if logdir is None else Path(logdir, name),
                    settings={"note": row["note"]},
                    progress=False,
                )
            row |= results[name].summary()
            if sensed:
                row["late_cost"] = results[name].costs[-steps // 3 :].mean().item()
        except ValueError as error:
            row["error"] = f"failed: {error}"
        rows.append(row)
    return Comparison(rows, results)
