"""The slope of log regret against log T, with a comparator solved afresh for each T.

A controller that is told the horizon is run afresh for each T too. The default is not told it.
The theorem's constants are run on leaky_tank, which is small enough for their bank.
"""

import warnings

import numpy as np
import torch
from common import in_parallel, options, print_table, save, spread
from matplotlib import pyplot

from torchalqc import AdaptiveController, PaperController, load_plant, simulate, theory
from torchalqc.experiments import best_policy
from torchalqc.experiments.catalogue import CONTROLLERS, COSTS
from torchalqc.experiments.comparison import tune

KINDS = ("quadratic", "switching")
NAMES = ("adaptive", "explore-then-commit", "paper", "paper, theorem")
TUNING_STEPS = 3000


def with_theorem(plant, steps, **placed):
    kappa, gamma = theory.strong_stability(plant.A + plant.B @ plant.gain, plant.gain)
    known = {"kappa": kappa, "gamma": gamma, "input_bound": np.linalg.norm(plant.B, 2)}
    covariance = plant.noise.covariance(plant.dx)
    return PaperController.from_theorem(
        plant.dx,
        plant.du,
        steps,
        covariance=covariance,
        quadratic=True,
        gain=plant.gain,
        **known,
        **placed,
    )


def regrets(plant, kind, name, horizons, seeds, device):
    """Of shape (horizons, seeds)."""
    cost, placed = COSTS[kind](plant, 0), {"batch": seeds, "device": device}

    def paid(controller, steps):
        return simulate(plant, controller, cost, steps, regret=False, progress=False).costs

    if name == "adaptive":
        controller = AdaptiveController(plant.dx, plant.du, gain=plant.gain, seed=0, **placed)
        totals = paid(controller, horizons[-1]).cumsum(0)[horizons - 1]
    elif name == "paper, theorem":
        controllers = [with_theorem(plant, T, seed=0, **placed) for T in horizons]
        totals = torch.stack(
            [paid(c, T).sum(0) for c, T in zip(controllers, horizons, strict=True)]
        )
    else:
        tuned, totals = tune(name, plant, cost, TUNING_STEPS, 0)[0], []
        for T in horizons:
            # Each setting follows its own theory's power of T.
            powers = {"explore": 2 / 3} | ({"learning_rate": -0.5} if name == "paper" else {})
            settings = {k: v * (T / TUNING_STEPS) ** powers.get(k, 0) for k, v in tuned.items()}
            totals.append(paid(CONTROLLERS[name](plant, T, 0, **settings, **placed), T).sum(0))
        totals = torch.stack(totals)
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        best = [
            best_policy(plant, plant.sample_noise(T, batch=seeds), cost).costs.sum(0)
            for T in horizons
        ]
    return (totals - torch.stack(best)).numpy()


def main():
    chosen = options(__doc__, ("double_integrator",), seeds=4, steps=100_000)
    horizons = np.geomspace(chosen.steps / 100, chosen.steps, 3).round().astype(int)
    jobs = [(plant, kind, name) for plant in chosen.plants for kind in KINDS for name in NAMES[:3]]
    jobs.append((load_plant("leaky_tank"), "quadratic", NAMES[3]))
    jobs = [(*job, horizons, chosen.seeds, chosen.device) for job in jobs]
    figure, axes = pyplot.subplots(
        len(chosen.plants),
        2,
        squeeze=False,
        figsize=(9, 3 * len(chosen.plants) + 0.5),
        layout="constrained",
    )
    rows = []
    for index, ((plant, kind, name, *_), regret) in enumerate(
        zip(jobs, in_parallel(regrets, jobs), strict=True)
    ):
        slope = "regret below zero" if (regret[-1] < 0).all() else "regret changes sign"
        if (regret > 0).all():
            slope = spread(np.polyfit(np.log(horizons), np.log(regret), 1)[0], 2)
        rows.append([f"{plant.name}, {kind}", name, slope, spread(regret[-1], 0)])
        if name == NAMES[3]:
            continue
        axis, colour = axes.flat[index // 3], f"C{index % 3}"
        axis.plot(horizons, np.median(regret, 1), "o-", color=colour, label=name)
        axis.fill_between(horizons, regret.min(1), regret.max(1), color=colour, alpha=0.2)
        axis.set(xscale="log", title=rows[-1][0], xlabel="T", ylabel="regret")
        axis.set_yscale("symlog", linthresh=10)
    figure.legend(
        *axes.flat[0].get_legend_handles_labels(),
        ncols=4,
        loc="outside upper center",
        frameon=False,
    )
    print_table(["case", "controller", "slope", f"regret at T = {horizons[-1]:,}"], rows)
    save(figure, chosen.figures, "rate.png")


if __name__ == "__main__":
    main()
