"""Costs that are networks as people write them, and encoders in front of the controller."""

import copy
import pickle

import pytest
import torch
from helpers import PLANT, make, play, quadratic, same_state, snapshot
from torch import nn

from torchalqc import AdaptiveController, costs, simulate


class Critic(nn.Module):
    def __init__(self, middle, width=8):
        super().__init__()
        with torch.random.fork_rng():
            torch.manual_seed(0)
            self.layers = nn.Sequential(nn.Linear(3, width), middle, nn.Softplus())
        if isinstance(middle, nn.BatchNorm1d):
            middle.running_mean.copy_(torch.arange(width) / 4)

    def forward(self, x, u):
        return self.layers(torch.cat([x, u], -1)).mean(-1, keepdim=True) + 0.1 * u.square()


FOR_ROWS = {
    "batch norm": Critic(nn.BatchNorm1d(8)).eval(),
    "flatten": lambda x, u: x.flatten(1).square().sum(1) + u.flatten(1).square().sum(1),
    "view": lambda x, u: quadratic(x.view(-1, 2), u.view(-1, 1)),
    "vmap": torch.vmap(lambda x, u: x @ x + u @ u),
    "columns": lambda x, u: x[:, 0] ** 2 + 3 * x[:, 1] ** 2 + u[:, 0] ** 2,
    "first axis": lambda x, u: (x * x).sum(1) + (u * u).sum(1),
}


@pytest.mark.parametrize("kind", ["adaptive", "paper"])
@pytest.mark.parametrize("batch", [2, 3, 8], ids="batch of {}".format)  # as dx, neither, as hidden
@pytest.mark.parametrize("name", FOR_ROWS)
def test_a_cost_for_rows_gives_a_member_what_it_gives_a_lone_controller(kind, name, batch):
    noise, cost = PLANT.sample_noise(12, batch=batch), FOR_ROWS[name]
    together = play(make(kind, batch=batch), noise, cost=cost)[0]
    alone = play(make(kind), noise[:, 0], cost=cost)[0]
    torch.testing.assert_close(together[:, 0], alone, atol=1e-3, rtol=1e-3)


def test_weights_for_each_member_go_on_broadcasting():
    weights, x = torch.tensor([[1.0, 2], [3, 4]]), torch.ones(2, 2)
    record = make("adaptive", batch=2).update(
        x, torch.zeros(2, 1), x, lambda x, u: (weights * x * x).sum(-1, keepdim=True) + u * u
    )
    assert record.cost.tolist() == [3, 7]


def test_the_comparators_take_a_network_for_rows_in_a_batch():
    controller = make("adaptive", batch=3)
    assert simulate(PLANT, controller, FOR_ROWS["flatten"], 20).regret.isfinite().all()


@pytest.mark.parametrize("wrap", [lambda net: net, lambda net: lambda x, u: net(x, u)])
@pytest.mark.parametrize("batch", [None, 3])
def test_batch_norm_in_train_mode_is_refused_before_anything_changes(wrap, batch):
    critic, controller = Critic(nn.BatchNorm1d(8)), make("adaptive", batch=batch)
    before = snapshot(critic), snapshot(controller)
    with pytest.raises(ValueError, match=r"BatchNorm1d in train mode.*\.eval\(\)"):
        play(controller, PLANT.sample_noise(1, batch=batch), cost=wrap(critic))
    assert same_state(before[0], critic.state_dict())
    assert same_state(before[1], controller.state_dict())


def test_so_is_one_that_is_put_back_in_train_mode_inside_a_closure():
    critic, controller = Critic(nn.BatchNorm1d(8)).eval(), make("adaptive")

    def cost(x, u):
        return critic(x, u)

    play(controller, PLANT.sample_noise(30), cost=cost)
    critic.train()
    with pytest.raises(ValueError, match="train mode"):
        play(controller, PLANT.sample_noise(16), cost=cost)


def test_any_other_dependence_between_points_is_warned_of():
    with pytest.warns(RuntimeWarning, match="depends on the other points"):
        play(make("adaptive"), PLANT.sample_noise(1), cost=lambda x, u: quadratic(x - x.mean(0), u))


@pytest.mark.filterwarnings("error")
def test_dropout_is_no_fault_and_the_controller_can_still_be_pickled():
    controller = make("adaptive", batch=2)
    actions, x = play(controller, PLANT.sample_noise(40, batch=2), cost=Critic(nn.Dropout(0.2)))
    assert actions.isfinite().all()
    assert torch.equal(pickle.loads(pickle.dumps(controller))(x), copy.deepcopy(controller)(x))


@pytest.mark.parametrize("history", [None, 2])
def test_a_differentiable_action_is_the_same_and_has_the_slope_of_the_feedback(normal, history):
    controller = make("adaptive", batch=2, context_dim=1, history=history, dtype=torch.float64)
    context = normal(150, 2, 1)
    result = simulate(PLANT, controller, quadratic, 150, context=context, regret=False)
    x, context = result.states[-1].requires_grad_(), context[-1].clone().requires_grad_()
    assert torch.equal(controller(x, context, differentiable=True), controller(x, context))
    assert not controller(x, context).requires_grad
    assert torch.autograd.gradcheck(lambda *a: controller(*a, differentiable=True), (x, context))


def test_an_encoder_s_gradient_outlasts_the_update_and_stops_at_a_limit():
    controller, encoder = make("adaptive", limits=(-5, 5)), nn.Linear(5, 2)
    play(controller, PLANT.sample_noise(60))
    x = 0.01 * encoder(torch.ones(5))
    u = controller(x, differentiable=True)
    controller.update(x, u, x, quadratic)
    u.sum().backward()
    assert encoder.weight.grad.abs().sum() > 0
    far = torch.full((2,), 1e3, requires_grad=True)
    controller(far, differentiable=True).sum().backward()
    assert not far.grad.any()


def test_a_missing_reading_gets_no_gradient():
    controller = AdaptiveController(2, 1, gain=PLANT.gain, missing="predict", seed=0)
    x = torch.tensor([1.0, torch.nan], requires_grad=True)
    controller(x, differentiable=True).sum().backward()
    assert x.grad.tolist() == pytest.approx([PLANT.gain[0, 0].item(), 0])


@pytest.mark.filterwarnings("error:Using `torch.compile")
def test_a_compiled_network_brings_no_warning():
    network = torch.compile(costs.InputConvexNetwork(2, 1), backend="eager")
    controller, x = AdaptiveController(2, 1, seed=0), torch.ones(2)
    assert controller.update(x, controller(x), x, network).cost.isfinite()


def test_autocast_is_off_on_a_device_to_which_the_cost_may_move():
    def cost(x, u):
        seen.append(torch.is_autocast_enabled("cuda"))
        return x.square().sum(-1)

    seen, controller, x = [], AdaptiveController(2, 1, seed=0), torch.ones(2)
    torch.set_autocast_enabled("cuda", True)
    try:
        controller.update(x, controller(x), x, cost)
        assert torch.is_autocast_enabled("cuda") and seen and not any(seen)
    finally:
        torch.set_autocast_enabled("cuda", False)
