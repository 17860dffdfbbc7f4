"""Further probes for a plant that is stranded far from where the cost is least.

The model may be wrong in a way that its own actions never reveal: it holds an action useless, or
holds it at a limit. Ordinary probes are sized by the noise's cost, and these by what is at stake.
"""

import torch
from torch import Tensor

from ...._linalg import apply, diagonal
from ....nn.part import Part
from ..common import LONGEST_EPOCH, Setup
from ..model import Model
from ..policy import Design

STRANDED = 25.0  # times the noise's cost, from which a distance from the target is no chance
SHARE = 0.1  # of what is at stake, which these probes may cost
HELD = 16  # rounds for which each is held, if the plant may be slow to answer
# An action at a limit may well belong there. It is tried only if its effect is in doubt, and the
# stake has not fallen below this share since the last look. It is tried in a short burst, and the
# looks come ever further apart.
STALLED, BURST, FIRST_GAP, LONGEST_GAP = 0.95, 16, 32, 1024
# The χ² from which an effect is well known. It is far above chance, since feedback and a load can
# fake an effect of some hundreds.
WELL_KNOWN = 1000.0


def stake(design: Design, gap: Tensor, slope: Tensor) -> Tensor:
    """What it costs that x is a `gap` from where it should be, or 0 if noise could explain it.

    The cost is convex, so its `slope` at x bounds that, also where it is far from quadratic.
    """
    dx = gap.shape[-1]
    cost = (apply(design.weights[:, :dx, :dx], gap) * gap).sum(-1, keepdim=True)
    cost = cost.minimum((slope * gap).sum(-1, keepdim=True))
    return cost.where(cost > STRANDED * design.loop.cost.unsqueeze(-1), 0.0)


class Search(Part):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup.batch)
        self._hold = HELD if setup.bins else 1
        self.next_look = self.keep("next_look", 1)
        self._gap = self.keep("_gap", 1, fill=FIRST_GAP)
        self._stake = self.keep("_stake", 1)  # at the last look

    def worth(self, design: Design, at_stake: Tensor, du: int) -> Tensor:
        """The size of each action that the stake would pay for."""
        return (SHARE * at_stake / diagonal(design.weights)[:, -du:]).sqrt()

    def well_known(self, model: Model) -> Tensor:
        """Which actions' effects leave no real chance that coming off a limit would help."""
        return model.effects > WELL_KNOWN

    def stalled(
        self, members: Tensor, model: Model, at_stake: Tensor, pinned: Tensor, played: Tensor
    ) -> Tensor:
        """Which `pinned` actions are to be tried now."""
        before, gap = self._stake[members], self._gap[members]
        looking = pinned.any(-1, keepdim=True) & (played >= self.next_look[members])
        stalled = looking & (before > 0) & (at_stake > STALLED * before)
        self._stake[members] = at_stake.where(looking | (at_stake == 0), before)
        self.next_look[members] = (played + gap).where(looking, self.next_look[members])
        gap = (2 * gap).clamp(max=LONGEST_GAP).where(stalled, gap)
        self._gap[members] = gap.where(at_stake > 0, FIRST_GAP)
        return stalled & pinned & ~self.well_known(model)

    def pattern(self, model: Model, stalled: Tensor, draws: Tensor) -> Tensor:
        """An epoch's probes of size 1: random for an unproven action, a square wave for a burst."""
        held = draws[:, :: self._hold].repeat_interleave(self._hold, 1)
        rounds = torch.arange(LONGEST_EPOCH, device=draws.device).unsqueeze(-1)
        turn = torch.arange(1, draws.shape[-1] + 1, device=draws.device) * self._hold
        wave = (1 - 2 * (rounds // turn % 2)) * (rounds < max(BURST, 2 * self._hold))
        return held.where(model.unproven.unsqueeze(1), wave * stalled.unsqueeze(1))
