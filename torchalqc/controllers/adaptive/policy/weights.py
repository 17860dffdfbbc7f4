"""The quadratic cost zᵀ W z that the base gain is designed for."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._linalg import TINY, conditioned, diagonal, outer, symmetric
from ..common import Setup, at_rest
from ..model import Model

# Of the weights at most, so that the Riccati gain is defined. A larger floor would leave a steady
# error.
CONDITION = 1e6
RATE_SHARE = 0.1  # a move as large as its rate limit is charged this share of the usual cost
DETUNING = 2.0  # times its dead time, which a loop is given to settle


class Weights(NamedTuple):
    matrix: Tensor  # W
    typical: Tensor  # the cost of a deviation as wide as the reading

    @classmethod
    def of(
        cls, setup: Setup, model: Model, hessian: Tensor, width: Tensor, rate: Tensor
    ) -> "Weights":
        """Half the `hessian`, made positive definite in units of the `width` it was read over."""
        unit = outer(width if setup.bins else _useful_width(setup, model, hessian, width))
        matrix = conditioned(symmetric(hessian) * unit / 2, CONDITION)[0] / unit
        typical = (diagonal(matrix) * width.square()).sum(-1)
        if setup.windowed:
            # Rate limits are not linear. A weight on moves keeps the gain from asking for more.
            spread = (diagonal(matrix) * model.std[:, : setup.dz].square())[:, : setup.dx].sum(-1)
            move = torch.cat([-(1 / rate).diag_embed(), (1 / rate).diag_embed()], -1)
            move = pad(move, (setup.dx, 0))
            matrix = matrix + RATE_SHARE * (typical + spread).view(-1, 1, 1) * move.mT @ move
        return cls(matrix, typical)


def _useful_width(setup: Setup, model: Model, hessian: Tensor, width: Tensor) -> Tensor:
    """An action that has hardly been used would seem too dear under the floor. It is measured at
    the size that moves the state, or that costs as much as the state does."""
    dx, du = setup.dx, setup.du
    moving = 1 / (model.dynamics[:, :dx, -du:] / width[:, :dx, None]).norm(dim=1)
    stiffness = diagonal(hessian).abs()
    states = (stiffness * width.square())[:, :dx].sum(-1, keepdim=True)
    useful = moving.minimum((states / (stiffness[:, -du:] + TINY)).sqrt())
    return at_rest(torch.cat([width[:, :dx], width[:, -du:].maximum(useful)], -1), setup.dz, du)


def detune(weights: Tensor, model: Model) -> Tensor:
    """Raise the weight on each action that arrives late, to make the loop slower than its delay.

    On an integrator the loop then takes DETUNING times the delay, as the SIMC rule has it.
    """
    dx, du = model.noise_root.shape[-1], model.dead_time.shape[-1]
    B = model.dynamics[:, :dx, -du:] * (DETUNING * model.dead_time).unsqueeze(1)
    weights = weights.clone()
    weights[:, -du:, -du:] += B.mT @ weights[:, :dx, :dx] @ B
    return weights
