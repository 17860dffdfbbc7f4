import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import torch
from transcriptions import LiteralBFPL, P, ridge

from torchalqc import BFPL, nn
from torchalqc._linalg import product, riccati_gain, running_sum
from torchalqc.nn.streams import RandomStream


@pytest.mark.parametrize("columns", [1, 40, 200])
def test_the_product_of_tiny_matrices_is_the_usual_one(normal, columns):
    left, right = normal(5, 4, 2, 3), normal(5, 1, 3, columns)
    np.testing.assert_allclose(product(left, right), left.numpy() @ right.numpy(), atol=1e-12)


@pytest.mark.parametrize("memory", [1, 3])
def test_operator_and_policy_match_their_definitions(normal, memory):
    policy = nn.DisturbanceActionPolicy(3, 2, memory, dtype=torch.float64)
    policy.M.data.copy_(normal(1, memory, 2, 3))
    noise = normal(1, 5, 3)
    np.testing.assert_array_equal(policy.operator()[0].detach(), P(policy.M[0].detach().numpy()))
    torch.testing.assert_close(
        policy(noise)[0], sum(M @ noise[0, -1 - h] for h, M in enumerate(policy.M[0]))
    )


def test_state_map_is_exact_for_a_nilpotent_plant_and_differentiable(normal):
    A, B, M, noise = normal(3, 3).triu(1), normal(3, 2), normal(1, 3, 2, 3), normal(1, 20, 3)
    state_map = nn.TruncatedStateMap(3, 2, 3, dtype=torch.float64)
    state_map.unrolled.copy_(nn.unroll(A, B, 3))
    x = torch.zeros(3).double()
    for t in range(3, 20):
        x = A @ x + B @ sum(M[0, h] @ noise[0, t - 1 - h] for h in range(3)) + noise[0, t]
    torch.testing.assert_close(state_map(M, noise[:, -6:])[0][0], x)
    assert torch.autograd.gradcheck(lambda M: state_map(M, noise[:, -6:]), M.requires_grad_())


@pytest.mark.parametrize("diagonal", [True, False])
@pytest.mark.parametrize("memory", [1, 3])
def test_fused_step_matches_autograd_through_the_state_map(normal, diagonal, memory):
    root = normal(2, 3).abs().diag_embed() if diagonal else normal(2, 3, 3)
    bank = nn.ExpertBank(2, memory, root, dtype=torch.float64)
    state_map = nn.TruncatedStateMap(3, 2, memory, batch=2, dtype=torch.float64)
    state_map.unrolled.copy_(normal(*state_map.unrolled.shape))
    weights, noise = normal(2, *[state_map.unrolled.shape[-1]] * 2), normal(2, 2 * memory, 3)
    bank.set_bonus(weights)
    bank.M.copy_(0.3 * normal(*bank.M.shape))

    def cost(x, u):
        return x.logsumexp(-1) + u.abs().sum(-1)

    M = bank.M.transpose(0, 1).clone().requires_grad_()
    colour = torch.stack([torch.block_diag(*[each] * (2 * memory - 1)) for each in root])
    table = (weights @ nn.observation_operator(M) @ colour).flatten(-2)
    own = torch.cat([table, -table], -1).diagonal(dim1=0, dim2=2).T
    losses = cost(*state_map(M, noise)) - own
    stepped = M - 0.1 * torch.autograd.grad(losses.sum(), M)[0]
    stepped = stepped / (stepped.flatten(2).norm(dim=-1) / 1.5).clamp(min=1)[..., None, None, None]
    torch.testing.assert_close(bank.step(state_map, noise, cost, 0.1, 1.5), losses.T)
    torch.testing.assert_close(bank.M.data, stepped.transpose(0, 1))


def test_riccati_matches_scipy_with_a_cross_term(normal):
    dynamics, half = normal(4, 6), normal(6, 6)
    weights = half @ half.T
    (A, B), W = np.hsplit(dynamics.numpy(), [4]), weights.numpy()
    value = scipy.linalg.solve_discrete_are(A, B, W[:4, :4], W[4:, 4:], s=W[:4, 4:])
    expected = -np.linalg.solve(W[4:, 4:] + B.T @ value @ B, B.T @ value @ A + W[4:, :4])
    np.testing.assert_allclose(riccati_gain(dynamics, weights), expected, rtol=1e-7)


def test_ridge_keeps_its_precision_after_a_cast(normal):
    estimator, z, y = nn.RidgeEstimator(3, 2, 0.5).half(), normal(40, 3), normal(40, 2)
    for row, target in zip(z, y, strict=True):
        estimator.update(row[None], target[None])
    np.testing.assert_allclose(estimator()[0], ridge(z.numpy(), y.numpy(), 0.5), atol=1e-12)


def test_epochs_compare_determinants_that_would_overflow():
    gram = 1e200 * torch.eye(3).double()[None]
    epochs = nn.DoublingEpochs(gram)
    assert not epochs(1.25 * gram) and epochs(1.27 * gram)


def test_bfpl_matches_a_transcription_through_restarts():
    draws = RandomStream(1, 5, purpose=1)
    literal = LiteralBFPL(3, 2, 0.05, lambda n: -draws.uniform(n)[0].log().numpy())
    selector, restarts = BFPL(3, 2, seed=5), 0
    for _ in range(800):
        losses = 40.0 + np.eye(3)[literal.leader]  # against the leader, and far outside [0, 1]
        before = literal.R
        assert selector.update(losses) == literal(losses) == selector.active
        restarts += literal.R is not before
    assert restarts >= 3


def test_bfpl_has_low_regret_and_few_switches():
    selector, random = BFPL(8, 2000, seed=0, batch=20), np.random.default_rng(0)
    means, regret, switches = np.r_[0.3, [0.6] * 7], 0, 0
    for _ in range(2000):
        before = selector.active
        regret += means[before] - 0.3
        switches += selector.update(1.0 * (random.random((20, 8)) < means)) != before
    assert regret.max() < 150 and switches.max() < 30


def test_tracking_bfpl_follows_a_late_change_of_the_best_expert():
    selector, random = nn.TrackingBFPL(4, seed=0, batch=20), np.random.default_rng(0)
    for best, rounds in ((0, 3000), (3, 600)):
        means = 0.6 - 0.3 * np.eye(4)[best]
        for _ in range(rounds):
            selector.update(1.0 * (random.random((20, 4)) < means))
        assert (selector.active == best).all()
    assert selector.switches.max() < 60


def test_bfpl_refuses_bad_losses():
    selector = BFPL(3, 10, seed=0)
    for losses in ([1, 2], [1, 2, np.nan]):
        with pytest.raises(ValueError, match="losses"):
            selector.update(losses)
    assert not selector.totals.any()


def test_streams_are_normal_independent_and_follow_the_seed():
    draws = RandomStream(3, 7).normal(20_000)
    assert min(scipy.stats.kstest(row, "norm").pvalue for row in draws) > 0.01
    assert (torch.corrcoef(torch.cat([draws[:, 1:], draws[:, :-1]])).triu(1).abs() < 0.03).all()
    assert torch.equal(draws[2], RandomStream(1, 9).normal(20_000)[0])


@pytest.mark.parametrize("length", [1, 2, 7, 64, 100_000])
def test_a_running_sum_is_torch_s(length):
    values = torch.randn(2, length, 3, generator=torch.Generator().manual_seed(0)).double()
    torch.testing.assert_close(running_sum(values, 1), values.cumsum(1))
