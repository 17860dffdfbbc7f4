"""The base gain on a window of the past, by cautious control.

A window has too many entries to try a gain on plausible models. But error in the fit acts like more
noise, of size (ξ, u)ᵀ V⁻¹ (ξ, u), and that has a price. Charging it keeps the gain to what the data
have seen, and the charge fades as they grow.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._linalg import (
    TINY,
    clip_radius,
    conditioned,
    diagonal,
    eye_like,
    inner,
    lyapunov,
    outer,
    riccati_gain,
    symmetric,
    with_gain,
)
from ..common import visible
from ..model import Model
from .design import Design, detune
from .loop import DOUBLINGS, Loop

# Times the price of independent errors. A model's error is the same in every round, so it adds up.
CAUTION = 2.0
MOST_FEEDBACK = 0.9  # of error through the loop into more error, where the price is capped
FIRST_PRICE = 10.0  # times what the reading width costs: a guess, which the first design corrects
CONDITION = 1e6  # of the cost's weights at most. A larger floor would leave a steady error.
IDLE = 1e-12  # the price of an entry of ξ that nothing else prices, over that of the width
RATE_SHARE = 0.1  # of what the data's spread costs: the price of a move as large as its rate limit
LASTING = 1e-6  # a mode that fades by less than this in a round is permanent
SLOWEST = 0.999  # of the other modes


def design(model: Model, hessian: Tensor, width: Tensor, price: Tensor, rate: Tensor) -> Design:
    """`hessian` is the cost's in z, read over `width`. `price` is the last design's, or zero."""
    unit = outer(width)
    weights, values = conditioned(symmetric(hessian) * unit / 2, CONDITION)
    weights, typical = weights / unit, values.sum(-1)

    # Rate limits are not linear. Pricing the moves keeps the gain from asking for far more.
    dx, dz = model.noise_root.shape[-1], width.shape[-1]
    usual = typical + (diagonal(weights) * model.std[:, :dz].square())[:, :dx].sum(-1)
    move = pad(torch.cat([-(1 / rate).diag_embed(), (1 / rate).diag_embed()], -1), (dx, 0))
    weights = weights + RATE_SHARE * usual.view(-1, 1, 1) * move.mT @ move

    price = price.clone()
    if len(first := (price == 0).nonzero()[:, 0]):
        part = Model(*(field[first] for field in model))
        price[first] = _solve(part, weights[first], typical[first], FIRST_PRICE).price
    return _solve(model, weights, typical, price)


def _solve(model: Model, weights: Tensor, typical: Tensor, price: Tensor | float) -> Design:
    dx, dz = model.noise_root.shape[-1], weights.shape[-1]
    du = (dz - dx) // 2
    states, caution = model.dynamics.shape[1], (price * typical).view(-1, 1, 1)
    pick = visible(eye_like(model.dynamics), dz, du)
    task, error = pick @ weights @ pick.mT, model.error_root.mT @ model.error_root
    full = task + caution * error
    diagonal(full).add_(IDLE * typical[:, None] / _sizes(model, dx, du).square())

    gain = riccati_gain(model.dynamics, detune(full, model), DOUBLINGS)
    lift, B = with_gain(gain), model.dynamics[..., states:]
    matrix = model.dynamics @ lift
    # A load that lasts is a mode at 1 that no action reaches. It is split off (Beveridge-Nelson).
    slow = torch.linalg.inv_ex((1 + LASTING) * eye_like(matrix) - matrix).inverse * LASTING
    permanent = slow @ slow
    matrix = clip_radius(matrix - permanent, SLOWEST)
    noise = pad(model.noise_root @ model.noise_root.mT, (0, states - dx, 0, states - dx))
    sources = torch.stack([lift.mT @ full @ lift, noise])
    value, covariance = lyapunov(torch.stack([matrix.mT, matrix]), sources, DOUBLINGS)
    spread = lift @ covariance @ lift.mT
    cost, feedback = inner(task, spread) + TINY, inner(error, spread)
    action_price = full[:, states:, states:] + B.mT @ value @ B
    return Design(
        loop=Loop(gain, matrix, permanent, B, value, covariance, cost, action_price),
        weights=weights,
        rest_weights=weights,
        caution=caution.sqrt() * model.error_root,
        price=CAUTION * cost / typical / (1 - feedback.clamp(max=MOST_FEEDBACK)),
        prospect=None,
        lacking=torch.zeros_like(cost, dtype=torch.bool),
        unstable=torch.zeros_like(cost, dtype=torch.bool),
    )


def _sizes(model: Model, dx: int, du: int) -> Tensor:
    """A typical size of each of (ξ, u)."""
    x, u, context = model.scale[:, :dx], model.scale[:, -du:], model.std[:, dx + 2 * du :]
    signals = torch.cat([u, x, context.where(context > 0, 1.0)], -1)
    rows = (model.dynamics.shape[1] - dx) // signals.shape[-1]
    return torch.cat([x, signals.repeat(1, rows), u], -1)
