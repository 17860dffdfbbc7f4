"""Plants that change, and sensors and actions that are slow, lost or redundant."""

import numpy as np
import pytest
import torch
from helpers import PLANT, make, quadratic, run
from scorecard import changes, frozen
from scorecard.runs import Case

from torchalqc import AdaptiveController, load_plant, simulate

pytestmark = pytest.mark.filterwarnings("ignore::torchalqc.controllers.ControlWarning")
MODELS = ["state", pytest.param("history", marks=pytest.mark.slow)]
MOTOR = load_plant("dc_motor")


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.slow
def test_a_changed_plant_costs_no_more_than_under_a_pi_that_serves_throughout(model):
    cases = changes.batches(model, 2)[0]
    scores, controller = changes.beside_the_pi(cases, seed=1)
    assert scores.by_row["changes"].max() < 1.3
    told = controller.first_seen[:2]
    assert all("plant_changed" in found for found in told)  # those are five times as strong


@pytest.mark.slow
def test_a_heater_that_becomes_stronger_is_not_left_at_its_old_power():
    scores = changes.scores([Case("five times as strong", "state")] * 24, seed=0)
    assert scores.by_row["changes"].max() < 1


@pytest.mark.slow
def test_a_loop_that_diverges_after_a_flip_is_not_taken_for_more_noise():
    tanks, quiet = load_plant("three_tanks"), {"regret": False, "progress": False}
    controller, before = run(tanks, quadratic, 500, batch=16)
    flipped, start = tanks.replace(B=-tanks.B), before.states[-1]
    after = simulate(flipped, controller, quadratic, 150, x0=start, seed=5, **quiet)
    assert after.costs.mean(0).max() < 100 * before.costs[-200:].mean()


@pytest.mark.slow
def test_a_load_on_one_tank_does_not_bend_the_model_of_another():
    scores = frozen.over_learning_on([Case("four_tanks", "quadratic")], seed=0)
    assert scores.by_row["frozen"].max() < 2  # it is frozen 80 rounds after the load


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.slow
def test_a_slow_sensor_is_no_fault(model):
    scores, controller = changes.beside_the_pi(changes.batches(model, 2)[1], seed=1)
    assert scores.by_row["sensors"].max() < 1.3 and not any(controller.first_seen)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["state", "history"])
def test_a_load_is_taken_up_with_a_redundant_or_a_lost_sensor(model):
    cases = changes.batches(model, 2)[2]
    scores, controller = changes.beside_the_pi(cases, seed=1)
    assert scores.by_row["sensors"].max() < 0.8
    for case, found in zip(cases, controller.first_seen, strict=True):
        assert set(found) == ({"missing_sensor"} if "lost" in case.plant else set())


def paid(plant, controller, rounds, see=lambda t, x: x, apply=lambda u: u, cost=quadratic):
    """Each round's cost on the true state, for four runs. No controller does nothing."""
    x, costs = torch.zeros(4, plant.dx, dtype=torch.float64), []
    for t, w in enumerate(plant.sample_noise(rounds, batch=4)):
        u = torch.zeros(4, plant.du) if controller is None else apply(controller(see(t, x)))
        x, before = plant.step(x, u, w), x
        costs.append(quadratic(before, u))
        if controller is not None:
            controller.update(see(t, before), u, see(t + 1, x), cost)
    return torch.stack(costs)


@pytest.mark.parametrize("history", [None, 4])
@pytest.mark.slow
def test_an_encoder_wider_than_the_state_does_as_well_as_the_state(normal, history):
    mix = torch.linalg.qr(normal(6, 2)).Q  # which keeps the cost
    wide, plain = (AdaptiveController(dx, 1, history=history, batch=4, seed=0) for dx in (6, 2))
    ours = paid(MOTOR, wide, 350, lambda t, x: (x @ mix.T).float())[200:].mean(0)
    assert ours.mean() < 1.15 * paid(MOTOR, plain, 350)[200:].mean() and not wide.diagnose()


def test_two_actions_that_move_together_are_steered_together():
    plant = MOTOR.replace(B=torch.cat([MOTOR.B, MOTOR.B / 2 + 0.1], -1), gain=None)
    controller = AdaptiveController(2, 2, batch=4, seed=0)
    ours = paid(plant, controller, 350, apply=lambda u: u.mean(-1, keepdim=True).expand(-1, 2))
    idle = paid(plant, None, 350)
    assert (ours[200:].mean(0) < idle[200:].mean(0)).all() and ours.mean() < 3 * idle.mean()


@pytest.mark.parametrize("history", [None, pytest.param("auto", marks=pytest.mark.slow)])
def test_a_lost_velocity_is_estimated_from_the_position(history):
    def see(t, x):
        return x * torch.tensor([1, np.nan if t >= 300 else 1])

    controller = make("adaptive", history=history, missing="predict", batch=4)
    costs = paid(PLANT, controller, 500, see)
    assert (costs[300:].mean(0) < 5 * costs[200:300].mean()).all()
    assert {finding.code for finding in controller.diagnose()} == {"missing_sensor"}


@pytest.mark.parametrize(
    ("dx", "rounds"), [(40, 200), pytest.param(128, 450, marks=pytest.mark.slow)]
)
def test_a_fixed_plant_of_many_states_is_not_said_to_have_changed(normal, dx, rounds):
    A, B = normal(dx, dx), normal(dx, 10) / dx**0.5
    A *= 0.95 / torch.linalg.eigvals(A).abs().max()
    controller, x = AdaptiveController(dx, 10, seed=0), torch.zeros(dx, dtype=torch.float64)
    for w in normal(rounds, dx):
        u = controller(x)
        x, before = A @ x + B @ u.double() + w, x
        controller.update(before, u, x, quadratic)
    assert not controller.diagnose()


@pytest.mark.slow
def test_the_finding_that_a_wrapping_angle_causes_says_to_unwrap_it(normal):
    controller, x = AdaptiveController(2, 1, limits=(-2, 2), batch=4, seed=0), torch.zeros(4, 2)

    def see(x):
        return torch.stack([(x[:, 0] + np.pi) % (2 * np.pi) - np.pi, x[:, 1]], -1)

    for w in 0.02 * normal(500, 4, 2):
        u = controller(see(x))
        x, before = torch.stack([x[:, 0] + 0.1 * x[:, 1], 0.9 * x[:, 1] + 0.1 * u[:, 0]], -1) + w, x
        controller.update(see(before), u, see(x), lambda x, u: (x[..., 0] - 3.1) ** 2)
    assert any("unwrap" in finding.advice for finding in controller.diagnose())
