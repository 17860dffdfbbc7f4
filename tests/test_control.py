"""How well the default controls with the whole state, with context and on process loops."""

import numpy as np
import pytest
import torch
from helpers import PLANT, fixed_costs, quadratic

from torchalqc import AdaptiveController, LinearSystem, costs, load_plant, simulate
from torchalqc.plants import GaussianNoise

MOTOR, TANKS = load_plant("dc_motor"), load_plant("three_tanks")
QUIET_MOTOR = MOTOR.replace(noise=GaussianNoise(0.05))


def run(plant, cost, steps, context=None, ahead=None, x0=None, batch=8, **options):
    options = {"gain": plant.gain if plant.gain.any() else None} | options
    context_dim = 0 if context is None else 1
    controller = AdaptiveController(
        plant.dy, plant.du, context_dim=context_dim, batch=batch, seed=0, **options
    )
    quietly = {"regret": False, "progress": False}
    return controller, simulate(
        plant, controller, cost, steps, context=context, ahead=ahead, x0=x0, **quietly
    )


def over_lqr(plant, result, since):
    steps, batch = result.costs.shape
    best = fixed_costs(plant, plant.lqr(1, 0.1), quadratic, steps, batch=batch)
    return result.costs[since:].sum(0) / best[since:].sum(0)


def heat_room(steps, heat, dead_time=0, setpoint=lambda t: 21.0, ahead=False, **options):
    """Eight rooms that rest at 20 °C under 50% of heat. Returns their temperatures."""
    controller = AdaptiveController(1, 1, initial_action=50, batch=8, seed=0, **options)
    random, pipe, found = np.random.default_rng(0), [50.0] * dead_time, []
    room = seen = np.full(8, 20.0)
    for t in range(steps):
        u = controller(seen).numpy()[:, 0]
        pipe.append(heat(t, u))
        room = room + (10 + 0.2 * pipe.pop(0) - room) / 20 + random.normal(0, 0.01, 8)
        before, seen = seen, room + random.normal(0, 0.03, 8)
        cost = costs.Tracking(costs.Quadratic(1, 0), [setpoint(t)])
        controller.update(before, u, seen, cost, ahead=[cost] if ahead else None)
        found.append(room)
    return np.array(found)


@pytest.mark.parametrize("plant", [PLANT, TANKS], ids=lambda plant: plant.name)
def test_it_reaches_the_riccati_gain_and_needs_no_lags(plant):
    controller, result = run(plant, quadratic, 1000)
    ratios = over_lqr(plant, result, 500)
    assert ratios.median() < 1.015 and ratios.max() < 1.1
    assert not controller._state.fit.order.any()


def test_copies_learn_together():
    gains = (run(TANKS, quadratic, 40, batch=64, shared=each)[0].gain for each in (True, False))
    together, apart = ((gain - TANKS.lqr(1, 0.1)).norm(dim=(1, 2)).median() for gain in gains)
    assert together < 0.35 * apart


@pytest.mark.parametrize("ahead", [False, True], ids=["context", "ahead"])
def test_each_copy_follows_its_own_target(ahead):
    target = torch.linspace(-3, 3, 16)[:, None]
    context = None if ahead else target.expand(150, 16, 1)

    def cost(x, u):
        return (x[..., :1] - target).square().sum(-1) + 1e-3 * u.square().sum(-1)

    result = run(QUIET_MOTOR, cost, 150, context, int(ahead), batch=16, shared=True)[1]
    assert (result.states[-30:, :, :1].mean(0) - target).abs().max() < 0.1


def test_k0_stays_where_it_is_already_the_best():
    plant = LinearSystem(np.diag([1.3, 1.5, 1.8]), [1, 1, 1])
    plant = plant.replace(gain=plant.lqr(1, 0.1))
    assert over_lqr(plant, run(plant, quadratic, 1500)[1], 0).max() < 1.15


def test_k0_that_is_already_the_best_does_not_keep_the_plant_from_a_setpoint():
    plant = PLANT.replace(gain=PLANT.lqr(1, 0.1))
    phases = [costs.Tracking(costs.Quadratic(1, 0.1), [level, 0]) for level in (0, 30)]
    states = run(plant, costs.Switching(phases, 400), 800)[1].states
    assert (states[-150:, :, 0].mean(0) - 30).abs().max() < 1


def test_the_experts_follow_weights_that_switch():
    cost = costs.Switching([costs.Quadratic([5, 0.1], 0.02), costs.Quadratic([0.1, 5], 2.0)], 150)
    controller = AdaptiveController(2, 1, gain=PLANT.gain, seed=0)
    result = simulate(PLANT, controller, cost, 1500, progress=False)
    assert result.gain_regret[-1] < 0 and result.records.switched.any()


