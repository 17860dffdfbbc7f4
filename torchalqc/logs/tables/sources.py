"""Tables from CSV, Excel and Parquet files, and from DataFrames."""

import csv
import io
import os
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import require_room
from ..._extras import require
from ..._progress import progress_bar
from ..._reading import MAX_BYTES, read_text, require_file, require_size
from . import layout
from .cells import decimal_mark
from .table import CHUNK, Cells, Table

_DECLARED = re.compile(rb'"?sep=([\t -~])"?[,;\t]*(?=\n)', re.IGNORECASE)
# From version 3.1 pandas reads every number exactly, and warns if it is asked to.
_ROUNDS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT = {"float_precision": "round_trip"} if _ROUNDS else {}
_SAMPLE = 100  # garbled cells that are searched for a decimal mark


def open_table(source: Any, is_header: layout.IsHeader, encoding: str | None = None) -> Table:
    """`is_header` knows the row that names the columns. A file is known by its first bytes."""
    if isinstance(source, pd.DataFrame):
        return FrameTable("the DataFrame", source)
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"expected a path or a DataFrame, got {type(source).__name__}")
    require_file(path := Path(source), MAX_BYTES)
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"PAR1":
        return FrameTable(str(path), _read_parquet(path))
    if start == b"PK\3\4":
        return _best_sheet(path, is_header)
    if start == b"\xd0\xcf\x11\xe0":
        raise ValueError(f"{path}: is an old or encrypted workbook: save it as .xlsx or CSV")
    text, encoding = read_text(path, MAX_BYTES, encoding)
    # pandas would end a cell at a NUL in silence. With its symbol there, a number is refused.
    text = text.lstrip("\ufeff").rstrip("\0\x1a").replace("\0", "\N{SYMBOL FOR NULL}")
    data = text.replace("\r\n", "\n").replace("\r", "\n").encode()
    del text  # which may be gigabytes
    table = CsvTable(str(path), data, is_header)
    table.encoding = encoding
    return table


def _read_parquet(path: Path) -> pd.DataFrame:
    parquet, arrow = require("pyarrow.parquet", "tables"), require("pyarrow", "tables")
    try:
        size = parquet.read_metadata(path)
        require_room(str(path), size.num_rows * size.num_columns, "pass a part as a DataFrame")
        return parquet.read_table(path).to_pandas()
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"{path}: is not a readable Parquet file: {error}") from None


def _best_sheet(path: Path, is_header: layout.IsHeader) -> Table:
    """The first that has the header. If none has, it is the first that has numbers."""
    tables: list[Table] = []
    refusals = []
    for name, data in _sheets(path):
        try:
            table = CsvTable(name, data, is_header)
        except ValueError as error:
            refusals.append(error)
            continue
        if is_header(table.labels or []):
            return table
        tables += [table] * (not tables and table.has_numbers)
    if not tables:
        raise refusals[0] if refusals else ValueError(f"{path}: no sheet has rows of numbers")
    return tables[0]


def _sheets(path: Path) -> Iterator[tuple[str, bytes]]:
    """Each one's name, and its cells as CSV, so that its header is found in the same way."""
    require("openpyxl", "tables")
    with _reading_a_workbook(path), zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    require_size(path, size, MAX_BYTES)
    with _reading_a_workbook(path), path.open("rb") as file, pd.ExcelFile(file, "openpyxl") as book:
        for name in book.sheet_names:
            sheet = pd.read_excel(book, name, header=None, na_filter=False)
            text = sheet.to_csv(sep="\t", header=False, index=False, lineterminator="\n")
            yield (
                f"{path}, sheet {name!r}" if len(book.sheet_names) > 1 else str(path),
                text.encode(),
            )


