"""What 64 copies pay from round 200 on with rewards alone, over what they pay when given the cost.

The target is 3 deviations of the noise from the start in the first state, or 20 for a quiet plant.
"""

import gymnasium
import numpy as np
import torch
from common import in_parallel, options, print_table

from torchalqc import costs
from torchalqc.experiments.gym import PlantEnv, controller_for, run_vector
from torchalqc.plants import BUILT_IN, GaussianNoise

COPIES, ROUNDS, FIRST, TARGET = 64, 400, 200, 3.0
SHAPES = {"quadratic": costs.Quadratic(1, 0.1), "absolute": costs.Absolute(1, 0.1)}
DEVIATIONS = (3, 20)


def ratio(plant, shape, deviations, seed):
    plant = plant.replace(noise=GaussianNoise(TARGET / deviations))
    cost, paid = costs.Tracking(SHAPES[shape], TARGET * torch.eye(plant.dx)[0]), []
    for given in (None, cost):
        envs = gymnasium.vector.SyncVectorEnv([lambda: PlantEnv(plant, cost)] * COPIES)
        controller = controller_for(envs, gain=plant.gain, shared=True, seed=seed)
        run = run_vector(envs, controller, given, ROUNDS, seed=COPIES * seed, progress=False)
        paid.append(-run.rewards[FIRST:].mean().item())
    return paid[0] / paid[1]


def main():
    chosen, rows = options(__doc__, tuple(BUILT_IN), seeds=1), []
    for shape in SHAPES:
        for deviations in DEVIATIONS:
            seeds = range(chosen.seeds)
            jobs = [(plant, shape, deviations, seed) for plant in chosen.plants for seed in seeds]
            found = in_parallel(ratio, jobs)
            rows.append([shape, deviations, f"{np.median(found):.3f}", f"{max(found):.3f}"])
    print_table(["cost", "deviations", "median", "worst"], rows)


if __name__ == "__main__":
    main()
