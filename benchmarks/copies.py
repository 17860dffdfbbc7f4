"""The time of a round of many copies with `shared=True`, in rounds of a lone controller.

They take turns within one run, over the first 200 rounds, with dx = 4 and du = 2.
"""

import time

import torch
from common import print_table

from torchalqc import AdaptiveController, costs, load_plant

STEPS, COUNTS, REPEATS = 200, (64, 1024, 4096), 3


def mean_round(**options):
    plant, cost = load_plant("satellite"), costs.Quadratic(1, 0.1)
    controller = AdaptiveController(plant.dx, plant.du, gain=plant.gain, seed=0, **options)
    noise = plant.sample_noise(STEPS, batch=options.get("batch"))
    x, spent = torch.zeros_like(noise[0]), 0.0
    for w in noise:
        start = time.perf_counter()
        u = controller(x)
        spent += time.perf_counter() - start
        x, before = plant.step(x, u, w), x
        start = time.perf_counter()
        controller.update(before, u, x, cost)
        spent += time.perf_counter() - start
    return spent / STEPS


def main():
    torch.set_num_threads(1)
    rows = []
    for count in COUNTS:
        turns = [(mean_round(), mean_round(batch=count, shared=True)) for _ in range(REPEATS)]
        lone, shared = map(min, zip(*turns, strict=True))
        rows.append([f"{count:,}", f"{shared / lone:.1f}"])
    print_table(["copies", "a round, in lone rounds"], rows)


if __name__ == "__main__":
    main()
