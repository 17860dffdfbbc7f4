"""How much to probe, once there is a model.

Error in B costs s · tr(ΛV)⁻¹ a round, for s the gain's total sensitivity and Λ the price of an
action. Probes cost tr(ΛV) in all. Over T rounds the sum is least at ΛV = √(s T) I, and probes make
up what V lacks of that. Their size comes from the noise and the model, never from the states that
probing produced, which would feed back.
"""

from typing import NamedTuple

from torch import Tensor

from ...._linalg import TINY, invert_lower, root
from ..policy import Loop, Prospect

EXPLORATION = 0.55  # of that optimum: the gain's own changes and the bonus explore too
FORESIGHT = 8.0  # rounds to explore for, as a multiple of those played, if no horizon is given
ASSURED = 2.0  # the multiple that the budget counts on, since the run may end at any time
SHORTEST_OUTLOOK = 3000.0  # both are at least this: a learning controller is not put in for less
ROUND_COST = 0.3  # the most that probes may add to one round's cost
BUDGET = 0.018  # and to the mean cost, which bounds the harm where there is nothing to learn
REINVESTED = 0.15  # on top of that, this share of what learning is saving
WITHHELD = 3.0  # a saving withheld for want of evidence counts this many times, since it may last
# The prior can be confidently wrong, and only probes can show that. So the information that it
# adds counts for at most this many rounds over those played, relative to the data's own.
PRIOR_ROUNDS = 4000.0
# With a window the sensitivity is not worked out. Probes then add this over √t to a round's cost.
STEADY_SHARE = 0.5
FULL_RANGE_ROUNDS = 50.0  # probes may span the limits for this long, and then shrink as 1/√t


class Outlook(NamedTuple):
    """Lengths of time in rounds, for each member."""

    played: Tensor
    horizon: Tensor  # 0 if unknown
    remembered: Tensor
    epoch: Tensor  # the expected length of the one that begins


def probe_root(prospect: Prospect, outlook: Outlook, room: Tensor) -> Tensor:
    """A root of the probes' covariance. `room` is half the range of each action."""
    error, du = prospect.error, room.shape[-1]
    played, horizon, remembered, epoch = (length.double() for length in outlook)
    ahead = (FORESIGHT * played).clamp(min=SHORTEST_OUTLOOK)
    ahead = ahead.minimum(horizon).where(played < horizon, ahead).minimum(FORESIGHT * remembered)
    lasting = ahead.minimum(remembered)  # until the probes must be paid for again
    assured = (ASSURED * played).clamp(min=SHORTEST_OUTLOOK).minimum(lasting)
    assured = assured.where(played >= horizon, lasting)
    budget = BUDGET * prospect.cost * assured + REINVESTED * prospect.saving * lasting

    withheld = WITHHELD * prospect.withheld / error.variance.sum(-1)
    sensitivity = error.sensitivity.sum(-1).maximum(withheld)
    wanted = (EXPLORATION * (sensitivity * ahead).sqrt()).minimum(budget / du)[:, None]
    credit = 1 + PRIOR_ROUNDS / played[:, None]
    known = 1 / error.variance.maximum(error.unaided / credit)
    spend = (wanted - known).clamp(min=0) / epoch[:, None]
    spend = spend.minimum(ROUND_COST * prospect.cost[:, None] / du)

    return _within(error.action_axes * spend.sqrt().unsqueeze(-2), outlook, room)


def steady_probe_root(loop: Loop, outlook: Outlook, room: Tensor) -> Tensor:
    """The same for a cautious design."""
    rounds = outlook.played.minimum(outlook.remembered).clamp(min=1)
    spend = STEADY_SHARE * loop.cost / rounds.sqrt() / room.shape[-1]
    return _within(
        invert_lower(root(loop.action_price)).mT * spend.sqrt()[:, None, None], outlook, room
    )


def _within(size: Tensor, outlook: Outlook, room: Tensor) -> Tensor:
    """Limits clip large probes, so these would never reveal enough and would go on for ever."""
    age = (FULL_RANGE_ROUNDS / outlook.played.minimum(outlook.remembered)).clamp(max=1).sqrt()
    return size * (room * age[:, None] / (size.norm(dim=-1) + TINY)).clamp(max=1).unsqueeze(-1)
