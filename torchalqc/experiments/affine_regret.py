"""The headline regret, on a model and its residuals. The model is the true plant if that is known.

The rival is u = K ξ + k + F · context. K is the Riccati gain for the model and the cost's mean
curvature, and k and F are the best in hindsight. Under the same residuals, the rival's path differs
from the real one by δ, where δξ' = A δξ + B δu. So the residuals never need to be worked out.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._gradients import slopes_of
from .._linalg import (
    TINY,
    conditioned,
    diagonal,
    invert_lower,
    outer,
    riccati_gain,
    root,
    solve,
    spectral_radius,
)
from ..controllers.adaptive import clouds
from ..controllers.interfaces import LinearModel
from ..costs.schedules import Schedule
from ..nn.streams import RandomStream
from .comparators import delayed, roll

# A model of changes has modes at 1 that no action reaches, which stand for its loads. They are made
# to fade at this rate, so that a gain can be said to stabilise it.
LEAK = 0.9995
CONDITION = 1e6  # of the cost's curvature at most, so that the Riccati gain is defined
IDLE = 1e-9  # of the typical cost: the weight of a state that the cost does not see
DOUBLINGS = 14  # of the Riccati iteration, whose horizon must be well past the leak's
# A step toward k and F moves the path by at most so many times its width, and these multiples of it
# are tried. Steps end once one changes the regret by less than a share.
FURTHEST, MULTIPLES, SETTLED, MOST_STEPS = 10.0, (0.0, 0.06, 0.25, 1.0, 4.0), 0.02, 8


class Stretch(NamedTuple):
    """Some rounds as they were played. The tensors lead with (batch, rounds)."""

    states: Tensor  # x
    actions: Tensor
    contexts: Tensor
    starts: Tensor  # of episodes
    counted: Tensor  # rounds that were not skipped
    costs: Schedule


class Pricing(NamedTuple):
    """How a controller calls its cost, and what it adds to it."""

    dx: int
    dtype: torch.dtype
    batched: bool
    move_weight: Tensor  # (batch, du)


@torch.inference_mode(False)
def affine_regret(played: Stretch, model: LinearModel, pricing: Pricing) -> Tensor:
    """Of each round: (batch, rounds). It is NaN for a member whose model no gain stabilises."""
    A, B = (each.cpu().double().expand(len(played.states), -1, -1) for each in model[:2])
    dx, du, counted = pricing.dx, B.shape[-1], played.counted.unsqueeze(-1)
    # The previous action joins the state, for the price of a move.
    before = delayed(played.actions, 1).where(~played.starts.unsqueeze(-1), played.actions)
    real = torch.cat([_model_states(played, model), before, played.actions], -1)
    dynamics = pad(torch.cat([LEAK * A, torch.zeros_like(B), B], -1), (0, 0, 0, du))
    diagonal(dynamics[:, -du:, -du:]).fill_(1)

    def paid(paths: Tensor) -> tuple[Tensor, Tensor]:
        """The costs and their slopes along some paths, which lead with (batch, rounds, paths)."""
        paths = paths.clone().requires_grad_()
        moves = (paths[..., -du:] - paths[..., -2 * du : -du]).square()
        moves = (moves * pricing.move_weight[:, None, None]).sum(-1)
        costs = _priced(played.costs, paths[..., :dx], paths[..., -du:], pricing) + moves
        costs = costs.where(counted, 0.0)
        return costs.detach(), slopes_of(costs, paths)[0].nan_to_num(0, 0, 0)

    deviation, width = _spread(real, counted)
    hessian = _curvature(played, real, width, pricing)
    gain = riccati_gain(dynamics, hessian, DOUBLINGS)
    loop = dynamics[..., :-du] + dynamics[..., -du:] @ gain
    stable = spectral_radius(loop) < 1
    gain, loop = (each.where(stable.view(-1, 1, 1), 0.0) for each in (gain, loop))

    def response(added: Tensor) -> Tensor:
        """The δ of (ξ, the previous u, u) when so much is `added` to the actions."""
        pushes = delayed(added @ dynamics[..., -du:].mT, 1) * ~played.starts.unsqueeze(-1)
        states = roll(loop, pushes, played.starts)
        return torch.cat([states, states @ gain.mT + added], -1)

    rival = real + response(deviation[..., :-du] @ gain.mT - deviation[..., -du:])
    # Gauss-Newton steps find k and F, which the path is linear in.
    features = pad(_spread(played.contexts, counted)[0], (1, 0), value=1)
    units = torch.eye(du, dtype=real.dtype, device=real.device)
    shapes = [response(f.unsqueeze(-1) * unit) for f in features.unbind(-1) for unit in units]
    jacobian = torch.stack(shapes, -1) * counted.unsqueeze(-1)
    curvature = (jacobian.mT @ hessian.unsqueeze(1) @ jacobian).sum(1)
    diagonal(curvature).mul_(1 + IDLE).add_(TINY)
    costs, slopes = paid(torch.stack([real, rival], 2))
    ours, theirs, slope = costs[..., 0], costs[..., 1], slopes[:, :, 1]
    multiples, everyone = real.new_tensor(MULTIPLES), torch.arange(len(real), device="cpu")
    going = stable
    for _ in range(MOST_STEPS):
        step = solve(curvature, (jacobian.mT @ slope.unsqueeze(-1)).sum(1))
        move = (jacobian @ step.unsqueeze(1))[..., 0] * going.view(-1, 1, 1)
        widths = (move.abs().mean(1) / width).amax(-1).view(-1, 1, 1)
        move = move / (widths / FURTHEST).clamp(min=1)
        going = going & ((slope * move).sum((1, 2)) > SETTLED * (ours - theirs).sum(1).abs())
        if not going.any():
            break
        paths = rival.unsqueeze(2) - multiples.unsqueeze(-1) * move.unsqueeze(2)
        costs, slopes = paid(paths)
        best = costs.sum(1).nan_to_num(torch.inf).argmin(-1) * going
        rival, theirs, slope = (each[everyone, :, best] for each in (paths, costs, slopes))
        going = best > 0
    return (ours - theirs).where(stable.unsqueeze(-1), torch.nan)


def _model_states(played: Stretch, model: LinearModel) -> Tensor:
    """ξ in each round. An episode begins as if from rest."""
    if model.ageing is None or model.entry is None:
        return played.states
    signals, starts = torch.cat(played[:3], -1), played.starts.unsqueeze(-1)
    changes, entry = (signals - delayed(signals, 1)) * ~starts, model.entry.cpu()
    first = pad(signals * starts, (0, len(entry) - signals.shape[-1]))
    ageing = model.ageing.cpu().expand(len(signals), -1, -1)
    actions = slice(played.states.shape[-1], played.states.shape[-1] + played.actions.shape[-1])
    features = roll(ageing, first + changes @ entry.T, played.starts)
    return features - changes[..., actions] @ entry[:, actions].T


def _priced(costs: Schedule, x: Tensor, u: Tensor, pricing: Pricing) -> Tensor:
    """For x and u that lead with (batch, rounds)."""
    parts = (each.movedim(0, -2) if pricing.batched else each[0] for each in (x, u))
    values = costs.over(*(part.to(pricing.dtype).contiguous() for part in parts)).double()
    return values.movedim(-1, 0) if pricing.batched else values.unsqueeze(0)


def _spread(values: Tensor, counted: Tensor) -> tuple[Tensor, Tensor]:
    """Each round's deviation from the mean of those that are `counted`, and its typical size."""
    count = counted.sum(1, keepdim=True).clamp(min=1)
    deviation = (values - (values * counted).sum(1, keepdim=True) / count) * counted
    width = deviation.abs().sum(1) / count[:, 0]
    return deviation, width.where(width > 0, 1.0)


