"""The default with one ingredient removed at a time.

Each variant meets the problem that the ingredient is there for, and ordinary plants under a
drifting absolute cost. It has the same noise as the whole controller, and is shown as the change
in mean cost.
"""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from common import in_parallel, options, print_table
from scorecard.harm import at_its_best

from torchalqc import AdaptiveController, LinearSystem, costs, load_plant, nn, simulate
from torchalqc.controllers import PolicyStage
from torchalqc.controllers.adaptive.policy.stage import RATES
from torchalqc.controllers.adaptive.tuning import Tuning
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
    sensor: Callable | None = None  # from the round and the state to what is read
    options: dict | None = None  # of the controller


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
    swell = plain.sample_noise(STEPS, batch=seeds) + 0.1 * torch.sin(time / 150)
    hiss = torch.tensor(np.random.default_rng(2).standard_normal((STEPS + 1, seeds, 1)))
    mix = torch.tensor([[1, 0, 0.7], [0, 1, 0.3]], dtype=torch.float64)
    held_at_3 = costs.Tracking(QUADRATIC, [3.0])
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
        "three actions that do nothing": Problem(LinearSystem([[0.95]], [[0, 0, 0]]), steps=400),
        "K0 is best, very slow": Problem(at_its_best("double integrator at dt = 0.01")),
        "K0 is best, unstable": Problem(at_its_best("poles 1.04 and 1.05, one input")),
        "B changes sign": Problem(motor, steps=500, then=motor.replace(B=-motor.B)),
        "B changes sign, with no gain": Problem(
            tanks, steps=400, then=tanks.replace(B=-tanks.B), options={"gain": None}
        ),
        "a hidden dead time": Problem(
            LinearSystem([[0.9]], [[1.0]], dead_time=3), costs.Quadratic(1, 0.01), 500
        ),
        "a young model of an unstable plant": Problem(
            load_plant("cart_pole"), steps=300, options={"history": 8}
        ),
        "spikes": Problem(motor, steps=500, sensor=lambda t, x: x + 100 * (t % 50 == 49)),
        "a velocity is lost": Problem(
            load_plant("double_integrator"),
            steps=500,
            sensor=lambda t, x: x * torch.tensor([1, np.nan if t > 300 else 1]),
            options={"missing": "predict"},
        ),
        "redundant sensors": Problem(
            motor, steps=500, sensor=lambda t, x: (x @ mix).float(), options={"dx": 3, "gain": None}
        ),
        "a noisy sensor": Problem(
            plain,
            costs.Quadratic(1, 1e-2),
            sensor=lambda t, x: x + 0.2 * hiss[t],
            options={"history": 4},
        ),
        "a dead heater is mended": Problem(
            plain.replace(B=0 * plain.B), held_at_3, 400, (0, 1), then=plain
        ),
        "unstable, with no gain": Problem(LinearSystem([[1.5]], [[1.0]]), steps=100),
        "a small load wanders": Problem(plain.replace(noise=swell), costs.Quadratic(1, 1e-3)),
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


class Unanchored(nn.ClosedLoopStateMap):
    def _quadratic(self, *arguments):
        metric, anchor = super()._quadratic(*arguments)
        return metric, 0 * anchor


def with_one_expert(rate):
    """BFPL* then has no choice to make."""

    def alter(controller):
        controller.policy_stage = PolicyStage(controller.setup, (rate,)).to(controller.device)

    return alter


def without_the_anchor(controller):
    controller.policy_stage.state_map.__class__ = Unanchored


class Variant(NamedTuple):
    problem: str  # that needs the ingredient
    tuning: dict = {}  # noqa: RUF012
    alter: Callable[[AdaptiveController], None] = lambda controller: None


