"""Records the torch calls of a round once, and replays them on the same memory.

A round is hundreds of tiny operations, whose time goes to Python, to views and to allocation. As a
CUDA graph does, a tape leaves out all three. It makes the very same calls in the same order, so its
results are those of the plain code, bit for bit.
"""

from .recorder import never_taped, outside
from .tapes import Tapes

__all__ = ["Tapes", "never_taped", "outside"]
