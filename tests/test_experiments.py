import subprocess
import sys

import pytest
import torch
from helpers import PLANT, curves, fixed_costs, make, quadratic
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchalqc import Monitor, compare, costs, load_plant, simulate
from torchalqc.controllers import AdaptiveLQR, ExploreThenCommit, TrueModelGPC


def test_a_result_is_consistent_and_so_is_its_log(tmp_path):
    controller = make("adaptive")
    result = simulate(
        PLANT,
        controller,
        quadratic,
        110,
        x0=[3, 0],
        logdir=tmp_path,
        settings={"note": "a\n# b"},
    )
    torch.testing.assert_close(
        result.states[1:], PLANT.step(result.states[:-1], result.actions, result.noise)
    )
    assert result.costs[0].item() == pytest.approx(quadratic(result.states[0], result.actions[0]))
    logged = curves(tmp_path)
    for t in (50, 110):
        assert logged["regret/best_policy"][t] == pytest.approx(
            result.regret[t - 1].item(), rel=1e-5
        )
    assert logged["regret_over_sqrt_t/best_gain"][100] == pytest.approx(
        result.gain_regret[99].item() / 10, rel=1e-5
    )
    assert logged["experts/switches"][110] == result.records.switched.sum()
    assert logged["model/epochs"][110] == result.summary()["epochs"] > 0
    error = torch.cat(controller.model(), -1) - torch.cat([PLANT.A, PLANT.B], -1)
    assert logged["model/error"][110] == pytest.approx(error.norm().item(), rel=1e-4)
    (event,) = EventAccumulator(str(tmp_path)).Reload().Tensors("settings/text_summary")
    assert "\n    # b" in event.tensor_proto.string_val[0].decode()


def test_a_batch_logs_mean_and_spread_and_plots(tmp_path):
    result = simulate(PLANT, make("adaptive", batch=3), quadratic, 50, logdir=tmp_path)
    logged = curves(tmp_path)
    assert logged["regret/best_policy"][50] == pytest.approx(
        result.regret[-1].mean().item(), rel=1e-5
    )
    assert logged["spread/regret/best_policy"][50] == pytest.approx(
        result.regret[-1].std().item(), rel=1e-5
    )
    labels = [axis.get_ylabel().split("\n")[0] for axis in result.plot().axes]
    assert labels == ["regret", "states", "actions", "active expert"]


def test_the_monitor_finds_regret_in_a_users_loop_while_it_runs(tmp_path):
    controller, x = make("adaptive"), torch.zeros(2)
    with Monitor(tmp_path, controller, system=PLANT) as monitor:
        for w in PLANT.sample_noise(130):
            u = controller(x)
            x_next = PLANT.step(x, u, w)
            monitor.log(controller.update(x, u, x_next, quadratic), x, u, x_next, quadratic)
            x = x_next
        monitor.flush()  # which waits for the comparator
        assert list(curves(tmp_path)["regret/best_policy"]) == [0, 25, 50, 75, 100]
    expected = simulate(PLANT, make("adaptive"), quadratic, 130).regret[-1].item()
    assert curves(tmp_path)["regret/best_policy"][130] == pytest.approx(expected, rel=1e-4)


def test_an_exception_loses_no_curve(tmp_path):
    failing = costs.Schedule(lambda t: quadratic if t < 37 else 1 / 0)
    with pytest.raises(ZeroDivisionError):
        simulate(PLANT, make("adaptive"), failing, 100, regret=False, logdir=tmp_path)
    assert max(curves(tmp_path)["cost/mean"]) == 37


@pytest.mark.slow
def test_a_monitor_that_is_never_closed_loses_no_curve(tmp_path):
    script = (
        "import sys, torchalqc as t; c = t.AdaptiveController(1, 1); m = t.Monitor(sys.argv[1]);"
        "[m.log(c.update([1], [0], [1], t.costs.Quadratic())) for _ in range(30)]; 1 / 0"
    )
    assert subprocess.run([sys.executable, "-c", script, tmp_path], capture_output=True).returncode
    assert curves(tmp_path)["cost/mean"][30] == 1


@pytest.mark.parametrize(
    "build",
    [
        lambda plant: TrueModelGPC(plant, learning_rate=0.3),
        lambda plant: ExploreThenCommit(2, 1, 1500, probe_size=2, learning_rate=0.3, seed=0),
        lambda plant: AdaptiveLQR(2, 1, 1, 0.1, seed=0),
    ],
)
@pytest.mark.slow
def test_the_baselines_learn(build):
    plant = load_plant("dc_motor")
    paid = simulate(plant, build(plant), quadratic, 1500, regret=False).costs[700:].mean()
    best, bare = (
        fixed_costs(plant, K, quadratic, 1500)[700:].mean() for K in (plant.lqr(1, 0.1), plant.gain)
    )
    assert (paid - best) / (bare - best) < 0.2


@pytest.mark.slow
def test_compare_shares_noise_tunes_rivals_and_says_so(tmp_path):
    comparison = compare(PLANT, quadratic, 150, logdir=tmp_path, progress=False)
    assert len(comparison.results) == 8 == len(list(tmp_path.iterdir()))
    assert all(torch.equal(r.noise, PLANT.sample_noise(150)) for r in comparison.results.values())
    untuned = simulate(PLANT, TrueModelGPC(PLANT, learning_rate=1.0), quadratic, 150, regret=False)
    assert comparison.results["true-model-gpc"].costs.sum() < untuned.costs.sum()
    assert "not the theorem's" in str(comparison)


def test_simulate_refuses_what_does_not_fit():
    for options, message in (
        ({"x0": [1]}, "x0"),
        ({"steps": 10**10}, "limit"),
        ({"context": [1]}, "context"),
    ):
        with pytest.raises(ValueError, match=message):
            simulate(PLANT, make("adaptive"), quadratic, **options)
