"""Runs that the checkpoints of formats 2 and 3 and the frozen policies were taken from.

`python tests/stored_runs.py 2`, with commit 94ee3bb of the package on the path, writes the fixtures
of format 2. Commit c5908d5 writes those of format 3. Each holds a checkpoint, and what that release
went on to do. The plants are written out here, so that no later change to the package alters them.
"""

import copy
import gzip
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from torchalqc import AdaptiveController, PaperController, Stabilized, cli

FIXTURES = Path(__file__).parent / "fixtures"
AFTER = 150  # rounds played past the checkpoint
FROZEN_PAUSE = 30  # rounds that a frozen policy has played when its state is saved
LONGEST = 800  # rounds of noise that are drawn


class Plant(NamedTuple):
    """x' = A x + B u + noise. The first `sensors` states are read, and the first has a setpoint."""

    A: list
    B: list
    start: list
    sensors: int
    noise: list
    sensor_noise: float
    setpoints: tuple  # each is held for 100 rounds
    action_weight: float


# A temperature that settles at twice the heat, behind a lag and a round of dead time
OVEN = Plant(
    A=[[0.95, 0.1, 0], [0, 0.6, 0.4], [0, 0, 0]],
    B=[0, 0, 1],
    start=[100, 50, 50],
    sensors=1,
    noise=[0.05, 0, 0],
    sensor_noise=0.2,
    setpoints=(110, 95, 120, 105),
    action_weight=0,
)
MASS = Plant([[1, 0.5], [0, 1]], [0.125, 0.5], [0, 0], 2, [1, 1], 0, (0,), 0.1)
MOTOR = Plant([[0.9, 0.3], [-0.1, 0.4]], [0.2, 0.6], [0, 0], 2, [0.1, 0.1], 0, (2, 1), 0.01)

# A room whose heat arrives three rounds late
LATE = Plant(
    A=[[0.9, 0.5, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 0, 0]],
    B=[0, 0, 0, 1],
    start=[0, 0, 0, 0],
    sensors=1,
    noise=[0.1, 0, 0, 0],
    sensor_noise=0,
    setpoints=(1,),
    action_weight=0.1,
)

GAIN = {"gain": [[-0.15, -0.55]]}
LOOP = {"history": "auto", "limits": (0, 100), "initial_action": 50, "move_weight": 0.01}
PREDICT = {"missing": "predict"}


class Run(NamedTuple):
    pause: int
    plant: Plant
    options: dict
    kind: str = "adaptive"
    plans: bool = False
    fallback: bool = False
    fault: str | None = None  # of the sensors, around the pause
    from_log: bool = False  # which `torchalqc fit` has read
    warm: bool = False  # `warm_start` has read that log before the first round


