"""Plants × costs × controllers × seeds, on any executor."""

import itertools
import multiprocessing
import os
import warnings
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from .._checks import integer
from ..plants import LinearSystem, load_plant
from .catalogue import CONTROLLERS, COSTS, build, default_cost, look_up
from .simulation import simulate
from .sweep_store import SweepStore, fingerprint

MAX_RUNS = 100_000
CURVE_POINTS = 200
Makers = Sequence[str] | Mapping[str, Callable[..., Any]]


@dataclass(frozen=True)
class _Job:
    system: LinearSystem
    settings: dict[str, Any]  # plant, cost, controller, seed, steps
    make_cost: Callable[..., Any] | None  # None for a name in the catalogue
    make_controller: Callable[..., Any] | None
    device: str | None


def sweep(
    plants: Sequence[str | os.PathLike[str] | LinearSystem],
    costs: Makers | None = None,
    controllers: Makers = ("adaptive",),
    seeds: Sequence[int] = (0,),
    *,
    steps: int = 5000,
    logdir: str | os.PathLike[str] = "runs/sweep",
    executor: Executor | None = None,
    workers: int | None = None,
    device: str | None = None,
    progress: bool | None = None,
) -> list[dict[str, Any]]:
    """Run every combination, write `logdir`/results.csv and TensorBoard runs, and return the rows.

    Runs already finished in `logdir` are not repeated. A failed run gets a row with its `error`,
    and is tried again next time.

    Args:
        costs: Names, or a mapping from your own names to `make(system, seed)`. The default is
            `mixed`, or on a plant with sensors `setpoints`.
        controllers: Names, or a mapping from your own names to `make(system, steps, seed)`.
        executor: By default `workers` local processes, which need the calling script to be
            guarded by `if __name__ == "__main__":`. Workers need no access to `logdir`.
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
        for cost, controller, seed in itertools.product(own, controller_makers, seeds):
            settings = {"plant": system.name, "cost": cost, "controller": controller}
            settings |= {"seed": seed, "steps": steps}
            job = _Job(system, settings, own[cost], controller_makers[controller], device)
            jobs[SweepStore.key(identity, settings)] = job

    store = SweepStore(Path(logdir))
    rows = {key: row for key in jobs if (row := store.finished(key))}
    waiting = {key: job for key, job in jobs.items() if key not in rows}
    outcomes = _run_on(executor, waiting) if executor else _run_locally(waiting, workers)
    try:
        bar = tqdm(
            outcomes, total=len(jobs), initial=len(rows), unit="run", disable=progress is False
        )
        for key, outcome in bar:
            if isinstance(outcome, BaseException):
                error = " ".join(f"{type(outcome).__name__}: {outcome}".split())
                rows[key] = {**jobs[key].settings, "error": error}
            else:
                rows[key] = store.save(key, jobs[key].settings, *outcome)
    finally:
        outcomes.close()
        store.write_table([rows[key] for key in jobs if key in rows])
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


def _run(job: _Job) -> tuple[dict[str, Any], dict[str, list[float]]]:
    """One run's totals, and its curves thinned for TensorBoard."""
    system, steps, seed = job.system, job.settings["steps"], job.settings["seed"]
    cost = (job.make_cost or look_up("cost", COSTS, job.settings["cost"]))(system, seed)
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


def _run_on(executor: Executor, jobs: Mapping[str, _Job]) -> Generator[tuple[str, Any], None, None]:
    futures = {executor.submit(_run, job): key for key, job in jobs.items()}
    try:
        for future in as_completed(futures):
            yield futures[future], future.exception() or future.result()
    finally:
        for future in futures:
            future.cancel()


def _run_locally(
    jobs: Mapping[str, _Job], workers: int | None
) -> Generator[tuple[str, Any], None, None]:
    if not jobs:
        return
    lost = []
    # Forking a process that has used torch's threads can hang, so workers are spawned.
    context, size = (
        multiprocessing.get_context("spawn"),
        min(workers or os.cpu_count() or 1, len(jobs)),
    )
    with (
        ProcessPoolExecutor(size, context, torch.set_num_threads, (1,)) as pool,
        closing(_run_on(pool, jobs)) as outcomes,
    ):
        for key, outcome in outcomes:
            if isinstance(outcome, BrokenProcessPool) and len(jobs) > 1:
                lost.append(key)
            else:
                yield key, outcome
    # A worker that dies takes the whole pool with it. Halving what was lost isolates its run.
    for half in (lost[: len(lost) // 2], lost[len(lost) // 2 :]):
        yield from _run_locally({key: jobs[key] for key in half}, workers)
