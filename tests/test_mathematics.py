"""The default's pure functions, each beside an independent calculation."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.special
import torch
from torch.testing import assert_close

from torchalqc._gradients import CostProbe
from torchalqc.controllers.adaptive import (
    clouds,
    design,
    experts,
    fleets,
    given_gain,
    kalman,
    model,
    plants,
    prior,
    riccati,
    scales,
    sparsity,
    state_space,
)
from torchalqc.controllers.adaptive.context import Context
from torchalqc.controllers.adaptive.options import default_options
from torchalqc.controllers.adaptive.sizes import Sizes
from torchalqc.nn import TrackingBFPL

SIZES = Sizes(
    1, 1, 2, 1, 0, memory=3, experts=4, bins=(1, 1, 1, 4), has_history=False, expects_lags=False
)
A, B = np.array([[0.9, 0.3], [-0.1, 0.7]]), np.array([[0.2], [1.0]])
NOISE = np.array([[1.0, 0.3], [0.3, 0.5]])
HESSIAN = np.array([[2.0, 0.4, 0.1], [0.4, 1.0, 0.0], [0.1, 0.0, 0.6]])
ONE = torch.zeros(1, dtype=torch.float64)


def lead(array):
    return torch.tensor(np.array(array, dtype=float))[None]


def fit_of(coefficients):
    """A fit with these (features, dx), padded with zeros."""
    rows = np.zeros((1 + SIZES.features, 2))
    rows[1 : 1 + len(coefficients)] = coefficients
    return model.no_fit(SIZES, ONE)._replace(to_error=lead([*-rows, *np.eye(2)]), noise=lead(NOISE))


KNOWN = fit_of(np.hstack([A - np.eye(2), B]).T)


def designed(hessian=HESSIAN):
    """For the plant (A, B), with no doubt about it."""
    certain = KNOWN._replace(scale=lead([1, 10, 0.1]))
    none = torch.zeros(1, 0, dtype=torch.float64)
    context = Context(torch.zeros(1, 3, 0, dtype=torch.float64), none, none)
    objective = design.Objective(lead(hessian), lead([[1, 1, 1]]), context, ONE > 0, ONE > 0)
    return design.design(SIZES, 0, certain, objective, default_options(SIZES), ONE, guarded=False)


def prior_covariance(order, hyper, units):
    """Built from each signal's recursion θ[k] = ρ θ[k+1] + innovation, in place of its inverse."""
    size = 1 + SIZES.features_at(order)
    covariance, widths = np.zeros((size, size)), np.array(SIZES.bins[:order])
    covariance[0, 0] = np.exp(hyper[0])
    for signal, group in enumerate([0, 0, 1]):
        level, change, decay, likeness = hyper[1 + 4 * group :][:4]
        covariance[1 + signal, 1 + signal] = np.exp(level) / units[signal]
        rho, lags = scipy.special.expit(likeness), widths.cumsum() - (widths + 1) / 2
        deviation = np.sqrt(np.exp(change) * scipy.special.expit(decay) ** lags / units[signal])
        steps = np.arange(order)
        factor = np.triu(rho ** abs(steps - steps[:, None])) * np.sqrt(1 - rho**2)
        factor *= (deviation * widths)[:, None]
        own = 4 + signal + 3 * steps
        covariance[np.ix_(own, own)] = factor @ factor.T
    return covariance


@pytest.mark.parametrize("order", [0, 2, 4])
def test_the_evidence_is_the_density_of_a_matrix_t_distribution(order):
    random, size, count = np.random.default_rng(order), 1 + SIZES.features_at(order), 25
    X, Y, floor = random.normal(size=(count, size)), random.normal(size=(count, 2)), 0.1 * np.eye(2)
    gram = np.hstack([X, Y]).T @ np.hstack([X, Y]) + scipy.linalg.block_diag(0 * X.T @ X, floor)
    units, hypers = random.uniform(0.5, 2, 3), random.normal(size=(3, 9))
    data = prior.Regression(lead(gram), lead([count]), lead(units), None, lead([[2]]))

    def direct(hyper):
        rows = np.eye(count) + X @ prior_covariance(order, hyper, units) @ X.T
        scatter = floor + Y.T @ np.linalg.solve(rows, Y)
        return -np.linalg.slogdet(rows)[1] - count / 2 * np.linalg.slogdet(scatter)[1]

    found = prior.evidence_of(SIZES, order, data, lead(hypers))[0]
    assert_close(found, lead([direct(hyper) for hyper in hypers]))


