"""The default's calls: what they promise, whatever has been learned."""

import copy
import io
import pickle
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from helpers import PLANT, HostReads, play, quadratic, same_state, snapshot
from torch.testing import assert_close

from torchalqc import AdaptiveController, costs, load_plant
from torchalqc.controllers.adaptive import logs
from torchalqc.controllers.checkpoints import CheckpointError

MOTOR = load_plant("dc_motor")
NOISE = PLANT.sample_noise(150, batch=3)
KINDS = {"lone": {}, "batch": {"batch": 3}, "shared": {"batch": 3, "shared": True}}
every_kind = pytest.mark.parametrize("kind", KINDS)


def make(kind="lone", seed=0, **options):
    return AdaptiveController(2, 1, gain=PLANT.gain, seed=seed, **KINDS[kind], **options)


def noise_for(kind):
    return NOISE[:, 0] if kind == "lone" else NOISE


def trained(kind="lone", rounds=75, **options):
    """It stops in the middle of a block."""
    controller = make(kind, **options)
    return controller, play(controller, noise_for(kind)[:rounds])[1]


def follow(controller, noise, ahead=False, spoil=None):
    """Under a kinked cost whose target steps, with a context. `spoil` hides some of the x_next."""
    x, actions = torch.zeros_like(noise[0]), []
    for t, w in enumerate(noise):
        cost = costs.Tracking(costs.Absolute(1, 0.1), [5.0 * (t // 40), 0])
        actions.append(controller(x, w[..., :1]))
        before, x = x, PLANT.step(x, actions[-1], w)
        seen = x if spoil is None else x + spoil[t]
        try:
            controller.update(
                before, actions[-1], seen, cost, w[..., :1], ahead=[cost] if ahead else None
            )
        except ValueError:
            assert not controller.batched and seen.isnan().any()
    return torch.stack(actions)


@pytest.mark.parametrize("ahead", [False, True])
@pytest.mark.parametrize("history", [None, 5])
def test_a_member_is_a_lone_controller_even_when_rounds_are_skipped(history, ahead):
    options = {"history": history, "context_dim": 1, "move_weight": 0.01, "dtype": torch.float64}
    spoil = torch.zeros(100, 3, 1)
    spoil[[0, 7, 50], 1] = spoil[63, 2] = torch.nan
    together = follow(make("batch", seed=4, **options), NOISE[:100], ahead, spoil)
    for member in range(3):
        alone = follow(
            make(seed=4 + member, **options), NOISE[:100, member], ahead, spoil[:, member]
        )
        assert_close(together[:, member], alone, atol=1e-5, rtol=1e-5)


def test_one_shared_copy_is_a_lone_controller():
    shared = AdaptiveController(2, 1, gain=PLANT.gain, batch=1, shared=True, seed=0)
    assert torch.equal(play(shared, NOISE[:, :1])[0][:, 0], play(make(), NOISE[:, 0])[0])


def test_a_copy_with_bad_data_is_left_out():
    (controller, x), (twin, _) = trained("shared"), trained("shared")
    for each, bad in ((controller, torch.nan), (twin, 1e200)):
        for _ in range(10):
            record = each.update(
                x, each(x), x * torch.tensor([[1], [bad], [1]], dtype=x.dtype), quadratic
            )
            assert record.skipped.tolist() == record.cost.isnan().tolist() == [False, True, False]
    assert same_state(snapshot(controller), snapshot(twin))
    assert snapshot(controller)["moments.products"].isfinite().all()


def raising_on_the_scales(x, u):
    if x.abs().max() > 1e6:
        raise KeyError("in the user's code")
    return quadratic(x, u)


@pytest.mark.parametrize(
    ("change", "error", "cause"),
    [
        ({"x": [np.nan, 0]}, ValueError, "x must be finite"),
        ({"u": [1e200]}, ValueError, "u must be below"),
        ({"x_next": [1, 2, 3]}, ValueError, "x_next must have shape"),
        ({"x_next": "far"}, TypeError, "x_next must hold real numbers"),
        ({"context": [1.0]}, ValueError, "no context_dim"),
        ({"context_ahead": [1.0]}, ValueError, "no context_dim"),
        ({"cost": 3}, TypeError, "cost must be callable"),
        ({"cost": lambda x, u: x}, ValueError, "cost must return shape"),
        ({"cost": lambda x, u: quadratic(x, u) * np.nan}, ValueError, "cost must be finite"),
        ({"cost": lambda x, u: quadratic(x, u).detach()}, ValueError, "no gradient"),
        ({"ahead": quadratic}, TypeError, "ahead must be a list"),
        ({"ahead": [lambda x, u: quadratic(x, u) / 0]}, ValueError, "finite everywhere"),
        ({"cost": raising_on_the_scales}, KeyError, "user's code"),
    ],
)
def test_bad_input_raises_and_changes_nothing(change, error, cause):
    controller, x = trained(rounds=3)  # so the round ends a block of the warm-up
    before = snapshot(controller)
    with pytest.raises(error, match=cause):
        controller.update(**{"x": x, "u": controller(x), "x_next": x, "cost": quadratic} | change)
    assert same_state(before, snapshot(controller))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"history": "long"}, "history must be"),
        ({"history": 1000}, "history must be at most"),
        ({"limits": (1, 0)}, "low ≤ high"),
        ({"move_weight": -1}, "move_weight must not be negative"),
        ({"rate_limits": 0}, "rate_limits must be positive"),
        ({"probe_limits": np.nan}, "probe_limits must not be negative"),
        ({"initial_action": [1, 2]}, "initial_action must be a number or have shape"),
        ({"half_life": 3}, "half_life must be at least"),
        ({"optimism": -1}, "optimism must be"),
        ({"shared": True}, "needs a batch"),
        ({"batch": 10**7}, "lower batch"),
    ],
)
def test_bad_options_name_their_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        AdaptiveController(2, 1, **options)


