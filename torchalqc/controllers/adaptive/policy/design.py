"""The choice of the base gain, once an epoch.

A short memory cannot undo a poor K0, so the gain moves toward the Riccati gain of the fitted
plant. It moves only if that beats K0 on plausible models, and only as far as the data support.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._linalg import (
    TINY,
    conditioned,
    diagonal,
    inner,
    outer,
    riccati_gain,
    spectral_radius,
    symmetric,
    with_gain,
)
from ..model import Model
from .gain_error import GainError
from .loop import DOUBLINGS, Loop

CONDITION = 1e4  # of the cost's weights at most, so that the Riccati gain is defined and moderate
PLAUSIBLE_MODELS = 32  # in mirrored pairs: enough to meet a risk of one in ten
# Each epoch is another chance for a bad gain to pass by luck. So the models spread wider as the
# looks add up: their variance grows by the logarithm of the rounds, counted in units of this.
LOOKS = 300.0
TRIAL_DOUBLINGS = 7  # a gain is tried for twice 2⁷ rounds, the longest epoch
RUIN = 1e3  # the cost over K0's that a diverging trial counts for
UNSTABLE_BELIEF = 1e-3  # K0 is known to stabilise, so a model where it does not counts this little
# A saving is counted on only if this share of the plausible models show it, and up to a multiple
# of a round's cost, since it pays for probes.
ASSURED, LARGEST_SAVING = 0.75, 3.0
RUINOUS = 10.0  # times the best gain's cost, from which having no gain is no safe choice
# Times one round's noise: a best cost past this means that no action reaches the unstable mode.
# Trying ever harder would only wreck the rest of the plant.
HOPELESS = 1e5
# The fit of a random walk passes a radius of 1 by this over the rounds once in 200 (Dickey and
# Fuller). Short of that, an action that has shown no effect gets only a cheap and short trial.
UNIT_ROOT, CHEAP, TRIAL_ROUNDS = 3.0, 30.0, 50
DETUNING = 2.0  # times its dead time, which a loop is given to settle


class Prospect(NamedTuple):
    """What more data could bring."""

    error: GainError
    cost: Tensor  # of a round's noise under the best gain
    saving: Tensor  # what the gain saves a round over the given one
    withheld: Tensor  # what more it would save if the fit were believed in full


class Design(NamedTuple):
    """The base gain for one model, read-only. Every field leads with an axis of members."""

    loop: Loop
    weights: Tensor  # W, of the cost's quadratic model zᵀ W z
    rest_weights: Tensor  # the same for choosing where to settle
    caution: Tensor  # C, such that error in the model costs ‖C (ξ, u)‖² a round
    price: Tensor  # what a cautious design hands on to the next
    prospect: Prospect | None  # which a cautious design lacks
    lacking: Tensor  # no gain was given, and the fitted plant needs one
    unstable: Tensor  # without one it even diverges

    @property
    def sound(self) -> Tensor:
        """Whose design is made of finite numbers."""
        error = 0 if self.prospect is None else self.prospect.error.sensitivity.sum(-1)
        return (self.loop.cost + self.price + error).isfinite()


def design(model: Model, weights: Tensor, given: Tensor, draws: Tensor) -> Design:
    """`draws` are standard normal, one matrix for each pair of plausible models."""
    detuned = detune(weights, model)
    riccati = _riccati(model, detuned, given)
    given, lacking, unstable = _stand_in(model, detuned, riccati, given)
    safe, ratios = _try_on_plausible_models(riccati, given, model, weights, draws)
    base = Loop.close(model, given, weights)
    best = Loop.close(model, riccati.where(safe[:, None, None], given), weights)
    error = GainError.of(model, best)

    # The worse the given gain is overall, the less it says about any one axis. But a small error
    # in the fit can make a slow loop look ruinous, so the kindest plausible model is the judge.
    trust = ratios.amax(-1).maximum(best.cost / base.cost).clamp(max=1) ** 2
    loop = Loop.close(model, error.shrink(best.gain, given, trust, best.cost), weights)
    loop = loop.where(loop.cost < base.cost, base)
    assured = (1 / ratios.quantile(ASSURED, -1) - 1).clamp(0, LARGEST_SAVING) * best.cost
    saving = (base.cost - loop.cost).minimum(assured)
    # Error in the model acts as noise of size zᵀ V⁻¹ z, which keeps a weak action moderate.
    caution = loop.cost.sqrt()[:, None, None] * model.error_root
    return Design(
        loop=loop,
        weights=weights,
        rest_weights=weights + caution.mT @ caution,
        caution=caution,
        price=torch.zeros_like(saving),
        prospect=Prospect(error, best.cost, saving, (loop.cost - best.cost).clamp(min=0)),
        lacking=lacking,
        unstable=unstable,
    )


def _riccati(model: Model, weights: Tensor, otherwise: Tensor) -> Tensor:
    gain = riccati_gain(model.dynamics, weights, DOUBLINGS)
    solved = gain.isfinite().flatten(1).all(-1)  # no gain may stabilise the fitted plant
    return gain.where(solved[:, None, None], otherwise)


def _stand_in(model: Model, weights: Tensor, riccati: Tensor, given: Tensor) -> tuple[Tensor, ...]:
    """The gain that is safe to keep, who is `lacking` one, and whose plant is `unstable`.

    Where no gain was given and none will not do, a cautious Riccati gain stands in for K0.
    """
    lacking = ~given.flatten(1).any(-1)
    if not lacking.any():
        return given, lacking, lacking
    best, idle = (Loop.close(model, gain, weights).cost for gain in (riccati, given))
    dx, error = given.shape[-1], best[:, None, None] * model.error_root.mT @ model.error_root
    radius = spectral_radius(model.dynamics[..., :dx])
    evident = ~model.unproven.all(-1) | (radius > 1 + UNIT_ROOT / model.rounds)
    price = best / inner(weights[:, :dx, :dx], model.noise_root @ model.noise_root.mT)
    worth = torch.where(evident, price < HOPELESS, (price < CHEAP) & (model.rounds < TRIAL_ROUNDS))
    unstable = lacking & (radius >= 1) & (evident | worth)
    needed = (unstable | lacking & (idle > RUINOUS * best)) & worth
    if needed.any():
        given = _riccati(model, weights + error, given).where(needed[:, None, None], given)
    return given, needed | unstable, unstable


def detune(weights: Tensor, model: Model) -> Tensor:
    """Raise the price of each action that arrives late, so that the loop is slower than its delay.

    On an integrator the loop then takes DETUNING times the delay, as the SIMC rule has it.
    """
    dx, du = model.noise_root.shape[-1], model.dead_time.shape[-1]
    B = model.dynamics[:, :dx, -du:] * (DETUNING * model.dead_time).unsqueeze(1)
    weights = weights.clone()
    weights[:, -du:, -du:] += B.mT @ weights[:, :dx, :dx] @ B
    return weights


def positive_weights(hessian: Tensor, width: Tensor, model: Model) -> Tensor:
    """Half the `hessian`, made positive definite in units of the `width` that it was read over."""
    dx = model.noise_root.shape[-1]
    # An action that has hardly been used would be priced out by the floor, so it is measured at
    # the size that moves the state or costs as much as the state does.
    moving = 1 / (model.dynamics[..., dx:] / width[:, :dx, None]).norm(dim=1)
    stiffness = diagonal(hessian).abs()
    states = (stiffness * width.square())[:, :dx].sum(-1, keepdim=True)
    useful = moving.minimum((states / (stiffness[:, dx:] + TINY)).sqrt())
    unit = outer(torch.cat([width[:, :dx], width[:, dx:].maximum(useful)], -1))
    return conditioned(symmetric(hessian) * unit, CONDITION)[0] / (2 * unit)


def _try_on_plausible_models(
    gain: Tensor, given: Tensor, model: Model, weights: Tensor, draws: Tensor
) -> tuple[Tensor, Tensor]:
    """Whether `gain` beats the `given` one on average, and its cost over theirs on each model."""
    spread = (1 + (model.rounds / LOOKS).log1p()).sqrt().view(-1, 1, 1, 1)
    errors = spread * model.noise_root.unsqueeze(1) @ draws @ model.error_root.unsqueeze(1)
    models = model.dynamics.unsqueeze(1) + torch.cat([errors, -errors], 1)
    noise = model.noise_root @ model.noise_root.mT
    costs, settles = _trial(models, torch.stack([gain, given]), noise, weights)
    ratios = (costs[0] + TINY) / (costs[1] + TINY)
    belief = settles[1] + UNSTABLE_BELIEF
    return (belief * (ratios.clamp(max=RUIN) - 1)).sum(-1) < 0, ratios


def _trial(models: Tensor, gains: Tensor, noise: Tensor, weights: Tensor) -> tuple[Tensor, ...]:
    """Each gain's cost on each model at the trial's end, and whether it had stopped growing."""
    lift = with_gain(gains)
    price = (lift.mT @ weights @ lift).unsqueeze(2)
    loop = (models.flatten(1, 2) @ lift).unflatten(2, models.shape[1:3])
    state = noise.unsqueeze(1).expand_as(loop)
    for _ in range(TRIAL_DOUBLINGS):
        state, loop = state + loop @ state @ loop.mT, loop @ loop
    early, late = inner(price, state), inner(price, loop @ state @ loop.mT)
    cost = (early + late).abs()
    return cost.where(cost.isfinite(), 1 / TINY**2), late < early  # an unstable loop overflows
