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


def state_space(sizes: Sizes, order: int, fit: Fit, persistence: Tensor) -> StateSpace:
    """`persistence` is the share of each context signal that is left after a round."""
    size, signals = sizes.features_at(order), sizes.signals
    identity = torch.eye(size, dtype=fit.noise.dtype, device=fit.noise.device)

    # A change of the signals goes into their levels, and into their newest lag. Each later lag
    # takes in the one before it.
    entry, ageing = identity[:, :signals], identity
    if order:
        entry = entry + identity[:, signals : 2 * signals]
        rates = 1 / identity.new_tensor(sizes.bins[:order]).repeat_interleave(signals)
        inflow = pad(rates[signals:], (signals, 0)).diag(-signals)
        ageing = identity - pad(rates, (signals, 0)).diag() + inflow

    of_x = fit.coefficients[:, :size].mT
    of_context = (persistence - 1).unsqueeze(-1) * identity[sizes.dz : signals]
    change = torch.cat([pad(of_x, (0, 0, 0, sizes.du)), of_context], 1)
    noise, move, news = entry.split([sizes.dx, sizes.du, sizes.dc], -1)
    return StateSpace(ageing + entry @ change, move, noise, news)


def dynamics(sizes: Sizes, fit: Fit) -> tuple[Tensor, Tensor]:
    """(A, B) as users see them. With a `history` the state is ξ, and otherwise it is x alone."""
    order = sizes.lags if sizes.has_history else 0
    system = state_space(sizes, order, fit, fit.noise.new_ones(len(fit.noise), sizes.dc))
    B = system.transition @ system.move
    if not sizes.has_history:
        return system.transition[:, : sizes.dx, : sizes.dx], B[:, : sizes.dx]
    # The input is the action itself, and the move is that less the last one, which is in ξ.
    after_actions = sizes.features - sizes.dz
    return system.transition - pad(B, (sizes.dx, after_actions)), B
