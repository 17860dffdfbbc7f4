"""Reading a data file within a limit on its size, in whatever encoding it was saved."""

import codecs
from pathlib import Path

MAX_BYTES = 256 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path) -> bytes:
    if path.exists() and not path.is_file():
        raise ValueError(f"{path}: is not a regular file")
    size = path.stat().st_size
    if size > MAX_BYTES:
        raise ValueError(f"{path}: is {size / 2**20:,.0f} MiB, and the limit is {MAX_BYTES >> 20}")
    if not size:
        raise ValueError(f"{path}: is empty")
    return path.read_bytes()


def read_text(path: Path) -> str:
    data = read_bytes(path)
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"{path}: byte {error.start}: is not valid {encoding}") from None
        # Digits are the same in every legacy code page, so a wrong guess can only garble names.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text.rstrip("\0"):
        raise ValueError(f"{path}: is not a text file")
    return text.lstrip("\ufeff").rstrip("\0\x1a")
