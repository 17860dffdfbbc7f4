"""How well the default controller controls."""

import math
import warnings

import numpy as np
import pytest
import torch
from helpers import PLANT, curves, fixed_costs, play, quadratic, run

from torchalqc import AdaptiveController, LinearSystem, costs, load_plant, simulate
from torchalqc.controllers import DivergenceWarning
from torchalqc.plants import GaussianNoise

MOTOR, TANKS = load_plant("dc_motor"), load_plant("three_tanks")


@pytest.mark.slow
def test_no_seed_concludes_for_good_that_a_heater_does_nothing():
    room = LinearSystem([[0.98]], [[0.6]])
    room = room.replace(noise=0.1 + 0.2 * room.sample_noise(600, batch=64))
    cost = costs.Tracking(costs.Quadratic(1, 0.01), [21])
    result = run(room, cost, 600, x0=[18.0], limits=(0, 1), batch=64)[1]
    assert (result.states[400:] - 21).square().mean(0).sqrt().max() < 0.5


@pytest.mark.slow
def test_does_no_harm_where_there_is_nothing_to_gain():
    A = [np.diag([2.0, 1.5]), np.diag([0.9, 0.98]), np.diag([0.999, 0.995]), np.diag([0.9, 0.5])]
    B = [[1, 1], [1, 1e-3], [1e-3, 2e-3], [0, 0]]
    plants = LinearSystem(np.array(A), np.array(B)[..., None])
    plants = plants.replace(gain=plants.lqr(1, 0.1))
    paid = run(plants, quadratic, 5000, batch=4, horizon=5000)[1].costs.mean(0)
    assert (paid / fixed_costs(plants, plants.gain, quadratic, 5000, batch=4).mean(0) < 1.1).all()


@pytest.mark.slow
def test_limits_hold_after_rounding_and_do_not_wind_up():
    cost = costs.Switching(
        [costs.Tracking(costs.Quadratic([1, 0], 1e-3), [r, 0]) for r in (50, 0.5)], 300
    )
    plant = MOTOR.replace(noise=GaussianNoise(0.01))
    result = run(plant, cost, 400, limits=(-0.1, 0.3), batch=32)[1]
    assert result.actions.min() >= -0.1 and result.actions.max() <= 0.3
    assert result.actions[250:300, 0].min() > 0.299
    assert (result.states[360:, :, 0] - 0.5).abs().max() < 0.1


@pytest.mark.slow
def test_a_new_load_leaves_no_steady_error():
    room = LinearSystem([[0.98]], [[0.6]])
    load = 0.5 * (torch.arange(700) >= 500).view(-1, 1, 1)
    room = room.replace(noise=0.05 * room.sample_noise(700, batch=16) + load)
    result = run(room, costs.Quadratic(1, 1e-3), 700, batch=16)[1]
    assert result.states[650:].mean(0).abs().max() < 0.05


@pytest.mark.slow
def test_the_prior_does_not_credit_a_useless_action_with_the_plants_own_decay():
    plant = LinearSystem(np.diag([0.9, 0.5]), [0, 0])
    plant = plant.replace(noise=plant.sample_noise(800, seed=137))
    controller = AdaptiveController(2, 1, seed=137)
    simulate(plant, controller, quadratic, 800, regret=False)
    assert controller.gain.abs().max() < 0.1


def test_learns_from_an_action_that_the_caller_overrode():
    controller, x = AdaptiveController(2, 1, seed=0), torch.zeros(2)
    for t, w in enumerate(MOTOR.sample_noise(500)):
        u = controller(x) * 0.5 if t % 2 else torch.tensor([3.0 * math.cos(t)])
        x, before = MOTOR.step(x, u, 0.1 * w), x
        controller.update(before, u, x, quadratic)
    torch.testing.assert_close(controller.model()[1], MOTOR.B, atol=0.02, rtol=0)


@pytest.mark.slow
def test_replay_beats_the_white_noise_optimum_on_periodic_noise():
    wave = 2 * torch.sin(torch.arange(1500)[:, None] * math.pi / 10 + torch.arange(3))
    plant = TANKS.replace(noise=wave + 0.2 * TANKS.sample_noise(1500))
    paid = run(plant, quadratic, 1500)[1].costs[1000:].mean()
    assert paid < 0.85 * fixed_costs(plant, plant.lqr(1, 0.1), quadratic, 1500)[1000:].mean()


