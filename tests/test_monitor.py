import copy
import errno
import threading

import pytest
import torch
from helpers import PLANT, HostReads, curves, make, quadratic, snapshot
from tensorboard.backend.event_processing import plugin_event_accumulator
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import SummaryWriter

from torchalqc import (
    AdaptiveController,
    LinearSystem,
    Monitor,
    Stabilized,
    costs,
    load_plant,
    simulate,
)
from torchalqc.controllers import FixedGain
from torchalqc.experiments import best_linear_gain, regrets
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
    assert min(found) == "0_overview/regret" and found["safety/serious_findings"][100] == 0


def test_skipped_rounds_stay_out_of_the_mean(tmp_path):
    pair, x = AdaptiveController(2, 1, batch=2, seed=0), torch.ones(2, 2)
    with Monitor(tmp_path, pair) as monitor:
        for t in range(6):
            x_next = x * torch.tensor([[1], [torch.nan if t % 2 else 1]])
            monitor.log(pair.update(x, torch.zeros(2, 1), x_next, quadratic))
    assert set(curves(tmp_path)["cost/mean"].values()) == {2}


@pytest.mark.parametrize("history", [None, 2])
@pytest.mark.slow
def test_estimated_regret_is_near_the_true_one(tmp_path, history):
    controller, noise = make("adaptive", history=history), PLANT.sample_noise(500)
    with Monitor(tmp_path, controller) as monitor:
        paid = logged(monitor, controller, noise)[0]
    true = (paid - best_linear_gain(PLANT, noise, quadratic).costs).sum().item()
    assert curves(tmp_path)["regret/estimated"][500] == pytest.approx(true, rel=0.35)


def test_estimated_regret_counts_an_offset_and_the_price_of_moves(tmp_path):
    """The rival holds the target from the start, so the regret is what the warm-up cost."""
    room, x = LinearSystem([[0.9]], [[0.5]]), torch.full((1,), 5.0).double()
    controller, paid = AdaptiveController(1, 1, move_weight=0.1, seed=0), []
    with Monitor(tmp_path, controller) as monitor:
        for w in 0.01 * room.sample_noise(300):
            u = controller(x)
            x, before = room.step(x, u, w), x
            paid.append(controller.update(before, u, x, lambda x, u: (x - 5).square().sum(-1)))
            monitor.log(paid[-1])
    total = sum(record.cost.item() for record in paid)
    assert curves(tmp_path)["regret/estimated"][300] == pytest.approx(total, rel=0.05)


@pytest.mark.slow
def test_estimated_regret_keeps_a_bounded_number_of_rounds(tmp_path, monkeypatch):
    noise, found = PLANT.sample_noise(600), []
    for name, revised in (("whole", 2000), ("in stretches", 200)):
        monkeypatch.setattr(regrets, "REVISED", revised)
        monkeypatch.setattr(regrets, "STRETCH", 100)
        with Monitor(tmp_path / name, controller := make("adaptive")) as monitor:
            logged(monitor, controller, noise)
            kept = len(monitor._regrets[0].rounds)
        found.append(curves(tmp_path / name)["regret/estimated"][600])
    assert kept < 100 and found[1] == pytest.approx(found[0], rel=0.35)


class Weighted(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.tensor(1.0))

    def forward(self, x, u):
        return self.weight * quadratic(x, u)


def regret_while_training(folder, system, given):
    """`given` turns a network and the round into the cost that the monitor sees."""
    network, controller, x = Weighted(), make("adaptive"), torch.zeros(2)
    optimiser = torch.optim.SGD(network.parameters(), 0.005)
    with Monitor(folder, controller, system=system) as monitor:
        for w in PLANT.sample_noise(100):
            u, cost = controller(x), given(network)
            x, before = PLANT.step(x, u, w), x
            monitor.log(controller.update(before, u, x, cost), before, u, x, cost)
            optimiser.zero_grad()
            network.weight.backward()
            optimiser.step()
    return curves(folder)["0_overview/regret"][100]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("system", [PLANT, None], ids=["true", "estimated"])
