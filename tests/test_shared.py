"""`shared=True`: one learner for many copies of a plant."""

import numpy as np
import pytest
import torch
from helpers import (
    PLANT,
    HostReads,
    curves,
    example,
    fixed_costs,
    make,
    play,
    quadratic,
    same_state,
    snapshot,
)

from torchalqc import AdaptiveController, LinearSystem, Monitor, costs, load_plant, simulate
from torchalqc.controllers.adaptive import fleets, sizes
from torchalqc.plants import GaussianNoise

QUIET = {"regret": False, "progress": False}
ROOM = LinearSystem([[0.9]], [[0.5]], noise=GaussianNoise(0.05))
BEST = fixed_costs(PLANT, PLANT.lqr(1, 0.1), quadratic, 200, batch=64)[50:].mean()


def copies(count, **options):
    return make("adaptive", batch=count, shared=True, **options)


def test_more_copies_learn_sooner_and_better():
    waited, errors = {}, []
    for count in (2, 32, 512):
        controller = copies(count)
        x = None
        for t, w in enumerate(PLANT.sample_noise(40, batch=count)):
            x = play(controller, w[None], x)[1]
            waited[count] = waited.get(count, 0) if controller.in_charge.all() else t
        errors.append((controller.model()[1][0] - PLANT.B).norm().item())
    assert waited[2] > waited[512] and errors[2] < 0.02 and errors[2] < errors[0] / 3


def test_outputs_keep_their_batch_axis_and_the_probes_differ():
    controller, x = copies(5), torch.ones(5, 2)
    play(controller, PLANT.sample_noise(5, batch=5))
    assert len(controller(x).unique()) > 1
    record = controller.update(x, controller(x), x, quadratic)
    shapes = [each.shape for each in (*record, controller.in_charge)]
    assert shapes == [(5,)] * 7 and controller.gain.shape == (5, 1, 2)
    assert controller.model()[0].shape == (5, 2, 2) and controller.settings()["shared"]


@pytest.mark.parametrize("fault", ["NaN", "stuck far away", "diverges", "noise", "a NaN cost"])
def test_a_faulty_copy_does_not_spoil_the_rest(normal, fault):
    controller, x, paid = copies(16), torch.zeros(16, 2).double(), []
    weights = torch.ones(16).index_fill(0, torch.tensor(0), torch.nan if "cost" in fault else 1)
    bad = {"NaN": torch.nan, "stuck far away": 1e6, "noise": 1e3 * normal(151, 1)}.get(fault)

    def see(t, x):
        x = x.clone()
        x[0] = x[0] if bad is None else bad[t] if fault == "noise" else bad
        return x

    for t, w in enumerate(PLANT.sample_noise(150, batch=16)):
        u = controller(see(t, x))
        x, before = PLANT.step(x, u, w), x
        x[0] += (fault == "diverges") * (x[0].abs() + 10).clamp(max=1e12)
        controller.update(see(t, before), u, see(t + 1, x), lambda x, u: weights * quadratic(x, u))
        paid.append(quadratic(before, u)[1:].mean())
    assert torch.stack(paid)[50:].mean() < 1.12 * BEST
    assert (controller.model()[1] - PLANT.B).abs().max() < 0.1


@pytest.mark.parametrize("history", [None, 3])
@pytest.mark.parametrize("way", ["context", "ahead"])
@pytest.mark.slow
def test_each_copy_reaches_its_own_target_within_limits_under_its_own_load(way, history):
    targets, loads = torch.linspace(-2, 3, 8).view(8, 1), torch.linspace(0.1, -0.1, 8).view(8, 1)
    controller = AdaptiveController(
        1, 1, batch=8, shared=True, limits=(-2, 2), history=history, seed=0, **(
            {"context_dim": 1} if way == "context" else {}
        )
    )  # fmt: skip

    def cost(x, u):
        return (x - targets).square().sum(-1) + 1e-3 * u.square().sum(-1)

    x, errors = torch.zeros(8, 1).double(), []
    context, more = (targets, {}) if way == "context" else (None, {"ahead": [cost]})
    for t, w in enumerate(ROOM.sample_noise(300, batch=8)):
        u = controller(x, context)
        x, before = ROOM.step(x, u, w + loads.roll(3) * (t > 150)), x
        controller.update(before, u, x, cost, context, **more)
        errors.append(x - targets)
        assert u.abs().max() <= 2
    assert torch.stack(errors)[-50:].square().mean(0).sqrt().max() < 0.12


@pytest.fixture(scope="module", params=[None, 3], ids=["state", "history"])
def trained(request):
    controller = copies(256, history=request.param)
    return controller, play(controller, PLANT.sample_noise(80, batch=256))[1], request.param


