"""The trust region about a gain: it holds whatever the model believes, and opens for a good one."""

import numpy as np
import pytest
import torch
from helpers import PLANT, curves, fixed_costs, make, quadratic, run
from scorecard import problems

from torchalqc import AdaptiveController, LinearSystem, costs, load_plant, simulate
from torchalqc.controllers import Estimate, FixedGain
from torchalqc.plants import GaussianNoise

pytestmark = pytest.mark.filterwarnings("ignore::torchalqc.controllers.ControlWarning")
QUIET = {"regret": False, "progress": False}
# Times the largest state under the baseline alone, as docs/field.md states: typically, and at worst
TYPICAL, MOST = 6, 30
MOST_WHILE_SILENT = 60  # where no action has any effect at first, so that the probes grow large


def believing(factor):
    """An estimator that reports `factor` times the action's effect, however much it has seen."""

    def estimator(moments):
        ridge = 1e-6 * moments.gram.diagonal(0, 1, 2).diag_embed() + 1e-12 * torch.eye(
            moments.gram.shape[1]
        )
        uncertainty = (moments.gram + ridge).inverse()
        coefficients = uncertainty @ moments.cross
        noise = (moments.squares - moments.cross.mT @ coefficients) / moments.rows.view(-1, 1, 1)
        coefficients[:, -1] *= factor
        return Estimate(coefficients, uncertainty, noise)

    return estimator


def random_plants(radius, count=12):
    """Each with a gentle gain."""
    random, plants = np.random.default_rng(0), []
    for _ in range(count):
        A = random.normal(size=(2, 2))
        plant = LinearSystem(radius * A / abs(np.linalg.eigvals(A)).max(), random.normal(size=2))
        plants.append(plant.replace(gain=plant.lqr(1, 30)))
    return problems.stacked(plants)


def peaks_over_the_gains(plant, controller, gain, rounds=300):
    fixed = FixedGain(plant.dy, plant.du, gain=gain, batch=controller.batch)
    runs = (
        simulate(plant, each, costs.Quadratic(1, 0.01), rounds, **QUIET)
        for each in (controller, fixed)
    )
    ours, theirs = (each.states[..., : plant.dy].abs().amax((0, 2)) for each in runs)
    return ours / theirs


@pytest.mark.parametrize(
    ("radius", "share"), [(0.9, 0), (0.9, 1), (1.2, 1)], ids=["no gain", "stable", "unstable"]
)
@pytest.mark.parametrize("factor", [-1, 0.1], ids=["wrong sign", "a tenth of the gain"])
@pytest.mark.slow
def test_a_wrong_model_cannot_take_the_state_far(radius, share, factor):
    plant = random_plants(radius)
    plant = plant.replace(gain=share * plant.gain)
    controller = AdaptiveController(
        2, 1, gain=plant.gain, estimator=believing(factor), batch=plant.batch, seed=0
    )
    peaks = peaks_over_the_gains(plant, controller, plant.gain)
    told = {finding.member for finding in controller.diagnose() if finding.serious}
    assert peaks.median() < TYPICAL and peaks.max() < MOST
    assert {member for member, peak in enumerate(peaks) if peak > 3} <= told


@pytest.mark.parametrize(
    ("pole", "gain"),
    [(0.95, 0), (0.95, -0.15), (1.05, -0.15)],
    ids=["no gain", "stable", "unstable"],
)
@pytest.mark.slow
def test_nor_can_a_hidden_delay(pole, gain):
    plant = LinearSystem([[pole]], [[1.0]], gain=[[gain]], dead_time=3)
    controller = AdaptiveController(1, 1, gain=plant.gain, batch=12, seed=0)
    peaks = peaks_over_the_gains(plant, controller, plant.gain)
    assert peaks.median() < TYPICAL and peaks.max() < MOST
    assert len({finding.member for finding in controller.diagnose() if finding.serious}) == 12


