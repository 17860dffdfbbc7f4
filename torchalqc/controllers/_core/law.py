"""The law: one matrix on the recent past, from which each round's action follows.

The law gives two actions:

    learned = last u + gain · ξ + Σ M[h] ê[t−h] + answer · (slope, load)
    baseline = K0 x + offset

The action is the first plus a probe, drawn toward the second as far as the trust region demands.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._linalg import diagonal, eye_like, largest
from . import aims
from .aims import Settling
from .design import Design
from .experts import Experts
from .model import Fit
from .options import Options
from .plants import Plants, baseline, lagged_changes
from .rows import Rows
from .sizes import Sizes

LOAD_ROUNDS = 50.0  # that the estimate of a load remembers
LOAD_CHANCE = 2.5  # standard errors of that estimate, which are put down to noise


class Law(NamedTuple):
    """It holds for one block. Each leads with (learners,)."""

    matrix: Tensor  # (features + memory · dx + 2 dz, 2 du): to (learned, baseline)
    offset: Tensor  # (copies, 2 du)
    tightness: Tensor  # (1, du): one over the trust region's radius
    playing: Tensor  # (1, 1): the design plays. Otherwise the learned action is the baseline's.
    leading: Tensor  # (copies, experts): 1 for the expert that plays, and 0 for the others
    settling: Settling


def act(
    sizes: Sizes,
    law: Law,
    plants: Plants,
    rates: Tensor | None,
    x: Tensor,
    context: Tensor,
) -> Tensor:
    """Each plant's action at `x` and `context`, which lead with (learners, copies)."""
    signals = torch.cat([x, plants.past.signals[..., sizes.dx : sizes.dz], context], -1)
    changes = lagged_changes(plants.past, signals, rates)
    inputs = torch.cat([signals, changes, plants.noise, plants.target], -1)
    both = torch.baddbmm(law.offset, inputs, law.matrix)
    learned, given = both.split_with_sizes([sizes.du, sizes.du], -1)

    # The deviation keeps its direction. Clipping each action by itself would mix two gains, and
    # such a mixture can be unstable though both are stable.
    deviation = (learned + plants.probes[0]).clamp(plants.low, plants.high) - given
    excess = largest(deviation * law.tightness).clamp(min=1).unsqueeze(-1)
    return torch.addcdiv(given, deviation, excess).clamp(plants.low, plants.high)


def followed_load(load: Tensor, fit: Fit, rows: Rows) -> Tensor:
    """Each plant's average of the fit's errors, after these `rows`."""
    sums = rows.regression.sum(2)
    count = sums[..., :1]
    return load.lerp(
        torch.bmm(sums, fit.to_error) / count.clamp(min=1), 1 - (1 - 1 / LOAD_ROUNDS) ** count
    )


def significant_load(load: Tensor, noise: Tensor) -> Tensor:
    """Each `load`, shrunk to zero where the `noise` could have made it."""
    chance = LOAD_CHANCE**2 * diagonal(noise).unsqueeze(1) / (2 * LOAD_ROUNDS)
    return torch.where(load.square() > chance, load - chance / load, 0.0)


def fold(
    sizes: Sizes,
    options: Options,
    fit: Fit,
    design: Design,
    experts: Experts,
    plants: Plants,
    radius: Tensor,
    span: Tensor,
) -> Law:
    """The law for the leading expert. `span` is the deviation of z over the data."""
    dx, du, dz = sizes.dx, sizes.du, sizes.dz
    centre = fit.centre[..., :dz]
    load = fit.drift + significant_load(plants.load, fit.noise)

    # The design's b is the slope at the centre, and a target's slope is that at its aim.
    to_slope, to_load = design.answer.mT.split([dz, dx], 1)
    through_hessian = torch.bmm(design.hessian, to_slope)
    to_target = torch.cat([to_slope, -through_hessian], 1)
    move = torch.baddbmm(torch.bmm(centre, through_hessian), load, to_load)

    leading = torch.zeros_like(experts.rates.mT).scatter(2, experts.leader.view(-1, 1, 1), 1.0)
    M = torch.bmm(leading, experts.M.mT.flatten(2)).view(len(load), -1, du)
    holding = pad(eye_like(design.stiffness), (0, 0, dx, sizes.features - dz))
    learned = torch.cat([design.gain.mT + holding, M, to_target], 1)
    offset = move - torch.bmm(fit.centre, design.gain[..., : sizes.signals].mT)
    given = pad(options.gain.mT, (0, 0, 0, learned.shape[1] - dx))

    # K0 does not go to a setpoint, so the design also saves what its other steady action is worth.
    steady = torch.baddbmm(move + centre[..., dx:], plants.target, to_target)
    apart = steady - baseline(options, plants, centre[..., :dx].expand_as(load))
    saving = design.saving + (torch.bmm(apart, design.stiffness) * apart).sum(-1).mean(-1)
    designed = (design.price > 0).view(-1, 1, 1)
    playing = designed & (saving > 0).view(-1, 1, 1)
    free = playing & (radius > 0)  # an action that may not be probed, and has never moved, stays

    seeks = designed & (torch.arange(dz, device=load.device) < dx)
    settled = torch.baddbmm(centre, torch.cat([move, load], -1), design.settling.mT)
    staying = pad(eye_like(design.hessian), (0, 0, dz, 0))
    reach = torch.where(seeks, aims.REACH * span, torch.inf)
    settling = Settling(
        matrix=torch.where(seeks, torch.bmm(to_target, design.settling[..., :du].mT), staying),
        offset=torch.where(seeks, settled, 0.0),
        low=centre - reach,
        high=centre + reach,
    )
    return Law(
        matrix=torch.cat([torch.where(free, learned, given), given], -1),
        offset=torch.cat([torch.where(free, offset, plants.offset), plants.offset], -1),
        tightness=torch.where(radius > 0, 1 / radius, 0.0),
        playing=playing,
        leading=leading.expand(-1, sizes.copies, -1),
        settling=settling,
    )