def test_it_does_not_chase_an_adversary_and_follows_when_the_target_slows():
    level = np.r_[(-1.0) ** (np.arange(1200) // 6), (-1.0) ** (np.arange(1600) // 400)]
    cost = costs.Schedule(lambda t: costs.Tracking(costs.Quadratic([1, 0], 0.1), [8 * level[t], 0]))
    paid = run(PLANT, cost, 2800, batch=4)[1].costs
    fixed = fixed_costs(PLANT, PLANT.lqr([1, 1e-9], 0.1), cost, 2800, batch=4)
    assert (paid[600:1200].mean(0) < 1.06 * fixed[600:1200].mean(0)).all()
    assert (paid[2000:].mean(0) < 0.4 * fixed[2000:].mean(0)).all()


@pytest.mark.parametrize("ahead", [0, 1])
@pytest.mark.parametrize("kind", [costs.Quadratic, costs.Absolute])
@pytest.mark.parametrize("std", [0, 0.05])
def test_it_reaches_a_far_setpoint_against_an_offset(kind, std, ahead):
    plant = PLANT.replace(noise=std * PLANT.sample_noise(500, batch=16) + torch.tensor([0.0, 0.5]))
    cost = costs.Tracking(kind([1, 0], 0.01), [50, 0])
    states = run(plant, cost, 500, ahead=ahead, batch=16)[1].states
    assert (states[300:, :, 0].mean(0) - 50).abs().median() < 0.1
    assert (states[300:, :, 0] - 50).abs().max() < 1.5 and states.abs().max() < 200


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("kind", [costs.Absolute, costs.Huber])
def test_an_unforeseen_step_of_a_hundred_deviations_is_followed_past_a_kink(kind, shared):
    tank = LinearSystem([[0.9]], [[0.5]], noise=GaussianNoise(0.05))
    cost = costs.Switching([costs.Tracking(kind(1, 0.01), [level]) for level in (0, 5)], 300)
    states = run(tank, cost, 420, shared=shared)[1].states
    assert (states[380:] - 5).abs().max() < 0.5 and states.max() < 6


@pytest.mark.filterwarnings("ignore::torchalqc.controllers.ControlWarning")
@pytest.mark.parametrize("sharpness", [4, 1000])
def test_a_one_sided_cost_does_not_have_a_hot_room_heated(sharpness):
    # The room needs half of its heat to stay at 20, until the weather takes it to 28 with none.
    room = LinearSystem([[0.9]], [[2.0]], noise=GaussianNoise(0.02))
    outdoors = torch.where(torch.arange(700) < 300, 10.0, 28.0).view(-1, 1, 1)
    room = room.replace(noise=room.sample_noise(700, batch=12) + 0.1 * outdoors)

    def cost(x, u):
        return torch.nn.functional.softplus(20 - x[..., 0], sharpness) + 0.1 * u[..., 0]

    result = run(room, cost, 700, x0=[15.0], batch=12, limits=(0, 1))[1]
    assert result.states[320:].max() < 32  # the trust region tests the heater once
    assert result.actions[400:].mean(0).max() < 0.005


def test_a_one_sided_cost_is_met_at_its_edge():
    room = LinearSystem([[0.9]], [[1.0]], noise=GaussianNoise(0.02))
    cost = costs.SoftLimits(low=5, weight=10) + (lambda x, u: 0.1 * u[..., 0])
    states = run(room, cost, 800, limits=(0, 1))[1].states[-100:]
    assert states.min() > 4.9 and states.max() < 5.6


def test_a_cost_on_the_action_alone_is_minimised():
    actions = run(QUIET_MOTOR, lambda x, u: (u - 2).square().sum(-1), 200)[1].actions
    assert (actions[-50:] - 2).abs().max() < 0.05


def test_a_target_that_the_context_tells_is_met_at_once():
    target = np.repeat(np.random.default_rng(0).uniform(-5, 5, 14), 70)
    cost = costs.Schedule(lambda t: costs.Tracking(costs.Quadratic([1, 0], 1e-3), [target[t], 0]))
    states = run(QUIET_MOTOR, cost, 980, target)[1].states
    error = (states[:-1, :, 0] - torch.tensor(target)[:, None]).view(14, 70, -1)
    error = error[7:, 4:].square().mean((0, 1)).sqrt()
    assert error.median() < 0.1 and error.max() < 0.15  # the noise alone gives 0.06


def test_a_disturbance_that_the_context_tells_is_cancelled():
    known = torch.randn(600, 1, generator=torch.Generator().manual_seed(0)).double()
    plant = LinearSystem([[0.8]], [[1.0]])
    plant = plant.replace(noise=3 * known[:, None] + 0.1 * plant.sample_noise(600, 1, batch=8))
    assert run(plant, costs.Quadratic(1, 1e-4), 600, known)[1].states[300:].std(0).max() < 0.15


def test_limits_do_not_wind_it_up():
    phases = [costs.Tracking(costs.Quadratic([1, 0], 1e-3), [level, 0]) for level in (50, 0.5)]
    plant = MOTOR.replace(noise=GaussianNoise(0.01))
    result = run(plant, costs.Switching(phases, 300), 520, limits=(-0.1, 0.3))[1]
    assert result.actions[250:300].min() > 0.299
    assert (result.states[440:, :, 0] - 0.5).abs().max() < 0.1


@pytest.mark.parametrize("history", [None, "auto"])
def test_a_large_new_load_leaves_no_steady_error(history):
    room = LinearSystem([[0.98]], [[0.6]])
    load = 0.5 * (torch.arange(1200) >= 500).view(-1, 1, 1)
    room = room.replace(noise=0.05 * room.sample_noise(1200, batch=8) + load)
    states = run(room, costs.Quadratic(1, 1e-3), 1200, history=history)[1].states
    assert states[1100:].mean(0).abs().max() < 0.05


def test_the_region_lets_it_reach_a_setpoint_far_beyond_all_that_it_has_tried():
    rooms = heat_room(1200, lambda t, u: u, setpoint=lambda t: 20 + 60 * (t > 400))
    assert abs(rooms[-50:] - 80).max() < 0.5


@pytest.mark.parametrize("power", [1, 2])
def test_neither_the_origin_nor_the_units_matter(power):
    def mean_cost(origin, exponents):
        origin, unit = torch.tensor(origin).double(), 10.0 ** torch.tensor(exponents).double()
        origin = origin * unit[:3]
        controller = AdaptiveController(
            2, 1, initial_action=origin[2], batch=8, seed=0, dtype=torch.float64
        )

        def cost(x, u):
            z = (torch.cat([x, u], -1) - origin) / unit[:3] - torch.tensor([1.0, 0, 0])
            return unit[3] * z.abs() ** power @ z.new_tensor([1, 0.1, 0.01])

        x, paid = torch.zeros(8, 2).double(), 0
        for w in 0.1 * MOTOR.sample_noise(150, batch=8):
            seen = origin[:2] + unit[:2] * x
            u = controller(seen)
            x = MOTOR.step(x, (u - origin[2]) / unit[2], w)
            paid += controller.update(seen, u, origin[:2] + unit[:2] * x, cost).cost
        return paid / unit[3]

    plain = mean_cost([0, 0, 0], [0, 0, 0, 0])
    for origin, exponents in (([293, -50, 1000], [0, 0, 0, 0]), ([7, 0, -3], [6, -4, -5, 7])):
        torch.testing.assert_close(mean_cost(origin, exponents), plain, rtol=0.01, atol=0)


def test_redundant_features_do_no_harm():
    mix = torch.linalg.qr(TANKS.sample_noise(6, seed=5))[0]  # which keeps the cost as it is
    seen = LinearSystem(TANKS.A, TANKS.B, sensors=mix)
    assert over_lqr(TANKS, run(seen, quadratic, 800)[1], 400).max() < 1.05


def test_it_stays_at_rest_when_there_is_nothing_to_do():
    assert not run(PLANT.replace(noise=GaussianNoise(0)), quadratic, 30)[1].actions.any()


def test_forgetting_follows_a_plant_that_has_changed():
    weaker, errors = MOTOR.replace(A=0.5 * MOTOR.A), []
    for half_life in (None, 100):
        controller = run(MOTOR, quadratic, 600, half_life=half_life)[0]
        simulate(weaker, controller, quadratic, 600, regret=False, progress=False)
        A, B = controller.model()
        errors.append((A - weaker.A + (B - weaker.B) @ controller.gain.double()).norm())
    assert errors[1] < 0.5 * errors[0]


def test_a_longer_horizon_buys_more_exploration():
    plant = load_plant("inverted_pendulum")
    short, long = (run(plant, quadratic, 250, horizon=each)[0] for each in (260, 100_000))
    assert long._state.design.information.median() > 2 * short._state.design.information.median()


@pytest.mark.parametrize("dead_time", [1, 3, 8])
def test_dead_time_is_found_with_no_history(dead_time):
    rooms = heat_room(400, lambda t, u: u, dead_time)
    assert rooms.min() > 15 and rooms.max() < 26 and abs(rooms[-50:] - 21).max() < 0.3


def test_a_process_loop_settles_quickly():
    options = {"history": "auto", "limits": (0, 100), "move_weight": 1e-3, "ahead": True}
    assert abs(heat_room(150, lambda t, u: u, dead_time=5, **options)[80:] - 21).max() < 0.3


def test_a_very_slow_plant_is_learned():
    plant = LinearSystem.from_continuous([[-0.01, 0.01], [0, -0.01]], [[0], [0.01]], dt=1)
    sensing = {"sensors": [[1, 0]], "sensor_noise": GaussianNoise(0.02)}
    plant = LinearSystem(plant.A, plant.B, noise=GaussianNoise(0), **sensing)
    cost = costs.Tracking(costs.Quadratic(1, 0), [1.0])
    options = {"history": "auto", "limits": (-5, 5), "move_weight": 0.1}
    assert (run(plant, cost, 1200, ahead=1, **options)[1].states[900:, :, 0] - 1).abs().max() < 0.05


@pytest.mark.parametrize("outage", [40, 600])
def test_a_heater_that_was_dead_does_not_blow_up_the_room(outage):
    rooms = heat_room(300 + outage, lambda t, u: u * (not 200 <= t < 200 + outage))
    assert rooms.min() > 0 and rooms.max() < 50


def test_an_action_whose_sign_flips_does_not_blow_up_the_room():
    rooms = heat_room(500, lambda t, u: u if t < 200 else 100 - u)
    assert rooms.min() > 5 and rooms.max() < 35