def _curvature(played: Stretch, real: Tensor, width: Tensor, pricing: Pricing) -> Tensor:
    """The cost's mean Hessian over the columns of `real`, as the default controller finds it.

    Each round has one mirrored pair of the cloud, about its own point.
    """
    dx, du, size = pricing.dx, played.actions.shape[-1], real.shape[-1]
    seen = torch.tensor([*range(dx), *range(size - du, size)], device=real.device)
    unit, counted = width[:, None, seen], played.counted.unsqueeze(-1)
    count = counted.sum(1, keepdim=True).clamp(min=1)
    draws = RandomStream(1, 0).normal(real.shape[1], dx + du) * counted
    moments = draws.mT @ draws / count
    diagonal(moments).add_(IDLE)
    draws = draws @ invert_lower(root(moments)).mT
    sides = torch.stack([real[..., seen] + sign * unit * draws for sign in (1, -1)], 2)
    sides.requires_grad_()
    (slopes,) = slopes_of(_priced(played.costs, sides[..., :dx], sides[..., dx:], pricing), sides)
    slopes = slopes.nan_to_num(0, 0, 0) * counted.unsqueeze(-1)
    stein, lower = draws.mT @ (slopes[:, :, 0] - slopes[:, :, 1]), unit[:, 0].diag_embed()
    cloud = clouds.Cloud(stein, lower.square(), lower, unit, unit, unit)
    mean = clouds.mean_hessian(cloud, 2 * count, slopes.sum((1, 2)).unsqueeze(1) / (2 * count))
    scaled, values = conditioned(mean * outer(unit[:, 0]), CONDITION)

    hessian = (IDLE * values[:, -1:] / width.square()).diag_embed()
    hessian[:, seen.unsqueeze(-1), seen] += scaled / outer(unit[:, 0])
    move = pricing.move_weight.sqrt().diag_embed()
    move = torch.cat([-move, move], -1)
    hessian[:, -2 * du :, -2 * du :] += 2 * move.mT @ move
    return hessian
