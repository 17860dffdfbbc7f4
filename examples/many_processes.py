"""One learner on the copies of several processes.

    torchrun --standalone --nproc-per-node 2 examples/many_processes.py

Each rank simulates its own copies of the plant. On GPUs, use the backend "nccl", and give the
controller and the plant the rank's device.
"""

import torch
from torch import distributed

from torchalqc import AdaptiveController, costs, load_plant

COPIES, ROUNDS = 64, 200  # in each process


def main():
    distributed.init_process_group("gloo")
    rank, plant, cost = distributed.get_rank(), load_plant("dc_motor"), costs.Quadratic(1, 0.1)
    controller = AdaptiveController(
        plant.dx, plant.du, batch=COPIES, shared=True, process_group=distributed.group.WORLD, seed=0
    )
    x = torch.zeros(COPIES, plant.dx)
    for w in plant.sample_noise(ROUNDS, seed=rank * COPIES, batch=COPIES):
        u = controller(x)
        x_next = plant.step(x, u, w)
        record = controller.update(x, u, x_next, cost)
        x = x_next
    gain = [round(each, 4) for each in controller.gain[0].flatten().tolist()]
    print(f"Rank {rank} pays {record.cost.mean():.2f} a round, with the gain {gain}\n", end="")
    distributed.destroy_process_group()


if __name__ == "__main__":
    main()
