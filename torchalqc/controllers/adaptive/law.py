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

from ..._linalg import TINY, diagonal, eye_like, largest
from . import aims, margins
from .aims import Settling
from .design import Design
from .experts import Experts
from .margins import Margins
from .model import Fit
from .options import Options
from .plants import Plants, baseline, lagged_changes
from .rows import Rows
from .setup import Setup
from .sizes import Sizes
from .trust_region import Region

LOAD_ROUNDS = 50.0  # that the estimate of a load remembers
LOAD_CHANCE = 2.5  # standard errors of that estimate, which are put down to noise


class Law(NamedTuple):
    """It holds for one block. Each leads with (learners,)."""

    matrix: Tensor  # (memory · dx + 2 dz + features, 2 du): to (learned, baseline)
    offset: Tensor  # (copies, 2 du)
    bias: Tensor  # (copies, dx): minus the load that the fit lacks
    tightness: Tensor  # (copies, du): one over the trust region's radius
    free: Tensor  # (1, du): which actions the design plays
    playing: Tensor  # (1, 1): the design plays. Otherwise the learned action is the baseline's.
    leading: Tensor  # (copies, experts): 1 for the expert that plays, and 0 for the others
    settling: Settling
    margins: Margins


class Decision(NamedTuple):
    """An action, and what the round notes of it. Each leads with (learners, copies)."""

    x: Tensor
    action: Tensor
    given: Tensor  # the baseline's
    excess: Tensor  # (1,): times the radius that the design asked for, or 1 if it asked for less


def without_unused_lags(sizes: Sizes, law: Law, lagged: bool) -> Law:
    """The same law. It is quicker if it is not `lagged`, since its last rows are then zero."""
    return law if lagged else law._replace(matrix=law.matrix[:, : unlagged_rows(sizes)])


def unlagged_rows(sizes: Sizes) -> int:
    return sizes.memory * sizes.dx + 2 * sizes.dz + sizes.signals


def act(
    setup: Setup, law: Law, plants: Plants, x: Tensor, context: Tensor, offered: bool
) -> Decision:
    """Each plant's action at `x` and `context`. Some of them may have been `offered` a fallback."""
    sizes = setup.sizes
    signals = [x, plants.past.signals[..., sizes.dx : sizes.dz], context]
    if law.matrix.shape[1] > unlagged_rows(sizes):
        joined = setup.ops.cat(signals, -1)
        signals = [joined, lagged_changes(plants.past, joined, setup.rates, setup.ops.cat)]
    inputs = setup.ops.cat([plants.noise, plants.target, *signals], -1)
    both = setup.ops.baddbmm(law.offset, inputs, law.matrix)
    learned, given = both.split_with_sizes([sizes.du, sizes.du], -1)
    if offered:
        given = torch.where(plants.offered > 0, plants.fallback, given)
        learned = torch.where(law.free, learned, given)

    # The deviation keeps its direction. Clipping each action by itself would mix two gains, and
    # such a mixture can be unstable though both are stable.
    deviation = (learned + plants.probes[0]).clamp(plants.low, plants.high) - given
    tightness = law.tightness
    if setup.strained:
        tightness = tightness / margins.headroom(law.margins, given.detach())
    excess = largest(deviation * tightness, keepdim=True).clamp_min(1.0)
    action = torch.addcdiv(given, deviation, excess).clamp(plants.low, plants.high)
    return Decision(x, action, given, excess)


def followed_load(load: Tensor, bias: Tensor, rows: Rows) -> Tensor:
    """Each plant's average of the fit's own errors, after these `rows`, which had this `bias`."""
    count = rows.taught.sum(2)
    mean = rows.error.sum(2) / count.clamp(min=1) - bias
    return load.lerp(mean, 1 - (1 - 1 / LOAD_ROUNDS) ** count)


def significant_load(load: Tensor, noise: Tensor) -> Tensor:
    """Each `load`, shrunk to zero where the `noise` could have made it."""
    chance = LOAD_CHANCE**2 * diagonal(noise).unsqueeze(1) / (2 * LOAD_ROUNDS)
    return torch.where(load.square() > chance, load - chance / load, 0.0)


class Bounds(NamedTuple):
    region: Region
    span: Tensor  # (learners, 1, dz): the deviation of z over the data
    blind: Tensor  # (learners, copies, 1): no sensor is to be believed
    offered: Tensor  # (learners,): the baseline is a fallback


def added_move(
    sizes: Sizes, fit: Fit, design: Design, target: Tensor, bias: Tensor
) -> tuple[Tensor, Tensor]:
    """What the law adds to the gain's move for this `target`, and the slope b that it answers."""
    slope, aim = target.split([sizes.dz, sizes.dz], -1)
    slope = torch.baddbmm(slope, fit.centre[..., : sizes.dz] - aim, design.hessian)
    return torch.cat([slope, fit.drift - bias], -1) @ design.answer.mT, slope


