"""What every stage of the default controller is built from, and the pace that they share."""

from typing import NamedTuple

from torch import Tensor

# Rounds between the steps of the experts. Every round's cost is read, but a step takes as long as
# two rounds, and a lag of a few rounds costs little.
REVIEW = 4
# The longest epoch, in rounds. A refit takes as long as ten rounds, so this makes them negligible.
LONGEST_EPOCH = 256


class Setup(NamedTuple):
    """The controller's sizes and options. `batch` is 1 for a lone controller."""

    batch: int
    dx: int
    du: int
    context_dim: int
    memory: int
    seed: int
    horizon: int | None
    half_life: float | None
    optimism: float


class Progress(NamedTuple):
    """One round of the warm-up, for each member."""

    probing: Tensor  # it has found its scales, and has no model yet
    width: Tensor  # over which those members read the cost
    fresh: Tensor  # the scales were found in this round
    curvature: Tensor  # a guess of the Hessian's diagonal, for those members
    finished: Tensor


class Known(NamedTuple):
    """What the user knows of the plant. Each leads with the batch."""

    gain: Tensor  # K0, (du, dx)
    action: Tensor  # played beside K0 x until there is a model, (du,)
    low: Tensor  # the limits, (du,)
    high: Tensor
    limited: bool  # whether any of them is finite
    resolution: float  # of the dtype in which the cost is computed

    @property
    def room(self) -> Tensor:
        """Half the range of each action."""
        return self.high / 2 - self.low / 2
