"""Runs on Gymnasium that are given no cost."""

import gymnasium
import numpy as np
import pytest
import torch
from helpers import Copies, curves

from torchalqc import LinearSystem, Monitor, costs, load_plant
from torchalqc.controllers import ControlWarning
from torchalqc.experiments.gym import (
    PlantEnv,
    RewardCost,
    controller_for,
    run_episode,
    run_vector,
)

MOTOR = load_plant("dc_motor")
OFF_CENTRE = costs.Tracking(costs.Quadratic(1, 0.1), [3.0, 0])


def played(envs, cost, steps, **options):
    controller = controller_for(envs, shared=True, seed=0)
    return run_vector(envs, controller, cost, steps, seed=0, progress=False, **options)


@pytest.mark.parametrize("noise, limit", [(1, np.inf), (0.1, 20)])
@pytest.mark.parametrize("shape", [costs.Quadratic, costs.Absolute])
@pytest.mark.parametrize("name", ["leaky_tank", "dc_motor"])
def test_rewards_are_nearly_as_good_as_the_cost(name, shape, noise, limit):
    plant = load_plant(name)
    cost = costs.Tracking(shape(1, 0.1), 2 * torch.eye(plant.dx)[0])
    envs = Copies(plant, cost, 64, noise=noise, limit=limit)
    learned, given = (played(envs, each, 300).rewards for each in (None, cost))
    assert learned.shape == (300, 64) and learned[200:].mean() / given[200:].mean() < 1.15


def test_a_plant_at_rest_finds_its_target():
    run = played(
        Copies(MOTOR, costs.Tracking(costs.Quadratic([1, 0], 0), [1, 0]), 8, noise=0), None, 200
    )
    assert (run.states[-1, :, 0] - 1).abs().max() < 0.02


def test_it_keeps_to_the_baseline_while_the_rewards_tell_nothing():
    envs = Copies(MOTOR, lambda x, u: torch.randn(len(x)), 8, limit=1)
    torch.manual_seed(0)
    run = played(envs, None, 200)
    assert run.actions.abs().max() < 0.05 and not run.learned.known


def test_a_termination_is_costly():
    falling = LinearSystem([[1.2]], [[1.0]])
    envs = Copies(falling, lambda x, u: -torch.ones(len(x)), 16, noise=0.05, limit=1, bound=1)
    ends = []
    played(envs, None, 200, callback=lambda step: ends.append(step.terminated.sum()))
    assert sum(ends[:50]) > 0 == sum(ends[50:])


def test_rewards_that_are_far_from_concave_are_reported_once():
    with pytest.warns(ControlWarning, match="far from concave") as caught:
        played(Copies(MOTOR, lambda x, u: (2 * x).cos().sum(-1), 32), None, 140)
    assert sum("concave" in str(each.message) for each in caught) == 1


def test_episodes_go_on_from_what_was_learned(tmp_path):
    env = PlantEnv(MOTOR, OFF_CENTRE, steps=100)
    controller = controller_for(env, seed=0)
    with Monitor(tmp_path, controller) as monitor:
        runs = [run_episode(env, controller, None, seed=i, monitor=monitor) for i in range(3)]
    assert runs[0].learned is runs[2].learned
    torch.testing.assert_close(runs[2].costs, -runs[2].rewards, rtol=1e-3, atol=1e-3)
    found = curves(tmp_path)
    returns = [run.rewards.sum().item() for run in runs]
    assert list(found["reward/return"].values()) == pytest.approx(returns)
    assert found["reward/fit_error"][300] < 0.01 and 300 in found["0_overview/regret"]

    restored = RewardCost(2, 1)
    restored.load_state_dict(runs[2].learned.state_dict())
    again = run_episode(env, controller_for(env, seed=0), None, 2, seed=0, learned=restored)
    assert again.costs[0].item() == pytest.approx(-again.rewards[0].item(), rel=1e-3)


def test_a_callback_sees_each_step_and_can_end_the_run():
    seen = []
    run = played(
        Copies(MOTOR, OFF_CENTRE, 3),
        OFF_CENTRE,
        50,
        callback=lambda step: seen.append(step) or step.index < 6,
    )
    assert len(run.actions) == 7 and len(run.states) == 8 and run.learned is None
    assert torch.equal(seen[4].reward, run.rewards[4]) and torch.equal(seen[4].u, run.actions[4])


def test_a_wrong_learned_cost_is_refused():
    envs = gymnasium.vector.SyncVectorEnv([lambda: PlantEnv(MOTOR, OFF_CENTRE)])
    with pytest.raises(ValueError, match=r"learned has \(dx, du\) = \(3, 1\)"):
        played(envs, None, 1, learned=RewardCost(3, 1))
    with pytest.raises(ValueError, match="pass None as the cost"):
        played(envs, OFF_CENTRE, 1, learned=RewardCost(2, 1))
