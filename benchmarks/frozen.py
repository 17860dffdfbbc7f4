"""A frozen policy's cost beside that of the controller that it came from, on the same noise."""

import numpy as np
import torch
from common import in_parallel, options, print_table, spread

from torchalqc import AdaptiveController, costs, load_plant, simulate
from torchalqc.plants import BUILT_IN, PROCESS_LOOPS


class Playing:
    """A frozen policy, as `simulate` wants a controller."""

    def __init__(self, policy, batch=None):
        self.policy, self.state = policy, policy.initial_state()
        self.batched, self.batch = batch is not None, batch

    @torch.no_grad()
    def __call__(self, x, context=None):
        u, self.state = self.policy(x, self.state, context)
        return u

    def update(self, *_, **__):
        pass


def ratios(name, kind, seeds, steps):
    plant, cost, settings = load_plant(name), getattr(costs, kind)(1, 0.1), {}
    if name in PROCESS_LOOPS:
        cost = costs.Tracking(getattr(costs, kind)(1, 0), 0.5)
        settings = {"history": "auto", "limits": (-3, 3), "move_weight": 0.1}
    controller = AdaptiveController(
        plant.dy, plant.du, gain=plant.gain, batch=seeds, seed=0, **settings
    )
    quiet = {"regret": False, "progress": False, "ahead": int(name in PROCESS_LOOPS)}
    x0 = simulate(plant, controller, cost, steps, **quiet).states[-1]
    paid = []
    for player in (Playing(controller.freeze(), seeds), controller):
        run = simulate(plant, player, cost, steps, seed=1000, x0=x0, **quiet)
        seen = run.states if run.measurements is None else run.measurements
        moves = settings.get("move_weight", 0) * run.actions.diff(dim=0).square().sum(-1)
        paid.append((cost(seen[1:-1], run.actions[1:]) + moves).mean(0))
    return (paid[0] / paid[1]).numpy()


def main():
    chosen, kinds = options(__doc__, (), seeds=8, steps=1500), ("Quadratic", "Absolute")
    names = [*BUILT_IN, *PROCESS_LOOPS]
    seeds = [chosen.seeds if name in BUILT_IN else chosen.seeds // 2 for name in names]
    jobs = [(n, k, s, chosen.steps) for n, s in zip(names, seeds, strict=True) for k in kinds]
    found = in_parallel(ratios, jobs)
    rows = [[name, *map(spread, found[2 * i : 2 * i + 2])] for i, name in enumerate(names)]
    print_table(["plant", *kinds], [*rows, ["all", spread(np.concatenate(found)), ""]])


if __name__ == "__main__":
    main()
