"""The slope of Algorithm 2's regret, and what becomes of it without optimism."""

import numpy as np
import torch
from common import in_parallel, options, print_table, spread

from torchalqc import HiddenTransformLearner
from torchalqc.experiments import simulate_hidden
from torchalqc.plants import BoundedNoise


def regrets(name, steps, seeds, device):
    generator = torch.Generator().manual_seed(0)
    transform = torch.randn(seeds, 3, 4, generator=generator) / 2
    target = torch.randn(seeds, 3, generator=generator)
    placed = {"batch": seeds, "seed": 0, "device": device}
    if name == "theorem":
        bound = torch.linalg.matrix_norm(transform, 2).max().item()
        learner = HiddenTransformLearner.from_theorem(
            4, 3, horizon=steps, transform_bound=bound, noise_bound=0.87, **placed
        )
    else:
        learner = HiddenTransformLearner(
            4, 3, optimism=0 if name == "no optimism" else None, **placed
        )

    def loss(y):
        return (y - target.to(y)).norm(dim=-1)

    return (
        simulate_hidden(transform, learner, loss, steps, noise=BoundedNoise(0.5), progress=False)
        .regret[-1]
        .numpy()
    )


def main():
    chosen = options(__doc__, (), seeds=8, steps=20_000)
    horizons = np.geomspace(chosen.steps / 20, chosen.steps, 3).round().astype(int).tolist()
    names = ("default", "no optimism", "theorem")
    found = in_parallel(
        regrets, [(n, T, chosen.seeds, chosen.device) for n in names for T in horizons]
    )
    rows = [
        [name, spread(np.polyfit(np.log(horizons), np.log(regret), 1)[0], 2), spread(regret[-1], 0)]
        for name, regret in zip(names, np.reshape(found, (3, 3, -1)), strict=True)
    ]
    print_table(["learner", "slope", f"regret at T = {horizons[-1]:,}"], rows)


if __name__ == "__main__":
    main()
