"""`compile()`, Ctrl-C and threads."""

import copy
import itertools
import signal
import sys
import threading
from functools import partial

import pytest
import torch
from helpers import PLANT, make, play, quadratic, same_state, snapshot

from torchalqc.controllers import ControlWarning
from torchalqc.controllers.compiling import Compiler

both = pytest.mark.parametrize("kind", ["adaptive", "paper"])
NOISE = PLANT.sample_noise(200)


class Graphs(list):
    """A backend that keeps each graph that is captured, and runs it as it is."""

    def __call__(self, graph, _inputs):
        self.append(graph)
        return graph


def weighted(weight):
    return lambda x, u: weight * x.square().sum(-1) + 0.1 * u.square().sum(-1)


def with_new_closures(controller, noise, x=None):
    actions = []
    for t, w in enumerate(noise):
        action, x = play(controller, w[None], x, weighted(1 + t / 1000))
        actions.append(action)
    return torch.cat(actions), x


@both
def test_a_round_is_captured_whole_and_new_costs_cause_no_recompiling(kind):
    plain, compiled, graphs = make(kind), make(kind), Graphs()
    compiled.compile(backend=graphs, fullgraph=True)
    (expected, x), (actions, _) = (with_new_closures(c, NOISE[:150]) for c in (plain, compiled))
    torch.testing.assert_close(actions, expected)
    assert sum(len(graph.graph.nodes) for graph in graphs) > 150
    count = len(graphs)
    with_new_closures(compiled, NOISE[150:], x)
    assert len(graphs) == count


@pytest.mark.slow
def test_so_is_one_with_a_history_limits_context_a_fallback_and_a_plan():
    options = {"history": 3, "limits": (-9, 9), "context_dim": 1, "missing": "predict", "batch": 2}
    plain, compiled, graphs = make("adaptive", **options), make("adaptive", **options), Graphs()
    compiled.compile(backend=graphs, fullgraph=True)
    for controller in (plain, compiled):
        x = torch.zeros(2, 2).double()
        for w in PLANT.sample_noise(160, batch=2):
            u = controller(x, w[:, :1], fallback=x @ PLANT.gain.T)
            x, before = PLANT.step(x, u, w), x
            controller.update(before, u, x, quadratic, w[:, :1], ahead=[quadratic])
    assert len(graphs) > 5 and same_state(compiled.state_dict(), plain.state_dict())


@both
@pytest.mark.slow
@pytest.mark.filterwarnings("error::torchalqc.controllers.ControlWarning")
def test_inductor_agrees_to_rounding_and_checkpoints_pass_both_ways(kind):
    plain, compiled = (make(kind, dtype=torch.float64) for _ in range(2))
    x = play(plain, NOISE[:140])[1]
    compiled.compile(backend="inductor")
    compiled.load_state_dict(plain.state_dict())
    (expected, after), (actions, _) = (play(c, NOISE[140:156], x) for c in (plain, compiled))
    torch.testing.assert_close(actions, expected, atol=1e-6, rtol=1e-6)
    plain.load_state_dict(compiled.state_dict())
    torch.testing.assert_close(plain(after), copy.deepcopy(compiled)(after))


def test_the_default_is_not_compiled_on_the_cpu_where_that_is_slower(monkeypatch):
    monkeypatch.setattr(Compiler, "run", lambda *_: pytest.fail("it was compiled"))
    controller = make("adaptive")
    controller.compile()
    assert torch.equal(play(controller, NOISE[:20])[0], play(make("adaptive"), NOISE[:20])[0])


@both
def test_with_no_compiler_it_warns_and_runs_as_it_is(kind):
    def missing(graph, inputs):
        raise RuntimeError("no working C++ compiler found")

    controller = make(kind)
    controller.compile(backend=missing)
    with pytest.warns(ControlWarning, match=r"runs as it is.*C\+\+ compiler") as told:
        actions = play(controller, NOISE[:110])[0]
    assert len(told) == 1 and torch.equal(actions, play(make(kind), NOISE[:110])[0])


def interrupted(work, at):
    """Press Ctrl-C at that call of a Python function within `work`. Returns how many calls there
    were, and the KeyboardInterrupt or None."""
    calls = 0

    def count(frame, event, _):
        nonlocal calls
        calls += event == "call"
        if calls == at:
            sys.setprofile(None)
            signal.raise_signal(signal.SIGINT)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        sys.setprofile(count)
        work()
    except KeyboardInterrupt as error:
        return calls, error
    finally:
        sys.setprofile(None)
        signal.signal(signal.SIGINT, handler)
    return calls, None


@both
def test_ctrl_c_leaves_the_state_as_it_was_before_the_round_or_after_it(kind):
    trained = make(kind)
    x = play(trained, NOISE[:62])[1]
    u = trained(x)
    data, after = (x, u, PLANT.step(x, u, NOISE[62]), quadratic), copy.deepcopy(trained)
    calls, outcomes = interrupted(partial(after.update, *data), at=-1)[0], set()
    for tenth in range(2, 11):
        stopped = copy.deepcopy(trained)
        assert interrupted(partial(stopped.update, *data), calls * tenth // 10)[1]
        outcomes.add(tuple(same_state(snapshot(stopped), snapshot(c)) for c in (trained, after)))
    assert (True, False) in outcomes and (False, False) not in outcomes


@both
# Python reports and drops a Ctrl-C that comes while it closes a generator.
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_ctrl_c_at_any_call_leaves_autograd_on(kind):
    controller = make(kind)
    x = play(controller, NOISE[:62])[1]

    def both_calls():
        controller.update(x, controller(x), x_next, quadratic)

    for at in itertools.count(1):
        x_next = PLANT.step(x, controller(x), NOISE[62])
        calls, error = interrupted(both_calls, at)  # a prompt would keep its traceback too
        assert torch.is_grad_enabled() and not torch.is_inference_mode_enabled(), at
        del error
        assert torch.is_grad_enabled() and not torch.is_inference_mode_enabled(), at
        if calls < at:
            break
    assert at > 50


def test_a_thread_that_starts_during_a_round_gets_the_usual_count():
    seen, usual = [], torch.get_num_threads()

    def cost(x, u):
        other = threading.Thread(target=lambda: seen.append(torch.get_num_threads()))
        other.start()
        other.join()
        return quadratic(x, u)

    torch.set_num_threads(3)
    try:
        play(make("adaptive"), NOISE[:1], cost=cost)
    finally:
        torch.set_num_threads(usual)
    assert set(seen) == {3}
