"""The core of both planners: a Newton step on a plan, within its limits.

`condense` turns a quadratic model of each round's cost into one of the plan. `solve` then minimises
that, by a fixed number of Mehrotra's interior-point steps. On the CPU it first makes a few guesses
at which bounds are met, and those usually give the exact answer.
"""

import torch
from torch import Tensor

from .._linalg import TINY, diagonal, product, root, times_column
from .part import EVERYONE

STEPS = 8
GUESSES, EXACT = 4, 1e-8  # of the active set, and the share of the worst violation that may be left
FURTHEST = 1e4  # a bound further off than this many times the worst violation is as good as absent
SOFTNESS = 1e-10  # how far a bound gives under a unit of force, so that conflicting ones can meet
SOLVED = 1e-20  # the gap from which further steps would only meet rounding
TO_BOUNDARY = 0.99  # the share of the way that a step may go


def condense(forced: Tensor, slope: Tensor, curvature: Tensor) -> tuple[Tensor, Tensor]:
    """The gradient (a column) and the Hessian in the plan v, where z = free + `forced` · v.

    All three lead with (batch, rounds), and `slope` and `curvature` are the cost's in z.
    """
    flat = forced.flatten(1, 2).mT
    gradient = times_column(flat, slope.reshape(len(flat), -1, 1))
    return gradient, flat @ product(curvature, forced).flatten(1, 2)


def solve(
    hessian: Tensor,
    gradient: Tensor,
    rows: Tensor | None,
    low: Tensor,
    high: Tensor,
    steps: int = STEPS,
) -> tuple[Tensor, Tensor]:
    """Minimise ½ dᵀ hessian d + gradientᵀ d, subject to low ≤ rows · d ≤ high.

    Vectors are columns. Returns d, and the size of each row's multiplier.
    """
    lower = root(hessian)
    free = _solved(lower, -gradient)
    if rows is None:
        return free, torch.zeros_like(low)
    reached = times_column(rows, free)
    slack = torch.cat([high - reached, reached - low], 1)
    violated = (slack < 0).any(1, keepdim=True)
    # On the CPU it costs nothing to look, and only those who break a bound are worked on.
    members = violated.flatten().nonzero()[:, 0] if violated.is_cpu else EVERYONE
    change, forces = torch.zeros_like(free), torch.zeros_like(reached)
    if len(slack := slack[members]):
        change[members], forces[members] = _correction(lower[members], rows[members], slack, steps)
    return free + change.where(violated, 0.0), forces.where(violated, 0.0)


def _solved(lower: Tensor, column: Tensor) -> Tensor:
    """As `torch.cholesky_solve`, which would first copy the factor."""
    half = torch.linalg.solve_triangular(lower, column, upper=False)
    return torch.linalg.solve_triangular(lower.mT, half, upper=True)


def _correction(lower: Tensor, rows: Tensor, slack: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """From the free optimum, where the bounds have this `slack`, to the best point within them."""
    # With x = lowerᵀ (d − free), this is the least ‖x‖ within the bounds, and has no units.
    normals = torch.linalg.solve_triangular(lower, rows.mT, upper=False).mT
    length = torch.linalg.vector_norm(normals, dim=-1, keepdim=True) + TINY
    slack = slack / length.repeat(1, 2, 1)
    unit = slack.amin(1, keepdim=True).neg_().clamp_(min=TINY)
    normals, bounds = normals / length, (slack / unit).clamp_(max=FURTHEST)
    if normals.is_cpu:
        x, forces, found = _guessed(normals, bounds)
        if not found.all():
            x[~found], forces[~found] = _least_distance(normals[~found], bounds[~found], steps)
    else:
        x, forces = _least_distance(normals, bounds, steps)
    change = torch.linalg.solve_triangular(lower.mT, x * unit, upper=True)
    return change, forces * unit / length


def _guessed(normals: Tensor, bounds: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """As `_least_distance` by the primal-dual active-set method, and for whom that has worked."""
    high, low = bounds[:, : normals.shape[1]], -bounds[:, normals.shape[1] :]
    gram, trial = normals @ normals.mT, torch.zeros_like(high)
    edge = trial.clamp(low, high)
    for _ in range(GUESSES):
        active = (edge != trial).to(gram.dtype)
        system = gram * active * active.mT
        diagonal(system).add_(1 - active[..., 0] + SOFTNESS)
        forces = -_solved(root(system), edge * active)
        reached = -times_column(gram, forces)
        trial = reached + forces
        edge = trial.clamp(low, high)
        found = (edge - reached).abs().amax((1, 2)) < EXACT
        if found.all():
            break
    return -times_column(normals.mT, forces), forces.abs(), found


def _least_distance(normals: Tensor, bounds: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """The least ‖x‖ with (normals, −normals) · x ≤ bounds, and each row's multiplier λ in size."""
    count = normals.shape[1]

    def reached(x: Tensor) -> Tensor:
        above = times_column(normals, x)
        return torch.cat([above, -above], 1)

    def pushed(forces: Tensor) -> Tensor:
        return times_column(normals.mT, forces[:, :count] - forces[:, count:])

    x = bounds.new_zeros(len(bounds), normals.shape[-1], 1)
    slack = bounds.abs().add_(0.1)
    force = slack.clamp(min=1).reciprocal_()
    for _ in range(steps):
        gap = (slack * force).mean(1, keepdim=True)
        if gap.is_cpu and not (gap > SOLVED).any():
            break
        give = torch.add(slack, force, alpha=SOFTNESS)
        stiffness = force / give
        system = normals.mT @ (normals * (stiffness[:, :count] + stiffness[:, count:]))
        diagonal(system).add_(1)
        lower = root(system)
        dual = x + pushed(force)
        primal = (give - bounds + reached(x)).sub_(force, alpha=2 * SOFTNESS)
        aim = torch.zeros_like(slack)
        for corrected in (False, True):
            # Newton's step toward slack · λ = aim
            pull = (aim / force - slack + primal).mul_(stiffness)
            dx = -_solved(lower, dual + pushed(pull))
            dforce = torch.addcmul(pull, stiffness, reached(dx))
            dslack = (aim - slack * dforce).div_(force).sub_(slack)
            fastest = torch.minimum(dslack / slack, dforce / force).amin(1, keepdim=True)
            length = TO_BOUNDARY / fastest.neg_().clamp_(min=TO_BOUNDARY)
            if not corrected:
                left = (slack.addcmul(length, dslack) * force.addcmul(length, dforce)).mean(1, True)
                aim = (left / gap).pow_(3).mul_(gap) - dslack * dforce
        length = length.where(gap > SOLVED, 0.0)
        x, slack, force = (
            v.addcmul(length, d) for v, d in ((x, dx), (slack, dslack), (force, dforce))
        )
    return x, force[:, :count] + force[:, count:]
