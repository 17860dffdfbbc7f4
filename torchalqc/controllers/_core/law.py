"""The law: one matrix on the recent past, from which each round's action follows.

u = clip(baseline + clip(learned − baseline + probe, ±radius), low, high)
learned = last u + gain · ξ + Σ M[h] ê[t−h] + answer · (slope, load)
baseline = K0 x + offset
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._linalg import diagonal, eye_like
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

    matrix: Tensor  # (features + memory · dx + 2 dz, 2 du): to (learned − baseline, baseline)
    offset: Tensor  # (copies, 2 du)
    playing: Tensor  # (1, 1): the design plays. Otherwise the first of those is zero.
    leading: Tensor  # (copies, experts): 1 for the expert that plays, and 0 for the others
    settling: Settling


def act(
    sizes: Sizes,
    law: Law,
    plants: Plants,
    radius: Tensor,
    rates: Tensor | None,
    x: Tensor,
    context: Tensor,
) -> Tensor:
    """Each plant's action at `x` and `context`, which lead with (learners, copies)."""
    signals = torch.cat([x, plants.past.signals[..., sizes.dx : sizes.dz], context], -1)
    changes = lagged_changes(plants.past, signals, rates)
    inputs = torch.cat([signals, changes, plants.noise, plants.target], -1)
    learned, given = torch.baddbmm(law.offset, inputs, law.matrix).split_with_sizes([sizes.du] * 2, -1)
    deviation = learned + plants.probes[0]
    if sizes.du == 1:
        return (given + deviation.clamp(-radius, radius)).clamp(plants.low, plants.high)
    deviation = (given + deviation).clamp(plants.low, plants.high) - given
    deviation = torch.where(radius > 0, deviation, 0.0)
    excess = (deviation.abs() / (radius + 1e-300)).amax(-1, keepdim=True).clamp(min=1)
    return (given + deviation / excess).clamp(plants.low, plants.high)


def followed_load(load: Tensor, fit: Fit, rows: Rows) -> Tensor:
    """Each plant's average of the fit's errors, after these `rows`."""
    sums = rows.regression.sum(2)
    count = sums[..., :1]
    return load.lerp(torch.bmm(sums, fit.to_error) / count.clamp(min=1), 1 - (1 - 1 / LOAD_ROUNDS) ** count)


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
    reach: Tensor,
) -> Law:
    """The law for the leading expert. No aim goes further from the centre than `reach`."""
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
    offset = torch.baddbmm(move, fit.centre, design.gain[..., : sizes.signals].mT, alpha=-1)
    given = pad(options.gain.mT, (0, 0, 0, learned.shape[1] - dx))

    # K0 does not go to a setpoint, so the design also saves what its other steady action is worth.
    steady = torch.baddbmm(move + centre[..., dx:], plants.target, to_target)
    apart = steady - baseline(options, plants, centre[..., :dx].expand_as(load))
    saving = design.saving + (torch.bmm(apart, design.stiffness) * apart).sum(-1).mean(-1)
    designed = (design.price > 0).view(-1, 1, 1)
    playing = designed & (saving > 0).view(-1, 1, 1)

    seeks = designed & (torch.arange(dz, device=load.device) < dx)
    settled = torch.baddbmm(centre, torch.cat([move, load], -1), design.settling.mT)
    staying = pad(eye_like(design.hessian), (0, 0, dz, 0))
    reach = torch.where(seeks, reach, torch.inf)
    settling = Settling(
        matrix=torch.where(seeks, torch.bmm(to_target, design.settling[..., :du].mT), staying),
        offset=torch.where(seeks, settled, 0.0),
        low=centre - reach,
        high=centre + reach,
    )
    return Law(
        matrix=torch.cat([torch.where(playing, learned - given, 0.0), given], -1),
        offset=torch.cat([torch.where(playing, offset - plants.offset, 0.0), plants.offset], -1),
        playing=playing,
        leading=leading.expand(-1, sizes.copies, -1),
        settling=settling,
    )
