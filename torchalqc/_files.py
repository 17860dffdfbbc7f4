"""The files that the command writes."""

import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from ._extras import require


def run_folder(*words: str) -> Path:
    stem = "-".join(re.sub(r"\W+", "_", word)[:40] for word in words)
    return Path(f"runs/{stem}-{time.strftime('%Y%m%d-%H%M%S')}")


def prepare_image(path: Path) -> None:
    """Refuse a name that cannot be saved now, and not after a long run."""
    kinds = require("matplotlib.figure", "plot").Figure().canvas.get_supported_filetypes()
    if path.suffix[1:].lower() not in kinds:
        raise ValueError(f"--plot must end in one of .{', .'.join(kinds)}")
    path.parent.mkdir(parents=True, exist_ok=True)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
