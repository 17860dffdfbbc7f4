"""A round that is replayed from a tape gives what the plain code does, bit for bit."""

import copy

import numpy as np
import pytest
import torch
from helpers import PLANT, make, play, quadratic, same_state, snapshot

from torchalqc import AdaptiveController, costs, load_plant
from torchalqc._tape import Tapes, recorder, tapes
from torchalqc.controllers import ExplorationStage

NOISE = PLANT.sample_noise(150)
LIMITED = {"limits": (-1.5, 1.5), "rate_limits": 0.7, "move_weight": 0.1}
CASES = {
    "plain": {},
    "batch": {"batch": 3, "half_life": 60, "limits": (-3, 3)},
    "missing readings and a fallback": {"missing": "predict", "context_dim": 1},
    "a plan on forecasts": {"context_dim": 1, **LIMITED},
    "history": {"history": 4, "batch": 2, **LIMITED},
}


@pytest.fixture
def replays(monkeypatch):
    ends, play_tape = [], tapes._play
    monkeypatch.setattr(tapes, "_play", lambda *a: ends.append(play_tape(*a)) or ends[-1])
    monkeypatch.setattr(tapes, "PATIENCE", 0)
    monkeypatch.setattr(tapes, "CALLS_A_RUN", 1000)
    return ends


def history_of(name):
    options, found = CASES[name], []
    plant = load_plant("dc_motor")
    controller = AdaptiveController(2, 1, seed=0, dtype=torch.float64, **options)
    noise = 0.05 * plant.sample_noise(190, batch=options.get("batch"))
    x = seen = torch.zeros_like(noise[0])
    for t, w in enumerate(noise):
        cost = costs.Tracking(costs.Huber(1, 0.1), [0.3 * (1 + t // 100), 0])
        both = {"context": np.sin(t / 3)} if "context_dim" in options else {}
        u = controller(seen, **both, **({"fallback": -0.1 * x[:1]} if "missing" in options else {}))
        if "rate_limits" in options:
            both["ahead"] = [cost, quadratic] if t % 7 else [cost]
            both |= {"context_ahead": np.cos(t + np.arange(3))} if "context" in both else {}
        x, before = plant.step(x, u, w + 2 * (t == 120)), seen
        seen = x * torch.nan if "missing" in options and t % 9 == 8 else x
        found += [u, *controller.update(before, u, seen, cost, **both)]
    return found, snapshot(controller)


@pytest.mark.filterwarnings("ignore::torchalqc.controllers.ControlWarning")
@pytest.mark.parametrize("name", [*[*CASES][:-1], pytest.param("history", marks=pytest.mark.slow)])
def test_a_tape_is_the_plain_code(name, replays, monkeypatch):
    taped, state = history_of(name)
    assert sum(replays) > 30
    monkeypatch.setattr(Tapes, "enabled", False)
    plain, plain_state = history_of(name)
    assert all(map(torch.equal, taped, plain)) and same_state(state, plain_state)


@pytest.mark.parametrize(
    "disturb",
    [
        lambda c: [tensor.share_memory_() for tensor in c.state_dict().values()],
        lambda c: c.load_state_dict(snapshot(c), assign=True),
        lambda c: c.to_empty(device="cpu"),
        lambda c: c.reset(),
    ],
)
@pytest.mark.slow
def test_a_tape_follows_its_controller(disturb, replays):
    controller = make("adaptive")
    x = play(controller, NOISE[:70])[1]
    disturb(controller)
    twin = copy.deepcopy(controller)
    assert torch.equal(play(controller, NOISE[70:], x)[0], play(twin, NOISE[70:], x)[0])
    assert same_state(snapshot(controller), snapshot(twin)) and sum(replays) > 100


def test_a_stage_of_the_users_runs_in_every_round(replays):
    class Counting(ExplorationStage):
        def prepare(self, *arguments):
            calls.append(super().prepare(*arguments))

    controller, calls = make("adaptive"), []
    controller.exploration_stage = Counting(controller.setup)
    play(controller, NOISE[:60])
    assert len(calls) == 60 and not replays


def test_a_refused_round_changes_nothing_on_a_tape(replays):
    controller = make("adaptive")
    x, before = play(controller, NOISE[:60])[1], snapshot(controller)
    for x_next, cost in ((x * torch.nan, quadratic), (x, lambda x, u: x.sum(-1) / 0), (x, abs)):
        with pytest.raises((ValueError, TypeError)):
            controller.update(x, controller(x), x_next, cost)
    assert same_state(before, snapshot(controller)) and recorder._recording.get() is None


def test_the_users_threads_are_set_aside_and_given_back():
    def cost(x, u):
        within.add(torch.get_num_threads())
        return quadratic(x, u)

    def run():
        torch.set_num_threads(3)
        play(controller := make("adaptive"), NOISE[:5], cost=cost)
        with pytest.raises(TypeError):
            controller.update(NOISE[0], 0, NOISE[1], None)
        after.append(torch.get_num_threads())

    within, after, usual = set(), [], torch.get_num_threads()
    run()
    torch.set_num_threads(usual)
    assert within == {1} and after == [3]
