import ctypes
import json
import shutil
import subprocess
from functools import cache

import numpy as np
import onnxruntime
import pytest
import torch
from helpers import PLANT, make, play
from scorecard import frozen
from scorecard.runs import Case

from torchalqc import AdaptiveController, LinearSystem, cli, costs, simulate
from torchalqc.plants import GaussianNoise

QUIET = {"regret": False, "progress": False}
ROOM = LinearSystem([[0.9]], [[0.3]], noise=GaussianNoise(0.02))
LATE = LinearSystem([[0.9]], [[0.3]], noise=GaussianNoise(0.02), dead_time=3)
KINDS = {
    "state": (ROOM, {}),
    "late": (LATE, {}),
    "history": (LATE, {"history": "auto", "move_weight": 0.1, "rate_limits": 0.3}),
    "context": (ROOM, {"context_dim": 1, "rate_limits": 0.5}),
}
pytestmark = pytest.mark.filterwarnings("ignore::torchalqc.controllers.ControlWarning")


def weather(t):
    return np.sin(np.asarray(t) / 9)


@cache
def trained(kind):
    """It holds x at 2."""
    plant, options = KINDS[kind]
    controller = AdaptiveController(1, 1, limits=(-3, 3), seed=0, **options)
    context = weather(range(300)) if kind == "context" else None
    if kind == "context":
        plant = plant.replace(noise=plant.sample_noise(300) + 0.1 * torch.tensor(context)[:, None])
    cost = costs.Tracking(costs.Quadratic(1, 0), 2)
    simulate(plant, controller, cost, 300, context=context, ahead=int(kind == "history"), **QUIET)
    return controller


def loop(kind, step, rounds, load=0.0, noise=0.0, lost=(), tripped=(), start=2 / 3.6):
    """`step(x, context, applied)` gives the action. The plant's gain has grown by a fifth.

    `applied` is NaN, except after a round in which an interlock has `tripped`.
    """
    x, actions, found = 2.0, [start] * 3, []
    for t, w in enumerate(noise * np.random.default_rng(0).normal(size=rounds)):
        context = np.float32([weather(t)]) if kind == "context" else None
        applied = np.float32([0 if t - 1 in tripped else np.nan])
        asked = float(step(np.float32([np.nan if t in lost else x]), context, applied)[0])
        actions.append(0.0 if t in tripped else asked)
        arriving = actions[-4 if KINDS[kind][0] is LATE else -1]
        x = 0.9 * x + 0.36 * arriving + load + w + (0 if context is None else 0.1 * weather(t))
        found.append(x)
    return np.array(found), np.array(actions[3:])


