"""A log for `warm_start`, and where its segments begin."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._checks import finite_tensor, real_tensor
from .learner import require_usable

ROUNDING = 1e-6  # by which x may differ from the x_next before it, as a share of its size
KEPT = 0.25  # of a log's rows and of each action's moves, at least


class Log(NamedTuple):
    """Each leads with (batch, rounds)."""

    x: Tensor
    u: Tensor
    context: Tensor
    x_next: Tensor
    starts: Tensor  # whether a segment begins in this round

    @classmethod
    def of(
        cls,
        values: Sequence[Any],
        segment: Any,
        widths: tuple[int, int, int],
        batch: int | None,
        device: torch.device,
    ) -> "Log":
        """From the user's (x, u, context, x_next), which lead with the rounds.

        `widths` are the sizes of the first three.
        """
        sizes = dict(zip(("x", "u", "context", "x_next"), (*widths, widths[0]), strict=True))
        members, columns = () if batch is None else (batch,), list[Tensor]()
        for (name, size), value in zip(sizes.items(), values, strict=True):
            if not size:
                columns.append(columns[0][..., :0])
                continue
            column = real_tensor(name, value, device)
            if size == 1 and column.ndim == 1 + len(members):
                column = column.unsqueeze(-1)
            rounds = columns[0].shape[1] if columns else len(column) if column.ndim else 0
            if column.shape != (rounds, *members, size) or not rounds:
                expected = (rounds or "rounds", *members, size)
                raise ValueError(f"{name} must have shape {expected}, got {tuple(column.shape)}")
            require_usable(name, column)
            columns.append(column.reshape(rounds, batch or 1, size).transpose(0, 1))
        x, u, context, x_next = columns
        breaks = ~x[:, 1:].isclose(x_next[:, :-1], ROUNDING, 0).all(-1)
        breaks &= 2 * breaks.sum(1, keepdim=True) < x.shape[1]  # or each x is a fresh reading
        if segment is not None:
            labels = finite_tensor("segment", segment, device)
            if labels.shape not in ((x.shape[1],), (x.shape[1], *members)):
                raise ValueError(
                    f"segment must have shape ({x.shape[1]},), got {tuple(labels.shape)}"
                )
            breaks |= labels.view(len(labels), -1).T.diff() != 0
        return cls(x, u, context, x_next, pad(breaks, (1, 0), value=True))

    def ages(self) -> Tensor:
        """Rounds since the segment began."""
        rounds = torch.arange(self.starts.shape[1], device=self.starts.device)
        return rounds - (rounds * self.starts).cummax(1).values

    def with_known_past(self, lags: int) -> Tensor:
        """The rounds to fit. A segment's first ones answer a past that the log does not hold.

        They are left out as far as the log can afford. A test that steps at once cannot, and then
        the plant is taken to have been at rest.
        """
        age = self.ages()
        # A move belongs to the round before it, without which it would not show as one.
        moves = pad(self.u.diff(dim=1).square() * (age[:, 1:] > 0).unsqueeze(-1), (0, 0, 0, 1))
        worth, used = pad(moves, (1, 0), value=1), torch.ones_like(self.starts)
        for shift in reversed(range(lags.bit_length())):
            later = age >= lags >> shift
            affordable = ((worth * later.unsqueeze(-1)).sum(1) >= KEPT * worth.sum(1)).all(-1)
            used = later.where(affordable.unsqueeze(-1), used)
        return used
