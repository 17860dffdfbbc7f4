"""The default's limits on size, checked before anything large is allocated."""

from typing import Any

from ..._checks import integer, require_room
from .common import Setup
from .model import AUTOMATIC
from .model.kernels import KERNELS
from .model.moments import LAGS
from .model.replay import REPLAY
from .planner.rounds import KNOTS

MAX_MEMORY = 64
MAX_HISTORY = 256
# A refit with a history takes about (dx + DESIGN_WORK) · states³ nanoseconds on one core, where the
# first term is the regressions' and the second is the gain's. It may take half a minute.
DESIGN_WORK, MOST_WORK = 21, 3e10


def window_bins(history: Any) -> tuple[int, ...]:
    if history is None:
        return ()
    if isinstance(history, str):
        if history != "auto":
            raise ValueError(
                f'history must be None, "auto" or a number of rounds, got {history!r:.60}'
            )
        return AUTOMATIC
    return (1,) * integer("history", history, most=MAX_HISTORY)


def describe_window(windowed: int, rows: int, rounds: int) -> str:
    if rows:
        return f"history={rows}" if rows == rounds else 'history="auto"'
    return f"no history, and {'a' if windowed else 'no'} move_weight or rate_limits"


def _require_a_quick_refit(setup: Setup) -> None:
    most = int((MOST_WORK / (setup.dx + DESIGN_WORK)) ** (1 / 3))
    if setup.states > most:
        longest = (most - setup.dx) // (setup.dx + setup.du + setup.context_dim) - 1
        fitting = [f"history={longest}"] * (longest > 0)
        fitting += ['history="auto"'] * (longest >= len(AUTOMATIC))
        advice = f"{' or '.join(fitting)} would fit" if fitting else "use fewer signals"
        raise ValueError(
            f"history would make a state of {setup.states:,} numbers, and the limit is {most:,}, "
            f"where a refit takes half a minute: {advice}"
        )


def require_feasible(setup: Setup, copies: int) -> None:
    """`copies` is how many share it, or 0."""
    own = setup.states + setup.memory * setup.dx + 2 * len(KNOTS) * setup.dz
    require_room("the copies", copies * own, "lower batch")
    dx, du, features = setup.dx, setup.du, 1 + setup.context_dim
    width = dx + du + features + dx
    size = (LAGS + 1) * width**2 + REPLAY * width + dx * (dx + du) ** 2 + (du * features) ** 2
    if setup.bins:
        _require_a_quick_refit(setup)
        width = len(KERNELS) * (dx + du + features)  # about as many as the fit will really use
        size = 8 * dx * setup.states**2  # two regressions for each measurement, at once
    require_room("the controller", setup.batch * size, "lower batch, memory or the dimensions")
    if setup.half_life is not None and setup.half_life < 2 * width:
        raise ValueError(f"half_life must be at least {2 * width} rounds to fit this model")
