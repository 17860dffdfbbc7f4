"""Algorithm 1 with its constants taken from its own first rounds."""

import numpy as np
import pytest
import scipy.linalg
import torch
from helpers import PLANT, fixed_costs, play, quadratic, same_state, snapshot

from torchalqc import LinearSystem, PaperController, costs, load_plant, simulate
from torchalqc.controllers import ControlWarning
from torchalqc.controllers.units import LEAST_SHARE

QUIET = {"regret": False, "progress": False}
TWO_ACTIONS = LinearSystem([[0.6, 0.3], [0, 0.5]], [[1, 0.2], [0, 0.5]], gain=[[-0.1, 0], [0, 0]])
short_memory = pytest.mark.filterwarnings("ignore:the plant's response has not died out")


def calibrated(plant, horizon, **options):
    options = {"memory": 2, "seed": 0, "dtype": torch.float64, "gain": plant.gain} | options
    return PaperController.calibrated(plant.dx, plant.du, horizon, **options)


@short_memory
def test_other_units_of_state_action_and_cost_give_the_same_run():
    x_unit, u_unit = torch.tensor([1e3, 0.02]).double(), torch.tensor([3e-3, 70]).double()
    plant, noise = TWO_ACTIONS, TWO_ACTIONS.sample_noise(150)
    A, B = (x_unit[:, None] * matrix for matrix in (plant.A / x_unit, plant.B / u_unit))
    other = LinearSystem(A, B, gain=u_unit[:, None] * plant.gain / x_unit)

    def cost(x, u):
        return (1 + x.square().sum(-1)).sqrt() + 0.1 * u.square().sum(-1)

    def in_other_units(x, u):
        return 1e4 * cost(x / x_unit, u / u_unit)

    ours = play(calibrated(plant, 150), noise, cost=cost, plant=plant)[0]
    theirs = play(calibrated(other, 150), noise * x_unit, cost=in_other_units, plant=other)[0]
    torch.testing.assert_close(theirs / u_unit, ours, atol=1e-4, rtol=1e-4)
    assert ours[100:].abs().max() > 0.3


@short_memory
def test_the_gain_is_riccati_s_and_the_units_agree_with_lyapunov_s_equation():
    plant = TWO_ACTIONS.replace(gain=np.zeros((2, 2)))
    noise_root = torch.tensor([[2.0, 0], [0.5, 1.5]]).double()
    controller = calibrated(plant, 160_000)
    play(controller, plant.sample_noise(1210) @ noise_root.T, plant=plant)
    torch.testing.assert_close(controller.gain, plant.lqr(1, 0.1), atol=0.1, rtol=0)
    units, K, B = controller._coordinates, controller.gain.numpy(), controller.model()[1].numpy()
    torch.testing.assert_close(units.noise[0], noise_root, atol=0.15, rtol=0)
    A, Q = plant.A.numpy() + B @ K, np.eye(2) + 0.1 * K.T @ K
    spread = scipy.linalg.solve_discrete_lyapunov(A, (noise_root @ noise_root.T).numpy())
    cost = controller.constants.cost_scale.item()
    assert cost == pytest.approx(np.trace(Q @ spread), rel=0.1)
    hessian = 2 * Q / cost + LEAST_SHARE * np.linalg.inv(spread)
    price = 0.2 * np.eye(2) / cost + B.T @ scipy.linalg.solve_discrete_lyapunov(A.T, hessian) @ B
    information = controller._stretch.default.state_feedback().information[0].numpy()
    price += np.diag(np.trace(hessian @ spread) / information)
    np.testing.assert_allclose((units.action[0] @ units.action[0].T).inverse(), price, atol=0.01)
    torch.testing.assert_close(controller.model()[1], plant.B, atol=0.15, rtol=0)


def test_a_gain_that_is_already_the_best_is_kept():
    best = PLANT.lqr(1, 0.1)
    controller = calibrated(PLANT, 900, gain=best, memory=None, batch=4)
    simulate(PLANT, controller, quadratic, 400, **QUIET)
    assert not controller.calibrating.any() and (controller.gain == best).all()


@pytest.mark.filterwarnings("error")
def test_the_memory_is_chosen_from_the_fit_with_no_warning():
    found = []
    for pole, price in ((0.5, 0.1), (0.95, 100)):
        plant = LinearSystem([[pole]], [[1.0]])
        controller = calibrated(plant, 900, memory=None)
        simulate(plant, controller, costs.Quadratic(1, price), 500, **QUIET)
        assert isinstance(controller, PaperController) and controller.bank.M.any()
        found.append(controller.settings()["memory"])
    assert found[0] == 2 and found[1] > 5


