import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env
from helpers import PLANT, quadratic

from torchalqc.controllers import FixedGain
from torchalqc.experiments.gym import PlantEnv, controller_for, run_episode, run_vector


@pytest.mark.filterwarnings("ignore:.*WARN")
@pytest.mark.parametrize("limits", [None, (-1, 1)])
def test_plants_pass_check_env(limits):
    check_env(PlantEnv(PLANT, quadratic, limits=limits), skip_render_check=True)


def test_an_episode_ends_when_the_environment_does():
    env = PlantEnv(PLANT, quadratic, steps=40, limits=(-2, 2))
    result = run_episode(env, controller_for(env, gain=PLANT.gain, seed=0), quadratic, seed=0)
    assert len(result.actions) == 40 and result.actions.abs().max() <= 2


@pytest.mark.slow
def test_holds_a_pendulum_upright_better_than_its_rough_gain():
    env = gymnasium.make("Pendulum-v1")
    controller = controller_for(env, dx=2, gain=[[-6.0, -0.3]], seed=0)
    episodes = [
        run_episode(
            env,
            controller,
            lambda x, u: x[..., 0] ** 2 + 0.1 * x[..., 1] ** 2 + 0.001 * u[..., 0] ** 2,
            observe=lambda seen: [np.arctan2(seen[1], seen[0]), seen[2]],
            seed=1,
            options={"x_init": 0.2, "y_init": 0.2},
        )
        for _ in range(3)
    ]
    assert max(episode.states[:, 0].abs().max() for episode in episodes) < 0.4
    assert episodes[-1].states[-50:, 0].abs().max() < 0.01
    assert episodes[-1].costs.sum() < episodes[0].costs.sum()


def test_other_spaces_are_refused():
    with pytest.raises(TypeError, match="action_space must be a Box"):
        controller_for(gymnasium.make("CartPole-v1"))


def test_a_vector_environment_gets_a_batch():
    envs = gymnasium.make_vec("Pendulum-v1", 3, vectorization_mode="sync")
    controller = controller_for(envs)
    assert envs.action_space.contains(controller(envs.reset(seed=0)[0]).numpy())
    with pytest.raises(TypeError, match="one environment"):
        run_episode(envs, controller, lambda x, u: x.sum(-1))


class FarStart(PlantEnv):
    """It has no noise, and each episode begins far from where the last one ended."""

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return super().reset(options={"x0": self.np_random.normal(0, 5, 2)})


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("mode", gymnasium.vector.AutoresetMode)
def test_no_jump_to_a_new_start_is_taken_for_a_transition(mode, shared):
    quiet = PLANT.replace(noise=torch.zeros(20, 2))
    makers = [lambda steps=steps: FarStart(quiet, quadratic, steps=steps) for steps in (5, 7, 11)]
    envs = gymnasium.vector.SyncVectorEnv(makers, autoreset_mode=mode)
    controller, given = controller_for(envs, gain=PLANT.gain, shared=shared, seed=0), []
    update = controller.update
    controller.update = lambda *data: given.append(data[:3]) or update(*data)
    result = run_vector(envs, controller, quadratic, 60, seed=0)
    x, u, x_next = (torch.stack(each)[~result.records.skipped] for each in zip(*given, strict=True))
    torch.testing.assert_close(PLANT.step(x, u), x_next)
    lost = 60 // 6 + 60 // 8 + 60 // 12 if mode == gymnasium.vector.AutoresetMode.NEXT_STEP else 0
    assert result.records.skipped.sum() == lost
    assert (controller.model()[1] - PLANT.B).abs().max() < 0.01


def test_an_action_for_a_box_of_integers_is_rounded():
    env = PlantEnv(PLANT, quadratic, steps=1)
    env.action_space = gymnasium.spaces.Box(-3, 3, (1,), np.int64)
    controller = FixedGain(2, 1, gain=[[-1.9, 0]])
    assert run_episode(env, controller, quadratic, options={"x0": [1, 0]}).actions.item() == -2
