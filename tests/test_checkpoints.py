import pickle

import pytest
import torch
from helpers import PLANT, make, play, same_state, snapshot
from torch import nn

from torchalqc import AdaptiveController, HiddenTransformLearner, PaperController, Stabilized
from torchalqc.controllers import PID, AdaptiveLQR, ExploreThenCommit

NOISE = PLANT.sample_noise(24)
OPTIONS = {"rate_limits": 0.5, "move_weight": 2, "initial_action": 0.1, "half_life": 300}
KINDS = {
    "default": lambda **o: make("adaptive", limits=(-1, 1), missing="predict", **OPTIONS, **o),
    "paper": lambda **o: make("paper", limits=(-1, 1), **o),
    "wrapped": lambda **o: Stabilized(AdaptiveController(2, 1, seed=0), PLANT.gain).to(**o),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("way", ["to_empty", "to_empty and load", "assign", "from the cpu"])
def test_options_outlast_the_meta_device(kind, way):
    plain, ours = KINDS[kind](device="cpu"), KINDS[kind](device="meta")
    assert all(value.is_meta for value in ours.state_dict().values())
    if way == "from the cpu":
        ours = KINDS[kind](device="cpu")
    if way != "assign":
        nn.Sequential(ours).to_empty(device="cpu")
    if way in ("to_empty and load", "assign"):
        play(plain, NOISE)
        ours.load_state_dict(snapshot(plain), assign=way == "assign")
    assert torch.equal(play(ours, NOISE)[0], play(plain, NOISE)[0])


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (
            lambda **o: AdaptiveController(2, 1, **{"move_weight": 1, **o}),
            OPTIONS | {"optimism": 2, "horizon": 70, "missing": "predict", "seed": 2**63 + 5},
        ),
        (
            lambda **o: PaperController(2, 1, **{"horizon": 50, **o}),
            {"horizon": 90, "radius": 3, "model_ridge": 7, "cost_scale": 4, "delta": 0.1},
        ),
        (lambda **o: HiddenTransformLearner(2, 1, **o), {"optimism": 3, "learning_rate": 0.2}),
        (lambda **o: PID(1, 1, **o), {"kp": 2, "setpoint_weight": 0.5}),
        (lambda **o: ExploreThenCommit(2, 1, 99, **o), {"explore": 7, "probe_size": 2}),
        (lambda **o: AdaptiveLQR(2, 1, **o), {"probe_size": 2}),
    ],
)
def test_settings_follow_the_checkpoint(build, options):
    source, resumed = build(**options), pickle.loads(pickle.dumps(build()))
    resumed.load_state_dict(source.state_dict())
    assert resumed.settings() == source.settings()


@pytest.mark.parametrize("wrap", [lambda c: c, nn.Sequential, lambda c: Stabilized(c, [[0, 0]])])
def test_strict_means_what_it_does_in_torch(wrap):
    source, ours = wrap(make("adaptive", limits=(-2, 2))), wrap(make("adaptive"))
    saved, before = snapshot(source), snapshot(ours)
    gone = next(key for key in saved if key.endswith("options.low"))
    saved[extra := gone.replace("options.low", "step")] = saved.pop(gone)
    with pytest.raises(RuntimeError, match="not a whole|Missing key"):
        ours.load_state_dict(saved)
    # Only the outermost module learns that a load is strict, and torch's own go on regardless.
    assert same_state(before, snapshot(ours)) or wrap is nn.Sequential
    assert tuple(ours.load_state_dict(saved, strict=False)) == ([gone], [extra])
    assert ours.state_dict()[gone.replace("low", "high")].item() == 2


@pytest.mark.parametrize("key", ["gain", "controller.options.gain", "controller.fit.noise"])
@pytest.mark.parametrize("damage", [lambda v: v * torch.nan, lambda v: v[..., :0]])
def test_a_refused_checkpoint_changes_nothing_in_a_wrapper(key, damage):
    ours = Stabilized(make("adaptive"), [[-1, -1]])
    saved, before = snapshot(Stabilized(make("adaptive", seed=1), [[-5, -5]])), snapshot(ours)
    with pytest.raises(ValueError, match="NaN|shape"):
        ours.load_state_dict(saved | {key: damage(saved[key])})
    assert same_state(before, snapshot(ours))


@pytest.mark.parametrize("kind", ["adaptive", "paper"])
def test_a_checkpoint_loads_when_torch_swaps_tensors(kind, request):
    first, second, noise = make(kind), make(kind, seed=3), PLANT.sample_noise(50)
    x = play(first, noise[:40])[1]
    play(second, noise[:40])
    torch.__future__.set_swap_module_params_on_conversion(True)
    request.addfinalizer(lambda: torch.__future__.set_swap_module_params_on_conversion(False))
    second.load_state_dict(snapshot(first))
    assert torch.equal(play(second, noise[40:], x)[0], play(first, noise[40:], x)[0])
