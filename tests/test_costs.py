import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torchalqc import costs

X, U = torch.tensor([3.0, -0.5]), torch.tensor([2.0])
EXAMPLES = [
    (costs.Quadratic([1, 4], 0.5), 12),
    (costs.Quadratic([[2, 1], [1, 2]], 0), 15.5),
    (costs.Absolute([1, 2], 3), 10),
    (costs.Huber(delta=1), 2.5 + 0.125 + 1.5),
    (costs.Deadband(band=[1, 1]), 4),
    (costs.Tracking(costs.Quadratic(), [3, 0.5], 1), 2),
    (2 * costs.Absolute() + (lambda x, u: u[..., 0] ** 2), 15),
    (sum([costs.Absolute(), costs.Absolute() * 0.5]), 8.25),
]


@pytest.mark.parametrize(("cost", "value"), EXAMPLES)
def test_values_shapes_and_convexity(cost, value):
    assert cost(X, U).item() == pytest.approx(value)
    assert cost(X.expand(4, 5, 2), U.expand(4, 5, 1)).shape == (4, 5)
    assert costs.check_convexity(cost, 2, 1) is None


@pytest.mark.parametrize(
    "build",
    [
        lambda: costs.Quadratic([[1, 2], [2, 1]]),
        lambda: costs.Absolute(-1),
        lambda: -1 * costs.Huber(),
        lambda: costs.Drifting(costs.Huber(), amplitude=1.5),
    ],
)
def test_what_would_not_be_convex_is_refused(build):
    with pytest.raises(ValueError, match="convex|semidefinite"):
        build()


@pytest.mark.parametrize(
    "cost",
    [lambda x, u: x[..., 0] * u[..., 0], lambda x, u: 50 * x.square().sum(-1) - u[..., 0].abs()],
)
def test_a_counterexample_really_is_one(cost):
    found = costs.check_convexity(cost, 2, 1)
    middle = [(a + b) / 2 for a, b in zip(found.first, found.second, strict=True)]
    assert cost(*middle) > (cost(*found.first) + cost(*found.second)) / 2


def test_the_network_stays_convex_while_trained_toward_a_concave_target():
    torch.manual_seed(0)
    network = costs.InputConvexNetwork(2, 1)
    optimiser = torch.optim.Adam(network.parameters(), 0.1)
    for _ in range(100):
        x, u = torch.randn(64, 2), torch.randn(64, 1)
        optimiser.zero_grad()
        (network(x, u) + x.square().sum(-1)).square().mean().backward()
        optimiser.step()
    assert costs.check_convexity(network, 2, 1) is None


@pytest.mark.parametrize(
    "schedule",
    [
        costs.Drifting(costs.Quadratic(), periods=(5, 20)),
        costs.Switching([costs.Absolute(), costs.Huber()], every=3),
        costs.Schedule(lambda t: t * costs.Absolute()),
    ],
)
def test_a_whole_run_costs_what_its_rounds_do(schedule):
    x, u = X.expand(10, 4, 2), U.expand(10, 4, 1)
    rounds = torch.stack([schedule.at(t)(x[t], u[t]) for t in range(10)])
    torch.testing.assert_close(schedule.over(x, u), rounds)
    assert rounds.std() > 0


def test_weights_go_to_another_device_once_and_again_when_they_change():
    class Transfers(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, function, types, arguments=(), named=None):
            self.count += function is torch.ops.aten._to_copy.default and arguments[0].is_cpu
            return function(*arguments, **named or {})

    cost = 2 * costs.Tracking(costs.Quadratic([1, 2], 0.1), [3, 4])
    x, u, counts = torch.zeros(5, 2, device="meta"), torch.zeros(5, 1, device="meta"), []
    for call in range(3):
        if call == 2:
            cost.cost.target[0] = 5
        with Transfers() as transfers:
            cost(x, u)
        counts.append(transfers.count)
    assert counts == [5, 0, 1]
