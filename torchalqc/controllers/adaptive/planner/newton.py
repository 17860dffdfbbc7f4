"""Newton's method on a plan, for a cost of which only gradients can be read.

The cost is averaged over the noise, which smooths its kinks. Each step solves a quadratic program
within the limits, and a line search guards it. Curvature that a step runs into, such as that of a
kink or a soft limit, damps the next ones.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ...._linalg import TINY, apply, diagonal, times_column
from ....nn import program
from ..clouds import stein_hessian
from ..common import Known
from .prediction import JITTER, Prediction

FRACTIONS = (0.0, 1.0, 0.5, 0.15, 0.02)  # of the step, which the line search tries
REACH = 6.0  # spans that a step may go where the cost is flat, by Levenberg-Marquardt damping
FADING = 0.7  # of the damping, from step to step
PENALTY = 2.0  # times its multiplier, the line search's penalty for breaking a limit (Powell)
# One step a round is enough while the plan only has to follow the noise. More are taken while the
# quadratic model misjudges a step by more than this share of what the noise costs over the plan.
TOLERANCE, MOST_STEPS = 0.5, 12


class Gradients(Protocol):
    def gradients(self, points: Tensor) -> tuple[Tensor, Tensor]: ...


class Iterate(NamedTuple):
    path: Tensor  # z at each knot: (batch, knots, dz)
    damping: Tensor  # of the same shape
    pull: Tensor  # the gradient in v of the penalty on model error


class Problem(NamedTuple):
    cost: Gradients
    model: Prediction
    known: Known
    rounds: Tensor  # that each knot stands for: (knots, 1)
    draws: Tensor  # standard normal: (knots, draws, dz)
    width: Tensor  # of the noise in z: (batch, 1, dz)
    span: Tensor  # that joined with the data's deviation
    usual: Tensor  # what the noise costs a round, by the base gain's design: (batch, 1)
    wanted: Tensor  # whose plan may change: (batch, 1, 1)


class Readings(NamedTuple):
    """The cost about some paths. The batch comes last, which is quickest when z is short."""

    values: Tensor  # (knots, paths, draws, batch)
    slopes: Tensor  # (dz, knots, paths, draws, batch)

    def means(self) -> tuple[Tensor, Tensor]:
        """Over the draws: (batch, knots, paths) and (batch, knots, paths, dz)."""
        return self.values.mean(2).permute(2, 0, 1), self.slopes.mean(3).permute(3, 1, 2, 0)

    def deviation(self) -> Tensor:
        """Of the cost over the draws about the first path: (batch, knots)."""
        values = self.values[:, 0]  # `std` along this axis is six times as slow
        centred = values - values.mean(1, keepdim=True)
        return (centred.square().sum(1) / (values.shape[1] - 1)).sqrt().T


def minimise(problem: Problem, start: Iterate) -> tuple[Iterate, Tensor]:
    """The improved plan, and the cost about the first one: (points, batch)."""
    now, unsettled, values = _step(problem, start)
    for _ in range(MOST_STEPS - 1):
        if unsettled.is_cpu and not unsettled.any():  # a look that costs nothing there
            break
        now, unsettled, _ = _step(problem._replace(wanted=unsettled), now)
    return now, values.flatten(0, 2)


def _step(problem: Problem, now: Iterate) -> tuple[Iterate, Tensor, Tensor]:
    """The next iterate, whether it needs another step, and the cost about this one."""
    model, rounds, width, path = problem.model, problem.rounds, problem.width, now.path
    noise = (
        problem.draws.permute(2, 0, 1).unsqueeze(-1)
        * (width * problem.wanted).permute(2, 1, 0)[:, None]
    )
    here = _read(problem.cost, path.unsqueeze(2), noise)
    value, slope = here.means()
    slope = slope[:, :, 0].contiguous()
    moment = problem.draws.mT @ here.slopes[:, :, 0] / problem.draws.shape[1]
    local = stein_hessian(moment.permute(3, 1, 2, 0).contiguous(), width.unsqueeze(1))
    diagonal(local).clamp_(min=0)
    damping = FADING * now.damping
    least = slope.abs() / (REACH * problem.span) - diagonal(local)
    curvature = local + damping.maximum(least).diag_embed()
    step, turn, extra = _solve(problem, now, slope, curvature)

    fractions = step.new_tensor(FRACTIONS)
    move = times_column(model.forced, step).view_as(path)
    moves = move.unsqueeze(2) * fractions[1:, None]
    tried, turned = _read(problem.cost, path.unsqueeze(2) + moves, noise).means()
    paid = (torch.cat([value, tried], 2) * rounds).sum(1)
    merit = paid + extra
    fraction = fractions[merit.where(merit.isfinite(), torch.inf).argmin(-1)].view(-1, 1, 1)

    foreseen = ((slope + apply(curvature, move) / 2) * move * rounds).sum((1, 2))
    usual = ((here.deviation() + problem.usual) @ rounds)[:, 0]
    unsettled = ~((paid[:, 1] - paid[:, 0] - foreseen).abs() <= TOLERANCE * usual)
    # The secant of the change in slope that the local curvature did not foresee
    unforeseen = turned - slope.unsqueeze(2) - moves @ local
    secant = unforeseen * moves / (moves.square() + width.unsqueeze(1).square())
    damping = damping.fmax(secant.amax(2)).where(problem.wanted, now.damping)
    then = Iterate(path + fraction * move, damping, now.pull + fraction * turn)
    return then, unsettled.view(-1, 1, 1) & problem.wanted, here.values


def _read(cost: Gradients, paths: Tensor, noise: Tensor) -> Readings:
    """At `paths`, (batch, knots, paths, dz), plus `noise`, (dz, knots, draws, batch)."""
    points = paths.permute(3, 1, 2, 0).contiguous().unsqueeze(3) + noise.contiguous().unsqueeze(2)
    values, slopes = cost.gradients(points.flatten(1, 3).permute(1, 2, 0))
    return Readings(values.view(points.shape[1:]), slopes.permute(2, 0, 1).reshape(points.shape))


def _solve(
    problem: Problem, now: Iterate, slope: Tensor, curvature: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The step in v, what it adds to `pull`, and what each fraction of it adds to the merit for
    model error and for broken limits."""
    model, pull = problem.model, now.pull
    forced = model.forced.unflatten(1, now.path.shape[1:])
    caution = model.caution[..., -pull.shape[1] :]
    rounds = problem.rounds
    gradient, hessian = program.condense(forced, slope * rounds, curvature * rounds.unsqueeze(-1))
    gradient, hessian = gradient + pull, hessian + caution
    diagonal(hessian).mul_(1 + JITTER).add_(TINY)
    rows, low, high = _constraints(forced, now.path, problem.known)
    step, forces = program.solve(hessian, gradient * problem.wanted, rows, low, high)
    # A cost that is not convex can leave no Newton step to take.
    step = step.where(step.isfinite().all(1, keepdim=True) & problem.wanted, 0.0)
    turn, fractions = times_column(caution, step), step.new_tensor(FRACTIONS)
    extra = (step.mT @ (pull + turn * fractions / 2))[:, 0] * fractions
    if rows is not None:
        reached = times_column(rows, step) * fractions
        extra += PENALTY * (forces * (reached - reached.clamp(low, high)).abs()).sum(1)
    return step, turn, extra


def _constraints(
    forced: Tensor, path: Tensor, known: Known
) -> tuple[Tensor | None, Tensor, Tensor]:
    """The limits and the rate limits, as low ≤ rows · step ≤ high."""
    du = known.low.shape[-1]
    action, response = path[..., -du:], forced[:, :, -du:]
    bounds = [(response, known.low.unsqueeze(1) - action, known.high.unsqueeze(1) - action)]
    if known.rate_limited:
        move, rate = action - path[..., -2 * du : -du], known.rate.unsqueeze(1)
        moving = (response - forced[:, :, -2 * du : -du], -rate - move, rate - move)
        bounds = [*bounds, moving] if known.limited else [moving]
    rows, low, high = (torch.cat(parts, 1).flatten(1, 2) for parts in zip(*bounds, strict=True))
    return rows if known.limited or known.rate_limited else None, low[..., None], high[..., None]
