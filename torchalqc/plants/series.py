"""Noise, context and logs from CSV files."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from .table import Table

_LOG_COLUMN = re.compile(
    r"(?P<before>next_?)?(?P<kind>x|u|c|context)(?P<inside>_?next|')?_?(?P<number>\d*)(?P<after>_?next|')?"
)


def load_series(
    path: str | os.PathLike[str], columns: str | Sequence[str | int] | None = None
) -> Tensor:
    """A CSV file's `columns`, by name or index, as (rounds, columns). By default all of them."""
    wanted = [columns] if isinstance(columns, str) else columns
    table = Table(Path(path), [name for name in wanted or () if isinstance(name, str)])
    if wanted is None:
        # An unnamed first column is the row index that pandas writes.
        wanted = [j for j in range(table.width) if table.names is None or table.names[j]]
    return torch.from_numpy(table.numbers([table.find(column) for column in wanted]))


def load_log(path: str | os.PathLike[str]) -> dict[str, Tensor]:
    """A logged run, as the arguments of `warm_start`.

    The header names the columns x1, x2, …, u1, …, and for context c1, …. With x_next1, … each row
    is a transition. Without them the rows are consecutive rounds. Other columns are ignored.
    """
    table = Table(Path(path))
    groups: dict[str, dict[int, int]] = {"x": {}, "u": {}, "context": {}, "x_next": {}}
    for index, name in enumerate(table.names or ()):
        if match := _LOG_COLUMN.fullmatch(name):
            later = match["before"] or match["inside"] or match["after"]
            if later and match["kind"] != "x":
                continue
            kind = "x_next" if later else "context" if match["kind"] == "c" else match["kind"]
            number = int(match["number"] or 0)
            if number in groups[kind]:
                raise ValueError(f"{path}: the header names {name!r} twice")
            groups[kind][number] = index
    if not groups["x"] or not groups["u"]:
        raise ValueError(f"{path}: the header must name the states x1, x2, … and the actions u1, …")
    if groups["x_next"] and groups["x_next"].keys() != groups["x"].keys():
        raise ValueError(f"{path}: the header must have one x_next column for each x column")
    log = {
        kind: torch.from_numpy(table.numbers([found[number] for number in sorted(found)]))
        for kind, found in groups.items()
        if found
    }
    if "x_next" in log:
        return log
    if len(log["x"]) < 2:
        raise ValueError(f"{path}: needs at least two rows, or x_next columns")
    return {kind: values[:-1] for kind, values in log.items()} | {"x_next": log["x"][1:]}
