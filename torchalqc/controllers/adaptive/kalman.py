"""The one way to fill in a reading: a Kalman filter on the fit.

Its state is the part of the features that is about x: the level, and the change at each lag. While
every sensor reports, that is known exactly. A reading that ends a gap corrects the guesses before
it too, and so do the other sensors while one is lost.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._linalg import diagonal, eye_like, solve, symmetric
from .plants import Past, lagged_changes
from .sizes import Sizes


class Correction(NamedTuple):
    """Each leads with (plants,)."""

    features: Tensor  # (features,): to this round's
    x_next: Tensor  # (dx,): to the prediction
    covariance: Tensor  # (n, n): of the error in the next round's state


def correct(
    sizes: Sizes,
    coefficients: Tensor,
    noise: Tensor,
    covariance: Tensor,
    innovation: Tensor,
    read: Tensor,
) -> Correction:
    """Predict x_next from a state whose error has this `covariance`, and condition on the sensors
    that were `read`. `coefficients` and `noise` are those of each plant's fit."""
    dx, size = sizes.dx, covariance.shape[-1]
    of_x = coefficients.unflatten(1, (-1, sizes.signals))[:, :, :dx].flatten(1, 2)[:, :size]
    identity = eye_like(covariance)
    to_both = torch.cat([identity, identity[..., :dx] + of_x], -1)
    joint = to_both.mT @ covariance @ to_both + pad(noise, (size, 0, size, 0))

    cross = joint[:, size:] * read.unsqueeze(-1)
    spread = cross[..., size:] * read.unsqueeze(1) + (diagonal(noise) * ~read).diag_embed()
    gain = solve(spread, cross)
    shift = ((innovation * read).unsqueeze(1) @ gain)[:, 0]
    joint = joint - cross.mT @ gain

    # The next state is linear in this one and x_next.
    level, changes, x_next = eye_like(joint[0]).split([dx, size - dx, dx], -1)
    rates = 1 / joint.new_tensor(sizes.bins[: sizes.filtered]).repeat_interleave(dx)
    later = lagged_changes(Past(level, torch.ones_like(level), changes), x_next, rates)
    step = torch.cat([x_next, later], -1)
    others = (0, sizes.signals - dx, 0, sizes.lags - sizes.filtered)
    features = pad(shift[:, :size].unflatten(1, (-1, dx)), others).flatten(1)
    found = Correction(features, shift[:, size:], symmetric(step.mT @ joint @ step))
    return Correction(*(each.nan_to_num(0, 0, 0) for each in found))