def test_the_fit_is_the_posterior_of_its_own_prior(normal):
    rows = torch.cat([torch.ones(1, 60, 1), 3 + normal(1, 60, SIZES.features + 2)], -1)
    rows[..., -2:] += rows[..., 4:6]
    moments = model.add_rows(model.no_moments(SIZES, ONE), rows, ONE + 1)
    last = model.no_fit(SIZES, ONE)._replace(centre=moments.mean)
    data = model.regression(SIZES, moments, last, lead([np.inf] * 2))
    data = data._replace(unspanned=lead(np.zeros((2, 2))))
    fit, _ = model.fit(SIZES, 4, data, last, sweeps=2, test=False)

    X, Y = rows[0, :, :-2].numpy().copy(), rows[0, :, -2:].numpy()
    X[:, 1:4] -= X[:, 1:4].mean(0)
    covariance = prior_covariance(4, fit.prior[0].numpy(), data.units[0].numpy())
    inverse = np.linalg.inv(X.T @ X + np.linalg.inv(covariance))
    assert_close(fit.inverse_gram, lead(inverse))
    assert_close(rows @ fit.to_error, lead(Y - X @ inverse @ X.T @ Y))


def test_shrinking_is_expectation_maximisation_on_each_row(normal):
    X, estimate = normal(30, 3).numpy() * [1, 100, 0.01], normal(3, 2).numpy() * [[0.1], [1], [20]]
    noise, expected = np.array([0.5, 2.0]), []
    for row, variance in zip(estimate.T, noise, strict=True):
        precision, mean = X.T @ X / variance, row
        covariance = np.linalg.inv(precision)
        for _ in range(sparsity.SWEEPS):
            covariance = np.linalg.inv(precision + np.diag(1 / (mean**2 + covariance.diagonal())))
            mean = covariance @ precision @ row
        expected.append(mean)
    found = sparsity.shrunk(lead(estimate), lead(np.linalg.inv(X.T @ X)), lead(np.diag(noise)))
    assert_close(found, lead(expected).mT)


def test_the_state_space_follows_the_features_that_rounds_record(normal):
    fit = fit_of(0.1 * normal(SIZES.features, 2).numpy())
    system = state_space.state_space(SIZES, 4, fit, torch.zeros(1, 0))
    rates = 1 / lead(SIZES.bins)[0].repeat_interleave(3)
    past = plants.no_past(SIZES, torch.zeros(1, 1, 1).double())
    x, u, state = torch.zeros(2).double(), 0, torch.zeros(SIZES.features).double()
    for move, noise in zip(normal(20, 1), normal(20, 2), strict=True):
        u = u + move
        signals = torch.cat([x, u]).view(1, 1, 3)
        past = past._replace(known=torch.ones_like(signals))
        past = past._replace(signals=signals, changes=plants.lagged_changes(past, signals, rates))
        features = torch.cat([signals, past.changes], -1).flatten()
        assert_close(state + system.move @ move, features)
        x = x + features @ fit.coefficients[0] + noise
        state = system.transition[0] @ features + system.noise @ noise


def test_with_no_doubt_the_design_is_scipys_lqr():
    found, root = designed(), riccati.DISCOUNT**0.5
    Q, R, S = HESSIAN[:2, :2] / 2, HESSIAN[2:, 2:] / 2, HESSIAN[:2, 2:] / 2
    P = scipy.linalg.solve_discrete_are(root * A, root * B, Q, R, s=S)
    stiffness = R + root**2 * B.T @ P @ B
    gain = -np.linalg.solve(stiffness, S.T + root**2 * B.T @ P @ A)
    assert_close(found.gain[..., :3], lead([[*gain[0], -1]]))  # the move undoes the last action
    assert_close(found.stiffness, lead(stiffness))
    assert found.price.item() == pytest.approx(np.trace(P @ NOISE))


def test_the_answer_to_a_slope_and_a_load_settles_at_the_cheapest_equilibrium():
    found, slope, load = designed(), np.array([1.0, -2.0, 0.5]), np.array([0.3, -0.2])
    rest = np.hstack([A - np.eye(2), B])
    conditions = np.block([[HESSIAN, rest.T], [rest, np.zeros((2, 2))]])
    best = np.linalg.solve(conditions, -np.r_[slope, load])[:3]

    move, z = found.answer[0].numpy() @ np.r_[slope, load], np.zeros(3)
    for _ in range(300):
        z[:2] = A @ z[:2] + B @ z[2:] + load
        z[2:] += found.gain[0, :, :3].numpy() @ z + move
    np.testing.assert_allclose(z, best, atol=0.02)  # the discount moves it a little
    np.testing.assert_allclose(found.settling[0] @ np.r_[move, load], z, atol=0.02)