def over_doing_nothing(reaching, rounds):
    """The largest state of 16 random stable plants that get `reaching(t, actions so far)`."""
    plant = random_plants(0.95, 16)
    controller = AdaptiveController(2, 1, batch=16, seed=0)
    x = idle = peaks = torch.zeros(16, 2, dtype=torch.float64)
    played = []
    for t, w in enumerate(plant.sample_noise(rounds)):
        played.append(controller(x))
        before, x = x, plant.step(x, reaching(t, played), w)
        idle = plant.step(idle, 0 * played[-1], w)
        controller.update(before, played[-1], x, costs.Quadratic(1, 0.01))
        peaks = peaks.maximum(torch.stack([x, idle], -1).abs().amax(1))
    return peaks[:, 0] / peaks[:, 1]


@pytest.mark.parametrize("delay", [1, 4, 12, 20])
@pytest.mark.slow
def test_nor_can_any_dead_time_on_a_random_plant(delay):
    peaks = over_doing_nothing(lambda t, u: u[t - delay] if t >= delay else 0 * u[0], 300)
    assert peaks.median() < TYPICAL and peaks.max() < MOST


@pytest.mark.parametrize(("start", "end"), [(0, 100), (30, 50), (120, 160), (120, 420)])
@pytest.mark.slow
def test_nor_can_an_outage(start, end):
    peaks = over_doing_nothing(lambda t, u: u[t] * (not start <= t < end), end + 100)
    assert peaks.median() < TYPICAL and peaks.max() < (MOST if start else MOST_WHILE_SILENT)


def double_pendulum():
    """On a cart, upright and sampled at 20 Hz."""
    mass = np.array([[2.0, 0.45, 0.15], [0.45, 0.2, 0.075], [0.15, 0.075, 0.05]])
    by_angle, by_force = np.linalg.solve(mass, np.diag([0, 4.41, 1.47])), np.linalg.inv(mass)[:, :1]
    A = np.block([[np.zeros((3, 3)), np.eye(3)], [by_angle, np.zeros((3, 3))]])
    plant = LinearSystem.from_continuous(A, np.vstack([0 * by_force, by_force]), dt=0.05)
    return plant.replace(noise=GaussianNoise(0.002))


@pytest.mark.parametrize("history", [None, "auto"])
@pytest.mark.slow
def test_a_fast_unstable_plant_is_never_lost_and_ends_near_its_lqr(history):
    plant, cost = double_pendulum(), costs.Quadratic([1, 10, 10, 0.1, 0.1, 0.1], 0.01)
    rough = plant.replace(gain=plant.lqr(1, 1))
    ours = run(rough, cost, 1500, batch=6, history=history)[1].costs
    given = fixed_costs(plant, rough.gain, cost, 1500, batch=6)
    best = fixed_costs(plant, plant.lqr([1, 10, 10, 0.1, 0.1, 0.1], 0.01), cost, 1500, batch=6)
    assert (ours.sum(0) < 1.5 * given.sum(0)).all()
    assert (ours[1000:].sum(0) < 1.15 * best[1000:].sum(0)).all()


@pytest.mark.parametrize("ahead", [0, 1, 10])
@pytest.mark.parametrize("setpoint", [1.9, 5.0], ids=["near the edge", "out of reach"])
def test_a_target_leaves_an_unstable_plant_room_to_answer_its_noise(setpoint, ahead):
    """The limits can hold it only below 2."""
    plant = LinearSystem([[1.08]], [[0.16]], gain=[[-2.5]], noise=GaussianNoise(0.02))
    steps = costs.Setpoints(costs.Quadratic(1, 0), np.repeat([0, setpoint], [150, 250]))
    controller = AdaptiveController(1, 1, gain=plant.gain, limits=(-1, 1), batch=8, seed=0)
    states = simulate(plant, controller, steps, 400, ahead=ahead, **QUIET).states
    assert states.abs().max() < 2 and states[-50:].mean() > 0.5


def test_a_heater_stays_off_in_a_heat_wave():
    weather = 0.3 * ((torch.arange(700) - 200) / 80).clamp(0, 1).view(-1, 1, 1)
    room = LinearSystem([[0.95]], [[0.4]])
    room = room.replace(noise=0.02 * room.sample_noise(700, batch=8) + weather)
    result = run(room, costs.Tracking(costs.Quadratic(1, 0), [3.0]), 700, batch=8, limits=(0, 1))[1]
    assert result.actions[400:].max() < 0.01