@pytest.mark.parametrize("live", [lambda net: net, lambda net: lambda x, u: net(x, u)])
@pytest.mark.slow
def test_past_rounds_keep_the_weights_that_they_had(tmp_path, system, live):
    right = regret_while_training(tmp_path / "copies", system, copy.deepcopy)
    assert regret_while_training(tmp_path / "live", system, live) == pytest.approx(right, 1e-3)


def test_a_past_cost_that_changes_through_a_plain_number_is_warned_of(tmp_path):
    def given(network):
        return lambda x, u: network.weight.item() * quadratic(x, u) * scale[0]

    scale = [1.0]

    def halving(network):
        scale[0] *= 0.98
        return given(network)

    with pytest.warns(RuntimeWarning, match="costs of past rounds have changed"):
        regret_while_training(tmp_path, PLANT, halving)


def test_the_user_s_writer_gets_experts_and_a_histogram_and_stays_open(tmp_path):
    controller, x = make("adaptive", batch=3), torch.zeros(3, 2)
    with SummaryWriter(tmp_path) as writer:
        with Monitor(writer, controller) as monitor:
            for w in PLANT.sample_noise(50, batch=3):
                u = controller(x)
                x, before = PLANT.step(x, u, w), x
                monitor.log(controller.update(before, u, x, quadratic))
        assert writer.file_writer is not None
    assert {"experts/loss/3_remembers_4_rounds", "experts/memory"} <= curves(tmp_path).keys()
    assert EventAccumulator(str(tmp_path)).Reload().Histograms("cost/members")[-1].step == 50


def test_log_neither_waits_for_a_comparator_nor_reads_from_the_device(tmp_path, monkeypatch):
    released, solve = threading.Event(), regrets.affine_regret

    def held_up(*arguments):
        assert released.wait(60)
        return solve(*arguments)

    monkeypatch.setattr(regrets, "affine_regret", held_up)
    controller, network, x = make("adaptive"), Weighted(), torch.zeros(2)
    with Monitor(tmp_path, controller) as monitor:
        for t, w in enumerate(PLANT.sample_noise(124)):
            u = controller(x)
            x, before = PLANT.step(x, u, w), x
            record = controller.update(before, u, x, network)
            network.weight.detach().mul_(1.001)
            with HostReads() as reads:
                monitor.log(record)
            assert t < 100 or not reads.count
        released.set()
    assert list(curves(tmp_path)["regret/estimated"]) == [0, 25, 50, 75, 100, 124]


def test_weights_that_change_through_data_are_kept_too(tmp_path):
    def uncounted(network):
        network.weight.data.mul_(0.99)
        frozen.weight.data.copy_(network.weight)
        return frozen

    def copied(network):
        return copy.deepcopy(uncounted(network))

    frozen = Weighted()
    right = regret_while_training(tmp_path / "copies", None, copied)
    assert regret_while_training(tmp_path / "live", None, uncounted) == pytest.approx(right, 1e-3)


def test_regret_is_the_same_with_the_plant_known_or_not(tmp_path):
    motor, cost = load_plant("dc_motor"), costs.Tracking(costs.Absolute([1, 0.2], 0.1), [2, 0])
    controller, x = AdaptiveController(2, 1, seed=0), torch.zeros(2)
    with (
        Monitor(tmp_path / "a", controller) as blind,
        Monitor(tmp_path / "b", controller, system=motor) as told,
    ):
        for w in motor.sample_noise(400):
            u = controller(x)
            x, before = motor.step(x, u, w), x
            blind.log(record := controller.update(before, u, x, cost))
            told.log(record, before, u, x, cost)
    simulate(motor, AdaptiveController(2, 1, seed=0), cost, 400, logdir=tmp_path / "c")
    estimated, exact, simulated = (curves(tmp_path / n)["0_overview/regret"] for n in "abc")
    assert list(estimated) == list(exact) == list(range(0, 401, 25))
    assert estimated[400] == pytest.approx(exact[400], rel=0.2) and simulated == pytest.approx(
        exact
    )
    assert curves(tmp_path / "b")["regret/best_policy"][400] < 0 < exact[400]


