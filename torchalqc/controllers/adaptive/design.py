"""Cautious linear-quadratic control of the fit, from one Riccati equation.

A round costs ½ zᵀ H z + bᵀ z + Σ move_weight · v², plus λ φᵀ V⁻¹ φ for what the fit does not know.
The last term is the cost of the prediction's error, if λ is the cost of a round's noise. The input
is the move v, the change of the action. In this module vectors are columns.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._linalg import diagonal, eigh, eye_like, inner, matrix_powers, root, solve, symmetric
from . import margins
from .context import Context
from .given_gain import assured_saving
from .model import Fit
from .options import Options
from .riccati import DISCOUNT, Problem, riccati
from .sizes import Sizes
from .state_space import state_space

REACH = 64  # rounds of the truncated state map
# λ over the cost of a round's noise, for a model with lags. Without them it is 1, but their errors
# are much the same from one round to the next, and so add up.
CAUTION = 3.0
# That cost over the cost of the noise in its first round alone: a first guess, and a bound
FIRST_PRICE, LARGEST_PRICE = 10.0, 200.0
LEAST_PRICE = 1e-9  # of the cost over the cloud, so that a cost which ignores x has a design too


class Objective(NamedTuple):
    """The quadratic model of the cost that is designed for. Each leads with (learners,)."""

    hessian: Tensor  # (dz, dz)
    width: Tensor  # (1, dz): over which that was read
    context: Context
    doubtful: Tensor  # (): the plant may be unstable
    young: Tensor  # (): and the fit cannot yet clear it


class Design(NamedTuple):
    """The move is v = gain · ξ + answer · (b, load). Each leads with (learners,)."""

    gain: Tensor  # (du, features)
    answer: Tensor  # (du, dz + dx)
    settling: Tensor  # (dz, du + dx): where z settles under a lasting (added move, load)
    responses: Tensor  # (REACH, dz, du + dx): z in the rounds after one (added move, noise)
    hessian: Tensor  # (dz, dz): the H that it was designed for
    coupling: Tensor  # (dz, dc): and how b follows the context
    stiffness: Tensor  # (du, du): Λ, such that an added move v costs vᵀ Λ v in all
    margin: Tensor  # (1, du): from the limits, or 0 for a stable plant
    lasting_action: Tensor  # (du, features): what the state adds to the action for good
    price: Tensor  # (): the cost of a round's noise, or 0 while there is no design
    saving: Tensor  # (): that is assured in a round, over K0
    sensitivity: Tensor  # (): of the cost to error in the actions' effect
    information: Tensor  # (du,): about each action's effect, as a sum of squared probes

    @property
    def sound(self) -> Tensor:
        parts = self.gain, self.answer, self.settling, self.responses, self.sensitivity[:, None]
        finite = torch.stack([each.flatten(1).sum(-1) for each in parts]).isfinite().all(0)
        return finite & (self.price > 0) & (diagonal(self.stiffness) > 0).all(-1)


def no_design(sizes: Sizes, like: Tensor) -> Design:
    dx, du, dz = sizes.dx, sizes.du, sizes.dz

    def zeros(*shape: int) -> Tensor:
        return like.new_zeros(len(like), *shape)

    return Design(
        gain=zeros(du, sizes.features),
        answer=zeros(du, dz + dx),
        settling=zeros(dz, dz),
        responses=zeros(REACH, dz, dz),
        hessian=zeros(dz, dz),
        coupling=zeros(dz, sizes.dc),
        stiffness=zeros(du, du),
        margin=zeros(1, du),
        lasting_action=zeros(du, sizes.features),
        price=zeros(),
        saving=zeros(),
        sensitivity=zeros(),
        information=zeros(du),
    )


def convex(hessian: Tensor, width: Tensor) -> Tensor:
    """Without the negative curvature that sampling has put in."""
    units = width * width.mT
    values, vectors = eigh(hessian * units)
    return (vectors * values.clamp(min=0).unsqueeze(1)) @ vectors.mT / units


def design(
    sizes: Sizes,
    order: int,
    fit: Fit,
    objective: Objective,
    options: Options,
    price: Tensor,
    guarded: bool,
) -> Design:
    """`price` is that of the last design, or 0. It has margins only if it is `guarded`."""
    dx, du, dz, size = sizes.dx, sizes.du, sizes.dz, sizes.features_at(order)
    context, doubt = objective.context, fit.inverse_gram[:, 1 : 1 + size, 1 : 1 + size]
    system = state_space(sizes, order, fit, context.persistence)
    hessian = convex(objective.hessian, objective.width)
    top = torch.cat([hessian / 2, context.coupling], -1)
    task = symmetric(pad(top, (0, size - sizes.signals, 0, size - dz)))

    free = LEAST_PRICE * (diagonal(hessian) * objective.width[:, 0].square()).sum(-1)
    least = inner(hessian[:, :dx, :dx], fit.noise) / 2 + free
    price = torch.where(price > 0, price, FIRST_PRICE * least)
    caution = (CAUTION if order else 1) * price.view(-1, 1, 1)
    problem = Problem(system, task + caution * doubt, options.move_weight[:, 0].diag_embed())
    best = riccati(problem, fit.scale[:, :size])
    to_value = system.noise.mT @ best.value
    price = inner(to_value @ system.noise, fit.noise).clamp(free, LARGEST_PRICE * least)

    # A lasting slope or load is answered through the discounted response to a move.
    identity = eye_like(task)
    features = identity + system.move @ best.gain
    loop = system.transition @ features
    inputs = torch.cat(
        [system.transition @ system.move, system.noise.expand(len(loop), -1, -1)], -1
    )
    lasting = solve(identity - DISCOUNT * loop, inputs)
    at_once, later = system.move[:dz], features[:, :dz] @ lasting
    to_slope = (at_once + DISCOUNT * later[..., :du]) / 2
    to_load = DISCOUNT * to_value @ lasting[..., :du]
    answer = -solve(best.stiffness, torch.cat([to_slope, to_load], 1).mT)

    # The state map, and the state's covariance under the noise
    states = matrix_powers(loop.mT, REACH, inputs.mT)
    of_z = (features[:, :dz] @ states.flatten(1, 2).mT).unflatten(-1, (REACH, dz)).transpose(1, 2)
    to_move = torch.cat([at_once.expand(len(loop), 1, -1, -1), of_z[:, :-1, :, :du]], 1)
    scattered = (root(fit.noise).mT.unsqueeze(1) @ states[:, :, du:]).flatten(1, 2)
    covariance = scattered.mT @ scattered
    lever = to_value @ loop  # how the next state's value answers an error in x

    saving = price  # with no gain to keep, the design is taken to halve the cost
    if options.has_gain.any():
        given = pad(torch.cat([options.gain, -eye_like(best.stiffness)], -1), (0, size - dz))
        news = pad(context.news, (dz, size - sizes.signals)).diag_embed()
        source = system.noise @ fit.noise @ system.noise.mT + news
        assured = assured_saving(problem, best, given, source, fit.noise, doubt)
        saving = torch.where(options.has_gain, assured, saving)

    margin, lasting_action = torch.zeros_like(options.low), torch.zeros_like(best.gain)
    if guarded:
        unstable = objective.doubtful & objective.young
        unstable = unstable | margins.is_unstable(sizes, fit, objective.doubtful & ~unstable)
        spread = features[:, :dz] @ covariance @ features[:, :dz].mT
        margin = torch.where(unstable.view(-1, 1, 1), margins.size_for(options, spread), 0.0)
        for_good = solve((identity - DISCOUNT * loop).mT, features[:, dx:dz].mT).mT
        lasting_action = (1 - DISCOUNT) * for_good

    return Design(
        gain=pad(best.gain, (0, sizes.features - size)),
        answer=answer,
        settling=pad(at_once, (0, dx)) + later,
        responses=torch.cat([to_move, of_z[..., du:]], -1),
        hessian=hessian,
        coupling=context.coupling,
        stiffness=best.stiffness,
        margin=margin,
        lasting_action=pad(lasting_action, (0, sizes.features - size)),
        price=price,
        saving=saving,
        sensitivity=inner(fit.noise @ lever, lever @ covariance),
        information=1 / diagonal(system.move.mT @ doubt @ system.move),
    )
