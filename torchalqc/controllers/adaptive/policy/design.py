"""The choice of the base gain, once an epoch, for a state or for a window on the past.

A short memory cannot undo a poor K0, so the gain moves toward that of the fitted plant:

1. Cautious control. Error in the fit acts like more noise, of size (ξ, u)ᵀ V⁻¹ (ξ, u). The Riccati
   gain for the cost plus λ times that stays near what the data have seen, and less so as they grow.
2. Shrinkage. K0 is kept for each combination of the actions that has shown no effect.
3. K0 itself plays, unless the result is cheaper by more than the fit's error can explain.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._linalg import TINY, diagonal, eye_like, inner, riccati_gain, spectral_radius, with_gain
from ..common import Setup, select, visible
from ..model import Model
from .gain_error import GainError
from .loop import DOUBLINGS, Loop
from .weights import Weights, detune

MOST_FEEDBACK = 0.9  # of error through the loop into more error, where λ is capped
FIRST_CAUTION = 10.0  # λ over the typical cost: a guess, which a first pass corrects
IDLE = 1e-12  # of the typical cost: the weight of an entry of ξ that nothing else weighs
RUINOUS = 10.0  # times the best gain's cost, from which having no gain is no safe choice
# Times one round's noise: a best cost past this means that no action reaches the unstable mode.
# Trying ever harder would only wreck the rest of the plant.
HOPELESS = 1e5
# The fit of a random walk passes a radius of 1 by this over the rounds once in 200 (Dickey and
# Fuller). Short of that, an action that has shown no effect gets only a cheap and short trial.
UNIT_ROOT, CHEAP, TRIAL_ROUNDS = 3.0, 30.0, 50
SETTLES = 14.0  # and it falls short of 1 by this over the rounds once in 20
SETTLED = 0.8  # a radius below which even the youngest fit shows a plant that settles
ASSURED = 0.5  # standard errors of the fit that are taken off a saving, before it pays for probes
LARGEST_SAVING = 3.0  # times a round's cost, that is counted on to pay for probes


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
    uncertainty_weight: Tensor  # the next design's λ in λ zᵀV⁻¹z, relative to the typical cost
    prospect: Prospect
    lacking: Tensor  # no gain was given, and the fitted plant needs one
    unstable: Tensor  # without one it even diverges
    pole: Tensor  # its largest without one, if it may never settle, or else 0

    @property
    def sound(self) -> Tensor:
        """Whose design is made of finite numbers."""
        return (
            self.loop.cost + self.uncertainty_weight + self.prospect.error.sensitivity
        ).isfinite()


def design(setup: Setup, model: Model, weights: Weights, given: Tensor, caution: Tensor) -> Design:
    """`given` is K0. `caution` is λ over the typical cost, from the last design, or else zero."""
    tuning = setup.tuning
    given, caution = pad(given, (0, setup.states - setup.dx)), caution.clone()
    if len(first := (caution == 0).nonzero()[:, 0]):
        guess = torch.full_like(caution[first], FIRST_CAUTION)
        problem = Problem(setup, select(model, first), select(weights, first), guess)
        caution[first] = problem.next_caution(problem.best(given[first]))
    problem = Problem(setup, model, weights, caution)
    best = problem.best(given)

    absent, error = ~given.flatten(1).any(-1), GainError.of(model, best)
    if setup.bins and absent.all():  # then the rest would come to this, at three times the work
        base = loop = best
    else:
        # A model of changes takes every load to last, so doing nothing is no candidate for it.
        base = problem.close(given).where(~(absent & bool(setup.bins)), best)
        loop = problem.close(error.shrink(best.gain, base.gain, tuning.unproven))
    saving = _least_cost(model, base, loop, ASSURED) - loop.cost
    cheaper = _least_cost(model, base, loop, tuning.convincing) > loop.cost
    safe = cheaper & (torch.linalg.matrix_norm(_cost_error(model, loop)) < tuning.risk)
    lacking, unstable, pole = _needs_a_gain(problem, best, base, absent)
    loop = loop.where(safe, base).where(~lacking, best)
    saving = saving.clamp(min=0).minimum(LARGEST_SAVING * best.cost).where(safe, 0.0)
    at_rest = _at_rest(setup, problem.error_root)
    return Design(
        loop=loop,
        weights=weights.matrix,
        rest_weights=weights.matrix + at_rest.mT @ at_rest,
        caution=problem.error_root,
        uncertainty_weight=problem.next_caution(best),
        prospect=Prospect(error, best.cost, saving, (loop.cost - best.cost).clamp(min=0)),
        lacking=lacking,
        pole=pole,
        unstable=unstable,
    )


class Problem:
    """The fitted plant, with the cost and the model's error as quadratic forms in (ξ, u)."""

    def __init__(self, setup: Setup, model: Model, weights: Weights, caution: Tensor) -> None:
        self.model, self._typical, self.lasting = model, weights.typical, bool(setup.bins)
        self._caution = setup.tuning.caution
        pick = visible(eye_like(model.dynamics), setup.dz, setup.du)
        self.task = pick @ weights.matrix @ pick.mT
        self.error_root = (caution * weights.typical).sqrt().view(-1, 1, 1) * model.error_root
        self.total = self.task + self.error_root.mT @ self.error_root
        diagonal(self.total).add_(IDLE * weights.typical[:, None] / _sizes(setup, model).square())

    def close(self, gain: Tensor) -> Loop:
        return Loop.close(self.model, gain, self.task, self.total, self.lasting)

    def best(self, otherwise: Tensor) -> Loop:
        """Under the Riccati gain, unless no gain stabilises the fitted plant."""
        gain = riccati_gain(self.model.dynamics, detune(self.total, self.model), DOUBLINGS)
        solved = gain.isfinite().flatten(1).all(-1)
        return self.close(gain.where(solved.view(-1, 1, 1), otherwise))

    def next_caution(self, loop: Loop) -> Tensor:
        """The model's error spreads the state, which makes for more error: a geometric series."""
        if not self.lasting:
            return loop.cost / self._typical
        error = self.model.error_root @ with_gain(loop.gain)
        feedback = inner(error @ loop.covariance, error).clamp(max=MOST_FEEDBACK)
        return self._caution * loop.cost / self._typical / (1 - feedback)


