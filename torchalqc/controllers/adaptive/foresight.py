"""What the user knows of the coming rounds, and when that calls for a plan."""

from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._checks import real_tensor
from ..._gradients import CostFunction, CostProbe, call_cost
from . import aims, planner
from .design import REACH
from .plants import no_plan
from .rounds import Outcome
from .setup import Setup
from .trees import choose

MAX_AHEAD = 10_000
FAR = 30.0  # widths of the cloud, from which x is on its way to the aim and not just noisy


class Preview(NamedTuple):
    costs: Sequence[CostFunction]  # of the next REACH rounds at most. The last one persists.
    forecasts: Tensor | None  # (batch, rounds, signals)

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
            return cls(ahead[:REACH], None) if ahead else None
        return cls((ahead or [cost])[:REACH], _checked_forecasts(context_ahead, shape, device))

    @property
    def tells_more(self) -> bool:
        """Than that the next cost lasts, which the law answers by itself."""
        return self.forecasts is not None or any(each is not self.costs[0] for each in self.costs)

    def cost(self, x: Tensor, u: Tensor) -> Tensor:
        """The cost of points whose first axis runs through REACH rounds, each as often."""
        in_turn = (self.costs[min(t, len(self.costs) - 1)] for t in range(REACH))
        runs = [list(run) for _, run in groupby(in_turn, id)]  # evaluated in one call each
        sizes = [len(run) * len(x) // REACH for run in runs]
        parts = zip(runs, x.split(sizes), u.split(sizes), strict=True)
        return torch.cat([call_cost(run[0], arguments) for run, *arguments in parts])


def planned(
    setup: Setup,
    outcome: Outcome,
    preview: Preview | None,
    probe: Callable[[CostFunction], CostProbe],
) -> tuple[Outcome, Tensor | None]:
    """The round's `outcome` with a plan for the next action, and each plant's cost about that.

    A cost that lasts gets a plan only on the way to a far setpoint, and only while a limit or a
    steep part of the cost makes the plan differ from the law.
    """
    state, sizes = outcome.state, setup.sizes
    always = preview is not None and preview.tells_more
    travelling = outcome.jumped
    if outcome.ended and preview is not None:  # as after an interlock
        distance = state.sensors.estimate - state.plants.aim[..., : sizes.dx]
        far = aims.is_far(distance, FAR * state.cloud.width[..., : sizes.dx])
        far = far & (state.block.start == state.clock).unsqueeze(-1)
        travelling = far if travelling is None else far | travelling
    if not (always or outcome.timetable.planning or travelling is not None):
        return outcome, None
    chosen = state.plan.active & state.plan.matters
    chosen = (chosen if travelling is None else chosen | travelling) | always
    chosen = chosen & (always | (state.law.margins.size == 0).all(-1))  # which the law keeps best
    chosen = chosen & state.law.playing[:, 0] & (preview is not None)
    chosen = chosen if outcome.usable is None else chosen & outcome.usable

    paid, tables = None, outcome.timetable.tables
    if planning := bool(chosen.any()):
        assert preview is not None
        if not state.plan.moves.numel():
            state = state._replace(plan=no_plan(sizes, state.plants.aim, REACH))
        forecasts = preview.forecasts
        if forecasts is not None:
            forecasts = forecasts.unflatten(0, (sizes.learners, sizes.copies))
        cost = preview.cost if preview.tells_more else preview.costs[0]
        tables = tables or planner.tables_of(setup, state)
        after, paid = planner.improve(setup, state, tables, probe(cost), forecasts, chosen)
    else:
        after = state._replace(plan=state.plan._replace(active=chosen))
    if outcome.usable is not None:  # a plant that was skipped keeps its plan
        after = after._replace(plan=choose(outcome.usable, after.plan, state.plan))
        planning = True
    timetable = outcome.timetable._replace(planning=planning, tables=tables)
    return outcome._replace(state=after, timetable=timetable), paid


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


def _checked_forecasts(values: Any, shape: tuple[int, ...], device: torch.device) -> Tensor:
    """As (batch, rounds, signals). `shape` is that of one round's context."""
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
