"""Costs and controllers by name, for the command and for sweeps."""

from collections.abc import Callable, Mapping
from typing import Any

import torch

from .. import costs
from ..controllers import (
    PID,
    AdaptiveController,
    AdaptiveLQR,
    ExploreThenCommit,
    FixedGain,
    PaperController,
    TrueModelGPC,
    TrueModelLQR,
)
from ..plants import LinearSystem, StepNoise
from .pid_tuning import SETTLING, tune_pid

WEIGHTS = (1.0, 0.1)  # of states and actions, in every named cost
PAPER_MEMORY = 2
MOVE_WEIGHT = 0.1  # on a plant with sensors, whatever the cost
SETPOINT_STEPS = StepNoise(1.5, (100, 250))  # in units of the action that holds each setpoint
SETPOINT_SEEDS = 2**29  # added to a run's seed, so that setpoints do not follow its loads
SETPOINT_ROUNDS = 2**17  # after which the last one persists


def _mixed(system: LinearSystem, seed: int) -> costs.Schedule:
    """Another shape of cost every 25 rounds."""
    shapes = (costs.Quadratic, costs.Absolute, costs.Huber)
    return costs.Switching([shape(*WEIGHTS) for shape in shapes], every=25)


def _switching(system: LinearSystem, seed: int) -> costs.Schedule:
    """Every 500 rounds, the state that matters most is the next one and actions change price."""
    phases = []
    for phase in range(2 * system.dy):
        weights = torch.full((system.dy,), 0.5, device="cpu")
        weights[phase % system.dy] = 2.0
        phases.append(costs.Quadratic(weights, (0.05, 0.2)[phase % 2]))
    return costs.Switching(phases, every=500)


def _setpoints(system: LinearSystem, seed: int) -> costs.Schedule:
    """Squared errors from setpoints that step, each over what unit actions do to its sensor."""
    gains = system.step_response(SETTLING)[-1]
    levels = SETPOINT_STEPS.sample(
        SETPOINT_ROUNDS, system.du, torch.Generator("cpu").manual_seed(seed + SETPOINT_SEEDS)
    )
    scale = gains.square().sum(-1)
    return costs.Setpoints(costs.Quadratic((1 / scale).where(scale > 0, 0.0), 0), levels @ gains.T)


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
    "setpoints": _setpoints,
}


def default_cost(system: LinearSystem) -> str:
    return "mixed" if system.sensors is None else "setpoints"


def move_price(system: LinearSystem) -> dict[str, float]:
    return {} if system.sensors is None else {"move_weight": MOVE_WEIGHT}


def _blind(kind: Callable[..., Any], *, timed: bool = False, **defaults: Any) -> Callable[..., Any]:
    """A maker that gives the controller the plant's sizes and K0, and nothing else."""

    def make(system: LinearSystem, steps: int, seed: int, **options: Any) -> Any:
        known = {"gain": system.gain, "seed": seed} | ({"horizon": steps} if timed else {})
        return kind(system.dy, system.du, **known | defaults | options)

    return make


def _adaptive(system: LinearSystem, steps: int, seed: int, **options: Any) -> AdaptiveController:
    sensing = {} if system.sensors is None else {"history": "auto"}
    return _blind(AdaptiveController, timed=True)(
        system, steps, seed, **sensing | move_price(system) | options
    )


def _pid(system: LinearSystem, steps: int, seed: int, **options: Any) -> PID:
    return _blind(PID)(system, steps, seed, **move_price(system) | options)


def _fixed(system: LinearSystem, steps: int, seed: int, **options: Any) -> Any:
    """With sensors it is a PID with no gains of its own, which pays for its moves."""
    return (_blind(FixedGain) if system.sensors is None else _pid)(system, steps, seed, **options)


def _require_the_state(system: LinearSystem) -> None:
    if system.sensors is not None:
        raise ValueError(
            f"the paper's controller needs the whole state, and {system.name} has sensors"
        )


def _calibrated(system: LinearSystem, steps: int, seed: int, **options: Any) -> PaperController:
    _require_the_state(system)
    return _blind(PaperController.calibrated, timed=True)(system, steps, seed, **options)


def _paper(system: LinearSystem, steps: int, seed: int, **options: Any) -> PaperController:
    _require_the_state(system)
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
    "adaptive": _adaptive,
    "paper": _paper,
    "paper-calibrated": _calibrated,
    "fixed-gain": _fixed,
    "true-model-lqr": _lqr,
    "true-model-gpc": _gpc,
    "explore-then-commit": _blind(ExploreThenCommit, timed=True),
    "adaptive-lqr": _blind(AdaptiveLQR, Q=WEIGHTS[0], R=WEIGHTS[1]),
    "pid": _pid,
}


def build(name: str, system: LinearSystem, cost: Any, steps: int, seed: int, **options: Any) -> Any:
    """A named controller at its defaults. PID has none, so it is tuned in hindsight."""
    make = look_up("controller", CONTROLLERS, name)
    if make is _pid:
        options |= tune_pid(system, cost, steps, seed, **move_price(system))
    return make(system, steps, seed, **options)


def look_up(kind: str, table: Mapping[str, Any], name: str) -> Any:
    key = str(name).lower().replace("_", "-")
    if key not in table:
        raise ValueError(f"unknown {kind} {name!r}: choose from {', '.join(table)}")
    return table[key]
