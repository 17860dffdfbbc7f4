"""The default, untuned, against rivals tuned in hindsight for each plant, cost and seed.

The score is the gap left: 0 is the best linear gain in hindsight, and 1 is K0 alone.
"""

import itertools

import numpy as np
import torch
from common import in_parallel, options, print_table, save, spread
from matplotlib import pyplot

from torchalqc import simulate
from torchalqc.experiments import best_linear_gain
from torchalqc.experiments.catalogue import CONTROLLERS, COSTS
from torchalqc.experiments.comparison import grid_of

NAMES = ("adaptive", "explore-then-commit", "true-model-gpc", "adaptive-lqr")
KINDS = ("drifting", "drifting-absolute")


def mean_costs(plant, kind, seeds, steps, device):
    """A row of seeds for the best gain, for K0, and for each of NAMES."""
    cost, noise = COSTS[kind](plant, 0), plant.sample_noise(steps, batch=seeds)

    def mean_cost(name):
        grid = grid_of(name, steps)
        size = len(next(iter(grid.values()), [0]))
        settings = {key: np.tile(values, seeds) for key, values in grid.items()}
        controller = CONTROLLERS[name](
            plant, steps, 0, batch=seeds * size, device=device, **settings
        )
        repeated = plant.replace(noise=noise.repeat_interleave(size, 1))
        paid = simulate(repeated, controller, cost, steps, regret=False, progress=False).costs
        return paid.mean(0).nan_to_num(torch.inf).view(seeds, size).amin(1)

    best = best_linear_gain(plant, noise, cost).costs.mean(0)
    return torch.stack([best, *map(mean_cost, ("fixed-gain", *NAMES))]).numpy()


def main():
    chosen = options(__doc__, seeds=4, steps=5000)
    cases = list(itertools.product(chosen.plants, KINDS))
    jobs = [(*case, chosen.seeds, chosen.steps, chosen.device) for case in cases]
    best, bare, paid = np.split(np.array(in_parallel(mean_costs, jobs)), [1, 2], 1)
    scores, headroom = (paid - best) / (bare - best), np.median(bare / best, (1, 2))
    labels = [
        f"{plant.name}, {'absolute' if 'absolute' in kind else 'quadratic'}"
        for plant, kind in cases
    ]
    medians, rows = np.median(scores, -1), []
    for label, room, score, median in zip(labels, headroom, scores, medians, strict=True):
        rivals = (f"**{m:.3f}**" if m < median[0] else f"{m:.3f}" for m in median[1:])
        rows.append([label, f"{room:.2f}", spread(score[0]), *rivals])
    rows.append(["median", "", *(f"{value:.3f}" for value in np.median(medians, 0))])
    wins = (scores[:, :1] < scores[:, 1:]).sum((0, 2))
    rows.append([f"runs won, of {scores[:, 0].size}", "", "", *wins])
    print_table(["case", "K0 over best", *NAMES], rows)

    figure, axis = pyplot.subplots(figsize=(8, 1.5 + 0.3 * len(cases)), layout="constrained")
    for index, name in enumerate(NAMES):
        places = np.repeat(np.arange(len(cases)) + 0.15 * (index - 1.5), chosen.seeds)
        axis.plot(scores[:, index].ravel(), places, "o", markersize=3, label=name)
    axis.set_xscale("symlog", linthresh=0.1)
    axis.set_yticks(range(len(cases)), labels)
    axis.axvline(0, color="0.7", zorder=0)
    axis.invert_yaxis()
    axis.set_xlabel("gap left, one dot a seed (0: best gain in hindsight, 1: never learning)")
    figure.legend(ncols=4, loc="outside upper center", frameon=False)
    save(figure, chosen.figures, "rivals.png")


if __name__ == "__main__":
    main()
