import math

import numpy as np
import pytest
import scipy.optimize
import torch
from helpers import curves, same_state, snapshot
from transcriptions import algorithm_2

from torchalqc import HiddenTransformLearner, nn
from torchalqc.experiments import simulate_hidden
from torchalqc.nn.streams import RandomStream
from torchalqc.plants import BoundedNoise

Q = np.array([[1.0, -0.5, 0.2], [0.3, 0.8, -0.6]])
TARGET = torch.tensor([1.5, -1.0])


def distance(y):
    return (y - TARGET.to(y)).norm(dim=-1)


def test_agrees_with_a_literal_transcription():
    noise, draws = (
        np.random.default_rng(0).uniform(-0.3, 0.3, (400, 2)),
        RandomStream(1, 4, purpose=1),
    )

    def literal_loss(t, y):
        error = y - [math.sin(t / 20), 0.5]
        return np.linalg.norm(error), error / np.linalg.norm(error)

    expected = algorithm_2(
        Q, noise, literal_loss, lambda a: a / max(1, np.linalg.norm(a)),
        alpha=1.5, lam=0.5, eta_G=0.02, eta_M=0.2, uniform=lambda: draws.uniform(1).item(),
    )  # fmt: skip
    learner = HiddenTransformLearner(
        3,
        2,
        optimism=1.5,
        ridge=0.5,
        learning_rate=0.02,
        selector_rate=0.2,
        seed=4,
        dtype=torch.float64,
    )
    epochs, experts = 0, set()
    for t, (action, expert, new_epoch) in enumerate(expected, 1):
        a, target = learner().numpy(), torch.tensor([math.sin(t / 20), 0.5], dtype=torch.float64)
        np.testing.assert_allclose(a, action, atol=1e-9)
        record = learner.update(a, Q @ a + noise[t - 1], lambda y, c=target: (y - c).norm(dim=-1))
        assert bool(record.new_epoch) == new_epoch
        epochs, experts = epochs + new_epoch, experts | {expert}
    assert epochs > 10 and len(experts) == 6


def test_the_optimism_lemma_and_the_theorem():
    learner = HiddenTransformLearner.from_theorem(
        3, 2, horizon=500, transform_bound=1.2, noise_bound=0.5, seed=0, dtype=torch.float64
    )
    theorem, spread = learner.theorem, 0.5 * 2 * math.sqrt(8 * math.log(20_000))
    alpha = math.sqrt(3) * (spread + math.sqrt(2) * 2 * 1.2)
    assert (theorem.optimism, theorem.ridge) == pytest.approx((alpha, 4))
    assert theorem.learning_rate == pytest.approx(2 / ((alpha + 1.2) * math.sqrt(500)))
    assert theorem.selector_rate == pytest.approx(math.sqrt(math.log(6) / 500) / (4 * alpha + 4.8))
    result = simulate_hidden(Q, learner, distance, 500, noise=BoundedNoise(0.35))
    assert result.regret[-1] < theorem.regret_bound
    assert 0 < result.records.new_epoch.sum() < theorem.epoch_bound

    played = result.actions[: result.records.new_epoch.nonzero().max() + 1]
    inverse = torch.linalg.inv(4 * torch.eye(3) + played.T @ played)
    a = 3 * RandomStream(1, 0).normal(2000, 3)[0]
    true, optimistic = distance(a @ torch.tensor(Q).T), learner.optimistic_loss(a, distance)
    assert (optimistic <= true).all()
    assert (true <= optimistic + 2 * alpha * (a @ inverse * a).sum(-1).sqrt()).all()


@pytest.mark.parametrize(
    ("decisions", "constraints"),
    [
        (nn.Ball(), {"constraints": {"type": "ineq", "fun": lambda a: 1 - a @ a}}),
        (nn.Box(0, [0.5, 1, 1]), {"bounds": [(0, 0.5), (0, 1), (0, 1)]}),
        (
            nn.Simplex(),
            {"bounds": [(0, 1)] * 3, "constraints": {"type": "eq", "fun": lambda a: a.sum() - 1}},
        ),
        (nn.Projection(lambda a: a.clamp(-0.3, 0.3), 0.6), {"bounds": [(-0.3, 0.3)] * 3}),
    ],
)
@pytest.mark.slow
def test_the_default_learns_on_every_set(decisions, constraints, tmp_path):
    learner = HiddenTransformLearner(3, 2, decisions, seed=0)
    result = simulate_hidden(Q, learner, distance, 1500, noise=BoundedNoise(0.5), logdir=tmp_path)
    best = scipy.optimize.minimize(
        lambda a: np.linalg.norm(Q @ a - TARGET.numpy()), np.full(3, 0.2), **constraints
    )
    assert result.best_action.costs[0].item() == pytest.approx(best.fun, abs=1e-4)
    assert result.records.cost[750:].mean() < best.fun + 0.03
    assert curves(tmp_path)["regret/best_action"][1500] == pytest.approx(
        result.regret[-1].item(), rel=1e-4
    )


def test_without_optimism_the_learner_gets_stuck():
    regrets = [
        simulate_hidden(
            Q, HiddenTransformLearner(3, 2, optimism=optimism, seed=0), distance, 500
        ).regret[-1]
        for optimism in (0, None)
    ]
    assert regrets[0] > 500 > 3 * regrets[1]


def test_a_refused_update_changes_nothing_and_a_checkpoint_resumes():
    learner, resumed = HiddenTransformLearner(3, 2, seed=0), HiddenTransformLearner(3, 2)
    simulate_hidden(Q, learner, distance, 30)
    before = snapshot(learner)
    with pytest.raises(ValueError, match="observation must be finite"):
        learner.update(learner(), [0, np.nan], distance)
    assert same_state(before, learner.state_dict())
    resumed.load_state_dict(before)
    assert torch.equal(
        *(simulate_hidden(Q, each, distance, 30).actions for each in (learner, resumed))
    )


def test_the_minimum_of_convex_losses_is_found_past_a_local_one():
    losses = [lambda a: (a - 0.1).square().sum(-1), lambda a: 4 * (a + 0.8).square().sum(-1) - 1]
    learner = nn.MinimumLearner(1, 2, nn.Ball(), seed=0)
    for _ in range(200):
        learner.update(losses)
    assert learner().item() == pytest.approx(-0.8, abs=0.01)
