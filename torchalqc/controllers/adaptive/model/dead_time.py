"""Tests a model of the whole state for actions that arrive late.

x_next is regressed on many past actions. The noise's own past is among the regressors, or coloured
noise that the controller has answered would look like an effect of its actions.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._linalg import TINY, diagonal
from .least_squares import least_squares, residual_map
from .moments import LAGS
from .replay import DELAYS

FEWEST_ROWS = 3 * LAGS  # which leave any to spare after the noise's own past
ROWS_A_LAG = 4  # for each action, so that the regression is far from exact
MOST_REGRESSORS = 256  # past this the test would take longer than the fit, and is left out
EVIDENT = 25.0  # t² of an action at one lag
# An action arrives at the first lag whose effect is within this factor of the largest. To be taken
# for later than was thought, that must exceed the most that the lag in use may do by the same.
CLEARLY = 2.0
RIDGE = 1e-8  # of each regressor's energy, since feedback makes some of them collinear
# The other lags matter if they explain this share of the noise, with this χ² for each of them. The
# answer to periodic noise seems to explain up to about a quarter.
SHARE, CHI_SQUARE = 0.3, 6.0
NEGLIGIBLE = 0.01  # of a state's moves: what a fit without noise leaves of rounding and curvature


class Lags(NamedTuple):
    dead_time: Tensor  # (members, du)
    memory: Tensor  # (members,): the share of the noise that past actions explain, or 0 if little


def feasible(inputs: int, dx: int, du: int) -> bool:
    return inputs + LAGS * dx + DELAYS * du <= MOST_REGRESSORS


def examine(
    rows: Tensor, weights: Tensor, noise: Tensor, actions: Tensor, delay: Tensor, one: int
) -> Lags:
    """`rows` are (x, u, 1, context, x_next), oldest first, and `noise` is the fit's residuals.

    `actions` are centred, and reach DELAYS − 1 rounds further back. `delay` is the one in use.
    """
    dx, du, length = noise.shape[-1], actions.shape[-1], rows.shape[1]
    count = (weights * rows[..., one].square()).sum(-1)
    past_noise = pad(noise, (0, 0, LAGS, 0)).unfold(1, LAGS, 1)[:, :length].flatten(2)
    past = torch.cat([past_noise, actions.unfold(1, DELAYS, 1).flip(-1).flatten(2)], -1)
    data = torch.cat([rows[..., :dx], rows[..., one:-dx], past * rows[..., one, None]], -1)
    data = torch.cat([data, rows[..., -dx:]], -1)
    moments = (data * weights.unsqueeze(-1)).mT @ data

    lags = torch.arange(DELAYS, device=rows.device)
    in_use, spare = lags == delay.unsqueeze(-1), count - (one + 1 + LAGS * dx)
    tried = in_use | (lags < (spare / (ROWS_A_LAG * du)).view(-1, 1, 1))
    coefficients, error, left = _regress(moments, tried, dx)
    late = coefficients[..., -du * DELAYS :].unflatten(-1, (du, DELAYS))
    freedom = (spare - tried.sum((1, 2))).clamp(min=1).unsqueeze(-1)
    size = (late.abs() / (left / freedom).sqrt()[..., None, None]).amax(1)
    evident = size * (size.square() > EVIDENT * error.square())
    best, present = evident.amax(-1), ((size + 2 * error) * in_use).sum(-1)
    first = (evident >= best.unsqueeze(-1) / CLEARLY).byte().argmax(-1)
    moves = ((first < delay) | (best > CLEARLY * present)) & (best > 0) & (freedom > LAGS)

    # A late effect may need the other lags beside it, as the answer to periodic noise does.
    proposed = first.where(moves, delay)
    usual, _, left_now = _regress(moments, in_use, dx)
    left_then = _regress(moments, lags == proposed.unsqueeze(-1), dx)[2]
    better = (left_then / left_now).log().sum(-1, keepdim=True) < 0
    dead_time = proposed.where(better | (proposed < delay), delay)

    # Absolute residuals, since so many lags can explain away a few large ones, as of a new load.
    fits, weights = torch.stack([coefficients, usual]), weights.unsqueeze(1)
    ours, plain = (weights @ (data @ residual_map(fits)).abs())[:, :, 0]
    moved = (weights @ (rows[..., -dx:] - rows[..., :dx]).abs())[:, 0]
    share = (1 - (ours / (plain + TINY)).square()).where(plain > NEGLIGIBLE * moved, 0.0).amax(-1)
    chi_square = freedom[:, 0] * share / (1 - share)
    real = (share > SHARE) & (chi_square > CHI_SQUARE * (tried & ~in_use).sum((1, 2)) + EVIDENT)
    return Lags(dead_time, share * (real & (dead_time == delay).all(-1)))


def _regress(moments: Tensor, lags: Tensor, dx: int) -> tuple[Tensor, Tensor, Tensor]:
    """With only these `lags` of the actions: all coefficients, the errors of the actions' over the
    noise's deviation, and the energy that is left in each target."""
    energy, first = diagonal(moments), -lags[0].numel()
    ridge = RIDGE * energy[:, :-dx] + (energy[:, :-dx] == 0)
    ridge[:, first:] /= torch.where(lags.flatten(1), 1.0, RIDGE**3)
    coefficients, error_root = least_squares(moments, ridge)
    left = energy[:, -dx:] - (coefficients * moments[:, -dx:, :-dx]).sum(-1)
    left = left.maximum(RIDGE * energy[:, -dx:]) + TINY
    error = error_root[..., first:].norm(dim=1).view_as(lags)
    return coefficients, error, left
