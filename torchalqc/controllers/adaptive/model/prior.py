"""Shrinks a fit toward a plant whose states keep to themselves, as far as the fit itself suggests.

In physical plants most entries of (A − I, B) are small. Knowing one of them in A also pins down
B, which feedback alone cannot tell from A, and so saves probing. Each entry's prior is a mixture
of centred normals whose weights are learned from all the entries (empirical Bayes), so a dense
plant is left nearly as it is. The posterior comes from expectation propagation, row by row.
"""

import torch
from torch import Tensor

from ...._linalg import TINY, diagonal, eye_like, invert_lower, root

SCALES = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0)  # of an entry's effect, over its row's noise
# Entries credited to each scale before any is seen. A small plant has too few entries to show that
# it is sparse, and one that is wrongly taken for zero can hide what an action does.
PSEUDO_COUNTS = (0.2, 0.2, 0.2, 0.5, 1.0, 2.0, 2.0)
SWEEPS = 3  # of expectation propagation, and of EM within each. More change nothing measurable.
DAMPING = 0.7  # all entries are updated at once, which overshoots if undamped


def posterior(
    dynamics: Tensor, error_root: Tensor, noise: Tensor, std: Tensor
) -> tuple[Tensor, Tensor]:
    """How far the prior moves `dynamics`, and the covariance that is left, averaged over rows.

    Row i of `dynamics` errs by noise[i] · N(0, 1) · error_root, and `std` is that of (x, u).
    """
    # Everything is in standard errors from the estimate, so that no unit matters.
    error = error_root.norm(dim=-2, keepdim=True)
    unit, error_root = noise.unsqueeze(-1) * error, (error_root / error).unsqueeze(1)
    distance = (dynamics - eye_like(dynamics)[:, : dynamics.shape[1]]) / unit
    widths = error_root.new_tensor(SCALES) / (error * std.unsqueeze(1) + TINY**0.25).unsqueeze(-1)
    variances = widths.square().repeat(1, dynamics.shape[1], 1, 1)
    variances[..., -1] += 4 * distance.square()  # so that no entry is too large for the prior
    weights = torch.ones_like(variances[:, :1, :1])

    # A normal factor stands in for each entry's prior: its precision, and that times its mean.
    precision = pull = shift = torch.zeros_like(dynamics)
    variance = torch.ones_like(dynamics)
    for _ in range(SWEEPS):
        # What the data and the other entries' factors say of each entry
        others = 1 / (1 / variance - precision).clamp(min=1)
        centre = others * (shift / variance - pull)
        move, left, weights = _mixture(distance + centre, others, variances, weights)
        wanted = (1 / left - 1 / others).clamp(min=0)
        precision = precision.lerp(wanted, DAMPING)
        pull = pull.lerp((centre + move) * wanted + move / others, DAMPING)

        information = (error_root * precision.unsqueeze(-2)) @ error_root.mT
        diagonal(information).add_(1)
        half = invert_lower(root(information)) @ error_root
        variance = half.square().sum(-2)
        shift = (half.mT @ (half @ pull.unsqueeze(-1))).squeeze(-1)
    half = (half * error.unsqueeze(1)).flatten(1, 2)
    return shift * unit, half.mT @ half / dynamics.shape[1]


def _mixture(
    seen: Tensor, variance: Tensor, variances: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Refit the mixture's `weights` to entries `seen` with errors of `variance`.

    Returns each entry's posterior mean less what was seen, its posterior variance, and the weights.
    """
    total = variances + variance.unsqueeze(-1)
    likelihood = (-0.5 * (seen.unsqueeze(-1).square() / total + total.log())).softmax(-1)
    for _ in range(SWEEPS):
        belief = likelihood * weights
        belief = belief / belief.sum(-1, keepdim=True)
        weights = belief.sum((1, 2), keepdim=True) + belief.new_tensor(PSEUDO_COUNTS)
    shrinkage = variance.unsqueeze(-1) / total
    mean = (belief * shrinkage).sum(-1)
    between = (belief * (shrinkage - mean.unsqueeze(-1)).square()).sum(-1)
    kept = (belief * variances / total).sum(-1)  # 1 − mean, which would round to zero
    return -mean * seen, kept * variance + between * seen.square(), weights
