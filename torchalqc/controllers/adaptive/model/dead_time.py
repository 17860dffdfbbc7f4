"""Tests a model of the whole state for actions that arrive late.

x_next is regressed on many past actions at once, and on one at a time. The noise's own past is
among the regressors, or coloured noise that the controller has answered would look like an effect
of its actions.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._linalg import TINY, diagonal
from .least_squares import least_squares, residual_map
from .moments import LAGS
from .replay import DELAYS

FEWEST_ROWS = 2 * LAGS  # which leave LAGS to spare in a regression on one lag
ROWS_A_LAG = 4  # for each action, so that the regression is far from exact
MOST_REGRESSORS = 256  # past this the test would take longer than the fit, and is left out
EVIDENT = 25.0  # t² of an action at one lag, given many rows
# An action arrives at the first lag whose effect is within this factor of the largest. To be taken
# for later than was thought, that must exceed the most that the lag in use may do by the same.
CLEARLY = 2.0
FAR_LESS = 2.5  # one lag alone must divide the noise's variance by this, more than its colour does
RIDGE = 1e-8  # of each regressor's energy, since feedback makes some of them collinear
# The other lags matter if they explain this share of the noise, with this χ² for each of them. The
# answer to periodic noise seems to explain up to about a quarter.
SHARE, CHI_SQUARE = 0.3, 6.0
NEGLIGIBLE = 0.01  # of a state's moves: what a fit without noise leaves of rounding and curvature


class Lags(NamedTuple):
    dead_time: Tensor  # (members, du)
    memory: Tensor  # (members,): the share of the noise that past actions explain, or 0 if little


class Regression(NamedTuple):
    coefficients: Tensor
    error: Tensor  # (members, du, lags): of the actions' coefficients, over the noise's deviation
    left: Tensor  # (members, dx): the energy that is not explained

    def sizes(self, freedom: Tensor) -> tuple[Tensor, Tensor]:
        """Each lag's largest effect over the noise's deviation, and the same where evident."""
        late = self.coefficients[..., -self.error[0].numel() :].unflatten(-1, self.error.shape[1:])
        size = (late.abs() / (self.left / freedom).sqrt()[..., None, None]).amax(1)
        # Student's t² is about as rare as a normal z² of ν log(1 + t² / ν).
        threshold = freedom * (EVIDENT / freedom).expm1()
        return size, size * (size.square() > threshold.unsqueeze(-1) * self.error.square())


def feasible(inputs: int, dx: int, du: int) -> bool:
    return inputs + LAGS * dx + DELAYS * du <= MOST_REGRESSORS


def examine(
    rows: Tensor, weights: Tensor, noise: Tensor, actions: Tensor, delay: Tensor, one: int
) -> Lags:
    """`rows` are (x, u, 1, context, x_next), oldest first, and `noise` is the fit's residuals.

    `actions` are centred, and reach DELAYS − 1 rounds further back. `delay` is the one in use.
    """
    dx, length = noise.shape[-1], rows.shape[1]
    past_noise = pad(noise, (0, 0, LAGS, 0)).unfold(1, LAGS, 1)[:, :length].flatten(2)
    past = torch.cat([past_noise, actions.unfold(1, DELAYS, 1).flip(-1).flatten(2)], -1)
    data = torch.cat([rows[..., :dx], rows[..., one:-dx], past * rows[..., one, None]], -1)
    data = torch.cat([data, rows[..., -dx:]], -1)
    many, alone = _among_many(data, weights, delay, dx), _alone(data, delay, dx)
    dead_time = alone.where((alone != delay).any(-1, keepdim=True), many.dead_time)
    return Lags(dead_time, many.memory * (dead_time == delay).all(-1))


def _alone(data: Tensor, delay: Tensor, dx: int) -> Tensor:
    """The one lag of each action that explains far more than those in use, or else `delay`.

    A loop that a delay has made unstable has its evidence in a few rows, which many lags would
    explain in many ways. Its alarms have discounted those rows, so here they count in full. Rows
    that start from a prediction do not count, since that was far out.
    """
    moments, du = (data * (data[..., dx, None] == 1)).mT @ data, delay.shape[-1]
    base = data.shape[-1] - (LAGS + 1) * dx - DELAYS * du  # x, 1 and the context
    lags, count = torch.arange(DELAYS, device=data.device), moments[:, dx, dx, None]
    freedom = count - base - du
    noise_lags = (freedom / (2 * ROWS_A_LAG * dx)).floor().clamp(0, LAGS)
    spare = freedom - noise_lags * dx
    present = _at_one_lag(moments, delay, dx, noise_lags).left / spare

    # A lag that is long beside the data mostly tells the first rounds from the others.
    seen = ROWS_A_LAG * lags <= count.unsqueeze(-1)
    proposed = (_explained(moments, base, dx, du) * seen).argmax(-1)
    late = _at_one_lag(moments, proposed, dx, 0)
    clearly = (present * freedom / late.left).log().sum(-1, keepdim=True) > math.log(FAR_LESS)
    evident = late.sizes(freedom.clamp(min=1))[1].any(-1)
    return proposed.where(clearly & evident & (spare > LAGS), delay)


def _explained(moments: Tensor, base: int, dx: int, du: int) -> Tensor:
    """What each lag of each action explains of that which the first `base` columns leave."""
    ridge, actions = _ridge(diagonal(moments)), slice(-dx - du * DELAYS, -dx)
    coefficients, _ = least_squares(moments, ridge[:, :base])
    rest = moments[:, base:, base:] - coefficients @ moments[:, :base, base:]
    left = diagonal(rest).abs() + ridge[:, base:]
    explained = (rest[:, actions, -dx:].square() / left[:, None, -dx:]).sum(-1) / left[:, actions]
    return explained.unflatten(-1, (du, DELAYS))


def _among_many(data: Tensor, weights: Tensor, delay: Tensor, dx: int) -> Lags:
    """The first lag of each action with a large effect, and what the other lags explain."""
    du, count = delay.shape[-1], (weights * data[..., dx].square()).sum(-1)
    moments = (data * weights.unsqueeze(-1)).mT @ data
    lags = torch.arange(DELAYS, device=data.device)
    in_use, spare = lags == delay.unsqueeze(-1), count - (dx + du + 1 + LAGS * dx)
    tried = in_use | (lags < (spare / (ROWS_A_LAG * du)).view(-1, 1, 1))
    late = _regress(moments, tried, dx)
    freedom = (spare - tried.sum((1, 2))).clamp(min=1).unsqueeze(-1)
    size, evident = late.sizes(freedom)
    best, present = evident.amax(-1), ((size + 2 * late.error) * in_use).sum(-1)
    first = (evident >= best.unsqueeze(-1) / CLEARLY).byte().argmax(-1)
    moves = ((first < delay) | (best > CLEARLY * present)) & (best > 0) & (freedom > LAGS)

    # A late effect may need the other lags beside it, as the answer to periodic noise does.
    proposed = first.where(moves, delay)
    usual, left = _at_one_lag(moments, delay, dx), _at_one_lag(moments, proposed, dx).left
    better = (left / usual.left).log().sum(-1, keepdim=True) < 0
    dead_time = proposed.where(better | (proposed < delay), delay)

    # Absolute residuals, since so many lags can explain away a few large ones, as of a new load.
    errors = (
        data @ residual_map(late.coefficients),
        _without_other_lags(data, delay, dx) @ residual_map(usual.coefficients),
        data[..., -dx:] - data[..., :dx],
    )
    ours, plain, moved = ((weights.unsqueeze(1) @ each.abs())[:, 0] for each in errors)
    share = (1 - (ours / (plain + TINY)).square()).where(plain > NEGLIGIBLE * moved, 0.0).amax(-1)
    chi_square = -freedom[:, 0] * (-share).log1p()  # the likelihood ratio, which holds for few rows
    real = (share > SHARE) & (chi_square > CHI_SQUARE * (tried & ~in_use).sum((1, 2)) + EVIDENT)
    return Lags(dead_time, share * real)


def _at_one_lag(
    moments: Tensor, lag: Tensor, dx: int, noise_lags: Tensor | int = LAGS
) -> Regression:
    """With each action at only this `lag`. Leaving the other columns out makes it far quicker."""
    fewer = _without_other_lags(_without_other_lags(moments, lag, dx).mT, lag, dx)
    return _regress(fewer, torch.ones_like(lag, dtype=torch.bool).unsqueeze(-1), dx, noise_lags)


def _without_other_lags(data: Tensor, lag: Tensor, dx: int) -> Tensor:
    """The columns of `data`, with only this `lag` of each action."""
    others, actions, targets = data.tensor_split([-dx - lag.shape[-1] * DELAYS, -dx], -1)
    chosen = actions.unflatten(-1, (-1, DELAYS)).take_along_dim(lag[:, None, :, None], -1)
    return torch.cat([others, chosen.squeeze(-1), targets], -1)


def _regress(moments: Tensor, lags: Tensor, dx: int, noise_lags: Tensor | int = LAGS) -> Regression:
    """With only these `lags` of the actions, and so many of the noise's latest."""
    energy, first = diagonal(moments), -lags[0].numel()
    ages = torch.arange(LAGS, 0, -1, device=lags.device).repeat(len(lags), dx)
    used = torch.cat([ages <= noise_lags, lags.flatten(1)], -1)
    ridge = _ridge(energy[:, :-dx])
    # x is nearly a sum of the past noise, and by huge weights on both any action could be made up.
    # So the noise's weights have a prior of size 1.
    noise = slice(first - LAGS * dx, first)
    ridge[:, noise] += energy[:, :-dx][:, noise] / moments[:, dx, dx, None].clamp(min=1)
    ridge[:, -used.shape[1] :] /= torch.where(used, 1.0, RIDGE**3)
    coefficients, error_root = least_squares(moments, ridge)
    left = energy[:, -dx:] - (coefficients * moments[:, -dx:, :-dx]).sum(-1)
    left = left.maximum(RIDGE * energy[:, -dx:]) + TINY
    return Regression(coefficients, error_root[..., first:].norm(dim=1).view_as(lags), left)


def _ridge(energy: Tensor) -> Tensor:
    return RIDGE * energy + (energy == 0)
