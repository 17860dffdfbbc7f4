"""Control from sensors: `history`, `move_weight` and `rate_limits`."""

import re

import numpy as np
import pytest
import scipy.signal
import torch
from helpers import PLANT, fixed_costs, run, same_state, snapshot

from torchalqc import AdaptiveController, LinearSystem, costs, simulate
from torchalqc.plants import GaussianNoise

QUIET = {"regret": False, "progress": False}
ERROR = costs.Quadratic(1, 0)


def loop(numerator, denominator, dead_time=0, load=None, std=0.02, **options):
    return LinearSystem.from_transfer_function(
        scipy.signal.TransferFunction(numerator, denominator),
        1.0,
        dead_time=dead_time,
        noise=load,
        sensor_noise=GaussianNoise(std),
        **options,
    )


def controller_for(plant, **options):
    options = {"history": "auto", "move_weight": 0.1, "limits": (-5, 5), "seed": 0} | options
    gain = plant.gain if plant.gain.any() else None
    return AdaptiveController(plant.dy, plant.du, gain=gain, **options)


def steps(*levels, hold=150):
    return costs.Setpoints(ERROR, np.repeat(levels, hold))


LAG = loop([1], [10, 1], 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"),
    [
        pytest.param(([1], [10, 1], 25), {}, id="dead time"),
        pytest.param(([0.05], [5, 1, 0], 3), {}, id="integrator"),
        pytest.param(([-4, 1], [64, 48, 12, 1]), {}, id="inverse response"),
        pytest.param(([1], [25, 1, 1]), {}, id="resonance"),
        pytest.param(([1], [1600, 80, 1]), {}, id="slow"),
        pytest.param(([1], [20, -1], 2), {"gain": [[-2]]}, id="unstable"),
        pytest.param(([1], [100, 20, 1], 3), {"std": 0}, id="no noise"),
    ],
)
def test_no_steady_error_after_a_setpoint_or_a_load(model, options):
    plant = loop(*model, load=0.3 * (np.arange(800) >= 550)[:, None], **options)
    result = simulate(plant, controller_for(plant, batch=3), steps(1, -0.5, hold=300), 800, **QUIET)
    for settled in (slice(500, 550), slice(750, 800)):
        assert (result.measurements[settled] + 0.5).mean(0).abs().max() < 0.03


@pytest.mark.parametrize("ahead", [0, 1])
@pytest.mark.slow
def test_a_short_history_follows_setpoints_and_rejects_a_load(ahead):
    plant = loop([1], [10, 1], 2, load=0.5 * (np.arange(450) >= 320)[:, None])
    controller = controller_for(plant, history=8)
    result = simulate(plant, controller, steps(1, -0.5), 450, ahead=ahead, **QUIET)
    for settled in (slice(270, 320), slice(400, 450)):
        assert (result.measurements[settled] + 0.5).mean().abs() < 0.02


@pytest.mark.slow
def test_a_load_does_not_bend_the_level_terms():
    noise = 0.01 * PLANT.sample_noise(800, batch=3) + 0.2 * PLANT.B.T * (
        torch.arange(800) >= 400
    ).view(-1, 1, 1)
    cost = costs.Quadratic([1, 0.1], 0.001)
    controller = AdaptiveController(2, 1, gain=PLANT.gain, history="auto", batch=3, seed=0)
    result = simulate(PLANT.replace(noise=noise), controller, cost, 800, ahead=1, **QUIET)
    assert result.states[700:, :, 0].mean(0).abs().max() < 0.01


