"""The first clock. A round reads the cost once, gates the reading, and records a row."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._gradients import CostProbe, Scrutiny
from ..._linalg import largest
from ..base import round_inward
from ..learner import LARGEST_INPUT
from . import aims, blocks, clouds, diagnosis, margins, sensors
from .clouds import Reading
from .law import Decision, act
from .plants import Past, Plants, lagged_changes, within_reach
from .rows import COSTS, Block
from .sensors import Screened
from .setup import Setup
from .sizes import BLOCK
from .state import State
from .timetable import Timetable
from .trees import choose

JUMP = 10.0  # widths of the cloud, by which the aim moves when a setpoint has changed

Run = Callable[..., Any]  # calls a pure function on its arguments, perhaps compiled


class Costs(NamedTuple):
    now: CostProbe
    coming: CostProbe | None  # the last one that is known ahead, which is taken to last
    scrutiny: Scrutiny  # which both report to

    @property
    def followed(self) -> CostProbe:
        return self.now if self.coming is None else self.coming


class Look(NamedTuple):
    """All that a round has read of the costs."""

    draws: Tensor  # the cloud's standard normal numbers
    reading: Reading
    values: Tensor  # (learners, copies, COSTS): of this round's cost, the real one first
    step: Tensor | None  # of the aim, if the cost that was read is a coming one


class Outcome(NamedTuple):
    """The masks are (learners, copies), and None stands for an ordinary round."""

    state: State
    timetable: Timetable
    data: Tensor  # with an estimate in place of an x that was not believed
    paid: Tensor  # (learners, copies, 1): what the round cost
    ended: bool = False  # some learner's block
    usable: Tensor | None = None  # whose round counted
    jumped: Tensor | None = None  # whose aim did
    news: Tensor | None = None  # the journal's entries that have become serious


def play(
    setup: Setup,
    now: tuple[State, Timetable],
    data: Tensor,
    asked: Decision | None,
    costs: Costs,
    run: Run,
) -> Outcome:
    """One round of every plant. `data` is (x, u, context, x_next), after (learners, copies).

    `asked` is the last action that was worked out for this state, if any. An ordinary round reads
    from the device once, to find out that it is one.
    """
    state, timetable = now
    if timetable.watchful:
        return _play_carefully(setup, state, timetable, data, costs)
    asked = _decided(setup, state, timetable, data) if asked is None else asked
    costs.scrutiny.begin(careful=False)
    look = read_costs(setup, state, timetable, data, costs)
    past, row, error, change = run(
        predicted, setup, state.plants.past, state.fit.to_error, state.law.bias, data
    )

    x, x_next = data[..., : setup.sizes.dx], data[..., setup.sizes.signals :]
    values = look.reading.values.T.view(*data.shape[:2], -1)
    tested = [
        data,
        look.reading.target,
        values,
        error,
        x_next - state.fit.centre[..., : setup.sizes.dx],
        change.reciprocal(),
        x - asked.x,
        asked.excess,
    ]
    if look.step is not None:
        tested += [look.step, look.values]
    alarms = torch.cat(tested, -1) * timetable.alarms[look.step is not None]
    if not largest(alarms.view(-1)).item() < LARGEST_INPUT:
        return _play_carefully(setup, state, timetable, data, costs, look)

    read = Screened(state.sensors.having_read(x_next, change), past, row, error)
    after = record(setup, state, data, asked, look, read, None)
    paid = _with_moves(setup, after, look)
    if timetable.quiet:
        return Outcome(after, timetable.after_a_round(), data, paid)
    never = torch.zeros_like(after.clock, dtype=torch.bool)
    after, news = _end_blocks(setup, after, costs, never, never)
    return Outcome(after, Timetable.of(setup, after), data, paid, True, news=news)


def _play_carefully(
    setup: Setup,
    state: State,
    timetable: Timetable,
    data: Tensor,
    costs: Costs,
    first: Look | None = None,
) -> Outcome:
    """Any round. It may have had a `first` look at the costs already."""
    sizes = setup.sizes
    given, rest, x_next = data.split_with_sizes([sizes.dx, sizes.du + sizes.dc, sizes.dx], -1)
    x, reading = sensors.resolved(state.sensors, given, setup.predicts), x_next
    if setup.predicts:  # a sensor that has only now been read is taken to have been there before
        x, reading = torch.where(x.isnan(), x_next, x), torch.where(x_next.isnan(), x, x_next)
    data = torch.cat([x, rest, reading], -1)

    costs.scrutiny.begin(careful=True)  # which mends a gradient that is not finite
    reusable = first is not None and first.reading.target.isfinite().all() and x.equal(given)
    look = read_costs(setup, state, timetable, data, costs, first if reusable else None)
    past, row, error, _ = predicted(
        setup, state.plants.past, state.fit.to_error, state.law.bias, data
    )
    raw = Screened(state.sensors, past, row, error)
    seen = sensors.screen(sizes, state.fit, state.moments, state.exploration.shown, raw, x_next)

    values = largest(look.reading.values, 0).view(data.shape[:-1]) + largest(look.values)
    usable = (largest(data) < LARGEST_INPUT) & (values + largest(look.reading.target)).isfinite()
    counted = None if usable.all() else usable
    asked = _decided(setup, state, timetable, data)
    after = record(setup, state, data, asked, look, seen, counted)
    paid = _with_moves(setup, after, look)
    if (broken := costs.scrutiny.broken) is not None:
        broken = (broken.view_as(usable) & usable).any(-1)
        after = after._replace(
            journal=after.journal._replace(
                broken=torch.where(broken, after.clock, after.journal.broken)
            )
        )

    # A gain pulls back from a new setpoint, so the law has to answer that at once.
    moved = look.reading.target[..., sizes.dz :] - state.plants.aim
    jumped = aims.is_far(moved, JUMP * state.cloud.width) & usable
    distance = (seen.sensors.estimate - state.fit.centre[..., : sizes.dx]).abs()
    alarmed = ((seen.error.abs() > timetable.surprise) | (distance > timetable.reach)).any(-1)
    alarmed = alarmed | jumped & state.options.has_gain.unsqueeze(-1)
    alarmed = (alarmed | (asked.excess[..., 0] > 1) & timetable.hasty) & usable
    blinded = (after.sensors.blind != state.sensors.blind).flatten(1).any(-1)
    early = (2 * alarmed.sum(-1) > sizes.copies) | blinded
    end = torch.where(early, after.clock, after.block.end)
    ended = bool((end == after.clock).any())
    after = after._replace(block=after.block._replace(end=end))
    after, news = _end_blocks(
        setup, after, costs, early, diagnosis.is_news(state.sensors, after.sensors)
    )
    return Outcome(after, Timetable.of(setup, after), data, paid, ended, counted, jumped, news)


def _decided(setup: Setup, state: State, timetable: Timetable, data: Tensor) -> Decision:
    x, context = data[..., : setup.sizes.dx], data[..., setup.sizes.dz : setup.sizes.signals]
    return act(setup, state.law, state.plants, x, context, timetable.offered)


def read_costs(
    setup: Setup,
    state: State,
    timetable: Timetable,
    data: Tensor,
    costs: Costs,
    first: Look | None = None,
) -> Look:
    """An ordinary round calls the cost that is followed once. A careful one goes on from a `first`
    look, and searches for the aim."""
    sizes, settling, careful = setup.sizes, state.law.settling, costs.scrutiny.careful
    if timetable.clock is None:
        draws = setup.clouds[state.clock % len(setup.clouds), 0]
        turn = (state.clock % BLOCK).repeat_interleave(sizes.copies).view(1, 1, -1, 1)
        marks = timetable.marks.take_along_dim(turn, 0)[0]
    else:
        draws = setup.clouds[timetable.clock % len(setup.clouds)]
        marks = timetable.marks[timetable.clock % BLOCK]
    offsets = torch.bmm(draws, state.cloud.root)
    offsets = offsets.view(sizes.learners, -1, sizes.copies, sizes.dz).transpose(0, 1)
    others = [data.view(1, -1, data.shape[-1])[..., : sizes.dz].nan_to_num(0, 0, 0), marks]
    cost = costs.followed.gradients if careful else costs.followed.unchecked_gradients

    def read(aim: Tensor) -> Reading:
        found = clouds.read(cost, others, aim, offsets)
        if not setup.guarded or costs.coming is None:
            return found
        kept = margins.within(state.law.margins, state.options, found.target)
        return Reading(found.values, found.gradients, kept)

    if first is None:
        reading = read(state.plants.aim)
        values = reading.values[:COSTS]
        if costs.followed.cost is not costs.now.cost:
            values = costs.now.values(
                torch.cat([*others, state.plants.aim.reshape(others[0].shape)])
            )
        values = values.T.view(sizes.learners, sizes.copies, COSTS)
    else:
        reading, values = first.reading, first.values
    if costs.coming is None:
        return Look(draws, reading, values, None)
    if careful:
        reading = aims.search(settling, state.cloud.width, read, reading)
    return Look(draws, reading, values, aims.step(settling, reading.target))


def predicted(
    setup: Setup, past: Past, to_error: Tensor, bias: Tensor, data: Tensor
) -> tuple[Past, Tensor, Tensor, Tensor]:
    """The past after this round, the regression's row, its error, and the change of x."""
    sizes = setup.sizes
    signals, x_next = data.split_with_sizes([sizes.signals, sizes.dx], -1)
    changes = lagged_changes(past, signals, setup.rates)
    change = x_next - data[..., : sizes.dx]
    row = torch.cat([setup.one, signals, changes, change], -1)
    return Past(signals, setup.ones, changes), row, torch.baddbmm(bias, row, to_error), change


