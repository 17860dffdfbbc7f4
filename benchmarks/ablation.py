"""The default with one ingredient removed at a time.

Each variant meets the problem that the ingredient is there for, and ordinary plants under a
drifting absolute cost. It has the same noise as the whole controller, and is shown as the change
in mean cost.
"""

import math
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from typing import NamedTuple
from unittest import mock

import numpy as np
import torch
from common import in_parallel, options, print_table
from scorecard.harm import at_its_best

from torchalqc import AdaptiveController, LinearSystem, costs, load_plant, simulate
from torchalqc.controllers.adaptive import model
from torchalqc.controllers.adaptive.options import RATES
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
    actuator: Callable | None = None  # from the round and the actions so far to what arrives
    options: dict | None = None  # of the controller
    ahead: int = 0
    scored: int = 0  # the first round that counts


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
    mix = torch.tensor([[1, 0, 0.7], [0, 1, 0.3]], dtype=torch.float64)
    held_at_3 = costs.Tracking(QUADRATIC, [3.0])
    heat = 0.12 * ((time - 200) / 80).clamp(0, 1) * ((1100 - time) / 80).clamp(0, 1)
    weather = plain.sample_noise(STEPS, batch=seeds) + heat
    far = load_plant("double_integrator")
    held = LinearSystem([[0.9]], [[0.5]], gain=[[-0.2]])
    edgy = LinearSystem([[1.08]], [[0.16]], gain=[[-2.5]], noise=GaussianNoise(0.02))
    lagging = LinearSystem(
        [[0.99, 0], [0.01, 0.99]],
        [0.01, 0],
        sensors=[[0, 1]],
        noise=GaussianNoise(0.002),
        sensor_noise=GaussianNoise(0.02),
    )

    def stepping(cost, targets, every):
        return costs.Setpoints(cost, np.repeat(targets, every))

    as_a_loop = {"history": "auto", "move_weight": 0.1}
    return {
        "a heater is dead for 40 rounds": Problem(
            plain, held_at_3, 400, actuator=lambda t, u: u[t] * (not 200 <= t < 240)
        ),
        "a dead time appears": Problem(
            plain, held_at_3, 600, actuator=lambda t, u: u[t - 4 * (t > 300)]
        ),
        "after a heat wave": Problem(
            plain.replace(noise=weather), held_at_3, 1300, (0, 1), scored=1200
        ),
        "an unstable plant near its limit": Problem(
            edgy, stepping(costs.Quadratic(1, 0), [0, 1.9], 200), 400, (-1, 1), ahead=1
        ),
        "a very slow loop": Problem(
            lagging, stepping(costs.Quadratic(1, 0), [0, 1, -1], 500), options=as_a_loop, ahead=1
        ),
        "a curved valve": Problem(
            LinearSystem([[0.9]], [[0.1]], noise=GaussianNoise(0.005)),
            costs.Tracking(costs.Quadratic(1, 0), [4.0]),
            600,
            (-1, 1),
            actuator=lambda t, u: torch.expm1(2 * u[max(t - 2, 0)]),
            options={"history": "auto"},
            scored=300,
        ),
        "far setpoints under |x|, foreseen": Problem(
            room, stepping(costs.Absolute(1, 0.01), 2 * levels, 200), 800, ahead=1
        ),
        "far setpoints under |x|": Problem(
            room, stepping(costs.Absolute(1, 0.01), 2 * levels, 200), 800
        ),
        "a target flips every 400": flipping(400),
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
        "a load meets a gain": Problem(
            held.replace(noise=0.02 * held.sample_noise(STEPS, batch=seeds) + 0.5 * (time >= 200)),
            steps=560,
        ),
        "K0 is best, unstable": Problem(at_its_best("poles 1.04 and 1.05, one input")),
        "B changes sign": Problem(motor, steps=500, then=motor.replace(B=-motor.B)),
        "a hidden dead time": Problem(
            LinearSystem([[0.9]], [[1.0]], dead_time=3), costs.Quadratic(1, 0.01), 500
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
        "unstable, with no gain": Problem(LinearSystem([[1.5]], [[1.0]]), steps=100),
        "a small load wanders": Problem(plain.replace(noise=swell), costs.Quadratic(1, 1e-3)),
        "a weak second action": Problem(
            LinearSystem(np.diag([0.9, 0.95]), np.diag([1, 0.05])), costs.Quadratic(1, 0.01)
        ),
        "a far setpoint under |x|": Problem(
            far.replace(noise=0.05 * far.sample_noise(500, batch=seeds) + torch.tensor([0, 0.5])),
            costs.Tracking(costs.Absolute([1, 0], 0.01), [50, 0]),
            500,
        ),
        "a one-sided cost": Problem(
            LinearSystem([[0.9]], [[1.0]], noise=GaussianNoise(0.02)),
            costs.SoftLimits(low=5, weight=10) + (lambda x, u: 0.1 * u[..., 0]),
            800,
            (0, 1),
        ),
        "one useful signal of five": Problem(
            quiet,
            costs.Schedule(lambda t: tracking(target[t])),
            len(target),
            context=np.tile(np.stack([target, *wander], 1)[:, None], (1, seeds, 1)),
        ),
    }


class Variant(NamedTuple):
    problem: str  # that needs the ingredient
    patches: dict = {}  # noqa: RUF012  # by their names within `torchalqc.controllers.adaptive`
    options: dict = {}  # noqa: RUF012


def in_every_direction(sizes, *arguments, regression=model.regression):
    data = regression(sizes, *arguments)
    return data._replace(unspanned=0 * data.unspanned, outputs=0 * data.outputs + sizes.dx)


def no_correction(sizes, fit, modelled, was, innovation, read):
    return innovation.new_zeros(*read.shape[:2], sizes.features + sizes.dx), was.covariance


NO_REGION = {"trust_region.FIRST_RADIUS": 1e9, "trust_region.judge": lambda region, *_: region}
NO_TEST = {"ratio_test.WEAKEST": -math.inf, "ratio_test.STRONGEST": math.inf}
NO_HYPOTHESES = {"hypotheses.DECISIVE": math.inf}
NO_LAGS = {"model.LONGER_ODDS": 1e9}
VARIANTS = {
    "the trust region": Variant("a hidden dead time", NO_REGION),
    "its ratio test": Variant("a heater is dead for 40 rounds", NO_TEST),
    "its yardstick": Variant("a dead time appears", {"yardstick.MARGIN": 1e9}),
    "not learning at a limit": Variant(
        "after a heat wave", {"changes.STAYED": math.inf, "changes.PINNED": math.inf}
    ),
    "margins from the limits": Variant(
        "an unstable plant near its limit", {"margins.DEVIATIONS": 0}
    ),
    "the watch for a runaway plant": Variant("unstable, with no gain", {"runaway.MOST_SIGNALS": 0}),
    "the hypotheses, under a load": Variant("a load arrives", NO_HYPOTHESES),
    "the hypotheses, under a change": Variant("B changes sign", NO_HYPOTHESES),
    "capping outlying rows": Variant("a load arrives", {"changes.LARGEST_ERROR": 1e9}),
    "the estimate of a load": Variant("a small load wanders", {"law.LOAD_CHANCE": 1e9}),
    "the gate on readings": Variant("spikes", {"sensors.WILD": 1e9}),
    "the Kalman filter": Variant("a velocity is lost", {"sensors._filter": no_correction}),
    "lags with no `history`": Variant("a hidden dead time", NO_LAGS),
    "the same, for coloured noise": Variant("periodic noise", NO_LAGS),
    "averaged lags": Variant("a very slow loop", {"sizes.SLOW_BINS": ()}),
    "the sparsity prior": Variant("a load meets a gain", {"sparsity.LARGEST": 0}),
    "fitting within the span": Variant(
        "redundant sensors", {"model.regression": in_every_direction}
    ),
    "caution about lags": Variant("a curved valve", {"design.CAUTION": 0}),
    "keeping K0 until a saving is assured": Variant(
        "K0 is best, unstable",
        {"design.assured_saving": lambda _, best, *__: best.gain.new_ones(1)},
    ),
    "probes, once an effect has shown": Variant(
        "a weak second action", {"exploration.ROUND_SHARE": 0}
    ),
    "refitting when the cost stiffens": Variant("a one-sided cost", {"following.STALE": 1e99}),
    "curvature for a flat cost": Variant("a far setpoint under |x|", {"clouds.KINK_REACH": 1e9}),
    "the search for the aim": Variant(
        "far setpoints under |x|, foreseen", {"aims.MOST_READINGS": 0}
    ),
    "the same, with no `ahead`": Variant("far setpoints under |x|", {"seeking.AGREEMENT": 0}),
    "the ridge on context": Variant("one useful signal of five", {"context.RIDGE": 0}),
    "the policy M": Variant(
        "weights switch", {"experts.best_policies": lambda _, experts, __: 0 * experts.M}
    ),
    "all experts but the quickest": Variant(
        "a target flips every 10", options={"rates": [max(RATES)]}
    ),
    "all experts but the slowest": Variant(
        "a target flips every 60", options={"rates": [min(RATES)]}
    ),
    "the handicap of slow experts": Variant("a target flips every 400", {"experts.HANDICAP": 0}),
    "optimism": Variant("an action becomes useful", options={"optimism": 0}),
}


def mean_costs(name, problem, seeds, device):
    """`problem` is a name, or an ordinary plant."""
    if isinstance(problem, str):
        problem = problems(seeds)[problem]
    else:
        problem = Problem(problem, costs.Drifting(costs.Absolute(1, 0.1)))
    variant = VARIANTS.get(name, Variant(""))
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        for target, value in variant.patches.items():
            stack.enter_context(mock.patch(f"torchalqc.controllers.adaptive.{target}", value))
        paid = run(problem, {"batch": seeds, "device": device} | variant.options)
    return paid.nan_to_num(torch.inf).numpy()


def run(problem, options):
    plant = problem.plant
    gain = plant.gain if plant.sensors is None else None
    signals = 0 if problem.context is None else problem.context.shape[-1]
    settings = {"dx": plant.dy, "gain": gain, "limits": problem.limits, "context_dim": signals}
    settings |= (problem.options or {}) | options
    controller = AdaptiveController(du=plant.du, seed=0, **settings)
    if problem.sensor or problem.actuator:
        return through_faulty_hardware(problem, controller)
    how = {"regret": False, "progress": False, "context": problem.context, "ahead": problem.ahead}
    result = simulate(plant, controller, problem.cost, problem.steps, **how)
    if problem.then is not None:
        start = result.states[-1]
        result = simulate(problem.then, controller, problem.cost, problem.steps, x0=start, **how)
    return result.costs[problem.scored :].mean(0)


def through_faulty_hardware(problem, controller):
    """The mean cost of the true state."""
    plant, paid, played = problem.plant, [], []
    sensor, actuator = problem.sensor or (lambda t, x: x), problem.actuator or (lambda t, u: u[t])
    x = torch.zeros(controller.batch, plant.dx, dtype=torch.float64)
    seen = sensor(0, x)
    for t, w in enumerate(plant.sample_noise(problem.steps, batch=controller.batch)):
        played.append(u := controller(seen).double().cpu())
        paid.append(problem.cost(x, u))
        x, before = plant.step(x, actuator(t, played), w), seen
        seen = sensor(t + 1, x)
        controller.update(before, u, seen, lambda x, u: problem.cost(x[..., : plant.dx], u))
    return torch.stack(paid[problem.scored :]).mean(0)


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
