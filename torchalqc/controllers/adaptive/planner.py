"""Predictive control, for what the law cannot know: coming costs, forecasts, and limits.

The law is the best plan for the design's quadratic q, so a plan is the moves v that are added to
it. Over all the rounds to come it costs

    Σ vᵀ Λ v + Σ (f − q)(z),

where Λ is the design's stiffness, and the second sum is over the next REACH rounds, whose true
costs f are known. Each round improves the last round's plan, mostly by a single Newton step.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._checks import require_room
from ..._gradients import CostProbe
from ..._linalg import diagonal, eye_like, kron, matrix_powers, running_sum
from . import context, newton
from .clouds import DATA_WIDTH
from .design import REACH
from .law import added_move
from .plants import Plan, lagged_changes
from .riccati import DISCOUNT
from .setup import Setup
from .state import State
from .state_space import state_space

WORTH = 10.0  # rounds of the noise's cost, that a plan must differ from the law by to be kept up
AT_LIMIT = 0.01  # of the way from a limit to the law's action, within which a plan rests on it
SETTLING = 2  # rounds, from which the plan keeps an unstable plant's margins from the limits


class Paths(NamedTuple):
    """Where the law would take each plant. Both are z less the fit's centre, (·, REACH, dz)."""

    expected: Tensor  # as the design expects the context to go
    foretold: Tensor  # what the forecasts add to that


def convolution(responses: Tensor) -> Tensor:
    """From the responses to one input, (learners, REACH, outputs, inputs), to the matrix that takes
    a whole sequence of them to all of the outputs."""
    delayed = pad(responses, (0, 0, 0, 0, REACH - 1, 0)).unfold(1, REACH, 1).flip(-1)
    return delayed.transpose(-2, -1).flatten(3).flatten(1, 2)


def free_paths(setup: Setup, state: State, move: Tensor, forecasts: Tensor | None) -> Paths:
    """Under the law's added `move`. `forecasts` has the shape (learners, copies, rounds, dc)."""
    sizes, fit, design, past = setup.sizes, state.fit, state.design, state.plants.past
    dx, du, dz, order = sizes.dx, sizes.du, sizes.dz, int(fit.order.max())
    size = sizes.features_at(order)
    persistence = context.estimate(sizes, state.context_products, state.moments).persistence
    system = state_space(sizes, order, fit, persistence)
    features = eye_like(system.transition) + system.move @ design.gain[..., :size]
    outputs = matrix_powers(system.transition @ features, REACH, features[:, :dz])

    usual = fit.centre[..., dz:]
    coming = usual.lerp(past.signals[..., dz:], persistence.unsqueeze(1))
    coming = coming if forecasts is None else forecasts[:, :, 0]
    signals = torch.cat([state.sensors.estimate, past.signals[..., dx:dz], coming], -1)
    start = torch.cat([signals - fit.centre, lagged_changes(past, signals, setup.rates)], -1)
    lasting = running_sum(design.responses, 1)
    load = fit.drift - state.law.bias
    delayed = pad(lasting[:, :-1, :, du:], (0, 0, 0, 0, 1, 0))  # a load shows in the next round
    to_path = torch.cat([outputs, lasting[..., :du], delayed], -1).flatten(1, 2).mT
    expected = (torch.cat([start[..., :size], move, load], -1) @ to_path).unflatten(-1, (REACH, dz))
    if forecasts is None:
        return Paths(expected, torch.zeros_like(expected))

    rounds = torch.arange(REACH, device=forecasts.device).clamp(max=forecasts.shape[2] - 1)
    known = forecasts[:, :, rounds] - usual.unsqueeze(2)
    news = pad(known[:, :, 1:] - persistence[:, None, None] * known[:, :, :-1], (0, 0, 1, 0))
    foretold = news.flatten(2) @ convolution(outputs @ system.news).mT
    return Paths(expected, foretold.view_as(expected))


