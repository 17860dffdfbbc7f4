"""A trust region on the first actions that a model chooses, where the user gave no gain
and no fallback. Where they did, `safety/trust_region.py` does this job.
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
# For a model of the state: times the largest action so far, and the rounds until it is lifted.
# Under growth the first stabilising action is larger, by about this power of the pole.
REACH, STATE_ROUNDS, URGENCY = 4.0, 30, 4.0


class Envelope(Part):
    """For a model of a window.

    Its first fit has seen only the start of a delayed response, and would make up for the rest with
    ever larger moves. So at first the action stays near the probes' range, which then widens.
    """

    def __init__(self, batch: int, du: int) -> None:
        super().__init__(batch)
        self.radius = self.keep("radius", du)
        self.began = self.keep("began", 1)
        self.left = self.keep("left", 1)  # rounds
        self._refresh()

    def _refresh(self) -> None:
        self.active = bool((self.left > 0).any())

    def begin(
        self, members: Tensor, size: Tensor, played: Tensor, pole: Tensor, known: Known
    ) -> None:
        self.radius[members], self.began[members, 0] = FIRST * size, played.double()
        self.left[members, 0] = ROUNDS * (~known.aided[members]).double()

    def widen(self, u: Tensor, known: Known) -> None:
        played = self.began + ROUNDS - self.left
        growth = (POWER / played.clamp(min=1)).clamp_(min=LEAST_GROWTH).mul_(self.left > 0)
        self.radius.mul_(growth.add_(1))
        self.left.sub_(1).clamp_(min=0)

    def confine(self, action: Tensor, x: Tensor, known: Known) -> Tensor:
        centre = apply(known.gain, x).add_(known.action)
        return action.clamp(centre - self.radius, centre + self.radius).where(self.left > 0, action)


class StateEnvelope(Envelope):
    """For a model of the state, where no gain was given.

    If B is fitted too small, the gain that stabilises the fit is huge. Clipped, its action is the
    probe that corrects the fit.
    """

    def __init__(self, batch: int, du: int) -> None:
        super().__init__(batch, du)
        self.reach = self.keep("reach", 1)

    def begin(
        self, members: Tensor, size: Tensor, played: Tensor, pole: Tensor, known: Known
    ) -> None:
        self.reach[members] = REACH * pole.clamp(min=1) ** URGENCY
        self.radius[members] = self.reach[members] * size
        self.left[members, 0] = STATE_ROUNDS * (~known.aided[members]).double()

    def widen(self, u: Tensor, known: Known) -> None:
        self.radius.copy_(self.radius.maximum(self.reach * (u - known.action).abs()))
        self.left.sub_(1).clamp_(min=0)
