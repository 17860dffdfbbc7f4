"""The promises of the two calls, for both controllers."""

import io
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import PLANT, make, play, quadratic, same_state, snapshot
from hypothesis import given
from hypothesis import strategies as st

from torchalqc import AdaptiveController, costs
from torchalqc.controllers import ControlWarning

both = pytest.mark.parametrize("kind", ["adaptive", "paper"])
NOISE = PLANT.sample_noise(150)
GOOD = {"x": [0.5, -1.0], "u": [0.2], "x_next": [0.1, 0.3], "cost": quadratic}
BAD = [
    ("x", [1.0, 2.0, 3.0], "shape"),
    ("x", [[1.0, 2.0]], "shape"),
    ("x", [np.nan, 0.0], "finite"),
    ("x", "12", "real"),
    ("u", [1j], "real"),
    ("u", [np.inf], "finite"),
    ("x_next", None, "real"),
    ("x_next", [1e200, 0.0], "below"),
    ("context", [1.0], "context_dim"),
    ("cost", 3, "callable"),
    ("cost", lambda x, u: x.square(), "shape"),
    ("cost", lambda x, u: x.square().sum(), "shape"),
    ("cost", lambda x, u: x.sum(-1).detach(), "gradient"),
    ("cost", lambda x, u: torch.as_tensor(x.numpy().sum(-1)), "differentiable"),
    ("cost", lambda x, u: 1.0, "tensor"),
    ("cost", lambda x, u: x.sum(-1) * np.nan, "finite"),
]


@both
@pytest.mark.parametrize(("name", "value", "cause"), BAD)
def test_bad_input_names_the_argument_and_the_cause(kind, name, value, cause):
    with pytest.raises((ValueError, TypeError), match=f"^{name} .*{cause}"):
        make(kind).update(**GOOD | {name: value})


@both
@given(refusals=st.dictionaries(st.integers(0, 39), st.sampled_from(BAD), min_size=1, max_size=10))
@pytest.mark.slow
def test_refused_updates_change_nothing(kind, refusals):
    disturbed, twin, x = make(kind), make(kind), None
    for t in range(40):
        if t in refusals:
            with pytest.raises((ValueError, TypeError)):
                disturbed.update(**GOOD | {refusals[t][0]: refusals[t][1]})
        x = play(disturbed, NOISE[t : t + 1], x)[1]
    play(twin, NOISE[:40])
    assert same_state(disturbed.state_dict(), twin.state_dict())


@both
def test_acting_is_pure_and_the_global_stream_is_left_alone(kind):
    stream = torch.get_rng_state()
    controller = make(kind, seed=None)
    play(controller, NOISE[:60])
    before = snapshot(controller)
    inputs = (
        [1, 2],
        np.array([1, 2], np.int8),
        np.array([2.0, 1])[::-1],
        torch.tensor([1.0, 2], requires_grad=True),
    )
    actions = [controller(x) for x in inputs]
    assert all(torch.equal(u, actions[0]) and not u.requires_grad for u in actions)
    assert actions[0].dtype == torch.float32 and not actions[0].is_inference()
    assert same_state(before, controller.state_dict()) and torch.equal(
        stream, torch.get_rng_state()
    )


@both
@pytest.mark.parametrize(
    "mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu", torch.bfloat16)]
)
def test_modes_change_nothing(kind, mode):
    runs = []
    for context in (nullcontext, mode):
        with context():
            weights = torch.tensor([1.0, 0.3])
            runs.append(
                play(
                    make(kind), NOISE[:60], cost=lambda x, u, w=weights: x**2 @ w + u[..., 0] ** 2
                )[0]
            )
    assert torch.equal(*runs)


@both
def test_a_network_that_is_being_trained_keeps_its_gradients(kind):
    torch.manual_seed(0)
    network, controller, x = costs.InputConvexNetwork(2, 1), make(kind), None
    optimiser = torch.optim.SGD(network.parameters(), 0.01)
    for t in range(40):
        optimiser.zero_grad()
        (network(torch.ones(2), torch.ones(1)) - 1).square().backward()
        before = [parameter.grad.clone() for parameter in network.parameters()]
        x = play(controller, NOISE[t : t + 1], x, network)[1]
        assert all(map(torch.equal, before, (p.grad for p in network.parameters())))
        optimiser.step()


@both
def test_a_nan_gradient_is_mended_and_reported_once(kind):
    def cost(clamp):
        return lambda x, u: torch.where(x > 0, clamp(x) ** 2.5, x**2).sum(-1) + 0.1 * u[..., 0] ** 2

    expected = play(make(kind, dtype=torch.float64), NOISE[:40], cost=cost(torch.relu))[0]
    with pytest.warns(ControlWarning, match="gradient") as told:
        actions = play(make(kind, dtype=torch.float64), NOISE[:40], cost=cost(lambda x: x))[0]
    torch.testing.assert_close(actions, expected, atol=1e-4, rtol=1e-4)
    assert len(told) == 1


