import io
import json
import random
import re

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import example
from identification import held, record
from scipy.signal import lfilter

from torchalqc import AdaptiveController, cli, load_plant
from torchalqc.plants import load_log


@pytest.fixture
def fit(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(columns, *arguments):
        capsys.readouterr()
        pd.DataFrame(columns).to_csv("log.csv", index=False)
        status = cli.main(["fit", "log.csv", "--json", *arguments])
        found = json.loads(capsys.readouterr().out)
        assert status == (not found["usable"]) == (found["checkpoint"] is None)
        return found

    return run


def holds(estimate, truth, within):
    assert estimate["value"] == pytest.approx(truth, rel=within)
    return estimate["low"] <= truth <= estimate["high"]


def test_a_lag_with_dead_time_in_the_logs_own_names_and_units(fit):
    x, u = record(2, 15, 5)
    level, valve = "$\\bad{$ '''\nimport os # (m)", "=valve [%]"
    minutes = np.arange(1000) / 2 + 600 * (np.arange(1000) >= 400)
    found = fit({"Time (min)": minutes, level: x, valve: u}, "-x", level, "-u", "=valve")
    (pair,) = found["pairs"]
    assert (found["segments"], found["time_unit"], pair["unit"]) == (2, "min", "m per %")
    assert holds(pair["gain"], 2, 0.02) and holds(pair["time_constant"], 7.5, 0.05)
    assert holds(pair["dead_time"], 2.5, 0.1) and not found["problems"]
    far = found["prediction"][-1]
    assert far["rounds_ahead"] > 30 and far["model"] < 0.06 < 0.5 < far["no_change"]
    exec(found["code"], names := {})
    assert names["measurements"] == [level[:-4]] and "os" not in names
    assert names["controller"](50.0).item() == pytest.approx(u[-2], abs=1e-3)


@pytest.mark.slow
def test_the_temperature_lab_from_its_log_to_its_control(fit):
    lab, rows, draws = example("temperature_lab"), [], np.random.default_rng(0)
    random.seed(0)
    with lab.opened(False) as device:
        for t, heat in enumerate(50 + 45 * np.c_[held(600, 25, draws), held(600, 25, draws)]):
            rows.append([10 * t, device.T1, device.T2, device.Q1(heat[0]), device.Q2(heat[1])])
            device.update(10 * (t + 1))
    found = fit(dict(zip(["time", "x1", "x2", "u1", "u2"], np.transpose(rows), strict=True)))
    # From the simulator's equations: heaters of 200 and 100 over 5720, losses 1/20 and 1/100.
    gains = np.linalg.solve([[0.06, -0.01], [-0.01, 0.06]], np.diag([200, 100]) / 5720)
    for pair, gain in zip(found["pairs"], gains.T.ravel(), strict=True):
        assert pair["gain"]["value"] == pytest.approx(gain, abs=0.004)
        assert pair["time_constant"]["value"] == pytest.approx(143, rel=0.15)
    controller = AdaptiveController(2, 2, history="auto", initial_action=0, **lab.HEATERS)
    controller.load_state_dict(torch.load(found["checkpoint"], weights_only=True))
    assert controller.settings()["move_weight"] == 0.01 and not controller([21, 21]).any()
    run = lab.play(controller, np.tile([45.0, 35.0], (40, 1)))
    assert abs(run.temperatures[-1] - [45, 35]).max() < 1


@pytest.mark.parametrize("digits", [9, 2])
def test_feedback_with_no_excitation_is_refused(fit, digits):
    x, u = record(2, 15, 5, 0.01, 0.5, moves=0)
    (problem,) = fit({"x1": x.round(digits), "u1": u.round(digits)})["problems"]
    assert problem["code"] == "feedback" and "Step the setpoint" in problem["advice"]


@pytest.mark.slow
def test_feedback_with_setpoint_steps_is_fitted(fit):
    x, u = record(2, 15, 5, 0.002, 0.5)
    assert holds(fit({"x1": x, "u1": u})["pairs"][0]["gain"], 2, 0.1)


@pytest.mark.slow
def test_actions_that_cannot_be_told_apart(fit):
    x, u = record(2, 15, 5, rounds=400)
    other = held(400, 20, np.random.default_rng(9))
    found = fit({"x1": x, "u1": u, "u2": (3 - 2 * u).round(2), "u3": 7, "u4": other})
    flaws = {problem["code"]: problem["columns"] for problem in found["problems"]}
    assert flaws == {"never_moved": ["u3"], "moved_together": ["u1", "u2"], "no_effect": ["u4"]}


def test_an_integrator_has_a_slope_and_no_gain(fit):
    u = held(400, 20, draws := np.random.default_rng(0))
    x = 0.1 * np.r_[0, u[:-1].cumsum()] + 0.02 * draws.normal(size=400)
    (pair,) = fit({"x1": x, "u1": u}, "--every", "2")["pairs"]
    assert pair["gain"] is None and pair["slope"]["value"] == pytest.approx(0.2, rel=0.05)


def test_the_log_is_never_overwritten(tmp_path, capsys):
    (path := tmp_path / "log.csv").write_text("x1,u1\n1,2\n3,4\n")
    assert cli.main(["fit", str(path), "--checkpoint", str(path)]) == 1
    assert cli.main(["fit", str(path)]) == 1
    assert "three different files" in (errors := capsys.readouterr().err) and "needs 40" in errors


@pytest.mark.parametrize("history", [None, 3])
def test_the_model_is_right_straight_after_a_warm_start(history):
    plant, x = load_plant("dc_motor"), [torch.zeros(2)]
    u = torch.randn(300, 1, generator=torch.Generator().manual_seed(0))
    for action, w in zip(u, plant.sample_noise(300), strict=True):
        x.append(plant.step(x[-1], action, 0.01 * w))
    controller = AdaptiveController(2, 1, history=history)
    controller.warm_start(x[:-1], u, x[1:])
    torch.testing.assert_close(controller.model()[1][:2], plant.B, atol=0.01, rtol=0)


def test_history_never_spans_a_gap():
    x, u = record(2, 15, 5, rounds=1200)
    x[700] = x[599]  # so that only the times show the gap
    frame = pd.DataFrame({"time": range(1200), "x1": x, "u1": u})
    together, apart = (AdaptiveController(1, 1, history=8) for _ in range(2))
    together.warm_start(**load_log(frame.drop(range(600, 700))))
    for part in (frame[:600], frame[700:]):
        apart.warm_start(**load_log(part))
    # The levels count from the first row of a pass, so only the sums of changes are comparable.
    states = [each.state_dict() for each in (together, apart)]
    torch.testing.assert_close(*(each["moments.products"][:, 3:, 3:] for each in states))
    torch.testing.assert_close(*(each["moments.rows"] for each in states))


def lagged(u, rounds, same_row=False):
    pole = np.exp(-1 / rounds)
    return lfilter([1 - pole] if same_row else [0, 1 - pole], [1, -pole], u)


def noisy(x, size=0.02):
    return x + np.random.default_rng(1).normal(0, size, len(x))


def codes(found):
    return [problem["code"] for problem in found["problems"]]


@pytest.mark.parametrize("same_row", [False, True])
def test_an_action_that_shows_in_its_own_row_is_allowed_for(fit, same_row):
    u = np.random.default_rng(0).uniform(-1, 1, 800)
    found = fit({"x1": noisy(-3 * lagged(u, 4, same_row)), "u1": u})
    assert codes(found) == ["same_row"] * same_row and holds(found["pairs"][0]["gain"], -3, 0.03)
    assert found["pairs"][0]["dead_time"]["value"] in (0, pytest.approx(0.06, abs=0.05))


def test_a_sum_of_sines_is_not_feedback(fit):
    turns = np.arange(800)[:, None] * np.arange(1, 30) / 800 + np.random.default_rng(0).random(29)
    u = np.sin(2 * np.pi * turns).sum(1).round(4)
    found = fit({"x1": noisy(2 * lagged(u, 15)), "u1": u})
    assert found["usable"] and holds(found["pairs"][0]["gain"], 2, 0.05)


@pytest.mark.parametrize("step", [0, 60])
def test_a_step_that_is_logged_twice_at_one_time_has_moved(fit, step):
    u, time = 50.0 * (np.arange(301) > step), np.sort(np.r_[step, np.arange(300)])
    found = fit({"time": time, "x1": noisy(lagged(u, 30), 0.1), "u1": u})
    assert found["segments"] == 1 and holds(found["pairs"][0]["gain"], 1, 0.05)


@pytest.mark.parametrize("header", ["", "t a b", "7 3 1"], ids=["none", "words", "tags"])
def test_columns_by_number_count_from_one_unless_they_are_names(
    header, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    u = np.repeat([1.0, 3, 2, 4, 1, 2], 40)
    np.savetxt(
        "log.dat", np.c_[np.arange(240), u, noisy(5 * lagged(u - 1, 8))], header=header, comments=""
    )
    x, u = ("1", "3") if header == "7 3 1" else ("3", "2")
    assert cli.main(["fit", "log.dat", "-x", x, "-u", u, "--json"]) == 0
    assert holds(json.loads(capsys.readouterr().out)["pairs"][0]["gain"], 5, 0.03)
    assert cli.main(["fit", "log.dat", "-x", "4", "-u", u]) == 1
    assert "numbered 1 to 3" in capsys.readouterr().err


@pytest.mark.parametrize(("rows", "advised"), [(3000, True), (280, False)])
@pytest.mark.slow
def test_a_longer_round_is_advised_only_if_the_log_can_afford_it(fit, rows, advised):
    u = np.repeat(np.random.default_rng(0).uniform(-1, 1, 10), rows // 10)
    found = fit({"x1": noisy(lagged(np.r_[np.zeros(28), u[:-28]], 8), 0.005), "u1": u})
    assert ("sampled_too_fast" in codes(found)) == advised


def test_the_report_gives_its_pace_on_any_terminal(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    u = np.repeat(np.random.default_rng(0).uniform(-1, 1, 10), 60)
    pd.DataFrame({"Δp": noisy(lagged(u, 20)), "u": u}).to_csv("log.csv", index=False)
    monkeypatch.setattr("sys.stdout", terminal := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert cli.main(["fit", "log.csv", "-x", "Δp", "-u", "u", "--every", "2"]) == 0
    terminal.seek(0)
    assert re.search(r"rounds of 2 rows.*for every 2 rows.*\\u0394p", terminal.read(), re.S)