FORMAT_2 = {
    "new": Run(0, MASS, GAIN | {"batch": 8}),
    "warm-up": Run(9, MASS, GAIN | {"batch": 8}),
    "warm-up-with-no-gain": Run(7, MOTOR, {"batch": 8}),
    "warm-up-with-history": Run(20, OVEN, LOOP | {"batch": 4}, plans=True),
    "just-fitted": Run(30, MASS, GAIN | {"batch": 4}),
    "just-fitted-with-history": Run(70, OVEN, LOOP, plans=True),
    "settled": Run(401, MASS, GAIN | {"horizon": 2000, "half_life": 500, "memory": 4}),
    "context": Run(420, MOTOR, {"context_dim": 1, "limits": (-5, 5)}),
    "history": Run(442, OVEN, LOOP | {"history": 6}),
    "plan": Run(443, OVEN, LOOP | {"rate_limits": 10}, plans=True),
    "plan-on-the-state": Run(350, MOTOR, {"limits": (-1, 2), "move_weight": 0.1}, plans=True),
    "fallback-in-charge": Run(15, OVEN, LOOP | {"batch": 4}, plans=True, fallback=True),
    "fallback-standing-by": Run(440, OVEN, LOOP, plans=True, fallback=True),
    "stuck-sensor": Run(330, MOTOR, {"limits": (-5, 5)}, fault="stuck"),
    "wild-sensor": Run(330, MOTOR, {"limits": (-5, 5)}, fault="wild"),
    "missing-sensor": Run(440, OVEN, LOOP | PREDICT, plans=True, fault="missing"),
    "batch": Run(203, MASS, GAIN | {"batch": 3}),
    "fit": Run(0, OVEN, LOOP, plans=True, from_log=True),
    "stabilized": Run(250, MASS, {}, kind="stabilized"),
    "paper": Run(120, MASS, GAIN | {"memory": 2, "limits": (-6, 6)}, kind="paper"),
    "paper-batch": Run(61, MASS, GAIN | {"memory": 2, "batch": 2}, kind="paper"),
}
ADAM = partial(torch.optim.Adam, lr=0.01)
_AGAIN = ("new", "warm-up", "settled", "context", "plan", "fallback-standing-by", "stuck-sensor")
FORMAT_3 = {name: FORMAT_2[name] for name in (*_AGAIN, "batch", "fit", "stabilized", "paper")} | {
    "shared": Run(203, MASS, GAIN | {"batch": 16, "shared": True}),
    "shared-with-context": Run(220, MOTOR, {"context_dim": 1, "batch": 8, "shared": True}),
    "shared-with-history": Run(240, OVEN, LOOP | {"history": 6, "batch": 8, "shared": True}),
    "warm-start": Run(0, OVEN, LOOP, plans=True, warm=True),
    "calibrated": Run(150, MASS, GAIN, kind="calibrated"),
    "calibrated-with-adam": Run(
        150, MASS, GAIN | {"memory": 3, "optimizer": ADAM}, kind="calibrated"
    ),
    "calibrating": Run(50, MASS, GAIN | {"memory": 3, "batch": 2}, kind="calibrated"),
    "dead-time": Run(600, LATE, {"limits": (-1, 1)}),
}
RUNS = {2: FORMAT_2, 3: FORMAT_3}
FROZEN = {2: ("settled", "context", "plan", "batch"), 3: ("settled", "plan", "dead-time")}


def build(run, seed=0):
    sizes = run.plant.sensors, 1
    if run.kind == "stabilized":
        return Stabilized(AdaptiveController(*sizes, seed=seed), GAIN["gain"])
    if run.kind == "paper":
        return PaperController(*sizes, 500, seed=seed, **run.options)
    if run.kind == "calibrated":
        return PaperController.calibrated(*sizes, 500, seed=seed, **run.options)
    return AdaptiveController(*sizes, seed=seed, **run.options)


