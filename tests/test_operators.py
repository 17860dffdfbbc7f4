"""What operators and interlocks do to a loop: restarts, trips, low setpoints and caps on probes."""

import copy

import numpy as np
import pytest
import torch
from helpers import PLANT, make, play, same_state, snapshot

from torchalqc import AdaptiveController, Stabilized, costs

OPTIONS = {"history": 8, "limits": (0, 100), "rate_limits": 10, "move_weight": 0.1}


class Kettle:
    """It settles at 15 °C plus 1.5 for each percent of heat, which comes two rounds late."""

    def __init__(self, heat):
        self.temperature, self.pipe = 15 + 1.5 * heat, [heat] * 2
        self.random = np.random.default_rng(0)
        self.reading = self.temperature

    def run(self, controller, setpoint, rounds, forced=None, lost=False, **options):
        """Each round's temperature and heat. A `forced` heat overrides the controller's."""
        cost, found = costs.Tracking(costs.Quadratic(1, 0), [setpoint]), []
        for _ in range(rounds):
            asked, before = float(controller(self.reading, **options)), self.reading
            heat = asked if forced is None else forced
            self.pipe.append(heat)
            self.temperature += (15 + 1.5 * self.pipe.pop(0) - self.temperature) / 12
            self.reading = np.nan if lost else self.temperature + self.random.normal(0, 0.1)
            controller.update(before, heat, self.reading, cost, ahead=[cost])
            found.append((self.temperature, heat))
        return np.array(found).T


@pytest.fixture(scope="module")
def learned():
    controller = AdaptiveController(1, 1, initial_action=40, missing="predict", seed=0, **OPTIONS)
    kettle = Kettle(40)
    for setpoint in (85, 65, 90, 90):
        kettle.run(controller, setpoint, 70)
    return controller, kettle


@pytest.fixture
def running(learned):
    """It holds 90 °C, with 50% of heat."""
    return copy.deepcopy(learned)


def codes(controller):
    return [(finding.code, finding.serious) for finding in controller.diagnose()]


@pytest.mark.parametrize("by_fallback", [False, True])
def test_a_restart_begins_from_the_action_in_force(running, by_fallback):
    controller = running[0]
    controller.reset(action=None if by_fallback else 20)
    temperatures, heats = Kettle(20).run(controller, 45, 40, fallback=20 if by_fallback else None)
    assert heats[0] == 20 and abs(temperatures - 45).max() < 1


def test_the_rate_limit_counts_from_the_action_in_force(running):
    running[0].reset(action=0)
    heats = Kettle(0).run(running[0], 90, 5)[1]
    np.testing.assert_allclose(heats, [0, 10, 20, 30, 40], atol=0.5)


@pytest.mark.slow
def test_with_a_gain_the_baseline_counts_from_the_action_at_the_operating_point():
    controller = AdaptiveController(1, 1, gain=[[-0.5]], seed=0)
    cost, x = costs.Tracking(costs.Quadratic(1, 0), [10.0]), 0.0
    for w in np.random.default_rng(0).normal(0, 0.1, 400):
        u, before = float(controller(x)), x
        x = 0.9 * x + u + w
        controller.update(before, u, x, cost)
    controller.reset(action=3)
    assert controller(10.0) == 3
    assert controller.state_dict()["plants.offset"].item() - 0.5 * 10 == pytest.approx(3, abs=0.5)


@pytest.mark.parametrize("members", [[1], [-2], [False, True, False], np.array([1]), 1])
def test_a_reset_touches_only_its_members(members):
    controller = make("adaptive", batch=3, move_weight=0.1)
    play(controller, PLANT.sample_noise(40, batch=3))
    before, whole = snapshot(controller), copy.deepcopy(controller)
    controller.reset(members, action=[np.nan, 0.5, np.nan])
    whole.reset(action=0.5)
    for key, value in controller.state_dict().items():
        if "." in key:
            assert torch.equal(value[::2], before[key][::2]), key
            assert torch.equal(value[1], whole.state_dict()[key][1]), key
    assert not same_state(before, controller.state_dict())


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"members": [3]}, "from 0 to 2"),
        ({"members": [True]}, "shape"),
        ({"members": [0.5]}, "whole numbers"),
        ({"members": "all"}, "mask or indices"),
        ({"action": [1, 2]}, "shape"),
        ({"action": np.nan}, "finite"),
    ],
)
def test_a_bad_reset_changes_nothing(arguments, cause):
    controller = make("adaptive", batch=3)
    play(controller, PLANT.sample_noise(3, batch=3))
    before = snapshot(controller)
    with pytest.raises((ValueError, TypeError), match=cause):
        controller.reset(**arguments)
    assert same_state(before, controller.state_dict())


def test_a_wrapper_passes_on_its_members():
    wrapped = Stabilized(AdaptiveController(2, 1, batch=2, history=2, seed=0), PLANT.gain)
    play(wrapped, PLANT.sample_noise(3, batch=2))
    wrapped.reset([1])
    past = wrapped.state_dict()["controller.plants.past.changes"]
    assert past.flatten(1).any(-1).tolist() == [True, False]


@pytest.mark.parametrize("forced", [0.0, 35.0], ids=["tripped", "in manual"])
@pytest.mark.slow
def test_it_says_that_it_is_overridden_and_comes_back_cleanly(running, forced):
    controller, kettle = running
    kettle.run(controller, 90, 120, forced)
    assert codes(controller) == [("overridden", False)]
    temperatures = kettle.run(controller, 90, 60)[0]
    relapse = np.maximum.accumulate(temperatures) - temperatures
    assert relapse.max() < 3 and abs(temperatures[-1] - 90) < 0.5 and not codes(controller)


