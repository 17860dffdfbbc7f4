"""Beside Stable-Baselines3's PPO and SAC, with rewards alone for all.

It counts the steps and the seconds until some episode has earned a given return. The rivals run
with their default settings. It needs `pip install stable-baselines3 "gymnasium[mujoco]"`.
"""

import argparse
import time
import warnings
from functools import partial

import gymnasium
import numpy as np
import stable_baselines3
import torch
from common import print_table
from stable_baselines3.common.callbacks import BaseCallback

from torchalqc import costs
from torchalqc.experiments.gym import controller_for, run_episode, run_vector

MOST_STEPS, COPIES = 150_000, 16
PATIENCE = 20_000  # steps, after which a cost that is not learned is taken to have failed
RETURN = 900  # of at most 1,000
PARKED = 0.5  # where the cart is wanted, on a rail from −1 to 1


def balancing():
    """It earns 1 for each step until the pole falls."""
    return gymnasium.make("InvertedPendulum-v5")


class Parking(gymnasium.Wrapper):
    """The same, less the cart's distance from a place that the learner is not told."""

    def __init__(self):
        super().__init__(balancing())

    def step(self, action):
        seen, reward, *rest = super().step(action)
        return seen, reward * max(0.0, 1 - abs(seen[0] - PARKED)), *rest


class Stopwatch(gymnasium.Wrapper):
    """Notes when an episode first earns the return. `shared` counts the steps of all copies."""

    def __init__(self, task, shared):
        super().__init__(task())
        self.shared = shared

    def reset(self, **options):
        self.earned = 0
        return super().reset(**options)

    def step(self, action):
        _, reward, *_ = outcome = super().step(action)
        self.shared["steps"] += 1
        self.earned += reward
        if self.earned >= RETURN:
            seconds = time.perf_counter() - self.shared["start"]
            self.shared.setdefault("first", (self.shared["steps"], seconds))
        return outcome


def unfinished(shared, most=MOST_STEPS):
    return "first" not in shared and shared["steps"] < most


def alone(task, shared, seed, make_cost=None):
    env, cost = Stopwatch(task, shared), make_cost and make_cost()
    controller = controller_for(env, seed=seed)
    while unfinished(shared, PATIENCE if cost else MOST_STEPS):
        run_episode(env, controller, cost, seed=MOST_STEPS * seed + shared["steps"])


def together(task, shared, seed):
    envs = gymnasium.vector.SyncVectorEnv([lambda: Stopwatch(task, shared)] * COPIES)
    controller = controller_for(envs, shared=True, seed=seed)
    options = {"seed": COPIES * seed, "callback": lambda _: unfinished(shared), "progress": False}
    run_vector(envs, controller, None, MOST_STEPS // COPIES, **options)


def rival(kind, task, shared, seed):
    class UntilItIsGood(BaseCallback):
        def _on_step(self):
            return unfinished(shared)

    kind("MlpPolicy", Stopwatch(task, shared), seed=seed).learn(MOST_STEPS, UntilItIsGood())


TASKS = {"balancing": balancing, "parking": Parking}
LEARNERS = {
    "the default": alone,
    f"the default, {COPIES} copies shared": together,
    "the default, with an untrained network": partial(
        alone, make_cost=partial(costs.InputConvexNetwork, 4, 1)
    ),
    "the default, with the guess ‖x‖² + ‖u‖²": partial(alone, make_cost=costs.Quadratic),
    "PPO": partial(rival, stable_baselines3.PPO),
    "SAC": partial(rival, stable_baselines3.SAC),
}


def time_to_the_return(learn, task, seed):
    torch.manual_seed(seed)
    shared = {"steps": 0, "start": time.perf_counter()}
    learn(task, shared, seed)
    return shared.get("first", (np.inf, np.inf))


def summary(values, digits):
    numbers = np.quantile(values, [0.5, 0, 1], method="lower")
    words = [f"{each:,.{digits}f}" if each < np.inf else "never" for each in numbers]
    return words[0] if numbers[1] == np.inf else "{} ({} to {})".format(*words)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("words", nargs="*", help="run only the learners that have one of these")
    parser.add_argument("--seeds", type=int, default=3)
    chosen, rows = parser.parse_args(), []
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for title, task in TASKS.items():
        for name, learn in LEARNERS.items():
            if any(word in name for word in chosen.words or [""]):
                found = [time_to_the_return(learn, task, seed) for seed in range(chosen.seeds)]
                steps, seconds = np.array(found).T
                rows.append([title, name, summary(steps, 0), summary(seconds, 1)])
    print_table(["task", "learner", "steps", "seconds"], rows)


if __name__ == "__main__":
    main()
