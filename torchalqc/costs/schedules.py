"""Costs that change from round to round."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import finite_tensor, integer, positive
from .._gradients import CostFunction, call_cost
from .standard import Tracking, require_cost, terms_of

KEPT_COSTS = 1024  # of a `Setpoints`, which is more than a usual preview holds


class Schedule:
    """`Schedule(make)` has the cost `make(t)` in round t, counting from 0.

    Example:
        >>> Schedule(lambda t: lambda x, u: t * x.abs().sum(-1)).at(3)(torch.ones(2), torch.ones(1))
        tensor(6.)
    """

    def __init__(self, make: Callable[[int], CostFunction]) -> None:
        if not callable(make):
            raise TypeError(f"make must be a function from the round to its cost, got {make!r:.60}")
        self._make = make

    def at(self, t: int) -> CostFunction:
        """The cost of round t."""
        return self._make(t)

    def over(self, x: Tensor, u: Tensor) -> Tensor:
        """The cost of every round of a run, whose first axis is the round."""
        costs = [self.at(t) for t in range(len(x))]
        # Rounds in a row that share a cost are priced in one call.
        starts = [t for t, cost in enumerate(costs) if t == 0 or cost is not costs[t - 1]]
        lengths = np.diff([*starts, len(x)]).tolist()
        runs = zip(starts, x.split(lengths), u.split(lengths), strict=True)
        return torch.cat([call_cost(costs[t], arguments) for t, *arguments in runs])


class Switching(Schedule):
    """Goes through `costs` in turn, `every` rounds each, and starts over."""

    def __init__(self, costs: Sequence[CostFunction], every: int = 500) -> None:
        self.costs = [require_cost("each of costs", cost) for cost in costs]
        self.every = integer("every", every)
        if not self.costs:
            raise ValueError("costs must hold at least one cost")

    def at(self, t: int) -> CostFunction:
        return self.costs[t // self.every % len(self.costs)]


class Setpoints(Schedule):
    """`Tracking(cost, targets[t])` in round t. `targets` is (rounds, dx); the last persists.

    A setpoint is known before acting, so `simulate` hands it to the controller as `ahead`.
    """

    def __init__(self, cost: CostFunction, targets: Any) -> None:
        targets = finite_tensor("targets", targets)
        if targets.ndim not in (1, 2, 3) or not targets.numel():
            raise ValueError(f"targets must have shape (rounds, dx), got {tuple(targets.shape)}")
        self.targets = targets.unsqueeze(-1) if targets.ndim == 1 else targets
        levels, self._which = self.targets.unique_consecutive(return_inverse=True, dim=0)
        self._cost, self._levels = require_cost("cost", cost), levels
        self._made: dict[int, CostFunction] = {}  # the latest, which a preview asks for again

    def at(self, t: int) -> CostFunction:
        which = int(self._which[min(t, len(self._which) - 1)])
        if which not in self._made:  # rounds that share a cost are priced in one call
            if len(self._made) >= KEPT_COSTS:
                del self._made[next(iter(self._made))]
            self._made[which] = Tracking(self._cost, self._levels[which])
        return self._made[which]


class Drifting(Schedule):
    """Weights each term of `cost` by 1 + amplitude · sin(2πt / period + phase).

    Each term has its own phase, and a period drawn from the range `periods`. The terms of a
    built-in cost are its coordinates; any other callable is one term.
    """

    def __init__(
        self,
        cost: CostFunction,
        *,
        amplitude: float = 0.8,
        periods: tuple[float, float] = (100, 1500),
        seed: int = 0,
    ) -> None:
        self.cost, self.seed = require_cost("cost", cost), integer("seed", seed, 0)
        self.amplitude = positive("amplitude", amplitude, or_zero=True)
        self.periods = sorted(positive("periods", period) for period in periods)
        if self.amplitude > 1:
            raise ValueError(
                f"amplitude must be at most 1 to keep the cost convex, got {amplitude}"
            )
        if len(self.periods) != 2:
            raise ValueError(f"periods must be a pair (shortest, longest), got {periods}")
        self._waves: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def _weights(self, t: Any, terms: Tensor) -> Tensor:
        count = terms.shape[-1]
        if count not in self._waves:
            random = np.random.default_rng([self.seed, count])
            periods = random.uniform(self.periods[0], self.periods[1], count)
            self._waves[count] = 2 * math.pi / periods, random.uniform(0, 2 * math.pi, count)
        frequency, phase = self._waves[count]
        return terms.new_tensor(1 + self.amplitude * np.sin(t * frequency + phase))

    def _priced(self, t: Any, x: Tensor, u: Tensor) -> Tensor:
        terms = terms_of(self.cost, x, u)
        return (self._weights(t, terms) * terms).sum(-1)

    def at(self, t: int) -> CostFunction:
        return lambda x, u: self._priced(t, x, u)

    def over(self, x: Tensor, u: Tensor) -> Tensor:
        rounds = np.arange(len(x)).reshape(-1, *[1] * (x.ndim - 1))
        return call_cost(lambda x, u: self._priced(rounds, x, u), (x, u))


def as_schedule(cost: Any, steps: int) -> Schedule:
    """One cost for all rounds, a list with one for each round, or a schedule."""
    if isinstance(cost, Schedule):
        return cost
    if isinstance(cost, list | tuple):
        if len(cost) < steps:
            raise ValueError(f"cost lists {len(cost)} rounds, and the run has {steps}")
        return Switching(cost, 1)
    return Switching([require_cost("cost", cost)], steps)
