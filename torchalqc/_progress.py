"""Progress bars."""

from collections.abc import Iterable
from typing import Any

from tqdm import tqdm

PATIENCE = 2  # seconds before a bar appears unasked


def progress_bar(total: int, task: str, unit: str, progress: bool | None) -> tqdm:
    return tqdm(total=total, desc=task, unit=unit, unit_scale=True, **_shown(progress))


def rounds(steps: int, progress: bool | None) -> Iterable[int]:
    return tqdm(range(steps), unit="round", mininterval=0.5, **_shown(progress))


def _shown(progress: bool | None) -> dict[str, Any]:
    """With `progress=None`, a bar appears only if the task takes long."""
    delay = PATIENCE if progress is None else 0
    return {"delay": delay, "disable": progress is False, "leave": False}
