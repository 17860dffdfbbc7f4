"""What users of each release stored keeps working."""

import pytest
import stored_runs
import torch
from format_1_runs import AFTER, RUNS, build, load
from format_1_runs import play as resume
from helpers import make, same_state, snapshot

from torchalqc import nn

LATER = [(version, name) for version, runs in stored_runs.RUNS.items() for name in runs]
FROZEN = [(version, name) for version, names in stored_runs.FROZEN.items() for name in names]
pytestmark = pytest.mark.filterwarnings("ignore::torchalqc.controllers.ControlWarning")


def response(model, sensors, rounds=60):
    """Of the measurements to one unit of action, which does not depend on the model's own state."""
    A, B = model
    return torch.stack([(A.matrix_power(k) @ B)[..., :sensors, :] for k in range(rounds)])


def assert_same_response(controller, model):
    inner = getattr(controller, "controller", controller)
    torch.testing.assert_close(response(inner.model(), inner.dx), response(model, inner.dx))


def under_the_pi(world, rounds):
    paid = []
    for t in rounds:
        x, u = world.state["x"][..., :1], world.pi(t)
        world.step(t, u)
        paid.append(world.cost(t)(x, u))
    return torch.stack(paid)


@pytest.mark.parametrize("version, name", LATER)
def test_a_checkpoint_goes_on_as_well_as_its_release_did(version, name):
    run, saved = stored_runs.RUNS[version][name], stored_runs.load(version, name)
    controller = stored_runs.build(run, seed=7)
    controller.load_state_dict(saved["checkpoint"])
    assert same_state(stored_runs.load(version, name)["checkpoint"], saved["checkpoint"])
    if name != "calibrating":  # whose model was still empty
        assert_same_response(controller, saved["model"])
    # With no model yet, the first fits are a matter of luck under either version.
    waiting = any(v.any() for k, v in saved["checkpoint"].items() if k.endswith(".waiting"))
    if not waiting and hasattr(controller, "diagnose"):
        assert "learning" not in [finding.code for finding in controller.diagnose()]

    world, rounds = stored_runs.World(run, saved["world"]), range(run.pause, run.pause + AFTER)
    actions, paid = stored_runs.play(world, controller, rounds)
    theirs = saved["costs"]
    if name == "fallback-in-charge":  # a first model must earn its authority, round by round
        theirs = under_the_pi(stored_runs.World(run, saved["world"]), rounds)
    elif waiting and run.options.get("history"):  # and then costs what a start from nothing would
        fresh = stored_runs.play(stored_runs.World(run), stored_runs.build(run), range(rounds.stop))
        theirs = torch.stack(fresh[1][run.pause :])
    start, most = (75, 1.2) if waiting else (0, 1.1)
    assert torch.stack(paid[start:]).sum() <= most * theirs[start:].sum()
    if run.kind in ("paper", "calibrated") and name != "calibrating":
        torch.testing.assert_close(torch.stack(actions), saved["actions"])


def test_a_first_stretch_of_format_3_keeps_its_data():
    saved = stored_runs.load(3, "calibrating")["checkpoint"]
    controller = stored_runs.build(stored_runs.RUNS[3]["calibrating"])
    controller.load_state_dict(saved)
    products = controller.state_dict()["_stretch.default.moments.products"]
    change = torch.tensor([[-1.0, 0, 0, 1, 0], [0, -1, 0, 0, 1]]).double()
    expected = change @ saved["_calibration.products"] @ change.T
    torch.testing.assert_close(products[:, -2:, -2:], expected)
    assert controller.calibrating.all()


@pytest.mark.parametrize("version", stored_runs.RUNS)
def test_a_checkpoint_restarts_from_where_its_plant_was(version):
    saved = stored_runs.load(version, "settled")
    controller = stored_runs.build(stored_runs.RUNS[version]["settled"])
    controller.load_state_dict(saved["checkpoint"])
    controller.reset(action=3)
    assert float(controller(saved["world"]["x"])) == pytest.approx(3, abs=1e-5)


def test_so_does_one_of_format_1():
    saved, controller = load("forgetful"), build(RUNS["forgetful"])
    controller.load_state_dict(saved["checkpoint"])
    controller.reset(action=3)
    assert float(controller(saved["x"])) == pytest.approx(3, abs=1e-5)


@pytest.mark.parametrize("version, name", FROZEN)
@pytest.mark.parametrize("way", ["loaded into a new freeze", "given to the constructor"])
def test_a_frozen_policy_resumes_exactly(version, name, way):
    run, saved = stored_runs.RUNS[version][name], stored_runs.load(version, f"frozen-{name}")
    controller = stored_runs.build(run)
    controller.load_state_dict(stored_runs.load(version, name)["checkpoint"])
    policy = controller.freeze()
    if way == "given to the constructor":
        policy = nn.FrozenPolicy(policy.sizes, **saved["weights"])
    else:
        for tensor in policy.state_dict().values():
            tensor.zero_()
        policy.load_state_dict(saved["weights"])
    world = stored_runs.World(run, saved["world"])
    rounds = range(run.pause + stored_runs.FROZEN_PAUSE, run.pause + AFTER)
    actions, _ = stored_runs.play_frozen(world, policy, saved["state"], rounds)
    torch.testing.assert_close(actions, saved["actions"])


TONE = pytest.mark.xfail(
    strict=True, reason="a pure tone is rejected less well: see the benchmarks"
)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[TONE] * (name == "periodic")) for name in RUNS]
)
def test_a_checkpoint_of_format_1_goes_on_as_well_as_the_release_did(name):
    run, saved = RUNS[name], load(name)
    controller, before = build(run, seed=7), {k: v.clone() for k, v in saved["checkpoint"].items()}
    controller.load_state_dict(saved["checkpoint"])
    assert same_state(before, saved["checkpoint"])
    assert_same_response(controller, saved["model"])
    _, actions, paid = resume(run, controller, run.pause, run.pause + AFTER, saved["x"])
    if run.kind == "paper":
        torch.testing.assert_close(torch.stack(actions), saved["actions"])
    # The first fits after a warm-up are a matter of luck, under either version.
    start = 50 if saved["checkpoint"].get("warm_up.waiting", torch.tensor(False)).any() else 0
    assert torch.stack(paid[start:]).sum() < 1.1 * saved["costs"][start:].sum()


def test_a_checkpoint_of_format_1_brings_its_options():
    controller = make("adaptive")
    controller.load_state_dict(load("forgetful")["checkpoint"])
    twin = build(RUNS["forgetful"])
    twin.load_state_dict(load("forgetful")["checkpoint"])
    assert same_state(controller.state_dict(), twin.state_dict())
    settings = controller.settings()
    assert (settings["half_life"], settings["optimism"]) == (150, 0.5)


def test_a_damaged_checkpoint_of_format_1_is_refused_whole():
    controller, saved = make("adaptive"), load("just-fitted")["checkpoint"]
    before = snapshot(controller)
    missing = {key: value for key, value in saved.items() if key != "experience.products"}
    misshapen = saved | {"experience.replay": torch.zeros(3)}
    for checkpoint in (missing, misshapen, load("batch")["checkpoint"]):
        with pytest.raises(ValueError, match="not a whole|batch=3"):
            controller.load_state_dict(checkpoint)
        assert same_state(before, controller.state_dict())
