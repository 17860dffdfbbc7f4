"""Trains one controller on many copies of a plant, under an input-convex network as its cost.

The controller is told neither the plant nor the network's form. The network is centred on a target
that drifts. In the middle third the target only jitters, and chasing it is a mistake. So BFPL*
switches from the expert with the shortest memory to a longer one, and back. TensorBoard shows that
and the estimated regret: `tensorboard --logdir runs`.
"""

import argparse
import math

import torch
from tqdm import trange

from torchalqc import AdaptiveController, Monitor, costs, load_plant


def target_at(t, steps):
    """Of the first state."""
    jittering = steps / 3 <= t < 2 * steps / 3
    return 8 * torch.randn(()) if jittering else 8 * math.sin(t / 30)


def train(copies=256, steps=900, logdir="runs/many_copies", device=None):
    """Returns the mean cost of each round."""
    torch.manual_seed(0)
    plant = load_plant("dc_motor")
    A, B = (matrix.to(device, torch.float32) for matrix in (plant.A, plant.B))
    network = costs.InputConvexNetwork(plant.dx, plant.du).to(device)
    controller = AdaptiveController(
        plant.dx, plant.du, gain=plant.gain, batch=copies, shared=True, seed=0, device=device
    )
    x, paid = torch.zeros(copies, plant.dx, device=device), []
    with Monitor(logdir, controller) as monitor:
        for t in trange(steps, desc=f"{copies:,} copies", unit="round"):
            u = controller(x)
            x_next = x @ A.T + u @ B.T + torch.randn_like(x)
            target = torch.zeros(plant.dx, device=device)
            target[0] = target_at(t, steps)
            record = controller.update(x, u, x_next, costs.Tracking(network, target))
            monitor.log(record)
            monitor.scalar("0_overview/target", target[0])
            paid.append(record.cost.mean())
            x = x_next
    return torch.stack(paid)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--copies", type=int, default=256)
    parser.add_argument("--steps", type=int, default=900)
    parser.add_argument("--logdir", default="runs/many_copies")
    parser.add_argument("--device")
    options = parser.parse_args()
    paid = train(**vars(options))
    print(f"A round cost {paid.max():.2f} at most, and {paid[-100:].mean():.2f} at the end.")
    print(f"The curves are in {options.logdir}.")


if __name__ == "__main__":
    main()
