"""Reads the findings off a state, keeps the events among them, and warns of serious ones once."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._linalg import TINY, diagonal, eye_like, matrix_powers, solve
from ..._warnings import ControlWarning, DivergenceWarning, warn
from .changes import DOUBTS, PINNED, STAYED
from .estimators import wald
from .findings import KINDS, Finding, Journal, describe
from .model import Fit
from .rows import Rows, gather
from .sensors import OUTAGE, Sensors
from .setup import Setup
from .sizes import BLOCK, Sizes
from .state import State
from .state_space import state_space
from .trees import on_members

CODES = list(KINDS)
# Rounds without any effect: while much is at stake, while nothing is, and before the first model
SEARCHED, IDLE, WAITED = 64, 500, 400
EVIDENT = 16.0  # the χ² from which an action's effect has shown
STRANDED = 30.0  # times what the noise costs, by which the cost could fall if x were elsewhere
STUCK = 5  # repeats, from a sensor that was not slow
SPIKES = 2.5  # wild readings lately. One or two may be kicks.
OVERRIDDEN = 3  # rounds in a row, since one or two may be a slow actuator catching up
CLOSINGS = 2.5  # of the trust region lately. One or two may be a changed plant or a poor sample.
DEAR = 0.6  # the share of recent rounds that cost more than the yardstick allows
HIDDEN = 0.3  # the share of an action's response that no matrix A explains
RESPONSE = 32  # rounds of that response
# By which the cost must have grown, in at least so many rises that each outdo the last
CLIMB, FEWEST_RISES = 1e6, 2.5
# Rounds between reviews: an eighth of those played, within these bounds. An upset hastens one.
SOONEST, LATEST = 16, 128
REVIEWED_ROWS = 8192  # that a review looks at, so a large fleet needs only its last few rounds
NAMED = 8  # members in one warning


class Sign(NamedTuple):
    """Each is (learners, copies, channels), where either of the last two may be 1."""

    found: Tensor
    value: Tensor
    serious: Tensor | bool = True


def reviewed(setup: Setup, state: State) -> Journal:
    """The journal, with all that the state shows now."""
    sizes, journal, clock = setup.sizes, state.journal, state.clock.double().view(-1, 1, 1)
    rounds = min(max(REVIEWED_ROWS // sizes.copies, OVERRIDDEN), BLOCK)
    rows = gather(sizes, state.block, torch.full_like(state.clock, rounds), regression=False)
    journal = journal._replace(trend=_trend(journal.trend, rows))
    state = state._replace(journal=journal)
    holds = torch.cat([_effects(sizes, state) < EVIDENT, _is_stranded(sizes, state, rows)], -1)
    since = torch.where(holds, journal.since.minimum(clock), torch.inf)
    idle, stranded = (clock - since).split([sizes.du, 1], -1)
    signs = _of_sensors(state, clock) | _of_the_loop(setup, state, rows, clock, idle, stranded)

    found, value, serious = (journal.until.new_zeros(journal.until.shape) for _ in range(3))
    for code, sign in signs.items():
        copies, channels = sign.found.shape[1:]
        place = slice(None), slice(copies), CODES.index(code), slice(channels)
        found[place], value[place], serious[place] = sign.found, sign.value, sign.serious
    found, clock = found > 0, clock.unsqueeze(-1)
    linger = clock.new_tensor([kind.linger for kind in KINDS.values()]).unsqueeze(-1)
    return journal._replace(
        since=since,
        until=torch.where(found, clock + linger, torch.where(linger > 0, journal.until, -1.0)),
        value=torch.where(found, value, journal.value),
        serious=torch.where(found, serious > 0, journal.serious),
    )


def _of_sensors(state: State, clock: Tensor) -> dict[str, Sign]:
    sensors = state.sensors
    held = (sensors.age > 0) & (sensors.run > 0) & state.exploration.shown.view(-1, 1, 1)
    stuck = held & (
        sensors.run >= torch.where((sensors.gap > 1) | (clock < WAITED / 4), OUTAGE, STUCK)
    )
    return {
        "stuck_sensor": Sign(stuck, sensors.run + 1),
        "wild_sensor": Sign(sensors.spikes > SPIKES, sensors.spikes),
        "missing_sensor": Sign((sensors.age >= OUTAGE) & ~held, sensors.age),
    }


def _of_the_loop(
    setup: Setup, state: State, rows: Rows, clock: Tensor, idle: Tensor, stranded: Tensor
) -> dict[str, Sign]:
    """`idle` and `stranded` are the rounds without an effect, and far from the least cost."""
    sizes, journal = setup.sizes, state.journal

    def wide(values: Tensor) -> Tensor:
        return values.view(-1, 1, 1)

    def event(when: Tensor) -> Sign:
        return Sign(wide(when > journal.reviewed), wide(when).double())

    u = rows.signals[..., sizes.dx : sizes.dz]
    slack = setup.rounding * u.abs() + state.region.least.unsqueeze(2) / 100
    overridden = ((u - rows.asked).abs() > slack).long().cumprod(2).sum(2).double()
    learning = ~wide(state.steering)
    searched = SEARCHED * (1 + sizes.expects_lags)  # behind lags an effect is slow to show
    useless = learning & (idle >= WAITED) | (idle.minimum(stranded) >= searched)
    # Behind lags the onset of a load can fail a few tests by itself.
    refuted = wide(state.region.doubts >= DOUBTS * (1 + (state.fit.order > 0)))
    refuted = refuted & (stranded >= STAYED)
    useless = useless | refuted
    upset_for = (clock - wide(state.revised)) * refuted
    closings, offered = wide(state.region.closings), wide(state.offered)
    worse = (closings > CLOSINGS) | (wide(state.yardstick.dear) > DEAR)
    climbed = journal.trend[..., -1:]
    return _of_lags(sizes, state) | {
        "learning": Sign(learning, clock, False),
        "no_effect": Sign(useless | (idle >= IDLE), idle.maximum(upset_for), useless),
        "pinned": Sign(state.plants.pinned >= PINNED, state.plants.pinned, stranded >= 0),
        "plant_changed": event(state.exploration.since * state.region.earned.flatten(1).any(-1)),
        "unstable": Sign(climbed > CLIMB, climbed),
        "bad_gradient": event(journal.broken),
        "worse_than_fallback": Sign(worse & offered, closings),
        "overridden": Sign(overridden >= OVERRIDDEN, overridden, False),
        "held_back": Sign(worse & ~offered, closings),
        "overflow": event(state.overflowed),
    }


def _effects(sizes: Sizes, state: State, first_lag: int = 0) -> Tensor:
    """The largest χ² with which each action moves some measurement: (learners, 1, du)."""
    fit = state.fit
    rows = torch.arange(first_lag, 1 + int(fit.order.max()), device=fit.noise.device)
    first = 1 + sizes.dx + sizes.signals * rows
    found = [wald(fit.estimate, first + action).amax(-1) for action in range(sizes.du)]
    return torch.stack(found, -1).unsqueeze(1)


def _is_stranded(sizes: Sizes, state: State, rows: Rows) -> Tensor:
    """Whether the cost could fall far along some measurement: (learners, 1, 1)."""
    hessian, dx = state.experts.hessians[:, -1], sizes.dx
    slope = rows.mean(rows.slope) + rows.mean(rows.signals[..., : sizes.dz] - rows.aim) @ hessian
    # The quadratic would give a slope even on the flat side of a one-sided cost.
    slope = slope.abs().minimum(state.cloud.steepness)
    stiffness = diagonal(hessian)[:, None, :dx].clamp(min=0)
    fall = torch.where(stiffness > 0, slope[..., :dx].square() / stiffness, 0.0)
    noise = (stiffness * diagonal(state.fit.noise).unsqueeze(1)).sum(-1, keepdim=True)
    return (fall.amax(-1, keepdim=True) > STRANDED * noise) & (noise > 0)


def _trend(last: Tensor, rows: Rows) -> Tensor:
    """The cost, its rise, and how far the rises have grown while each outdid the last."""
    paid = rows.mean(rows.costs[..., :1])
    before, rose, climbed = last.split(1, -1)
    rise = paid - before
    growth = (rise / rose).clamp(max=CLIMB ** (1 / FEWEST_RISES))
    return torch.cat(
        [paid, rise, torch.where((rise > rose) & (rose > 0), climbed * growth, 1.0)], -1
    )


def _of_lags(sizes: Sizes, state: State) -> dict[str, Sign]:
    fit = state.fit
    lagged = (fit.order > 0) & state.exploration.certain
    if sizes.has_history or not lagged.any():
        return {}
    energy = fit.noise.new_zeros(len(lagged), RESPONSE, sizes.du)
    energy = on_members(lagged, partial(_unexplained, sizes), energy, fit)
    share = (1 - energy[:, :1] / (energy.sum(1, keepdim=True) + TINY)).nan_to_num(0)
    evident = _effects(sizes, state, first_lag=1) > EVIDENT + 2 * fit.order.view(-1, 1, 1)
    hidden = (share > HIDDEN) & evident & lagged.view(-1, 1, 1)
    delay = energy.argmax(1, keepdim=True).double()
    late = hidden & (delay > 0)
    lagging = hidden.any(-1, keepdim=True) & ~late.any(-1, keepdim=True)
    return {"dead_time": Sign(late, delay), "hidden_state": Sign(lagging, share.amax(-1, True))}


def _unexplained(sizes: Sizes, _none: Tensor, fit: Fit) -> Tensor:
    """If x is the whole state, each action's response h follows h[k + 1] = A h[k] for some A.
    This is the energy that the best A leaves in each round: (learners, rounds, du)."""
    dx, order = sizes.dx, int(fit.order.max())
    system = state_space(sizes, order, fit, fit.noise.new_zeros(len(fit.noise), sizes.dc))
    to_x = eye_like(system.transition)[:, :dx] @ system.transition
    steps = matrix_powers(system.transition, RESPONSE, to_x) @ system.move
    pulses = (
        pad(steps, (0, 0, 0, 0, 1, 0)).diff(dim=1).mT / diagonal(fit.noise).sqrt()[:, None, None]
    )
    # The response of an unstable plant is discounted, or its end would outweigh its start.
    size = pulses.square().sum((2, 3)).sqrt() + TINY
    growth = (size[:, -1:] / size[:, : RESPONSE // 2].amax(1, keepdim=True)).clamp(min=1)
    rounds = torch.arange(RESPONSE, dtype=size.dtype, device=size.device)
    pulses = pulses / (growth ** (rounds * 2 / RESPONSE))[..., None, None]
    before, after = pulses[:, :-1].flatten(1, 2), pulses[:, 1:].flatten(1, 2)
    gram = before.mT @ before
    A = solve(gram + (1e-6 * diagonal(gram) + TINY).diag_embed(), before.mT @ after)
    left = torch.cat([pulses[:, :1], pulses[:, 1:] - pulses[:, :-1] @ A.unsqueeze(1)], 1)
    return left.square().sum(-1)


def listed(state: State, journal: Journal) -> Tensor:
    return journal.until >= state.clock.view(-1, 1, 1, 1)


def findings(sizes: Sizes, journal: Journal, chosen: Tensor, batched: bool) -> list[Finding]:
    """The `chosen` entries, the serious ones first. In a fleet, most are about no one copy."""
    entries = chosen.nonzero(), journal.serious[chosen], journal.value[chosen]
    found = []
    for (learner, copy, index, channel), serious, value in zip(
        *(each.tolist() for each in entries), strict=True
    ):
        code = CODES[index]
        named = batched and (sizes.copies == 1 or KINDS[code].of_a_plant)
        found.append(describe(code, serious, learner + copy if named else None, channel, value))
    return sorted(found, key=lambda finding: not finding.serious)


def is_due(state: State, upset: Tensor) -> Tensor:
    """For each learner whose block has just ended, perhaps early on an `upset`."""
    interval = torch.where(upset, SOONEST // 2, (state.clock // 8).clamp(SOONEST, LATEST))
    changed = state.exploration.since > state.journal.reviewed
    changed = changed | (state.region.doubts == DOUBTS)
    return (state.clock - state.journal.reviewed >= interval) | changed


def is_news(before: Sensors, after: Sensors) -> Tensor:
    """Whether a round may have brought each learner a finding about a sensor."""
    long = (after.run == STUCK) & (after.gap <= 1) | (after.age == OUTAGE)
    return (long & (after.age > 0) | (after.spikes > before.spikes)).flatten(1).any(-1)


def review(setup: Setup, state: State, due: Tensor) -> tuple[State, Tensor]:
    """Renew the journal of the learners that are `due`. Also marks what is newly serious."""

    def renewed(state: State) -> State:
        journal = reviewed(setup, state)
        told = journal.told | listed(state, journal) & journal.serious
        return state._replace(journal=journal._replace(told=told, reviewed=state.clock))

    after = on_members(due, renewed, state)
    return after, after.journal.told & ~state.journal.told


def tell(news: list[Finding]) -> None:
    """One warning for each kind."""
    for code in dict.fromkeys(finding.code for finding in news):
        first, *others = (finding for finding in news if finding.code == code)
        members = sorted({other.member or 0 for other in others} - {first.member or 0})
        also = f" So too in members {members[:NAMED]}." if members else ""
        warn(f"{first}{also}", DivergenceWarning if code == "unstable" else ControlWarning)
