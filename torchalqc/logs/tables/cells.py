"""What one cell of a table says."""

import math
import re
import unicodedata
from collections.abc import Iterable

NUMERIC = re.compile(r"[-+−]?[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?")
# What spreadsheets, databases and historians write in place of a value
MISSING = re.compile(
    r"|[-–—?*.]+|[-+]?(nan|inf|infinity)|n[./]?a\.?|<na>|nat|null|none|missing|error|err|invalid"
    r"|#[a-z/0]+[!?]|#n/?[av]|bad([ _](input|data|quality|value))?|no[ _](data|value|sample)"
    r"|i/o timeout|comm fail|shutdown|scan off|calc failed|intf shut|pt created|not connect(ed)?"
    r"|(over|under) ?range|offline",
    re.IGNORECASE,
)
_SWITCHES = {"true": 1.0, "on": 1.0, "false": 0.0, "off": 0.0}
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_COULD_BE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_BRACKETS = re.compile(r"(.*?\S)[\s_]*(?:\((.*)\)|\[(.*)\])", re.DOTALL)


def column_key(name: str) -> str:
    return re.sub(r"[\s_\-]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())


def split_unit(label: str) -> tuple[str, str]:
    """("flow", "l/min") from "flow [l/min]"."""
    match = _BRACKETS.fullmatch(label)
    return (match[1], (match[2] or match[3] or "").strip()) if match else (label, "")


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark of the first cell that has only one reading."""
    for cell in cells:
        marks = [character for character in cell if character in ".,"]
        clear = marks and marks.count(marks[-1]) == 1 and NUMERIC.fullmatch(cell)
        if clear and not _COULD_BE_THOUSANDS.fullmatch(cell.replace("−", "-")):
            return marks[-1]
    return None


def number(cell: str, decimal: str) -> float:
    """NaN for a missing value. `decimal` is "" if the file does not show its mark."""
    if decimal == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    plain = cell = cell.strip().replace("−", "-")
    if MISSING.fullmatch(cell):
        return math.nan
    if cell.casefold() in _SWITCHES:
        return _SWITCHES[cell.casefold()]
    if not decimal and _COULD_BE_THOUSANDS.fullmatch(cell):
        raise ValueError(f"{cell!r} may have a decimal or a thousands mark: use decimal points")
    group = "." if decimal == "," else ","
    if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{group}'’\s]\d{{3}})+([{decimal or '.'}]\d*)?", cell):
        if group in cell and _COULD_BE_THOUSANDS.fullmatch(cell):
            raise ValueError(f"{cell!r} is ambiguous beside this file's decimal {decimal!r}")
        plain = re.sub(rf"[{group}'’\s]", "", cell)
    elif group in cell and NUMERIC.fullmatch(cell):
        raise ValueError(f"{cell!r:.40} does not use this file's decimal mark {decimal!r}")
    if not _PLAIN.fullmatch(plain := plain.replace(",", ".")):
        padded = ": it holds a NUL" * ("\N{SYMBOL FOR NULL}" in cell)
        raise ValueError(f"{cell!r:.40} is not a number{padded}")
    return float(plain)


def complaint(cell: str, decimal: str) -> str:
    """Why `cell` gave no finite number."""
    try:
        too_large = math.isinf(number(cell, decimal))
    except ValueError as error:
        return str(error)
    if too_large:
        return f"{cell!r:.40} is too large"
    return f"{cell!r:.40} is not a number" if cell else "the cell is empty"
