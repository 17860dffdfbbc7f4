"""A trust region on the first actions that a model of a window chooses.

A first fit has seen only the start of a delayed response, and would make up for the rest with ever
larger moves. So at first the action stays near the probes' range, which then widens.
"""

from torch import Tensor

from ...._linalg import apply
from ....nn.part import Part
from ..common import Known

FIRST = 3.0  # times the size of the last probes
# It widens as this power of the rounds played, since a quick warm-up rules out a long dead time,
# and by at least this much a round: twofold over 25 rounds.
POWER, LEAST_GROWTH = 3.0, 0.03
ROUNDS = 200  # after which it is lifted


class Envelope(Part):
    def __init__(self, batch: int, du: int) -> None:
        super().__init__(batch)
        self.radius = self.keep("radius", du)
        self.began = self.keep("began", 1)
        self.left = self.keep("left", 1)  # rounds
        self._refresh()

    def _refresh(self) -> None:
        self.active = bool((self.left > 0).any())

    def begin(self, members: Tensor, size: Tensor, played: Tensor) -> None:
        self.radius[members], self.began[members, 0] = FIRST * size, played.double()
        self.left[members] = ROUNDS
        self._refresh()

    def widen(self) -> None:
        played = self.began + ROUNDS - self.left
        growth = (POWER / played.clamp(min=1)).clamp_(min=LEAST_GROWTH).mul_(self.left > 0)
        self.radius.mul_(growth.add_(1))
        self.left.sub_(1).clamp_(min=0)

    def confine(self, action: Tensor, x: Tensor, known: Known) -> Tensor:
        """The radius is about the given gain's action, which an unstable plant needs."""
        centre = apply(known.gain, x).add_(known.action)
        return action.clamp(centre - self.radius, centre + self.radius).where(self.left > 0, action)
