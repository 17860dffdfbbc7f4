"""`rates`, `probe_scale`, `selector` and `estimator`: the parts that a researcher may replace."""

import copy

import pytest
import torch
from helpers import PLANT, fixed_costs, make, play, quadratic, run, same_state, snapshot

from torchalqc import costs, nn
from torchalqc.controllers import Estimate

NOISE = PLANT.sample_noise(200)


class InTurn(torch.nn.Module):
    """Plays the experts one after another, and keeps the losses that it is told."""

    def __init__(self, n_experts, batch):
        super().__init__()
        self.n_experts, self.losses = n_experts, []
        self.register_buffer("active", torch.zeros(batch or 1, dtype=torch.int64))

    def update(self, losses):
        self.losses.append(losses)
        self.active = (self.active + 1) % self.n_experts


def ridge(moments):
    uncertainty = (moments.gram + torch.eye(moments.gram.shape[-1])).inverse()
    coefficients = uncertainty @ moments.cross
    residual = moments.squares - moments.cross.mT @ coefficients
    return Estimate(coefficients, uncertainty, residual / moments.rows.view(-1, 1, 1))


def test_the_rates_say_how_soon_a_new_setpoint_is_followed():
    phases = [costs.Tracking(costs.Quadratic([1, 0], 0.1), [level, 0]) for level in (0, 20)]
    slow, quick = (
        run(PLANT, costs.Switching(phases, 300), 340, batch=4, rates=[rate])
        for rate in (0.002, 0.5)
    )
    assert slow[0].experts.M.shape[1] == 1 and slow[0].settings()["rates"] == [0.002]
    assert slow[1].states[-10:, :, 0].mean() < 8 and quick[1].states[-10:, :, 0].mean() > 18


def test_probe_scale_is_a_factor_on_the_probes():
    def first_probe(scale):
        controller = make("adaptive", probe_scale=scale, dtype=torch.float64)
        x = play(controller, NOISE[:2])[1]
        return (controller(x) - PLANT.gain @ x).item()

    assert first_probe(1) and first_probe(0.25) == pytest.approx(first_probe(1) / 4)


@pytest.mark.parametrize("batch", [None, 3])
def test_a_selector_is_told_of_every_block_and_its_choice_is_played(batch):
    controller, result = run(PLANT, costs.Drifting(quadratic), 100, batch=batch, selector=InTurn)
    assert result.records.active_expert.unique().tolist() == [0, 1, 2, 3]
    assert torch.equal(controller.experts.active, controller.selector.active)
    losses = torch.stack(controller.selector.losses)
    assert losses.shape[1:] == (batch or 1, 4) and losses.min() == 0 and 0 < losses.max() <= 1


@pytest.mark.parametrize("batch", [None, 3])
@pytest.mark.parametrize("kind", [nn.MultiplicativeWeights, nn.BFPL])
def test_a_shipped_selector_resumes_from_a_checkpoint(kind, batch):
    def build(seed):
        return make("adaptive", batch=batch, selector=lambda n, b: kind(n, 50, seed=seed, batch=b))

    first, second, noise = build(0), build(1), PLANT.sample_noise(120, batch=batch)
    x = play(first, noise[:60])[1]
    second.load_state_dict(snapshot(first))
    for twin in (second, copy.deepcopy(first), first):
        play(twin, noise[60:], x)
        assert same_state(snapshot(twin), snapshot(second))


@pytest.mark.parametrize("history", [None, 2])
def test_an_estimator_gives_the_model(history):
    controller, result = run(PLANT, quadratic, 500, batch=4, estimator=ridge, history=history)
    best = fixed_costs(PLANT, PLANT.lqr(1, 0.1), quadratic, 500, batch=4)
    assert result.costs[300:].mean() < 1.1 * best[300:].mean()

    def doubled(moments):
        found = ridge(moments)
        return found._replace(coefficients=2 * found.coefficients)

    log = result.states[:-1, 0], result.actions[:, 0], result.states[1:, 0]
    plain, other = (make("adaptive", estimator=each, history=history) for each in (ridge, doubled))
    plain.warm_start(*log), other.warm_start(*log)
    torch.testing.assert_close(other.model()[1][:2], 2 * plain.model()[1][:2])


def test_a_fit_that_is_not_finite_is_left_out_and_reported():
    def failing(moments):
        found = ridge(moments)
        return found._replace(noise=found.noise * (torch.nan if moments.rows > 60 else 1))

    controller = make("adaptive", estimator=failing)
    with pytest.warns(RuntimeWarning, match="overflow"):
        assert play(controller, NOISE)[0].isfinite().all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"rates": []}, "rates"),
        ({"rates": [2]}, "rates"),
        ({"probe_scale": -1}, "probe_scale"),
        ({"selector": nn.BFPL(4, 50)}, "selector must be a function"),
        ({"selector": lambda n, batch: None}, "selector must be a function"),
        ({"estimator": 3}, "estimator must be a function"),
        ({"estimator": lambda moments: moments.gram}, "must return an Estimate"),
        ({"estimator": lambda moments: Estimate(*moments[:3])}, "coefficients must be a tensor"),
    ],
)
def test_a_bad_part_is_named(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        play(make("adaptive", **options), NOISE[:8])
