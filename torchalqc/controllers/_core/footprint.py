"""How much memory a controller needs, so that too large a one is refused before it is built."""

from .clouds import pairs_in_all
from .design import REACH
from .experts import MEMORIES
from .sizes import BLOCK, Sizes

SQUARES = 4  # matrices of the size of the moments that a refit holds at once


def numbers_held(sizes: Sizes) -> int:
    """About how many, in the state and in the largest of what a refit works with."""
    width, experts = 1 + sizes.features + sizes.dx, len(MEMORIES)
    taps = sizes.memory * sizes.du
    learner = SQUARES * width**2 + REACH * sizes.dz**2 + experts * taps * (taps + sizes.dx)
    plants = sizes.copies * (BLOCK * (width + 2 * sizes.dz) + sizes.memory * sizes.dx)
    return sizes.learners * (learner + plants + 2 * pairs_in_all(sizes) * sizes.dz)
