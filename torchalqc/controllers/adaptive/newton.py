"""Newton's method on a plan, for a cost of which only gradients can be read.

Each step solves a quadratic program within the limits, and a line search guards it. Curvature that
a step runs into, such as that of a kink or a soft limit, damps the next ones.
"""

from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from ..._gradients import CostProbe
from ..._linalg import TINY, apply, diagonal, symmetric, times_column
from ...nn import program
from ..base import UNLIMITED
from .clouds import whitened
from .trees import choose

FEWEST_PAIRS = 6  # of mirrored draws in each round, and at least one for each coordinate
FRACTIONS = (0.0, 1.0, 0.5, 0.15, 0.02)  # of the step, which the line search tries
REACH = 6.0  # spans that a step may go where the cost is flat, by Levenberg-Marquardt damping
FADING = 0.7  # of the damping, from step to step
PENALTY = 2.0  # times its multiplier, the line search's penalty for breaking a limit (Powell)
JITTER = 1e-10  # of a diagonal, so that its matrix is definite after rounding
# One step a round is enough while the plan only has to follow the noise. More are taken while the
# quadratic model misjudges a step by more than this share of what the noise costs over the plan.
TOLERANCE, MOST_STEPS = 0.5, 12
EXACT = 1e-3  # and below this share the model is taken to be right


class Problem(NamedTuple):
    """Minimise Σ weights · cost(z) + ½ vᵀ curvature v + pullᵀ v, where z = free + forced · v.

    All of the tensors but `weights` lead with (plants,).
    """

    cost: CostProbe  # of points whose first axis runs through the rounds, each as often
    free: Tensor  # (rounds, dz)
    forced: Tensor  # (rounds, dz, moves)
    curvature: Tensor  # (moves, moves)
    pull: Tensor  # (moves, 1)
    weights: Tensor  # (rounds, 1)
    low: Tensor  # (rounds, du)
    high: Tensor
    rate: Tensor | None  # (1, du)
    last: Tensor  # (1, du): the action in force
    width: Tensor  # (1, dz): over which the cost is averaged
    span: Tensor  # (1, dz): how far z has ranged
    usual: Tensor  # (1,): what the noise costs in a round


class Iterate(NamedTuple):
    moves: Tensor  # (plants, moves, 1): v
    damping: Tensor  # (plants, rounds, dz)


class Bounds(NamedTuple):
    """low ≤ rows · step ≤ high, with the size of each row's multiplier."""

    rows: Tensor
    low: Tensor
    high: Tensor
    forces: Tensor


@cache
def _draws(rounds: int, dz: int, device: torch.device) -> Tensor:
    return whitened(rounds, max(FEWEST_PAIRS, dz + 1), dz).to(device)


def minimise(problem: Problem, start: Iterate, wanted: Tensor) -> tuple[Iterate, Tensor]:
    """The improved plan of the `wanted` plants, and each one's sum of costs about the first."""
    now, unsettled, paid = _step(problem, start, wanted)
    for _ in range(MOST_STEPS - 1):
        if not unsettled.any():
            break
        now, unsettled, _ = _step(problem, now, unsettled)
    return now, paid


def _step(problem: Problem, now: Iterate, wanted: Tensor) -> tuple[Iterate, Tensor, Tensor]:
    """The next iterate, whether it needs another step, and the cost about this one."""
    weights, width, forced = problem.weights, problem.width, problem.forced.flatten(1, 2)
    path = problem.free + times_column(forced, now.moves).view_as(problem.free)
    path = torch.where(wanted, path, problem.free[:, :1].nan_to_num(0, 0, 0))
    draws = _draws(*path.shape[1:], path.device)
    noise = draws * (width * wanted).unsqueeze(1)
    values, slopes = _read(problem.cost, path.unsqueeze(2), noise)
    value, slope = values.mean(3), slopes.mean(3)[:, :, 0]
    local = symmetric(draws.mT @ slopes[:, :, 0] / (draws.shape[1] * width.unsqueeze(-1)))
    local = local + (-diagonal(local)).clamp(min=0).diag_embed()
    damping = FADING * now.damping
    least = slope.abs() / (REACH * problem.span) - diagonal(local)
    curvature = local + damping.maximum(least).diag_embed()
    pull = problem.pull + times_column(problem.curvature, now.moves)
    step, bounds = _solve(problem, pull, path, slope, curvature, wanted)

    move = times_column(forced, step).view_as(path)
    foreseen = ((slope + apply(curvature, move) / 2) * move * weights).sum((1, 2))
    scatter = (values[:, :, 0] - value).square().mean(-1).sqrt()
    usual = ((scatter + problem.usual) @ weights)[:, 0]
    before = (value * weights).sum((1, 2))
    after = (_values(problem.cost, (path + move).unsqueeze(2), noise) * weights).sum((1, 2))
    misjudged = (after - before - foreseen).abs()
    # Where the cost is the quadratic that was read, the whole step needs no line search.
    doubtful = ~(misjudged <= EXACT * usual).view(-1, 1, 1) & wanted
    whole = Iterate(now.moves + step, torch.where(wanted, damping, now.damping))
    if not doubtful.any():
        return whole, doubtful, before

    fractions = step.new_tensor(FRACTIONS)
    moves = move.unsqueeze(2) * fractions[1:, None]
    tried, turned = (each.mean(3) for each in _read(problem.cost, path.unsqueeze(2) + moves, noise))
    paid = (torch.cat([value, tried], 2) * weights).sum(1)
    merit = (paid + _extra(problem, pull, step, bounds)).nan_to_num(torch.inf, torch.inf, torch.inf)
    fraction = fractions[merit.argmin(-1)].view(-1, 1, 1)
    # The secant of the change in slope that the local curvature did not foresee
    unforeseen = turned - slope.unsqueeze(2) - moves @ local
    secant = unforeseen * moves / (moves.square() + width.unsqueeze(1).square())
    searched = Iterate(
        now.moves + fraction * step, damping.fmax(secant.amax(2)).nan_to_num(0, 0, 0)
    )
    unsettled = (misjudged > TOLERANCE * usual).view(-1, 1, 1) & wanted
    return choose(doubtful.view(-1), searched, whole), unsettled, before


