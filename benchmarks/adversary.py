"""Costs that punish chasing, for BFPL* and for each of its experts alone.

The target flips sign every so many rounds, or is random. A score is the cost of the
last quarter of the run over that of the Riccati gain for a target of zero. Against a quick target
nothing does better than 1, and following a slow one goes far below it. In the last two cases the
pace changes at round 5,000 of 8,000.
"""

import numpy as np
import torch
from common import in_parallel, options, print_table

from torchalqc import AdaptiveController, costs, simulate
from torchalqc.controllers import FixedGain, PolicyStage
from torchalqc.controllers.adaptive.policy.stage import RATES

STEPS, CHANGE = 8000, 5000
ROUND = np.arange(STEPS)
QUICK, SLOW = (-1.0) ** (ROUND // 10), (-1.0) ** (ROUND // 500)
TARGETS = {
    "every 4": (-1.0) ** (ROUND // 4),
    "every 10": QUICK,
    "random": np.random.default_rng(0).standard_normal(STEPS),
    "every 60": (-1.0) ** (ROUND // 60),
    "every 500": SLOW,
    "500, then 10": np.where(ROUND < CHANGE, SLOW, QUICK),
    "10, then 500": np.where(ROUND < CHANGE, QUICK, SLOW),
}


def scores(rates, plant, seeds, device):
    """The score and the number of switches: (targets, seeds) each."""
    batch, best = len(TARGETS) * seeds, plant.lqr(1, 0.1)
    settled = torch.linalg.solve(torch.eye(plant.dx) - plant.A - plant.B @ best, plant.B[:, 0])
    level = torch.tensor(np.stack(list(TARGETS.values()), 1)).repeat_interleave(seeds, 1)
    quiet = {"regret": False, "progress": False}
    fixed = FixedGain(plant.dx, plant.du, gain=best, batch=batch)
    spread = simulate(plant, fixed, costs.Quadratic(1, 0), 500, **quiet).costs.mean().sqrt()
    target = 2 * spread * level[..., None] * settled / settled.norm()
    cost = costs.Schedule(lambda t: costs.Tracking(costs.Quadratic(1, 0.1), target[t]))
    ours = AdaptiveController(plant.dx, plant.du, gain=plant.gain, batch=batch, seed=0)
    ours.policy_stage = PolicyStage(ours.setup, rates)
    runs = [simulate(plant, each, cost, STEPS, **quiet) for each in (ours.to(device), fixed)]
    paid, reference = (run.costs[-STEPS // 4 :].sum(0) for run in runs)
    found = torch.stack([paid / reference, runs[0].records.switched.sum(0)])
    return found.view(2, len(TARGETS), seeds).numpy()


def main():
    chosen = options(__doc__, ("double_integrator", "three_tanks"), seeds=4)
    players = {"BFPL*": RATES, **{f"rate {rate:g} alone": (rate,) for rate in RATES}}
    jobs = [
        (rates, plant, chosen.seeds, chosen.device)
        for rates in players.values()
        for plant in chosen.plants
    ]
    found = np.array(in_parallel(scores, jobs)).reshape(
        len(players), -1, 2, len(TARGETS), chosen.seeds
    )
    means = found[:, :, 0].mean((1, 3))
    excess = (means / means.min(0)).max(1)
    rows = [
        [name, *(f"{score:.2f}" for score in row), f"{worst:.2f}"]
        for name, row, worst in zip(players, means, excess, strict=True)
    ]
    rows.append(["BFPL*'s worst run", *(f"{v:.2f}" for v in found[0, :, 0].max((0, 2))), ""])
    rows.append(["its switches", *(f"{v:.0f}" for v in found[0, :, 1].mean((0, 2))), ""])
    print_table(["who plays", *TARGETS, "at worst, over the best row"], rows)


if __name__ == "__main__":
    main()