def in_python(policy, action=None, **options):
    state = policy.initial_state(action)

    @torch.no_grad()
    def step(x, context, applied):
        nonlocal state
        u, state = policy(x, state, context, applied=applied, **options)
        return u

    return step


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_no_steady_error_at_a_new_setpoint_under_a_load_and_within_the_limits(kind):
    policy = trained(kind).freeze()
    assert policy.setpoint.item() == pytest.approx(2, abs=1e-3)
    policy.setpoint = 7
    x, u = loop(kind, in_python(policy), 1500, load=0.2)
    assert x[-283:].mean() == pytest.approx(7, abs=0.01) and x[-283:].std() < 0.05
    assert u.max() <= 3 and abs(np.diff(u)).max() <= KINDS[kind][1].get("rate_limits", 9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dc_motor", "mostly_delay"])
def test_it_costs_what_its_controller_does(name):
    scores = frozen.over_learning_on([Case(name, "quadratic")] * 12, 0, steps=500)
    # A run that meets no load costs so little that the last fit's luck moves it by a sixth.
    assert np.median(scores.by_row["frozen"]) < 1.02 and scores.by_row["frozen"].max() < 1.2


@pytest.mark.parametrize("kind", ["state", "late", "history"])
def test_it_takes_over_without_a_bump_under_a_load(kind):
    x, u = loop(kind, in_python(trained(kind).freeze(), -0.3 / 0.36), 100, 0.5, start=-0.3 / 0.36)
    assert abs(x - 2).max() < 0.05


@pytest.mark.parametrize("kind", ["state", "late", "history"])
def test_it_does_not_wind_up_in_a_trip_that_it_is_told_of(kind):
    told, untold = (in_python(trained(kind).freeze()) for _ in range(2))
    steps = told, lambda x, context, _: untold(x, context, None)
    ours, blind = (loop(kind, step, 200, tripped=range(50, 110))[0][110:] - 2 for step in steps)
    assert ours.max() < 0.5 < blind.max() and abs(ours[-1]) < 0.05


def test_gradients_flow_through_a_rollout():
    policy = trained("history").freeze()
    x, state, paid = torch.tensor([[0.0], [3.0]]), policy.initial_state(0.5), 0
    for t in range(10):
        u, state = policy(x + (torch.nan if t == 4 else 0), state)
        x = 0.9 * x + 0.3 * u
        paid = paid + (x - 2).square().sum()
    paid.backward()
    assert all(each.grad.isfinite().all() and each.grad.any() for each in policy.parameters())
    arguments = x[0].detach(), state[0].detach()
    exported = torch.export.export(policy, arguments).module()
    torch.testing.assert_close(exported(*arguments), policy(*arguments))


def test_only_a_controller_with_a_policy_can_be_frozen(tmp_path, capsys):
    controller = make("adaptive")
    controller.warm_start(torch.randn(50, 2), torch.randn(50), torch.randn(50, 2))
    torch.save(controller.state_dict(), tmp_path / "log.pt")
    torch.save(make("paper").state_dict(), tmp_path / "paper.pt")
    (tmp_path / "text.pt").write_text("text")
    for name, cause in (("log", "seen no cost"), ("paper", "Adaptive"), ("text", "not a check")):
        assert cli.main(["export", f"{tmp_path}/{name}.pt", "-o", f"{tmp_path}/p.c"]) == 1
        assert cause in capsys.readouterr().err and not (tmp_path / "p.c").exists()


def export(kind, target, *arguments):
    torch.save(trained(kind).state_dict(), source := target.with_suffix(".pt"))
    assert cli.main(["export", str(source), "-o", str(target), "--json", *arguments]) == 0


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "action", [None, pytest.param(np.float32([0.3]), marks=pytest.mark.slow, id="taken over")]
)
@pytest.mark.slow
def test_c_matches_python_over_a_closed_loop_with_missing_readings(kind, action, tmp_path, capsys):
    export(kind, tmp_path / "p.c", "--name", "oven", "-x", "°C */ int ??/\n#error \\")
    flags = "-std=c99 -O2 -Wall -Wextra -Wconversion -Wdouble-promotion -pedantic -Werror"
    command = ["cc", *flags.split(), "-shared", "-fPIC", "-nostdlib", "-fno-builtin", "p.c"]
    subprocess.run([*command, "-o", "p.so"], cwd=tmp_path, check=True)
    library, size = (
        ctypes.CDLL(tmp_path / "p.so"),
        json.loads(capsys.readouterr().out)["state_bytes"],
    )
    state, setpoint = np.full(size + 8, 255, np.uint8), np.float32([2.5])
    library.oven_init(state.ctypes, None if action is None else action.ctypes)
    assert not state[size - 4 : size].any() and state[size:].all()

    def step(x, context, applied):
        context, u = None if context is None else context.ctypes, np.zeros(1, np.float32)
        library.oven_applied(state.ctypes, applied.ctypes)
        library.oven_step(state.ctypes, x.ctypes, context, setpoint.ctypes, u.ctypes)
        return u

    options = {"rounds": 2000, "load": 0.1, "noise": 0.02, "lost": {0, 1, *range(900, 930)}}
    options["tripped"] = range(400, 430)
    x, u = loop(kind, step, **options)
    expected = loop(kind, in_python(trained(kind).freeze(), action, setpoint=setpoint), **options)[
        1
    ]
    np.testing.assert_allclose(u, expected, atol=1e-4, equal_nan=False)
    assert abs(x[800:] - 2.5).max() < 0.4


@pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler")
def test_the_c_links_from_cpp(tmp_path):
    export("state", tmp_path / "p.c")
    header = '#define POLICY_DECLARATIONS_ONLY\n#include "p.c"\n'
    (tmp_path / "main.cpp").write_text(
        header + "int main() { policy_state s; policy_init(&s, 0); }"
    )
    for command in ("cc -c p.c", "c++ main.cpp p.o -o main", "./main"):
        subprocess.run(command.split(), cwd=tmp_path, check=True)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["history", "context"])
def test_onnx_runtime_matches_python(kind, tmp_path):
    export(kind, tmp_path / "p.onnx", "--setpoint", "--applied")
    session, policy = onnxruntime.InferenceSession(tmp_path / "p.onnx"), trained(kind).freeze()
    inputs = {"state": policy.initial_state().numpy(), "setpoint": np.float32([2.5])}

    def step(x, context, applied):
        inputs.update(
            {"x": x, "applied": applied} | ({} if context is None else {"context": context})
        )
        u, inputs["state"] = session.run(None, inputs)
        return u

    options = {"rounds": 500, "load": 0.1, "noise": 0.02, "lost": {0, 200}, "tripped": {90, 91}}
    expected = loop(kind, in_python(policy, setpoint=2.5), **options)[1]
    np.testing.assert_allclose(loop(kind, step, **options)[1], expected, atol=1e-4, equal_nan=False)
    assert b"torchalqc/" not in (tmp_path / "p.onnx").read_bytes()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_raised_to_single(dtype):
    controller = make("adaptive")
    x = play(controller, PLANT.sample_noise(40))[1]
    exact = controller.freeze()
    for policy in (controller.freeze().to(dtype), controller.to(dtype).freeze()):
        assert torch.equal(*(each(x, each.initial_state())[0] for each in (policy, exact)))


@pytest.mark.parametrize("kind", KINDS)
def test_a_round_with_no_gradient_is_the_same_round_and_sees_new_weights(kind):
    policy = trained(kind).freeze()
    quick = slow = policy.initial_state()
    for t, x in enumerate(torch.linspace(1, 3, 40).view(-1, 1)):
        policy.law.data.mul_(0.999)
        x = x * (torch.nan if t == 20 else 1)
        context = [t / 40] if policy.sizes.context_dim else None
        with torch.no_grad():
            u, quick = policy(x, quick, context, [2.5])
        expected, slow = policy(x, slow, context, [2.5])
        assert expected.requires_grad
        torch.testing.assert_close((u, quick), (expected, slow), atol=1e-4, rtol=1e-4)
