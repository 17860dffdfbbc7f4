"""Finds a CSV file's delimiter, header and units from its first rows. pandas reads the rest."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import takewhile
from typing import NamedTuple

from .cells import MISSING, NUMERIC

TOP, TOP_BYTES, FEWEST = 300, 2**20, 4  # the header is within so many rows and bytes
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)")  # but not a spreadsheet's error
IsHeader = Callable[[list[str]], bool]


class Row(NamedTuple):
    line: int
    end: int  # the offset of the next line
    cells: list[str]  # without the empty ones at the end

    @property
    def has_number(self) -> bool:
        return any(map(NUMERIC.fullmatch, self.cells)) and not _COMMENT.match(self.cells[0])

    @property
    def is_missing(self) -> bool:
        return all(map(MISSING.fullmatch, self.cells))


class Layout(NamedTuple):
    labels: list[str] | None
    units: list[str]
    above: int  # rows before the data


def rows(data: bytes, delimiter: str) -> Iterator[Row]:
    """All but the blank lines, as pandas counts them."""
    stream, last = io.BytesIO(data), b""

    def lines() -> Iterator[str]:
        nonlocal last
        while last := stream.readline():
            yield last.decode()

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        if last.strip(b" \n" if delimiter == "\t" else b" \t\n"):
            cells = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            yield Row(reader.line_num, stream.tell(), cells)


def top_rows(data: bytes, delimiter: str) -> list[Row]:
    found: list[Row] = []
    for row in rows(data, delimiter):
        if len(found) >= TOP or (len(found) >= FEWEST and row.end > TOP_BYTES):
            break
        found.append(row)
    return found


def guess_delimiter(data: bytes) -> str:
    """The first that splits most of the top rows alike. Commas come late, as numbers hold them."""
    for delimiter in "\t;|, ":
        top = []
        with suppress(csv.Error):  # a long line is one overlong cell to the wrong delimiter
            top = [row for row in top_rows(data, delimiter) if not row.is_missing]
        numbers = [row.cells for row in top if row.has_number]
        if 2 * sum(len(cells) > 1 for cells in numbers) <= len(numbers):
            continue
        words = [row.cells for row in top if not row.has_number]
        one_named_column = words and len(words[-1]) == 1 and len(words[-1][0].split()) == 1
        could_be_decimals = all(re.fullmatch(r"[-+]?\d+(,\d+)?", ",".join(c)) for c in numbers)
        if not (delimiter == "," and one_named_column and could_be_decimals):
            return delimiter
    return ";"


def find_layout(top: list[Row], delimiter: str, is_header: IsHeader) -> Layout:
    widths = Counter(len(row.cells) for row in top if row.has_number)
    width = widths.most_common(1)[0][0] if widths else 0
    named = [_labels(row.cells, delimiter, width) for row in top]
    header = next((index for index, labels in enumerate(named) if is_header(labels)), None)
    if header is None:
        header = _row_above_numbers(top, width)
    if header is None:
        above = next((index for index, row in enumerate(top) if row.has_number), len(top))
        while above and top[above - 1].is_missing:
            above -= 1
        return Layout(None, [], above)
    below = list(takewhile(_describes_columns, top[header + 1 :]))
    above = header + 1 + len(below)
    # A comment may mention the names before the header gives them.
    header = next((i for i in range(above - 1, header, -1) if is_header(named[i])), header)
    units = _labels(top[header + 1].cells, delimiter, width) if header + 1 < above else []
    return Layout(named[header], [unit.strip("()[]") for unit in units], above)


def _labels(cells: list[str], delimiter: str, width: int) -> list[str]:
    """Without the `#` that some programs put before the header."""
    if cells[:1] == ["#"]:
        return cells[1:] if delimiter == " " and len(cells) > width else cells
    return [re.sub(r"^#+\s*", "", cell) for cell in cells[:1]] + cells[1:]


def _describes_columns(row: Row) -> bool:
    """Units or a description. A pure number's unit is 1."""
    words = [cell for cell in row.cells if not MISSING.fullmatch(cell) and cell != "1"]
    if not words or row._replace(cells=words).has_number:
        return False
    dated = re.search(r"\d[-:/.]\d", words[0]) and not _COMMENT.match(words[0])
    return not dated and len(words) > row.cells.count("1")


def _row_above_numbers(top: list[Row], width: int) -> int | None:
    filled = [index for index, row in enumerate(top) if not row.is_missing]
    for index, below in zip(filled, filled[1:], strict=False):
        row = top[index]
        if all(map(NUMERIC.fullmatch, row.cells)):
            return None
        words = not row.has_number and not _COMMENT.match(row.cells[0])
        if words and top[below].has_number and len(row.cells) >= min(width, 2):
            return index
    return None
