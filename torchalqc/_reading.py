"""Reading a data file within a limit on its size."""

import json
from pathlib import Path

from bs4 import UnicodeDammit

MAX_BYTES = 2 * 2**30  # of a table: ten years of one-minute rows, each of 400 characters
MAX_PLANT_BYTES = 256 * 2**20
# Digits are the same in every code page, so a wrong one can only garble names.
CODE_PAGES = ("cp1252", "latin-1")


def require_size(path: Path, size: int, limit: int) -> None:
    if size > limit:
        raise ValueError(f"{path}: is {size / 2**20:,.0f} MiB, and the limit is {limit >> 20:,}")


def require_file(path: Path, limit: int) -> None:
    if path.exists() and not path.is_file():
        raise ValueError(f"{path}: is not a regular file")
    require_size(path, size := path.stat().st_size, limit)
    if not size:
        raise ValueError(f"{path}: is empty")


def read_bytes(path: Path, limit: int = MAX_PLANT_BYTES) -> bytes:
    require_file(path, limit)
    return path.read_bytes()


def read_text(
    path: Path, limit: int = MAX_PLANT_BYTES, encoding: str | None = None
) -> tuple[str, str]:
    """The file's text, and its encoding: the one that is given, or else Unicode or cp1252."""
    data = read_bytes(path, limit)
    if encoding is None:
        found = UnicodeDammit(data, user_encodings=[json.detect_encoding(data), *CODE_PAGES])
        return found.unicode_markup or "", str(found.original_encoding)
    try:
        return data.decode(encoding), encoding
    except (UnicodeError, LookupError) as error:
        raise ValueError(f"{path}: cannot be read in the encoding {encoding!r}: {error}") from None
