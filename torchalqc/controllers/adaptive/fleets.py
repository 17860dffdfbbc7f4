"""A round's joins and products for many copies: those of torch, in another order of memory.

A copy's signals are a few numbers each, and torch is slow along so short an axis. Here the copies
are neighbours in memory, so a join is a plain copy and a sum over signals is vectorised.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

MANY_COPIES = 64  # above which that saves more than the extra calls cost


class Operations(NamedTuple):
    cat: Callable[[Sequence[Tensor], int], Tensor]
    bmm: Callable[[Tensor, Tensor], Tensor]
    baddbmm: Callable[[Tensor, Tensor, Tensor], Tensor]
    mean: Callable[[Tensor, int], Tensor]  # over an axis before that of the copies


def operations(copies: int) -> Operations:
    if copies > MANY_COPIES:
        return Operations(_cat, _bmm, _baddbmm, _mean)
    return Operations(torch.cat, torch.bmm, torch.baddbmm, torch.mean)  # type: ignore[arg-type]


def _cat(tensors: Sequence[Tensor], dim: int) -> Tensor:
    joined = torch.cat([each.movedim(-1, 0) for each in tensors], (dim + 1) % tensors[0].ndim)
    return joined.movedim(0, -1)


def _bmm(rows: Tensor, matrix: Tensor) -> Tensor:
    return torch.bmm(matrix.mT, rows.mT).mT


def _baddbmm(offset: Tensor, rows: Tensor, matrix: Tensor) -> Tensor:
    return torch.baddbmm(offset.mT, matrix.mT, rows.mT).mT


def _mean(values: Tensor, dim: int) -> Tensor:
    return values.mT.mean(dim).mT