@both
@pytest.mark.filterwarnings("error")
def test_the_tip_of_a_norm_is_no_bad_gradient(kind):
    def norm(x, u):
        return x.square().sum(-1).sqrt() + 0.1 * u.square().sum(-1)

    assert play(make(kind), NOISE[:30], cost=norm)[0].isfinite().all()


@pytest.mark.parametrize("batch", [None, 2])
def test_plain_numbers_serve_for_a_size_of_one(batch):
    def actions(form):
        options = {"gain": form(-0.1, 2), "context_dim": 1, "batch": batch, "seed": 0}
        controller, found = AdaptiveController(1, 1, **options), []
        log = [np.stack([form(v + t % 3) for t in range(9)]) for v in range(4)]
        controller.warm_start(*log)
        for t in range(12):
            x, c = form(np.sin(t)), form(np.cos(t))
            found.append(controller(x, c, fallback=form(0.3)))
            controller.update(
                x, form(0.1 * t), form(np.sin(t + 1)), quadratic, c, context_ahead=[c]
            )
        return torch.stack(found)

    members = (batch,) if batch else ()
    plain = actions(lambda value, axes=1: np.full(members, value))
    assert torch.equal(plain, actions(lambda value, axes=1: np.full(members + (1,) * axes, value)))


@both
@pytest.mark.parametrize("pause", [0, 7, 90])
def test_a_checkpoint_resumes_bit_for_bit(kind, pause):
    options = {"limits": (-4, 5)} | ({"half_life": 300} if kind == "adaptive" else {})
    whole, first = make(kind, **options), make(kind, **options)
    expected, file = play(whole, NOISE)[0], io.BytesIO()
    x = play(first, NOISE[:pause])[1] if pause else None
    torch.save(first.state_dict(), file)
    resumed = make(kind, seed=99)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.equal(play(resumed, NOISE[pause:], x)[0], expected[pause:])
    assert same_state(resumed.state_dict(), whole.state_dict())
    assert [v.shape for v in whole.state_dict().values()] == [
        v.shape for v in make(kind).state_dict().values()
    ]


@both
def test_checkpoints_of_format_1_still_load(kind):
    saved = torch.load(
        Path(__file__).parent / "fixtures" / f"{kind}-format-1.pt", weights_only=True
    )
    controller = make(kind, seed=5)
    slack = 1e-5 if kind == "paper" else 0.5  # the default draws a probe of its own
    controller.load_state_dict(saved["controller"])
    torch.testing.assert_close(controller(saved["x"]), saved["u"], atol=slack, rtol=0)
    assert play(controller, NOISE, saved["x"])[0].isfinite().all()


def test_an_unfit_checkpoint_is_refused_whole():
    controller = make("adaptive")
    play(controller, NOISE[:30])
    before, fresh = snapshot(controller), snapshot(make("adaptive"))
    unfit = {
        "dx=3": AdaptiveController(3, 1).state_dict(),
        "format 5.*upgrade": fresh | {"format": torch.tensor(5)},
        "not a whole": make("paper").state_dict(),
        "fit.noise": fresh | {"fit.noise": torch.zeros(9)},
    }
    for message, checkpoint in unfit.items():
        with pytest.raises(ValueError, match=message):
            controller.load_state_dict(checkpoint)
        assert same_state(before, controller.state_dict())


def test_a_checkpoint_does_not_lift_the_limits():
    controller = make("adaptive", limits=(-1, 1))
    controller.load_state_dict(make("adaptive").state_dict())
    assert controller([100.0, 100.0]).item() == -1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gain": [[1, 2, 3]]}, "gain must have shape"),
        ({"limits": (1, 0)}, "low ≤ high"),
        ({"limits": ([0, 0], 1)}, "limits"),
        ({"initial_action": [1, 2]}, "initial_action must be a number or have shape"),
        ({"missing": "skip"}, 'missing must be "raise" or "predict"'),
        ({"initial_action": np.nan}, "initial_action must be finite"),
        ({"batch": 0}, "batch"),
        ({"batch": 10**7}, "limit"),
        ({"half_life": -1}, "half_life"),
        ({"horizon": 2.5}, "horizon"),
        ({"dtype": torch.int32}, "dtype"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        AdaptiveController(2, 1, **options)


def test_a_bad_log_is_refused_whole():
    controller = make("adaptive")
    before, x = snapshot(controller), NOISE[:10]
    for u, x_next, message in ((x[:9, :1], x, "^u .*shape"), (x[:, :1], x / 0, "^x_next .*finite")):
        with pytest.raises(ValueError, match=message):
            controller.warm_start(x, u, x_next)
    assert same_state(before, controller.state_dict())


def test_the_users_threads_are_set_aside_and_given_back():
    def cost(x, u):
        within.add(torch.get_num_threads())
        return quadratic(x, u)

    within, usual = set(), torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        play(controller := make("adaptive"), NOISE[:5], cost=cost)
        with pytest.raises(TypeError):
            controller.update(NOISE[0], 0, NOISE[1], None)
        assert within == {1} and torch.get_num_threads() == 3
    finally:
        torch.set_num_threads(usual)
