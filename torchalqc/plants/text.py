"""Reading a data file within a limit on its size, in whatever encoding it was saved."""

import codecs
from pathlib import Path

MAX_BYTES = 2 * 2**30  # of a table: ten years of one-minute rows, each of 400 characters
MAX_PLANT_BYTES = 256 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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


def read_utf8(path: Path, limit: int = MAX_PLANT_BYTES) -> bytes:
    """The file's text in UTF-8, which for numbers is the smallest form."""
    data = read_bytes(path, limit)
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    if encoding or not data.isascii():
        try:
            data = data.decode(encoding or "utf-8-sig").lstrip("\ufeff").encode()
        except UnicodeDecodeError as error:
            if encoding:
                raise ValueError(f"{path}: byte {error.start}: is not valid {encoding}") from None
            # Digits are the same in every legacy code page, so a wrong guess can only garble names.
            data = data.decode("cp1252", errors="replace").encode()
    if b"\0" in (data := data.rstrip(b"\0\x1a")):
        raise ValueError(f"{path}: is not a text file")
    return data
