"""What each subcommand does."""

import json
import math
import shlex
import shutil
import sys
from argparse import Namespace
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch

from . import experiments
from ._checks import integer
from ._export.command import export
from ._extras import require
from ._files import prepare_image, run_folder
from ._text import printable
from .controllers import Finding, HiddenTransformLearner
from .experiments.catalogue import COSTS, build, default_cost, look_up
from .experiments.sweep_store import new_folder
from .logs.fit.command import fit
from .logs.series import load_series
from .nn import Ball, Box, Simplex
from .plants import BoundedNoise, LinearSystem, load_plant

_LABELS = {
    "mean_cost": "mean cost",
    "best_policy_cost": "  best policy in hindsight",
    "best_gain_cost": "  best linear gain in hindsight",
    "best_action_cost": "  best action in hindsight",
    "regret": "regret against the best {}",
    "gain_regret": "  against the best linear gain",
    "epochs": "epochs",
    "switches": "switches",
    "fallback_rounds": "rounds on the fallback gain",
}


def execute(options: Namespace) -> int:
    torch.set_num_threads(1)  # the matrices are too small to gain from more
    if options.command == "fit":
        return fit(options, _progress())
    if options.command == "export":
        return export(options)
    integer("--steps", options.steps)
    integer("--seed", getattr(options, "seed", 0), 0)
    try:
        torch.zeros(1, device=options.device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0][:200]
        raise ValueError(f"--device {options.device} is not usable: {reason}") from None
    commands = {"run": _run, "compare": _compare, "sweep": _sweep, "hidden": _hidden}
    return commands[options.command](options)


def _run(options: Namespace) -> int:
    system, cost = _problem(options)
    controller = build(
        options.controller, system, cost, options.steps, options.seed, device=options.device
    )
    logdir = _logdir(options, system.name, options.controller)
    named = {"plant": system.name, "cost": options.cost, "controller": options.controller}
    result = experiments.simulate(
        system,
        controller,
        cost,
        options.steps,
        seed=options.seed,
        logdir=logdir,
        settings={"cost": options.cost},
        progress=_progress(),
    )
    summary = result.summary()
    _save_plot(options, result)
    heading = f"{printable(system.name)}: {options.controller} controller, {options.cost} cost"
    data = named | {"seed": options.seed} | summary
    _report(options, logdir, data, _lines(heading, summary), result.findings)
    return 0


def _compare(options: Namespace) -> int:
    system, cost = _problem(options)
    logdir = _logdir(options, system.name, "compare")
    comparison = experiments.compare(
        system,
        cost,
        options.steps,
        seed=options.seed,
        logdir=logdir,
        device=options.device,
        progress=_progress(),
    )
    heading = f"{printable(system.name)}: {options.cost} cost, {options.steps} rounds"
    _save_plot(options, comparison)
    ours = comparison.results.get("adaptive")
    data = {"plant": system.name, "cost": options.cost, "results": comparison.rows}
    _report(options, logdir, data, f"{heading}\n{comparison}", ours.findings if ours else ())
    return 0


def _sweep(options: Namespace) -> int:
    logdir = Path(options.logdir) if options.logdir else new_folder()
    plants = [_plant(source, options) for source in options.plants]
    with ExitStack() as stack:
        executor = None
        if options.scheduler:
            client = require("distributed", "dask").Client(options.scheduler, timeout=10)
            executor = stack.enter_context(client)
        rows = experiments.sweep(
            plants,
            options.costs,
            options.controllers,
            options.seeds,
            steps=options.steps,
            logdir=logdir,
            executor=executor,
            workers=options.workers,
            device=options.device,
            progress=_progress(),
        )
    failed = [row for row in rows if "error" in row]
    lines = [f"{len(rows) - len(failed)} of {len(rows)} runs finished: {logdir / 'results.csv'}"]
    for row in failed:
        lines.append(printable("{plant}, {cost}, {controller}, seed {seed}: {error}".format(**row)))
    _report(options, logdir, {"results": rows}, "\n".join(lines))
    return 1 if failed else 0


