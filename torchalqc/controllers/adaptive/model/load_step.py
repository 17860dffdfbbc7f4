"""Finds a large step in a load: a lasting jump in the noise's mean, under a model that holds.

Feedback answers a load at once, so the rows after it differ from the earlier ones in x, u and the
noise together. One constant for all of them would charge the load to A and B.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .stage import LARGE_LOAD

# A step's χ² must pass both of these, and twice its mean: one for the noise, which has a chance in
# every round of the window, and one for the fit's own error, which has only one.
OVER_NOISE, OVER_ERROR = 30.0, 9.0
FEWEST_BEFORE = 32  # rounds since any upset. Steps that come quicker are a plant that has changed.
# A step has lasted for so many rounds, or so many with no doubtful reading. Fewer may be a kick.
FEWEST_AFTER, FEWEST_SOUND = 3, 2
FEWEST_COUNTED = 1e-6  # rows, in place of none
STEADY = 2.5  # times the usual noise, above which the model has not held since


class LoadStep(NamedTuple):
    found: Tensor
    rounds: Tensor  # since the step
    jump: Tensor  # of the rows' mean


def find(rows: Tensor, one: int, to_white: Tensor, error_root: Tensor) -> LoadStep:
    """The likeliest step in `rows`, (members, rounds, width), each scaled by its column `one`.

    `to_white` takes a row to its noise in deviations. `error_root` is the fit's, over z.
    """
    ones, dx = rows[..., one, None], to_white.shape[-1]
    after = (rows * ones).flip(1).cumsum(1)  # over the last 1, 2, … rounds
    before = after[:, -1:] - after
    early, late = (sums[..., one].clamp(min=FEWEST_COUNTED) for sums in (before, after))
    jumps = after / late.unsqueeze(-1) - before / early.unsqueeze(-1)
    size, chance = (jumps @ to_white).square().sum(-1), 1 / early + 1 / late
    # A tie goes to the earlier round: the first readings after a large step were doubted.
    best = rows.shape[1] - 1 - (size / chance).flip(1).argmax(1)

    each = torch.arange(len(rows), device=rows.device)
    jump, count = jumps[each, best], late[each, best]
    # At a new operating point the fit's own error makes a step too, and that is worth learning.
    leverage = (jump[:, None, :one] @ error_root.mT).square().sum((1, 2))
    evident = size[each, best] > (
        (OVER_NOISE + 2 * dx) * chance[each, best] + (OVER_ERROR + 2 * dx) * leverage
    )
    # A smaller load bends the fit little, and the prior's error along a slow state may be as large.
    evident &= size[each, best] > LARGE_LOAD**2
    noise = (rows @ to_white).flip(1)
    energy = noise.square().sum(-1).cumsum(1)[each, best]
    left = energy - (after @ to_white)[each, best].square().sum(-1) / count
    lasting = (best + 1 >= FEWEST_AFTER) | (count >= FEWEST_SOUND)
    lasting &= early[each, best] >= FEWEST_BEFORE
    # A load is there in full at once, or its first reading is doubted. A wrong B shows by degrees.
    edge = noise[each, best] - noise[each, (best + 1).clamp(max=rows.shape[1] - 1)]
    sudden = (edge.unsqueeze(1) @ to_white.mT @ jump.unsqueeze(-1))[:, 0, 0] > size[each, best] / 2
    sudden |= rows[each, -1 - best, one] < 1
    return LoadStep(evident & lasting & sudden & (left < STEADY * dx * count), best + 1, jump)
