"""The first rounds on a plant that may answer late and slowly.

Probes that flip every round vanish in a slow plant, so they are held ever longer. A probe that has
shown nothing may only be on its way through a dead time, so they grow slowly, and stop growing
once the measurements move as far as the cost asks. The warm-up ends on evidence, never on time.
"""

import torch
from torch import Tensor

from ..common import Known
from ..model import Evidence
from .scales import FAR, Scales
from .warm_up import PAST_DEAD_BAND, WarmUp

# Probes double up to this share of a move that the cost says is affordable. Where it puts no price
# on them they start far below the limits.
MODEST = 1 / 4
DOUBLINGS = 5
# From there they grow by the first factor a round, so tenfold over a dead time of 25 rounds, and
# past what is affordable by the second.
GROWTH, CREEP = 1.1, 1.05
# Measurements may move, from their mean over some rounds, by a share of the distance that the cost
# cares about. Past twice that the probes shrink. The allowance creeps up, or a plant that wanders
# by itself would never be probed.
TREND_WINDOW, ALLOWED, SHRINK = 16, 0.5, 0.8
SHORTEST_HOLD, HOLD_SHARE = 4.0, 0.25  # a probe's mean length: in rounds, and of those played
STAGGER = 0.5  # each further action's probes are this much longer, so that no two go in step
EVIDENT = 20.0  # the χ² from which an action's effect is plain
NOTHING_YET = 128  # rounds, longer than any dead time, after which probes may pass their ceiling
PATIENCE = 16  # rounds to wait for the other actions, once one has shown its effect


class HeldWarmUp(WarmUp):
    def __init__(self, batch: int, dx: int, du: int) -> None:
        super().__init__(batch, dx, du)
        self.affordable = self.keep("affordable", du)  # 0 if unknown
        self.allowed = self.keep("allowed", dx)
        self.trend = self.keep("trend", dx)
        self.signs = self.keep("signs", du)
        self.left = self.keep("left", du)  # rounds until each sign flips
        self.waited = self.keep("waited", dtype=torch.int64)

    def begin(self, scales: Scales, known: Known) -> Tensor:
        fresh, dx = super().begin(scales, known), self.dx
        column, size = fresh.unsqueeze(-1), self.scale[:, dx:]
        move = (FAR * scales.cost[:, None] / (known.move_weight * (dx + self.du))).sqrt()
        priced = move.minimum(FAR * scales.length[:, dx:])
        affordable = priced.minimum(known.room).where(priced.isfinite(), 0.0)
        first = (MODEST / 2**DOUBLINGS * affordable).where(affordable > 0, size)
        size.copy_(first.where(column, size))
        self.affordable.copy_(affordable.where(column, self.affordable))
        self.ceiling.copy_(
            (known.room / 2).minimum(TREND_WINDOW * known.rate).where(column, self.ceiling)
        )
        allowed = ALLOWED * FAR * scales.length[:, :dx].maximum(self.scale[:, :dx])
        self.allowed.copy_(allowed.where(column, self.allowed))
        self.trend.copy_(self.seen[:, 0, :dx].where(column, self.trend))
        return fresh

    def reading_width(self) -> Tensor:
        action = self.scale[:, self.dx :].maximum(MODEST * self.affordable)
        return torch.cat([self.scale[:, : self.dx], action], -1)

    def advance(self, active: Tensor, evidence: Evidence) -> None:
        x, size = self.seen[:, 0, : self.dx], self.scale[:, self.dx :]
        movement = ((x - self.trend).abs() / self.allowed).amax(-1, keepdim=True)
        self.trend.lerp_(x, 1 / TREND_WINDOW)
        self.allowed.mul_(1 + (CREEP - 1) * (movement > 1) * active.unsqueeze(-1))
        shown = evidence.effects > EVIDENT
        factor = torch.full_like(size, GROWTH).masked_fill_(size < MODEST * self.affordable, 2)
        factor.masked_fill_((size > self.affordable) & (self.affordable > 0), CREEP)
        factor.masked_fill_(shown | (movement > 1), 1).masked_fill_(movement > 2, SHRINK)
        ceiling = self.ceiling * torch.where(self.rounds[:, None] > NOTHING_YET, PAST_DEAD_BAND, 1)
        size.copy_((size * factor).minimum(ceiling).where(active.unsqueeze(-1), size))
        self.waited.add_(active & shown.any(-1))

    def probe(self, members: Tensor, draws: Tensor, known: Known) -> Tensor:
        hold = (HOLD_SHARE * self.rounds[members, None]).clamp(min=SHORTEST_HOLD)
        hold = hold * (1 + STAGGER * (torch.arange(self.du, device=hold.device) % 4))
        signs, size, left = (
            self.signs[members],
            self.scale[members, self.dx :],
            self.left[members] - 1,
        )
        signs = (draws - 0.5).sign().where(signs == 0, signs.where(left > 0, -signs))
        self.signs[members], self.left[members] = signs, left.where(left > 0, 2 * hold * draws)
        # An action that starts at a limit is probed on the side that it has.
        start, low, high = known.action[members], known.low[members], known.high[members]
        inside = start.clamp(low, high)
        return inside.clamp(low + size, high - size) - inside + size * signs

    def finished(self, evidence: Evidence) -> Tensor:
        shown = (evidence.effects > EVIDENT).all(-1) | (self.waited > PATIENCE)
        return shown & evidence.enough