def _hidden(options: Namespace) -> int:
    sizes = (
        integer("--actions", options.actions, most=2000),
        integer("--outputs", options.outputs, most=2000),
    )
    generator = torch.Generator().manual_seed(options.seed)
    transform = torch.randn(sizes[::-1], generator=generator) / math.sqrt(options.actions)
    target, noise = torch.randn(options.outputs, generator=generator), 0.5
    decisions = {"ball": Ball, "box": Box, "simplex": Simplex}[options.set]()
    placed = {"seed": options.seed, "device": options.device}
    if options.theorem:
        learner = HiddenTransformLearner.from_theorem(
            *sizes,
            decisions,
            horizon=options.steps,
            transform_bound=torch.linalg.matrix_norm(transform, 2).item(),
            noise_bound=noise * math.sqrt(options.outputs),
            **placed,
        )
    else:
        learner = HiddenTransformLearner(*sizes, decisions, **placed)
    logdir = _logdir(options, "hidden", options.set)
    summary = experiments.simulate_hidden(
        transform,
        learner,
        lambda y: (y - target.to(y)).norm(dim=-1),
        options.steps,
        noise=BoundedNoise(noise),
        seed=options.seed,
        logdir=logdir,
        progress=_progress(),
    ).summary()
    heading = (
        f"distance to a target through a hidden {sizes[1]} × {sizes[0]} map, on a {options.set}"
    )
    _report(options, logdir, summary, _lines(heading, summary))
    return 0


def _plant(source: str, options: Namespace) -> LinearSystem:
    system = load_plant(source)
    # A process loop may be an integrator, which the default takes through its history.
    radius, most = system.spectral_radius().max().item(), 1 if system.sensors is None else 1 + 1e-6
    if radius >= most and not options.unstable:
        raise ValueError(
            f"{source}: A + B K0 has spectral radius {radius:.4g}, so it is not stable: give the "
            "file a K0 that stabilises the plant with u = K0 x, or pass --unstable to start without"
        )
    return system


def _problem(options: Namespace) -> tuple[LinearSystem, Any]:
    system = _plant(options.plant, options)
    options.cost = options.cost or default_cost(system)
    if options.plot:
        prepare_image(Path(options.plot))
    if options.noise:
        values = load_series(options.noise)
        if values.shape[1] != system.dx or len(values) < options.steps:
            raise ValueError(
                f"{options.noise}: has {len(values)} rows of {values.shape[1]} columns, and the "
                f"run needs {options.steps} (--steps) of {system.dx}"
            )
        system = system.replace(noise=values)
    return system, look_up("cost", COSTS, options.cost)(system, options.seed)


def _save_plot(options: Namespace, runs: Any) -> None:
    if options.plot:
        runs.plot().savefig(options.plot, dpi=90)


def _progress() -> bool | None:
    return None if sys.stderr.isatty() else False


def _logdir(options: Namespace, *words: str) -> Path:
    """A folder with no run in it yet, since two runs in one would draw as a single curve."""
    base = Path(options.logdir or run_folder(*words))
    folder, attempt = base, 1
    while any(folder.glob("*tfevents*")) or (
        options.command == "compare" and (folder / "adaptive").exists()
    ):
        attempt += 1
        folder = base / f"run-{attempt}"
    return folder


def _lines(heading: str, summary: dict[str, Any]) -> str:
    lines = [f"{heading}, {summary['steps']} rounds"]
    comparator = "action" if "best_action_cost" in summary else "policy"
    for key, label in _LABELS.items():
        if key in summary:
            lines.append(f"{label.format(comparator):32}{summary[key]:12.5g}")
    if not summary.get("converged", True):
        lines.append("A comparator has not converged, so regret may be understated.")
    return "\n".join(lines)


def _report(
    options: Namespace,
    logdir: Path,
    data: dict[str, Any],
    text: str,
    findings: Sequence[Finding] | None = None,
) -> None:
    if findings is not None:
        data = data | {"findings": [finding._asdict() for finding in findings]}
        text += "".join(f"\n{'Warning' if each.serious else 'Note'}: {each}" for each in findings)
    beside = Path(sys.executable).with_name("tensorboard")  # in an environment that is not active
    program = str(beside) if beside.exists() and not shutil.which("tensorboard") else "tensorboard"
    folder = f"./{logdir}" if str(logdir).startswith("-") else str(logdir)
    viewer = shlex.join([program, "--logdir", folder])
    if options.json:
        print(json.dumps(data | {"logdir": str(logdir), "tensorboard": viewer}))
    else:
        if getattr(options, "plot", None):
            text += f"\nThe plot is in {printable(options.plot)}"
        print(f"{text}\nSee the curves with: {viewer}")
