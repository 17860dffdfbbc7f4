"""Two gloo ranks on this machine. They play all the cases once, and the tests read the results."""

import copy
import subprocess
import sys
import warnings
from datetime import timedelta
from pathlib import Path

import pytest
import torch
from helpers import PLANT, make, play, quadratic, same_state, snapshot
from torch import distributed
from torch.nn.parallel import DistributedDataParallel

from torchalqc import AdaptiveController, Stabilized, costs, load_plant

MOTOR = load_plant("dc_motor")


def pooled(rank, copies=8, **options):
    group = distributed.group.WORLD
    return AdaptiveController(
        2, 1, batch=copies, shared=True, process_group=group, seed=rank, **options
    )


def learned(controller):
    """What must be the same on every rank."""
    A, B = controller.model()
    parts = A[0], B[0], controller.gain[0], controller.experts.M, controller.experts.active
    return torch.cat([each.flatten().double() for each in parts])


def run(controller, rank, rounds, plant_at=lambda t: MOTOR, cost=quadratic, spoil=None):
    x = torch.full((controller.batch, 2), 3.0 * rank).double()
    found = {"learned": [], "rows": [], "paid": []}
    for t, w in enumerate(MOTOR.sample_noise(rounds, 100 * rank, controller.batch)):
        u = controller(x)
        x, before = plant_at(t).step(x, u, w), x
        record = controller.update(before, u * torch.nan if spoil and spoil(t) else u, x, cost)
        found["learned"].append(learned(controller))
        found["rows"].append(torch.cat([before, u, x], -1))
        found["paid"].append(record.cost.mean())
    found = {name: torch.stack(values) for name, values in found.items()}
    return found | {"state": snapshot(controller), "model": controller.model()}


def probes(rank):
    """The ranks have the same seed, and see the same x."""
    group, x = distributed.group.WORLD, torch.zeros(8, 2)
    controller = AdaptiveController(2, 1, batch=8, shared=True, process_group=group, seed=0)
    return play(controller, MOTOR.sample_noise(6, batch=8), x, plant=MOTOR)[0]


def resumed(rank):
    first, second = pooled(rank), pooled(rank + 5)
    run(first, rank, 37)
    second.load_state_dict(first.state_dict())
    play(copy.deepcopy(first), MOTOR.sample_noise(9 + 9 * rank, batch=8), plant=MOTOR)
    return same_state(*(run(each, rank, 30)["state"] for each in (first, second)))


def out_of_step(rank):
    controller = pooled(rank)
    if rank:
        ahead = copy.deepcopy(controller)
        run(ahead, rank, 8)
        controller.load_state_dict(ahead.state_dict())
    with pytest.raises(RuntimeError) as caught:
        run(controller, rank, 4)
    return str(caught.value)


class Agent(torch.nn.Module):
    def __init__(self, controller):
        super().__init__()
        self.encoder, self.controller = torch.nn.Linear(2, 1), controller
        self.cost = costs.Learned(2, 1, seed=0)

    def forward(self, x):
        return self.encoder(x)


def kept_under_ddp(rank):
    found = {}
    kinds = {
        "adaptive": make("adaptive", rank),
        "paper": make("paper", rank, optimizer=lambda M: torch.optim.Adam(M, 0.01)),
        "stabilized": Stabilized(make("paper", rank), 0.1 * rank * PLANT.gain),
    }
    for name, controller in kinds.items():
        agent, noise = Agent(controller), PLANT.sample_noise(30, rank)
        play(controller, noise)
        agent.cost.observe(noise, noise[:, :1], noise.square().sum(-1))
        before = snapshot(controller), snapshot(agent.cost)
        wrapped = DistributedDataParallel(agent)
        for _ in range(2):
            wrapped(torch.ones(2)).sum().backward()
        found[name] = all(map(same_state, before, (snapshot(controller), snapshot(agent.cost))))
    return found


def flipped(t):
    return MOTOR.replace(B=-MOTOR.B) if t >= 150 else MOTOR


