"""The default's state map and experts, each against its plain definition."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import torch

from torchalqc import nn

DX, DU, DZ, MEMORY, DEPTH = 3, 2, 5, 4, 128


@pytest.fixture
def loop(normal):
    A, B, K = 0.4 * normal(DX, DX), normal(DX, DU), 0.05 * normal(DU, DX)
    root = torch.linalg.cholesky(torch.cov(normal(DX, 9)))
    lift = torch.cat([torch.eye(DX), K])
    to_noise = torch.stack([lift @ (A + B @ K).matrix_power(k) for k in range(DEPTH)])
    to_action = torch.cat([torch.eye(DZ)[None, :, DX:], to_noise[:-1] @ B])
    state_map = nn.ClosedLoopStateMap(DX, DU, DZ, MEMORY, depth=DEPTH, modes=DX)
    state_map.set_response(to_noise[None], to_action[None], root[None])
    return A, B, K, root, state_map


def definite(normal, size):
    half = normal(size, 2 * size)
    return half @ half.T


def test_the_state_map_is_the_simulated_loop(normal, loop):
    A, B, K, _, state_map = loop
    M, noise, x = normal(MEMORY, DU, DX), normal(DEPTH, DX), torch.zeros(DX).double()
    for t in range(DEPTH + 1):
        u = K @ x + sum(M[h] @ noise[t - 1 - h] for h in range(min(t, MEMORY)))
        if t < DEPTH:
            x = A @ x + B @ u + noise[t]
    torch.testing.assert_close(state_map(M[None, None], noise[None])[0, 0], torch.cat([x, u]))
    assert torch.autograd.gradcheck(state_map.covariance, M[None, None].requires_grad_())


def test_the_state_map_has_the_covariance_of_the_closed_loop(normal, loop):
    A, B, K, root, state_map = loop
    M = 0.3 * normal(MEMORY, DU, DX)
    # The same loop with the last four disturbances in its state, solved by scipy.
    action = torch.cat([K, *M], 1).numpy()
    whole = np.eye(15, k=-3)
    whole[:6] = 0
    whole[:3] = np.c_[A, np.zeros((3, 12))] + B.numpy() @ action
    entry = np.r_[np.eye(3), np.eye(3), np.zeros((9, 3))] @ root.numpy()
    lift = np.r_[np.eye(3, 15), action]
    expected = lift @ scipy.linalg.solve_discrete_lyapunov(whole, entry @ entry.T) @ lift.T
    np.testing.assert_allclose(state_map.covariance(M[None, None])[0, 0], expected, rtol=1e-7)


def test_a_replay_gives_the_covariance_under_that_noise(normal, loop):
    state_map, M = loop[-1], 0.3 * normal(1, 1, MEMORY, DU, DX)
    noise = torch.sin(torch.arange(3000)[:, None] / 3 + torch.arange(DX)) + 0.3 * normal(3000, DX)
    state_map.replay(noise[None], torch.ones(1, 3000).double())
    windows = noise.unfold(0, DEPTH, 1).mT
    expected = torch.cov(torch.stack([state_map(M, w[None])[0, 0] for w in windows], 1))
    assert (state_map.covariance(M)[0, 0] - expected).norm() < 0.02 * expected.norm()


@pytest.mark.parametrize("coloured", [False, True])
def test_the_fused_gradient_in_M_is_autograd_through_the_state_map(normal, loop, coloured):
    state_map, hessian = loop[-1], definite(normal, DZ)
    if coloured:
        state_map.replay(normal(1, 500, DX).cumsum(1), torch.ones(1, 500).double())
    taps = normal(1, 2, DX, MEMORY * DU).requires_grad_()
    loss = (hessian * state_map.covariance(state_map._policy(taps))).sum() / 2
    torch.testing.assert_close(
        state_map._gradient(taps, hessian), torch.autograd.grad(loss, taps)[0]
    )


def test_steps_on_M_reach_the_minimum_of_the_cost_less_the_bonus(normal, loop):
    state_map, planned = loop[-1], definite(normal, DZ)
    experts, hessian = nn.NewtonExperts(state_map, [0.5]), planned + definite(normal, DZ) / 4
    ample = torch.tensor([1e9]).double()
    bonus = normal(*experts.M.shape)
    experts.begin_epoch(state_map, planned[None], bonus, bonus_cost=ample, policy_cost=ample)
    for _ in range(200):
        rates = experts.advance(torch.tensor([True]))
        experts.step_policies(state_map, hessian[None, None], hessian[None, None], rates)

    def slope(hessian, M):
        M = M.clone().requires_grad_()
        return torch.autograd.grad((hessian * state_map.covariance(M)).sum() / 2, M)[0]

    anchor = slope(planned, 0 * experts.M)
    torch.testing.assert_close(slope(hessian, experts.M), bonus + anchor, atol=1e-5, rtol=1e-5)


def step_towards(experts, target, hessian, **options):
    gradient = (experts.F.flatten(2) - target) @ hessian
    rates = experts.advance(torch.tensor([True]))
    experts.step_offsets(gradient, hessian.expand(1, -1, -1, -1), rates, **options)


def test_an_expert_holds_the_mean_of_the_targets_that_it_remembers(normal, loop):
    experts, hessian = nn.NewtonExperts(loop[-1], [0, 0.3, 1]), definite(normal, DU)[None]
    targets = normal(40, DU)
    for target in targets:
        step_towards(experts, target, hessian, trust=0 * hessian)
    weights = torch.arange(2.0, 42).double(), 0.7 ** torch.arange(39.0, -1, -1).double()
    expected = [weight @ targets / weight.sum() for weight in weights] + [targets[-1]]
    torch.testing.assert_close(experts.F[0, :, :, 0], torch.stack(expected), atol=1e-5, rtol=0)


def test_a_bounded_step_solves_its_quadratic_program(normal, loop):
    hessian, bound = definite(normal, DU), torch.ones(1, 1, DU).double()
    for target in 2 * normal(10, DU):
        experts, limits = nn.NewtonExperts(loop[-1], [1]), (torch.eye(DU).double()[None], -bound)
        step_towards(experts, target, hessian[None], trust=0 * hessian, bounds=(*limits, bound))
        root = torch.linalg.cholesky(hessian).T
        expected = scipy.optimize.lsq_linear(root, root @ target, (-1, 1), "bvls").x
        np.testing.assert_allclose(experts.F.flatten(), expected, atol=1e-6)


def test_a_step_between_nearly_parallel_bounds_holds_only_the_one_that_binds(loop):
    rows = torch.tensor([[-2.06, 2.07], [-9.03, 8.9]]).double()
    low, high = torch.tensor([[[[0.6, 12.0]]], [[[7.1, 19.5]]]]).double()
    experts, hessian = nn.NewtonExperts(loop[-1], [1]), torch.eye(DU).double()[None]
    step_towards(experts, 0.0, hessian, trust=0 * hessian, bounds=(rows[None], low, high))
    nearest_on_the_second = 12 * rows[1] / rows[1].square().sum()
    torch.testing.assert_close(experts.F.flatten(), nearest_on_the_second, atol=1e-6, rtol=0)
