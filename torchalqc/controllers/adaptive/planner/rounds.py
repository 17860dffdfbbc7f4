"""The coming rounds at which a plan is read, and may turn. Between them it is interpolated."""

from itertools import accumulate

import torch
from torch import Tensor

# A day of hourly rounds one by one, and then ever further apart, to see a slow plant settle. Each
# gap is a power of two, so that the loop is stepped across it by squaring.
GAPS = (1,) * 24 + (2, 2, 2, 2, 4, 4, 4, 4, 8, 8, 16, 16, 32, 32, 64)
KNOTS = (0, *accumulate(GAPS))  # 0 is the next round


def quadrature(like: Tensor) -> Tensor:
    """How many rounds each knot stands for."""
    return (like.new_tensor([1, *GAPS]) + like.new_tensor([*GAPS, 1])) / 2


def one_round_on(like: Tensor) -> Tensor:
    """The matrix that takes values at the knots to those one round later."""
    share = 1 / like.new_tensor([*GAPS, torch.inf])
    return (1 - share).diag() + share[:-1].diag(1)
