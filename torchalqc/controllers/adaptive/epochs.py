"""When an epoch ends, and the probes that are drawn for it."""

import torch
from torch import Tensor

from ..._linalg import TINY
from ...nn import DoublingEpochs
from ...nn.part import Part
from ...nn.streams import RandomStream
from .planning import Plan
from .tuning import REVIEW, Tuning


class Epochs(Part):
    """An epoch ends when det V has doubled, the cost's curvature has changed, or it is old."""

    def __init__(self, batch: int, du: int, horizon: int, tuning: Tuning) -> None:
        super().__init__(batch)
        self.tuning = tuning
        self.horizon = self.keep("horizon", fill=horizon)  # 0 if unknown
        self.began = self.keep("began", dtype=torch.int64)  # the round at which this epoch did
        self.age = self.keep("age", dtype=torch.int64)
        self.last_age = self.keep("last_age", dtype=torch.int64)
        self.due = self.keep("due", dtype=torch.bool)
        self.stale = self.keep("stale", dtype=torch.bool)  # the curvature has changed
        self.probes = self.keep("probes", tuning.longest_epoch + 1, du)  # the last stays zero
        self.doubling = DoublingEpochs(self.horizon.new_ones(batch, 1, 1))

    @property
    def rounds(self) -> Tensor:
        return self.began + self.age

    def probe(self, everyone: Tensor) -> Tensor:
        return self.probes[everyone, self.age.clamp(max=self.tuning.longest_epoch)]

    def review(self, gram: Tensor, stale: Tensor | None, running: Tensor) -> None:
        """Mark whose epoch is over. Between the grid's rounds `stale` is None, and only a far
        larger change than doubling ends one."""
        over = self.doubling.growth(gram) > (4 if stale is None else 1)
        if stale is not None:
            self.stale.copy_(stale)
            over |= stale
        self.due.logical_or_((over | (self.age + 1 >= self.last_age)) & running)

    def begin(
        self,
        members: Tensor,
        gram: Tensor,
        plan: Plan,
        *,
        hold: Tensor,
        decay: Tensor,
        room: Tensor,
        stream: RandomStream,
    ) -> Tensor:
        """Start an epoch for `members`, who stay on the given gain for `hold` rounds.

        `room` is half the range of each action. Returns the epoch's expected length.
        """
        tuning, held = self.tuning, hold > 0
        remembered = 1 / (1 - decay)
        longest = (remembered / 8).clamp(2 * REVIEW, tuning.longest_epoch).long()
        longest = hold.minimum(longest).where(held, longest)
        length = (1.1 * self.age[members].double()).clamp(min=2 * REVIEW).minimum(longest)

        rounds, horizon = self.rounds[members], self.horizon[members]
        outlook = (tuning.foresight * rounds.double()).clamp(min=tuning.first_outlook)
        outlook = outlook.minimum(horizon).where(rounds < horizon, outlook)
        outlook = outlook.minimum(tuning.foresight * remembered)
        lasting = outlook.minimum(remembered)  # rounds until the probes must be paid for again
        # With no horizon the run may end at any time, so little is spent ahead on a mere chance.
        assured = (2 * rounds.double()).clamp(min=tuning.first_outlook).minimum(lasting)
        assured = assured.where(rounds >= horizon, lasting)
        budget = tuning.probe_budget * plan.cost * assured
        budget = budget + tuning.reinvested * plan.worth * lasting
        size = plan.error.probes(plan.cost, plan.withheld, budget, outlook, length, tuning)
        # Limits clip large probes, so these would never reveal enough and would go on for ever.
        room = room * (50 / rounds.double().minimum(remembered)).clamp(max=1).sqrt()[:, None]
        size = size * (room / (size.norm(dim=-1) + TINY)).clamp(max=1).unsqueeze(-1)
        slots = torch.arange(tuning.longest_epoch, device=size.device)
        playing = (slots < 2 * length[:, None]) & ~held[:, None]
        draws = stream.normal(len(slots), size.shape[-1], members=members)
        self.probes[members, :-1] = draws @ size.mT * playing.unsqueeze(-1)

        self.doubling.begin(gram, members)
        self.began[members], self.last_age[members] = rounds, longest
        self.age[members] = 0
        self.due[members] = False
        self.stale[members] = False
        return length


def on_grid(round_number: int) -> bool:
    """Epochs end on a grid that coarsens with time, so that the refits of a batch coincide."""
    spacing = 2 ** (min(max(round_number // 16, REVIEW), 32).bit_length() - 1)
    return round_number % spacing == 0
