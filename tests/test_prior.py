"""The learned prior on (A, B), against least squares on plants whose truth is known."""

import pytest
import torch

from torchalqc.controllers.adaptive.model.prior import posterior

PLANTS, DX, DZ, ROUNDS = 40, 8, 10, 60


def fitted(density):
    """The truth, and the arguments of `posterior` for a least-squares fit of it."""
    torch.manual_seed(0)
    entries = 0.4 * torch.randn(PLANTS, DX, DZ) * (torch.rand(PLANTS, DX, DZ) < density)
    truth = (torch.eye(DX, DZ) + entries).double()
    z = torch.randn(PLANTS, ROUNDS, DZ).double()
    estimate = torch.linalg.lstsq(z, z @ truth.mT + torch.randn(PLANTS, ROUNDS, DX)).solution.mT
    doubt = torch.linalg.cholesky((z.mT @ z).inverse()).mT
    return truth, (estimate, doubt, z.new_ones(PLANTS, DX), z.std(1))


@pytest.mark.parametrize(("density", "most"), [(0.15, 0.5), (1.0, 1.0)])
def test_error_falls_on_sparse_plants_and_does_not_rise_on_dense_ones(density, most):
    truth, fit = fitted(density)
    shift, covariance = posterior(*fit)
    error = (fit[0] + shift - truth).square().mean()
    assert error < most * (fit[0] - truth).square().mean()
    assert covariance.diagonal(0, 1, 2).mean().item() == pytest.approx(error.item(), rel=0.35)


def test_the_posterior_changes_units_with_the_data():
    estimate, doubt, noise, spread = fit = fitted(0.3)[1]
    units = torch.logspace(-4, 6, DZ).double()
    entry = units[:DX, None] / units
    shift, covariance = posterior(
        estimate * entry, doubt / units, noise * units[:DX], spread * units
    )
    torch.testing.assert_close((shift / entry, covariance * units.outer(units)), posterior(*fit))
