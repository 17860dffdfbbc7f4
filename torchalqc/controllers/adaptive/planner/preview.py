"""What the user knows of the coming rounds, checked at the door."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...._gradients import CostFunction, call_cost
from ...previews import check_costs, checked_forecasts
from .rounds import KNOTS


class Preview(NamedTuple):
    costs: Sequence[CostFunction]
    context: Tensor | None  # (batch, rounds, signals)

    @classmethod
    def of(
        cls,
        cost: CostFunction,
        ahead: Any,
        context_ahead: Any,
        shape: tuple[int, ...],
        device: torch.device,
    ) -> "Preview | None":
        """`shape` is that of one round's context. With only forecasts, this round's cost lasts."""
        if ahead is not None:
            check_costs(ahead)
        if context_ahead is None:
            return cls(ahead, None) if ahead else None
        return cls(ahead or [cost], checked_forecasts(context_ahead, shape, device))

    def cost(self, x: Tensor, u: Tensor) -> Tensor:
        """The cost of points whose first axis runs through the knots, each as often."""
        if len(self.costs) == 1:
            return self.costs[0](x, u)
        at_knots = (self.costs[min(knot, len(self.costs) - 1)] for knot in KNOTS)
        runs = [list(run) for _, run in groupby(at_knots, id)]  # evaluated in one call each
        sizes = [len(run) * len(x) // len(KNOTS) for run in runs]
        parts = zip(runs, x.split(sizes), u.split(sizes), strict=True)
        return torch.cat([call_cost(run[0], arguments) for run, *arguments in parts])


def at_knots(now: Tensor, forecasts: Tensor | None) -> Tensor:
    """The context at each knot: (batch, knots, signals). Without forecasts it stays `now`."""
    if forecasts is None:
        return now.unsqueeze(1).expand(-1, len(KNOTS), -1)
    return forecasts[:, [min(knot, forecasts.shape[1] - 1) for knot in KNOTS]]
