"""Progress bars."""

from tqdm import tqdm

PATIENCE = 2  # seconds before a bar appears unasked


def progress_bar(total: int, task: str, unit: str, progress: bool | None) -> tqdm:
    """With `progress=None`, it appears only if the task takes long."""
    return tqdm(
        total=total,
        desc=task,
        unit=unit,
        unit_scale=True,
        delay=PATIENCE if progress is None else 0,
        disable=progress is False,
        leave=False,
    )
