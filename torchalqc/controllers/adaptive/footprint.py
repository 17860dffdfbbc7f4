"""How much memory a controller needs, so that too large a one is refused before it is built."""

from .clouds import pairs_in_all
from .design import REACH
from .rows import note_sizes
from .sizes import BLOCK, Sizes

SQUARES = 5  # matrices of the size of the moments that a refit holds at once


def numbers_held(sizes: Sizes) -> int:
    """About how many, in the state and in the largest of what a refit works with."""
    width, experts = sizes.width, sizes.experts
    taps = sizes.memory * sizes.du
    learner = SQUARES * width**2 + REACH * sizes.dz**2 + experts * taps * (taps + sizes.dx)
    own = width + sizes.memory * sizes.dx + ((1 + sizes.filtered) * sizes.dx) ** 2
    recent = sizes.longest_block * sum(note_sizes(sizes)) + BLOCK * (sizes.dz + sizes.du)
    plants = sizes.copies * (own + recent) + sizes.teachers * sizes.longest_block * width
    return sizes.learners * (learner + plants + 2 * pairs_in_all(sizes) * sizes.dz)
