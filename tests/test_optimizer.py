"""`PaperController(optimizer=)`: autograd through the state map, and a torch optimiser's step."""

import copy
import io
from functools import partial

import pytest
import torch
from helpers import PLANT, make, play, same_state, snapshot

from torchalqc import PaperController, costs
from torchalqc.controllers.checkpoints import CheckpointError

NOISE = PLANT.sample_noise(90, batch=2)
OPTIONS = {"batch": 2, "dtype": torch.float64, "radius": 0.3}
ADAM = partial(torch.optim.Adam, lr=0.02)
ADAGRAD = partial(torch.optim.Adagrad, lr=0.1)


@pytest.mark.parametrize("covariance", [1.0, [[1.0, 0.4], [0.4, 0.5]]], ids=["white", "correlated"])
def test_sgd_is_the_fused_step(covariance):
    options = OPTIONS | {"covariance": covariance}
    fused = make("paper", learning_rate=0.03, **options)
    stepped = make("paper", optimizer=partial(torch.optim.SGD, lr=0.03), **options)
    torch.testing.assert_close(play(stepped, NOISE)[0], play(fused, NOISE)[0])
    torch.testing.assert_close(stepped.bank.M.data, fused.bank.M.data)
    assert stepped.bank.M.requires_grad and stepped.bank.M.grad is None
    assert fused.bank.M.flatten(2).norm(dim=-1).max() == pytest.approx(0.3)  # it was projected


@pytest.mark.parametrize("optimizer", [ADAM, ADAGRAD], ids=["Adam", "Adagrad"])
def test_the_optimiser_s_state_survives_a_checkpoint_and_a_copy(optimizer):
    first, file = make("paper", optimizer=optimizer, **OPTIONS), io.BytesIO()
    x = play(first, NOISE[:60])[1]
    torch.save(first.state_dict(), file)
    second, third = make("paper", 9, optimizer=optimizer, **OPTIONS), copy.deepcopy(first)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    expected = play(first, NOISE[60:], x)[0]
    for other in (second, third):
        assert torch.equal(play(other, NOISE[60:], x)[0], expected)
        assert same_state(other.state_dict(), first.state_dict())
    assert first.bank.M.abs().max() > 0.05


@pytest.mark.parametrize(
    "optimizer", [None, ADAGRAD, torch.optim.SGD], ids=["none", "Adagrad", "SGD"]
)
def test_the_state_of_another_optimiser_is_refused_and_changes_nothing(optimizer):
    adam, other = (make("paper", optimizer=each, **OPTIONS) for each in (ADAM, optimizer))
    play(adam, NOISE[:40])
    before = snapshot(other)
    with pytest.raises(CheckpointError, match="optimiser"):
        other.load_state_dict(adam.state_dict())
    assert same_state(other.state_dict(), before)


def test_it_follows_the_experts_through_a_cast():
    controller = make("paper", optimizer=ADAM, batch=2)
    x = play(controller, NOISE[:40])[1]
    before = controller.to(torch.float64).bank.M.detach().clone()
    play(controller, NOISE[40:60], x)
    assert controller.bank.M.dtype == torch.float64 and not torch.equal(controller.bank.M, before)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_the_cost_s_own_parameters_get_no_gradient(mode):
    network, controller = costs.InputConvexNetwork(2, 1), make("paper", optimizer=ADAM)
    with mode():
        play(controller, NOISE[:40, 0], cost=network)
    assert controller.bank.M.any() and all(each.grad is None for each in network.parameters())


@pytest.mark.filterwarnings("ignore:the plant's response has not died out")
def test_it_also_steps_a_calibrated_controller():
    controller = PaperController.calibrated(2, 1, 90, gain=PLANT.gain, memory=2, optimizer=ADAM)
    play(controller, PLANT.sample_noise(200))
    assert controller.bank.M.any() and controller.state_dict()["_optimizer.step"] > 0


@pytest.mark.parametrize("wrong", [0.1, lambda parameters: None, torch.optim.LBFGS])
def test_what_is_no_optimiser_of_the_experts_is_refused(wrong):
    with pytest.raises((TypeError, ValueError), match="optimizer must"):
        make("paper", optimizer=wrong)


def test_printing_shows_the_shapes():
    paper, default = make("paper"), make("adaptive")
    for shape in (paper.policy.M.shape, paper.bank.M.shape):
        assert f"M: {tuple(shape)}" in str(paper)
    assert "Ψ: (1, " in str(paper) and f"M: {tuple(default.experts.M.shape)}" in str(default)


@pytest.mark.parametrize(
    "optimizer", [ADAM, ADAGRAD, torch.optim.Adafactor], ids=["Adam", "Adagrad", "Adafactor"]
)
def test_it_goes_on_from_a_fused_checkpoint_and_past_a_skipped_round(optimizer):
    fused, controller = make("paper", **OPTIONS), make("paper", optimizer=optimizer, **OPTIONS)
    x = play(fused, NOISE[:50])[1]
    controller.load_state_dict(fused.state_dict())
    x = play(controller, NOISE[50:70], x)[1]
    before = snapshot(controller)
    play(controller, NOISE[70:], x * torch.tensor([[1], [torch.nan]]))
    for key, value in controller.state_dict().items():
        if value.ndim == controller.bank.M.ndim:
            assert torch.equal(value[1], before[key][1]) and not torch.equal(value, before[key])


@pytest.mark.parametrize("parameters", ["of a larger model", "of the controller"])
def test_no_other_optimiser_steps_the_experts(parameters):
    controller, encoder = make("paper", optimizer=ADAM), torch.nn.Linear(2, 2)
    whole = torch.nn.ModuleList([encoder, controller])
    outer = torch.optim.AdamW((whole if "larger" in parameters else controller).parameters(), 0.1)
    play(controller, NOISE[:40, 0])
    before = snapshot(controller)
    outer.step()
    assert same_state(controller.state_dict(), before) and before["bank.M"].any()


@pytest.mark.parametrize(
    "scheduler",
    [
        partial(torch.optim.lr_scheduler.ExponentialLR, gamma=0.9),
        partial(torch.optim.lr_scheduler.OneCycleLR, max_lr=0.1, total_steps=50),
    ],
)
def test_scheduled_settings_resume_where_they_were(scheduler):
    made = []
    first, second = (
        make("paper", optimizer=lambda M: made.append(ADAM(M)) or made[-1]) for _ in range(2)
    )
    schedules = [scheduler(each) for each in made]
    x = play(first, NOISE[:30, 0])[1]
    for _ in range(10):
        schedules[0].step()
    second.load_state_dict(snapshot(first))
    schedules[1].load_state_dict(schedules[0].state_dict())
    for schedule in schedules:
        schedule.step()
    assert torch.equal(*(play(each, NOISE[30:, 0], x)[0] for each in (first, second)))


def test_a_rate_that_was_never_scheduled_is_that_of_the_new_function():
    first, still = make("paper", optimizer=ADAM), make("paper", optimizer=partial(ADAM, lr=0.0))
    x = play(first, NOISE[:30, 0])[1]
    still.load_state_dict(snapshot(first))
    play(still, NOISE[30:, 0], x)
    assert torch.equal(still.bank.M, first.bank.M)
