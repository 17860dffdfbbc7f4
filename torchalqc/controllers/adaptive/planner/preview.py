"""What the user knows of the coming rounds, checked at the door."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...._checks import real_tensor
from ...._gradients import CostFunction, call_cost
from .rounds import KNOTS

MAX_AHEAD = 10_000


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
            _check_costs(ahead)
        if context_ahead is None:
            return cls(ahead, None) if ahead else None
        return cls(ahead or [cost], _forecasts(context_ahead, shape, device))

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


def _check_costs(ahead: Any) -> None:
    if not isinstance(ahead, list | tuple):
        raise TypeError(
            f"ahead must be a list of costs, the next round's first, got {type(ahead).__name__}. "
            "A setpoint is ahead=[cost]"
        )
    _check_length("ahead", len(ahead))
    for index, cost in enumerate(ahead):
        if not callable(cost):
            raise TypeError(f"ahead[{index}] must be a cost, got {type(cost).__name__}")


def _check_length(name: str, rounds: int) -> None:
    if rounds > MAX_AHEAD:
        raise ValueError(f"{name} has {rounds:,} rounds, and the limit is {MAX_AHEAD:,}")


def _forecasts(values: Any, shape: tuple[int, ...], device: torch.device) -> Tensor:
    if not shape[-1]:
        raise ValueError("context_ahead was given, but the controller has no context_dim")
    if isinstance(values, list | tuple) or getattr(values, "ndim", 0) > 0:
        _check_length("context_ahead", len(values))
    values = real_tensor("context_ahead", values, device)
    if shape[-1] == 1 and values.ndim == len(shape):
        values = values.unsqueeze(-1)
    if values.shape[1:] != shape or not len(values):
        raise ValueError(
            f"context_ahead must have shape (rounds, {', '.join(map(str, shape))}), with the next "
            f"round first, got {tuple(values.shape)}"
        )
    return values.transpose(0, 1) if len(shape) == 2 else values.unsqueeze(0)
