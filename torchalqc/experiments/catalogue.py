"""Costs and controllers by name, for the command and for sweeps."""

from collections.abc import Callable, Mapping
from typing import Any

import torch

from .. import costs
from ..controllers import (
    AdaptiveController,
    AdaptiveLQR,
    ExploreThenCommit,
    FixedGain,
    PaperController,
    TrueModelGPC,
    TrueModelLQR,
)
from ..plants import LinearSystem

WEIGHTS = (1.0, 0.1)  # of states and actions, in every named cost
PAPER_MEMORY = 2


def _mixed(system: LinearSystem, seed: int) -> costs.Schedule:
    """Another shape of cost every 25 rounds."""
    shapes = (costs.Quadratic, costs.Absolute, costs.Huber)
    return costs.Switching([shape(*WEIGHTS) for shape in shapes], every=25)


def _switching(system: LinearSystem, seed: int) -> costs.Schedule:
    """Every 500 rounds, the state that matters most is the next one and actions change price."""
    phases = []
    for phase in range(2 * system.dx):
        weights = torch.full((system.dx,), 0.5, device="cpu")
        weights[phase % system.dx] = 2.0
        phases.append(costs.Quadratic(weights, (0.05, 0.2)[phase % 2]))
    return costs.Switching(phases, every=500)


COSTS: dict[str, Callable[[LinearSystem, int], Any]] = {
    "mixed": _mixed,
    "quadratic": lambda system, seed: costs.Quadratic(*WEIGHTS),
    "absolute": lambda system, seed: costs.Absolute(*WEIGHTS),
    "huber": lambda system, seed: costs.Huber(*WEIGHTS),
    "deadband": lambda system, seed: costs.Deadband(*WEIGHTS),
    "switching": _switching,
    "drifting": lambda system, seed: costs.Drifting(costs.Quadratic(*WEIGHTS), seed=seed),
    "drifting-absolute": lambda system, seed: costs.Drifting(costs.Absolute(*WEIGHTS), seed=seed),
    "drifting-deadband": lambda system, seed: costs.Drifting(costs.Deadband(*WEIGHTS), seed=seed),
}


def _blind(kind: type, *, timed: bool = False, **defaults: Any) -> Callable[..., Any]:
    """A maker that gives the controller the plant's sizes and K0, and nothing else."""

    def make(system: LinearSystem, steps: int, seed: int, **options: Any) -> Any:
        known = {"gain": system.gain, "seed": seed} | ({"horizon": steps} if timed else {})
        return kind(system.dx, system.du, **known | defaults | options)

    return make


def _paper(system: LinearSystem, steps: int, seed: int, **options: Any) -> PaperController:
    covariance = system.noise.covariance(system.dx)
    make = _blind(
        PaperController, timed=True, memory=PAPER_MEMORY, optimism=0.1, learning_rate=3e-3
    )
    return make(system, steps, seed, covariance=covariance, **options)


def _lqr(system: LinearSystem, steps: int, seed: int, **options: Any) -> TrueModelLQR:
    return TrueModelLQR(system, **{"Q": WEIGHTS[0], "R": WEIGHTS[1], "seed": seed} | options)


def _gpc(system: LinearSystem, steps: int, seed: int, **options: Any) -> TrueModelGPC:
    return TrueModelGPC(system, seed=seed, **options)


CONTROLLERS: dict[str, Callable[..., Any]] = {
    "adaptive": _blind(AdaptiveController, timed=True),
    "paper": _paper,
    "fixed-gain": _blind(FixedGain),
    "true-model-lqr": _lqr,
    "true-model-gpc": _gpc,
    "explore-then-commit": _blind(ExploreThenCommit, timed=True),
    "adaptive-lqr": _blind(AdaptiveLQR, Q=WEIGHTS[0], R=WEIGHTS[1]),
}


def look_up(kind: str, table: Mapping[str, Any], name: str) -> Any:
    key = str(name).lower().replace("_", "-")
    if key not in table:
        raise ValueError(f"unknown {kind} {name!r}: choose from {', '.join(table)}")
    return table[key]