def test_a_controller_that_costs_much_more_than_its_baseline_says_so():
    controller = run(load_plant("dc_motor"), quadratic, 700, batch=4, estimator=believing(-1))[0]
    assert {each.member for each in controller.diagnose() if each.code == "held_back"} == {
        0,
        1,
        2,
        3,
    }


def test_an_unstable_plant_that_needs_its_whole_actuator_is_not_lost():
    plant, limited = problems.published("batch_reactor"), {"limits": (-8, 8), "batch": 16}
    ours = run(plant, quadratic, 300, **limited)[1].costs.sum(0)
    theirs = fixed_costs(plant, plant.gain, quadratic, 300, **limited).sum(0)
    held = theirs < 10 * theirs.median()
    assert held.sum() >= 12 and (ours / theirs)[held].max() < 1.5


@pytest.mark.slow
def test_the_slow_swings_of_the_baseline_are_not_held_against_it():
    plant = problems.published("helicopter_he1")
    fell_back = run(plant, quadratic, 800, batch=16)[1].records.fell_back
    assert fell_back.double().mean() < 0.04


def test_a_new_setpoint_is_not_held_against_it():
    motor = load_plant("dc_motor")
    motor = motor.replace(gain=motor.lqr(1, 30), noise=GaussianNoise(0.01))
    steps = costs.Setpoints(costs.Quadratic([1, 0], 1e-3), np.repeat([[0, 0], [5, 0]], 100, 0))
    controller, result = run(motor, steps, 200, batch=4)
    assert (result.states[-20:, :, 0] - 5).abs().max() < 0.1 and not controller.diagnose()


@pytest.mark.parametrize("history", [None, pytest.param(4, marks=pytest.mark.slow)])
def test_nor_is_the_pull_of_a_gain_back_to_the_old_setpoint(history):
    """At either setpoint the gain about the other one would ask for twice the limit."""
    pendulum = LinearSystem([[1.02, 0.05], [0.75, 1.02]], [0, 0.15], noise=GaussianNoise(0.002))
    pendulum = pendulum.replace(gain=pendulum.lqr([100, 1], 1))
    levels = np.repeat([[0, 0], [0.15, 0], [-0.15, 0]], 150, 0)
    steps = costs.Setpoints(costs.Quadratic([100, 1], 0.01), levels)
    result = run(pendulum, steps, 450, batch=4, limits=(-2, 2), history=history)[1]
    errors = (result.states[:-1, :, 0] - torch.tensor(levels[:, :1])).abs()
    assert errors[270:300].max() < 0.03 and errors[340:].max() < 0.03


def test_nor_is_the_lasting_action_that_a_load_needs():
    room = LinearSystem([[0.9]], [[0.5]], gain=[[-0.2]])
    load = 0.5 * (torch.arange(560) >= 200).view(-1, 1, 1)
    room = room.replace(noise=0.02 * room.sample_noise(560, batch=4) + load)
    result = run(room, costs.Quadratic(1, 0.1), 560, batch=4)[1]
    assert result.states[230:].abs().max() < 0.3  # the gain alone would settle at 2.5


def test_nor_is_a_load_far_larger_than_anything_before():
    room = LinearSystem([[0.9]], [[0.5]], gain=[[-0.2]])
    load = 2.0 * (torch.arange(330) >= 250).view(-1, 1, 1)
    room = room.replace(noise=0.02 * room.sample_noise(330, batch=8) + load)
    controller, result = run(room, costs.Quadratic(1, 1e-4), 330, batch=8)
    assert result.states[300:].abs().max() < 0.2  # the gain alone would settle at 10
    assert "held_back" not in {finding.code for finding in controller.diagnose()}


def test_a_narrow_region_does_not_keep_a_relay_off_for_good():
    controller, x = (
        AdaptiveController(1, 1, limits=(0, 1), batch=4, seed=0),
        torch.full((4, 1), 18.0),
    )
    for t, w in enumerate(0.05 * LinearSystem([[0.98]], [[0.6]]).sample_noise(260, batch=4)):
        if t == 100:
            narrow = {"region.radius": 0.1, "plants.offset": 0.0}
            narrow = {key: torch.full((4, 1, 1), value) for key, value in narrow.items()}
            controller.load_state_dict(narrow, strict=False)
        u = (controller(x) > 0.5).double()
        x, before = 0.98 * x + 0.1 + 0.6 * u + w, x
        controller.update(before, u, x, lambda x, u: ((x - 21) ** 2 + 0.01 * u**2).sum(-1))
    assert (x - 21).abs().max() < 1


