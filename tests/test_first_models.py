"""The first models of a `history`, with no gain or fallback to help them."""

import numpy as np
import pytest
import torch

from torchalqc import AdaptiveController, costs, load_plant, simulate
from torchalqc.plants import GaussianNoise

pytestmark = pytest.mark.filterwarnings("ignore::torchalqc.controllers.ControlWarning")


def play(step, delays, setpoint, rounds, rest=50, **options):
    """Yields the controller, the valves and the readings after each round.

    `step` turns the valves' distance from `rest`, where they stood before, into a measurement.
    """
    loops, random = len(delays), np.random.default_rng(0)
    controller = AdaptiveController(1, 1, batch=loops, limits=(0, 100), seed=0, **options)
    valves, reading = np.zeros((rounds + delays.max(), loops)), np.zeros(loops)

    def cost(x, u):
        return (x[..., 0] - setpoint).square()

    for t in range(rounds):
        u, before = controller(reading)[:, 0].double().numpy(), reading
        valves[t] = u - rest
        reading = step(valves[t - delays, np.arange(loops)]) + random.normal(0, 0.01, loops)
        controller.update(before, u, reading, cost, ahead=[cost])
        yield controller, u, reading


def lag(loops):
    level = np.zeros(loops)

    def step(valve):
        level[:] += (valve - level) / 12
        return level

    return step


@pytest.mark.slow
def test_a_far_setpoint_is_soon_reached_although_the_probes_were_tiny():
    run = play(lag(8), np.full(8, 2), 30, 150, history=8, initial_action=50)
    *_, (_, _, reading) = run
    assert abs(reading - 30).max() < 2


@pytest.mark.slow
def test_a_tank_that_began_to_drain_during_the_first_probes_is_filled_in_the_end():
    """Its first model has the wrong sign, and keeps the valve shut."""
    delays = np.tile([6, 7, 8, 9], 12)
    flow, level = np.zeros((2, len(delays)))

    def step(valve):
        flow[:] += (valve - flow) / 3
        level[:] += flow / 150
        return level

    options = {"history": "auto", "initial_action": 0, "move_weight": 1e-3}
    *_, (_, _, reading) = play(step, delays, 5, 600, **options)
    assert abs(reading - 5).max() < 1


def test_the_answer_to_a_large_first_probe_is_not_taken_for_a_wild_reading():
    tanks = load_plant("three_tanks").replace(noise=GaussianNoise(0.1))
    controller = AdaptiveController(3, 2, limits=(-20, 20), batch=16, shared=True, seed=0)
    cost = costs.Tracking(costs.Quadratic(1, 0), [2, 0, 0])
    run = simulate(tanks, controller, cost, 60, regret=False, progress=False)
    assert not run.records.fell_back.any()
    assert (controller.model()[1] - tanks.B).abs().max() < 0.02


@pytest.mark.parametrize("seed", range(3))
def test_a_slight_curvature_with_no_noise_brings_no_lags(seed):
    controller = AdaptiveController(2, 1, gain=[[-12.0, -1.0]], seed=seed, dtype=torch.float64)
    for start in (0.2, -0.15, 0.1):
        x = torch.tensor([start, 0]).double()
        controller.reset()
        for _ in range(300):
            u = controller(x)
            speed = x[1] + 0.05 * (10 * x[0].sin() + u[0] * x[0].cos())
            x, before = torch.stack([x[0] + 0.05 * speed, speed]), x
            controller.update(before, u, x, costs.Quadratic(1, 0.01))
    assert controller.state_dict()["fit.order"] == 0 and controller.gain.abs().max() < 50
