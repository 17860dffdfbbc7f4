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

CAUTION = 1e3  # how many times over the experts are charged for model error, after a refusal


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


def useful_action(fit: Fit, weights: Tensor, cost: Tensor) -> Tensor:
    """The size at which each action may show above the noise, unless it costs a round sooner."""
    dx = fit.colour.shape[-1]
    effect = (fit.dynamics[..., dx:] / fit.colour.norm(dim=-1, keepdim=True)).norm(dim=1)
    effect = effect.hypot(fit.doubt[..., dx:].norm(dim=1))
    return finite((cost[:, None] / diagonal(weights)[:, dx:]).sqrt().fmin(1 / effect))


@dataclass
class Plan:
    loop: Loop
    caution: Tensor  # weights on z that charge for model error
    error: GainError
    cost: Tensor  # of a round under the best gain
    worth: Tensor  # what the gain saves a round over the given one
    withheld: Tensor  # what more it would save if the fit were believed in full


def make_plan(
    fit: Fit,
    weights: Tensor,
    given: Tensor,
    held: Tensor,
    draws: Tensor,
    tuning: Tuning,
) -> Plan:
    """Move the base gain from the `given` one toward the Riccati gain, as far as the data allow."""
    base = best = Loop.close(fit, given, weights)
    caution, ratios = torch.zeros_like(weights), torch.ones_like(given[:, 0])
    if tuning.move_gain:
        riccati = riccati_gain(fit.dynamics, weights, 9)
        riccati = riccati.where(riccati.isfinite(), given)
        draws = tuning.model_spread * draws
        safe, ratios = _try_on_plausible_models(riccati, given, fit, weights, draws)
        best = Loop.close(fit, riccati.where(safe[:, None, None], given), weights)
        # The experts must not take up a change that was refused. Model error acts like extra
        # noise of size zᵀ V⁻¹ z.
        caution = fit.doubt.mT @ fit.doubt * (CAUTION * base.cost * ~safe)[:, None, None]
    error = GainError.of(fit, best)

    # The worse the given gain is overall, the less it says about any one axis. But a small error
    # in the fit can make a slow loop look ruinous, so the kindest plausible model is the judge.
    trust = ratios.amax(-1).maximum(best.cost / base.cost).clamp(max=1) ** 2
    gain = error.shrink(best.gain, given, tuning.scepticism * trust, best.cost)
    loop = Loop.close(fit, gain, weights)
    saved = (base.cost - loop.cost).nan_to_num(0.0)
    likely = (1 / ratios.quantile(0.75, -1) - 1).clamp(max=3) * best.cost
    worth = saved.fmin(likely).clamp(min=0)
    withheld = finite(loop.cost.fmin(base.cost) - best.cost).clamp(min=0)
    loop = loop.where((saved > 0) & ~held, base)
    return Plan(loop, caution, error, best.cost, worth, withheld)


def _try_on_plausible_models(
    gain: Tensor, given: Tensor, fit: Fit, weights: Tensor, draws: Tensor
) -> tuple[Tensor, Tensor]:
    """Whether `gain` beats the `given` one on average, and its cost over theirs on each model."""
    errors = fit.colour.unsqueeze(1) @ draws @ fit.doubt.unsqueeze(1)
    models = fit.dynamics.unsqueeze(1) + torch.cat([errors, -errors], 1)
    noise = fit.colour @ fit.colour.mT
    costs, settles = _outlook(models, torch.stack([gain, given]), noise, weights)
    ratios = (costs[0] + TINY) / (costs[1] + TINY)
    # The given gain is known to stabilise, which all but rules out models where it does not.
    belief = settles[1] + 1e-3
    return (belief * (ratios.clamp(max=1e3) - 1)).sum(-1) < 0, ratios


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
