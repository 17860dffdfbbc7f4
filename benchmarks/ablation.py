"""The default with one ingredient removed at a time.

Plants are scored by the gap left under a drifting absolute cost. The other problems each need one
thing, and are scored by the mean cost. Each variant meets the same noise as the whole controller,
and is shown as the change from it.
"""

import dataclasses

import numpy as np
import torch
from common import in_parallel, options, print_table
from harm import at_its_best

from torchalqc import AdaptiveController, LinearSystem, costs, load_plant, simulate
from torchalqc.controllers import FixedGain
from torchalqc.experiments import best_linear_gain

VARIANTS = {
    "nothing": {},
    "optimism": {"bonus_cost": 0.0},
    "BFPL* (one expert plays)": {"select": False},
    "the policy M": {"policy_cost": 0.0},
    "moving the base gain": {"move_gain": False, "anchor": False},
    "the prior": {"prior": False},
    "plausible models": {"model_spread": 0.0},
    "scepticism": {"scepticism": 0.0, "anchor": False},
    "the anchor": {"anchor": False},
    "probes": {"probe_cost": 0.0},
    "probes and optimism": {"probe_cost": 0.0, "bonus_cost": 0.0},
    "replay": {"replay": False},
    "the fallback": {"alarm": 1e30},
}
PLANTS = ("double_integrator", "dc_motor", "spring_chain", "cart_pole", "satellite")
STEPS = 2000
COST = costs.Drifting(costs.Absolute(1, 0.1))
QUADRATIC = costs.Quadratic(1, 0.1)


def mean_costs(variant, plant, cost, seeds, device, then=None):
    class Variant(AdaptiveController):
        _tuning = dataclasses.replace(AdaptiveController._tuning, **VARIANTS[variant])

    controller = Variant(plant.dx, plant.du, gain=plant.gain, batch=seeds, seed=0, device=device)
    quiet = {"regret": False, "progress": False}
    result = simulate(plant, controller, cost, STEPS if then is None else 500, **quiet)
    if then is not None:
        result = simulate(then, controller, cost, 500, x0=result.states[-1], seed=seeds, **quiet)
    return result.costs.mean(0).nan_to_num(torch.inf).numpy()


def special_problems(seeds):
    motor, tanks = load_plant("dc_motor"), load_plant("three_tanks")
    # The second action only moves a state that is free, and is dear, until half-way.
    dormant = costs.Switching(
        [costs.Quadratic([1, 0], [0.1, 100]), costs.Quadratic([1, 1], 0.1)], STEPS // 2
    )
    wave = 2 * torch.sin(torch.arange(STEPS)[:, None, None] * np.pi / 10 + torch.arange(3))
    weak = at_its_best("a slow state that the input barely reaches")
    slow = at_its_best("double integrator at dt = 0.01")
    twins = at_its_best("poles 1.04 and 1.05, one input")
    return {
        "an action becomes useful": (
            LinearSystem(np.diag([0.5, 0.95]), np.diag([1, 0.3])),
            dormant,
            None,
        ),
        "periodic noise": (
            tanks.replace(noise=wave + 0.2 * tanks.sample_noise(STEPS, batch=seeds)),
            QUADRATIC,
            None,
        ),
        "nearly uncontrollable": (weak, QUADRATIC, None),
        "very slow": (slow, QUADRATIC, None),
        "close unstable poles": (twins, QUADRATIC, None),
        "B changes sign": (motor, QUADRATIC, motor.replace(B=-motor.B)),
    }


def main():
    chosen = options(__doc__, PLANTS, seeds=24)
    special, seeds = special_problems(chosen.seeds), chosen.seeds
    problems = [(plant, COST, None) for plant in chosen.plants] + list(special.values())
    jobs = [
        (v, plant, cost, seeds, chosen.device, then)
        for v in VARIANTS
        for plant, cost, then in problems
    ]
    paid = np.array(in_parallel(mean_costs, jobs)).reshape(len(VARIANTS), len(problems), seeds)
    gaps = []
    for index, plant in enumerate(chosen.plants):
        alone = FixedGain(plant.dx, plant.du, gain=plant.gain, batch=seeds)
        bare = simulate(plant, alone, COST, STEPS, regret=False, progress=False)
        best = best_linear_gain(plant, bare.noise, COST).costs.mean(0).numpy()
        gaps.append((paid[:, index] - best) / (bare.costs.mean(0).numpy() - best))
    gaps, others = np.mean(gaps, 0), paid[:, len(chosen.plants) :]
    percents = 100 * (others - others[0]) / others[0].mean(-1, keepdims=True)

    def with_error(values, digits, sign="+"):
        error = values.std() / np.sqrt(max(1, seeds - 1))
        return f"{values.mean():{sign}.{digits}f} ± {error:.{digits}f}"

    rows = [
        [name, with_error(gap - gaps[0], 3), *(with_error(change, 1) for change in percent)]
        for name, gap, percent in zip(VARIANTS, gaps, percents, strict=True)
    ]
    print(f"The whole controller leaves a gap of {with_error(gaps[0], 3, '')}.\n")
    print_table(["removed", "gap left", *(f"{name}, %" for name in special)], rows[1:])


if __name__ == "__main__":
    main()