class World:
    """The plant, its sensors and the user's PI. `state` holds all that changes, as tensors."""

    def __init__(self, run, state=None):
        self.run, self.plant = run, run.plant
        members = (run.options["batch"],) if "batch" in run.options else ()
        draws = np.random.RandomState(0).standard_normal((2, LONGEST, *members, len(run.plant.A)))
        self.noise = torch.tensor(draws[0] * run.plant.noise)
        self.sensor_noise = torch.tensor(
            draws[1, ..., : run.plant.sensors] * run.plant.sensor_noise
        )
        x = torch.tensor(run.plant.start).double().expand(*members, -1).clone()
        integral = torch.full((*members, 1), 50.0).double()
        first = {"x": x, "reading": x[..., : run.plant.sensors], "integral": integral}
        self.state = dict(state or first)

    def setpoint(self, t):
        return float(self.plant.setpoints[t // 100 % len(self.plant.setpoints)])

    def context(self, t):
        context = torch.full_like(self.state["integral"], self.setpoint(t))
        return {"context": context} if "context_dim" in self.run.options else {}

    def cost(self, t):
        setpoint, weight = self.setpoint(t), self.plant.action_weight

        def cost(x, u):
            others = 0.1 * x[..., 1:].square().sum(-1)
            return (x[..., 0] - setpoint).square() + others + weight * u.square().sum(-1)

        return cost

    def pi(self, t):
        error = self.setpoint(t) - self.state["reading"].nan_to_num(self.setpoint(t))
        self.state["integral"] = (self.state["integral"] + 0.02 * error).clamp(0, 100)
        return self.state["integral"] + 0.4 * error

    def step(self, t, u):
        """Apply `u`, and return the next reading."""
        A, B = (torch.tensor(matrix, dtype=torch.float64) for matrix in self.plant[:2])
        x = self.state["x"] @ A.T + B * u + self.noise[t]
        reading, since = x[..., : self.plant.sensors] + self.sensor_noise[t], t + 1 - self.run.pause
        if self.run.fault == "stuck" and -20 < since < 10:
            reading = self.state["reading"]
        elif self.run.fault == "missing" and -10 < since < 10:
            reading = reading * torch.nan
        elif self.run.fault == "wild" and since == 0:
            reading = reading + 50
        self.state |= {"x": x, "reading": reading}
        return reading


def play(world, controller, rounds):
    """Each round's action, and its cost at the true state."""
    actions, paid = [], []
    for t in rounds:
        x, reading, context = world.state["x"], world.state["reading"], world.context(t)
        offered = {"fallback": world.pi(t)} if world.run.fallback else {}
        preview = {"ahead": [world.cost(t + 1)]} if world.run.plans else {}
        u = controller(reading, **context, **offered)
        controller.update(reading, u, world.step(t, u), world.cost(t), **context, **preview)
        actions.append(u)
        paid.append(world.cost(t)(x[..., : world.plant.sensors], u))
    return actions, paid


@torch.no_grad()
def play_frozen(world, policy, state, rounds):
    """Each round's action, and the policy's last state."""
    actions = []
    for t in rounds:
        u, state = policy(world.state["reading"], state, **world.context(t))
        world.step(t, u)
        actions.append(u)
    return torch.stack(actions), state


def load(version, name):
    with gzip.open(FIXTURES / f"format-{version}-{name}.pt.gz") as file:
        return torch.load(file, weights_only=True)


def save(version, name, contents):
    with gzip.GzipFile(FIXTURES / f"format-{version}-{name}.pt.gz", "wb", mtime=0) as file:
        torch.save(contents, file)


def step_test(run):
    """The reading and the heat in each round."""
    world, rows = World(run), []
    for t, heat in enumerate(np.repeat([50, 60, 45, 65, 40, 55, 62, 42, 58, 50], 40).tolist()):
        rows.append((world.state["reading"].item(), heat))
        world.step(t, heat)
    return rows


def fitted_to_a_log(run):
    """The checkpoint that `torchalqc fit` makes of a step test."""
    rows = ["temperature,heat", *(f"{reading},{heat}" for reading, heat in step_test(run))]
    with tempfile.TemporaryDirectory() as folder:
        log, checkpoint, plot = (Path(folder, name) for name in ("log.csv", "fit.pt", "fit.png"))
        log.write_text("\n".join(rows))
        files = ["--checkpoint", str(checkpoint), "--plot", str(plot)]
        assert cli.main(["fit", str(log), "-x", "temperature", "-u", "heat", *files]) == 0
        return torch.load(checkpoint)


def write_checkpoint(version, name, run):
    controller, world = build(run), World(run)
    if run.warm:
        x, u = torch.tensor(step_test(run), dtype=torch.float64).unbind(-1)
        controller.warm_start(x[:-1], u[:-1], x[1:])
    play(world, controller, range(run.pause))
    checkpoint = fitted_to_a_log(run) if run.from_log else copy.deepcopy(controller.state_dict())
    assert [int(value) for key, value in checkpoint.items() if key.endswith("format")] == [version]
    controller.load_state_dict(checkpoint)
    model = getattr(controller, "controller", controller).model()
    saved = {"checkpoint": checkpoint, "model": model, "world": dict(world.state)}
    if name in FROZEN[version]:
        save(version, f"frozen-{name}", frozen_run(World(run, world.state), controller.freeze()))
    actions, paid = play(world, controller, range(run.pause, run.pause + AFTER))
    save(version, name, saved | {"actions": torch.stack(actions), "costs": torch.stack(paid)})


def frozen_run(world, policy):
    """The policy's weights, and the state that it has after playing for a while."""
    rounds = range(world.run.pause, world.run.pause + AFTER)
    _, state = play_frozen(world, policy, policy.initial_state(), rounds[:FROZEN_PAUSE])
    saved = {"weights": policy.state_dict(), "state": state, "world": dict(world.state)}
    actions, _ = play_frozen(world, policy, state, rounds[FROZEN_PAUSE:])
    return saved | {"actions": actions}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    version = int(sys.argv[1])
    for name, run in RUNS[version].items():
        write_checkpoint(version, name, run)
