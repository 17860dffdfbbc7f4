"""What users of the release stored or wrote keeps working."""

import format_2_runs
import public_api
import pytest
import torch
from format_1_runs import AFTER, RUNS, build, load
from format_1_runs import play as resume
from helpers import PLANT, make, play, same_state, snapshot

from torchalqc import BFPL, nn

# A model is worked out from the saved numbers, and each kind of CPU rounds that in its own way.
ROUNDING = {"atol": 1e-14, "rtol": 0}


def test_no_public_name_is_dropped_or_exported_by_accident():
    listed, found = (
        set(public_api.LISTED.read_text("utf-8").splitlines()),
        set(public_api.listing()),
    )
    assert not listed - found, "these were dropped or changed, which breaks released programs"
    assert not found - listed, "make these private, or run `python tests/public_api.py`"


def under_the_pi(world, rounds):
    paid = []
    for t in rounds:
        x, u = world.state["x"][..., :1], world.pi(t)
        world.step(t, u)
        paid.append(world.cost(t)(x, u))
    return torch.stack(paid)


@pytest.mark.filterwarnings("ignore::torchalqc.controllers.ControlWarning")
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * run.plans)
        for name, run in format_2_runs.RUNS.items()
    ],
)
def test_a_checkpoint_of_format_2_goes_on_as_well_as_the_release_did(name):
    run, saved = format_2_runs.RUNS[name], format_2_runs.load(name)
    controller = format_2_runs.build(run, seed=7)
    controller.load_state_dict(saved["checkpoint"])
    assert same_state(format_2_runs.load(name)["checkpoint"], saved["checkpoint"])
    model = getattr(controller, "controller", controller).model()
    torch.testing.assert_close(model, saved["model"], **ROUNDING)
    world, rounds = format_2_runs.World(run, saved["world"]), range(run.pause, run.pause + AFTER)
    actions, paid = format_2_runs.play(world, controller, rounds)
    theirs = saved["costs"]
    if name == "fallback-in-charge":  # a first model must now earn its authority, round by round
        theirs = under_the_pi(format_2_runs.World(run, saved["world"]), rounds)
    # With no model yet, the first fits are a matter of luck under either version.
    waiting = saved["checkpoint"].get("exploration_stage._warm_up.waiting", torch.tensor(False))
    start, most = (75, 1.2) if waiting.any() else (0, 1.1)
    assert torch.stack(paid[start:]).sum() <= most * theirs[start:].sum()
    if run.kind == "paper":
        torch.testing.assert_close(torch.stack(actions), saved["actions"])


def test_a_checkpoint_of_format_2_restarts_from_where_its_plant_was():
    saved = format_2_runs.load("settled")
    controller = format_2_runs.build(format_2_runs.RUNS["settled"])
    controller.load_state_dict(saved["checkpoint"])
    controller.reset(action=3)
    assert float(controller(saved["world"]["x"])) == pytest.approx(3, abs=1e-5)


def test_so_does_one_of_format_1():
    saved, controller = load("forgetful"), build(RUNS["forgetful"])
    controller.load_state_dict(saved["checkpoint"])
    controller.reset(action=3)
    assert float(controller(saved["x"])) == pytest.approx(3, abs=1e-5)


@pytest.mark.parametrize("name", format_2_runs.FROZEN)
@pytest.mark.parametrize("way", ["loaded into a new freeze", "given to the constructor"])
def test_a_frozen_policy_resumes_exactly(name, way):
    run, saved = format_2_runs.RUNS[name], format_2_runs.load(f"frozen-{name}")
    controller = format_2_runs.build(run)
    controller.load_state_dict(format_2_runs.load(name)["checkpoint"])
    policy = controller.freeze()
    if way == "given to the constructor":
        policy = nn.FrozenPolicy(policy.sizes, **saved["weights"])
    else:
        for tensor in policy.state_dict().values():
            tensor.zero_()
        policy.load_state_dict(saved["weights"])
    world = format_2_runs.World(run, saved["world"])
    rounds = range(run.pause + format_2_runs.FROZEN_PAUSE, run.pause + AFTER)
    actions, _ = format_2_runs.play_frozen(world, policy, saved["state"], rounds)
    torch.testing.assert_close(actions, saved["actions"])


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_of_format_1_goes_on_as_well_as_the_release_did(name):
    run, saved = RUNS[name], load(name)
    controller, before = build(run, seed=7), {k: v.clone() for k, v in saved["checkpoint"].items()}
    controller.load_state_dict(saved["checkpoint"])
    assert same_state(before, saved["checkpoint"])
    model = getattr(controller, "controller", controller).model()
    torch.testing.assert_close(model, saved["model"], **ROUNDING)
    _, actions, paid = resume(run, controller, run.pause, run.pause + AFTER, saved["x"])
    torch.testing.assert_close(actions[0], saved["actions"][0])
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
    assert controller.experience.decay.item() == 0.5 ** (1 / 150)


def test_a_damaged_checkpoint_of_format_1_is_refused_whole():
    controller, saved = make("adaptive"), load("just-fitted")["checkpoint"]
    before = snapshot(controller)
    missing = {key: value for key, value in saved.items() if key != "policy.M"}
    misshapen = saved | {"experience.replay": torch.zeros(3)}
    for checkpoint in (missing, misshapen, load("batch")["checkpoint"]):
        with pytest.raises(ValueError, match="not a whole|batch=3"):
            controller.load_state_dict(checkpoint)
        assert same_state(before, controller.state_dict())


def test_the_parts_keep_their_names():
    controller = make("adaptive")
    parts = {key.partition(".")[0] for key in load("new")["checkpoint"] if "." in key}
    assert all(isinstance(getattr(controller, name), torch.nn.Module) for name in parts)
    controller.selector = selector = BFPL(4, 100, seed=1)
    play(controller, PLANT.sample_noise(60))
    assert selector.totals.any() and not controller.warm_up.waiting.any()
    assert controller.policy.M.shape == (1, 6, 1, 2)
