"""`shared=True`: the members of a batch are copies of one plant, and one learner serves them all.

The stages are those of a lone controller. `Copies` holds the little that each copy keeps, and
`SharedRound` passes the stages what the copies have in common.
"""

from .checkpoints import fitted_to
from .copies import Copies
from .round import SharedRound

__all__ = ["Copies", "SharedRound", "fitted_to"]
