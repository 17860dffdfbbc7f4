import pytest
import torch
from helpers import PLANT, curves, make, quadratic, snapshot

from torchalqc import AdaptiveController, Monitor
from torchalqc.controllers import FixedGain
from torchalqc.experiments.comparators import Hindsight


def logged(monitor, controller, noise, x=(0.0, 0.0), given=False):
    x, paid = torch.tensor(x).double(), []
    for w in noise:
        u = controller(x)
        x, before = PLANT.step(x, u, w), x
        record = controller.update(before, u, x, quadratic)
        monitor.log(record, *(before, u, x, quadratic) * given)
        paid.append(record.cost)
    return torch.stack(paid), x, u


def test_the_best_gain_has_no_regret_across_episodes(tmp_path):
    best = FixedGain(2, 1, gain=PLANT.lqr(1, 0.1))
    with Monitor(tmp_path, best, system=PLANT) as monitor:
        paid = sum(
            logged(monitor, best, PLANT.sample_noise(20, seed), (30.0, -30.0), True)[0].sum()
            for seed in range(4)
        )
    assert 0 <= curves(tmp_path)["regret/best_gain"][80] < 0.01 * paid


def test_a_policy_in_hindsight_forgets_each_episode():
    noise, states = PLANT.sample_noise(60), 9 * PLANT.sample_noise(60, 1)
    starts, counted = torch.arange(60) % 25 == 0, torch.arange(60) != 7
    best = Hindsight(PLANT, noise, quadratic).in_episodes(states, starts, counted).best_policy(4)
    for t in range(60):
        if starts[t]:
            x, past = states[t], [states[t]]
        u = PLANT.gain @ x + sum(M @ w for M, w in zip(best.parameters, past, strict=False))
        assert best.costs[t].item() == pytest.approx((quadratic(x, u) * counted[t]).item())
        x, past = PLANT.step(x, u, noise[t]), [noise[t], *past]


@pytest.mark.parametrize("kind", ["adaptive", "paper"])
def test_a_run_resumed_after_a_crash_continues_its_curves(tmp_path, kind):
    first, second, noise = make(kind), make(kind), PLANT.sample_noise(50)
    with Monitor(tmp_path, first) as monitor:
        before, saved = logged(monitor, first, noise)[0], snapshot(first)
        logged(monitor, first, 100 * noise[:30])
    second.load_state_dict(saved)
    with Monitor(tmp_path, second) as monitor:
        after = logged(monitor, second, 2 * noise)[0]
    mean = curves(tmp_path)["cost/mean"]
    assert max(mean) == 100 and mean[100] == pytest.approx(torch.cat([before, after]).mean().item())


@pytest.mark.parametrize("given", [False, True])
def test_a_real_plant_shows_its_signals(tmp_path, given):
    with Monitor(tmp_path, controller := make("adaptive")) as monitor:
        _, x, u = logged(monitor, controller, PLANT.sample_noise(100), given=given)
    found = curves(tmp_path)
    assert found["measurements/1"][100] == pytest.approx(x[1].item())
    assert found["actions/0"][100] == pytest.approx(u.item())
    assert 0.5 < found["prediction_error/0"][100] < 1.5  # the noise's deviation is 1
    assert min(found) == "0_overview/switches" and found["safety/serious_findings"][100] == 0


def test_skipped_rounds_stay_out_of_the_mean(tmp_path):
    pair, x = AdaptiveController(2, 1, batch=2, seed=0), torch.ones(2, 2)
    with Monitor(tmp_path, pair) as monitor:
        for t in range(6):
            x_next = x * torch.tensor([[1], [torch.nan if t % 2 else 1]])
            monitor.log(pair.update(x, torch.zeros(2, 1), x_next, quadratic))
    assert set(curves(tmp_path)["cost/mean"].values()) == {2}
