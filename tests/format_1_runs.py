"""Runs that the checkpoints of format 1 were taken from.

`python tests/format_1_runs.py`, with commit 9e04ff6 of the package on the path, writes the
fixtures: each holds a checkpoint, and what that release went on to do.
"""

import gzip
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from torchalqc import AdaptiveController, PaperController, Stabilized, load_plant

FIXTURES = Path(__file__).parent / "fixtures"
AFTER = 150  # rounds played past the checkpoint


class Run(NamedTuple):
    pause: int
    plant: str = "double_integrator"
    options: dict = {}
    kind: str = "adaptive"
    power: int = 2
    target: float = 0.0
    noise: float = 1.0
    wave: float = 0.0


RUNS = {
    "new": Run(0),
    "watching": Run(3),
    "probing": Run(9, "dc_motor"),
    "just-fitted": Run(30),
    "settled": Run(401, "spring_chain", {"horizon": 2000, "memory": 4}, power=1),
    "setpoint": Run(302, "dc_motor", {"limits": (-1, 4)}, target=2.0, noise=0.1),
    "context": Run(420, "dc_motor", {"context_dim": 1, "limits": (-5, 5)}, target=2.0, noise=0.05),
    "forgetful": Run(300, options={"half_life": 150, "optimism": 0.5}, target=20.0),
    "batch": Run(203, options={"batch": 3}),
    "batch-half-ready": Run(15, options={"batch": 3}),
    "periodic": Run(500, "three_tanks", noise=0.2, wave=2.0),
    "stabilized": Run(250, kind="stabilized"),
    "paper": Run(120, options={"memory": 2, "limits": (-6, 6)}, kind="paper"),
}


def build(run, seed=0):
    plant = load_plant(run.plant)
    if run.kind == "stabilized":
        return Stabilized(AdaptiveController(plant.dx, plant.du, seed=seed), plant.gain)
    if run.kind == "paper":
        return PaperController(plant.dx, plant.du, 500, gain=plant.gain, seed=seed, **run.options)
    return AdaptiveController(plant.dx, plant.du, gain=plant.gain, seed=seed, **run.options)


def play(run, controller, start, stop, x=None):
    """Rounds `start` to `stop`. Returns the last state, and each round's action and cost."""
    plant, batch = load_plant(run.plant), run.options.get("batch")
    shape = (plant.dx,) if batch is None else (batch, plant.dx)
    noise = run.noise * np.random.RandomState(0).standard_normal((stop, *shape))
    x, actions, paid = torch.zeros(shape).double() if x is None else x, [], []
    for t in range(start, stop):
        target, extra = run.target, {}
        if "context_dim" in run.options:
            target *= np.sin(2.0 * (t // 40) + 1)
            extra = {"context": [target]}

        def cost(x, u, target=target):
            error = torch.cat([x[..., :1] - target, 0.3 * x[..., 1:], 0.1 * u], -1)
            return (error.abs() ** run.power).sum(-1)

        w = noise[t] + run.wave * np.sin(t * np.pi / 10 + np.arange(plant.dx))
        actions.append(controller(x, **extra))
        x, before = plant.step(x, actions[-1], w), x
        paid.append(controller.update(before, actions[-1], x, cost, **extra).cost)
    return x, actions, paid


def load(name):
    with gzip.open(FIXTURES / f"format-1-{name}.pt.gz") as file:
        return torch.load(file, weights_only=True)


if __name__ == "__main__":
    for name, run in RUNS.items():
        controller = build(run)
        x = play(run, controller, 0, run.pause)[0]
        saved = {
            "checkpoint": {key: value.clone() for key, value in controller.state_dict().items()},
            "model": getattr(controller, "controller", controller).model(),
            "x": x,
        }
        assert [int(v) for k, v in saved["checkpoint"].items() if k.endswith("format")] == [1]
        _, actions, paid = play(run, controller, run.pause, run.pause + AFTER, x)
        saved |= {"actions": torch.stack(actions), "costs": torch.stack(paid)}
        with gzip.GzipFile(FIXTURES / f"format-1-{name}.pt.gz", "wb", mtime=0) as file:
            torch.save(saved, file)