@pytest.mark.parametrize(
    "options", [{}, {"batch": 3}, {"batch": 7, "shared": True}], ids=["lone", "batch", "shared"]
)
def test_the_checkpoint_loads_into_any_batch_or_none(trained, options):
    controller = make("adaptive", seed=5, history=trained[2], **options)
    controller.load_state_dict(trained[0].state_dict())
    paid = simulate(PLANT, controller, quadratic, 150, **QUIET).costs
    best = fixed_costs(PLANT, PLANT.lqr(1, 0.1), quadratic, 150, batch=options.get("batch"))
    assert paid.mean() < 1.1 * best.mean() and not controller.diagnose()


def test_a_run_resumes_bit_for_bit(trained):
    first, second = (copies(256, history=trained[2], seed=seed) for seed in (1, 2))
    first.load_state_dict(trained[0].state_dict())
    x, noise = play(first, PLANT.sample_noise(3, batch=256), trained[1])[1], PLANT.sample_noise(9)
    second.load_state_dict(snapshot(first))
    noise = noise.unsqueeze(1).expand(-1, 256, -1)
    assert torch.equal(play(first, noise, x)[0], play(second, noise, x)[0])
    assert same_state(first.state_dict(), second.state_dict())


def test_the_frozen_policy_is_a_lone_one_that_any_batch_can_use(trained):
    policy, x, paid = trained[0].freeze(), torch.zeros(9, 2), []
    state = policy.initial_state()
    for w in PLANT.sample_noise(150, batch=9):
        u, state = policy(x, state)
        paid.append(quadratic(x, u))
        x = PLANT.step(x, u, w).float()
    assert torch.stack(paid).mean() < 1.15 * BEST


def test_a_lone_checkpoint_and_a_log_of_copies_can_start_it():
    lone, controller, logged = make("adaptive"), copies(4), copies(4)
    play(lone, PLANT.sample_noise(200))
    controller.load_state_dict(lone.state_dict())
    run = simulate(PLANT, controller, quadratic, 100, **QUIET)
    assert run.costs.mean() < 1.3 * BEST
    logged.warm_start(run.states[:-1], run.actions, run.states[1:])
    assert (logged.model()[0] - PLANT.A).abs().max() < 0.5


def test_a_reset_restarts_some_copies_and_leaves_the_others(trained):
    controller = copies(256, history=trained[2])
    controller.load_state_dict(trained[0].state_dict())
    before = controller(trained[1])
    controller.reset([0, 2], action=0.25)
    after = controller(trained[1])
    assert after[[0, 2]].flatten().tolist() == [0.25, 0.25]
    assert torch.equal(after[3:], before[3:]) and after[1] == before[1]


def test_a_round_reads_once_from_the_device_and_at_a_few_points_for_each_copy(trained):
    controller, x, points, ordinary = copies(256, history=trained[2]), trained[1], [], 0
    controller.load_state_dict(trained[0].state_dict())
    play(controller, PLANT.sample_noise(1, batch=256), x, lambda x, u: quadratic(x, u))

    def counting(x, u):
        points.append(len(x))
        return quadratic(x, u)

    play(controller, PLANT.sample_noise(1, batch=256), x, counting)
    for w in PLANT.sample_noise(20, batch=256):
        points.clear()
        u = controller(x)
        x, before = PLANT.step(x, u, w), x
        with HostReads() as reads:
            record = controller.update(before, u, x, counting)
        ordinary += not record.new_epoch.any() and reads.count == 1
        assert sum(points) == 5
    assert ordinary >= 18


def test_a_monitor_shows_its_regret(tmp_path):
    controller, cost = copies(16), costs.Quadratic(1, 0.1)
    x, paid = torch.zeros(16, 2), 0
    with Monitor(tmp_path, controller) as monitor:
        for w in PLANT.sample_noise(100, batch=16):
            u = controller(x)
            x, before = PLANT.step(x, u, w), x
            monitor.log(record := controller.update(before, u, x, cost))
            paid += record.cost.mean().item()
    true = paid - fixed_costs(PLANT, PLANT.lqr(1, 0.1), cost, 100, batch=16).sum(0).mean().item()
    assert curves(tmp_path)["regret/estimated"][100] == pytest.approx(true, rel=0.3)


def test_what_does_not_go_with_it_is_refused():
    with pytest.raises(ValueError, match="needs a batch"):
        AdaptiveController(2, 1, shared=True)
    with pytest.raises(ValueError, match="gain must have shape"):
        AdaptiveController(2, 1, batch=3, shared=True, gain=torch.zeros(3, 1, 2))
    with pytest.raises(ValueError, match="lower batch"):
        copies(10**9)


@pytest.mark.slow
def test_the_example_s_switches_follow_its_change_of_cost(tmp_path):
    example("many_copies").train(copies=16, logdir=tmp_path)
    found = curves(tmp_path)
    switches, memory = found["0_overview/switches"], found["experts/memory"]
    assert switches[100] == switches[300] < switches[500] and switches[750] == switches[900]
    assert memory[300] == memory[900] == 4 < np.median([memory[t] for t in range(350, 600, 25)])
    assert 900 in found["0_overview/regret"]