@pytest.mark.slow
def test_noise_in_one_state_only():
    plant = PLANT.replace(noise=GaussianNoise([0, 1]))
    paid = run(plant, quadratic, 800)[1].costs[400:].mean()
    assert paid < 1.05 * fixed_costs(plant, plant.lqr(1, 0.1), quadratic, 800)[400:].mean()


@pytest.mark.slow
def test_falls_back_when_the_plant_flips_and_then_recovers(tmp_path):
    controller, before = run(MOTOR, quadratic, 600, half_life=200, batch=16)
    flipped, options = MOTOR.replace(B=-MOTOR.B), {"logdir": tmp_path, "regret": False}
    after = simulate(flipped, controller, quadratic, 900, x0=before.states[-1], **options)
    fell_back = after.records.fell_back
    idle = fixed_costs(flipped, 0 * MOTOR.gain, quadratic, 150, batch=16)
    # Where the trust region has kept the harm small, the baseline need not take over.
    harm = after.costs[:150].sum(0) / idle.sum(0)
    assert harm.median() < 4 and harm.max() < 15
    assert not fell_back[500:].any()
    assert curves(tmp_path)["safety/fallback_rounds"][900] == fell_back.sum() / 16
    best = fixed_costs(flipped, flipped.lqr(1, 0.1), quadratic, 900, batch=16)
    assert (after.costs[500:].mean(0) / best[500:].mean(0)).median() < 1.15


@pytest.mark.slow
def test_forgetting_follows_a_drifting_plant():
    errors = []
    for half_life in (None, 100):
        controller, x = AdaptiveController(2, 1, seed=0, half_life=half_life), None
        for stage in range(6):
            plant = MOTOR.replace(A=MOTOR.A * (1 - 0.15 * stage))
            x = play(controller, plant.sample_noise(200, stage), x, plant=plant)[1]
        estimate, B = controller.model()
        gain = controller.gain.double()
        errors.append((estimate + B @ gain - plant.A - plant.B @ gain).norm())
    assert errors[1] < 0.6 * errors[0]


def test_warns_when_the_gain_does_not_stabilise():
    with pytest.warns(DivergenceWarning, match="probably does not stabilise") as told:
        plant = LinearSystem(np.diag([1.3, 0.5]), [0, 1])
        controller = AdaptiveController(2, 1, seed=0, dtype=torch.float64)
        play(controller, plant.sample_noise(80), plant=plant)
    assert told[0].filename.endswith("helpers.py")


def test_one_large_kick_is_neither_a_fallback_nor_divergence():
    noise = PLANT.sample_noise(400)
    noise[300] *= 300
    with warnings.catch_warnings(action="error"):
        assert not run(PLANT.replace(noise=noise), quadratic, 400)[1].records.fell_back[290:].any()


def test_reset_forgets_recent_noise_and_keeps_the_gain():
    controller = run(PLANT, costs.Drifting(costs.Quadratic(1, 0.1)), 200)[0]
    gain, before = controller.gain, controller([1.0, 2.0])
    controller.reset()
    assert torch.equal(controller.gain, gain) and not torch.equal(controller([1.0, 2.0]), before)
    assert not controller.state_dict()["plants.noise"].any()


def test_rounding_in_a_network_cost_does_not_stall_the_move_to_its_setpoint():
    torch.manual_seed(0)
    network, plant = costs.InputConvexNetwork(2, 1), MOTOR.replace(noise=GaussianNoise(0.2))
    cost = 0.01 * network + costs.Tracking(costs.Quadratic([1, 0], 1e-3), [3, 0])
    assert run(plant, cost, 80)[1].states[60:, 0].mean() > 2.5


def test_a_long_climb_at_the_limit_does_not_wind_the_experts_up():
    room = LinearSystem([[0.995]], [[0.2]], noise=GaussianNoise(0.02))
    steps = costs.Setpoints(costs.Quadratic(1, 1e-3), np.repeat([2.0, 16.0], [150, 250]))
    states = run(room, steps, 400, limits=(0, 1), batch=8)[1].states
    assert states.max() < 16.5 and states[-20:].min() > 15.5
