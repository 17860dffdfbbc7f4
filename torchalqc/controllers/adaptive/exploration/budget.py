"""What probes may spend once there is a model: a share of the cost, while they can still teach.

While an action's effect is uncertain, its probes may spend a share of all that it costs to be away
from the target. Once the effect is known, only the cost of the noise is left to save.

Then error in B costs s · tr(ΛV)⁻¹ a round, where s is the gain's sensitivity to it, Λ = R + Bᵀ P B
is the weight of an action, and V sums the squares of the probes. These cost tr(ΛV) in all. Over T
rounds the total is least at ΛV = √(s T) I, and probes make up what V lacks of that. Their size
comes from the noise and the model. The states that probing produced would make it feed back.
"""

from typing import NamedTuple

from torch import Tensor

from ...._linalg import TINY, apply, diagonal
from ..model import Model
from ..model.fit import PROVEN
from ..policy import Design, Prospect
from ..tuning import Tuning

FORESIGHT = 8.0  # rounds to explore for, as a multiple of those played, if no horizon is given
ASSURED = 2.0  # the multiple that the budget counts on, since the run may end at any time
SHORTEST_OUTLOOK = 3000.0  # both are at least this: a learning controller is not put in for less
# Probes grow with the gap in cost between the gain in use and the best gain for the fit. That gap
# counts this many times, since without probes it may never close.
WITHHELD = 3.0
# The prior can be confidently wrong, and only probes can show that. So the information that it
# adds counts for at most this many rounds over those played, relative to the data's own.
PRIOR_ROUNDS = 4000.0
FULL_RANGE_ROUNDS = 50.0  # probes may span the limits for this long, and then shrink as 1/√t

STRANDED = 25.0  # times the noise's cost, from which a distance from the target is no chance
# At a limit an action's own moves teach nothing, and feedback with a load can fake a χ² of some
# hundreds. So there its effect counts as uncertain up to this χ², though ever less so.
WELL_KNOWN = 1000.0


class Outlook(NamedTuple):
    """Lengths of time in rounds, for each member."""

    played: Tensor
    horizon: Tensor  # 0 if unknown
    remembered: Tensor
    epoch: Tensor  # the expected length of the one that begins


def stake(design: Design, gap: Tensor, slope: Tensor) -> Tensor:
    """What it costs that x is a `gap` from where it should be, or 0 if noise could explain it.

    The cost is convex, so its `slope` at x bounds that, also where it is far from quadratic.
    """
    dx = gap.shape[-1]
    cost = (apply(design.weights[:, :dx, :dx], gap) * gap).sum(-1, keepdim=True)
    cost = cost.minimum((slope * gap).sum(-1, keepdim=True))
    return cost.where(cost > STRANDED * design.loop.cost.unsqueeze(-1), 0.0)


def affordable(design: Design, spent: Tensor) -> Tensor:
    """The size of each action that costs what may be `spent`."""
    du = design.loop.gain.shape[1]
    return (spent / diagonal(design.weights)[:, -du:]).sqrt()


def uncertainty(model: Model, stuck: Tensor) -> Tensor:
    """From 0 to 1: how much is still to be learned of whether each action works, and which way.

    `stuck` marks those that stay at a limit and bring the cost no lower.
    """
    at_limit = (PROVEN / model.effects.clamp(min=PROVEN)) * (model.effects < WELL_KNOWN)
    return (at_limit * stuck).masked_fill(model.unproven, 1)


def probe_root(prospect: Prospect, outlook: Outlook, room: Tensor, tuning: Tuning) -> Tensor:
    """A root of the probes' covariance. `room` is half the range of each action."""
    error, du = prospect.error, room.shape[-1]
    played, horizon, remembered, epoch = (length.double() for length in outlook)
    ahead = (FORESIGHT * played).clamp(min=SHORTEST_OUTLOOK)
    ahead = ahead.minimum(horizon).where(played < horizon, ahead).minimum(FORESIGHT * remembered)
    lasting = ahead.minimum(remembered)  # until the probes must be paid for again
    assured = (ASSURED * played).clamp(min=SHORTEST_OUTLOOK).minimum(lasting)
    assured = assured.where(played >= horizon, lasting)
    budget = (
        tuning.probe_mean_cost * prospect.cost * assured
        + tuning.reinvested * prospect.saving * lasting
    )

    withheld = WITHHELD * prospect.withheld / error.variance.sum(-1)
    sensitivity = error.sensitivity.maximum(withheld)
    wanted = (tuning.exploration * (sensitivity * ahead).sqrt()).minimum(budget / du)[:, None]
    credit = 1 + PRIOR_ROUNDS / played[:, None]
    known = 1 / error.variance.maximum(error.unaided / credit)
    spend = (wanted - known).clamp(min=0) / epoch[:, None]
    spend = spend.minimum(tuning.probe_round_cost * prospect.cost[:, None] / du)

    return _within(error.action_axes * spend.sqrt().unsqueeze(-2), outlook, room)


def _within(size: Tensor, outlook: Outlook, room: Tensor) -> Tensor:
    """Limits clip large probes, so these would never reveal enough and would go on for ever."""
    age = (FULL_RANGE_ROUNDS / outlook.played.minimum(outlook.remembered)).clamp(max=1).sqrt()
    return size * (room * age[:, None] / (size.norm(dim=-1) + TINY)).clamp(max=1).unsqueeze(-1)
