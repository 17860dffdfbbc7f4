"""The warnings that a controller gives while it runs."""

import sys
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class ControlWarning(RuntimeWarning):
    """Something is wrong with the loop, and the controller goes on as best it can."""


class DivergenceWarning(ControlWarning):
    """The state keeps growing, whatever the controller does."""


def warn(message: str, category: type[Warning] = ControlWarning) -> None:
    """Warn at the user's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
