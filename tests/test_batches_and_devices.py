import pytest
import torch
from helpers import PLANT, HostReads, make, play, quadratic, snapshot
from torch.overrides import TorchFunctionMode

from torchalqc import AdaptiveController, HiddenTransformLearner, LinearSystem, simulate

both = pytest.mark.parametrize("kind", ["adaptive", "paper"])
NOISE = PLANT.sample_noise(150, batch=3)


@both
def test_a_member_is_the_lone_controller_with_its_seed_plant_and_weights(kind):
    plants = PLANT.replace(B=PLANT.B * torch.tensor([1.0, 1.5, 0.7])[:, None, None])
    weights = torch.tensor([[1.0, 1], [5, 0.1], [0.2, 2]]).double()

    def cost(weight):
        return lambda x, u: (weight * x**2).sum(-1) + 0.1 * u[..., 0] ** 2

    together = play(make(kind, batch=3, dtype=torch.float64), NOISE, None, cost(weights), plants)[0]
    for i in range(3):
        alone, plant = make(kind, seed=i, dtype=torch.float64), PLANT.replace(B=plants.B[i])
        actions = play(alone, NOISE[:, i], None, cost(weights[i]), plant)[0]
        torch.testing.assert_close(together[:, i], actions, atol=1e-6, rtol=1e-6)


@both
@pytest.mark.slow
def test_a_member_with_bad_input_is_left_unchanged_and_the_rest_go_on(kind):
    healthy, hurt = make(kind, batch=3), make(kind, batch=3)
    expected, x = play(healthy, NOISE)[0], play(hurt, NOISE[:10])[1]
    before = snapshot(hurt)
    x[1] = torch.nan
    actions = play(hurt, NOISE[10:], x)[0]
    torch.testing.assert_close(actions[:, ::2], expected[10:, ::2])
    for key, value in hurt.state_dict().items():
        assert "." not in key or torch.equal(value[1], before[key][1]), key
    assert hurt.update(x, actions[0], x, quadratic).skipped.tolist() == [False, True, False]


@pytest.mark.filterwarnings("ignore:the state")
@pytest.mark.slow
def test_a_diverging_member_does_not_spoil_a_simulation():
    plants = LinearSystem([[[0.5]], [[30.0]]], [[[1.0]], [[0.0]]])
    together = simulate(
        plants, AdaptiveController(1, 1, batch=2, seed=0), quadratic, 300, regret=False
    )
    plant = LinearSystem([[0.5]], [[1.0]])
    alone = simulate(plant, AdaptiveController(1, 1, seed=0), quadratic, 300, regret=False)
    assert together.records.skipped[-1].tolist() == [False, True]
    torch.testing.assert_close(together.costs[:, 0], alone.costs, atol=1e-3, rtol=1e-3)


@both
def test_casting_keeps_the_estimates(kind):
    controller = make(kind)
    x = play(controller, NOISE[:80, 0])[1]
    model = controller.model()
    assert controller.half()(x).dtype == torch.float16
    assert controller.to(torch.float64)(x).dtype == torch.float64
    assert all(map(torch.equal, model, controller.model()))


@both
def test_everything_moves_with_the_module(kind):
    assert {v.device.type for v in make(kind).to("meta").state_dict().values()} == {"meta"}


@pytest.mark.parametrize("kind", ["adaptive", "paper", "full", "hidden"])
def test_no_tensor_is_made_on_the_default_device(kind):
    noise = NOISE[:, 0].cumsum(0)  # coloured, so that replay runs too
    expected = rollout(kind, noise)
    with torch.device("meta"):
        assert torch.equal(rollout(kind, noise), expected)


def rollout(kind, noise, device="cpu"):
    if kind == "hidden":
        learner = HiddenTransformLearner(2, 2, seed=0, device=device)
        for w in noise:
            learner.update(learner(), learner().cpu() + w, lambda y: (y - 1).square().sum(-1))
        return learner().cpu()
    if kind != "full":
        return play(make(kind, device=device), noise)[0].cpu()
    controller = make("adaptive", device=device, limits=(-30, 30), context_dim=1, half_life=200)
    x = noise[0]
    for w in noise:
        u = controller(x, context=w[:1])
        x, before = PLANT.step(x, u, w), x
        controller.update(before, u, x, quadratic, context=w[:1])
    return u.cpu()


@both
@pytest.mark.parametrize("batch", [None, 3])
def test_an_ordinary_round_reads_from_the_device_once_a_call(kind, batch):
    controller, noise = make(kind, batch=batch, limits=(-9, 9)), NOISE if batch else NOISE[:, 0]
    x, ordinary = play(controller, noise)[1], 0
    for w in noise[:40]:
        with HostReads() as acting:
            u = controller(x)
        x, before = PLANT.step(x, u, w), x
        with HostReads() as learning:
            record = controller.update(before, u, x, quadratic)
        if not record.new_epoch.any():
            assert acting.count <= (kind == "paper" or not batch)
            ordinary += learning.count == 1  # the others end a block
    assert ordinary > 30


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("kind", ["adaptive", "paper", "full", "hidden"])
def test_cuda_agrees_with_the_cpu(kind):
    noise = NOISE[:12, 0]  # short, since the signs of eigenvectors may differ and redraw the probes
    torch.testing.assert_close(
        rollout(kind, noise, "cuda"), rollout(kind, noise), atol=1e-3, rtol=1e-3
    )
    assert rollout(kind, NOISE[:, 0], "cuda").isfinite().all()


@pytest.mark.parametrize("kind", ["adaptive", "paper", "full", "hidden"])
def test_no_round_calls_what_deterministic_cuda_refuses(kind):
    class Refusing(TorchFunctionMode):
        def __torch_function__(self, function, types, arguments=(), named=None):
            name = getattr(function, "__name__", "")
            assert name != "median" and not (name == "cumsum" and arguments[0].is_floating_point())
            return function(*arguments, **named or {})

    with Refusing():
        assert rollout(kind, NOISE[:, 0]).isfinite().all()