def _cost_error(model: Model, loop: Loop) -> Tensor:
    """G, such that the fit's error changes the logarithm of the loop's cost by ⟨G, N(0, 1)⟩.

    A change D of the closed loop M changes its cost by 2 tr(Dᵀ P M Σ), to first order.
    """
    dx = model.noise_root.shape[-1]
    slope = model.noise_root.mT @ loop.value[:, :dx] @ loop.matrix @ loop.covariance
    spread = model.error_root @ with_gain(loop.gain)
    total = inner(loop.value[:, :dx, :dx], model.noise_root @ model.noise_root.mT) + TINY
    return 2 * slope @ spread.mT / total.view(-1, 1, 1)


def _least_cost(model: Model, loop: Loop, rival: Loop, deviations: float) -> Tensor:
    """The loop's cost beside the `rival`'s, if the fit errs in its favour by these `deviations`."""
    error = torch.linalg.matrix_norm(_cost_error(model, loop) - _cost_error(model, rival))
    return loop.cost / (1 + deviations * error)


def _needs_a_gain(problem: Problem, best: Loop, idle: Loop, absent: Tensor) -> tuple[Tensor, ...]:
    """Of those whose gain is `absent`: who is `lacking` one, who is `unstable`, and the `pole`."""
    if not absent.any():
        return absent, absent, torch.zeros_like(best.cost)
    model = problem.model
    states, dx = model.dynamics.shape[1], model.noise_root.shape[-1]
    radius = spectral_radius(model.dynamics[..., :states])
    evident = ~model.unproven.all(-1) | (radius > 1 + UNIT_ROOT / model.rounds)
    amplification = best.cost / inner(
        problem.task[:, :dx, :dx], model.noise_root @ model.noise_root.mT
    )
    worth = torch.where(
        evident, amplification < HOPELESS, (amplification < CHEAP) & (model.rounds < TRIAL_ROUNDS)
    )
    # A model of changes always has a radius of 1, which stands for its loads.
    edge = 1 + UNIT_ROOT / model.rounds if problem.lasting else 1
    unstable = absent & (radius >= edge) & (evident | worth)
    lacking = (unstable | absent & (idle.cost > RUINOUS * best.cost)) & worth
    # Only a young fit is stable by chance. Later on, the trust region must be free to narrow.
    unsteered = (lacking | absent & model.unproven.any(-1)) & (model.rounds < TRIAL_ROUNDS)
    adrift = unstable | unsteered & (radius > (1 - SETTLES / model.rounds).clamp(min=SETTLED))
    # A young fit of a window often seems unstable, and haste is ruinous if actions arrive late.
    return lacking, unstable, radius * adrift * (not problem.lasting)


def _at_rest(setup: Setup, rows: Tensor) -> Tensor:
    """`rows` over (ξ, u), as rows over z for a plant whose x has not moved."""
    found = visible(rows, setup.dz, setup.du).clone()
    if setup.windowed:  # the window's first row has the previous u, and then the previous x
        found[..., : setup.dx] += rows[..., setup.dx + setup.du :][..., : setup.dx]
    return found


def _sizes(setup: Setup, model: Model) -> Tensor:
    """A typical size of each of (ξ, u)."""
    x, u, context = (
        model.scale[:, : setup.dx],
        model.scale[:, -setup.du :],
        model.std[:, setup.dz :],
    )
    signals = torch.cat([u, x, context.where(context > 0, 1.0)], -1)
    return torch.cat([x, signals.repeat(1, (setup.states - setup.dx) // signals.shape[-1]), u], -1)
