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
    # With no context some responses are empty, and torch 2.6 cannot pad those.
    before = responses.new_zeros(len(responses), REACH - 1, *responses.shape[2:])
    delayed = torch.cat([before, responses], 1).unfold(1, REACH, 1).flip(-1)
    return delayed.transpose(-2, -1).flatten(3).flatten(1, 2)


class Tables(NamedTuple):
    """What holds for every plan of a block. Each leads with (learners,)."""

    persistence: Tensor  # (dc,): of the context
    to_path: Tensor  # (features + du + dx, REACH · dz): from the start, an added move and a load
    to_news: Tensor  # (REACH · dc, REACH · dz): from surprises in the context
    weights: Tensor  # (REACH, 1) for all learners: the discounts
    forced: Tensor  # (REACH, dz, REACH · du): the response to the plan's moves
    weighed: Tensor  # (REACH · dz, REACH · du): the same, discounted
    curvature: Tensor  # (REACH · du, REACH · du): the design's in the moves, less that of its cost
    variance: Tensor  # (dz,): that the noise gives z


def tables_of(setup: Setup, state: State) -> Tables:
    sizes, fit, design = setup.sizes, state.fit, state.design
    du, dz, order = sizes.du, sizes.dz, int(fit.order.max())
    numbers = sizes.learners * sizes.copies * REACH**2 * du * (dz + 2 * du)
    require_room("the planner", numbers, "lower batch or du")
    persistence = context.estimate(sizes, state.context_products, state.moments).persistence
    system = state_space(sizes, order, fit, persistence)
    gain = design.gain[..., : sizes.features_at(order)]
    features = eye_like(system.transition) + system.move @ gain
    outputs = matrix_powers(system.transition @ features, REACH, features[:, :dz])
    lasting = running_sum(design.responses, 1)
    delayed = pad(lasting[:, :-1, :, du:], (0, 0, 0, 0, 1, 0))  # a load shows in the next round

    weights = DISCOUNT ** torch.arange(REACH, dtype=gain.dtype, device=gain.device).unsqueeze(-1)
    forced = convolution(design.responses[..., :du]).unflatten(1, (REACH, dz))
    weighed = (forced * weights.unsqueeze(-1)).flatten(1, 2)
    of_its_cost = weighed.mT @ (design.hessian.unsqueeze(1) @ forced).flatten(1, 2)
    to_noise = design.responses[..., du:]
    return Tables(
        persistence=persistence,
        to_path=torch.cat([outputs, lasting[..., :du], delayed], -1).flatten(1, 2).mT,
        to_news=convolution(outputs @ system.news).mT,
        weights=weights,
        forced=forced,
        weighed=weighed,
        curvature=kron(weights[:, 0].diag(), 2 * design.stiffness) - of_its_cost,
        variance=diagonal((to_noise @ fit.noise.unsqueeze(1) @ to_noise.mT).sum(1)),
    )


def free_paths(
    setup: Setup, state: State, tables: Tables, move: Tensor, forecasts: Tensor | None
) -> Paths:
    """Under the law's added `move`. `forecasts` has the shape (learners, copies, rounds, dc)."""
    sizes, fit, past, persistence = setup.sizes, state.fit, state.plants.past, tables.persistence
    dx, dz, size = sizes.dx, sizes.dz, tables.to_path.shape[1] - sizes.dz
    usual = fit.centre[..., dz:]
    coming = usual.lerp(past.signals[..., dz:], persistence.unsqueeze(1))
    coming = coming if forecasts is None else forecasts[:, :, 0]
    signals = torch.cat([state.sensors.estimate, past.signals[..., dx:dz], coming], -1)
    start = torch.cat([signals - fit.centre, lagged_changes(past, signals, setup.rates)], -1)
    inputs = torch.cat([start[..., :size], move, fit.drift - state.law.bias], -1)
    expected = (inputs @ tables.to_path).unflatten(-1, (REACH, dz))
    if forecasts is None:
        return Paths(expected, torch.zeros_like(expected))

    rounds = torch.arange(REACH, device=forecasts.device).clamp(max=forecasts.shape[2] - 1)
    known = forecasts[:, :, rounds] - usual.unsqueeze(2)
    news = pad(known[:, :, 1:] - persistence[:, None, None] * known[:, :, :-1], (0, 0, 1, 0))
    foretold = news.flatten(2) @ tables.to_news
    return Paths(expected, foretold.view_as(expected))


def improve(
    setup: Setup,
    state: State,
    tables: Tables,
    cost: CostProbe,
    forecasts: Tensor | None,
    chosen: Tensor,
) -> tuple[State, Tensor]:
    """Plan for the `chosen` plants, and add the first move to their next action. Also returns the
    cost about the plan, for each plant."""
    sizes, plants, design, options = setup.sizes, state.plants, state.design, state.options
    dx, du, dz, count = sizes.dx, sizes.du, sizes.dz, sizes.learners * sizes.copies
    move, slope = added_move(sizes, state.fit, design, plants.target, state.law.bias)
    paths = free_paths(setup, state, tables, move, forecasts)

    weights, forced = tables.weights, tables.forced
    slopes = paths.expected @ design.hessian.unsqueeze(1) + slope.unsqueeze(2)
    pull = -slopes.flatten(2) @ tables.weighed
    if setup.moves_cost and forecasts is not None:
        by_plan = pad(forced[:, :, dx:], (0, 0, 0, 0, 1, 0)).diff(dim=1).flatten(1, 2)
        by_news = pad(paths.foretold[..., dx:], (0, 0, 1, 0)).diff(dim=2)
        pull = (
            pull + (2 * weights * options.move_weight.unsqueeze(1) * by_news).flatten(2) @ by_plan
        )

    # The cost is averaged over the noise, which smooths its kinks.
    span = state.cloud.span.maximum(DATA_WIDTH * state.cloud.width)
    width = (
        tables.variance.sqrt()
        .unsqueeze(1)
        .clamp(DATA_WIDTH * span, state.cloud.width.maximum(span))
    )
    margin = state.law.margins.size * (torch.arange(REACH, device=move.device) >= SETTLING)[:, None]

    def each(values: Tensor) -> Tensor:
        """A learner's `values` for each of its plants."""
        return values.unsqueeze(1).expand(-1, sizes.copies, *values.shape[1:]).flatten(0, 1)

    problem = newton.Problem(
        cost=cost,
        free=(paths.expected + paths.foretold).flatten(0, 1) + each(state.fit.centre[..., :dz]),
        forced=each(forced),
        curvature=each(tables.curvature),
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