def fold(
    setup: Setup,
    options: Options,
    fit: Fit,
    design: Design,
    experts: Experts,
    plants: Plants,
    bounds: Bounds,
) -> Law:
    """The law for the leading expert."""
    sizes, radius = setup.sizes, bounds.region.radius
    dx, du, dz = sizes.dx, sizes.du, sizes.dz
    centre, lacking = fit.centre[..., :dz], significant_load(plants.load, fit.noise)
    load = fit.drift + lacking

    # The design's b is the slope at the centre, and a target's slope is that at its aim.
    to_slope, to_load = design.answer.mT.split([dz, dx], 1)
    through_hessian = torch.bmm(design.hessian, to_slope)
    to_target = torch.cat([to_slope, -through_hessian], 1)
    move = torch.baddbmm(torch.bmm(centre, through_hessian), load, to_load)

    leading = torch.zeros_like(experts.rates.mT).scatter(2, experts.leader.view(-1, 1, 1), 1.0)
    M = torch.bmm(leading, experts.M.mT.flatten(2)).view(len(load), -1, du)
    holding = pad(eye_like(design.stiffness), (0, 0, dx, sizes.features - dz))
    learned = torch.cat([M, to_target, design.gain.mT + holding], 1)
    offset = move - torch.bmm(fit.centre, design.gain[..., : sizes.signals].mT)
    given = pad(options.gain.mT, (0, 0, learned.shape[1] - sizes.features, sizes.features - dx))

    # K0 does not go to a setpoint, so the design also saves what its other steady action is worth.
    steady = torch.baddbmm(move + centre[..., dx:], plants.target, to_target)
    apart = steady - baseline(options, plants, centre[..., :dx].expand_as(load))
    saving = design.saving + (torch.bmm(apart, design.stiffness) * apart).sum(-1).mean(-1)
    designed = (design.price > 0).view(-1, 1, 1)
    worthwhile = ((saving > 0) | bounds.offered) & (bounds.region.rest == 0)
    playing = designed & worthwhile.view(-1, 1, 1)
    free = playing & (radius > 0)  # an action that may not be probed, and has never moved, stays

    seeks = designed & (torch.arange(dz, device=load.device) < dx)
    settled = torch.baddbmm(centre, torch.cat([move, load], -1), design.settling.mT)
    to_settled = torch.bmm(to_target, design.settling[..., :du].mT)
    staying = pad(eye_like(design.hessian), (0, 0, dz, 0))
    reach = torch.where(seeks, aims.REACH * bounds.span, torch.inf)
    settling = Settling(
        matrix=torch.where(seeks, to_settled, staying),
        offset=torch.where(seeks, settled, 0.0),
        low=centre - reach,
        high=centre + reach,
    )
    steady, to_steady = settled[..., dx:], to_settled[..., dx:]
    kept = Margins(design.margin * designed, steady, steady, to_steady, steady, to_steady.mT)
    if setup.guarded:
        kept = _completed(sizes, options, fit, design, plants, kept)
        radius = margins.capped(kept, options, radius)
    return Law(
        matrix=torch.cat([torch.where(free, learned, given), given], -1),
        offset=torch.cat([torch.where(free, offset, plants.offset), plants.offset], -1),
        bias=-lacking,
        tightness=torch.where(bounds.blind, 1 / TINY, torch.where(radius > 0, 1 / radius, 0.0)),
        free=free,
        playing=playing,
        leading=leading.expand(-1, sizes.copies, -1),
        settling=settling,
        margins=kept,
    )


def _completed(
    sizes: Sizes, options: Options, fit: Fit, design: Design, plants: Plants, kept: Margins
) -> Margins:
    """The margins with all that only a guarded plant needs."""
    dx, dz = sizes.dx, sizes.dz
    features = torch.cat([plants.past.signals - fit.centre, plants.past.changes], -1)
    steady = torch.baddbmm(kept.steady, features, design.lasting_action.mT)
    # Only an action that is too near a limit gets a price. The others are free to follow.
    price = diagonal(kept.to_steady[:, dx:dz]).reciprocal().nan_to_num(0, 0, 0).diag_embed()
    # A gain's pull back from a new setpoint is no strain on the limits. That holds only as far as
    # both the cost and the aim have gone, since a young design can aim anywhere, with any action.
    slope, aim = plants.target[..., :dx], plants.aim[..., :dx]
    stiffness = diagonal(design.hessian)[:, None, :dx]
    setpoint = aim - torch.where(stiffness > 0, slope / stiffness, 0.0)
    action = torch.baddbmm(steady, plants.target, kept.to_steady)
    at_setpoint = baseline(options, plants, setpoint)
    pull = action - baseline(options, plants, aim)
    for bound in (action - at_setpoint, fit.centre[..., dx:dz] - at_setpoint):
        pull = pull.clamp(bound.clamp(max=0), bound.clamp(min=0))
    # Far from the data the steady action is uncertain too, by what undoes the fit's error there.
    away = pad((plants.aim - fit.centre[..., :dz])[..., :dx], (1, sizes.features - dx))
    doubt = (torch.bmm(away, fit.inverse_gram) * away).sum(-1, keepdim=True).amax(1, keepdim=True)
    to_undo = design.settling[:, dx:, sizes.du :]
    error = (doubt * diagonal(to_undo @ fit.noise @ to_undo.mT).unsqueeze(1)).sqrt()
    return kept._replace(
        size=margins.widened(options, kept.size, error),
        low=options.low - pull.clamp(min=0),
        high=options.high - pull.clamp(max=0),
        steady=steady,
        to_target=pad(price, (dx, dz)) * (kept.size > 0).mT,
    )
