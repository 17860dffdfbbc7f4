import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env
from helpers import PLANT, Copies, make, quadratic

from torchalqc import Stabilized, load_plant
from torchalqc.controllers import PID, ExploreThenCommit, FixedGain, TrueModelGPC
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


@pytest.mark.parametrize("final", [True, False])
def test_a_simulator_in_torch_may_reuse_its_buffers_and_lose_its_last_states(final):
    motor = load_plant("dc_motor")
    envs = Copies(motor, quadratic, 32, bound=3, final=final)
    controller = controller_for(envs, shared=True, seed=0)
    run = run_vector(envs, controller, quadratic, 100, progress=False)
    torch.testing.assert_close(run.rewards, -quadratic(run.states[:-1], run.actions))
    restarted = (run.states[1:] == 0).all(-1)
    assert restarted.any() and torch.equal(run.records.skipped, restarted & (not final))
    assert (controller.model()[1] - motor.B).abs().max() < 0.1


def test_an_environment_may_write_into_its_action():
    class Scaling(PlantEnv):
        def step(self, action):
            action *= 2
            return super().step(action)

    gain = FixedGain(2, 1, gain=PLANT.gain / 2, dtype=torch.float64)
    run = run_episode(Scaling(PLANT, quadratic, steps=5), gain, quadratic, seed=0)
    torch.testing.assert_close(run.actions, run.states[:-1] @ PLANT.gain.T / 2)


def pair(mode, steps=(6, 9)):
    makers = [lambda n=n: PlantEnv(PLANT, quadratic, steps=n) for n in steps]
    return gymnasium.vector.SyncVectorEnv(makers, autoreset_mode=mode)


@pytest.mark.parametrize(
    "build",
    [
        lambda: PID(2, 1, kp=[[0.1, 0]], ki=[[0.1, 0]], initial_action=0.5, batch=2),
        lambda: TrueModelGPC(PLANT, batch=2),
        lambda: ExploreThenCommit(2, 1, 10, explore=3, gain=PLANT.gain, batch=2, seed=0),
        lambda: Stabilized(make("paper", batch=2), 0 * PLANT.gain),
    ],
)
def test_every_kind_of_controller_begins_each_episode_afresh(build):
    envs = gymnasium.wrappers.vector.DictInfoToList(pair("SameStep", (8, 20)))
    controller = build()
    at_rest = float(isinstance(controller, PID)) / 2
    run = run_vector(envs, controller, quadratic, 10, seed=0)
    assert not run.states[8, 0].any() and run.actions[8, 0].item() == at_rest
    assert not run.records.skipped.any()


def test_a_user_s_controller_that_cannot_reset_one_copy_is_warned_of():
    class Idle:
        def __call__(self, x):
            return 0 * x[:, :1]

        def update(self, *data):
            pass

        def reset(self):
            pass

    with pytest.warns(RuntimeWarning, match="the controller was not told"):
        assert run_vector(pair("SameStep"), Idle(), quadratic, 7).costs.shape == (7, 2)


def test_options_reach_every_episode_or_it_warns():
    options, gain = {"x0": [5, 5]}, FixedGain(2, 1, batch=2)
    run = run_vector(pair("Disabled"), gain, quadratic, 8, options=options)
    assert run.states[6, 0].tolist() == [5, 5]
    with pytest.warns(UserWarning, match="first episode"):
        run_vector(pair("NextStep"), gain, quadratic, 8, options=options)
    assert gymnasium.make(
        gymnasium.envs.registration.EnvSpec("P-v0", PlantEnv),
        system=PLANT,
        cost=quadratic,
        render_mode=None,
    )
