"""A table's columns by name, and its cells as numbers."""

import numbers
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from .cells import column_key, complaint, number, split_unit

MAX_COLUMNS = 10_000
CHUNK = 2**21  # cells parsed at once, which bounds the memory that text takes
_TOTAL = r"\s*(?:grand |sub ?)?(?:totals?|sum|summe|gesamt|totaal|totale|somme)\b[^\d]*"
# These could be a plant's modes, so they count only at the end and once each.
_STATISTIC = r"\s*(?:mean|average|avg|median|min|minimum|max|maximum|count|std\.? ?(?:dev)?)\W*"
_FOOTER = 12  # rows


class Cells(NamedTuple):
    """Each has one entry for each row of data."""

    values: np.ndarray  # (rows, columns), with NaN where there is no finite number
    garbled: np.ndarray  # (rows, columns): neither a number nor a sign of a missing one
    overlong: np.ndarray  # it has more cells than the header
    summary: np.ndarray  # it is labelled as a total
    raw: pd.DataFrame  # the columns that were asked for as they are, and the first


class Table:
    """`labels` are the header's cells, or None without a header."""

    decimal = "."
    encoding: str | None = None  # of a text file
    dated: Sequence[int] = ()  # the columns that are known to hold times, any index first

    def __init__(
        self, name: str, labels: list[str] | None, width: int, units: Sequence[str] = ()
    ) -> None:
        if width > MAX_COLUMNS:
            raise ValueError(f"{name}: has {width:,} columns, the limit is {MAX_COLUMNS:,}")
        self.name, self.labels, self.width, self._units = name, labels, width, units

    def _chunks(self, columns: list[int], progress: bool | None) -> Iterator[pd.DataFrame]:
        """These columns by index, and as `width` whatever lies past the header."""
        raise NotImplementedError

    def _rows_at(self, indices: Sequence[int]) -> Iterator[tuple[str, list[str]]]:
        """Where these rows of data are, in words, and their cells. The indices ascend."""
        raise NotImplementedError

    def first_rows(self) -> list[list[str]]:
        """The cells of a few."""
        raise NotImplementedError

    @property
    def advice_on_names(self) -> str:
        """For a column that is not found."""
        if self.encoding is None:
            return ""
        return f". The file was read as {self.encoding}: if it is not, give its encoding"

    def cells_of(self, indices: Any) -> list[list[str]]:
        return [cells for _, cells in self._rows_at(indices)]

    def title(self, column: int) -> tuple[str, str]:
        """A column's name and unit."""
        name, unit = split_unit(self.labels[column] if self.labels else "")
        below = self._units[column] if column < len(self._units) else ""
        return name or f"column {column + 1}", unit or below

    def find(self, column: Any) -> int:
        if isinstance(column, numbers.Integral):
            if not -self.width <= int(column) < self.width:
                raise ValueError(
                    f"{self.name}: has {self.width} columns, so none at index {column}"
                )
            return int(column) % self.width
        if not isinstance(column, str):
            raise TypeError(f"a column must be a name or an index, got {column!r:.60}")
        found = matches(self.labels or [], column)
        if len(found) != 1:
            header = f"the header has {self.labels!r:.300}" if self.labels else "there is no header"
            advice = "" if found else self.advice_on_names
            raise ValueError(
                f"{self.name}: needs exactly one column {column!r}, and {header}{advice}"
            )
        return found[0]

    def read(
        self, columns: Sequence[int], raw: Sequence[int] = (), progress: bool | None = False
    ) -> Cells:
        parts, kept = [], sorted({0, *raw})
        for chunk in self._chunks(sorted({*columns, *kept}), progress):
            overlong = np.zeros(len(chunk), bool)
            if self.width in chunk:
                overlong = chunk[self.width].notna().to_numpy()
            parts.append((*self.numbers(chunk[list(columns)]), overlong, chunk[kept]))
        if not sum(len(part[0]) for part in parts):
            raise ValueError(f"{self.name}: has no rows of numbers")
        *arrays, frames = zip(*parts, strict=True)
        values, garbled, overlong = map(np.concatenate, arrays)
        summary = np.concatenate([_is_label(frame[0], _TOTAL) for frame in frames])
        cells = pd.concat(frames, ignore_index=True)
        footer = cells[0].iloc[-_FOOTER:]
        named = _is_label(footer, _STATISTIC) & ~footer.duplicated(keep=False).to_numpy()
        ending = (named | summary[-_FOOTER:] | footer.isna().to_numpy())[::-1]
        summary[-_FOOTER:] |= named & np.logical_and.accumulate(ending)[::-1]
        return Cells(values, garbled, overlong, summary, cells)

    def numbers(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The values, and which are garbled. Only what pandas left as text is looked at."""
        values, garbled = np.empty(frame.shape), np.zeros(frame.shape, bool)
        plain = np.array([kind.kind in "biuf" for kind in frame.dtypes], bool)
        values[:, plain] = frame.iloc[:, plain].to_numpy(float, na_value=np.nan)
        for j in np.flatnonzero(~plain):
            codes, distinct = pd.factorize(frame.iloc[:, int(j)])
            read = np.array([*map(self._number, distinct.tolist()), np.nan])
            values[:, j], garbled[:, j] = read[codes], np.isinf(read)[codes]
        values[np.isinf(values)] = np.nan
        return values, garbled

    def _number(self, cell: Any) -> float:
        """Infinite if the cell is garbled."""
        try:
            return float(cell) if isinstance(cell, float | int) else number(str(cell), self.decimal)
        except (ValueError, OverflowError):
            return np.inf

    def refuse(self, index: Any, column: int | None, cause: str = "") -> NoReturn:
        """By default, because that cell is no number, or with no `column` the row is too long."""
        raise ValueError(self.complaint(index, column, cause))

    def complaint(self, index: Any, column: int | None, cause: str) -> str:
        place, cells = next(self._rows_at([index]), (f"row {index + 1} of the data", []))
        if column is None:
            return f"{self.name}: {place}: {cause or f'has {len(cells)} cells, not {self.width}'}"
        cell = cells[column] if column < len(cells) else ""
        cause = f"{cell!r:.40} {cause}" if cause else complaint(cell, self.decimal)
        label = repr(self.labels[column]) if self.labels else column + 1
        return f"{self.name}: {place}, column {label}: {cause}"


def matches(labels: Sequence[str], name: str) -> list[int]:
    """The columns called `name`: exactly, or else in any case, or else but for their unit."""
    for form in (str, column_key, lambda label: column_key(split_unit(label)[0])):
        wanted = name if form is str else column_key(name)
        if found := [index for index, label in enumerate(labels) if form(label) == wanted]:
            return found
    return []


def _is_label(column: pd.Series, pattern: str) -> np.ndarray:
    if column.dtype.kind != "O":
        return np.zeros(len(column), bool)
    return column.astype(str).str.fullmatch(pattern, case=False, na=False).to_numpy(bool)
