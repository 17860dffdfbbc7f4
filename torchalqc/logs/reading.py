"""A plant's own log, as transitions that really happened."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._warnings import warn
from .columns import EXPERIMENTS, TIMES, first_named, has_usual_names, signal_columns
from .series import column_list, names_all
from .tables import Cells, Table, open_table
from .tables.table import matches
from .times import Order, Timing
from .wild import wild_readings

Columns = str | int | Sequence[str | int] | None
LOST_SHARE, LOST_ROWS = 0.2, 20  # a warning says if more rows than both give no transition
SUMMED = 4  # rows, from which a last one that equals their sum is no chance
_HEADERS = 100  # rows of words that are checked for a header in another order


class Log(NamedTuple):
    signals: dict[str, Tensor]  # the arguments of `warm_start`
    titles: dict[str, list[tuple[str, str]]]  # each column's name and unit, by kind
    period: float | None
    unit: str  # of the period
    rows: int  # of data in the table


def load_log(
    path: Any,
    *,
    x: Columns = None,
    u: Columns = None,
    context: Columns = None,
    x_next: Columns = None,
    time: Columns | bool = None,
    experiment: str | int | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    progress: bool | None = None,
) -> dict[str, Tensor]:
    """A logged run, as the arguments of `warm_start`: `x`, `u`, `x_next` and perhaps `context`.

    Each has shape (transitions, columns). Two rows make a transition only if they are consecutive
    rounds, with nothing missing. If that leaves several stretches, `segment` numbers them. A wild
    reading, such as a logger's −9999, counts as missing, and a warning names it.

    Args:
        path: A CSV, Excel or Parquet file, or a DataFrame.
        x, u, context: The columns of measurements, actions and context, by name or index. By
            default those named x1, x2, …, u1, … and c1, …. Other columns are ignored.
        x_next: With these, by default x_next1, …, each row is a whole transition.
        time: A column, or two for the date and the time of day. By default one named `time` or
            the like. With False, the rows are taken to be consecutive.
        experiment: A column that changes where a new experiment begins.
        dayfirst: Whether 01/02/2024 is in February. Needed only if no date shows it.
        encoding: Of a CSV file that is in neither Unicode nor cp1252, such as "cp1251".
        progress: Show a bar. By default it appears once reading has taken two seconds.

    Example:
        >>> import pandas
        >>> table = pandas.DataFrame({"TT101": [20.0, 21.0, 23.0], "heater": [10, 40, 30]})
        >>> load_log(table, x="TT101", u="heater")["x_next"].tolist()
        [[21.0], [23.0]]
    """
    named = {"x": x, "u": u, "context": context, "x_next": x_next}
    return read_log(path, named, time, experiment, dayfirst, encoding, progress).signals


def read_log(
    source: Any,
    named: dict[str, Columns],
    time: Columns | bool,
    experiment: str | int | None,
    dayfirst: bool | None,
    encoding: str | None,
    progress: bool | None,
) -> Log:
    table = _open(source, named, encoding)
    kinds = signal_columns(table, named)
    columns = [column for each in kinds.values() for column in each]
    timing = Timing(table, time, columns, dayfirst)
    run = first_named(table, EXPERIMENTS, columns) if experiment is None else table.find(experiment)
    cells = table.read(columns, [*timing.columns, *([] if run is None else [run])], progress)
    rows, order = _rounds(table, cells, columns), None
    if len(rows):
        # Whole transitions need no clock, which then only shows their segments.
        with suppress(*[ValueError] * ("x_next" in kinds and time is None)):
            order = timing.order(cells, rows)
    if order is None:
        order = Order(rows, np.diff(rows) == 1)
    if run is not None:
        labels = pd.factorize(cells.raw[run].ffill().iloc[order.rows].astype(str))[0]
        same = np.diff(labels) == 0
        if experiment is not None or same.sum() >= len(same) / 2:  # or else it counts the rows
            order = order._replace(follows=order.follows & same)

    values = _without_wild_readings(table, cells.values[order.rows], order.rows, kinds)
    signals = _transitions(values, kinds, order)
    if not (count := len(signals["x"])):
        absent = np.isnan(cells.values[order.rows])
        for row, column in np.argwhere(absent)[:1]:
            table.refuse(order.rows[row], columns[column])
        raise ValueError(f"{table.name}: needs at least two rows in succession, or x_next columns")
    if len(order.rows) - count > max(LOST_SHARE * len(order.rows), LOST_ROWS):
        warnings.warn(
            f"{table.name}: {len(order.rows):,} rows gave only {count:,} transitions, because of "
            "missing values or uneven times",
            stacklevel=3,
        )
    titles = {kind: [table.title(column) for column in each] for kind, each in kinds.items()}
    return Log(signals, titles, order.period, order.unit, len(rows))


def _open(source: Any, named: dict[str, Columns], encoding: str | None) -> Table:
    given = [c for columns in named.values() if columns is not None for c in column_list(columns)]

    def is_header(labels: list[str]) -> bool:
        if any(isinstance(column, str) for column in given):
            return names_all(labels, given)
        return any(matches(labels, name) for name in TIMES) if given else has_usual_names(labels)

    return open_table(source, is_header, encoding)


def _rounds(table: Table, cells: Cells, columns: list[int]) -> np.ndarray:
    """The rows that hold data, and not totals, notes, a repeated header or nothing."""
    present = ~np.isnan(cells.values)
    data = present.any(1) & ~cells.summary
    if 0 in columns:  # a note with a number, such as "Interval,60"
        data &= ~(cells.garbled[:, columns.index(0)] & (present.sum(1) < len(columns) - 1))
    for row in np.flatnonzero(data & (cells.garbled.any(1) | cells.overlong))[:1]:
        table.refuse(row, None if cells.overlong[row] else columns[cells.garbled[row].argmax()])
    words = np.flatnonzero(~data & cells.garbled.any(1))
    if len(words) and not data.any():
        table.refuse(words[0], columns[cells.garbled[words[0]].argmax()])
    for row, labels in zip(words, table.cells_of(words[:_HEADERS]), strict=False):
        for column in columns if table.labels else ():
            places = matches(labels, (table.labels or [])[column])
            if places and column not in places:
                table.refuse(row, None, "a second header has the columns in another order")
    rows = np.flatnonzero(data)
    if len(rows) > SUMMED and cells.values[rows[-1]].all():
        sums = np.nansum(cells.values[: rows[-1]], 0)
        rows = rows[:-1] if np.allclose(cells.values[rows[-1]], sums, atol=0) else rows
    return rows


def _without_wild_readings(
    table: Table, values: np.ndarray, rows: np.ndarray, kinds: dict[str, list[int]]
) -> np.ndarray:
    """They count as missing, and a warning names the first."""
    columns = [(column, kind.startswith("x")) for kind, each in kinds.items() for column in each]
    wild = wild_readings(values, np.array([measured for _, measured in columns]))
    for row, place in np.argwhere(wild)[:1]:
        others = f", as were {wild.sum() - 1:,} more" * bool(wild.sum() > 1)
        cause = f"is far from the readings around it, and was left out{others}"
        warn(table.complaint(rows[row], columns[place][0], cause), UserWarning)
    return np.where(wild, np.nan, values) if wild.any() else values


def _transitions(
    values: np.ndarray, kinds: dict[str, list[int]], order: Order
) -> dict[str, Tensor]:
    edges = np.cumsum([len(columns) for columns in kinds.values()])[:-1]
    signals = dict(zip(kinds, np.split(values, edges, 1), strict=True))
    whole = ~np.isnan(values).any(1)
    if "x_next" not in signals:
        x_next = signals["x"][1:]
        signals = {kind: each[:-1] for kind, each in signals.items()} | {"x_next": x_next}
        whole = whole[:-1] & order.follows & ~np.isnan(x_next).any(1)
        if order.dates is not None and (np.diff(order.dates) < 0).any():  # exports may overlap
            both = np.c_[order.dates[:-1], values[:-1], x_next]
            whole[whole] = ~pd.DataFrame(both[whole]).duplicated().to_numpy()
    kept = np.flatnonzero(whole)
    found = {kind: torch.from_numpy(each[kept]) for kind, each in signals.items()}
    breaks = (np.diff(kept) > 1) | ~order.follows[kept[:-1]]
    return found | (
        {"segment": torch.from_numpy(np.r_[0, breaks.cumsum()])} if breaks.any() else {}
    )
