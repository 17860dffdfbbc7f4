"""Shrinks a fit toward a plant whose states keep to themselves, as far as the data suggest.

In physical plants most entries of (A − I, B) are small. Knowing that of an entry of A also pins
down B, which feedback alone cannot tell from A. So each entry gets a normal prior of its own, whose
variance is learned by expectation maximisation. This is automatic relevance determination.
"""

import torch
from torch import Tensor

from ..._linalg import diagonal, solve

SWEEPS = 4  # More would hold doubtful entries at zero, and an action could then never show.
LARGEST = 48  # signals in a plant that is shrunk. The work goes as the fourth power of that.
OWN_NOISE = 0.05  # of a measurement's noise. With less of its own, it is shifted with the others.


def shrunk(coefficients: Tensor, inverse_gram: Tensor, noise: Tensor) -> Tensor:
    """`coefficients` are (learners, signals, dx), and err by `inverse_gram` ⊗ `noise`."""
    # Each is counted in its own standard errors, so that no unit matters.
    error = diagonal(inverse_gram).sqrt().unsqueeze(-1)
    unit = (error * diagonal(noise).sqrt().unsqueeze(1)).mT
    correlation = (inverse_gram / error / error.mT).unsqueeze(1).expand(-1, noise.shape[-1], -1, -1)
    estimate = coefficients.mT / unit

    mean, variance = estimate, torch.ones_like(estimate)
    for _ in range(SWEEPS):
        prior = mean.square() + variance
        pull = solve(correlation + prior.diag_embed(), correlation)
        mean = estimate - (estimate.unsqueeze(-1) * pull).sum(-2)
        variance = 1 - (correlation * pull).sum(-2)

    # Redundant measurements share their noise, and shifting them apart would leave their span.
    shift = solve(noise + OWN_NOISE * diagonal(noise).diag_embed(), (mean - estimate) * unit)
    return coefficients + (1 + OWN_NOISE) * (noise @ shift).mT