def work(rank, folder):
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    distributed.init_process_group(
        "gloo", (folder / "store").as_uri(), timedelta(seconds=120), 2, rank
    )
    apart = costs.Tracking(costs.Quadratic(1, 0.1), [4.0 * rank, 0])
    found = {
        "plain": run(pooled(rank, 8 + 4 * rank), rank, 128),
        "targets": run(pooled(rank), rank, 200, cost=apart),
        "skipped": run(pooled(rank), rank, 100, spoil=lambda t: rank and t % 9 < 3),
        "changed": run(pooled(rank), rank, 400, flipped),
        "probes": probes(rank),
        "resumed": resumed(rank),
        "out of step": out_of_step(rank),
        "ddp": kept_under_ddp(rank),
    }
    torch.save(found, folder / f"{rank}.pt")
    distributed.destroy_process_group()


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    torch.multiprocessing.spawn(work, (folder,), 2)
    found = [torch.load(folder / f"{rank}.pt") for rank in range(2)]
    return {case: [each[case] for each in found] for case in found[0]}


@pytest.mark.parametrize("case", ["plain", "targets", "skipped", "changed"])
def test_the_ranks_hold_the_same_learner_in_every_round(ranks, case):
    first, second = ranks[case]
    assert torch.equal(first["learned"][1:], second["learned"][1:])  # from the first exchange
    assert first["learned"][-1].count_nonzero() > 8


def test_the_model_is_that_of_all_their_rows(ranks):
    rows = torch.cat([each["rows"].flatten(0, 1) for each in ranks["plain"]])
    state = ranks["plain"][0]["state"]
    assert state["moments.rows"].item() == len(rows) == 128 * 20
    levels = rows[:, :3] - state["moments.origin"][0]
    torch.testing.assert_close(state["moments.products"][0, 1:4, 1:4], levels.T @ levels)
    assert (ranks["plain"][0]["model"][1][0] - MOTOR.B).abs().max() < 0.1


def test_the_slow_experts_learn_the_mean_of_their_costs(ranks):
    state = ranks["targets"][0]["state"]
    slope, aim = state["experts.slopes"][0, 0, 0], state["plants.aim"][0, 0, 0]
    assert (aim - slope / 2).item() == pytest.approx(2, abs=0.3)


def test_they_follow_a_change_of_the_plant(ranks):
    for each in ranks["changed"]:
        assert each["paid"][300:].mean() < 1.15 * each["paid"][50:150].mean()


def test_their_probes_differ(ranks):
    assert not torch.equal(*ranks["probes"])


def test_a_checkpoint_resumes_exactly_and_a_copy_learns_alone(ranks):
    assert all(ranks["resumed"])


def test_ranks_that_are_out_of_step_are_told_so(ranks):
    assert all("the ranks have played [2, 10] rounds" in each for each in ranks["out of step"])


def test_distributed_data_parallel_leaves_each_rank_its_own_learning(ranks):
    assert ranks["ddp"][1] == {"adaptive": True, "paper": True, "stabilized": True}


def test_what_is_not_a_shared_group_is_refused():
    with pytest.raises(ValueError, match="process_group needs shared=True"):
        AdaptiveController(2, 1, batch=2, process_group=object())
    with pytest.raises(TypeError, match="process_group must be"):
        AdaptiveController(2, 1, batch=2, shared=True, process_group="gloo")


@pytest.mark.slow
def test_the_example_runs_under_torchrun():
    script = Path(__file__).parents[1] / "examples" / "many_processes.py"
    local = ["--nproc-per-node=2", "--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0"]
    command = [sys.executable, "-m", "torch.distributed.run", *local, "--local-addr=127.0.0.1"]
    done = subprocess.run([*command, script], capture_output=True, text=True, timeout=300)
    gains = [line.partition("gain")[2] for line in done.stdout.splitlines() if "Rank" in line]
    assert len(gains) == 2 and gains[0] == gains[1], done.stderr
