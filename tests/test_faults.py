import json
import warnings

import numpy as np
import pytest
import torch
import workloads
from helpers import PLANT, curves, make, play, quadratic, run, same_state, snapshot
from scorecard import faults
from scorecard.runs import Case
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchalqc import AdaptiveController, LinearSystem, Stabilized, cli, costs, simulate
from torchalqc.controllers import ControlWarning, FixedGain

NOISE = PLANT.sample_noise(260)


def heat_rooms(names, seeds, **settings):
    """For each fault: the errors, (rounds, seeds), and each room's serious findings."""
    cases = [Case(name) for name in names for _ in range(seeds)]
    noise = np.random.default_rng(0).normal(0, faults.NOISE, (faults.ROUNDS, len(cases)))
    spikes = [faults.draw_spikes(np.random.default_rng(t), seeds) for t in range(faults.ROUNDS)]
    with warnings.catch_warnings(action="ignore", category=ControlWarning):
        errors, controller = faults.heat_rooms(
            cases, 0, noise, np.tile(spikes, len(names)), **settings
        )
    found = np.array([set(codes) for codes in controller.first_seen])
    parts = zip(np.split(errors, len(names), 1), np.split(found, len(names)), strict=True)
    return dict(zip(names, parts, strict=True))


def worst_rms(errors):
    return faults.rms(errors).max()


@pytest.fixture(scope="module")
def rooms():
    return heat_rooms(faults.FAULTS, 4)


@pytest.mark.parametrize("name", [name for name in faults.FAULTS if name != "heater too weak"])
def test_the_room_is_held_after_a_fault(rooms, name):
    assert worst_rms(rooms[name][0][-faults.LATE :]) < 0.3


@pytest.mark.parametrize("name", faults.FAULTS)
def test_a_fault_is_reported_and_a_sound_room_is_not(rooms, name):
    expected = set(faults.FAULTS[name].codes)
    assert all(codes & expected if expected else not codes for codes in rooms[name][1])


@pytest.mark.parametrize("name", ["sensor freezes", "sensor reads −999", "sensor missing"])
def test_predictions_hold_the_room_while_its_sensor_is_out(rooms, name):
    # With no feedback the noise alone leaves a deviation of 0.25.
    assert worst_rms(rooms[name][0][faults.BEGINS : faults.ENDS]) < 0.5


def test_a_heater_that_is_too_weak_is_seldom_taken_off_its_limit(rooms):
    reach = (0.1 + 0.6 * 0.4) / 0.02 - faults.TARGET
    assert rooms["heater too weak"][0][-400:].mean() > reach - 0.3


@pytest.mark.slow
def test_a_model_of_the_history_survives_them_too():
    names = ("heater dies", "hidden relay", "sensor reads −999", "sensor spikes, 2% of rounds")
    found = heat_rooms(names, 2, history="auto").values()
    assert max(worst_rms(errors[-faults.LATE :]) for errors, _ in found) < 0.4


def loop(controller, sensor, start=0, stop=None, x=(0.0, 0.0)):
    """`sensor(t, x)` is what is read. Returns the actions and the last state."""
    x, actions = torch.as_tensor(x).double(), []
    for t in range(start, stop or len(NOISE)):
        actions.append(controller(sensor(t, x)))
        x, before = PLANT.step(x, actions[-1], NOISE[t]), x
        controller.update(sensor(t, before), actions[-1], sensor(t + 1, x), quadratic)
    return torch.stack(actions), x


def one_sensor(value, when):
    return lambda t, x: torch.tensor([x[0], value]).double() if when(t) else x


@pytest.mark.parametrize("spikes", [[1], [150], [150, 151, 152]], ids=str)
def test_spikes_stay_out_of_the_model(spikes):
    controller = make("adaptive", limits=(-20, 20))
    loop(controller, lambda t, x: x + torch.tensor([300.0, 0]) * (t in spikes))
    A, B = controller.model()
    assert (A - PLANT.A).abs().max() < 0.3 and (B - PLANT.B).abs().max() < 0.3


def test_a_finding_names_its_sensor_warns_once_and_lapses_when_it_is_mended():
    controller, sensor = (
        make("adaptive", missing="predict"),
        one_sensor(np.nan, lambda t: 100 <= t < 150),
    )
    with pytest.warns(ControlWarning, match="sensor 1 is missing") as told:
        x = loop(controller, sensor, stop=145)[1]
    (finding,) = controller.diagnose()
    assert finding[:4] == ("missing_sensor", True, None, 1) and "46 rounds" in str(finding)
    loop(controller, sensor, 145, 160, x)
    assert len(told) == 1 and controller.diagnose() == []


@pytest.mark.filterwarnings("ignore:stuck_sensor")
def test_a_run_resumes_bit_for_bit_in_the_middle_of_a_fault():
    first, second, sensor = (
        make("adaptive"),
        make("adaptive", seed=9),
        one_sensor(500, lambda t: t > 60),
    )
    x = loop(first, sensor, stop=62)[1]
    second.load_state_dict(snapshot(first))
    assert torch.equal(loop(first, sensor, 62, 64, x)[0], loop(second, sensor, 62, 64, x)[0])
    assert same_state(first.state_dict(), second.state_dict())