def improve(
    setup: Setup, state: State, cost: CostProbe, forecasts: Tensor | None, chosen: Tensor
) -> tuple[State, Tensor]:
    """Plan for the `chosen` plants, and add the first move to their next action. Also returns the
    cost about the plan, for each plant."""
    sizes, plants, design, options = setup.sizes, state.plants, state.design, state.options
    dx, du, dz, count = sizes.dx, sizes.du, sizes.dz, sizes.learners * sizes.copies
    require_room("the planner", count * REACH**2 * du * (dz + 2 * du), "lower batch or du")
    move, slope = added_move(sizes, state.fit, design, plants.target, state.law.bias)
    paths = free_paths(setup, state, move, forecasts)

    weights = DISCOUNT ** torch.arange(REACH, dtype=move.dtype, device=move.device).unsqueeze(-1)
    forced = convolution(design.responses[..., :du]).unflatten(1, (REACH, dz))
    weighed = (forced * weights.unsqueeze(-1)).flatten(1, 2)
    curvature = kron(weights[:, 0].diag(), 2 * design.stiffness)
    curvature = curvature - weighed.mT @ (design.hessian.unsqueeze(1) @ forced).flatten(1, 2)
    slopes = paths.expected @ design.hessian.unsqueeze(1) + slope.unsqueeze(2)
    pull = -slopes.flatten(2) @ weighed
    if setup.moves_cost and forecasts is not None:
        by_plan = pad(forced[:, :, dx:], (0, 0, 0, 0, 1, 0)).diff(dim=1).flatten(1, 2)
        by_news = pad(paths.foretold[..., dx:], (0, 0, 1, 0)).diff(dim=2)
        pull = (
            pull + (2 * weights * options.move_weight.unsqueeze(1) * by_news).flatten(2) @ by_plan
        )

    # The cost is averaged over the noise, which smooths its kinks.
    to_noise = design.responses[..., du:]
    variance = diagonal((to_noise @ state.fit.noise.unsqueeze(1) @ to_noise.mT).sum(1))
    span = state.cloud.span.maximum(DATA_WIDTH * state.cloud.width)
    width = variance.sqrt().unsqueeze(1).clamp(DATA_WIDTH * span, state.cloud.width.maximum(span))
    margin = state.law.margins.size * (torch.arange(REACH, device=move.device) >= SETTLING)[:, None]

    def each(values: Tensor) -> Tensor:
        """A learner's `values` for each of its plants."""
        return values.unsqueeze(1).expand(-1, sizes.copies, *values.shape[1:]).flatten(0, 1)

    problem = newton.Problem(
        cost=cost,
        free=(paths.expected + paths.foretold).flatten(0, 1) + each(state.fit.centre[..., :dz]),
        forced=each(forced),
        curvature=each(curvature),
        pull=pull.view(count, -1, 1),
        weights=weights,
        low=each(options.low + margin),
        high=each(options.high - margin),
        rate=each(options.rate_limits) if setup.rate_limited else None,
        last=plants.past.signals[..., dx:dz].reshape(count, 1, du),
        width=each(width),
        span=each(span.hypot(width)),
        usual=each(design.price.unsqueeze(-1)),
    )
    plan = state.plan
    later = torch.cat([plan.moves[:, :, 1:] - move.unsqueeze(2), 0 * plan.moves[:, :, :1]], 2)
    damping = torch.cat([plan.damping[:, :, 1:], plan.damping[:, :, -1:]], 2)
    resumed = (plan.active & chosen)[..., None, None]
    start = newton.Iterate(
        (later * resumed).reshape(count, -1, 1), (damping * resumed).flatten(0, 1)
    )
    found, paid = newton.minimise(problem, start, chosen.view(count, 1, 1))

    v = found.moves.view_as(plan.moves)
    worth = (v @ design.stiffness.unsqueeze(1) * v).sum((2, 3)) > WORTH * design.price.unsqueeze(-1)
    # Where the law would pass a limit and the plan rests on it, the clip is enough. An action that
    # was aimed at the limit would leave it on every other noise.
    by_law = problem.free[:, 0, dx:].view_as(plants.low)
    clipped = by_law.clamp(options.low, options.high)
    resting = (by_law + v[:, :, 0] - clipped).abs() < AT_LIMIT * (by_law - clipped).abs()
    probes = (plants.probes[0] + v[:, :, 0] * ~resting, *plants.probes[1:])
    plan = Plan(v + move.unsqueeze(2), found.damping.view_as(plan.damping), chosen, worth)
    return state._replace(plants=plants._replace(probes=probes), plan=plan), paid
