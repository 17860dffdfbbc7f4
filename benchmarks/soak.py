"""A long run: memory, time for a round, and accuracy, tenth by tenth. Memory is read on Unix.

With `--history 1` it has history="auto", on a plant with fewer states.
"""

import resource
import time

import torch
from common import options, print_table

from torchalqc import AdaptiveController, costs, load_plant


def main():
    chosen = options(__doc__, (), steps=1_000_000, history=0)
    plant = load_plant("dc_motor" if chosen.history else "spring_chain")
    cost, length = costs.Quadratic(1, 0.1), chosen.steps // 10
    settings = {"history": "auto" if chosen.history else None, "device": chosen.device}
    controller = AdaptiveController(plant.dx, plant.du, gain=plant.gain, seed=0, **settings)
    best, rows = plant.lqr(1, 0.1), []
    x = ideal = torch.zeros(plant.dx, dtype=torch.float64)
    for tenth in range(10):
        paid = least = spent = reference = 0.0
        for w in plant.sample_noise(length, seed=tenth).numpy():
            start = time.perf_counter()
            u = controller(x)
            x, before = plant.step(x, u, w), x
            paid += controller.update(before, u, x, cost).cost.item()
            middle = time.perf_counter()
            least += cost(ideal, best @ ideal).item()
            ideal = plant.step(ideal, best @ ideal, w)
            spent, reference = spent + middle - start, reference + time.perf_counter() - middle
        A, B = (matrix.cpu() for matrix in controller.model())
        # With a history only B can be compared, since the state is another.
        error = B[: plant.dx] - plant.B
        error = (error if chosen.history else torch.cat([A - plant.A, error], 1)).norm()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        rows.append(
            [
                f"{(tenth + 1) * length:,}",
                f"{peak:.0f}",
                f"{spent / reference:.1f}",
                f"{paid / least:.4f}",
                f"{error:.4f}",
            ]
        )
    print_table(
        ["rounds", "peak MiB", "time over an LQR round's", "cost over LQR's", "model error"], rows
    )


if __name__ == "__main__":
    main()