@pytest.mark.slow
def test_an_adversary_is_not_chased():
    level = (-1.0) ** (np.arange(2000) // 12)
    cost = costs.Schedule(lambda t: costs.Tracking(costs.Quadratic([1, 0], 0.1), [8 * level[t], 0]))
    paid = run(PLANT, cost, 2000, history="auto", batch=3)[1].costs
    fixed = fixed_costs(PLANT, PLANT.lqr([1, 1e-9], 0.1), cost, 2000, batch=3)
    assert (paid[1000:].mean(0) < 1.06 * fixed[1000:].mean(0)).all()


@pytest.mark.parametrize(("history", "ahead"), [(None, 0), (None, 1), (4, 0), (4, 1)])
@pytest.mark.slow
def test_no_action_breaks_a_limit_and_moves_are_charged(history, ahead):
    plant, rate = LinearSystem([[0.9]], [[0.2]], noise=GaussianNoise(0.01)), 0.07
    options = {"limits": (0.1, 0.9), "initial_action": 0.3, "rate_limits": rate, "move_weight": 2}
    controller = AdaptiveController(1, 1, history=history, seed=0, **options)
    schedule = steps(1, 5, 0.5, hold=80)
    result = simulate(plant, controller, schedule, 240, ahead=ahead, **QUIET)
    moves = result.actions[:, 0].diff(prepend=torch.tensor([0.3], dtype=torch.float64))
    assert 0.99 * rate < moves.abs().max() <= rate
    assert result.actions.min() >= 0.1 and 0.899 < result.actions.max() <= 0.9
    expected = schedule.over(result.states[:-1], result.actions) + 2 * moves.square()
    torch.testing.assert_close(result.costs, expected, atol=1e-5, rtol=1e-5)
    assert (result.states[220:].mean() - 0.5).abs() < 0.03


def test_the_rate_counts_from_the_action_that_was_applied():
    controller = AdaptiveController(1, 2, rate_limits=[0.5, np.inf], seed=0)
    controller.update([0], [10, 10], [0], ERROR)
    assert controller([0]).tolist() == pytest.approx([9.5, 0])


@pytest.mark.parametrize("pause", [3, 22, 50])
@pytest.mark.slow
def test_a_checkpoint_resumes_bit_for_bit(pause):
    options = {"history": 6, "rate_limits": 1, "batch": 2}
    first, second = controller_for(LAG, **options), controller_for(LAG, seed=5, **options)
    simulate(LAG, first, steps(1), pause, **QUIET)
    second.load_state_dict(snapshot(first))
    runs = [simulate(LAG, each, steps(-1), 40, **QUIET) for each in (first, second)]
    assert torch.equal(runs[0].actions, runs[1].actions)
    assert same_state(first.state_dict(), second.state_dict())


def test_a_member_is_the_lone_controller_with_its_seed():
    options = {"history": 6, "dtype": torch.float64}
    many = simulate(LAG, controller_for(LAG, batch=3, **options), steps(1), 70, **QUIET)
    lone = simulate(LAG, controller_for(LAG, seed=2, **options), steps(1), 70, seed=2, **QUIET)
    assert lone.records.new_epoch.sum() > 3
    torch.testing.assert_close(many.actions[:, 2], lone.actions, atol=1e-4, rtol=0)


def test_zero_is_nothing_special():
    def actions(y0, u0):
        options = {"limits": (u0 - 5, u0 + 5), "initial_action": u0, "dtype": torch.float64}
        controller, x, played = controller_for(LAG, history=6, **options), torch.zeros(LAG.dx), []
        cost, noise = costs.Tracking(ERROR, [y0 + 1]), LAG.sample_sensor_noise(71) + y0
        for t in range(70):
            y = LAG.measure(x, noise[t])
            played.append(controller(y) - u0)
            x = LAG.step(x, played[-1])
            controller.update(y, played[-1] + u0, LAG.measure(x, noise[t + 1]), cost, ahead=[cost])
        return torch.stack(played)

    torch.testing.assert_close(actions(293.15, -400), actions(0, 0), atol=0.02, rtol=0)


def test_a_log_gives_the_step_response():
    u = torch.randn(100, 1, generator=torch.Generator().manual_seed(0)).repeat_interleave(8, 0)
    x = [torch.zeros(LAG.dx).double()]
    for action in u:
        x.append(LAG.step(x[-1], action))
    y, controller = LAG.measure(torch.stack(x), LAG.sample_sensor_noise(801)), controller_for(LAG)
    controller.warm_start(y[:-1], u, y[1:])
    result = simulate(LAG, controller, steps(1), 60, **QUIET)
    assert result.records.new_epoch[:10].any()
    A, B = controller.model()
    fitted = LinearSystem(A, B, sensors=torch.eye(1, len(A))).step_response(40)
    torch.testing.assert_close(fitted, LAG.step_response(40), atol=0.05, rtol=0)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"history": "long"}, '"auto"'),
        ({"history": 0}, "at least 1"),
        ({"history": True}, "integer"),
        ({"history": 257}, "at most 256"),
        ({"history": 200, "context_dim": 20}, "limit is 1,500"),
        ({"move_weight": -1}, "negative"),
        ({"move_weight": np.nan}, "finite"),
        ({"move_weight": [1, 2, 3]}, r"shape \(2,\)"),
        ({"rate_limits": 0}, "positive"),
        ({"rate_limits": (-1, 1)}, "either way"),
        ({"rate_limits": np.nan}, "positive"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        AdaptiveController(1, 2, **options)


def test_a_checkpoint_of_another_history_is_refused_and_never_lifts_the_rate_limits():
    saved = AdaptiveController(1, 1, history=4, initial_action=3).state_dict()
    with pytest.raises(ValueError, match="has history=4, and this controller has history=.auto."):
        AdaptiveController(1, 1, history="auto").load_state_dict(saved)
    limited = AdaptiveController(1, 1, history=4, rate_limits=0.5)
    limited.load_state_dict(saved)
    limited.update([0], [0], [0], ERROR)
    assert limited([0]).item() == pytest.approx(0.5)


def test_a_history_whose_refit_would_take_minutes_is_refused_with_one_that_fits():
    with pytest.raises(ValueError, match=r"history=(\d+) would fit") as refusal:
        AdaptiveController(3, 3, history=250)
    longest = int(re.search(r"history=(\d+)", str(refusal.value))[1])
    assert AdaptiveController(3, 3, history=longest).model()[0].shape[0] > 1400
    with pytest.raises(ValueError, match="would fit"):
        AdaptiveController(3, 3, history=longest + 1)


def test_a_batch_is_refused_by_the_room_that_its_members_really_take():
    member = AdaptiveController(1, 1, history="auto").state_dict().values()
    with pytest.raises(ValueError, match="lower batch"):
        AdaptiveController(1, 1, history="auto", batch=2**28 // sum(map(torch.numel, member)) + 9)


@pytest.mark.parametrize(("gain", "move_weight"), [(1, 0.1), (1, None), (100, 0.1)])
@pytest.mark.slow
def test_wide_limits_leave_the_probes_to_the_price_of_a_move_or_to_their_own_limits(
    gain, move_weight
):
    plant, capped = loop([gain], [10, 1], 3), None if move_weight and gain == 1 else 2 / gain
    options = {"limits": (-1e3, 1e3), "move_weight": move_weight, "probe_limits": capped}
    result = simulate(plant, controller_for(plant, history=8, batch=4, **options), steps(1), 120)
    assert result.measurements.abs().max() < 10
    assert (result.measurements[100:].mean(0) - 1).abs().max() < 0.05
