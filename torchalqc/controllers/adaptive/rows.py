"""What a round records, and a block of such rows."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg import median
from .fleets import MANY_COPIES
from .sizes import Sizes

COSTS = 4  # values of the cost in a note: see `Rows.costs`
# A copy strays if it is this many times as far from the middle of a fleet as a typical one is.
STRAY, FEWEST_COPIES = 30.0, 8


class Block(NamedTuple):
    """The rounds that have not yet been learned from. Each tensor leads with (learners,).

    The tuples hold the last BLOCK rounds, the newest first, so a round copies none of them.
    """

    start: Tensor  # (): the clock when it began
    end: Tensor  # (): and when it is due to end
    regression: tuple[Tensor, ...]  # (teachers, width): 1, the features, and the change of x
    notes: tuple[Tensor, ...]  # (copies, ·): the other fields of `Rows`, side by side
    slopes: tuple[Tensor, ...]  # (experts, dz): those that the experts played


class Rows(NamedTuple):
    """Some rounds, the newest first. All but the last two lead with (learners, copies, rounds).

    A row is zero if it is from before those rounds, or if its plant was skipped.
    """

    regression: Tensor  # of the teachers. It is also zero for a round with no reading.
    taught: Tensor  # (1,): 1, or 0 for such a round
    step: Tensor  # (dx,): of the readings themselves, never of an estimate
    error: Tensor  # (dx,): in predicting the row's change of x
    counted: Tensor  # (1,): 1
    signals: Tensor
    slope: Tensor  # (dz,): of the cost
    aim: Tensor  # (dz,): where that was read
    asked: Tensor  # (du,): the action that the controller gave
    given: Tensor  # (du,): the baseline's
    offered: Tensor  # (1,): 1 if that was a fallback
    costs: Tensor  # (COSTS,): as paid, at the yardstick's point, at its centre, and near the aim
    number: Tensor  # (learners, 1, 1): of the rows that are not zero
    length: Tensor  # (learners, 1, 1): in rounds

    def mean(self, values: Tensor) -> Tensor:
        """Over copies and rounds: (learners, 1, size)."""
        return values.sum((1, 2)).unsqueeze(1) / self.number

    def mean_of_each(self, values: Tensor) -> Tensor:
        """Over rounds: (learners, copies, size)."""
        return values.sum(2) / self.counted.sum(2).clamp(min=1)


def note_sizes(sizes: Sizes) -> list[int]:
    return [
        1,
        sizes.dx,
        sizes.dx,
        1,
        sizes.signals,
        sizes.dz,
        sizes.dz,
        sizes.du,
        sizes.du,
        1,
        COSTS,
    ]


def without_strays(sizes: Sizes, rows: Rows) -> Rows:
    """With zeros for the copies that are far from all the others."""
    if sizes.copies < FEWEST_COPIES:
        return rows
    x = rows.signals[..., : sizes.dx]
    centre = median(rows.mean_of_each(x)[:, :: sizes.spacing], 1).unsqueeze(1)
    distance = (x - rows.counted * centre).abs().amax(2)
    usual = median(distance[:, :: sizes.spacing], 1)
    kept = ((distance <= STRAY * usual) | (usual == 0)).all(-1)[..., None, None]
    if kept.all():
        return rows
    regression, *fields, _, length = rows
    number = (rows.counted * kept).sum((1, 2)).unsqueeze(1).clamp(min=1)
    regression = regression * kept[:, :: sizes.spacing]
    return Rows._make([regression, *(each * kept for each in fields), number, length])


def gather(sizes: Sizes, block: Block, rounds: Tensor, regression: bool = True) -> Rows:
    """Each learner's last so many `rounds`. It is quicker with no rounds of the `regression`."""
    length = rounds.view(-1, 1, 1).clamp(max=len(block.notes))
    shortest, longest = (int(each) for each in length.aminmax())
    if sizes.copies > MANY_COPIES:  # the copies stay neighbours in memory
        notes = torch.stack([each.mT for each in block.notes[:longest]], 1).movedim(-1, 1)
    else:
        notes = torch.stack(block.notes[:longest], 2)
    wide = torch.stack(block.regression[:longest], 2) if regression else notes[..., :0]
    if shortest < longest:
        within = (torch.arange(longest, device=notes.device) < length).unsqueeze(-1)
        wide, notes = wide * within, notes * within
    taught, step, error, counted, *others = notes.split_with_sizes(note_sizes(sizes), -1)
    number = counted.sum((1, 2)).unsqueeze(1).clamp(min=1)
    return Rows._make([wide, taught, step, error, counted, *others, number, length.double()])