def test_a_sensor_that_was_never_read_skips_the_round_and_infinity_is_still_refused():
    controller, unread = make("adaptive", missing="predict"), [np.nan, 1.0]
    assert controller(unread).isfinite().all()
    assert controller.update(unread, [0], unread, quadratic).skipped
    assert not controller.update(unread, [0], [1, 1], quadratic).skipped
    with pytest.raises(ValueError, match="x_next must be finite"):
        controller.update([1, 1], [0], [np.inf, 1], quadratic)


@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_a_healthy_loop_learns_and_then_has_nothing_to_report():
    controller = make("adaptive", batch=32)
    assert {finding.code for finding in controller.diagnose()} == {"learning"}
    play(controller, PLANT.sample_noise(400, batch=32))
    assert controller.diagnose() == []


@pytest.mark.filterwarnings("ignore:dead_time")
def test_a_serious_finding_reaches_tensorboard_and_the_result(tmp_path):
    late = LinearSystem([[0.9]], [[1.0]], dead_time=4)
    controller = AdaptiveController(1, 1, seed=0)
    result = simulate(late, controller, quadratic, 300, logdir=tmp_path, progress=False)
    assert [finding.code for finding in result.findings] == ["dead_time"]
    assert "4 rounds" in result.findings[0].evidence and "history" in result.findings[0].advice
    assert curves(tmp_path)["safety/serious_findings"][300] == 1
    texts = EventAccumulator(str(tmp_path)).Reload().Tensors("findings/text_summary")
    assert any(b"arrives late" in text.tensor_proto.string_val[0] for text in texts)


@pytest.mark.slow
def test_the_command_starts_without_a_gain_only_if_asked_and_says_what_it_found(tmp_path, capsys):
    path = tmp_path / "plant.json"
    path.write_text('{"A": [[1.05]], "B": [[1, 0]]}')
    common = [str(path), "--logdir", str(tmp_path / "runs"), "--json"]
    for command in ("run", "sweep"):
        assert cli.main([command, *common]) == 1 and "--unstable" in capsys.readouterr().err
    assert cli.main(["run", *common, "--steps", "600", "--unstable"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["mean_cost"] < 10
    assert [(each["code"], each["channel"]) for each in printed["findings"]] == [("no_effect", 1)]


@pytest.mark.parametrize(
    ("A", "B"),
    [([[-1.6, 0.5], [0, 0.7]], [1, 0.5]), ([[1, 1], [0, 1]], [0, 1]), ([[1.15]], [0.1])],
    ids=["fast pole", "integrators", "weak input"],
)
@pytest.mark.slow
def test_an_unstable_plant_is_stabilised_without_a_gain(A, B):
    plant = LinearSystem(A, B)
    result = run(plant, quadratic, 150, batch=32, dtype=torch.float64)[1]
    paid = result.costs[100:].mean(0)
    best = (
        run(plant.replace(gain=plant.lqr(1, 0.1)), quadratic, 150, batch=32)[1].costs[100:].mean()
    )
    assert paid.quantile(0.9) < 3 * best and result.states[-1].abs().max() < 100


def test_a_weight_is_checked_up_to_the_rounding_of_its_dtype():
    skewed = torch.tensor([[2.0, 1.0 + 2**-15], [1.0, 2.1]], dtype=torch.float64)
    assert costs.Quadratic(skewed.float(), 0)(torch.ones(2), torch.ones(1)) == pytest.approx(
        6.1, 1e-4
    )
    with pytest.raises(ValueError, match="symmetric"):
        costs.Quadratic(skewed, 0)
    with pytest.raises(ValueError, match="semidefinite"):
        costs.Quadratic(torch.tensor([[1000.0, 0], [0, -0.25]]), 0)


def test_a_stabilized_controller_fills_in_missing_readings_too():
    inner = AdaptiveController(2, 1, missing="predict", seed=0)
    wrapped = Stabilized(inner, [[-0.1, -0.1]])
    actions, _ = loop(wrapped, lambda t, x: x * torch.nan if 80 <= t < 90 else x, stop=100)
    assert actions.isfinite().all()


@pytest.mark.slow
def test_the_answer_to_periodic_noise_is_seldom_taken_for_dead_time():
    scores = faults.false_alarms([Case("cart_pole", "periodic noise")] * 48, 0)
    assert scores.by_row["false-alarms"].mean() < 0.25


@pytest.mark.parametrize(("dx", "du", "most"), [(4, 2, 4), (12, 6, 12)])
@pytest.mark.slow
def test_stable_plants_do_not_pay_for_the_watch_on_growth(dx, du, most):
    plants = LinearSystem(*workloads.random_plant(dx, du, 24))
    controllers = AdaptiveController(dx, du, batch=24, seed=0), FixedGain(dx, du, batch=24)
    ours, idle = (
        simulate(plants, c, quadratic, 70, regret=False).costs.sum(0) for c in controllers
    )
    assert (ours / idle).mean() < most