def _points(paths: Tensor, noise: Tensor) -> Tensor:
    return (paths.unsqueeze(3) + noise.unsqueeze(2)).movedim(0, -2)


def _values(cost: CostProbe, paths: Tensor, noise: Tensor) -> Tensor:
    """Their mean over the draws: (plants, rounds, paths)."""
    points = _points(paths, noise)
    return cost.values(points.flatten(0, 2)).view(points.shape[:-1]).mean(2).movedim(-1, 0)


def _read(cost: CostProbe, paths: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The values and the slopes, which lead with (plants, rounds, paths, draws)."""
    points = _points(paths, noise)
    values, slopes = cost.gradients(points.flatten(0, 2))
    return values.view(points.shape[:-1]).movedim(-1, 0), slopes.view(points.shape).movedim(-2, 0)


def _solve(
    problem: Problem, pull: Tensor, path: Tensor, slope: Tensor, curvature: Tensor, wanted: Tensor
) -> tuple[Tensor, Bounds]:
    """The step in v, and the bounds that it has met."""
    weights = problem.weights
    gradient, hessian = program.condense(
        problem.forced, slope * weights, curvature * weights.unsqueeze(-1)
    )
    hessian = hessian + problem.curvature
    hessian = hessian + (JITTER * diagonal(hessian) + TINY).diag_embed()
    rows, low, high = _constraints(problem, path, wanted)
    step, forces = program.solve(hessian, (gradient + pull) * wanted, rows, low, high)
    # A cost that is not convex can leave no Newton step to take.
    step = torch.where(step.isfinite().all(1, keepdim=True) & wanted, step, 0.0)
    return step, Bounds(rows, low, high, forces)


def _extra(problem: Problem, pull: Tensor, step: Tensor, bounds: Bounds) -> Tensor:
    """What each fraction of the `step` adds to the merit, beside the cost."""
    turn, fractions = times_column(problem.curvature, step), step.new_tensor(FRACTIONS)
    extra = (step.mT @ (pull + turn * fractions / 2))[:, 0] * fractions
    reached = times_column(bounds.rows, step) * fractions
    broken = (reached - reached.clamp(bounds.low, bounds.high)).abs()
    return extra + PENALTY * (bounds.forces * broken).sum(1)


def _constraints(problem: Problem, path: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The limits and the rate limits, as low ≤ rows · step ≤ high."""
    du = problem.low.shape[-1]
    action, response = path[..., -du:], problem.forced[:, :, -du:]
    bounds = [(response, problem.low - action, problem.high - action)]
    if problem.rate is not None:
        move = action.diff(dim=1, prepend=problem.last)
        moving = response.diff(dim=1, prepend=torch.zeros_like(response[:, :1]))
        bounds.append((moving, -problem.rate - move, problem.rate - move))
    rows, low, high = (torch.cat(parts, 1).flatten(1, 2) for parts in zip(*bounds, strict=True))
    low = torch.where(wanted, low.unsqueeze(-1).clamp(min=-UNLIMITED), -UNLIMITED)
    return rows, low, torch.where(wanted, high.unsqueeze(-1).clamp(max=UNLIMITED), UNLIMITED)
