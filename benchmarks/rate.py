"""The slope of log regret against log T, with a comparator solved afresh for each T.

A controller that is told the horizon is run afresh for each T too. The default is not told it.
The theorem's constants are run on plants with one state, which are small enough for their bank.
"""

import itertools
import warnings

import numpy as np
import torch
from common import in_parallel, options, print_table, save, spread
from matplotlib import pyplot

from torchalqc import AdaptiveController, PaperController, costs, simulate, theory
from torchalqc.costs.schedules import as_schedule
from torchalqc.experiments import best_policy
from torchalqc.experiments.catalogue import CONTROLLERS, COSTS
from torchalqc.experiments.comparison import tune

KINDS = ("quadratic", "switching")
NAMES = ("adaptive", "explore-then-commit", "paper", "paper, theorem")
TUNING_STEPS = 3000
POWERS = {  # of T, that each setting follows in its own theory
    "explore-then-commit": {"explore": 2 / 3},
    "paper": {"learning_rate": -1 / 2},
}


def with_theorem(plant, steps, **placed):
    kappa, gamma = theory.strong_stability(plant.A + plant.B @ plant.gain, plant.gain)
    return PaperController.from_theorem(
        plant.dx,
        plant.du,
        steps,
        kappa=kappa,
        gamma=gamma,
        input_bound=np.linalg.norm(plant.B, 2),
        covariance=plant.noise.covariance(plant.dx),
        quadratic=True,
        gain=plant.gain,
        **placed,
    )


def side_by_side(schedules):
    """Each schedule prices its own part of the batch, so that one run serves them all."""

    def at(t):
        def cost(x, u):
            parts = zip(
                schedules, x.chunk(len(schedules), -2), u.chunk(len(schedules), -2), strict=True
            )
            return torch.cat([schedule.at(t)(*part) for schedule, *part in parts], -1)

        return cost

    return costs.Schedule(at)


def total_costs(plant, name, horizons, seeds, device):
    """Of shape (horizons, kinds, seeds)."""
    schedules = [as_schedule(COSTS[kind](plant, 0), horizons[-1]) for kind in KINDS]
    noise = plant.sample_noise(horizons[-1], batch=seeds)
    placed = {"batch": len(KINDS) * seeds, "device": device}

    def paid(controller, steps):
        repeated = plant.replace(noise=noise[:steps].repeat(1, len(KINDS), 1))
        cost = side_by_side(schedules)
        return simulate(repeated, controller, cost, steps, regret=False, progress=False).costs

    if name == "best":
        with warnings.catch_warnings(action="error", category=RuntimeWarning):
            problems = itertools.product(horizons, schedules)
            totals = [best_policy(plant, noise[:T], cost).costs.sum(0) for T, cost in problems]
    elif name == "adaptive":
        controller = AdaptiveController(plant.dx, plant.du, gain=plant.gain, seed=0, **placed)
        totals = paid(controller, horizons[-1]).cumsum(0)[horizons - 1].unbind()
    elif name == "paper, theorem":
        totals = [paid(with_theorem(plant, T, seed=0, **placed), T).sum(0) for T in horizons]
    else:
        tuned, totals = [tune(name, plant, cost, TUNING_STEPS, 0)[0] for cost in schedules], []
        for T in horizons:
            settings = {
                key: np.repeat([best[key] for best in tuned], seeds)
                * (T / TUNING_STEPS) ** POWERS[name].get(key, 0)
                for key in tuned[0]
            }
            totals.append(paid(CONTROLLERS[name](plant, T, 0, **settings, **placed), T).sum(0))
    return torch.stack(totals).view(len(horizons), len(KINDS), seeds).numpy()


def describe_slope(horizons, regret):
    """A seed that diverged at some T, or whose regret is below zero at one, has no slope."""
    positive, diverged, parts = (regret > 0).all(0), np.isnan(regret).any(0), []
    if positive.any():
        parts.append(spread(np.polyfit(np.log(horizons), np.log(regret[:, positive]), 1)[0], 2))
    for words, seeds in (("below zero", ~positive & ~diverged), ("diverged", diverged)):
        if seeds.any():
            parts.append(f"{words} on {seeds.sum()} of {len(seeds)} seeds")
    return "; ".join(parts)


def main():
    chosen = options(__doc__, ("double_integrator", "leaky_tank"), seeds=6, steps=100_000)
    horizons = np.geomspace(chosen.steps / 100, chosen.steps, 5).round().astype(int)
    names = [NAMES if plant.dx == 1 else NAMES[:-1] for plant in chosen.plants]
    runs = [(index, name) for index, some in enumerate(names) for name in (*some[::-1], "best")]
    jobs = [(chosen.plants[i], name, horizons, chosen.seeds, chosen.device) for i, name in runs]
    totals = dict(zip(runs, in_parallel(total_costs, jobs), strict=True))

    size = (9, 3 * len(names) + 0.5)
    figure, axes = pyplot.subplots(len(names), 2, squeeze=False, figsize=size, layout="constrained")
    rows, lines = [], {}
    for (index, column), axis in np.ndenumerate(axes):
        case = f"{chosen.plants[index].name}, {KINDS[column]}"
        for colour, name in enumerate(names[index]):
            regret = (totals[index, name] - totals[index, "best"])[:, column]
            rows.append([case, name, describe_slope(horizons, regret), spread(regret[-1], 0)])
            (lines[name],) = axis.plot(horizons, np.median(regret, 1), "o-", color=f"C{colour}")
            axis.fill_between(horizons, regret.min(1), regret.max(1), color=f"C{colour}", alpha=0.2)
        axis.set_yscale("symlog", linthresh=10)
        axis.set(xscale="log", title=case, xlabel="T", ylabel="regret")
    figure.legend(lines.values(), lines, ncols=4, loc="outside upper center", frameon=False)
    print_table(["case", "controller", "slope", f"regret at T = {horizons[-1]:,}"], rows)
    save(figure, chosen.figures, "rate.png")


if __name__ == "__main__":
    main()
