"""Whether the actions have shown an effect, and the probes that pay back once they have."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg import diagonal
from ...nn.streams import normal_at
from .design import Design
from .options import Options
from .sizes import Sizes

# The log Bayes factor for the actions' effect, from which the design may steer. A wave that starts
# at a limit needs more: it is one-sided, so a drift can pass for its effect, and a model of the
# wrong sign would leave the action at the limit, where it learns nothing.
# Behind lags the evidence is slow to come, and the radius is slow to grow, so less will do.
CONVINCING, CONVINCING_AT_LIMIT, CONVINCING_WITH_LAGS = 3.0, 8.0, 2.0
# Chance may pass that. So the test goes on until it is CERTAIN, and if it turns DOUBTFUL meanwhile,
# the wave comes back.
DOUBTFUL, CERTAIN = 1.0, 15.0
FEWEST_ROWS = 10  # for that, since fewer can fit anything

# Times the optimal information, that probes buy. A lone plant's changes of gain add more. A fleet's
# gain settles within a few rounds, and its model should be as good as its many rows suggest.
EXPLORATION, FLEET_EXPLORATION = 0.5, 1.5
ROUND_SHARE = 0.3  # the most that probes may add to the cost of a round's noise
MEAN_SHARE = 0.015  # and on average over the run, where learning saves nothing
REINVESTED = 0.15  # the share of what learning saves, that they may spend beyond that
FORESIGHT, SHORTEST_OUTLOOK = 2.0, 2000.0  # rounds to explore for: times those played, and at least


class Exploration(NamedTuple):
    """Each leads with (learners,)."""

    key: Tensor  # (): where the learner's random numbers begin
    since: Tensor  # (): the clock when the plant last changed, or 0
    shown: Tensor  # (): the actions have shown an effect
    certain: Tensor  # (): and that is no longer tested
    urgency: Tensor  # (1, 1): the stake over the cost of the noise, as the wave has followed it
    usual: Tensor  # (3, dx): the mean squares of x's differences, likewise
    wave: Tensor  # (1, du): the size of the square wave, or of its last one
    deviation: Tensor  # (1, du): of the random probes


def draws(key: Tensor, clock: Tensor, *shape: int) -> Tensor:
    """Standard normal numbers that depend on the seed and the round alone."""
    return normal_at(key + (clock << 32), *shape)


def judge_effect(
    sizes: Sizes,
    exploration: Exploration,
    effect: Tensor,
    rows: Tensor,
    options: Options,
    hurried: Tensor,
) -> Exploration:
    """After a fit of so many `rows`, whose log Bayes factor for the actions is `effect`. A learner
    that is `hurried` cannot wait for that."""
    at_limit = options.starts_at_limit.flatten(1).any(-1)
    usual = CONVINCING_WITH_LAGS if sizes.expects_lags else CONVINCING
    needed = torch.where(at_limit, CONVINCING_AT_LIMIT, usual)
    needed = torch.where(exploration.shown, DOUBTFUL, needed)
    shown = exploration.certain | hurried | (effect > needed) & (rows >= FEWEST_ROWS)
    return exploration._replace(
        shown=shown, certain=exploration.certain | shown & (effect > CERTAIN)
    )


def probe_deviation(
    copies: int, design: Design, options: Options, paid: Tensor, clock: Tensor, epoch: Tensor
) -> Tensor:
    """The size of the probes for the coming `epoch` rounds: (learners, 1, du).

    With information I about an action of stiffness Λ, error in the gain costs sensitivity / (Λ I)
    in each round, and the probes that bought I cost Λ I. Over T rounds of all `copies`, the sum
    is least where Λ I = √(sensitivity · T). A young design can be far too dear, so the shares of
    its price that bound the probes are never of more than is really being `paid`.
    """
    stiffness, du = diagonal(design.stiffness), design.stiffness.shape[-1]
    outlook = (FORESIGHT * clock).clamp(min=SHORTEST_OUTLOOK)
    outlook = torch.where(clock < options.horizon, options.horizon, outlook)
    outlook = copies * outlook.minimum(options.half_life)

    price = design.price.minimum(paid)
    saving = design.saving.clamp(min=0).minimum(price)
    budget = (MEAN_SHARE * price + REINVESTED * saving) * outlook / du
    share = FLEET_EXPLORATION + (EXPLORATION - FLEET_EXPLORATION) / copies
    wanted = (share * (design.sensitivity * outlook).sqrt()).minimum(budget)
    lacking = (wanted.unsqueeze(-1) - stiffness * design.information).clamp(min=0)
    spent = (lacking / (copies * epoch.unsqueeze(-1))).minimum(
        ROUND_SHARE / du * price.unsqueeze(-1)
    )
    return (spent / stiffness).sqrt().nan_to_num(0, 0, 0).unsqueeze(1)
