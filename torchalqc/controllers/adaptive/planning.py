"""Decisions taken once an epoch: the base gain, and how much to probe."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._linalg import (
    TINY,
    clip_radius,
    diagonal,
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
UNPROVEN = 6.0  # t² up to which an action may well do nothing
PROVEN = 25.0  # and from which its effect is known well enough to plan the probes by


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
        sources = torch.stack([lift.mT @ weights @ lift, noise.expand_as(matrix)])
        value, covariance = lyapunov(torch.stack([matrix.mT, matrix]), sources, 9)
        price, B = weights[:, dx:, dx:] + B.mT @ value @ B, B.expand_as(gain.mT)
        return cls(gain, matrix, B, value, covariance, inner(value, noise) + TINY, price)

    def __getitem__(self, index: int) -> "Loop":
        return Loop(*(field[index] for field in vars(self).values()))

    def where(self, chosen: Tensor, other: "Loop") -> "Loop":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Loop(*(a.where(chosen.view(-1, *[1] * (a.ndim - 1)), b) for a, b in pairs))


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
    error: "GainError"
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


@dataclass
class GainError:
    """How error in B spreads to the best gain, along axes where the errors are independent.

    Feedback alone cannot tell B from A, so B is known only through V, the part of past actions
    that no gain explains. With Λ the price of an action, a gain that is off by 1 along action
    axis i and state axis j costs 1 a round, and the estimate is off there by a variance of
    ignorance[i] · sensitivity[j].
    """

    action_axes: Tensor  # columns are actions that cost 1
    state_axes: Tensor  # columns are typical states
    ignorance: Tensor  # the eigenvalues of (ΛV)⁻¹
    sensitivity: Tensor
    evidence: Tensor  # the t² with which each action axis is known to move the state at all

    @classmethod
    def of(cls, fit: Fit, loop: Loop) -> "GainError":
        dx = loop.gain.shape[-1]
        unknown = fit.doubt[..., dx:].mT @ fit.doubt[..., dx:]
        price = loop.action_price + 0.4 * loop.cost[:, None, None] * unknown
        diagonal(price).mul_(1 + 1e-12)
        actions = invert_lower(root(price)).mT
        ignorance, turn = torch.linalg.eigh(finite(actions.mT @ unknown @ actions))
        covariance = loop.covariance.clone()
        diagonal(covariance).mul_(1 + 1e-9)
        states = root(covariance)
        lever = fit.colour.mT @ loop.value @ loop.matrix @ states
        sensitivity, state_turn = torch.linalg.eigh(finite(lever.mT @ lever))
        axes = actions @ turn, states @ state_turn
        ignorance = ignorance.clamp(min=TINY)
        evidence = (invert_lower(fit.colour) @ loop.B @ axes[0]).square().sum(1) / ignorance
        return cls(
            *axes, ignorance, sensitivity.clamp(min=0), (evidence - dx).nan_to_num(0.0).clamp(min=1)
        )

    def shrink(self, gain: Tensor, given: Tensor, scepticism: Tensor, cost: Tensor) -> Tensor:
        """Keep the given gain along the axes where `gain` differs by little more than chance."""
        change = torch.linalg.solve_ex(self.action_axes, gain - given).result @ self.state_axes
        chance = self.ignorance.unsqueeze(-1) * self.sensitivity.unsqueeze(-2)
        # The more of a round's `cost` a mistake would add, the more evidence a change needs.
        needed = scepticism[:, None, None] * (0.5 + 2 * (20 * chance / cost[:, None, None]).log1p())
        kept = change * (1 - (needed * chance / (change.square() + TINY)) ** 2).clamp(min=0)
        kept = self.action_axes @ (
            kept * (1 - (UNPROVEN / self.evidence) ** 2).clamp(min=0).unsqueeze(-1)
        )
        return given + finite(torch.linalg.solve_ex(self.state_axes, kept, left=False).result)

    def probes(
        self, cost: Tensor, worth: Tensor, outlook: Tensor, length: Tensor, tuning: Tuning
    ) -> Tensor:
        """A root of the covariance of the probes for an epoch of `length` rounds.

        Error costs s · tr(ΛV)⁻¹ a round, for s the total sensitivity, and probes cost tr(ΛV). Over
        `outlook` rounds the sum is least at ΛV = √(s · outlook) I, and probes make up what V lacks
        of that. Their size comes from the noise and the model, never from the states that probing
        produced, which would feed back.
        """
        du = self.ignorance.shape[-1]
        wanted = tuning.exploration * (self.sensitivity.sum(-1) * outlook).sqrt()
        budget = (tuning.probe_budget * cost + tuning.reinvested * worth) * outlook / du
        # A B that is overestimated by chance makes s look small, which would end the probing.
        wanted = wanted[:, None].maximum(PROVEN / self.evidence / self.ignorance)
        deficit = (wanted.minimum(budget[:, None]) - 1 / self.ignorance).clamp(min=0)
        spend = (deficit / length[:, None]).minimum(tuning.probe_cost * cost[:, None] / du)
        return finite(self.action_axes * spend.sqrt().unsqueeze(-2))
