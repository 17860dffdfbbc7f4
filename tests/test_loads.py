"""The hypotheses about the last rounds, and what a step in a load does to the data."""

import numpy as np
import pytest
import torch
from scipy import stats

from torchalqc import AdaptiveController, LinearSystem, costs, simulate
from torchalqc.controllers.adaptive.model import hypotheses
from torchalqc.controllers.adaptive.model.replay import REPLAY, ReplayedMoments
from torchalqc.controllers.adaptive.tuning import Tuning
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
    # Doubting its first readings lets the load add up for three rounds.
    assert (run.states[200:, :, 0].abs().amax(0) < 3.5 * load).all()
    assert run.states[-20:].square().mean(0).sqrt().max() < 2 * NOISE
    assert (controller.model()[1] - 0.6).abs().max() < 0.15


@pytest.mark.parametrize("half_life", [None, 300])
def test_adding_a_load_to_the_past_equals_having_met_it(half_life):
    setup = AdaptiveController(2, 1, half_life=half_life).setup
    rows = torch.randn(1, REPLAY + 50, 6, generator=torch.Generator().manual_seed(0)).double()
    rows[..., 3], rows[:, 0] = 1, torch.eye(6)[3]  # the first row is the origin of both
    load = torch.tensor([[3.0, -2.0]], dtype=torch.float64)
    rewritten, met = (ReplayedMoments(setup, load[:, :1]) for _ in range(2))
    for t, row in enumerate(rows.unbind(1)):
        rewritten.add(row)
        met._any_empty = False
        met.add(row + torch.nn.functional.pad(load, (4, 0)) * (t < rows.shape[1] - 5))
    correction = torch.nn.functional.pad(load.unsqueeze(1), (0, 0, 3, 0))
    rewritten.revise(torch.tensor([0]), correction, torch.tensor([5]), torch.ones(1).double())
    torch.testing.assert_close(rewritten.products[:, -1], met.products[:, -1])
    for name in ("replay", "recent"):
        torch.testing.assert_close(getattr(rewritten, name), getattr(met, name))


def explained(residuals, pushes=None, error=0.0):
    """For one measurement whose prediction is an action's `pushes`, newest round first."""
    pushes = torch.zeros_like(residuals) if pushes is None else pushes.expand_as(residuals)
    errors = hypotheses.Errors(
        seen=torch.ones_like(residuals),
        residuals=residuals.unsqueeze(1),
        effects=pushes[:, None, :, None],
        spread=torch.tensor([3.0], dtype=torch.float64),
        pushes=pushes.unsqueeze(1),
        fit_error=error**2 * pushes.unsqueeze(-1) * pushes.unsqueeze(-2),
        rows=torch.full_like(residuals[:, 0], 500),
    )
    return errors, hypotheses.explain(errors, Tuning().decisive_change)


def test_a_load_is_told_from_noise_and_from_a_kick(normal):
    noise, age = normal(300, 48), torch.arange(48)
    errors, found = explained(noise + 20 * (age < 12))
    assert (found.loaded & (found.rounds == 12)).double().mean() > 0.95
    assert (hypotheses.posterior(errors, found)[0][found.loaded] - 20).abs().max() < 1.2
    for harmless in (noise, noise + 30 * (age == 0), noise + 30 * (age % 9 == 2), 5 * noise):
        found = explained(harmless, 5 * normal(300, 48))[1]
        assert not (found.plant != hypotheses.SAME).any() and found.loaded.double().mean() < 0.02


@pytest.mark.parametrize("factor", [-1, 0, 5])
def test_a_factor_on_an_action_is_told_from_a_load_and_from_the_fit_s_own_error(normal, factor):
    pushes, since = 8 * normal(100, 48), torch.arange(48) < 20
    residuals = normal(100, 48) + ((factor - 1) * pushes + 10) * since
    errors, found = explained(residuals, pushes)
    assert (found.plant == hypotheses.RESCALED).all() and not found.loaded.any()
    assert (1 + hypotheses.posterior(errors, found)[1] - factor).abs().max() < 0.3
    always = normal(100, 48) + (factor - 1) * pushes
    assert (explained(always, pushes, error=3.0)[1].plant == hypotheses.SAME).all()


def test_the_odds_of_every_onset_are_those_of_a_normal_distribution(normal):
    residuals = 0.5 * normal(1, 10) + 2.0
    odds = hypotheses.log_odds(explained(residuals)[0])[0, hypotheses.SAME, 1]
    variance, fading = hypotheses.LOADS[1]
    assert fading == np.inf
    for rounds in range(1, 11):
        r = residuals[0, :rounds].numpy()
        loaded = stats.multivariate_normal(cov=np.eye(rounds) + variance).logpdf(r)
        expected = loaded - stats.norm.logpdf(r).sum() - hypotheses.LOAD
        assert odds[rounds - 1].item() == pytest.approx(expected)
