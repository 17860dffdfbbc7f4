"""Noise and context from tables."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .tables import open_table
from .tables.table import matches


def column_list(columns: Any) -> list[Any]:
    return [columns] if isinstance(columns, str | numbers.Integral) else list(columns)


def names_all(labels: list[str], columns: Sequence[Any]) -> bool:
    """Whether `labels` hold every one of the `columns` that is given by name."""
    names = [column for column in columns if isinstance(column, str)]
    return bool(names) and all(matches(labels, name) for name in names)


def load_series(
    path: Any,
    columns: str | int | Sequence[str | int] | None = None,
    *,
    encoding: str | None = None,
) -> Tensor:
    """A table's `columns`, by name or index, as (rounds, columns). By default all of them.

    `path` is a CSV, Excel or Parquet file, or a DataFrame. A missing value is an error, since to
    skip it would shift every later round. `encoding` is for a CSV file that is in neither
    Unicode nor cp1252.
    """
    wanted = None if columns is None else column_list(columns)
    table = open_table(path, lambda labels: names_all(labels, wanted or ()), encoding)
    if wanted is None:
        # An unnamed column is the row index that pandas writes.
        wanted = [j for j in range(table.width) if table.labels is None or table.labels[j]]
    found = [table.find(column) for column in wanted]
    cells = table.read(found)
    absent = np.isnan(cells.values)
    for row in np.flatnonzero((absent.any(1) | cells.overlong) & ~cells.summary)[:1]:
        table.refuse(row, None if cells.overlong[row] else found[absent[row].argmax()])
    return torch.from_numpy(cells.values[~cells.summary] if cells.summary.any() else cells.values)