def record(
    setup: Setup,
    state: State,
    data: Tensor,
    asked: Decision,
    look: Look,
    seen: Screened,
    usable: Tensor | None,
) -> State:
    """The state after one round.

    `usable` is None, or marks the plants whose data count. The others are left as they were.
    """
    sizes, plants, experts, block = setup.sizes, state.plants, state.experts, state.block
    dx, dz, signals, reading = sizes.dx, sizes.dz, seen.past.signals, look.reading
    noted = [setup.one, signals, reading.target, asked.action, asked.given, plants.offered]
    row, note = seen.row, torch.cat([*noted, look.values], -1)

    slope, aim = reading.target.split_with_sizes([dz, dz], -1)
    gradients = reading.gradients
    if sizes.dc and look.step is None:  # the gain answers the context, so targets leave that out
        context = (signals - state.fit.centre)[..., dz:]
        slope = torch.baddbmm(slope, context, state.design.coupling.mT, alpha=-1)
    if usable is not None:
        mask = usable.unsqueeze(-1)
        row, note, gradients = (torch.where(mask, each, 0.0) for each in (row, note, gradients))
        slope = torch.where(mask, slope, 0.0) / mask.double().mean(1, keepdim=True)
    if sizes.copies > 1:
        slope = slope.mean(1, keepdim=True)
    gradients = gradients.transpose(0, 1).flatten(1, 2)
    stein = torch.baddbmm(state.cloud.stein, look.draws.mT, gradients)

    if look.step is None:
        slopes = torch.lerp(experts.slopes, slope, experts.rates)
        target = torch.cat([torch.bmm(state.law.leading, slopes), aim], -1)
        if setup.guarded:  # after the average, which would remember what a young design asked for
            target = margins.within(state.law.margins, state.options, target)
    else:
        slopes = slope.expand_as(experts.slopes)
        target, aim = reading.target, torch.add(aim, look.step, alpha=aims.SHARE)

    low, high = setup.low, setup.high
    if setup.rate_limited:
        low, high = round_inward(*within_reach(state.options, data[..., dx:dz]), setup.dtype)
    moved = Plants(
        past=seen.past,
        noise=torch.cat([seen.error, plants.noise[..., :-dx]], -1),
        target=target,
        aim=aim,
        load=plants.load,
        offset=plants.offset,
        pinned=plants.pinned,
        fallback=plants.fallback,
        offered=setup.zero,
        low=low,
        high=high,
        probes=(*plants.probes[1:], plants.probes[0]),
    )
    own = moved, seen.sensors
    moved, read = own if usable is None else choose(usable, own, (plants, state.sensors))
    after = state._replace(
        clock=state.clock + 1,
        plants=moved,
        sensors=read,
        block=Block(
            start=block.start,
            end=block.end,
            regression=(row, *block.regression[:-1]),
            notes=(note, *block.notes[:-1]),
            slopes=(experts.slopes, *block.slopes[:-1]),
        ),
        cloud=state.cloud._replace(stein=stein),
        experts=experts._replace(slopes=slopes),
    )
    return after if usable is None else choose(usable.any(-1), after, state)


def _end_blocks(
    setup: Setup, state: State, costs: Costs, early: Tensor, noteworthy: Tensor
) -> tuple[State, Tensor | None]:
    """End the blocks that are over, some of them `early`, and review the findings if due."""
    due = state.clock == state.block.end
    if due.any():
        state = blocks.end(setup, state, due, costs.followed, foreseen=costs.coming is not None)
        noteworthy = noteworthy | due & diagnosis.is_due(state, early)
    return diagnosis.review(setup, state, noteworthy) if noteworthy.any() else (state, None)


def _with_moves(setup: Setup, state: State, look: Look) -> Tensor:
    paid = look.values[..., :1]
    if not setup.moves_cost:
        return paid
    move = state.plants.past.changes[..., setup.sizes.dx : setup.sizes.dz]
    return torch.baddbmm(paid, move * move, state.options.move_weight.mT)
