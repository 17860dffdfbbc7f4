"""Copies a second with `shared=True` and a neural cost, on a GPU and on the same machine's CPU.

It also counts what an ordinary round would ask of a GPU, which needs none.
"""

import argparse
import time

import numpy as np
import torch
from common import print_table
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from workloads import random_plant

from torchalqc import AdaptiveController, costs

WARM_UP, ROUNDS = 16, 32  # which hold blocks and refits too
READS = ("item", "tolist", "nonzero", "__bool__", "__int__", "equal", "cpu")


def rounds(copies, device, compiled=False):
    """Yields after each round, of the plant too. The network's own weights need no gradient."""
    A, B = (matrix.to(device) for matrix in random_plant(4, 2))
    network = costs.InputConvexNetwork(4, 2).to(device).requires_grad_(False)
    controller = AdaptiveController(4, 2, batch=copies, shared=True, seed=0, device=device)
    if compiled:
        controller.compile()
    x = A.new_zeros(copies, 4)
    while True:
        u = controller(x)
        x, before = x @ A.T + u @ B.T + torch.randn_like(x), x
        yield controller.update(before, u, x, network)


def copies_a_second(copies, device, compiled=False):
    played = rounds(copies, device, compiled)

    def clock_after(count):
        for _ in range(count):
            record = next(played)
        record.cost.cpu()  # which waits for the device
        return time.perf_counter()

    start = clock_after(WARM_UP)
    return copies * ROUNDS / (clock_after(ROUNDS) - start)


class Launches(TorchDispatchMode):
    """Counts the operations that are not views."""

    count = 0

    def __torch_dispatch__(self, function, types, arguments=(), named=None):
        self.count += not function.is_view
        return function(*arguments, **named or {})


class Reads(TorchFunctionMode):
    count = 0

    def __torch_function__(self, function, types, arguments=(), named=None):
        self.count += getattr(function, "__name__", "") in READS
        return function(*arguments, **named or {})


def counts():
    """Those of the median round."""
    played, found = rounds(64, "cpu"), []
    for _ in range(4 * ROUNDS):
        with Launches() as launches, Reads() as reads:
            next(played)
        found.append((launches.count, reads.count))
    return np.median(found, 0).astype(int)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--copies", type=int, nargs="+", default=[4096, 262_144])
    has_gpu, rows = torch.cuda.is_available(), []
    print(torch.cuda.get_device_name() if has_gpu else "There is no GPU.")
    print("An ordinary round has {} operations, and {} read from the device.".format(*counts()))
    for copies in parser.parse_args().copies:
        on_cpu = copies_a_second(copies, "cpu")
        on_gpu = (copies_a_second(copies, "cuda", compiled) for compiled in (False, True))
        ratios = [f"{each / on_cpu:.1f}" for each in on_gpu] if has_gpu else ["", ""]
        rows.append([f"{copies:,}", f"{on_cpu:,.0f}", *ratios])
    print_table(["copies", "a second on the CPU", "the GPU over that", "compiled"], rows)


if __name__ == "__main__":
    main()