@pytest.mark.slow
def test_the_experts_beat_their_own_gain_once_the_cost_has_changed():
    motor, cheap, dear = load_plant("dc_motor"), costs.Quadratic(1, 0.02), costs.Quadratic(1, 2)
    controller = calibrated(motor, 2400, memory=None, batch=3)
    ours = simulate(
        motor, controller, costs.Schedule(lambda t: dear if t > 850 else cheap), 2400, **QUIET
    )
    committed = fixed_costs(motor, controller.gain, dear, 2400, batch=3)
    assert (ours.costs[900:].sum(0) / committed[900:].sum(0)).max() < 0.9


@pytest.mark.slow
def test_it_learns_with_no_tuning_on_every_seed():
    ours = simulate(PLANT, calibrated(PLANT, 2000, memory=None, batch=4), quadratic, 2000, **QUIET)
    best, bare = (
        fixed_costs(PLANT, gain, quadratic, 2000, batch=4).mean(0)
        for gain in (PLANT.lqr(1, 0.1), PLANT.gain)
    )
    assert ((ours.costs.mean(0) - best) / (bare - best)).max() < 0.2
    assert ours.records.new_epoch.sum(0).min() > 2


def test_a_memory_that_is_too_short_is_reported_with_one_that_would_do():
    slow = LinearSystem([[0.95]], [[1.0]])
    with pytest.warns(ControlWarning, match=r"memory=2.*Pass memory=\d\d\b"):
        simulate(slow, calibrated(slow, 900), costs.Quadratic(1, 100), 500, **QUIET)


@pytest.mark.parametrize("optimizer", [None, torch.optim.Adagrad], ids=["fused", "Adagrad"])
@pytest.mark.parametrize("pause", [20, 200])
def test_a_checkpoint_resumes_within_the_first_stretch_and_after_it(pause, optimizer):
    slow, dear = LinearSystem([[0.9]], [[1.0]]), costs.Quadratic(1, 30)
    first, second, third = (
        calibrated(slow, 300, memory=None, seed=i, optimizer=optimizer) for i in range(3)
    )
    noise, played = slow.sample_noise(240), {"cost": dear, "plant": slow}
    x = play(first, noise[:pause], **played)[1]
    play(second, noise[: 220 - pause], **played)
    for other in (second, third.to("meta")):
        other.load_state_dict(snapshot(first), assign=other is third)
    expected = play(first, noise[pause:], x, **played)[0]
    for other in (second, third):
        assert torch.equal(play(other, noise[pause:], x, **played)[0], expected)
        assert same_state(first.state_dict(), other.state_dict())
    assert first.memory > 2 and first.bank.M.any()


@short_memory
def test_a_member_that_skips_rounds_calibrates_later_and_spoils_nothing():
    noise, batch = PLANT.sample_noise(200, batch=2), calibrated(PLANT, 100, batch=2)
    x, actions = torch.zeros(2, 2).double(), []
    for t, w in enumerate(noise):
        actions.append(batch(x))
        x, before = PLANT.step(x, actions[-1], w), x
        seen = x * torch.tensor([[1], [torch.nan if 10 <= t < 20 else 1]])
        batch.update(before, actions[-1], seen, quadratic)
    alone = play(calibrated(PLANT, 100), noise[:, 0])[0]
    torch.testing.assert_close(torch.stack(actions)[:, 0], alone)
    assert batch.bank.M[1].any() and not batch.calibrating.any()


@short_memory
@pytest.mark.parametrize(
    "cost",
    [lambda x, u: x.square().sum(-1), lambda x, u: (x.abs() - 1e3).relu().sum(-1) + 0 * u[..., 0]],
    ids=["a free action", "a flat cost"],
)
def test_probes_stay_small_where_the_cost_gives_no_price(cost):
    tank = load_plant("leaky_tank")
    run = simulate(tank, calibrated(tank, 2000, batch=4), cost, 200, **QUIET)
    assert run.states.abs().max() < 12 and bool(run.actions.any()) == bool(run.costs.any())


@short_memory
@pytest.mark.parametrize("x0", [[0, 0], [5, 1]], ids=["at rest", "let go"])
def test_a_plant_with_no_noise_is_left_at_rest(x0):
    plant = PLANT.replace(noise=torch.zeros(260, 2))
    run = simulate(plant, calibrated(plant, 260), quadratic, 260, x0=x0, **QUIET)
    assert run.states[-20:].abs().max() < 0.01
