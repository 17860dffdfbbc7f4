"""Plants × costs × controllers × seeds, on any executor."""

import itertools
import math
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from .._checks import integer
from ..plants import LinearSystem, load_plant
from .catalogue import CONTROLLERS, COSTS, build, default_cost, look_up
from .comparators import best_linear_gain
from .identity import fingerprint, noise_digest
from .simulation import simulate
from .sweep_store import FIRST_FOLDER, SweepStore, new_folder
from .workers import exit_on_sigterm, run_locally, run_on

MAX_RUNS = 100_000
CURVE_POINTS = 200
SAME_COST = 1e-4  # well above the solver's tolerance
Makers = Sequence[str] | Mapping[str, Callable[..., Any]]


@dataclass(frozen=True)
class _Job:
    system: LinearSystem
    settings: dict[str, Any]  # plant, cost, controller, seed, steps
    make_cost: Callable[..., Any] | None  # None for a name in the catalogue
    make_controller: Callable[..., Any] | None
    device: str | None
    short_key: str  # from the plant's matrices and the settings alone
    noise: str  # a digest, or empty if the covariance says all


def sweep(
    plants: Sequence[str | os.PathLike[str] | LinearSystem],
    costs: Makers | None = None,
    controllers: Makers = ("adaptive",),
    seeds: Sequence[int] = (0,),
    *,
    steps: int = 5000,
    logdir: str | os.PathLike[str] | None = None,
    executor: Executor | Any = None,
    workers: int | None = None,
    device: str | None = None,
    progress: bool | None = None,
) -> list[dict[str, Any]]:
    """Run every combination, write `logdir`/results.csv and TensorBoard runs, and return the rows.

    A sweep resumes only into a `logdir` that you name. A run that has finished there is not
    repeated, and one that failed is tried again. A run is known by its plant, its noise, its seed,
    its steps, and the names of its cost and its controller. So rename a cost or a controller of
    your own when you change it. The table keeps the rows of earlier sweeps.

    Args:
        costs: Names, or a mapping from your own names to `make(system, seed)`. The default is
            `mixed`, or on a plant with sensors `setpoints`.
        controllers: Names, or a mapping from your own names to `make(system, steps, seed)`.
        logdir: By default a new folder: runs/sweep, or else runs/sweep-2 and so on.
        executor: An `Executor` or a Dask `Client`. By default `workers` local processes, which
            need the calling script to be guarded by `if __name__ == "__main__":`. Workers need no
            access to `logdir`.

    Example:
        >>> rows = sweep(["leaky_tank"], ["huber"], seeds=[0, 1], steps=20, workers=1)
        >>> [row["seed"] for row in rows]
        [0, 1]
    """
    cost_makers = _makers("cost", COSTS, "mixed" if costs is None else costs)
    controller_makers = _makers("controller", CONTROLLERS, controllers)
    plants = [plants] if isinstance(plants, str | os.PathLike | LinearSystem) else plants
    count = len(plants) * len(cost_makers) * len(controller_makers) * len(seeds)
    if not 1 <= count <= MAX_RUNS:
        raise ValueError(f"a sweep must have between 1 and {MAX_RUNS:,} runs, got {count:,}")
    steps, seeds = integer("steps", steps), [integer("seed", seed, 0) for seed in seeds]
    workers = None if workers is None else integer("workers", workers, most=1024)
    jobs = {}
    for system in [p if isinstance(p, LinearSystem) else load_plant(p) for p in plants]:
        identity = fingerprint(system)
        own = {default_cost(system): None} if costs is None else cost_makers
        noises = {seed: noise_digest(system, steps, seed) for seed in seeds}
        for cost, controller, seed in itertools.product(own, controller_makers, seeds):
            settings = {"plant": system.name, "cost": cost, "controller": controller}
            settings |= {"seed": seed, "steps": steps}
            makers, noise = (own[cost], controller_makers[controller]), noises[seed]
            job = _Job(system, settings, *makers, device, SweepStore.key(identity, settings), noise)
            particulars = [noise, *(maker and "own" for maker in makers)]
            jobs[SweepStore.key(identity + repr(particulars) * any(particulars), settings)] = job

    folder = new_folder() if logdir is None else Path(logdir)
    if logdir is None and folder != FIRST_FOLDER:
        warnings.warn(f"{FIRST_FOLDER} exists, so this sweep is in {folder}", stacklevel=2)
    store = SweepStore(folder)
    found = {key: store.finished(key, partial(_fits, job)) for key, job in jobs.items()}
    rows = {key: row for key, row in found.items() if row}
    waiting = {key: partial(_run, job) for key, job in jobs.items() if key not in rows}
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    outcomes = run_on(executor, waiting) if executor else run_locally(waiting, workers)
    with exit_on_sigterm():
        try:
            hidden = progress is False
            for key, outcome in tqdm(
                outcomes, total=len(jobs), initial=len(rows), unit="run", disable=hidden
            ):
                if isinstance(outcome, BaseException):
                    rows[key] = store.fail(key, jobs[key].settings, outcome)
                else:
                    rows[key] = store.save(key, jobs[key].settings, *outcome)
        finally:
            outcomes.close()
            store.write_table(list(jobs))
    if failures := [row["error"] for row in rows.values() if "error" in row]:
        warnings.warn(f"{len(failures)} of {len(jobs)} runs failed: {failures[0]}", stacklevel=2)
    return [rows[key] for key in jobs]