def cost_of_policy(gain, M, hessian):
    """The mean cost of u = gain · x + Σ M[h] w[t−1−h], by summing its responses to the noise."""
    x, total = np.eye(2), 0
    for t in range(300):
        z = np.vstack([x, gain @ x + (M[t] if t < len(M) else 0)])
        total += np.trace(z.T @ hessian @ z @ NOISE) / 2
        x = np.hstack([A, B]) @ z
    return total


def test_an_expert_is_charged_what_its_policy_adds_and_plays_the_best(monkeypatch, normal):
    monkeypatch.setattr(experts, "DAMPING", 0.0)
    found, other = designed(), HESSIAN + np.diag([3.0, -0.5, 0.2])
    gain = found.gain[0, :, :2].numpy()
    bank = experts.new_experts(SIZES, ONE, seed=0)
    bank = bank._replace(M=0.3 * normal(*bank.M.shape), hessians=lead([other] * 4))
    losses = experts.noise_losses(SIZES, bank, found, lead(other), lead(NOISE))
    added = [cost_of_policy(gain, M.numpy(), other) for M in bank.M[0]]
    np.testing.assert_allclose(losses[0], added - cost_of_policy(gain, [], other), atol=0.01)

    best = scipy.optimize.minimize(
        lambda M: cost_of_policy(gain, M.reshape(3, 1, 2), other), np.zeros(6)
    )
    policies = experts.best_policies(SIZES, bank, found)
    np.testing.assert_allclose(policies[0, 0].flatten(), best.x, atol=0.01)


def test_an_experts_target_is_charged_on_its_own_path(normal):
    found, slopes = designed(), normal(1, 5, 3)
    moves = torch.zeros(1, 4, design.REACH + 5, 1).double()
    moves[:, :, :20] = normal(1, 4, 20, 1)
    losses = experts.path_losses(moves, found, lead(HESSIAN), slopes, lead([[0.7]]))
    for expert in range(4):
        z, expected = np.zeros(3), []
        for age in reversed(range(20)):
            z[:2], last = A @ z[:2] + B @ z[2:], z[2]
            z[2:] += found.gain[0, :, :3].numpy() @ z + moves[0, expert, age].numpy()
            slope = slopes[0, min(age, 4)].numpy()
            expected.append(z @ HESSIAN @ z / 2 + slope @ z + 0.7 * (z[2] - last) ** 2)
        np.testing.assert_allclose(losses[0, expert], expected[::-1][:5], atol=1e-6)


def test_the_saving_over_k0_is_less_one_standard_error_of_sampled_plants():
    random, doubt = np.random.default_rng(0), 1e-4 * np.diag([1.0, 2.0, 3.0])
    system = state_space.state_space(SIZES, 0, KNOWN, torch.zeros(1, 0))
    problem = riccati.Problem(system, lead(HESSIAN / 2), lead([[0]]))
    best, given = riccati.riccati(problem, lead([1, 1, 1])), lead([[0.0, -0.1, -1]])
    source = system.noise @ lead(NOISE) @ system.noise.mT
    found = given_gain.assured_saving(problem, best, given, source, lead(NOISE), lead(doubt))

    def cost(gain, error=0):
        z = np.vstack([np.eye(2), gain[0, :, :2]])
        loop = riccati.DISCOUNT**0.5 * (np.hstack([A, B]) + error) @ z
        return np.trace(z.T @ HESSIAN @ z @ scipy.linalg.solve_discrete_lyapunov(loop, NOISE)) / 2

    errors = np.linalg.cholesky(NOISE) @ random.normal(size=(1000, 2, 3)) @ np.sqrt(doubt)
    deviation = np.std([np.log(cost(given, each) / cost(best.gain, each)) for each in errors])
    taken_off = cost(given) / (found.item() + cost(best.gain)) - 1
    assert taken_off == pytest.approx(deviation, rel=0.1)


