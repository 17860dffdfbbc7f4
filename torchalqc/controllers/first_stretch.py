"""The rounds before a calibrated Algorithm 1 begins. The default controller plays them."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._gradients import CostFunction, call_cost
from .._linalg import TINY, diagonal, eye_like, invert_lower, outer, root
from ..nn.part import Part
from ..nn.streams import first_positions, normal_at
from .adaptive import AdaptiveController
from .adaptive.feedback import StateFeedback

# The stretch lasts from so many times √T rounds to so many, which keeps its regret of the theorem's
# order. It has at least so many rounds for each unknown of a row of (A B). Its longest is at most a
# third of the run.
SHORTEST, LONGEST, ROUNDS_AN_UNKNOWN = 3.0, 20.0, 12
GOOD_ENOUGH = 1.4  # it ends once error in the fit adds only this share of the gain's cost, over √T
REVIEW = 32  # rounds between looks at that


class FirstStretch(Part):
    """Its tensors say how far each member has got. The default's own are under `default`."""

    def __init__(self, default: AdaptiveController, horizon: int) -> None:
        super().__init__(default.batch)
        self.default, size = default, default.dx + default.du
        shortest = max(SHORTEST * math.sqrt(horizon), ROUNDS_AN_UNKNOWN * size)
        self.shortest = self.keep("shortest", fill=math.ceil(shortest))
        self.longest = self.keep("longest", fill=min(LONGEST * math.sqrt(horizon), horizon / 3))
        self.tolerance = self.keep("tolerance", fill=GOOD_ENOUGH / math.sqrt(horizon))
        self.rounds = self.keep("rounds")
        self.running = self.keep("running", fill=True, dtype=torch.bool)
        # The mean outer product of the cost's gradient, in which later rounds weigh more
        self.slopes = self.keep("slopes", size, size)

    def observe(
        self, row: tuple[Tensor, Tensor, Tensor], cost: CostFunction, slope: Tensor
    ) -> None:
        """Take in (x, u, x_next) and the cost's slope there. A NaN skips that member."""
        x, u, x_next = (each if self.default.batched else each[0] for each in row)
        record = self.default.update(x, u, x_next, even_part(cost))
        counted = self.running & ~record.skipped.view(-1)
        self.rounds.add_(counted)
        weight = (2 * counted / (self.rounds + 1)).view(-1, 1, 1)
        self.slopes.lerp_(outer(slope).nan_to_num(0, 0, 0), weight)

    def finished(self) -> tuple[Tensor, StateFeedback] | None:
        """The members whose gain is now worth having, if any, and what all of them have found."""
        beyond = self.rounds - self.shortest
        due = self.running & (beyond >= 0) & (beyond % REVIEW == 0)
        if not due.any():
            return None
        found = self.default.state_feedback()
        due &= found.designed & ((found.doubt < self.tolerance) | (self.rounds >= self.longest))
        return (due.nonzero()[:, 0], found) if due.any() else None


def even_part(cost: CostFunction) -> CostFunction:
    """The cost as a policy with no offset meets it, when the noise is as likely either way."""

    def even(x: Tensor, u: Tensor) -> Tensor:
        return (
            call_cost(cost, (torch.cat([x, -x]), torch.cat([u, -u]))).unflatten(0, (2, -1)).mean(0)
        )

    return even


def from_format_3(stretch: FirstStretch, old: Mapping[str, Tensor], gain: Tensor) -> None:
    """Fill a new `stretch` from the sums that format 3 kept, of the rows (x, u − gain · x, x_next).

    They become a log that has the same sums, and a member that was still running begins again.
    """
    default, products = stretch.default, old["products"]
    stretch.running.copy_(old["rounds"] < old["length"])
    size, rows = products.shape[-1], int(old["rounds"].max()) // 2
    if not stretch.running.any() or rows <= size:
        return
    draws = normal_at(first_positions(1, 0, 0), rows, size)[0]
    draws = draws @ invert_lower(root(2 * draws.T @ draws)).T
    definite = products + (1e-12 * diagonal(products) + TINY).diag_embed()
    to_action = eye_like(products) + pad(gain, (0, size - default.dx, default.dx, default.dx))
    log: Any = (torch.cat([draws, -draws]) @ (to_action @ root(definite)).mT).transpose(0, 1)
    log = log if default.batched else log[:, 0]
    default.warm_start(*log.split([default.dx, default.du, default.dx], -1))