@contextmanager
def _reading_a_workbook(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # a damaged workbook raises nearly anything
        raise ValueError(f"{path}: is not a readable .xlsx workbook: {error}") from None


class FrameTable(Table):
    """An index that is more than a count of the rows becomes the last column."""

    def __init__(self, name: str, frame: pd.DataFrame) -> None:
        labels, index = [str(label).strip() for label in frame.columns], frame.index
        self._frame = frame.set_axis(range(len(labels)), axis=1).reset_index(drop=True)
        if not index.equals(pd.RangeIndex(len(index))) or index.name is not None:
            for level, label in enumerate(index.names):
                values = index.get_level_values(level)
                periods = isinstance(values, pd.PeriodIndex)
                self._frame[len(labels)] = values.to_timestamp() if periods else values
                dated = self._frame[len(labels)].dtype.kind in "mM" and "time" not in labels
                unnamed = "time" if dated else ""
                labels.append(unnamed if label is None or label in labels else str(label))
        if not labels:
            raise ValueError(f"{name}: has no columns")
        super().__init__(name, labels, len(labels))
        times = [column for column, kind in enumerate(self._frame.dtypes) if kind.kind in "mM"]
        self.dated = sorted(times, key=lambda column: column < frame.shape[1])

    def first_rows(self) -> list[list[str]]:
        return self.cells_of(range(min(len(self._frame), layout.FEWEST)))

    def _chunks(self, columns: list[int], progress: bool | None) -> Iterator[pd.DataFrame]:
        yield self._frame[columns]

    def _rows_at(self, indices: Sequence[int]) -> Iterator[tuple[str, list[str]]]:
        for index in indices:
            yield f"row {index}", [str(cell) for cell in self._frame.iloc[index]]


class CsvTable(Table):
    def __init__(self, name: str, data: bytes, is_header: layout.IsHeader) -> None:
        declared = _DECLARED.match(data)
        self._data = data = _without_empty_end(data[declared.end() :] if declared else data)
        self._delimiter = declared[1].decode() if declared else layout.guess_delimiter(data)
        try:
            top = layout.top_rows(data, self._delimiter)
        except csv.Error as error:
            raise ValueError(f"{name}: is not readable as CSV: {error}") from None
        labels, units, self._above = layout.find_layout(top, self._delimiter, is_header)
        self._top = [row.cells for row in top[self._above :]]
        if not any(self._top):
            raise ValueError(f"{name}: has no rows of numbers")
        self._start = top[self._above - 1].end if self._above else 0
        super().__init__(name, labels, len(labels or next(filter(None, self._top))), units)
        self.has_numbers = any(row.has_number for row in top[self._above :])

    def first_rows(self) -> list[list[str]]:
        return self._top[: layout.FEWEST]

    def read(
        self, columns: Sequence[int], raw: Sequence[int] = (), progress: bool | None = False
    ) -> Cells:
        """The decimal mark is that of the first cell with one reading, or else the usual one."""
        shown = decimal_mark(row[j] for row in self._top for j in columns if j < len(row))
        hinted = shown or decimal_mark(cell for row in self._top for cell in row)
        self.decimal = hinted or "."
        cells = super().read(columns, raw, progress)
        if shown or not cells.garbled.any():
            return cells
        odd = self.cells_of(np.flatnonzero(cells.garbled.any(1))[:_SAMPLE])
        texts = [row[j] for row in odd for j in columns if j < len(row)]
        usual = "." if not any("," in text for text in texts) else "," * (self._delimiter == ";")
        if (decimal := decimal_mark(texts) or hinted or usual) == self.decimal:
            return cells
        self.decimal = decimal
        return super().read(columns, raw, progress)

    def _chunks(self, columns: list[int], progress: bool | None) -> Iterator[pd.DataFrame]:
        header = self._delimiter.join(f'"{j}"' for j in range(self.width + 1))
        stream = io.BytesIO(f"{header}\n".encode() + memoryview(self._data)[self._start :])
        size = len(self._data) - self._start
        options: dict[str, Any] = {
            "sep": r"\s+" if self._delimiter == " " else self._delimiter,
            "decimal": self.decimal or "\1",
            **_EXACT,
            "usecols": [*columns, self.width],
            "index_col": False,
            "skipinitialspace": True,
            "keep_default_na": False,
            "na_values": [""],
            "low_memory": False,
        }
        try:
            with progress_bar(size, "reading", "B", progress) as bar:
                for chunk in pd.read_csv(stream, chunksize=CHUNK // (self.width + 1), **options):
                    yield chunk.set_axis([*columns, self.width], axis=1)
                    bar.update(min(stream.tell(), size) - bar.n)
        except pd.errors.ParserError as error:
            message = f"{self.name}: is not readable as CSV. Is a quote never closed? {error}"
            raise ValueError(message) from None

    def _rows_at(self, indices: Sequence[int]) -> Iterator[tuple[str, list[str]]]:
        rows, passed = layout.rows(self._data, self._delimiter), -self._above
        with suppress(csv.Error):
            for index in indices:
                for row in islice(rows, index - passed, index - passed + 1):
                    yield f"line {row.line}", row.cells
                passed = index + 1


def _without_empty_end(data: bytes) -> bytes:
    last = len(data.rstrip(b' \t\n,;|"'))
    end = data.find(b"\n", last)
    return data if end in (-1, len(data) - 1) else data[: end + 1]
