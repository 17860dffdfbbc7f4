"""Decisions taken once an epoch: the base gain, and how much to probe."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._linalg import (
    TINY,
    clip_radius,
    diagonal,
    eye_like,
    finite,
    inner,
    invert_lower,
    lyapunov,
    outer,
    riccati_gain,
    root,
    symmetric,
    with_gain,
)
from .identification import Fit
from .tuning import Tuning

SLOWEST = 0.995  # early fits are often unstable, though the gain in use is known not to be
FULL_CAUTION = 1e3


@dataclass
class Loop:
    """The fitted plant under one gain, priced by the quadratic model zᵀ weights z of the cost."""

    gain: Tensor
    matrix: Tensor  # A + B K
    B: Tensor
    value: Tensor  # P, the cost to go from a state
    covariance: Tensor  # of the state
    cost: Tensor  # of a round
    action_price: Tensor  # R + Bᵀ P B, the cost of straying from the gain for one round

    @classmethod
    def close(cls, fit: Fit, gain: Tensor, weights: Tensor) -> "Loop":
        dx, lift = gain.shape[-1], with_gain(gain)
        matrix, B = clip_radius(fit.dynamics @ lift, SLOWEST), fit.dynamics[..., dx:]
        noise = fit.colour @ fit.colour.mT
        sources = torch.stack([lift.mT @ weights @ lift, noise])
        value, covariance = lyapunov(torch.stack([matrix.mT, matrix]), sources, 9)
        price = weights[:, dx:, dx:] + B.mT @ value @ B
        return cls(gain, matrix, B, value, covariance, inner(value, noise) + TINY, price)


def positive_weights(curvature: Tensor, spread: Tensor) -> Tensor:
    """Half the curvature, made positive definite in units of `spread`."""
    unit = outer(spread)
    values, vectors = torch.linalg.eigh(finite(symmetric(curvature) * unit))
    values = values.maximum(1e-4 * values[:, -1:]).clamp(min=TINY)
    return vectors * values.unsqueeze(-2) @ vectors.mT / (2 * unit)


def choose_gain(
    fit: Fit, weights: Tensor, given: Tensor, current: Tensor, draws: Tensor, tuning: Tuning
) -> tuple[Tensor, Tensor]:
    """The gain that plausible models punish least, and the weights of its caution on z.

    Model error acts like extra noise of size zᵀ V⁻¹ z. The candidates are the given gain and the
    Riccati gains that charge for that noise several times over.
    """
    risk = fit.doubt.mT @ fit.doubt * Loop.close(fit, current, weights).cost[:, None, None]
    if not tuning.move_gain:
        return given, tuning.cautions[0] * risk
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


def plan_probes(
    fit: Fit, loop: Loop, outlook: Tensor, length: Tensor, tuning: Tuning
) -> Tensor:
    """A root of the covariance of an epoch's probes.

    Let V be what past actions revealed beyond what feedback alone does, and Λ the price of an
    action. Error in B then costs s · tr(Λ⁻¹V⁻¹) a round, where s is the cost's sensitivity to it,
    and the probes cost tr(ΛV). Over `outlook` rounds the sum is least at V = √(s · outlook) Λ⁻¹.
    Probes make up what V lacks of that. They are sized from the noise and the model, never from
    the states that probing produced, which would feed back.
    """
    du, dx = loop.gain.shape[1:]
    ignorance = fit.doubt[..., dx:].mT @ fit.doubt[..., dx:]
    price = loop.action_price + loop.cost[:, None, None] * ignorance
    diagonal(price).mul_(1 + 1e-12)
    to_action = invert_lower(root(price)).mT
    lever = fit.colour.mT @ loop.value @ loop.matrix
    sensitivity = inner(lever, lever @ loop.covariance)
    wanted = (tuning.exploration * (sensitivity * outlook).sqrt()).minimum(
        tuning.probe_budget * loop.cost * outlook / du
    )
    scaled = finite(to_action.mT @ ignorance @ to_action)
    lack, directions = torch.linalg.eigh(scaled + TINY * eye_like(scaled))
    deficit = (wanted[:, None] - 1 / lack.clamp(min=TINY)).clamp(min=0)
    spend = (deficit / length[:, None]).minimum(tuning.probe_cost * loop.cost[:, None] / du)
    return finite(to_action @ (directions * spend.sqrt().unsqueeze(-2)) @ directions.mT)
