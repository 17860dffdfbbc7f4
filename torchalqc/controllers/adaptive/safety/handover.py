"""Who is in charge: the user's own controller, or this one.

By the performance difference lemma, a fallback that strays from the model's action by d costs
dᵀ Λ d more a round. We take over once that is well above what the model's error could make it seem.
The costs that are really paid have the last word: if ours stay higher, the fallback gets a trial.
"""

import torch
from torch import Tensor

from ...._linalg import apply
from ....nn.part import Part
from ..common import Known
from ..model import Model
from ..policy import Design

MARGIN = 4.0  # times the cost of the model's error: two standard errors
WORTHWHILE = 0.02  # of the noise's cost: a smaller saving does not justify a change
LOOKS, FADING = 2.5, 0.9  # the reviews of evidence that it takes, and what each leaves of the last
BLEND = 12  # rounds over which we take over
RELEASE = 0.8  # what each round leaves of the bump that handing back would have made
# Costs are compared in blocks of rounds. So many of ours in a row, each worse by this share, start
# a trial. Its first block lets the fallback settle, and its second is measured.
BLOCK, WORSE_BLOCKS, WORSE, TRIAL = 64, 4, 0.5, 2
# At first the fallback also pays for the probes and the start, so its best short block counts,
# plus the noise's cost for the luck in that.
FIRST_BLOCK = 10
SENTENCE, MOST_DOUBLINGS = 8, 5  # blocks on the fallback after it has won a trial, which double


class Handover(Part):
    def __init__(self, batch: int, du: int) -> None:
        super().__init__(batch)
        self.action = self.keep("action", du)  # the fallback's, in this round
        self.offered = self.keep("offered", 1, dtype=torch.bool)
        self._ever = self.keep("_ever", dtype=torch.bool)  # offered
        self.share = self.keep("share", 1)  # ours, of the action
        self._bump = self.keep("_bump", du)
        self._price = self.keep("_price", 2, du, du)  # Λ, and the same for error in B
        self._noise_cost = self.keep("_noise_cost", 1)
        self._evidence = self.keep("_evidence", 3)  # fading sums of the saving, the error and 1
        self._led = self.keep("_led", dtype=torch.bool)  # at any time
        self._block = self.keep("_block", 2)  # the sum of the costs, and their number
        self._theirs = self.keep("_theirs", fill=torch.inf)  # the fallback's cost a round
        self._ours = self.keep("_ours", fill=torch.inf)  # the least in a run of worse blocks
        self._worse = self.keep("_worse")  # the length of that run
        self._barred = self.keep("_barred")  # blocks for which we may not take over
        self._lost = self.keep("_lost")  # trials
        self._refresh()

    def _refresh(self) -> None:
        self.any_offered = bool(self.offered.any())

    @property
    def leading(self) -> Tensor:
        """Who does not give way to a fallback of the user's."""
        return (self.share[:, 0] > 0) | ~(self._ever | self.offered[:, 0])

    def offer(self, action: Tensor, usable: Tensor) -> None:
        self.action.copy_(action.where(usable, 0.0))
        self.offered.copy_(usable)
        self.any_offered = True

    def stand_in(self, known: Known) -> Known:
        """`known`, with the fallback in place of the initial action and the gain."""
        offered = self.offered
        return known._replace(
            action=self.action.clamp(known.low, known.high).where(offered, known.action),
            gain=known.gain * ~offered.unsqueeze(-1),
            aided=known.aided | offered[:, 0],
        )

    def blend(self, ours: Tensor, otherwise: Tensor, trusted: Tensor, known: Known) -> Tensor:
        """The action. `otherwise` is that for members with no fallback."""
        theirs = known.action + self._bump
        mixed = theirs.lerp(ours.clamp(known.low, known.high), self.share)
        return mixed.where(trusted & (self.share > 0), theirs).where(self.offered, otherwise)

    def review(self, ours: Tensor, leverage: Tensor, trusted: Tensor, known: Known) -> None:
        """Weigh what the model would have played against the fallback, and perhaps take over."""
        gap = ours.clamp(known.low, known.high) - known.action
        sizes = (apply(self._price, gap.unsqueeze(1)) * gap.unsqueeze(1)).sum(-1)
        sizes[:, 1:] += self._noise_cost * (leverage + WORTHWHILE / MARGIN)
        waiting = (trusted & (self._barred == 0)).unsqueeze(-1) & self.offered & (self.share == 0)
        latest = torch.cat([sizes, torch.ones_like(leverage)], -1)
        self._evidence.copy_((self._evidence * FADING + latest).where(waiting, 0.0))
        saving, error, looks = self._evidence.split(1, -1)
        begins = (saving > MARGIN * error) & (looks > LOOKS)
        self._theirs.add_(self._noise_cost[:, 0] * (begins[:, 0] & ~self._led))
        self._led.logical_or_(begins[:, 0])
        self._block.mul_(~begins)
        self.share.masked_fill_(begins, 1 / BLEND**2)

    def _mean(self) -> Tensor:
        return self._block[:, 0] / self._block[:, 1].clamp(min=1)

    def advance(
        self, u: Tensor, cost: Tensor, trusted: Tensor, known: Known, obeyed: Tensor | None = None
    ) -> Tensor:
        """End a round that played `u`. Returns how much worse a trial has just shown us to be.

        The cost counts only where the action was `obeyed`.
        """
        counted = self.offered if obeyed is None else self.offered & obeyed.unsqueeze(-1)
        self._block.add_(torch.stack([cost, torch.ones_like(cost)], -1) * counted)
        leading, excess = self.share > 0, self._compare(self.share[:, 0] > 0)
        keeps = (trusted & (self._barred == 0)).unsqueeze(-1)
        back = leading & ~keeps & self.offered
        self._bump.copy_((u - known.action).where(back, self._bump * RELEASE))
        self._block.mul_(~back)
        self.share.copy_((self.share + 1 / BLEND).clamp(max=1) * (leading & keeps))
        self._ever.logical_or_(self.offered[:, 0])
        self.offered.zero_()
        self.any_offered = False
        return excess

    def _compare(self, leading: Tensor) -> Tensor:
        over, mean = self._block[:, 1] >= torch.where(self._led, BLOCK, FIRST_BLOCK), self._mean()
        self._block.mul_(~over.unsqueeze(-1))
        ours, theirs = over & leading, over & ~leading
        verdict = theirs & (self._barred == 1) & (self._worse > 0)
        lost = verdict & (self._ours > mean + WORSE * mean.abs())
        excess = (self._ours - mean).where(lost, 0.0)

        worse = ours & (mean > self._theirs + WORSE * self._theirs.abs())
        ended = ours & ~worse | verdict
        level = mean.where(self._led, mean.minimum(self._theirs))
        self._theirs.copy_(level.where(theirs, self._theirs))
        self._ours.copy_(self._ours.minimum(mean).where(worse, self._ours))
        self._ours.masked_fill_(ended, torch.inf)
        self._worse.add_(worse).mul_(~ended)
        self._barred.sub_(theirs.double()).clamp_(min=0)
        self._barred.masked_fill_(worse & (self._worse >= WORSE_BLOCKS), TRIAL)
        self._barred.add_(lost * SENTENCE * 2 ** self._lost.clamp(max=MOST_DOUBLINGS))
        self._lost.add_(lost)
        return excess

    def adopt(self, members: Tensor, model: Model, design: Design) -> None:
        loop = design.loop
        error = loop.cost.view(-1, 1, 1) * model.action_error
        self._price[members] = torch.stack([loop.action_price, error], 1)
        self._noise_cost[members, 0] = loop.cost
