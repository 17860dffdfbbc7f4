"""Regret against T on log axes, under a neural cost that changes in every round.

Regret is against the best disturbance-action policy in hindsight, solved afresh for each T. A
controller that is told the horizon is run afresh for each T too. The default is not told it.
"""

import warnings

import numpy as np
import torch
from common import in_parallel, options, print_table, save, spread
from matplotlib import pyplot

from torchalqc import AdaptiveController, costs, simulate
from torchalqc.experiments import best_policy
from torchalqc.experiments.catalogue import CONTROLLERS
from torchalqc.experiments.comparison import tune

NETWORKS, HIDDEN, ACTION_SCALE = 8, 16, 0.2
TUNING_STEPS = 3000
RESAMPLES = 2000  # of the seeds, for the slope's interval


class RandomNetworks(costs.Schedule):
    """Each round draws one of a few convex networks. All are least at zero, so no offset helps."""

    def __init__(self, plant, steps):
        random = np.random.default_rng(0)
        weights = random.normal(size=(NETWORKS, plant.dx + plant.du, HIDDEN))
        weights[:, plant.dx :] *= ACTION_SCALE
        self.weights, self.turns = torch.tensor(weights), random.integers(NETWORKS, size=steps)

    def at(self, t):
        return lambda x, u: self.priced(self.weights[self.turns[t]], x, u)

    def over(self, x, u):
        return self.priced(self.weights[self.turns[: len(x)]], x, u)

    @staticmethod
    def priced(weights, x, u):
        hidden = torch.cat([x, u], -1) @ weights.to(x)
        return (torch.nn.functional.softplus(2 * hidden) - hidden).mean(-1)


def paid(plant, controller, steps):
    cost = RandomNetworks(plant, steps)
    return simulate(plant, controller, cost, steps, regret=False, progress=False).costs


def algorithm_1(plant, horizons, seeds):
    build = CONTROLLERS["paper-calibrated"]
    return [paid(plant, build(plant, T, 0, batch=seeds), T).sum(0) for T in horizons]


def default(plant, horizons, seeds):
    controller = AdaptiveController(plant.dx, plant.du, gain=plant.gain, batch=seeds, seed=0)
    return list(paid(plant, controller, horizons[-1]).cumsum(0)[horizons - 1])


def explore_then_commit(plant, horizons, seeds):
    """It is tuned in hindsight at one T, and its exploration grows as T^⅔, as its theory says."""
    name, totals = "explore-then-commit", []
    tuned = tune(name, plant, RandomNetworks(plant, TUNING_STEPS), TUNING_STEPS, 0)[0]
    for T in horizons:
        explore = tuned["explore"] * (T / TUNING_STEPS) ** (2 / 3)
        controller = CONTROLLERS[name](plant, T, 0, batch=seeds, **tuned | {"explore": explore})
        totals.append(paid(plant, controller, T).sum(0))
    return totals


def comparator(plant, horizons, seeds):
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        runs = ((plant.sample_noise(T, batch=seeds), RandomNetworks(plant, T)) for T in horizons)
        return [best_policy(plant, *run).costs.sum(0) for run in runs]


PLAYERS = {
    "Algorithm 1": algorithm_1,
    "the default": default,
    "explore-then-commit": explore_then_commit,
}


def totals_of(player, plant, horizons, seeds):
    """Of shape (horizons, seeds). A run that has diverged counts as infinite."""
    return torch.stack(player(plant, horizons, seeds)).nan_to_num(torch.inf).numpy()


def slope(horizons, regret):
    """That of the median over seeds, with a 95% bootstrap interval."""
    seeds = regret.shape[1]
    chosen = np.random.default_rng(0).integers(seeds, size=(RESAMPLES, seeds))
    medians = np.median(regret[:, np.r_[[np.arange(seeds)], chosen]], -1)
    usable = (np.isfinite(medians) & (medians > 0)).all(0)
    if not usable[0]:
        return "none"
    slopes = np.polyfit(np.log(horizons), np.log(medians[:, usable]), 1)[0]
    return "{:.2f} ({:.2f} to {:.2f})".format(slopes[0], *np.quantile(slopes, [0.025, 0.975]))


def main():
    plants = "dc_motor", "double_integrator", "three_tanks"
    chosen = options(__doc__, plants, seeds=8, steps=64_000)
    horizons = np.geomspace(chosen.steps / 64, chosen.steps, 4).round().astype(int)
    players = [*PLAYERS.values(), comparator]
    jobs = [(each, plant, horizons, chosen.seeds) for each in players for plant in chosen.plants]
    totals = np.reshape(
        in_parallel(totals_of, jobs), (len(players), -1, len(horizons), chosen.seeds)
    )

    figure, axes = pyplot.subplots(
        1, len(chosen.plants), squeeze=False, figsize=(12, 4.4), layout="constrained"
    )
    rows = []
    for index, (plant, axis) in enumerate(zip(chosen.plants, axes[0], strict=True)):
        for name, regret in zip(PLAYERS, totals[:-1, index] - totals[-1, index], strict=True):
            fitted = slope(horizons, regret)
            rows.append([plant.name, name, fitted, spread(regret[-1], 0)])
            axis.loglog(horizons, np.median(regret, 1), "o-", label=f"{name}: {fitted}")
            axis.fill_between(horizons, *np.quantile(regret, [0.25, 0.75], 1), alpha=0.2)
        start = axis.lines[0].get_ydata()[0]
        axis.loglog(horizons, start * np.sqrt(horizons / horizons[0]), "k:", label="√T: 0.5")
        axis.set(title=plant.name, xlabel="rounds, T", ylabel="regret")
        axis.legend(
            title="slope (95% interval)",
            loc="upper center",
            bbox_to_anchor=(0.5, -0.22),
            frameon=False,
        )
    print_table(["plant", "controller", "slope", f"regret at T = {horizons[-1]:,}"], rows)
    save(figure, chosen.figures, "rate.png")


if __name__ == "__main__":
    main()