@pytest.mark.filterwarnings("ignore:pinned")
@pytest.mark.slow
def test_a_heater_that_is_switched_off_stays_off(running):
    controller, kettle = running
    assert kettle.run(controller, 0, 300)[1][60:].max() < 0.01
    assert codes(controller) == [("pinned", True)]


@pytest.mark.filterwarnings("ignore:pinned")
@pytest.mark.parametrize(
    ("outdoors", "foreseen", "serious"), [(28, 1, False), (24, 8, False), (-20, 8, True)]
)
def test_a_heater_at_its_limit_is_serious_only_if_the_room_is_cold(outdoors, foreseen, serious):
    def cost_at(t):
        wanted = 20 if t % 24 < 16 else 16
        return lambda x, u: (wanted - x[..., 0]).relu() + 0.1 * u[..., 0]

    controller, x = AdaptiveController(1, 1, limits=(0, 1), seed=0), 15.0
    for t, noise in enumerate(np.random.default_rng(0).normal(0, 0.02, 450)):
        u = float(controller(x))
        x, before = x + 0.1 * ((10 if t < 200 else outdoors) + 20 * u - x) + noise, x
        ahead = [cost_at(t + 1 + k) for k in range(foreseen)]
        controller.update(before, u, x, cost_at(t), ahead=ahead)
    assert ("pinned", serious) in codes(controller)


@pytest.mark.filterwarnings("ignore:missing_sensor")
def test_the_fallback_plays_once_every_sensor_has_been_out_for_long(running):
    controller, kettle = running
    heats = kettle.run(controller, 100, 60, lost=True, fallback=45)[1]
    assert (heats[-20:] == 45).all() and not controller.in_charge


@pytest.mark.parametrize("history", [None, 4])
@pytest.mark.parametrize("limit", [0, 0.2, [0.2]])
def test_no_probe_passes_its_limit(history, limit):
    controller = make("adaptive", history=history, probe_limits=limit, dtype=torch.float64)
    x, added = torch.zeros(2).double(), []
    for w in PLANT.sample_noise(80):
        u, unprobed = controller(x), copy.deepcopy(controller)
        unprobed.load_state_dict({"plants.probes.0": torch.zeros(1, 1, 1)}, strict=False)
        added.append((u - unprobed(x)).abs().item())
        x, before = PLANT.step(x, u, w), x
        controller.update(before, u, x, costs.Quadratic(1, 0.1))
    assert max(added) == pytest.approx(np.max(limit)) and x.abs().max() < 30


@pytest.mark.parametrize("limit", [-1, np.nan, [1, 2]])
def test_bad_probe_limits(limit):
    with pytest.raises(ValueError, match="^probe_limits"):
        make("adaptive", probe_limits=limit)


def test_a_checkpoint_does_not_lift_the_probe_limits():
    capped, free = make("adaptive", probe_limits=0), make("adaptive")
    x = play(free, PLANT.sample_noise(4))[1]
    capped.load_state_dict(free.state_dict())
    assert capped.settings()["probe_limits"] == 0
    assert capped(x) == pytest.approx((PLANT.gain @ x).item()) and free(x) != capped(x)


def about(point, heat, rounds, **options):
    """The controller of a loop whose gain is for a plant at rest at `point` under this `heat`, and
    its actions less that."""
    controller = AdaptiveController(
        1, 1, gain=[[-0.5]], initial_action=heat + 0.5 * point, limits=(heat - 9, heat + 9),
        seed=0, dtype=torch.float64, **options,
    )  # fmt: skip
    cost, x, moves = costs.Tracking(costs.Quadratic(1, 0.1), [point], [heat]), point + 0.3, []
    for w in np.random.default_rng(0).normal(0, 0.1, rounds):
        u = float(controller(x))
        x, before = point + 1.05 * (x - point) + 0.5 * (u - heat) + w, x
        controller.update(before, u, x, cost)
        moves.append(u - heat)
    return controller, np.array(moves)


def test_the_offset_of_a_gain_is_not_taken_for_a_step_that_had_no_effect():
    assert abs(about(4e4, 50, 80, history=4)[0].model()[1][0, 0] - 0.5) < 0.2


def test_nor_does_the_first_move_count_from_it():
    at_zero, far_off = (about(*point, 4, rate_limits=2)[1] for point in ((0, 0), (400, 50)))
    np.testing.assert_allclose(far_off, at_zero, atol=1e-9)


def test_a_restart_beside_a_gain_plays_the_action_in_force_where_the_plant_has_been():
    controller = about(400, 50, 60)[0]
    controller.reset(action=52)
    assert abs(float(controller(400.0)) - 52) < 0.2


def test_a_restart_before_the_first_round_keeps_the_point_that_a_gain_is_about():
    controller = about(400, 50, 0, rate_limits=2)[0]
    controller.reset(action=43)
    controller.update(400.0, controller(400.0), 400.0, costs.Tracking(costs.Quadratic(1, 0), [400]))
    assert float(controller(400.0)) == pytest.approx(45)  # on its way to 50, not to 43 − 200


def test_a_gain_with_no_offset_is_about_zero_and_the_action_in_force():
    controller = AdaptiveController(1, 1, gain=[[-0.5]], seed=0)
    controller.reset(action=7)
    controller.update(0.0, controller(0.0), 2.0, costs.Quadratic(1, 0))
    assert float(controller(2.0)) == pytest.approx(6)
