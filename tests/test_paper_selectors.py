"""`PaperController(selector=)`."""

import pytest
import torch
from helpers import PLANT, make, play, quadratic, same_state, snapshot

from torchalqc import PaperController, nn

NOISE = PLANT.sample_noise(120, batch=2)


class FollowTheLeader(torch.nn.Module):
    """As a user would write it, with no batch axis unless there is a batch."""

    def __init__(self, n_experts, batch):
        super().__init__()
        self.register_buffer("totals", torch.zeros(*[batch] * bool(batch), n_experts).double())

    @property
    def active(self):
        return self.totals.argmin(-1)

    def update(self, losses):
        self.totals += losses


class Counting(nn.BFPL):
    calls = 0

    def update(self, losses):
        self.calls += 1
        return super().update(losses)


def weights(n_experts, batch):
    return nn.MultiplicativeWeights(n_experts, 10.0, 0, batch=batch)


@pytest.mark.parametrize("batch", [None, 2])
def test_an_overridden_update_is_called_and_gives_the_run_of_plain_bfpl(batch):
    def counting(n_experts, batch):
        return Counting(n_experts, 500, 0.05 / 6, 0, batch=batch)

    ours, plain = make("paper", selector=counting, batch=batch), make("paper", batch=batch)
    noise = NOISE if batch else NOISE[:, 0]
    assert torch.equal(play(ours, noise)[0], play(plain, noise)[0])
    assert ours.selector.calls > 20


@pytest.mark.parametrize("batch", [None, 2])
@pytest.mark.parametrize("selector", [weights, FollowTheLeader])
@pytest.mark.parametrize("calibrated", [False, True])
def test_the_selector_s_choice_is_played_and_saved(selector, batch, calibrated):
    def build():
        options = {"selector": selector, "batch": batch}
        if calibrated:
            return PaperController.calibrated(2, 1, 120, gain=PLANT.gain, seed=0, **options)
        return make("paper", **options)

    first, second, noise = build(), build(), NOISE if batch else NOISE[:, 0]
    x, chosen = play(first, noise)[1], set()
    second.load_state_dict(snapshot(first))
    for w in noise:
        u = first(x)
        x, before = PLANT.step(x, u, w), x
        record = first.update(before, u, x, quadratic)
        second.update(before, u, x, quadratic)
        assert (record.active_expert == first.selector.active).all()
        if first.policy.M[0].any():
            chosen.add(expert := int(record.active_expert.view(-1)[0]))
            assert torch.equal(first.policy.M[0], first.bank.M[0, expert].double())
    assert chosen - {0} and same_state(first.state_dict(), second.state_dict())


def test_a_skipped_member_gives_a_user_s_selector_no_losses():
    controller = make("paper", selector=FollowTheLeader, batch=2)
    x = play(controller, NOISE[:60])[1]
    before = controller.selector.totals.clone()
    play(controller, NOISE[60:], x * torch.tensor([[1], [torch.nan]]))
    assert (controller.selector.totals != before).any(-1).tolist() == [True, False]


def test_a_selector_that_is_no_function_is_refused():
    with pytest.raises(TypeError, match="selector must be a function"):
        make("paper", selector=weights(4, None))
