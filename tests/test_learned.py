"""`costs.Learned`."""

import copy
import math

import pytest
import torch

from torchalqc import costs
from torchalqc.costs import convex_fit

TURN = torch.tensor([[1.0, 0.5, 0], [-0.5, 1, 0.3], [0.2, 0, 1]])
CONVEX = {
    "quadratic": lambda x, u: (x - 1).square().sum(-1) + 0.001 * u.square().sum(-1),
    "absolute": lambda x, u: (x - 0.7).abs().sum(-1) + 0.1 * u.abs().sum(-1),
    "turned": lambda x, u: ((x - 0.3) @ TURN.to(x)).abs().sum(-1) + 0.1 * u.square().sum(-1),
}
OTHERS = {
    "concave": lambda x, u: -x.square().sum(-1),
    "two wells": lambda x, u: (x[..., 0].abs() - 1).square(),
    "waves": lambda x, u: (3 * x).cos().sum(-1),
}


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def taught(true, calls=8, rows=64, cost=None, scales=(1, 1)):
    cost = cost or costs.Learned(3, 1, seed=0)
    for _ in range(calls):
        x, u = torch.randn(rows, 3).double(), torch.randn(rows, 1).double()
        cost.observe(scales[0] * x, scales[1] * u, true(x, u))
    return cost


def error(cost, true):
    x, u = torch.randn(1000, 3), torch.randn(1000, 1)
    return ((cost(x, u) - true(x, u)).square().mean().sqrt() / true(x, u).std()).item()


@pytest.mark.parametrize("rows", [1, 64])
@pytest.mark.parametrize("name", CONVEX)
def test_it_finds_a_convex_cost(name, rows):
    cost = taught(CONVEX[name], 512 // rows, rows)
    assert error(cost, CONVEX[name]) < (1e-4 if name == "quadratic" else 0.05)
    assert cost.known and cost.error < 0.05 and cost.misfit() < 0.01


@pytest.mark.parametrize("name", OTHERS)
def test_it_stays_convex_and_tells_of_a_cost_that_is_not(name):
    cost = taught(OTHERS[name])
    assert costs.check_convexity(cost, 3, 1, dtype=torch.float64) is None
    assert cost.misfit() > 0.25


def test_noise_is_averaged_and_is_no_misfit():
    true = CONVEX["quadratic"]
    cost = taught(lambda x, u: true(x, u) + 4 * torch.randn(len(x)), 32)
    assert error(cost, true) < 0.2 and cost.misfit() < 0.05 and 0.4 < cost.error < 0.9


@pytest.mark.parametrize("values", [torch.randn, torch.ones])
def test_values_that_tell_nothing_leave_it_flat_and_unknown(values):
    cost = taught(lambda x, u: values(len(x)))
    assert not cost.known and math.isnan(cost.error)
    assert cost(torch.randn(9, 3), torch.randn(9, 1)).std() < 1e-9


def test_no_unit_matters():
    true, x, u = CONVEX["absolute"], torch.randn(9, 3).double(), torch.randn(9, 1).double()
    found = []
    for of_x, of_u, of_cost in [(1, 1, 1), (2.0**20, 2.0**-20, 2.0**-30)]:
        torch.manual_seed(1)
        cost = taught(lambda x, u, c=of_cost: c * true(x, u), scales=(of_x, of_u))
        found.append(cost(of_x * x, of_u * u) / of_cost)
    torch.testing.assert_close(*found, rtol=1e-6, atol=1e-6)


def test_it_follows_a_cost_that_changes():
    cost = taught(CONVEX["absolute"], 40)
    assert error(taught(CONVEX["turned"], 100, cost=cost), CONVEX["turned"]) < 0.05


def test_a_transient_does_not_spoil_it_near_the_least_cost():
    true, cost = CONVEX["absolute"], costs.Learned(3, 1, seed=0)
    x, u = 1000 * torch.randn(20, 3), torch.randn(20, 1)
    cost.observe(x, u, true(x, u) + 1e-3 * x.square().sum(-1))
    assert error(taught(true, cost=cost), true) < 0.1


def test_a_slope_ends_beyond_the_data():
    cost = taught(lambda x, u: -x[..., 0])
    along = cost(torch.arange(100.0)[:, None] * torch.eye(3)[0], torch.zeros(100, 1))
    assert along[3].item() == pytest.approx(-3, abs=0.01) and 5 < along.argmin() < 15


def test_both_ways_to_take_a_step_solve_the_normal_equations():
    for rows in (10, 100):
        inputs, slopes, right = (torch.randn(s).double() for s in ((rows, 4), (rows, 5), (4, 5)))
        jacobian = torch.stack([torch.kron(a, b) for a, b in zip(inputs, slopes, strict=True)])
        expected = torch.linalg.solve(jacobian.T @ jacobian + torch.eye(20), right.flatten())
        found = convex_fit._solved(inputs, slopes, torch.tensor(1.0), right)
        torch.testing.assert_close(found.flatten(), expected)


def test_a_checkpoint_resumes_exactly_in_any_grad_mode():
    first, second = taught(CONVEX["absolute"], 3), costs.Learned(3, 1, seed=5).half()
    second.load_state_dict(copy.deepcopy(first.state_dict()))
    for cost, mode in ((first, torch.enable_grad), (second, torch.inference_mode)):
        torch.manual_seed(1)
        with mode():
            taught(CONVEX["absolute"], 3, cost=cost)
    x = torch.randn(5, 3, requires_grad=True)
    assert torch.equal(first(x, x[:, :1]), second(x, x[:, :1]))
    assert torch.autograd.grad(second(x, x[:, :1]).sum(), x)[0].any()


def test_bad_rows_are_left_out_and_bad_shapes_are_named():
    cost, x = costs.Learned(3, 1), torch.ones(4, 3)
    cost.observe(x, [0, 1, 2, torch.nan], [1, torch.inf, 3, 4])
    assert cost.samples[2].tolist() == [3, 1]
    with pytest.raises(ValueError, match=r"x must have shape \(5, 3\)"):
        cost.observe(x, torch.ones(5, 1), torch.ones(5))
    with pytest.raises(ValueError, match="dx \\+ du must be at most 500"):
        costs.Learned(10**6, 1)
