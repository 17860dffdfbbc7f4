"""When each row of a log was taken, and so which rows follow each other."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._warnings import warn
from .columns import COUNTS, TIMES, first_named
from .series import column_list
from .tables import Cells, Table, clock
from .tables.cells import MISSING

STEADY = 0.5  # of the steps must be the period, or the log has none
ROUNDED = 0.1  # of a step, by which rounding may alter it in a column of serial dates
_GLANCE = 50  # cells that tell whether a column holds numbers or dates


class Order(NamedTuple):
    rows: np.ndarray  # those that are rounds, oldest first
    follows: np.ndarray  # (rows − 1,): whether the next is the very next round
    period: float | None = None
    unit: str = ""  # of the period
    dates: np.ndarray | None = None  # of those rows, if they are unique to them


class Timing:
    """A column that is named as a time must be one. A column of dates or a count only may be."""

    def __init__(self, table: Table, time: Any, taken: list[int], dayfirst: bool | None) -> None:
        self._table, self._dayfirst = table, dayfirst
        self._asked = self._certain = time is not None
        self._counts = False
        if self._asked:
            self.columns = [table.find(c) for c in column_list(() if time is False else time)]
            return
        named, count = first_named(table, TIMES, taken), first_named(table, COUNTS, taken)
        self._certain, self._counts = named is not None, count is not None
        dated = [column for column in table.dated if column not in taken] or _spelled(table, taken)
        if named is None and dated:
            self.columns, self._counts = dated[:1] if table.dated else dated, False
        elif named is None:
            self.columns = [count] if count is not None else [] if 0 in taken else [0]
        else:
            date = first_named(table, ("date",), [*taken, named])
            self.columns = [named] if date is None else [date, named]

    def order(self, cells: Cells, rows: np.ndarray) -> Order | None:
        """Of these `rows`, or None if there is no telling."""
        readings = self._readings(cells.raw.iloc[rows]) if self.columns else []
        if not readings:
            return None
        # Under any other name, numbers are times only if they always rise, as serial dates do.
        guessed = readings[0].kind == "number" and not (self._certain or self._counts)
        if guessed and not (np.diff(readings[0].values) > 0).all():
            return None
        first, *other = (self._order(times, cells, rows) for times in readings)
        if first is not None and other and other[0] is not None:
            row = rows[np.flatnonzero(abs(readings[0].values - readings[1].values) > 0)[0]]
            cause = "may have the day or the month first: set dayfirst, or in the command --dates"
            alike = np.array_equal(first.follows, other[0].follows)
            if self._asked or not alike or not np.isclose(first.period or 0, other[0].period or 0):
                self._table.refuse(row, self.columns[0], cause)
            warnings.warn(f"{self._table.name}: a date {cause}. Both give this log", stacklevel=4)
        return first

    def _readings(self, raw: pd.DataFrame) -> list[clock.Times]:
        column = raw[self.columns[-1]]
        if column.dtype.kind in "mM" and len(self.columns) == 1:
            return [clock.from_dates(column)]
        numbers = self._table.numbers(column.dropna().iloc[:_GLANCE].to_frame())[0]
        if column.dtype.kind not in "mM" and 2 * np.isfinite(numbers).sum() > len(numbers):
            return [clock.from_numbers(self._table.numbers(column.to_frame())[0][:, 0])]
        readings = clock.from_text(column, self._dayfirst)
        if len(self.columns) > 1 and readings[0].kind == "clock":
            days = clock.from_text(raw[self.columns[0]], self._dayfirst)
            if np.isfinite(days[0].values).any():
                return [day._replace(values=day.values + readings[0].values) for day in days]
        return readings

    def _warn_of(self, row: int, column: int) -> None:
        warn(self._table.complaint(row, column, "is not a time, so gaps go unseen"), UserWarning)

    def _order(self, times: clock.Times, cells: Cells, rows: np.ndarray) -> Order | None:
        table, column, values = self._table, self.columns[-1], cells.values[rows]
        unread, raw = np.isnan(times.values), cells.raw[self.columns[-1]].iloc[rows]
        if unread.all() and not self._asked:
            cell = str(raw.iloc[0])
            if clock.looks_dated(cell) or self._certain and any(map(str.isdigit, cell)):
                self._warn_of(rows[0], column)
            return None
        for index in np.flatnonzero(unread & ~np.isnan(values).any(1) & raw.notna().to_numpy()):
            if not MISSING.fullmatch(str(raw.iloc[index]).strip()):
                if not self._certain:
                    self._warn_of(rows[index], column)
                    return None
                table.refuse(rows[index], column, "is not a time like those of the other rows")

        same = (values[1:] == values[:-1]) | (np.isnan(values[1:]) & np.isnan(values[:-1]))
        tied = np.diff(times.values) == 0
        # Under a coarse clock a plant at rest repeats its rows rightly.
        coarse = (tied & ~same.all(1)).sum() > clock.COARSE * len(tied) / 2
        kept = np.r_[True, ~(tied & same.all(1)) | coarse]
        rows, times = rows[kept], times._replace(values=times.values[kept])
        pace = clock.pace(times)
        if pace is not None and not coarse:
            # A logger may write a step as two rows of one time: before it, and after. They stand
            # for two rounds, or else the step would fall between two segments, and be lost.
            steady = np.r_[True, pace.regular[:-1]] & np.r_[pace.regular[1:], False]
            pace = pace._replace(regular=pace.regular | steady & (np.diff(times.values) == 0))
        if pace is None and self._asked and len(rows) > 1:
            table.refuse(rows[1], column, "is the time of every row")
        if pace is None or (pace.share < STEADY and not self._certain):
            return None
        if not self._certain and times.kind == "number" and not _is_count(times.values):
            return None
        unit = table.title(column)[1] if times.kind == "number" else "s"
        if pace.share < STEADY:
            table.refuse(
                rows[np.flatnonzero(~pace.regular)[0] + 1],
                column,
                f"is off the pace: only {pace.share:.0%} of the rows are about "
                f"{abs(pace.period):.4g} {unit} apart. Export the log at a fixed interval",
            )
        step, dates = (-1 if pace.period < 0 else 1), times.values
        unique = dates[::step] if times.kind == "date" and not coarse else None
        return Order(rows[::step], pace.regular[::step], abs(pace.period), unit, unique)


def _spelled(table: Table, taken: list[int]) -> list[int]:
    """The first column that looks like dates. If it has no time of day, the next may have that."""
    rows = [row for row in table.first_rows() if row]

    def cells(column: int) -> list[str]:
        return [row[column] for row in rows if column < len(row) and column not in taken]

    for column in range(table.width):
        if any(map(clock.looks_dated, cells(column))):
            timed = [any(":" in cell for cell in cells(each)) for each in (column, column + 1)]
            return [column, column + 1] if timed == [False, True] else [column]
    return []


def _is_count(values: np.ndarray) -> bool:
    steps = np.diff(values)
    usual = np.nanquantile(steps, 0.5, method="lower")
    return bool(usual > 0 and np.isclose(steps, usual, rtol=ROUNDED).mean() > STEADY)
