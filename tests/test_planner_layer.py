import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import torch
from torch.autograd import forward_ad, gradcheck

from torchalqc import costs
from torchalqc.nn import Planner

A = torch.tensor([[1.1, 0.4], [0.0, 0.9]], dtype=torch.float64)
B = torch.tensor([[0.1, 0.3], [0.6, -0.2]], dtype=torch.float64)
X = torch.tensor([[2.0, -1.0], [-0.3, 0.2], [-3.0, 0.5]], dtype=torch.float64)


def soft(weight):
    return lambda x, u: (weight * x).square().sum(-1).add(1).sqrt() + 0.1 * u.square().sum(-1)


@pytest.mark.parametrize("growth", [1, 2])
def test_a_quadratic_plan_is_the_riccati_law(growth):
    P = scipy.linalg.solve_discrete_are(growth * A, B, np.eye(2), 0.1 * np.eye(2))
    P = torch.tensor(P)
    gain = -torch.linalg.solve(0.1 * torch.eye(2).double() + B.T @ P @ B, B.T @ P @ A * growth)
    for horizon, terminal in ((3, lambda x: (x @ P * x).sum(-1)), (60, None)):
        plan = Planner(horizon)(growth * A, B, X, costs.Quadratic(1, 0.1), terminal=terminal)
        torch.testing.assert_close(plan.actions[:3], plan.states[:3] @ gain.T)
        assert not plan.actions.requires_grad


@pytest.mark.parametrize("cost", [soft(2), costs.Huber(1, 0.2, delta=0.3)])
def test_a_plan_within_limits_agrees_with_slsqp(cost):
    push, previous = 0.1 * torch.arange(16).view(8, 2).double().sin(), torch.tensor([0.2, 0.0])
    planner = Planner(8, limits=([-0.8, -2], 0.9), rate_limits=0.5)
    plan = planner(A, B, X, cost, push=push, previous=previous)
    moves = np.eye(16) - np.eye(16, k=-2)
    first = np.r_[previous.double(), np.zeros(14)]

    def total(actions, x):
        actions, paid = torch.tensor(actions, requires_grad=True), 0
        for u, w in zip(actions.view(8, 2), push, strict=True):
            paid, x = paid + cost(x, u), A @ x + B @ u + w
        return paid.item(), torch.autograd.grad(paid, actions)[0].numpy()

    for member, x in enumerate(X):
        expected = scipy.optimize.minimize(
            total,
            np.zeros(16),
            (x,),
            "SLSQP",
            True,
            bounds=[(-0.8, 0.9), (-2, 0.9)] * 8,
            constraints=scipy.optimize.LinearConstraint(moves, first - 0.5, first + 0.5),
            tol=1e-14,
        ).x
        np.testing.assert_allclose(plan.actions[:, member].flatten(), expected, atol=2e-5)
    assert 0.9 - 1e-8 < plan.actions.max() <= 0.9


@pytest.mark.parametrize("limits", [{}, {"limits": (-0.7, 0.9), "rate_limits": 0.5}])
def test_gradcheck(limits):
    planner = Planner(4, **limits)

    def plan(A, B, x, weight, push, previous):
        return planner(A, B, x, soft(weight), push=push, previous=previous)[:2]

    vectors = torch.tensor([[2, 1], [0.1, -0.2], [0.13, 0.27]]).double()
    inputs = [each.clone().requires_grad_() for each in (A, B, X, *vectors)]
    assert gradcheck(plan, inputs, atol=1e-4, fast_mode=True)
    assert (plan(*inputs)[0].min().item() == pytest.approx(-0.7)) == bool(limits)


def test_the_graph_does_not_grow_with_the_iterations():
    def nodes(iterations):
        plan = Planner(6, iterations=iterations)(A, B, X.clone().requires_grad_(), soft(9))
        seen, waiting = set(), [plan.actions.grad_fn]
        while waiting:
            if (node := waiting.pop()) is not None and node not in seen:
                seen.add(node)
                waiting += [each for each, _ in node.next_functions]
        return len(seen)

    with pytest.warns(RuntimeWarning, match="not converged"):
        assert nodes(1) == nodes(100)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_a_network_in_float32_in_any_mode(mode):
    torch.manual_seed(0)
    network = costs.InputConvexNetwork(2, 2, (8,))
    with mode():
        plan = Planner(5, limits=(-1, 1))(A, B, X[0].float(), [network] * 5)
    assert plan.converged and plan.actions.shape == (5, 2) and plan.states.dtype == torch.float32
    assert plan.actions.requires_grad == (mode is torch.enable_grad)
    assert network.quadratic.grad is None


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": A[:1]}, "A must have shape"),
        ({"x": X * torch.nan}, "x must be finite"),
        ({"B": B.expand(2, 2, 2)}, "different sizes"),
        ({"push": X}, "push must have shape"),
        ({"cost": [soft(1)]}, "list 4 rounds"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        Planner(4)(**{"A": A, "B": B, "x": X, "cost": soft(1)} | change)


def test_derivatives_that_would_be_wrong_are_refused():
    def first_action(pole):
        one = torch.ones(1, 1).double()
        return Planner(4)(pole.view(1, 1), one, one[0], costs.Quadratic(1, 1)).actions[0, 0]

    pole = torch.tensor(0.8, dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(first_action(pole), pole, create_graph=True)
    difference = (first_action(pole + 1e-4) - first_action(pole - 1e-4)) / 2e-4
    assert slope.item() == pytest.approx(difference.item(), rel=1e-5)
    with pytest.raises(RuntimeError, match="no second derivative"):
        slope.backward()
    with forward_ad.dual_level(), pytest.raises(NotImplementedError, match="forward-mode"):
        first_action(forward_ad.make_dual(pole.detach(), torch.ones_like(pole)))
