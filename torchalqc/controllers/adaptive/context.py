"""How the cost's slope follows the context, and how long the context lasts.

The fit knows how the context pushes the plant. With these two, the context is a part of the state
that no action reaches, and the Riccati equation gives the answer to it.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._linalg import TINY, diagonal, solve
from .model import Moments
from .rows import Rows
from .sizes import Sizes

MEMORY = 1000.0  # rounds of costs that the regression remembers
RIDGE = 1.0  # rounds of evidence that a signal does nothing to the cost


class Context(NamedTuple):
    """Each leads with (learners,)."""

    coupling: Tensor  # (dz, dc): the slope's change for a unit of each signal
    persistence: Tensor  # (dc,): the share of each that is left after a round
    news: Tensor  # (dc,): the variance of the rest


def add_rows(sizes: Sizes, products: Tensor, rows: Rows, origin: Tensor) -> Tensor:
    """`products` is Σ (1, context) (1, context, slope)ᵀ, with the context counted from `origin`."""
    context = (rows.signals - rows.counted * origin.unsqueeze(1))[..., sizes.dz :]
    inputs = torch.cat([rows.counted, context], -1).flatten(1, 2)
    both = torch.cat([inputs, rows.slope.flatten(1, 2)], -1)
    return torch.baddbmm(products * (1 - 1 / MEMORY) ** rows.length, inputs.mT, both)


def with_slopes_raised(products: Tensor, rise: Tensor) -> Tensor:
    """The `products` as if each slope had been higher by `rise`, as it is at another aim."""
    return torch.addcmul(products, products[..., :1], pad(rise, (products.shape[1], 0)))


def estimate(sizes: Sizes, products: Tensor, moments: Moments) -> Context:
    dz, dc = sizes.dz, sizes.dc
    if not dc:
        none = products[:, 0, :0]
        return Context(products.new_zeros(len(products), dz, 0), none, none)
    variance = diagonal(moments.covariance)[:, dz:].clamp(min=0)
    squared_change = moments.mean_squares[:, 0, 1 + sizes.signals + dz :][:, :dc]
    persistence = (1 - squared_change / (2 * variance + TINY)).clamp(-1, 1)

    gram, cross = products.split([1 + dc, dz], -1)
    ridge = pad(RIDGE * variance, (1, 0)) + TINY
    coupling = solve(gram + ridge.diag_embed(), cross)[:, 1:].mT
    return Context(coupling, persistence, variance * (1 - persistence.square()))