@every_kind
def test_acting_changes_nothing(kind):
    controller, x = trained(kind)
    before = snapshot(controller)
    assert torch.equal(controller(x), controller(x)) and same_state(before, snapshot(controller))


def through_a_file(controller, kind, **options):
    file = io.BytesIO()
    torch.save(controller.state_dict(), file)
    resumed = AdaptiveController(2, 1, seed=9, **KINDS[kind], **options)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return resumed


@every_kind
@pytest.mark.parametrize("rounds", [5, 75])
def test_a_resumed_run_repeats_the_original_bit_for_bit(kind, rounds):
    controller, x = trained(kind, rounds, history="auto", rate_limits=20, move_weight=0.1)
    twins = (
        through_a_file(controller, kind, history="auto"),
        copy.deepcopy(controller),
        pickle.loads(pickle.dumps(controller)),
    )
    expected = play(controller, noise_for(kind)[110:], x)[0]
    for twin in twins:
        assert torch.equal(play(twin, noise_for(kind)[110:], x)[0], expected)
        assert torch.equal(twin.experts.M, controller.experts.M)


def test_a_checkpoint_that_does_not_fit_changes_nothing_and_none_replaces_limits():
    controller, saved = make(limits=(-1, 1)), trained()[0].state_dict()
    before = snapshot(controller)
    for key, value in (("fit.noise", torch.full((1, 2, 2), torch.nan)), ("clock", None)):
        with pytest.raises(CheckpointError, match=key):
            controller.load_state_dict(saved | {key: value})
    with pytest.raises(CheckpointError, match="history=4"):
        controller.load_state_dict(make(history=4).state_dict())
    assert same_state(before, snapshot(controller))
    torch.nn.ModuleList([controller]).load_state_dict({f"0.{k}": v for k, v in saved.items()})
    assert controller([-50.0, -50.0]) == 1 and controller.clock == 75


@pytest.mark.parametrize(
    "mode",
    [
        torch.no_grad,
        torch.inference_mode,
        lambda: torch.autocast("cpu"),
        lambda: torch.device("meta"),
    ],
    ids=["no_grad", "inference_mode", "autocast", "another default device"],
)
def test_the_callers_mode_does_not_matter(mode):
    def rollout(context):
        with context():
            controller = make(context_dim=1, rate_limits=30, history="auto", device="cpu")
            controller.warm_start(NOISE[:9, 0], NOISE[:9, 1, :1], NOISE[1:10, 0], NOISE[:9, 2, :1])
            controller.reset(action=0.5)
            return follow(controller, NOISE[:50, 0], ahead=True)

    assert torch.equal(rollout(mode), rollout(nullcontext))


@every_kind
@pytest.mark.parametrize("ahead", [None, [quadratic]])
def test_an_ordinary_round_calls_the_cost_once_and_reads_from_the_device_once(kind, ahead):
    controller, x = trained(kind, rounds=128)  # which begins a block of 16
    controller.update(x, controller(x), x, quadratic, ahead=ahead)
    calls, reads = [], []

    def cost(x, u):
        calls.append(torch.is_grad_enabled())
        return quadratic(x, u)

    for w in noise_for(kind)[:12]:
        u = controller(x)
        before, x, calls[:] = x, PLANT.step(x, u, w), []
        with HostReads() as learning:
            controller.update(before, u, x, cost, ahead=ahead and [cost])
        reads.append((learning.count, len(calls)))
    assert set(reads[4:]) == {(1, 1)}


def test_its_own_rate_limits_hold_from_the_first_action_after_a_load():
    saved = make()
    saved.update([0.0, 0.0], [2.0], [0.0, 0.0], quadratic)
    controller = make(rate_limits=0.25)
    controller.load_state_dict(saved.state_dict())
    for x in ([50.0, 50.0], [-50.0, -50.0]):
        assert 0.249 < abs(controller(x).item() - 2) <= 0.25


