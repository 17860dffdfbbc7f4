"""Beside Stable-Baselines3's PPO and SAC on Gymnasium's InvertedPendulum-v5.

It counts the steps and the seconds before the first episode that lasts its full 1,000 steps begins.
The comparison is not even: we are given a differentiable cost, and they only a reward. They run
with their default settings. It needs `pip install stable-baselines3 "gymnasium[mujoco]"`.
"""

import argparse
import time

import gymnasium
import numpy as np
import stable_baselines3
import torch
from common import print_table
from stable_baselines3.common.callbacks import BaseCallback

from torchalqc import costs
from torchalqc.experiments.gym import controller_for, run_episode, run_vector

TASK, MOST_STEPS, COPIES = "InvertedPendulum-v5", 100_000, 16
COST = costs.Quadratic([1, 10, 0.1, 0.1], 0.1)  # on the position, the angle and their rates


class Stopwatch(gymnasium.Wrapper):
    """Notes when the first full episode began. `shared` counts the steps of all copies."""

    def __init__(self, shared):
        super().__init__(gymnasium.make(TASK))
        self.shared = shared

    def reset(self, **options):
        self.began = self.shared["steps"], time.perf_counter() - self.shared["start"]
        return super().reset(**options)

    def step(self, action):
        *_, fell, lasted, _ = outcome = super().step(action)
        self.shared["steps"] += 1
        if lasted and not fell:
            self.shared.setdefault("first", self.began)
        return outcome


def unfinished(shared):
    return "first" not in shared and shared["steps"] < MOST_STEPS


def alone(shared, seed):
    env = Stopwatch(shared)
    controller = controller_for(env, seed=seed)
    while unfinished(shared):
        run_episode(env, controller, COST, seed=seed + shared["steps"])


def together(shared, seed):
    envs = gymnasium.vector.SyncVectorEnv([lambda: Stopwatch(shared)] * COPIES)
    controller = controller_for(envs, shared=True, seed=seed)
    while unfinished(shared):
        run_vector(envs, controller, COST, 1300, seed=seed + shared["steps"], progress=False)


def rival(kind):
    def learn(shared, seed):
        class UntilItBalances(BaseCallback):
            def _on_step(self):
                return unfinished(shared)

        kind("MlpPolicy", Stopwatch(shared), seed=seed).learn(MOST_STEPS, UntilItBalances())

    return learn


LEARNERS = {
    "the default": alone,
    f"the default, {COPIES} copies shared": together,
    "PPO": rival(stable_baselines3.PPO),
    "SAC": rival(stable_baselines3.SAC),
}


def first_full_episode(learn, seed):
    shared = {"steps": 0, "start": time.perf_counter()}
    learn(shared, seed)
    return shared.get("first", (np.inf, np.inf))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3)
    seeds, rows = range(parser.parse_args().seeds), []
    torch.set_num_threads(1)
    for name, learn in LEARNERS.items():
        found = np.array([first_full_episode(learn, seed) for seed in seeds]).T
        cells = (
            f"{np.median(each):,.{digits}f} ({each.min():,.{digits}f} to {each.max():,.{digits}f})"
            for each, digits in zip(found, (0, 1), strict=True)
        )
        rows.append([name, *cells])
    print_table(["learner", "steps", "seconds"], rows)


if __name__ == "__main__":
    main()
