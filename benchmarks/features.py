"""Every other feature, for `speed.py`. Each yields the seconds of one whole call after another."""

import contextlib
import io
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import gymnasium
import numpy as np
import pandas as pd
import torch
from scipy.signal import lfilter
from workloads import LOOP, cost, random_plant, timed

import torchalqc
from torchalqc import AdaptiveController, LinearSystem, PaperController, cli, costs, load_plant, nn
from torchalqc.experiments import gym, simulate_hidden

QUIET = {"progress": False}


def repeated(function, *arguments, **named):
    while True:
        yield timed(function, *arguments, **named)[0]


def algorithm_1(dx, du, steps):
    plant = LinearSystem(*random_plant(dx, du))

    def run():
        controller = PaperController.calibrated(dx, du, steps, seed=0)
        torchalqc.simulate(plant, controller, cost, steps, regret=False, **QUIET)

    return repeated(run)


def algorithm_2(size, steps):
    transform = torch.randn(size, size, generator=torch.Generator().manual_seed(0)) / size**0.5

    def run():
        learner = torchalqc.HiddenTransformLearner(size, size, nn.Ball(1.0), seed=0)
        simulate_hidden(transform, learner, lambda y: (y - 0.1).norm(dim=-1), steps, **QUIET)

    return repeated(run)


def with_regret(dx, du, steps):
    plant, drifting = LinearSystem(*random_plant(dx, du)), costs.Drifting(costs.Absolute(1, 0.1))
    return repeated(
        lambda: torchalqc.simulate(
            plant, AdaptiveController(dx, du, seed=0), drifting, steps, **QUIET
        )
    )


def moving_setpoint(ahead, steps):
    plant = load_plant("four_lags")
    targets = costs.Setpoints(costs.Quadratic(1, 0), np.sin(np.arange(steps) / 30))
    return repeated(
        lambda: torchalqc.simulate(
            plant, AdaptiveController(1, 1, seed=0, **LOOP), targets, steps, ahead=ahead, **QUIET
        )
    )


def vector(copies, steps):
    plant = load_plant("dc_motor")
    envs = gymnasium.vector.SyncVectorEnv([partial(gym.PlantEnv, plant, cost)] * copies)

    def run():
        controller = AdaptiveController(2, 1, batch=copies, shared=True, seed=0)
        gym.run_vector(envs, controller, cost, steps, seed=0, **QUIET)

    return repeated(run)


def planner_layer(horizon, batch):
    (A, B), planner = random_plant(4, 2), nn.Planner(horizon, limits=(-1, 1))
    starts = (3 * torch.randn(batch, 4)).requires_grad_()
    return repeated(lambda: planner(A, B, starts, cost).actions.sum().backward())


def a_log(rows):
    random = np.random.default_rng(0)
    u = np.repeat(random.uniform(-1, 1, rows // 20 + 1), 20)[:rows]
    return lfilter([0, 0, 0, 0.2], [1, -0.9], u) + random.normal(0, 0.02, rows), u


def warm_start(rows):
    x, u = (each[:, None] for each in a_log(rows + 1))
    return repeated(
        lambda: AdaptiveController(1, 1, history="auto").warm_start(x[:-1], u[:-1], x[1:])
    )


def checkpoint(batch):
    controller = AdaptiveController(4, 2, batch=batch, seed=0)

    def save_and_load():
        torch.save(controller.state_dict(), file := io.BytesIO())
        file.seek(0)
        controller.load_state_dict(torch.load(file))

    return repeated(save_and_load)


def fit(rows):
    with tempfile.TemporaryDirectory() as folder:
        log, saved = Path(folder) / "log.csv", Path(folder) / "fitted.pt"
        pd.DataFrame(dict(zip(("x1", "u1"), a_log(rows), strict=True))).to_csv(log, index=False)
        while True:
            with contextlib.redirect_stdout(io.StringIO()):
                seconds, _ = timed(cli.main, ["fit", str(log), "--checkpoint", str(saved)])
            yield seconds


def compare(plant, steps):
    return repeated(torchalqc.compare, load_plant(plant), costs.Quadratic(1, 0.1), steps, **QUIET)


def sweep(seeds, steps):
    grid = ["dc_motor"], ["quadratic"], ["adaptive"], range(seeds)
    while True:
        with tempfile.TemporaryDirectory() as folder:
            seconds, _ = timed(torchalqc.sweep, *grid, steps=steps, logdir=folder, **QUIET)
        yield seconds


def python(code):
    return repeated(subprocess.run, [sys.executable, "-c", code], check=True)