def _makers(kind: str, table: Mapping[str, Any], chosen: Makers) -> dict[str, Any]:
    if isinstance(chosen, Mapping):
        return dict(chosen)
    names = [chosen] if isinstance(chosen, str) else chosen
    for name in names:
        look_up(kind, table, name)
    return dict.fromkeys(names)


def _cost(job: _Job) -> Any:
    make = job.make_cost or look_up("cost", COSTS, job.settings["cost"])
    return make(job.system, job.settings["seed"])


def _fits(job: _Job, key: str, row: Mapping[str, Any]) -> bool:
    """Whether a `row` that was filed under this other `key` is of the job's plant and noise.

    The cost of the best gain shows that.
    """
    is_own = job.make_cost is not None or job.make_controller is not None
    filed_so = is_own and key != job.short_key if "version" in row else key == job.short_key
    if not filed_so or any(row.get(name) != value for name, value in job.settings.items()):
        return False
    if "best_gain_cost" not in row or key == job.short_key and not job.noise:
        return True
    noise = job.system.sample_noise(job.settings["steps"], job.settings["seed"])
    cost = best_linear_gain(job.system, noise, _cost(job)).costs.mean().item()
    return math.isclose(cost, row["best_gain_cost"], rel_tol=SAME_COST)


def _run(job: _Job) -> tuple[dict[str, Any], dict[str, list[float]]]:
    """One run's totals, and its curves thinned for TensorBoard."""
    system, steps, seed = job.system, job.settings["steps"], job.settings["seed"]
    cost = _cost(job)
    if job.make_controller is None:
        controller = build(job.settings["controller"], system, cost, steps, seed)
    else:
        controller = job.make_controller(system, steps, seed)
    if job.device is not None:
        controller.to(job.device)
    result = simulate(system, controller, cost, steps, seed=seed, progress=False)
    rounds = torch.linspace(1, steps, min(steps, CURVE_POINTS), device="cpu").round().long()
    totals = {"experts/switches": result.records.switched.cumsum(0)}
    if result.best_policy is None:
        totals["cost/total"] = result.costs.cumsum(0)
    else:
        totals |= {"regret/best_policy": result.regret, "regret/best_gain": result.gain_regret}
    curves = {
        tag: total.double().view(steps, -1).mean(1)[rounds - 1] for tag, total in totals.items()
    }
    return result.summary(), {tag: v.tolist() for tag, v in {"round": rounds, **curves}.items()}
