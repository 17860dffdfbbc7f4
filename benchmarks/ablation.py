"""The default with one ingredient removed at a time.

Each variant meets the problem that the ingredient is there for, and ordinary plants under a
drifting absolute cost. It has the same noise as the whole controller, and is shown as the change
in mean cost.
"""

import contextlib
import math
import warnings
from typing import NamedTuple
from unittest import mock

import numpy as np
import torch
from common import in_parallel, options, print_table
from scorecard.harm import at_its_best

from torchalqc import AdaptiveController, LinearSystem, costs, load_plant, nn, simulate
from torchalqc.controllers import PolicyStage
from torchalqc.controllers.adaptive.policy.stage import RATES
from torchalqc.plants import GaussianNoise

STEPS = 1500
DIVERGED = 1e8  # percent: a million times the cost
QUADRATIC = costs.Quadratic(1, 0.1)


class Problem(NamedTuple):
    plant: LinearSystem
    cost: object = QUADRATIC
    steps: int = STEPS
    limits: object = None
    context: object = None
    then: LinearSystem | None = None  # takes the plant's place, and is all that is scored


def problems(seeds):
    motor, tanks = load_plant("dc_motor"), load_plant("three_tanks")
    quiet, time = motor.replace(noise=GaussianNoise(0.05)), torch.arange(STEPS)[:, None, None]
    wave = 2 * torch.sin(time * np.pi / 10 + torch.arange(3))
    noise = tanks.sample_noise(STEPS, batch=seeds)
    room = LinearSystem([[0.98]], [[0.6]], noise=GaussianNoise(0.2))
    target = np.repeat(np.random.default_rng(0).uniform(-5, 5, 14), 70)

    def tracking(level):
        return costs.Tracking(costs.Quadratic([1, 0], 1e-3), [level, 0])

    def flipping(every):
        targets = (costs.Tracking(QUADRATIC, [level, 0]) for level in (6, -6))
        return Problem(load_plant("double_integrator"), costs.Switching(list(targets), every))

    # The second action only moves a state that is free, and is dear, until half-way.
    dormant = [costs.Quadratic([1, 0], [0.1, 100]), costs.Quadratic([1, 1], 0.1)]
    plain, levels = LinearSystem([[0.98]], [[0.6]], noise=GaussianNoise(0.05)), (2, 30)
    load = plain.sample_noise(STEPS, batch=seeds) + 0.5 * (time > 1000)
    wander = np.random.default_rng(1).standard_normal((4, len(target))).cumsum(1)
    swings = [costs.Quadratic([5, 0.1], 0.02), costs.Quadratic([0.1, 5], 2.0)]
    return {
        "an action becomes useful": Problem(
            LinearSystem(np.diag([0.5, 0.95]), np.diag([1, 0.3])),
            costs.Switching(dormant, STEPS // 2),
        ),
        "weights switch": Problem(load_plant("double_integrator"), costs.Switching(swings, 150)),
        "a target flips every 10": flipping(10),
        "a target flips every 60": flipping(60),
        "a poor K0": Problem(load_plant("satellite")),
        "periodic noise": Problem(tanks.replace(noise=wave + 0.2 * noise)),
        "a load arrives": Problem(plain.replace(noise=load), costs.Quadratic(1, 1e-3)),
        "K0 is best, weak input": Problem(
            at_its_best("a slow state that the input barely reaches")
        ),
        "K0 is best, very slow": Problem(at_its_best("double integrator at dt = 0.01")),
        "K0 is best, unstable": Problem(at_its_best("poles 1.04 and 1.05, one input")),
        "B changes sign": Problem(motor, steps=500, then=motor.replace(B=-motor.B)),
        "a weak second action": Problem(
            LinearSystem(np.diag([0.9, 0.95]), np.diag([1, 0.05])), costs.Quadratic(1, 0.01)
        ),
        "setpoints under |x|": Problem(
            room,
            costs.Switching([costs.Tracking(costs.Absolute(1, 0.01), [x]) for x in levels], 200),
            800,
        ),
        "a setpoint past the limits": Problem(
            quiet, costs.Switching([tracking(3), tracking(0.2)], 300), 600, (-0.1, 0.3)
        ),
        "one useful signal of five": Problem(
            quiet,
            costs.Schedule(lambda t: tracking(target[t])),
            len(target),
            context=np.tile(np.stack([target, *wander], 1)[:, None], (1, seeds, 1)),
        ),
    }


def constants(module, **values):
    return [mock.patch.multiple(f"torchalqc.controllers.adaptive.{module}", **values)]


def lone_expert(rate):
    """BFPL* then has no choice to make."""
    return [mock.patch.object(PolicyStage.__init__, "__defaults__", ((rate,),))]


def variants():
    """For each ingredient: the problem that needs it, and the patches that remove it."""
    quadratic = nn.ClosedLoopStateMap._quadratic

    def unanchored(*arguments):
        metric, anchor = quadratic(*arguments)
        return metric, 0 * anchor

    no_anchor = [mock.patch.object(nn.ClosedLoopStateMap, "_quadratic", unanchored)]
    fixed_gain = constants("policy.gain_error.GainError", shrink=lambda _, __, given, *rest: given)
    no_prior = constants("model.prior", posterior=lambda fit, root, *_: (0 * fit, root.mT @ root))
    no_drift = constants("model.stage.ModelStage", drift=lambda self: 0 * self.noise()[:, :1])
    no_test = constants("policy.design", CONVINCING=0.0, RISK=math.inf)
    no_region = constants("safety.trust_region", LOWER_FIRST=1e9, ALLOWED=1e9, NEAR_LIMIT=0.999)
    return {
        "the policy M": ("weights switch", constants("policy.stage", POLICY_COST=0.0)),
        "all experts but the quickest": ("a target flips every 10", lone_expert(max(RATES))),
        "all experts but the slowest": ("a target flips every 60", lone_expert(min(RATES))),
        "optimism": ("an action becomes useful", constants("policy.stage", BONUS_COST=0.0)),
        "probes": ("a weak second action", constants("exploration.budget", ROUND_COST=0.0)),
        "moving the base gain": ("a poor K0", fixed_gain + no_anchor),
        "refitting when the cost changes": (
            "an action becomes useful",
            constants("policy.cost_model", STIFFER=math.inf, SOFTER=math.inf),
        ),
        "testing the gain against the fit's error": ("K0 is best, unstable", no_test),
        "shrinking the gain to K0": (
            "K0 is best, very slow",
            constants("policy.gain_error", SCEPTICISM=0.0, UNPROVEN=0.0),
        ),
        "anchoring M": ("K0 is best, unstable", no_anchor),
        "the sparsity prior": ("K0 is best, very slow", no_prior),
        "testing for an offset": ("K0 is best, weak input", constants("model.state", NEAR=0.0)),
        "modelling coloured noise": (
            "periodic noise",
            constants("model.least_squares", COLOURED=math.inf),
        ),
        "the disturbance observer": ("a load arrives", no_drift),
        "finding a step in the load": (
            "a load arrives",
            constants("model.load_step", FEWEST_BEFORE=STEPS),
        ),
        "damping": ("setpoints under |x|", constants("policy.restraint", KINK_REACH=1e9)),
        "the bound on the experts' steps": (
            "setpoints under |x|",
            constants("policy.restraint", TRUST_RADIUS=1e9),
        ),
        "the ridge on context": (
            "one useful signal of five",
            constants("policy.restraint", CONTEXT_PRIOR=0.0),
        ),
        "anti-windup": ("a setpoint past the limits", constants("policy.stage", OVERDRIVE=1e9)),
        "alarms": ("B changes sign", constants("safety.stage", ALARM=math.inf)),
        "the trust region": ("K0 is best, unstable", no_region),
    }


def mean_costs(variant, problem, seeds, device):
    """`problem` is a name, or an ordinary plant."""
    if isinstance(problem, str):
        plant, cost, steps, limits, context, then = problems(seeds)[problem]
    else:
        plant, cost, steps, limits, context, then = Problem(
            problem, costs.Drifting(costs.Absolute(1, 0.1))
        )
    signals = 0 if context is None else context.shape[-1]
    settings = {"gain": plant.gain, "limits": limits, "context_dim": signals}
    quiet = {"regret": False, "progress": False, "context": context}
    with contextlib.ExitStack() as patches, warnings.catch_warnings(action="ignore"):
        for patch in variants()[variant][1] if variant else ():
            patches.enter_context(patch)
        controller = AdaptiveController(
            plant.dx, plant.du, batch=seeds, seed=0, device=device, **settings
        )
        result = simulate(plant, controller, cost, steps, **quiet)
        if then is not None:
            result = simulate(then, controller, cost, steps, x0=result.states[-1], **quiet)
    return result.costs.mean(0).nan_to_num(torch.inf).numpy()


def main():
    chosen = options(__doc__, ("dc_motor", "cart_pole"), seeds=64)
    needs = {name: need for name, (need, _) in variants().items()}
    jobs = [(name, problem) for name, need in needs.items() for problem in (need, *chosen.plants)]
    jobs += [(None, problem) for problem in (*set(needs.values()), *chosen.plants)]
    found = in_parallel(mean_costs, [(*job, chosen.seeds, chosen.device) for job in jobs])
    paid = {(name, str(problem)): cost for (name, problem), cost in zip(jobs, found, strict=True)}

    def change(name, chosen_problems):
        pairs = [(paid[name, str(each)], paid[None, str(each)]) for each in chosen_problems]
        percent = np.mean([100 * (cost - whole) / whole.mean() for cost, whole in pairs], 0)
        if not percent.max() < DIVERGED:
            return "diverges"
        mean, error = percent.mean(), percent.std() / np.sqrt(len(percent))
        digits = 2 if error < 1 else 1 if error < 10 else 0
        return f"{mean:+,.{digits}f} ± {error:,.{digits}f}"

    rows = [
        [name, need.replace("|", "\\|"), change(name, [need]), change(name, chosen.plants)]
        for name, need in needs.items()
    ]
    print_table(["removed", "its problem", "cost there, %", "on ordinary plants, %"], rows)


if __name__ == "__main__":
    main()
