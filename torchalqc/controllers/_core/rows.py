"""What a round records, and a block of such rows."""

from typing import NamedTuple

import torch
from torch import Tensor

from .sizes import Sizes


class Block(NamedTuple):
    """The rounds that have not yet been learned from. Each tensor leads with (learners,).

    The tuples hold the last BLOCK rounds, the newest first, so a round copies none of them.
    """

    start: Tensor  # (): the clock when it began
    end: Tensor  # (): and when it is due to end
    rows: tuple[Tensor, ...]  # (copies, ·): 1, the features, the change of x, a slope and its aim
    slopes: tuple[Tensor, ...]  # (experts, dz): those that the experts played


class Rows(NamedTuple):
    """A block's rows, the newest first. The first five lead with (learners, copies, rounds).

    A row is zero if it is from before the block, or if its plant was skipped.
    """

    regression: Tensor  # 1, the features, and the change of x
    counted: Tensor  # (1,): the first of those
    signals: Tensor  # and the next
    slope: Tensor  # (dz,): of the cost
    aim: Tensor  # (dz,): where that was read
    number: Tensor  # (learners, 1, 1): of the rows that are not zero
    length: Tensor  # (learners, 1, 1): the block's, in rounds

    def mean(self, values: Tensor) -> Tensor:
        """Over copies and rounds: (learners, 1, size)."""
        return values.flatten(1, 2).sum(1, keepdim=True) / self.number


def gather(sizes: Sizes, block: Block, clock: Tensor) -> Rows:
    length = (clock - block.start).view(-1, 1, 1)
    shortest, longest = (int(each) for each in length.aminmax())
    rows = torch.stack(block.rows[:longest], 2)
    if shortest < longest:
        rows = rows * (torch.arange(longest, device=rows.device) < length).unsqueeze(-1)
    regression, slope, aim = rows.split([rows.shape[-1] - 2 * sizes.dz, sizes.dz, sizes.dz], -1)
    counted, signals = rows[..., :1], rows[..., 1 : 1 + sizes.signals]
    number = counted.sum((1, 2)).unsqueeze(1).clamp(min=1)
    return Rows(regression, counted, signals, slope, aim, number, length.double())
