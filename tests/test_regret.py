import numpy as np
import pytest
import scipy.optimize
import torch
from helpers import PLANT, fixed_costs, quadratic

from torchalqc import costs
from torchalqc.experiments import best_linear_gain, best_policy

NOISE = PLANT.sample_noise(300)


def affine_trajectory(memory):
    """z = offset + columns · vec(M) for the whole run, by plain simulation."""

    def trajectory(M):
        x, w, z = np.zeros(2), NOISE.numpy(), []
        for t in range(len(w)):
            u = PLANT.gain.numpy() @ x + sum(M[h] @ w[t - 1 - h] for h in range(min(t, memory)))
            z.append(np.r_[x, u])
            x = PLANT.A.numpy() @ x + PLANT.B.numpy() @ u + w[t]
        return np.ravel(z)

    offset = trajectory(np.zeros((memory, 1, 2)))
    basis = np.eye(2 * memory).reshape(-1, memory, 1, 2)
    return offset, np.column_stack([trajectory(M) - offset for M in basis])


@pytest.mark.parametrize("radius", [None, 0.5])
def test_quadratic_against_least_squares(radius):
    offset, columns = (
        part * np.tile([1, 1, 0.1**0.5], 300).reshape(-1, *[1] * (part.ndim - 1))
        for part in affine_trajectory(4)
    )

    def solve(multiplier):
        return np.linalg.solve(columns.T @ columns + multiplier * np.eye(8), -columns.T @ offset)

    multiplier = radius and scipy.optimize.brentq(
        lambda m: np.linalg.norm(solve(m)) - radius, 0, 1e6
    )
    M = solve(multiplier or 0)
    found = best_policy(PLANT, NOISE, quadratic, memory=4, radius=radius)
    assert found.converged
    assert found.costs.sum().item() == pytest.approx(np.sum((offset + columns @ M) ** 2), rel=1e-6)
    np.testing.assert_allclose(found.parameters.ravel(), M, atol=5e-3)


def test_absolute_against_linear_programming():
    offset, columns = affine_trajectory(4)
    slack = -np.eye(len(offset))
    program = scipy.optimize.linprog(
        np.r_[np.zeros(8), np.tile([1, 1, 0.1], 300)],
        np.block([[columns, slack], [-columns, slack]]),
        np.r_[-offset, offset],
        bounds=(None, None),
    )
    found = best_policy(PLANT, NOISE, costs.Absolute(1, 0.1), memory=4)
    assert found.converged and found.costs.sum().item() == pytest.approx(program.fun, rel=2e-5)


def test_the_best_gain_against_a_derivative_free_search_and_the_default_policy_class():
    cost = costs.Drifting(costs.Huber(1, 0.1))
    found = best_linear_gain(PLANT, NOISE, cost)

    def total(gain):
        x, z = torch.zeros(2).double(), []
        for w in NOISE:
            z.append(x)
            x = (PLANT.A + PLANT.B @ torch.tensor(gain)[None]) @ x + w
        return cost.over(torch.stack(z), torch.stack(z) @ torch.tensor(gain)[:, None]).sum().item()

    search = scipy.optimize.minimize(total, [-1.0, -2.0], method="Nelder-Mead")
    assert found.costs.sum().item() == pytest.approx(search.fun, rel=1e-6)
    replayed = fixed_costs(PLANT, found.parameters, cost, 300, dtype=torch.float64)
    torch.testing.assert_close(replayed, found.costs)
    assert best_policy(PLANT, NOISE, cost).costs.sum() <= found.costs.sum()


def test_a_batch_is_solved_member_by_member():
    noise, weights = PLANT.sample_noise(200, batch=2), torch.tensor([[1.0, 1], [9, 0.1]])
    together = best_policy(PLANT, noise, costs.Huber(weights), memory=3)
    for i in range(2):
        alone = best_policy(PLANT, noise[:, i], costs.Huber(weights[i]), memory=3)
        assert together.costs[:, i].sum().item() == pytest.approx(
            alone.costs.sum().item(), rel=1e-6
        )


def test_a_float32_network_can_be_the_cost():
    torch.manual_seed(0)
    layer = torch.nn.Linear(2, 4)
    found = best_policy(PLANT, NOISE, lambda x, u: quadratic(layer(x), u))
    assert found.converged and layer.weight.grad is None


def test_a_comparator_that_has_not_converged_says_so():
    with pytest.warns(RuntimeWarning, match="not converged"):
        assert not best_policy(PLANT, NOISE, costs.Absolute(), iterations=1).converged