def test_a_function_mode_sees_the_costs_gradient_and_changes_nothing():
    seen = []

    class Listing(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            seen.append(func)
            return func(*args, **(kwargs or {}))

    with Listing():
        actions = play(make(), NOISE[:30, 0])[0]
    assert torch.autograd.grad in seen and torch.equal(actions, play(make(), NOISE[:30, 0])[0])


def test_a_network_is_a_cost_whose_own_gradients_are_left_alone():
    torch.manual_seed(0)
    network, controller = costs.InputConvexNetwork(2, 1), make()
    play(controller, NOISE[:60, 0], cost=network)
    assert controller.experts.M.any() and all(p.grad is None for p in network.parameters())


def test_a_gradient_that_is_nan_in_places_is_mended_with_one_warning():
    def cost(x, u):
        return quadratic(x, u) + torch.where(x[..., 0] > 0, x[..., 0] ** 1.5, 0)

    with pytest.warns(match="Finite differences") as told:
        assert play(make(), NOISE[:30, 0], cost=cost)[0].isfinite().all()
    assert len(told) == 1


def test_the_record_has_the_cost_with_its_move_and_tells_of_epochs_and_switches():
    controller, x, last, records = make(move_weight=0.5), NOISE[0, 0], None, []
    for w in NOISE[:, 0]:
        u = controller(x)
        before, x = x, PLANT.step(x, u, w)
        records.append(controller.update(before, u, x, quadratic))
        move = 0 if last is None else 0.5 * (u - last).square().item()
        assert records[-1].cost.item() == pytest.approx(quadratic(before, u).item() + move, 1e-5)
        last = u
    _, active, switched, new_epoch, _, _ = map(torch.stack, zip(*records, strict=True))
    assert torch.equal(switched[1:], active.diff() != 0) and active[-1] == controller.experts.active
    assert (new_epoch.nonzero()[-4:, 0] + 1).tolist() == [112, 120, 128, 144]


@every_kind
def test_the_differentiable_action_has_the_feedback_as_its_gradient(kind):
    controller, x = trained(kind, limits=(-50, 50), dtype=torch.float64)
    leaf = (0.01 * x).requires_grad_()
    u = controller(leaf, differentiable=True)
    assert torch.equal(u, controller(leaf)) and not controller(leaf).requires_grad
    gain = controller.gain
    step = 1e-6 * torch.eye(2).double()[0]
    slope = (controller(leaf + step) - u)[..., 0] / 1e-6
    play(controller, noise_for(kind)[:10], x)  # backward may come after more learning
    u.sum().backward()
    assert_close(leaf.grad[..., 0], slope.detach(), atol=1e-5, rtol=0)
    assert_close(leaf.grad, gain[..., 0, :])

    far = torch.full_like(x, 1e3, requires_grad=True)
    controller(far, differentiable=True).sum().backward()
    assert not far.grad.any()


@pytest.mark.parametrize(
    ("options", "first"),
    [
        ({}, 0),
        ({"limits": (0, 10)}, 0),
        ({"limits": (4, 10)}, 7),
        ({"limits": (4, None)}, 4),
        ({"limits": (4, 10), "gain": [[1, 0]]}, 4),
        ({"initial_action": 3, "gain": [[1, 0]]}, 5),
        ({"initial_action": 3, "gain": [[1, 0]], "rate_limits": 0.5}, 3.5),
        ({"initial_action": -9, "gain": [[7, 0]], "rate_limits": 0.5, "limits": (0, 9)}, 5),
    ],
)
def test_the_first_action(options, first):
    assert AdaptiveController(2, 1, **options)([2.0, 0.0]).item() == pytest.approx(first)


@pytest.mark.parametrize("shared", [False, True])
def test_limits_and_rate_limits_hold_after_rounding(shared):
    controller = AdaptiveController(
        2, 1, limits=(-0.7, 0.9), rate_limits=0.3, batch=3, shared=shared, seed=0
    )
    actions = play(controller, NOISE, plant=MOTOR)[0].double()
    moves = actions.diff(dim=0, prepend=0 * actions[:1]).abs()
    assert -0.7 <= actions.min() < -0.699 and 0.899 < actions.max() <= 0.9
    assert 0.299 < moves.max() <= 0.3


def test_probes_keep_to_their_limits_and_an_action_with_none_stays():
    tanks = load_plant("three_tanks")
    controller = AdaptiveController(3, 2, probe_limits=[0.5, 0], initial_action=1, seed=0)
    x, largest = torch.zeros(3), 0
    for w in tanks.sample_noise(200):
        largest = max(largest, controller._state.plants.probes[0].abs().max())
        actions, x = play(controller, w[None], x, plant=tanks)
        assert actions[0, 1] == 1
    assert largest == 0.5 and controller.gain[0].any() and not controller.gain[1].any()


@pytest.mark.parametrize("kind", ["batch", "shared"])
def test_a_restart_plays_the_action_in_force_and_leaves_the_others_alone(kind):
    controller, x = trained(kind, rate_limits=10, history=4)
    usual = controller(x)
    controller.reset([1], action=[np.nan, 30.0, np.nan])
    u = controller(x)
    assert u[1] == 30 and torch.equal(u[::2], usual[::2])
    controller.update(x, u, x, quadratic)
    assert 20 <= controller(x)[1] <= 40


def test_a_new_episode_forgets_the_recent_past():
    first, second = (AdaptiveController(2, 1, history=4, seed=0) for _ in range(2))
    for controller, x in ((first, [1.0, -2.0]), (second, [-3.0, 0.5])):
        play(controller, NOISE[:75, 0], plant=MOTOR)
        controller.update(x, [0.0], [0.0, 0.0], quadratic)
    assert not torch.allclose(first([1.0, 1.0]), second([1.0, 1.0]), atol=1e-3)
    first.reset(), second.reset()
    assert_close(first([1.0, 1.0]), second([1.0, 1.0]))


def logged(rounds, dead_time=0):
    u, x = 2 * MOTOR.sample_noise(rounds, seed=8)[:, :1], [torch.zeros(2).double()]
    for action, w in zip(u.roll(dead_time, 0), MOTOR.sample_noise(rounds, seed=9), strict=True):
        x.append(MOTOR.step(x[-1], action, 0.1 * w))
    return torch.stack(x[:-1]), u, torch.stack(x[1:])


def test_a_log_in_stretches_gives_the_moments_that_its_rounds_would(monkeypatch):
    monkeypatch.setattr(logs, "STRETCH", 50)
    played, warmed, log = AdaptiveController(2, 1), AdaptiveController(2, 1), logged(160)
    for row in zip(*log, strict=True):
        played.update(*row, quadratic)
    warmed.warm_start(*log)
    ours, theirs = (each._state.moments for each in (warmed, played))
    assert ours.rows == 160
    assert_close(ours.covariance, theirs.covariance)
    # They differ only in the first move, which the log cannot know.
    assert_close(
        ours.products[:, 4:, 4:],
        theirs.products[:, 4:, 4:],
        atol=log[1][0].item() ** 2 + 20,
        rtol=0,
    )
    assert_close(ours.products[:, 4:6, -2:], theirs.products[:, 4:6, -2:])


@pytest.mark.parametrize("kind", ["lone", "shared"])
def test_a_warm_start_skips_the_learning_period(kind):
    controller = AdaptiveController(2, 1, seed=0, **KINDS[kind])
    controller.warm_start(*logged(500))
    for found, true in zip(controller.model(), (MOTOR.A, MOTOR.B), strict=True):
        assert_close(found, true.expand_as(found), atol=0.02, rtol=0)
    play(controller, 0.1 * noise_for(kind)[:6], plant=MOTOR)
    assert (controller.gain - MOTOR.lqr(1, 0.1)).abs().max() < 0.05


def test_with_a_history_the_model_has_the_plants_step_response():
    controller = AdaptiveController(2, 1, history="auto", seed=0)
    controller.warm_start(*logged(3000, dead_time=4))
    A, B = controller.model()
    state, x = torch.zeros(len(A)).double(), torch.zeros(2).double()
    for t in range(40):
        state, x = A @ state + B[:, 0], MOTOR.A @ x + MOTOR.B[:, 0] * (t >= 4)
        assert_close(state[:2], x, atol=0.06, rtol=0.05)
    assert controller.gain.shape == (1, 2)


def test_memory_and_optimism_shape_the_experts():
    optimistic, plain = (trained(memory=3, optimism=weight)[0] for weight in (1, 0))
    assert optimistic.experts.M.shape == (1, 4, 3, 1, 2)
    assert plain.experts.M.abs().max() < 1e-4 < optimistic.experts.M[:, :, 0].abs().amin()


def test_the_dtype_is_that_of_the_actions_and_the_estimates_keep_theirs():
    controller, x = trained()
    A = controller.model()[0]
    assert controller.to(torch.float64)(x).dtype == torch.float64
    assert controller.to(torch.bfloat16)(x).dtype == torch.bfloat16
    assert torch.equal(controller.model()[0], A)
    assert play(controller, NOISE[:40, 0], x)[1].abs().max() < 30


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@every_kind
def test_cuda_agrees_with_the_cpu(kind):
    found = [
        play(make(kind, device=each), noise_for(kind)[:40])[0].cpu() for each in ("cuda", "cpu")
    ]
    assert_close(*found, atol=1e-3, rtol=1e-3)