def test_nor_is_a_drift_while_the_region_was_closed():
    room = LinearSystem([[0.95]], [[0.5]], noise=GaussianNoise(0.02))
    cost = costs.Quadratic(1, 1e-4)
    controller, before = run(room, cost, 200, batch=4)
    controller.load_state_dict({"region.rest": torch.full((4,), 32.0)}, strict=False)
    loaded = room.replace(noise=room.sample_noise(60, batch=4) + 0.2)
    after = simulate(loaded, controller, cost, 60, x0=before.states[-1], **QUIET)
    assert after.records.fell_back[0].all() and after.states[-10:].abs().max() < 0.2


def test_rounds_with_a_dead_actuator_earn_no_leap_when_it_wakes():
    room, x = LinearSystem([[0.98]], [[0.6]], noise=GaussianNoise(0.05)), torch.zeros(8, 1)
    controller, cost = AdaptiveController(1, 1, batch=8, seed=0), costs.Tracking(quadratic, [3.0])
    noise = room.sample_noise(400, batch=8).float()
    for t in range(430):
        u = controller(x)
        x, before = 0.98 * x + 0.6 * (t >= 400) * u + noise[t % 400], x
        controller.update(before, u, x, cost)
        assert x.abs().max() < 200  # probes of ±3 for 30 rounds could reach about 50


@pytest.mark.parametrize("option", [{"move_weight": 1e-12}, {"rate_limits": 1e9}], ids=str)
def test_an_option_that_asks_for_nothing_changes_nothing(option):
    plant = load_plant("cart_pole")
    plain, other = (run(plant, quadratic, 40, batch=4, **each)[1] for each in ({}, option))
    torch.testing.assert_close(other.costs.mean(0), plain.costs.mean(0), atol=0, rtol=0.02)


@pytest.mark.slow
def test_a_history_does_not_lose_what_the_gain_holds():
    plant = load_plant("inverted_pendulum")
    ours = run(plant, quadratic, 250, batch=8, history="auto")[1].costs.sum(0)
    assert (ours / fixed_costs(plant, plant.gain, quadratic, 250, batch=8).sum(0)).max() < 1.5


def test_the_radius_is_logged(tmp_path):
    controller = make("adaptive")
    simulate(PLANT, controller, quadratic, 100, logdir=tmp_path, **QUIET)
    radius = curves(tmp_path)["trust_radius/0"]
    assert min(radius) > 4 and radius[100] > radius[min(radius)] > 0


@pytest.mark.parametrize("lengths", [(200,), (170, 200, 230, 260)])
def test_the_start_of_an_episode_is_not_held_against_the_design(lengths):
    copies, motor = len(lengths), load_plant("dc_motor")
    controller = AdaptiveController(2, 1, batch=copies, shared=True, seed=0)
    x, credits = torch.zeros(copies, 2).double(), []
    for t, w in enumerate(1e-4 * motor.sample_noise(900, batch=copies)):
        if t and (starting := t % torch.tensor(lengths) == 0).any():
            x = torch.where(starting.unsqueeze(-1), 1.0, x)
            controller.reset(starting)
        u = controller(x)
        x, before = motor.step(x, u, w), x
        controller.update(before, u, x, costs.Quadratic(1, 10))
        credits.append(controller._state.region.credit.item())
    assert min(credits[300:]) >= 128


def test_a_cheap_point_on_the_way_to_a_setpoint_is_no_yardstick():
    """The target is no equilibrium, so the plant passes nearer to it than it can stay."""
    tanks = load_plant("three_tanks").replace(noise=GaussianNoise(0.03))
    controller = AdaptiveController(3, 2, gain=[[-0.01, 0, 0], [0, 0, 0]], batch=16, seed=0)
    run = simulate(
        tanks,
        controller,
        costs.Tracking(costs.Quadratic(1, 0.1), [3.0, 0, 0]),
        400,
        regret=False,
        progress=False,
    )
    assert run.records.fell_back.any(0).sum() <= 1
