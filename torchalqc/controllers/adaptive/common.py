"""What every stage of the default controller is built from, and the pace that they share."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .tuning import Tuning

# Rounds between the steps of the experts. Every round's cost is read, but a step takes as long as
# two rounds, and a lag of a few rounds costs little.
REVIEW = 4
# The longest epoch, in rounds. A refit takes as long as ten rounds, so this makes them negligible.
LONGEST_EPOCH = 256
# Epochs end on a grid, so that the refits of a batch coincide. Its spacing is a share of the
# reviews so far, up to a limit. Off the grid an epoch ends only on request.
GRID_SHARE, GRID_LIMIT = 1 / 16, 8
CHECK = 16  # rounds between looks at what changes slowly


class Beat(NamedTuple):
    """All that a round takes from the clock, beside the number of its draws."""

    slot: int  # its place among the REVIEW rounds, where that matters
    first: bool  # after a review
    reviewing: bool
    on_grid: bool  # epochs may end
    checking: bool  # the findings that change slowly

    @classmethod
    def at(cls, clock: int, by_round: bool) -> "Beat":
        place, reviews = clock % REVIEW, (clock + 2) // REVIEW
        spacing = min(max(int(reviews * GRID_SHARE), 1), GRID_LIMIT)
        reviewing = place == REVIEW - 2
        on_grid = reviewing and reviews % 2 ** (spacing.bit_length() - 1) == 0
        return cls(
            place * by_round, place == REVIEW - 1, reviewing, on_grid, clock % CHECK == CHECK - 2
        )

    def within_review(self) -> "Beat":
        """With only the fields that place a round between two reviews, which take few values."""
        return Beat(self.slot, self.first, reviewing=False, on_grid=False, checking=False)


class Setup(NamedTuple):
    """The controller's sizes and options. `batch` is 1 for a lone controller.

    The stages work on a state ξ, which is x followed by a window on the past if there is one. The
    cost sees z, which is (x, u), or with a window (x, the previous u, u).
    """

    batch: int
    dx: int
    du: int
    context_dim: int
    memory: int
    seed: int
    horizon: int | None
    half_life: float | None
    optimism: float
    bins: tuple[int, ...] = ()  # how many rounds of past changes each row of the window holds
    windowed: bool = False
    tuning: Tuning = Tuning()

    @property
    def states(self) -> int:
        """The size of ξ."""
        signals = self.du + self.dx + self.context_dim
        return self.dx + self.windowed * (1 + len(self.bins)) * signals

    @property
    def dz(self) -> int:
        return self.dx + self.windowed * self.du + self.du


def visible(values: Tensor, dz: int, du: int) -> Tensor:
    """z, from (ξ, u) along the last axis."""
    if values.shape[-1] == dz:
        return values
    return torch.cat([values[..., : dz - du], values[..., -du:]], -1)


def at_rest(values: Tensor, dz: int, du: int) -> Tensor:
    """z, from (x, u) along the last axis, for an action that has not moved."""
    return values if values.shape[-1] == dz else torch.cat([values, values[..., -du:]], -1)


def present(z: Tensor, dx: int, du: int) -> Tensor:
    """(x, u), from z."""
    return visible(z, dx + du, du)


def select(fields: Any, chosen: Tensor) -> Any:
    """The `chosen` members of a tensor, or of every tensor in nested tuples."""
    if not isinstance(fields, tuple):
        return None if fields is None else fields[chosen]
    selected = [select(field, chosen) for field in fields]
    return type(fields)(*selected) if hasattr(fields, "_fields") else tuple(selected)


class Progress(NamedTuple):
    """One round of the warm-up, for each member."""

    probing: Tensor  # it has found its scales, and has no model yet
    width: Tensor  # of (x, u), over which those members read the cost
    fresh: Tensor  # the scales were found in this round
    curvature: Tensor  # a guess of the Hessian's diagonal, for those members
    finished: Tensor


class Known(NamedTuple):
    """What the user knows of the plant. Each leads with the batch."""

    gain: Tensor  # K0, (du, dx)
    has_gain: Tensor  # whether that is other than zero
    aided: Tensor  # whether a gain or a fallback holds the loop meanwhile
    action: Tensor  # played beside K0 x until there is a model, (du,)
    low: Tensor  # the limits, (du,)
    high: Tensor
    limited: bool  # whether any of them is finite
    resolution: float  # of the dtype in which the cost is computed
    move_weight: Tensor  # (du,)
    rate: Tensor  # the rate limits, (du,)
    rate_limited: bool
    probe_limit: Tensor  # (du,)

    @property
    def room(self) -> Tensor:
        """Half the range of each action."""
        return self.high / 2 - self.low / 2

    @property
    def at_limit(self) -> Tensor:
        """Which actions start at a limit, and so are probed on one side only."""
        return (self.action <= self.low) | (self.action >= self.high)