def test_many_copies_do_not_take_their_feedback_for_a_stronger_plant():
    motor = load_plant("dc_motor")
    controller = AdaptiveController(2, 1, batch=512, shared=True, seed=0)
    simulate(motor, controller, costs.InputConvexNetwork(2, 1), 200, **QUIET)
    assert controller.diagnose() == []


def test_copies_find_a_dead_time_with_no_history():
    late = LinearSystem([[0.9]], [[0.5]], noise=GaussianNoise(0.05), dead_time=3)
    controller = AdaptiveController(1, 1, batch=16, shared=True, seed=0)
    result = simulate(late, controller, costs.Tracking(costs.Quadratic(1, 0), [1]), 200, **QUIET)
    assert (result.measurements[100:] - 1).square().mean(0).sqrt().max() < 0.15
    assert [(each.code, each.member) for each in controller.diagnose()] == [("dead_time", None)]


def test_copies_take_over_from_their_fallbacks():
    controller, x = AdaptiveController(2, 1, batch=16, shared=True, seed=0), torch.zeros(16, 2)
    paid = []
    for t, w in enumerate(PLANT.sample_noise(150, batch=16)):
        theirs = x.double() @ PLANT.gain.T
        u = controller(x, fallback=theirs)
        assert t > 1 or torch.equal(u, theirs.float())
        before, x = x, PLANT.step(x, u, w)
        paid.append(controller.update(before, u, x, quadratic).cost)
    assert controller.in_charge.all() and torch.stack(paid)[50:].mean() < 1.12 * BEST


@pytest.mark.filterwarnings("ignore:plant_changed")
@pytest.mark.parametrize("seed", [0, 2])
def test_a_change_that_all_the_copies_meet_is_learned(seed):
    controller = copies(32)
    x = play(controller, PLANT.sample_noise(150, seed, 32))[1]
    stronger = PLANT.replace(B=4 * PLANT.B)
    x = play(controller, PLANT.sample_noise(150, seed + 1, 32), x, plant=stronger)[1]
    assert (controller.model()[1] - stronger.B).abs().max() < 0.2 and x.abs().max() < 20


def test_a_huge_fleet_learns_from_a_sample_and_fills_in_any_copy(monkeypatch):
    monkeypatch.setattr(sizes, "MOST_TEACHERS", 8)
    monkeypatch.setattr(sizes, "HUGE_FLEET", 16)
    plant, options = load_plant("dc_motor"), {"shared": True, "missing": "predict", "seed": 0}
    fleet = AdaptiveController(2, 1, batch=30, **options)
    result = simulate(plant, fleet, quadratic, 300, regret=False, progress=False)
    best = fixed_costs(plant, plant.lqr(1, 0.1), quadratic, 300, batch=30)
    assert result.costs[150:].mean() < 1.03 * best[150:].mean()
    assert fleet.state_dict()["moments.rows"] <= 8 * 300

    x, u = result.states[-1], fleet(result.states[-1])
    unread = (x_next := plant.step(x, u)).clone()
    unread[1] = torch.nan  # which is not in the sample
    assert not fleet.update(x, u, unread, quadratic).skipped.any()
    assert (fleet(unread) - fleet(x_next))[1].abs() < 0.2 * result.actions.std()

    few = AdaptiveController(2, 1, batch=3, **options)
    few.load_state_dict(fleet.state_dict())
    torch.testing.assert_close(few.gain[0], fleet.gain[0])
    fleet.load_state_dict(few.state_dict())
    assert fleet(x_next).isfinite().all()


def test_a_quarter_of_a_million_copies_are_within_the_limit_on_size():
    assert AdaptiveController(4, 2, batch=2**18, shared=True).batch == 2**18


def test_the_order_of_a_fleet_s_memory_changes_nothing(monkeypatch):
    def actions():
        controller = copies(100, dtype=torch.float64, limits=(-9, 9))
        return play(controller, PLANT.sample_noise(30, batch=100))[0]

    by_copy = actions()
    monkeypatch.setattr(fleets, "MANY_COPIES", 100)
    torch.testing.assert_close(actions(), by_copy, rtol=1e-6, atol=1e-6)


def test_a_plan_is_stored_only_once_one_has_been_made():
    planned, idle = copies(3), copies(3)
    x = play(planned, PLANT.sample_noise(60, batch=3))[1]
    before = snapshot(planned)
    planned.update(x, planned(x), x, quadratic, ahead=[quadratic, costs.Quadratic(2, 1)])
    assert before["plan.moves"].numel() == 0 < planned.state_dict()["plan.moves"].numel()
    for saved in (snapshot(planned), before):
        idle.load_state_dict(saved)
        assert same_state(idle.state_dict(), saved)
