"""Which columns of a log hold what."""

import re
from collections.abc import Mapping
from typing import Any

from .series import column_list
from .tables import Table
from .tables.cells import column_key, split_unit

KINDS = ("x", "u", "context", "x_next")
TIMES = ("time", "timestamp", "time_stamp", "datetime", "date_time", "date/time", "date")
COUNTS = ("t", "k", "step", "round", "sample", "index", "")
EXPERIMENTS = ("experiment", "episode", "run", "trial", "segment")
_USUAL = re.compile(
    r"(?P<before>next_?)?(?P<kind>x|u|context|c)(?P<inside>_?next|')?_?(?P<number>\d*)"
    r"(?P<after>_?next|')?(?P<unit>[_/,:]\D.*)?"
)


def _usual(label: str) -> tuple[str, int, bool] | None:
    """The kind and number that a name such as x2 stands for, and whether it has a unit."""
    name, unit = split_unit(label)
    match = _USUAL.fullmatch(column_key(name))
    if not match or (match["unit"] and not match["number"]):
        return None
    later = match["before"] or match["inside"] or match["after"] or "next" in (match["unit"] or "")
    if later and match["kind"] != "x":
        return None
    kind = "x_next" if later else "context" if match["kind"] == "c" else match["kind"]
    return kind, int(match["number"] or 0), bool(unit or match["unit"])


def has_usual_names(labels: list[str]) -> bool:
    return {"x", "u"} <= {found[0] for found in map(_usual, labels) if found}


def _by_usual_names(table: Table, kind: str) -> list[int]:
    """Beside a bare x1, a column such as x1_raw is something else."""
    labels, claims = table.labels or [], dict[int, dict[bool, list[int]]]()
    for index, found in enumerate(map(_usual, labels)):
        if found and found[0] == kind:
            claims.setdefault(found[1], {}).setdefault(found[2], []).append(index)
    chosen = [claims[number][min(claims[number])] for number in sorted(claims)]
    for first, *others in chosen:
        if others:
            raise ValueError(
                f"{table.name}: the header names {labels[first]!r} twice, the second time as "
                f"{labels[others[0]]!r}: say which columns to use"
            )
    return [first for first, *_ in chosen]


def signal_columns(table: Table, named: Mapping[str, Any]) -> dict[str, list[int]]:
    """By kind. Once `x` or `u` is named, context and x_next are only those that are named."""
    found = {}
    for kind in KINDS:
        if named[kind] is not None:
            found[kind] = [table.find(column) for column in column_list(named[kind])]
        elif kind in ("x", "u") or (named["x"] is None and named["u"] is None):
            found[kind] = _by_usual_names(table, kind)
    if not found["x"] or not found["u"]:
        header = f"It has {table.labels!r:.300}" if table.labels else "There is no header"
        raise ValueError(
            f"{table.name}: say which columns are the measurements x and the actions u, or the "
            f"header must name them x1, x2, … and u1, …. {header}{table.advice_on_names}"
        )
    found = {kind: columns for kind, columns in found.items() if columns}
    if "x_next" in found:
        by_number = named["x"] is None and named["x_next"] is None
        x, x_next = ([_number(table, c) * by_number for c in found[k]] for k in ("x", "x_next"))
        if x != x_next:
            raise ValueError(f"{table.name}: must have one x_next column for each x column")
    used = [column for columns in found.values() for column in columns]
    for column in {column for column in used if used.count(column) > 1}:
        raise ValueError(f"{table.name}: the column {table.title(column)[0]!r} is given twice")
    return found


def _number(table: Table, column: int) -> int:
    found = _usual(table.labels[column] if table.labels else "")
    return found[1] if found else 0


def first_named(table: Table, names: tuple[str, ...], taken: list[int]) -> int | None:
    """The column with the earliest of these `names`, which a unit or `_id` may follow."""
    keys = [column_key(split_unit(label)[0]) for label in table.labels or ()]
    for suffix in ("", "[_/](id|no|utc|local|ms|s|sec|seconds|min|minutes|h|hours)"):
        for name in names:
            for index, key in enumerate(keys):
                if index not in taken and re.fullmatch(name + suffix, key):
                    return index
    return None
