"""How long a round takes, in autograd calls of the cost on 256 points, timed in the same run.

A round is both calls. Memory is read on Unix.
"""

import gc
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch
from common import options, print_table
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torchalqc import AdaptiveController, Monitor, load_plant

LOOP = {"history": "auto", "limits": (-3, 3), "move_weight": 0.1}
HOLD = 150  # rounds between steps of a setpoint
SHORT = 200  # rounds at each size, which hold the warm-up and the most frequent refits
SIZES = {
    "dx = 4, du = 2": {"dx": 4, "du": 2},
    "dx = 40, du = 20": {"dx": 40, "du": 20},
    "A batch of 256, dx = 4": {"dx": 4, "du": 2, "batch": 256},
    "A batch of 2,560": {"dx": 4, "du": 2, "batch": 2560},
    "One loop, `history=25`": {"history": 25},
    "One loop, `history=250`": {"history": 250},
    '`history="auto"`, `ahead` of 240': {"ahead": 240},
}
BURST = 100  # rounds between timings of the unit, so that it has warm caches and the same load


def cost(x, u):
    return x.square().sum(-1) + 0.1 * u.square().sum(-1)


def timed(device, function, *arguments, **named):
    start = time.perf_counter()
    result = function(*arguments, **named)
    if torch.device(device).type != "cpu":
        torch.accelerator.synchronize()
    return time.perf_counter() - start, result


def peak_bytes():
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def unit(device="cpu"):
    points = [torch.ones(256, size, device=device, requires_grad=True) for size in (4, 2)]
    calls = (
        timed(device, lambda: torch.autograd.grad(cost(*points).sum(), points)) for _ in range(50)
    )
    return np.median([seconds for seconds, _ in calls])


def random_plant(dx, du, batch=None):
    torch.manual_seed(0)
    shape = () if batch is None else (batch,)
    A, B = torch.randn(*shape, dx, dx), torch.randn(*shape, dx, du)
    return A * 0.9 / torch.linalg.eigvals(A).abs().amax(-1)[..., None, None], B


def rounds(dx, du, steps, device, batch=None, monitor=None):
    """Each round's time for acting, updating and logging, in units, and the unit in seconds."""
    dynamics = torch.cat(random_plant(dx, du, batch), -1).to(device)
    controller = AdaptiveController(dx, du, batch=batch, seed=0, device=device)
    x, times, units = torch.zeros_like(dynamics[..., 0]), [], []
    for t in range(steps):
        acting, u = timed(device, controller, x)
        x_next = (dynamics @ torch.cat([x, u], -1)[..., None])[..., 0] + torch.randn_like(x)
        updating, record = timed(device, controller.update, x, u, x_next, cost)
        times.append([acting, updating, timed(device, monitor.log, record)[0] if monitor else 0])
        units += [unit(device)] if t % BURST == BURST - 1 else []
        x = x_next
    return np.array(times) / np.mean(units), np.mean(units)


