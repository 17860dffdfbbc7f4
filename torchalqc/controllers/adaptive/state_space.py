"""The fit as a linear system, in which vectors are columns and count from the fit's centre."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .model import Fit
from .sizes import Sizes


class StateSpace(NamedTuple):
    """The state ξ holds the features as they would be if the last action were held.

    A move v gives the features φ = ξ + move · v, and the next state is transition · φ + noise · e.
    """

    transition: Tensor  # (learners, n, n)
    move: Tensor  # (n, du)
    noise: Tensor  # (n, dx)
    news: Tensor  # (n, dc): how a surprise in the context enters


def lag_filter(sizes: Sizes, order: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """The matrices of φ' = ageing · φ + entry · (the change of the signals).

    A change goes into the levels, and into the newest lag. Each later lag takes in the one before.
    """
    signals = sizes.signals
    identity = torch.eye(sizes.features_at(order), dtype=like.dtype, device=like.device)
    if not order:
        return identity, identity
    rates = 1 / identity.new_tensor(sizes.bins[:order]).repeat_interleave(signals)
    inflow = pad(rates[signals:], (signals, 0)).diag(-signals)
    ageing = identity - pad(rates, (signals, 0)).diag() + inflow
    return ageing, identity[:, :signals] + identity[:, signals : 2 * signals]


def state_space(sizes: Sizes, order: int, fit: Fit, persistence: Tensor) -> StateSpace:
    """`persistence` is the share of each context signal that is left after a round."""
    ageing, entry = lag_filter(sizes, order, fit.noise)
    of_x = fit.coefficients[:, : len(entry)].mT
    of_context = (persistence - 1).unsqueeze(-1) * ageing[sizes.dz : sizes.signals]
    change = torch.cat([pad(of_x, (0, 0, 0, sizes.du)), of_context], 1)
    noise, move, news = entry.split([sizes.dx, sizes.du, sizes.dc], -1)
    return StateSpace(ageing + entry @ change, move, noise, news)


def dynamics(sizes: Sizes, fit: Fit, order: int) -> tuple[Tensor, Tensor]:
    """(A, B) as users see them, with so many lags. With any the state is ξ, and otherwise x."""
    system = state_space(sizes, order, fit, fit.noise.new_ones(len(fit.noise), sizes.dc))
    B = system.transition @ system.move
    if not order:
        return system.transition[:, : sizes.dx, : sizes.dx], B[:, : sizes.dx]
    # The input is the action itself, and the move is that less the last one, which is in ξ.
    after_actions = sizes.features_at(order) - sizes.dz
    return system.transition - pad(B, (sizes.dx, after_actions)), B
