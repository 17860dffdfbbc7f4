"""Every formula of theory.py, against the paper's own, worked out in 30-digit decimals."""

import numpy as np
import pytest
import torch
from helpers import quadratic

from torchalqc import HiddenTransformLearner, LinearSystem, PaperController, simulate, theory
from torchalqc.experiments import best_policy, simulate_hidden
from torchalqc.plants import BoundedNoise

CONTROL = {"kappa": 1.5, "gamma": 0.4, "noise_bound": 3, "input_bound": 2, "radius": 1.2}
HIDDEN = {"diameter": 4, "transform_bound": 1.2, "noise_bound": 0.5}
SMALL = {"kappa": 1.5, "gamma": 0.8, "seed": 0}


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("memory", 18),
        ("observation_size", 88),
        ("n_experts", 12320),
        ("noise_ridge", 26244),
        ("model_ridge", 8398.08),
        ("optimism", 10336370.28909),
        ("learning_rate", 2.643295298030e-8),
        ("regret_bound", 8.453580411471e21),
        ("epoch_bound", 1243.395950217),
        ("reach", 229.6111495551),
    ],
)
def test_algorithm_1(name, value):
    theorem = theory.ControlTheorem(dx=2, du=3, horizon=1000, delta=0.1, **CONTROL)
    assert getattr(theorem, name) == pytest.approx(value, rel=1e-11, abs=0)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("optimism", 27.17454467665),
        ("ridge", 16),
        ("learning_rate", 0.008554052668584),
        ("selector_rate", 0.0003578176802195),
        ("regret_bound", 3224839.393633),
        ("epoch_bound", 41.44653167389),
    ],
)
def test_algorithm_2(name, value):
    sizes = {"action_dim": 3, "output_dim": 2, "horizon": 1000, "delta": 0.1}
    theorem = theory.HiddenTransformTheorem(**sizes, **HIDDEN)
    assert getattr(theorem, name) == pytest.approx(value, rel=1e-11, abs=0)


def test_the_covering_class_and_the_bound_on_normal_noise():
    assert theory.covering_policy_class(1.5, 0.4, 3, 1000) == pytest.approx((18, 6.161878771933))
    bound = theory.gaussian_noise_bound(np.diag([4.0, 1.0]), 1000, 0.1)
    assert bound == pytest.approx(19.90325355567)
    draws = np.random.default_rng(0).normal(size=(100, 1000, 2)) * [2, 1]
    assert np.linalg.norm(draws, axis=-1).max() < bound


@pytest.mark.parametrize("gain", [None, [[-0.4]]])
@pytest.mark.parametrize("quadratic", [False, True])
def test_the_bound_in_the_users_units(gain, quadratic):
    controller = PaperController.from_theorem(1, 1, 100, gain=gain, quadratic=quadratic, **SMALL)
    theorem, twice_kappa = controller.theorem, 1 if gain is None else 3
    scale = twice_kappa * (2 * theorem.reach * twice_kappa if quadratic else 1)
    assert controller.regret_bound == pytest.approx(2 * scale * theorem.regret_bound)
    assert controller.bound_probability == pytest.approx(0.9)


def test_only_a_theorem_gives_a_bound():
    bounded = PaperController.from_theorem(1, 1, 100, noise_bound=2, **SMALL)
    assert bounded.bound_probability == pytest.approx(0.95)
    assert (
        PaperController(1, 1, 100).regret_bound is HiddenTransformLearner(1, 1).regret_bound is None
    )


@pytest.mark.parametrize(("pole", "gain"), [(0.4, None), (1.2, [[-0.8]])])
def test_the_bounds_of_algorithm_1_hold_on_runs(pole, gain):
    plant = LinearSystem([[pole]], [[1.0]], gain=gain)
    controller = PaperController.from_theorem(
        1, 1, 200, kappa=1, gamma=0.6, gain=gain, quadratic=True, batch=4, seed=0
    )
    theorem, run = controller.theorem, simulate(plant, controller, quadratic, 200, regret=False)
    best = best_policy(plant, run.noise, quadratic, memory=theorem.memory, radius=theorem.radius)
    assert (run.costs - best.costs).sum(0).max() < controller.regret_bound
    assert run.records.new_epoch.sum(0).max() + 1 <= theorem.epoch_bound
    own = run.actions - run.states[:-1] @ plant.gain.T
    assert torch.hypot(run.states[:-1], own).max() <= theorem.reach


def test_the_bounds_of_algorithm_2_hold_on_runs():
    learner = HiddenTransformLearner.from_theorem(
        2, 1, horizon=200, transform_bound=1, noise_bound=0.3, batch=4, seed=0
    )
    noise = BoundedNoise(0.3)
    run = simulate_hidden([[0.6, -0.8]], learner, lambda y: (y[..., 0] - 2).abs(), 200, noise=noise)
    assert run.regret[-1].max() < learner.regret_bound == learner.theorem.regret_bound
    assert run.records.new_epoch.sum(0).max() + 1 <= learner.theorem.epoch_bound
