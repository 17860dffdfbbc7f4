"""The hypotheses about the last rounds, and what a step in a load does to the data."""

import numpy as np
import pytest
import torch
from scipy import stats

from torchalqc import AdaptiveController, LinearSystem, costs, simulate
from torchalqc.controllers.adaptive import hypotheses
from torchalqc.plants import GaussianNoise

NOISE = 0.05
ROOM = LinearSystem([[0.98]], [[0.6]], noise=GaussianNoise(NOISE))


@pytest.mark.slow
def test_a_large_load_bends_neither_the_model_nor_the_loop():
    load = NOISE * torch.tensor([10.0, 50.0]).repeat_interleave(8)
    arrives = torch.arange(300)[:, None] > torch.arange(200, 248, 3)
    noise = ROOM.sample_noise(300, batch=16) + (load * arrives).unsqueeze(-1)
    controller = AdaptiveController(1, 1, batch=16, seed=0)
    run = simulate(
        ROOM.replace(noise=noise), controller, costs.Quadratic(1, 1e-3), 300, regret=False
    )
    # The load adds up while its first reading is doubted, and while the trust region doubles.
    assert (run.states[200:, :, 0].abs().amax(0) < 7 * load).all()
    assert run.states[-20:].square().mean(0).sqrt().max() < 2 * NOISE
    assert (controller.model()[1] - 0.6).abs().max() < 0.15


def explained(residuals, pushes=None, error=0.0):
    """For one measurement whose prediction is an action's `pushes`, newest round first."""
    pushes = torch.zeros_like(residuals) if pushes is None else pushes.expand_as(residuals)
    errors = hypotheses.Errors(
        seen=torch.ones_like(residuals),
        residuals=residuals.unsqueeze(1),
        effects=pushes[:, None, :, None],
        fit_error=error**2 * pushes.unsqueeze(-1) * pushes.unsqueeze(-2),
        rows=torch.full_like(residuals[:, 0], 500),
    )
    return errors, hypotheses.explain(errors, urgent=torch.zeros(len(residuals), dtype=torch.bool))


def test_a_load_is_told_from_noise_and_from_a_kick(normal):
    noise, age = normal(300, 48), torch.arange(48)
    found = explained(noise + 20 * (age < 12))[1]
    assert (found.loaded & (found.rounds == 12)).double().mean() > 0.95
    for harmless in (noise, noise + 30 * (age == 0), noise + 30 * (age % 9 == 2), 5 * noise):
        found = explained(harmless, 5 * normal(300, 48))[1]
        assert not (found.plant != hypotheses.SAME).any() and found.loaded.double().mean() < 0.02


@pytest.mark.parametrize("factor", [-1, 0, 5])
def test_a_factor_on_an_action_is_told_from_a_load_and_from_the_fit_s_own_error(normal, factor):
    pushes, since = 8 * normal(100, 48), torch.arange(48) < 20
    residuals = normal(100, 48) + ((factor - 1) * pushes + 10) * since
    found = explained(residuals, pushes)[1]
    assert (found.plant == hypotheses.RESCALED).all() and not found.loaded.any()
    always = normal(100, 48) + (factor - 1) * pushes
    assert (explained(always, pushes, error=3.0)[1].plant == hypotheses.SAME).all()


def test_the_odds_of_every_onset_are_those_of_a_normal_distribution(normal):
    residuals = 0.5 * normal(1, 10) + 2.0
    odds = hypotheses.log_odds(explained(residuals)[0], torch.tensor([False]))[
        0, hypotheses.SAME, 1
    ]
    variance, fading = hypotheses.LOADS[1]
    assert fading == np.inf
    for rounds in range(1, 11):
        r = residuals[0, :rounds].numpy()
        loaded = stats.multivariate_normal(cov=np.eye(rounds) + variance).logpdf(r)
        expected = loaded - stats.norm.logpdf(r).sum() - hypotheses.LOAD
        assert odds[rounds - 1].item() == pytest.approx(expected)


@pytest.mark.parametrize("rounds", [2, 3, 6])
@pytest.mark.parametrize("push", [-80.0, 20.0, 80.0])
def test_a_load_under_a_steady_action_is_no_change_of_the_plant(normal, rounds, push):
    """A quiet sensor makes the steady action's effect large beside the noise."""
    age = torch.arange(48)
    pushes = push + 0.1 * normal(16, 48) - 10 * (age < rounds)  # the loop has begun to answer
    found = explained(normal(16, 48) + 50 * (age < rounds), pushes)[1]
    assert (found.plant == hypotheses.SAME).all() and (found.rounds <= rounds + 1).all()
