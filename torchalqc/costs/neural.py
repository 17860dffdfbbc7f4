"""A neural network that is convex in its input for every value of its parameters."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, softplus

from .._checks import integer
from .standard import Cost


class InputConvexNetwork(Cost):
    """An input-convex network in z = (x, u), plus a learned quadratic that keeps it bounded below.

    Weights between hidden layers pass through softplus, so any optimiser leaves it convex.

    Example:
        >>> InputConvexNetwork(3, 2)(torch.zeros(5, 3), torch.zeros(5, 2)).shape
        torch.Size([5])
    """

    def __init__(self, dx: int, du: int, hidden: Sequence[int] = (32, 32)) -> None:
        super().__init__()
        size = integer("dx", dx) + integer("du", du)
        widths = [*(integer("hidden", width) for width in hidden), 1]
        self.from_input = nn.ModuleList(nn.Linear(size, width) for width in widths)
        self.from_hidden = nn.ParameterList(
            # softplus of this is about 1 / fan-in, which keeps the layers' scale.
            nn.Parameter(0.5 * torch.randn(after, before) - torch.tensor(float(before)).log())
            for before, after in zip(widths, widths[1:], strict=False)
        )
        self.quadratic = nn.Parameter(0.3 * torch.eye(size))

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        z = torch.cat([x, u], -1).to(self.quadratic.dtype)
        first, *later = self.from_input
        value = first(z)
        for direct, weight in zip(later, self.from_hidden, strict=True):
            value = direct(z) + linear(softplus(value), softplus(weight))
        return value.squeeze(-1) + linear(z, self.quadratic).square().sum(-1)