def read_hessian(cost, deviations, rounds):
    spread, aim = lead(np.diag(deviations) ** 2), torch.zeros(1, 1, 3).double()
    cloud = clouds.reshaped(
        clouds.Cloud(spread, spread, spread, aim, aim, aim), aim, aim[..., :1], aim.dtype
    )
    draws = clouds.standard_clouds(SIZES)[:rounds].flatten(0, 1)
    offsets = (draws @ cloud.root).transpose(0, 1)
    probe = CostProbe(cost, (2, 1), aim.dtype, False)
    reading = clouds.read(probe.gradients, [aim], aim, offsets, fleets.operations(1))

    cloud = cloud._replace(stein=(draws.mT @ reading.gradients.view(-1, 3))[None])
    return clouds.mean_hessian(cloud, len(draws), reading.target[..., :3]), cloud.width[0, 0]


def test_one_cloud_gives_a_quadratics_hessian_exactly():
    def cost(x, u):
        z = torch.cat([x, u], -1)
        return (z @ lead(HESSIAN)[0] * z).sum(-1) / 2

    assert_close(read_hessian(cost, [1, 1e3, 1e-3], rounds=1)[0], lead(HESSIAN))


def test_a_kink_has_the_curvature_of_its_smoothed_cost_and_a_free_action_has_none():
    hessian, width = read_hessian(lambda x, u: x.abs().sum(-1), [1, 10, 1e-6], rounds=256)
    assert_close(hessian[0].diagonal()[:2], (2 / np.pi) ** 0.5 / width[:2], rtol=0.03, atol=0)
    assert hessian[0, 2].abs().max() < 1e-12


@pytest.mark.parametrize("power", [1, 2])
def test_the_scales_of_a_cost_in_any_units(power):
    def cost(x, u):
        return (x[..., 0] / 1e4 - 4).abs() ** power + (1e3 * u[..., 0]).abs() ** power

    probe, z = CostProbe(cost, (2, 1), torch.float64, False), torch.zeros(1, 1, 3).double()
    found = scales.measure(SIZES, probe, default_options(SIZES), z, z, z)
    assert found.stake.item() == pytest.approx(4**power, rel=0.2)
    assert found.length[0, 0, 2] == pytest.approx(1e-3 * found.stake.item() ** (1 / power))
    assert found.length[0, 0, 1] == np.inf


def test_the_pure_step_of_bfpl_is_the_selectors_own(normal):
    selector, lender = TrackingBFPL(4, seed=3, batch=5), TrackingBFPL(4, seed=0, batch=1)
    state = {name: value.clone() for name, value in selector.state_dict().items()}
    for losses in normal(50, 5, 4):
        before, totals = state, state["totals"].clone()
        state = lender._stepped(state, losses)
        assert torch.equal(state["leader"], selector.update(losses))
        assert torch.equal(before["totals"], totals)
    assert state["switches"].any() and not lender.totals.any()


def test_the_filter_conditions_the_joint_normal_of_all_the_readings(normal):
    """One of two sensors is read for five rounds, from a known start."""
    coefficients, covariance = 0.2 * normal(1, SIZES.features, 2), torch.zeros(1, 10, 10).double()
    system = state_space.state_space(SIZES, 4, fit_of(coefficients[0]), torch.zeros(1, 0))
    transition, entry = system.transition[0], system.noise @ torch.linalg.cholesky(lead(NOISE)[0])
    state, paths = torch.zeros(SIZES.features, 10).double(), []
    for t in range(5):
        read = torch.tensor([[True, False]])
        found = kalman.correct(SIZES, coefficients, lead(NOISE), covariance, lead([1, 0]), read)
        covariance, state = found.covariance, transition @ state
        state[:, 2 * t : 2 * t + 2] += entry
        paths.append(state[:2].clone())

    seen, hidden = torch.stack(paths)[:, 0], paths[-1][1]
    weights = torch.linalg.solve(seen @ seen.T, seen @ hidden)
    assert_close(covariance[0, 1, 1], hidden @ hidden - weights @ seen @ hidden)
    assert_close(found.x_next[0, 1], weights[-1])


def test_a_signal_that_stays_has_no_variance_however_its_rows_are_weighed(normal):
    rows = normal(1, 40, SIZES.width)
    rows[..., 0], rows[..., 1] = 1, 1.37
    weighed, kept = rows / (1 + normal(1, 40, 1).abs()), torch.ones(1).double()
    moments = model.add_rows(model.no_moments(SIZES, kept), weighed, kept)
    assert not moments.products[:, 1].any() and moments.products[0, 2, 2] > 1