def loop_rounds(steps, device, ahead=1, **settings):
    """The same on `four_lags`, whose setpoint steps."""
    plant, times, units = load_plant("four_lags"), [], []
    controller = AdaptiveController(1, 1, seed=0, device=device, **LOOP | settings)
    targets = np.random.default_rng(0).uniform(-1, 1, (steps + ahead) // HOLD + 1).tolist()
    costs = np.repeat(
        [lambda x, u, at=at: (x - at).square().sum(-1) for at in targets], HOLD
    ).tolist()
    x, errors = torch.zeros(plant.dx).double(), plant.sample_sensor_noise(steps + 1)
    y = plant.measure(x, errors[0])
    for t, w in enumerate(plant.sample_noise(steps)):
        acting, u = timed(device, controller, y)
        x, before = plant.step(x, u, w), y
        y, coming = plant.measure(x, errors[t + 1]), costs[t + 1 : t + 1 + ahead]
        times.append(
            acting + timed(device, controller.update, before, u, y, costs[t], ahead=coming)[0]
        )
        units += [unit(device)] if t % BURST == BURST - 1 else []
    return np.array(times) / np.mean(units)


def threads_over_one(steps, device):
    """While other processes keep every core busy."""
    busy = [
        subprocess.Popen([sys.executable, "-c", "while 1: pass"]) for _ in range(os.cpu_count())
    ]
    seconds = dict.fromkeys((os.cpu_count(), 1), 0)
    try:
        for threads in [*seconds] * 2:
            torch.set_num_threads(threads)
            times, length = rounds(4, 2, steps, device)
            seconds[threads] += times.sum() * length
    finally:
        torch.set_num_threads(1)
        for process in busy:
            process.kill()
            process.wait()
    return seconds[os.cpu_count()] / seconds[1]


def alone(function, *arguments):
    """In a process of its own, so that its peak memory is its own."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, torch.set_num_threads, (1,)) as pool:
        return pool.submit(function, *arguments).result()


def sized(options, device):
    """The mean, median and worst round in milliseconds, and the memory that the run has added."""
    rounds(4, 2, BURST, device)
    gc.collect()
    before = peak_bytes()
    if "dx" in options:
        times, length = rounds(steps=SHORT, device=device, **options)
        times = times.sum(1) * length
    else:
        times = loop_rounds(SHORT, device, **options) * unit(device)
    figures = 1e3 * times.mean(), 1e3 * np.median(times), 1e3 * times.max()
    return [f"{each:,.0f}" for each in (*figures, (peak_bytes() - before) / 2**20)]


class Operations(TorchDispatchMode):
    """Counts those that are not views, each of which would be a launch on a GPU."""

    count = 0

    def __torch_dispatch__(self, function, types, arguments=(), named=None):
        self.count += not function.is_view
        return function(*arguments, **named or {})


class Reads(TorchFunctionMode):
    count = 0

    def __torch_function__(self, function, types, arguments=(), named=None):
        self.count += getattr(function, "__name__", "") in ("item", "tolist", "nonzero", "__bool__")
        return function(*arguments, **named or {})


def counts(device):
    """The median over rounds, in a batch of 8."""
    dynamics, found = torch.cat(random_plant(4, 2, 8), -1).to(device), []
    controller = AdaptiveController(4, 2, batch=8, seed=0, device=device)
    x = torch.zeros_like(dynamics[..., 0])
    for _ in range(SHORT):
        operations, reads = Operations(), Reads()
        with operations, reads:
            u = controller(x)
        x, before = (dynamics @ torch.cat([x, u], -1)[..., None])[..., 0] + torch.randn_like(x), x
        with operations, reads:
            controller.update(before, u, x, cost)
        found.append((operations.count, reads.count))
    return [["not compiled", *np.median(found, 0).astype(int)]]


def main():
    chosen = options(__doc__, (), steps=3000)
    device, steps = chosen.device, chosen.steps
    # These come first, since a new process inherits the peak memory of this one.
    rows = [[name, *alone(sized, options, device)] for name, options in SIZES.items()]
    print_table([f"the first {SHORT} rounds", "mean", "median", "worst", "peak MiB"], rows)

    rounds(4, 2, BURST, device)  # torch sets up each of its kernels on first use
    gc.collect()  # or the full collection that the imports have made due is the worst round
    times, length = rounds(4, 2, steps, device)
    whole, planning = times.sum(1), loop_rounds(steps, device)
    with tempfile.TemporaryDirectory() as folder, Monitor(folder) as monitor:
        logging = rounds(4, 2, steps // 3, device, monitor=monitor)[0][:, 2].mean()
    figures = {
        "A mean round, refits included": whole.mean(),
        "The median round": np.median(whole),
        "The 99th percentile": np.quantile(whole, 0.99),
        "The worst round": whole.max(),
        "`controller(x)` alone": np.median(times[:, 0]),
        "Logging to TensorBoard": logging,
        "A batch of 256, for each plant": rounds(4, 2, steps, device, 256)[0].sum(1).mean() / 256,
        'A mean round that plans, with `history="auto"`': planning.mean(),
        "Its median": np.median(planning),
        "All threads over one, with every core busy": threads_over_one(steps // 10, device),
    }
    print(f"The unit is {length * 1e6:.0f} µs")
    print_table(["work", "time"], [[name, f"{value:.3g}"] for name, value in figures.items()])
    print_table(["an ordinary round", "operations", "reads from the device"], counts(device))


if __name__ == "__main__":
    main()