@pytest.mark.parametrize("shape", [costs.Quadratic, costs.Absolute])
def test_the_comparator_has_an_offset_and_answers_the_context(tmp_path, shape):
    """With x' = u and no noise, the best policy pays only for its first round."""
    plant, context = (
        LinearSystem([[0.0]], [[1.0]], noise=torch.zeros(101, 1)),
        torch.arange(101.0) % 7,
    )
    idle, x, paid = FixedGain(1, 1, context_dim=1), torch.zeros(1), []
    with Monitor(tmp_path, idle, system=plant) as monitor:
        for t in range(100):
            cost = costs.Tracking(shape(1, 0), [50 + 3 * context[t - 1].item()])
            paid.append(idle.update(x, x, x, cost, context[t]))
            monitor.log(paid[-1], x, x, x, cost, comparators={"best_policy": 0})
    expected = sum(record.cost.item() for record in paid[1:])
    assert curves(tmp_path)["regret/exact"][100] == pytest.approx(expected, rel=0.03)


def test_a_wrapped_controller_s_regret_is_in_the_user_s_units(tmp_path):
    found = []
    for name, system in (("told", PLANT), ("blind", None)):
        wrapped = Stabilized(AdaptiveController(2, 1, seed=0), PLANT.gain, kappa=5)
        with Monitor(tmp_path / name, wrapped, system=system) as monitor:
            logged(monitor, wrapped, PLANT.sample_noise(200), given=True)
        found.append(curves(tmp_path / name)["0_overview/regret"][200])
    assert found[1] == pytest.approx(found[0], rel=0.3)


def test_a_compiled_controller_under_inference_mode_gets_its_regret(tmp_path):
    controller = make("adaptive")
    wrapped = torch.compile(controller, backend="eager")
    with torch.inference_mode(), Monitor(tmp_path, wrapped) as monitor:
        logged(monitor, controller, PLANT.sample_noise(30))
    assert 30 in curves(tmp_path)["regret/estimated"]


def test_the_server_drops_what_was_logged_after_the_checkpoint(tmp_path):
    controller, noise = make("adaptive"), PLANT.sample_noise(30)
    with Monitor(tmp_path, controller, interval=5) as monitor:
        logged(monitor, controller, noise)
        saved = snapshot(controller)
        logged(monitor, controller, noise)
    controller.load_state_dict(saved)
    with Monitor(tmp_path, controller, interval=5) as monitor:
        logged(monitor, controller, noise[:10])
    events = plugin_event_accumulator.EventAccumulator(str(tmp_path)).Reload()
    assert [event.step for event in events.Tensors("cost/mean")][-4:] == [25, 30, 35, 40]
    assert max(event.step for event in events.Tensors("cost/mean")) == 40


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
@pytest.mark.parametrize("rounds_before", [None, 40])
def test_a_full_disk_costs_the_curves_and_one_warning(tmp_path, monkeypatch, rounds_before):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    controller, noise = make("adaptive"), PLANT.sample_noise(120)
    with pytest.warns(RuntimeWarning, match="No space left") as caught:
        if rounds_before is None:
            monkeypatch.setattr(RecordWriter, "write", full)
        with Monitor(tmp_path, controller) as monitor:
            logged(monitor, controller, noise[: rounds_before or 1])
            monkeypatch.setattr(RecordWriter, "write", full)
            assert len(logged(monitor, controller, noise)[0]) == 120
            monitor.scalar("mine", 1)
    assert sum("No space" in str(each.message) for each in caught) == 1
