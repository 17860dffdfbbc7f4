"""The choice of the base gain, once an epoch."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._linalg import (
    TINY,
    diagonal,
    finite,
    inner,
    outer,
    riccati_gain,
    symmetric,
    with_gain,
)
from .gain_error import GainError
from .identification import Fit
from .loop import Loop
from .tuning import Tuning

FULL_CAUTION = 1e3


def positive_weights(curvature: Tensor, spread: Tensor, fit: Fit) -> Tensor:
    """Half the curvature, made positive definite in units of `spread`."""
    dx = fit.colour.shape[-1]
    # An action that has hardly been used would be priced out by the floor, so it is measured at
    # the size that moves the state or costs as much as the state does.
    moving = 1 / (fit.dynamics[..., dx:] / spread[:, :dx, None]).norm(dim=1)
    stiffness = diagonal(curvature).abs()
    stake = (stiffness * spread.square())[:, :dx].sum(-1, keepdim=True)
    useful = finite(moving.fmin((stake / stiffness[:, dx:]).sqrt()))
    unit = outer(torch.cat([spread[:, :dx], spread[:, dx:].maximum(useful)], -1))
    values, vectors = torch.linalg.eigh(finite(symmetric(curvature) * unit))
    values = values.maximum(1e-4 * values[:, -1:]).clamp(min=TINY)
    return vectors * values.unsqueeze(-2) @ vectors.mT / (2 * unit)


@dataclass
class Plan:
    loop: Loop
    caution: Tensor  # weights on z that charge for model error
    error: GainError
    cost: Tensor  # of a round under the best gain
    worth: Tensor  # what the gain saves a round over the given one


def make_plan(
    fit: Fit,
    weights: Tensor,
    given: Tensor,
    current: Tensor,
    held: Tensor,
    draws: Tensor,
    tuning: Tuning,
) -> Plan:
    """Move the base gain from the `given` one toward the Riccati gain, as far as the data allow."""
    both = Loop.close(fit, torch.stack([given, current]), weights)
    base = both[0]
    risk = fit.doubt.mT @ fit.doubt * both.cost[1, :, None, None]
    gain, caution = given, tuning.cautions[0] * risk
    if tuning.move_gain:
        gain, caution = _safest_gain(fit, weights, risk, given, draws, tuning)
    best = Loop.close(fit, gain, weights)
    error = GainError.of(fit, best)
    # The worse the given gain looks overall, the less it says about any one axis.
    trust = (best.cost / base.cost).clamp(max=1) ** 2
    loop = Loop.close(fit, error.shrink(gain, given, tuning.scepticism * trust, best.cost), weights)
    worth = (base.cost - loop.cost).nan_to_num(0.0).clamp(min=0).minimum(3 * best.cost)
    return Plan(loop.where((worth > 0) & ~held, base), caution, error, best.cost, worth)


def _safest_gain(
    fit: Fit, weights: Tensor, risk: Tensor, given: Tensor, draws: Tensor, tuning: Tuning
) -> tuple[Tensor, Tensor]:
    """The gain that plausible models punish least, and the weights of its caution on z.

    Model error acts like extra noise of size zᵀ V⁻¹ z, which `risk` prices. The candidates are
    the given gain and the Riccati gains that charge for that noise several times over.
    """
    cautions = weights.new_tensor([*tuning.cautions, FULL_CAUTION])[:, None, None, None]
    cautious = weights + cautions[:-1] * risk
    gains = riccati_gain(fit.dynamics.expand(len(cautious), -1, -1, -1), cautious, 9)
    gains = torch.cat([gains.where(gains.isfinite(), given), given.unsqueeze(0)])

    errors = fit.colour.unsqueeze(1) @ draws @ fit.doubt.unsqueeze(1)
    models = fit.dynamics.unsqueeze(1) + torch.cat([errors, -errors], 1)
    costs, settles = _outlook(models, gains, fit.colour @ fit.colour.mT, weights)
    # The given gain is known to stabilise, which all but rules out models where it does not.
    belief = settles[-1] + 1e-3
    typical = costs.amin(0).median(-1, keepdim=True).values
    outlook = (belief * costs.minimum(1e3 * typical)).sum(-1)
    best = outlook.flip(0).argmin(0)  # ties go to the more cautious
    best = (len(gains) - 1 - best).view(1, -1, 1, 1)
    return gains.take_along_dim(best, 0)[0], cautions.flatten()[best[0]] * risk


def _outlook(models: Tensor, gains: Tensor, noise: Tensor, weights: Tensor) -> tuple[Tensor, ...]:
    """Each gain's cost on each model after 256 rounds, and whether it had stopped growing."""
    lift = with_gain(gains)
    price = (lift.mT @ weights @ lift).unsqueeze(2)
    loop = (models.flatten(1, 2) @ lift).unflatten(2, models.shape[1:3])
    state = noise.unsqueeze(1).expand_as(loop)
    for _ in range(7):
        state, loop = state + loop @ state @ loop.mT, loop @ loop
    early, late = inner(price, state), inner(price, loop @ state @ loop.mT)
    return (early + late).abs().nan_to_num(1e300, 1e300), late < early