NO_REGION = {"first_radii": ((1e9, 1e9),) * 2, "allowed_cost": 1e9, "near_limit": 0.999}
VARIANTS = {
    "the trust region": Variant("a young model of an unstable plant", NO_REGION),
    "alarms": Variant("B changes sign, with no gain", {"alarm": math.inf}),
    "rejecting outliers": Variant("spikes", {"wild_reading": 1e9}),
    "probes, once an effect has shown": Variant("a weak second action", {"probe_round_cost": 0}),
    "probes of an action with no effect": Variant("a dead heater is mended", {"stake_share": 0}),
    "the watch for a runaway plant": Variant("unstable, with no gain", {"runaway_signals": 0}),
    "the sparsity prior": Variant("K0 is best, very slow", {"sparsity_prior": 0.0}),
    "testing for an offset": Variant("K0 is best, weak input", {"resting_within": 0}),
    "modelling coloured noise": Variant("periodic noise", {"coloured": math.inf}),
    "fitting within the span": Variant("redundant sensors", {"redundant": -1}),
    "levels in a model of the history": Variant("a noisy sensor", {"decisive_levels": math.inf}),
    "finding dead time": Variant("a hidden dead time", {"reporting": math.inf}),
    "the hypotheses, under a load": Variant("a load arrives", {"decisive_change": math.inf}),
    "the hypotheses, under a change": Variant("B changes sign", {"decisive_change": math.inf}),
    "the disturbance observer": Variant("a small load wanders", {"drift_odds": (1e9, 1e9)}),
    "estimating a lost sensor": Variant("a velocity is lost", {"lost_after": math.inf}),
    "moving the base gain": Variant("a poor K0", {"risk": 0}, without_the_anchor),
    "testing the gain against the fit's error": Variant(
        "K0 is best, unstable", {"convincing": 0, "risk": math.inf}
    ),
    "keeping K0 for an action with no effect": Variant(
        "three actions that do nothing", {"unproven": 0}
    ),
    "refitting when the cost changes": Variant(
        "an action becomes useful", {"stale_weights": (math.inf, math.inf)}
    ),
    "the policy M": Variant("weights switch", {"policy_cost": 0}),
    "anchoring M": Variant("K0 is best, unstable", alter=without_the_anchor),
    "all experts but the quickest": Variant(
        "a target flips every 10", alter=with_one_expert(max(RATES))
    ),
    "all experts but the slowest": Variant(
        "a target flips every 60", alter=with_one_expert(min(RATES))
    ),
    "optimism": Variant("an action becomes useful", {"bonus_cost": 0}),
    "damping": Variant("setpoints under |x|", {"kink_reach": 1e9}),
    "the bound on the experts' steps": Variant("setpoints under |x|", {"longest_step": 1e9}),
    "the ridge on context": Variant("one useful signal of five", {"context_prior": 0}),
    "anti-windup": Variant("a setpoint past the limits", {"overdrive": 1e9}),
}


def mean_costs(name, problem, seeds, device):
    """`problem` is a name, or an ordinary plant."""
    if isinstance(problem, str):
        problem = problems(seeds)[problem]
    else:
        problem = Problem(problem, costs.Drifting(costs.Absolute(1, 0.1)))
    plant, variant = problem.plant, VARIANTS.get(name, Variant(""))

    class Ablated(AdaptiveController):
        _tuning = Tuning(**variant.tuning)

    gain = plant.gain if plant.sensors is None else None
    signals = 0 if problem.context is None else problem.context.shape[-1]
    settings = {"dx": plant.dy, "gain": gain, "limits": problem.limits, "context_dim": signals}
    settings |= problem.options or {}
    controller = Ablated(du=plant.du, batch=seeds, seed=0, device=device, **settings)
    variant.alter(controller)
    quiet = {"regret": False, "progress": False, "context": problem.context}
    with warnings.catch_warnings(action="ignore"):
        if problem.sensor is not None:
            return through_a_sensor(problem, controller).nan_to_num(torch.inf).numpy()
        result = simulate(plant, controller, problem.cost, problem.steps, **quiet)
        if problem.then is not None:
            start = result.states[-1]
            result = simulate(
                problem.then, controller, problem.cost, problem.steps, x0=start, **quiet
            )
    return result.costs.mean(0).nan_to_num(torch.inf).numpy()


def through_a_sensor(problem, controller):
    """The mean cost of the true state."""
    plant, paid = problem.plant, 0
    x = torch.zeros(controller.batch, plant.dx, dtype=torch.float64)
    seen = problem.sensor(0, x)
    for t, w in enumerate(plant.sample_noise(problem.steps, batch=controller.batch)):
        u = controller(seen).double().cpu()
        paid, x, before = paid + problem.cost(x, u), plant.step(x, u, w), seen
        seen = problem.sensor(t + 1, x)
        controller.update(before, u, seen, lambda x, u: problem.cost(x[..., : plant.dx], u))
    return paid / problem.steps


def main():
    chosen = options(__doc__, ("dc_motor", "cart_pole"), seeds=32)
    needs = {name: variant.problem for name, variant in VARIANTS.items()}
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
