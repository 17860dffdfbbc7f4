"""Steps in an unmeasured load, where the whole state is measured."""

import pytest
import torch

from torchalqc import AdaptiveController, LinearSystem, costs, simulate
from torchalqc.controllers.adaptive.model import load_step
from torchalqc.controllers.adaptive.model.replay import REPLAY, ReplayedMoments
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
    rewritten.add_load(torch.tensor([0]), load, torch.tensor([5]))
    for name in ("products", "replay", "recent"):
        torch.testing.assert_close(getattr(rewritten, name), getattr(met, name))


def steps_found(noise, z=0.0, error=0.0):
    """For rows (z, 1, noise), under a fit whose coefficient of z has this `error`."""
    rows = torch.stack([z + 0 * noise, torch.ones_like(noise), noise], -1)
    members = len(noise)
    to_white = torch.eye(3)[:, 2:].expand(members, -1, -1)
    return load_step.find(rows, 1, to_white, torch.full((members, 1, 1), error))


def test_a_step_is_told_from_noise_a_kick_growth_and_the_fit_s_own_error():
    noise = torch.randn(500, 200, generator=torch.Generator().manual_seed(0))
    age = torch.arange(200, 0, -1)
    late = (age <= 12).float()
    step = steps_found(noise + 8 * late)
    assert (step.found & (step.rounds == 12)).float().mean() > 0.99
    assert (step.jump[:, 2] - 8).abs().max() < 1.2
    assert not steps_found(noise).found.any()
    assert not steps_found(noise + 2 * (age <= 60)).found.any()
    assert not steps_found(noise + 30 * (age == 1)).found.any()
    assert not steps_found(noise + 8 * (13 - age) * late).found.any()
    ramp = torch.tensor([2.0, 3.0, 5.0, 7.0])
    assert not steps_found(torch.cat([noise, ramp.expand(500, -1)], 1)).found.any()
    assert not steps_found(noise + 8 * late, z=40 * late, error=0.2).found.any()
