"""The slope of log regret against log T, with a comparator solved afresh for each T.

A controller that is told the horizon is run afresh for each T too. The default is not told it.
Every controller meets the best policy of any memory. The paper's also meets the best in its own
class, of the same memory and radius, which is all that its theorem promises to match.
The theorem's constants are run on plants with one state, which are small enough for their bank.
On the others a longer memory stands in for them.
"""

import warnings

import numpy as np
import torch
from common import in_parallel, options, print_table, save, spread
from matplotlib import pyplot

from torchalqc import AdaptiveController, PaperController, costs, simulate, theory
from torchalqc.costs.schedules import as_schedule
from torchalqc.experiments import best_policy
from torchalqc.experiments.catalogue import CONTROLLERS, COSTS, WEIGHTS
from torchalqc.experiments.comparison import tune

KINDS = ("quadratic", "switching", "flipping target")
FLIP = 10  # rounds: too quick to follow, so that chasing the target is punished
RIVALS = ("adaptive", "explore-then-commit")
PAPERS = ("paper", "paper, theorem", "paper, memory 8", "paper-calibrated")
TUNING_STEPS = 3000
POWERS = {  # of T, that each setting follows in its own theory
    "explore-then-commit": {"explore": 2 / 3},
    "paper": {"learning_rate": -1 / 2},
}


class FlippingTarget(costs.Schedule):
    """A Huber cost, which is Lipschitz, on the distance to a target of ±2 in every state."""

    def __init__(self):
        self.cost = costs.Huber(*WEIGHTS)

    def at(self, t):
        return lambda x, u: self.cost(x - 2 * (-1) ** (t // FLIP), u)

    def over(self, x, u):
        return self.at(torch.arange(len(x), device=x.device).view(-1, 1, 1))(x, u)


def schedules_of(plant, steps):
    named = [as_schedule(COSTS[kind](plant, 0), steps) for kind in KINDS[:-1]]
    return [*named, FlippingTarget()]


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


def papers_for(plant):
    return "paper", "paper, theorem" if plant.dx == 1 else "paper, memory 8", "paper-calibrated"


def in_catalogue(name):
    """A controller's name there, and the settings that are not tuned."""
    return ("paper", {"memory": 8}) if name == "paper, memory 8" else (name, {})


def policy_class(plant, name, steps):
    if name == "any":
        return {}
    if name == "paper-calibrated":  # its radius is in units of its own, so any radius is let in
        return {"memory": CONTROLLERS[name](plant, steps, 0).memory}
    if name == "paper, theorem":
        owner = with_theorem(plant, steps)
    else:
        name, fixed = in_catalogue(name)
        owner = CONTROLLERS[name](plant, steps, 0, **fixed)
    return {"memory": owner.memory, "radius": owner.settings()["radius"]}


def best_totals(plant, name, horizons, seeds):
    """Of the best policy in the class of controller `name`: (horizons, kinds, seeds)."""
    noise = plant.sample_noise(horizons[-1], batch=seeds)
    classes = {T: policy_class(plant, name, T) for T in horizons}
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        totals = [
            best_policy(plant, noise[:T], cost, **classes[T]).costs.sum(0)
            for T in horizons
            for cost in schedules_of(plant, T)
        ]
    return torch.stack(totals).view(len(horizons), len(KINDS), seeds).numpy()


def total_costs(plant, name, horizons, seeds, device):
    """Of shape (horizons, kinds, seeds)."""
    schedules = schedules_of(plant, horizons[-1])
    noise = plant.sample_noise(horizons[-1], batch=seeds)
    placed = {"batch": len(KINDS) * seeds, "device": device}

    def paid(controller, steps):
        repeated = plant.replace(noise=noise[:steps].repeat(1, len(KINDS), 1))
        cost = side_by_side(schedules)
        return simulate(repeated, controller, cost, steps, regret=False, progress=False).costs

    if name == "adaptive":
        controller = AdaptiveController(plant.dx, plant.du, gain=plant.gain, seed=0, **placed)
        totals = paid(controller, horizons[-1]).cumsum(0)[horizons - 1].unbind()
    elif name == "paper, theorem":
        totals = [paid(with_theorem(plant, T, seed=0, **placed), T).sum(0) for T in horizons]
    elif name == "paper-calibrated":
        totals = [paid(CONTROLLERS[name](plant, T, 0, **placed), T).sum(0) for T in horizons]
    else:
        (name, fixed), totals = in_catalogue(name), []
        tuned = [tune(name, plant, cost, TUNING_STEPS, 0, **fixed)[0] for cost in schedules]
        for T in horizons:
            settings = {
                key: np.repeat([best[key] for best in tuned], seeds)
                * (T / TUNING_STEPS) ** POWERS[name].get(key, 0)
                for key in tuned[0]
            }
            controller = CONTROLLERS[name](plant, T, 0, **settings, **fixed, **placed)
            totals.append(paid(controller, T).sum(0))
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
    plants = "double_integrator", "leaky_tank"
    chosen = options(__doc__, plants, RIVALS + PAPERS, seeds=6, steps=100_000)
    horizons = np.geomspace(chosen.steps / 100, chosen.steps, 5).round().astype(int)
    names = [
        [name for name in (*RIVALS, *papers_for(plant)) if name in chosen.controllers]
        for plant in chosen.plants
    ]
    papers = [[name for name in some if name in PAPERS] for some in names]
    runs = [(index, name) for index, some in enumerate(names) for name in some[::-1]]  # slow first
    classes = [(index, name) for index, some in enumerate(papers) for name in ("any", *some)]

    def measured(function, cases, *more):
        jobs = [(chosen.plants[i], name, horizons, chosen.seeds, *more) for i, name in cases]
        return dict(zip(cases, in_parallel(function, jobs), strict=True))

    best, paid = measured(best_totals, classes), measured(total_costs, runs, chosen.device)
    shape, size = (len(names), len(KINDS)), (11, 3 * len(names) + 0.5)
    figure, axes = pyplot.subplots(*shape, squeeze=False, figsize=size, layout="constrained")
    rows, lines = [], {}
    for (index, column), axis in np.ndenumerate(axes):
        case = f"{chosen.plants[index].name}, {KINDS[column]}"
        for name in names[index]:
            regret = (paid[index, name] - best[index, "any"])[:, column]
            rows.append(
                [case, name, describe_slope(horizons, regret), spread(regret[-1], 0), "", ""]
            )
            style = {"color": f"C{(RIVALS + PAPERS).index(name)}"}
            if (index, name) in best:
                axis.plot(horizons, np.median(regret, 1), ":", **style)
                regret = (paid[index, name] - best[index, name])[:, column]
                rows[-1][-2:] = describe_slope(horizons, regret), spread(regret[-1], 0)
            (lines[name],) = axis.plot(horizons, np.median(regret, 1), "o-", **style)
            axis.fill_between(horizons, regret.min(1), regret.max(1), alpha=0.2, **style)
        axis.set_yscale("symlog", linthresh=10)
        axis.set(xscale="log", title=case, xlabel="T", ylabel="regret")
    (lines["paper, against any memory"],) = axis.plot([], ":", color="0.4")
    figure.legend(lines.values(), lines, ncols=4, loc="outside upper center", frameon=False)
    last = f"regret at T = {horizons[-1]:,}"
    print_table(["case", "controller", "slope", last, "slope in its class", "regret there"], rows)
    save(figure, chosen.figures, "rate.png")


if __name__ == "__main__":
    main()
