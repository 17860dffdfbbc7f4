"""CSV files as people and spreadsheets save them."""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from .text import read_text

MAX_COLUMNS = 10_000
_TOP = 60  # the header is among this many rows
_NUMERIC = re.compile(r"[-+−]?[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?")
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_COULD_BE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)")  # but not a spreadsheet's error
Row = tuple[int, list[str]]  # the line number and the cells


def column_key(name: str) -> str:
    return re.sub(r"[\s_\-]+", "_", name.strip().casefold())


class Table:
    """`names` are the header's keys, or None without a header. Cells are parsed when asked for."""

    def __init__(self, path: Path, expected: Sequence[str] = ()) -> None:
        self.path = path
        text = read_text(path)
        declared = re.match(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', text, re.IGNORECASE)
        text = text[declared.end() :] if declared else text
        try:
            self.delimiter = declared[1] if declared else _guess_delimiter(text)
            rows = list(_rows(text, self.delimiter))
        except csv.Error as error:
            raise ValueError(f"{path}: is not readable as CSV: {error}") from None
        header = _find_header(rows[:_TOP], {column_key(name) for name in expected})
        if header is None:
            first = next((i for i, row in enumerate(rows) if _has_number(row)), len(rows))
            self.names, self.rows = None, rows[first:]
        else:
            self.names = [column_key(cell) for cell in rows[header][1]]
            self.rows = rows[header + 1 :]
        if not self.rows:
            raise ValueError(f"{path}: has no rows of numbers")
        self.width = len(self.names or self.rows[0][1])
        if self.width > MAX_COLUMNS:
            raise ValueError(f"{path}: has {self.width:,} columns, the limit is {MAX_COLUMNS:,}")
        for line, cells in self.rows:
            if len(cells) > self.width:
                raise ValueError(f"{path}: line {line}: has {len(cells)} cells, not {self.width}")

    def find(self, column: str | int) -> int:
        if isinstance(column, int):
            if not -self.width <= column < self.width:
                raise ValueError(
                    f"{self.path}: has {self.width} columns, so none at index {column}"
                )
            return column % self.width
        matches = [i for i, name in enumerate(self.names or []) if name == column_key(column)]
        if len(matches) != 1:
            found = f"the header has {self.names!r:.200}" if self.names else "there is no header"
            raise ValueError(f"{self.path}: needs exactly one column {column!r}, and {found}")
        return matches[0]

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        cells = [
            (row[j] if j < len(row) else "").replace("−", "-")
            for _, row in self.rows
            for j in columns
        ]
        decimal = self._decimal_mark(cells)
        values = np.empty(len(cells))
        for index, cell in enumerate(cells):
            try:
                values[index] = _number(cell, decimal)
            except ValueError as error:
                line, j = self.rows[index // len(columns)][0], columns[index % len(columns)]
                column = repr(self.names[j]) if self.names else j + 1
                raise ValueError(f"{self.path}: line {line}, column {column}: {error}") from None
        return values.reshape(len(self.rows), len(columns))

    def _decimal_mark(self, cells: list[str]) -> str:
        """The mark of the first cell that has only one reading, or else the delimiter's custom."""
        everything = (cell for _, row in self.rows[:_TOP] for cell in row)
        for source in (cells, everything):
            for cell in source:
                marks = [character for character in cell if character in ".,"]
                clear = marks and marks.count(marks[-1]) == 1 and _NUMERIC.fullmatch(cell)
                if clear and not _COULD_BE_THOUSANDS.fullmatch(cell):
                    return marks[-1]
        if not any("," in cell for cell in cells):
            return "."
        return "," if self.delimiter == ";" else ""


def _number(cell: str, decimal: str) -> float:
    plain = cell
    if not (decimal == "." and _PLAIN.fullmatch(cell)):
        if not decimal and _COULD_BE_THOUSANDS.fullmatch(cell):
            raise ValueError(f"{cell!r} may have a decimal or a thousands mark: use decimal points")
        group = "." if decimal == "," else ","
        if re.fullmatch(
            rf"[-+]?[1-9]\d{{0,2}}([{group}'’\s]\d{{3}})+([{decimal or '.'}]\d*)?", cell
        ):
            if group in cell and _COULD_BE_THOUSANDS.fullmatch(cell):
                raise ValueError(f"{cell!r} is ambiguous beside this file's decimal {decimal!r}")
            plain = re.sub(rf"[{group}'’\s]", "", cell)
        elif group in cell and _NUMERIC.fullmatch(cell):
            raise ValueError(f"{cell!r:.40} does not use this file's decimal mark {decimal!r}")
        plain = plain.replace(",", ".")
        if not _PLAIN.fullmatch(plain):
            raise ValueError(f"{cell!r:.40} is not a number" if cell else "the cell is empty")
    if not math.isfinite(value := float(plain)):
        raise ValueError(f"{cell!r:.40} is too large")
    return value


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip() for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield reader.line_num, cells


def _has_number(row: Row) -> bool:
    return not _COMMENT.match(row[1][0]) and any(map(_NUMERIC.fullmatch, row[1]))


def _guess_delimiter(text: str) -> str:
    """The first that splits most of the top rows alike. Commas come late, as numbers hold them."""
    for delimiter in "\t;|, ":
        rows = list(islice(_rows(text[: 2**20], delimiter), _TOP))
        data = [len(row[1]) for row in rows if _has_number(row)]
        if not data or 2 * sum(width > 1 for width in data) <= len(data):
            continue
        words = [row for row in rows if not _has_number(row)]
        one_named_column = words and len(words[-1][1]) == 1 and len(words[-1][1][0].split()) == 1
        could_be_decimals = all(
            re.fullmatch(r"[-+]?\d+(,\d+)?", ",".join(row[1])) for row in rows if _has_number(row)
        )
        if not (delimiter == "," and one_named_column and could_be_decimals):
            return delimiter
    return ";"


def _find_header(rows: list[Row], expected: set[str]) -> int | None:
    """The row that names the expected columns, or else the full row of words above the numbers."""
    for index, (_, cells) in enumerate(rows):
        if expected and expected <= set(map(column_key, cells)):
            return index
    widths = Counter(len(row[1]) for row in rows if _has_number(row))
    for index, (row, below) in enumerate(zip(rows, rows[1:], strict=False)):
        if _has_number(row) and all(map(_NUMERIC.fullmatch, row[1])):
            return None
        if not _has_number(row) and _has_number(below) and not _COMMENT.match(row[1][0]):
            narrow = len(row[1]) < widths.most_common(1)[0][0]
            if not narrow or len(row[1]) > 1:
                return index
    return None
