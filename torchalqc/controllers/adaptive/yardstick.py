"""What the baseline would pay today, found with no model.

Each round reads its own cost at one of the points that the baseline has led to. A new setpoint or
new weights raise that as they raise the cost really paid, and so are not held against the design.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg import TINY
from .rows import Rows
from .sizes import BLOCK, Sizes

# The cost is too high if it is above the yardstick by this share of it, and by this many deviations
# of the yardstick's single rounds.
MARGIN, SCATTER = 0.2, 0.4
# The yardstick is at least this share of its own mean over up to so many rounds. A loss that is
# small beside what the loop pays for its setpoints is not worth giving up control for.
LEAST_SHARE, MEAN_ROUNDS = 0.5, 500.0
# A few rounds do not show how far a slow plant strays. So this many times what the design expects
# the noise to cost is added to that mean.
FORECASTS = 2.5
# A loop that pays less than the centre itself costs is on its way to a better place. It may pass
# cheaper points than it can stay at, so the centre goes on following it for so many rounds.
SETTLING = 24.0
DEAR_ROUNDS = 200.0  # over which `diagnose` looks for a cost that is too high


class Yardstick(NamedTuple):
    """Each leads with (learners,)."""

    centre: Tensor  # (copies, dz): where each plant has lately been, while it did well
    points: Tensor  # (copies, BLOCK, dz): for each round, a point of the baseline's less that
    resting: Tensor  # (): rounds in a row that the baseline has played
    settling: Tensor  # (): rounds left in which the centre follows a plant that is on its way
    usual: Tensor  # (): its mean cost, above the least that was read
    forecast: Tensor  # (): the least that the designs have lately expected the noise to cost
    dear: Tensor  # (): the share of recent rounds that cost more than it allows
    scatter: Tensor  # (): the deviation of its single rounds, over their mean


class Comparison(NamedTuple):
    """Each has the shape (learners,)."""

    ratio: Tensor  # what a block paid, over what it may
    cheaper: Tensor  # than the baseline
    yardstick: Yardstick


def no_yardstick(sizes: Sizes, like: Tensor) -> Yardstick:
    zeros = like.new_zeros(sizes.learners)
    points = like.new_zeros(()).expand(sizes.learners, sizes.copies, BLOCK, sizes.dz)
    return Yardstick(points[:, :, 0], points, zeros.long(), zeros, zeros, zeros, zeros, zeros + 1)


def compare(
    yardstick: Yardstick, rows: Rows, playing: Tensor, price: Tensor, clock: Tensor
) -> Comparison:
    """For a block in which the design was `playing`, or else the baseline. `price` is what
    the design expects the noise to cost."""
    above = rows.costs - rows.costs.amin(-1, keepdim=True)
    paid, theirs, at_centre, _ = rows.mean(above)[:, 0].unbind(-1)
    variance = rows.mean(above[..., 1:2].square()).view(-1) / (theirs.square() + TINY) - 1
    length = rows.length.view(-1)
    scatter = yardstick.scatter.lerp(variance.clamp(0, 4).sqrt(), length / BLOCK * playing)
    # A model that is wrong takes its own errors for noise, so its forecast may rise only slowly.
    forecast = price.minimum(yardstick.forecast * 2 ** (length / MEAN_ROUNDS))
    forecast = torch.where(yardstick.forecast > 0, forecast, price)
    least = LEAST_SHARE * (yardstick.usual + FORECASTS * forecast)
    allowed = theirs.maximum(least) * (1 + MARGIN + SCATTER * scatter)
    ratio = paid / (allowed + TINY)
    after = yardstick._replace(
        resting=(yardstick.resting + length.long()) * ~playing,
        settling=torch.where(paid < at_centre, SETTLING, yardstick.settling - length).clamp(min=0),
        usual=yardstick.usual.lerp(theirs, length / clock.clamp(max=MEAN_ROUNDS) * playing),
        dear=yardstick.dear.lerp((ratio > 1).double() * playing, length / DEAR_ROUNDS),
        forecast=forecast,
        scatter=scatter,
    )
    return Comparison(ratio, paid <= theirs, after)


def with_starts(yardstick: Yardstick, costs: Tensor, starting: Tensor) -> Yardstick:
    """The baseline too would pay for the state in which an episode begins, for about a block.

    `costs` are a round's, (learners, copies, COSTS), and some plants are `starting` with it.
    """
    above = torch.where(starting, costs[..., 0] - costs.amin(-1), 0.0).sum(-1)
    spread_over = starting.double().sum(-1).clamp(min=starting.shape[-1] / BLOCK)
    return yardstick._replace(usual=yardstick.usual.maximum(above / spread_over / LEAST_SHARE))


def sampled(sizes: Sizes, yardstick: Yardstick, rows: Rows) -> Yardstick:
    """From `rows` that the baseline has played, which are used in turn."""
    z = rows.signals[..., : sizes.dz]
    centre = rows.mean_of_each(z)
    turn = torch.arange(BLOCK, device=z.device) % rows.length.long()
    points = (z - centre.unsqueeze(2)) * rows.counted
    return yardstick._replace(centre=centre, points=points.take_along_dim(turn.unsqueeze(-1), 2))
