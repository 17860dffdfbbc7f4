import math

import numpy as np
import pytest
import torch
from helpers import PLANT, play, quadratic
from transcriptions import algorithm_1

from torchalqc import PaperController, Stabilized, theory
from torchalqc.controllers import FixedGain
from torchalqc.nn.streams import RandomStream


@pytest.mark.parametrize("Sigma", [np.diag([1.0, 0.5]), np.array([[1.0, 0.4], [0.4, 0.5]])])
def test_agrees_with_a_literal_transcription(Sigma):
    A, B = np.array([[0.5, 0.3], [-0.2, 0.4]]), np.array([[0.3], [1.0]])
    w = np.random.default_rng(0).multivariate_normal([0, 0], Sigma, 400)

    def literal_cost(t, x, u):
        weight, size = 5 + 4 * math.sin(t / 9), np.sqrt(1 + x @ x)
        return weight * size + u @ u, weight * x / size, 2 * u

    normals, exponentials = RandomStream(1, 3), RandomStream(1, 3, purpose=1)
    # A short horizon makes BFPL*'s perturbation small enough for switches to occur.
    expected = algorithm_1(
        A, B, w, literal_cost, H=2, R=0.7, alpha=6.0, eta=0.03, lam_psi=4.0, lam_w=2.0, W=2.0,
        Sigma=Sigma, delta=0.05, horizon=1,
        normals=lambda n: normals.normal(n)[0].numpy(),
        exponentials=lambda n: -exponentials.uniform(n)[0].log().numpy(),
    )  # fmt: skip
    controller = PaperController(
        2, 1, 1, memory=2, radius=0.7, optimism=6.0, learning_rate=0.03, model_ridge=4.0,
        noise_ridge=2.0, noise_bound=2.0, covariance=Sigma, seed=3, dtype=torch.float64,
    )  # fmt: skip
    x, epochs, switches, acted = np.zeros(2), 0, 0, 0
    for t, (action, new_epoch, expert) in enumerate(expected, 1):

        def cost(x, u, t=t):
            return (5 + 4 * math.sin(t / 9)) * (1 + x.square().sum(-1)).sqrt() + u[..., 0] ** 2

        u = controller(x).numpy()
        x_next = A @ x + B @ u + w[t - 1]
        record = controller.update(x, u, x_next, cost)
        np.testing.assert_allclose(u, action, atol=1e-8)
        assert (bool(record.new_epoch), int(record.active_expert)) == (new_epoch, expert)
        x, acted = x_next, acted + bool(u.any())
        epochs, switches = epochs + new_epoch, switches + bool(record.switched)
    assert epochs >= 10 and switches >= 5 and acted >= 250


def test_theorem_parameters_match_the_printed_formulas():
    controller = PaperController.from_theorem(
        1, 1, 100, kappa=1.5, gamma=0.8, input_bound=2, radius=1.2, noise_bound=3, delta=0.1
    )
    theorem, H = controller.theorem, 6  # ⌈log(100) / 0.8⌉
    alpha = 21 * 3 * 1.2 * 2 * 2.25 * 2 * math.sqrt(H**3 / 0.512 * 6.25 * math.log(2.4e6))
    assert controller.memory == H and controller.bank.n_experts == theorem.n_experts == 2 * 11 * 11
    assert theorem.noise_ridge == pytest.approx(5 * 2.25 * 9 * 1.44 * 4 * H / 0.8)
    assert theorem.model_ridge == pytest.approx(2 * 9 * 1.44 * 36)
    assert controller.settings()["optimism"] == pytest.approx(alpha)
    assert controller.settings()["learning_rate"] == pytest.approx(1.44 / alpha * math.sqrt(0.12))
    bound = 43261 * 3 * 1.44 * 4 * 3.375 / 0.8**8 * 6.25 * math.log(4.8e6) ** 6
    assert theorem.regret_bound == pytest.approx(bound * math.sqrt(800 * math.log(726)))


def test_an_oversized_bank_is_refused_with_its_size():
    with pytest.raises(ValueError, match=r"bank of [\d,]+ experts.*GiB"):
        PaperController.from_theorem(10, 4, 10_000, kappa=2, gamma=0.05)


def test_gain_is_the_reduction_that_the_wrapper_applies():
    options = {"memory": 2, "seed": 1, "dtype": torch.float64, "learning_rate": 0.05}
    direct = PaperController(2, 1, 200, gain=PLANT.gain, kappa=3, **options)
    wrapped = Stabilized(PaperController(2, 1, 200, **options), PLANT.gain, kappa=3)
    noise = PLANT.sample_noise(200)
    torch.testing.assert_close(play(direct, noise)[0], play(wrapped, noise)[0])
    assert direct.bank.M.abs().max() > 0.01


def test_the_wrapper_fits_any_controller_and_reports_the_true_cost():
    wrapped = Stabilized(FixedGain(2, 1, gain=[[0.1, 0.0]]), [[-1.0, -2.0]])
    assert wrapped([1.0, 1.0]).item() == pytest.approx(-2.9)
    assert wrapped.update([1, 1], [3], [0, 0], quadratic).cost.item() == pytest.approx(2.9)


def test_simulated_noise_comes_from_a_known_distribution():
    def signs(generator):
        return torch.randint(2, (2,), generator=generator) * 2 - 1

    controller = PaperController(
        2, 1, 50, gain=PLANT.gain, noise_sampler=signs, noise_bound=2, seed=0
    )
    play(controller, PLANT.sample_noise(20))
    assert set(controller.history.simulated_noise.flatten().tolist()) == {-1, 1}


@pytest.mark.parametrize("matrix", [[[0.5, 4], [0, 0.5]], [[0, 1], [-0.8, 0]], [[0, 1], [0, 0]]])
def test_strong_stability_bounds_every_power(matrix):
    kappa, gamma = theory.strong_stability(matrix)
    assert kappa >= 1 and 0 < gamma <= 1
    for k in range(60):
        assert (
            np.linalg.norm(np.linalg.matrix_power(matrix, k), 2) <= kappa * (1 - gamma) ** k + 1e-9
        )


def test_strong_stability_of_a_normal_matrix_and_of_an_unstable_one():
    assert theory.strong_stability(np.diag([0.5, -0.75])) == pytest.approx((1, 0.25))
    with pytest.raises(ValueError, match="spectral radius"):
        theory.strong_stability([[1.0]])


def test_the_covering_class_holds_a_gain():
    A, B, K = np.array([[0.6, 0.2], [0, 0.5]]), np.array([[0.0], [1.0]]), np.array([[-0.3, -0.9]])
    kappa, gamma = theory.strong_stability(A + B @ K, K)
    memory, radius = theory.covering_policy_class(kappa, gamma, 1, 1000)
    taps = np.array([K @ np.linalg.matrix_power(A + B @ K, h) for h in range(memory + 1)])
    assert np.linalg.norm(taps) <= radius and np.linalg.norm(taps[-1]) <= kappa**2 / 1000
