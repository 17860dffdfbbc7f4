"""Running controllers on plants, and measuring them."""

from .comparators import Comparator, best_linear_gain, best_policy
from .comparison import Comparison, compare
from .hidden import HiddenResult, simulate_hidden
from .monitor import Monitor
from .pid_tuning import tune_pid
from .simulation import Result, simulate
from .sweeps import sweep

__all__ = [
    "Comparator",
    "Comparison",
    "HiddenResult",
    "Monitor",
    "Result",
    "best_linear_gain",
    "best_policy",
    "compare",
    "simulate",
    "simulate_hidden",
    "sweep",
    "tune_pid",
]
