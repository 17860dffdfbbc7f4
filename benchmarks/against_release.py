"""The mean time of a round, over that of an earlier commit. A round is both calls.

Each version runs in a process of its own, on one thread, and the two take turns, so that they meet
the same machine. It needs a git checkout. Compiling is not counted.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import torch

ROOT, RELEASE = Path(__file__).parents[1], "94ee3bb"
TURN = 50  # rounds
HOLD = 150  # rounds between steps of a setpoint
LOOP = {"history": "auto", "limits": (-3, 3), "move_weight": 0.1}


def quadratic(x, u):
    return x.square().sum(-1) + 0.1 * u.square().sum(-1)


def on_the_state(batch=None, compiled=False):
    """Yields the time of each round on random stable plants with dx = 4 and du = 2."""
    from torchalqc import AdaptiveController

    torch.manual_seed(0)
    shape = () if batch is None else (batch,)
    A, B = torch.randn(*shape, 4, 4), torch.randn(*shape, 4, 2)
    A = A * 0.9 / torch.linalg.eigvals(A).abs().amax(-1)[..., None, None]
    controller, x = AdaptiveController(4, 2, batch=batch, seed=0), torch.zeros(*shape, 4)
    if compiled:
        controller.compile()
    while True:
        start = time.process_time()
        u = controller(x)
        acting = time.process_time() - start
        x, before = (A @ x[..., None] + B @ u[..., None])[..., 0] + torch.randn_like(x), x
        start = time.process_time()
        controller.update(before, u, x, quadratic)
        yield acting + time.process_time() - start


def planning(batch=None):
    """The same on `four_lags`, whose setpoint steps."""
    from torchalqc import AdaptiveController, load_plant

    plant, random = load_plant("four_lags"), np.random.default_rng(0)
    controller = AdaptiveController(1, 1, batch=batch, seed=0, **LOOP)
    x = torch.zeros_like(plant.sample_noise(1, batch=batch)[0])
    y = plant.measure(x, plant.sample_sensor_noise(1, batch=batch)[0])
    while True:
        seed, target = int(random.integers(2**31)), random.uniform(-1, 1)

        def cost(x, u, target=target):
            return (x - target).square().sum(-1)

        noise = plant.sample_noise(HOLD, seed, batch)
        for w, error in zip(noise, plant.sample_sensor_noise(HOLD, seed, batch), strict=True):
            start = time.process_time()
            u = controller(y)
            acting = time.process_time() - start
            x, before = plant.step(x, u, w), y
            y = plant.measure(x, error)
            start = time.process_time()
            controller.update(before, u, y, cost, ahead=[cost])
            yield acting + time.process_time() - start


WORK = {
    "lone": ("A lone round, dx = 4", on_the_state, {}),
    "compiled": ("The same, compiled", on_the_state, {"compiled": True}),
    "batch": ("A batch of 256", on_the_state, {"batch": 256}),
    "loop": ('One loop with `history="auto"`, limits and `ahead`', planning, {}),
    "loops": ("A batch of 32 of those", planning, {"batch": 32}),
}


def serve(name, steps, earlier):
    """Play a turn for each line of input, and print its rounds' times."""
    _, work, options = WORK[name]
    if earlier:
        options = {key: value for key, value in options.items() if key != "compiled"}
    torch.set_num_threads(1)
    # Torch sets up each kernel on first use. A compiled controller meets all of its cases.
    rehearsal = work(**options)
    for _ in range(steps if "compiled" in options else TURN):
        next(rehearsal)
    rounds = work(**options)
    for _ in sys.stdin:
        print(*(next(rounds) for _ in range(TURN)), flush=True)


def in_turns(name, steps, earlier):
    """The times of the rounds of the `earlier` checkout and of this one."""
    command = [sys.executable, "-W", "ignore", __file__, "--serve", name, "--steps", str(steps)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    workers = [
        subprocess.Popen([*command, *flags], env=os.environ | {"PYTHONPATH": str(root)}, **pipes)
        for root, flags in ((earlier, ["--earlier"]), (ROOT, []))
    ]
    times = [[], []]
    for _ in range(steps // TURN):
        for worker, own in zip(workers, times, strict=True):
            print(file=worker.stdin, flush=True)
            own += map(float, worker.stdout.readline().split())
    for worker in workers:
        worker.communicate()
    return np.array(times)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default=RELEASE, help=f"default {RELEASE}")
    parser.add_argument("--work", nargs="+", choices=WORK, default=list(WORK))
    parser.add_argument("--steps", type=int, default=3000, help="default 3000")
    parser.add_argument("--serve", help=argparse.SUPPRESS)
    parser.add_argument("--earlier", action="store_true", help=argparse.SUPPRESS)
    chosen = parser.parse_args()
    if chosen.serve:
        serve(chosen.serve, chosen.steps, chosen.earlier)
        return
    from common import print_table

    rows = []
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", chosen.commit, "torchalqc"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        for name in chosen.work:
            before, now = 1e3 * in_turns(name, chosen.steps, earlier)
            cells = (f"{each.mean():.2f}, {np.median(each):.2f}" for each in (now, before))
            rows.append([WORK[name][0], f"{now.mean() / before.mean():.3f}", *cells])
    print_table(["work", f"over {chosen.commit}", "mean and median, ms", "the same then"], rows)


if __name__ == "__main__":
    main()
