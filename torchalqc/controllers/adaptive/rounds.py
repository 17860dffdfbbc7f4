"""The first clock. A round reads the cost once, gates the reading, and records a row."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._gradients import CostProbe, Scrutiny
from ..._linalg import all_below, largest
from ..learner import LARGEST_INPUT
from . import aims, blocks, clouds, diagnosis, margins, sensors, yardstick
from .clouds import Reading
from .law import Decision, act
from .recording import Look, entry_of, lesson_of, only_where, ordinary, predicted, recorded
from .rows import COSTS
from .setup import Setup
from .sizes import BLOCK
from .state import State
from .timetable import Timetable

JUMP = 10.0  # widths of the cloud, by which the aim moves when a setpoint has changed

Run = Callable[..., Any]  # calls a pure function on its arguments, perhaps compiled


class Costs(NamedTuple):
    now: CostProbe
    coming: CostProbe | None  # the last one that is known ahead, which is taken to last
    scrutiny: Scrutiny  # which both report to

    @property
    def followed(self) -> CostProbe:
        return self.now if self.coming is None else self.coming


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
    alarms = timetable.alarms[look.step is not None]
    entry, read, tested = run(ordinary, setup, state, alarms, data, asked, look)
    if not all_below(tested, LARGEST_INPUT):
        return _play_carefully(setup, state, timetable, data, costs, look)

    after = recorded(setup, state, entry, state.sensors.having_read(*read))
    paid = _with_moves(setup, after, look)
    if timetable.quiet:
        return Outcome(after, timetable.after_a_round(), data, paid)
    never = torch.zeros_like(after.clock, dtype=torch.bool)
    after, news = _end_blocks(setup, after, costs, look, never, never)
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
    raw = predicted(setup, state, data[..., : sizes.signals], reading - x)
    seen = sensors.screen(sizes, state.fit, state.moments, state.exploration.shown, raw, x_next)

    values = largest(look.reading.values) + largest(look.values)
    usable = (largest(data) < LARGEST_INPUT) & (values + largest(look.reading.target)).isfinite()
    counted = None if usable.all() else usable
    asked = _decided(setup, state, timetable, data)
    entry = entry_of(setup, state, asked, look, seen, lesson_of(state, seen), counted)
    after = recorded(setup, state, entry, seen.sensors)
    if counted is not None:
        after = only_where(counted, after, state, in_step=setup.pool is not None)
    starting = (state.plants.past.known[..., 0] == 0) & usable & state.law.playing[:, 0]
    after = after._replace(yardstick=yardstick.with_starts(after.yardstick, look.values, starting))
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
    early = early & (setup.pool is None)  # ranks could not tell each other
    end = torch.where(early, after.clock, after.block.end)
    ended = bool((end == after.clock).any())
    after = after._replace(block=after.block._replace(end=end))
    after, news = _end_blocks(
        setup, after, costs, look, early, diagnosis.is_news(state.sensors, after.sensors)
    )
    return Outcome(after, Timetable.of(setup, after), data, paid, ended, counted, jumped, news)


def _decided(setup: Setup, state: State, timetable: Timetable, data: Tensor) -> Decision:
    x, context = data[..., : setup.sizes.dx], data[..., setup.sizes.dz : setup.sizes.signals]
    return act(setup, timetable.law, state.plants, x, context, timetable.offered)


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
        draws = setup.clouds[timetable.clock % setup.clouds.shape[0]]
        marks = timetable.marks[timetable.clock % BLOCK]
    offsets = clouds.by_point(sizes, setup.ops.bmm(draws, state.cloud.root))
    z = data[..., : sizes.dz].nan_to_num(0, 0, 0)
    others = [
        z if sizes.learners == 1 else z.transpose(0, 1),
        marks + timetable.centre,
        timetable.centre,
    ]
    cost = costs.followed.gradients if careful else costs.followed.unchecked_gradients

    def read(aim: Tensor) -> Reading:
        found = clouds.read(cost, others, aim, offsets, setup.ops)
        if not setup.guarded or costs.coming is None:
            return found
        kept = margins.within(state.law.margins, state.options, found.target)
        return Reading(found.values, found.gradients, kept, found.all_gradients)

    if first is None:
        reading = read(state.plants.aim)
        values = reading.values[..., :COSTS]
        if costs.followed.cost is not costs.now.cost:
            points = torch.cat([*others, state.plants.aim.reshape(others[0].shape)])
            values = costs.now.values(points).T.view_as(values)
    else:
        reading, values = first.reading, first.values
    if costs.coming is None:
        return Look(draws, reading, values, None)
    if careful:
        reading = aims.search(settling, state.cloud.width, read, reading)
    return Look(draws, reading, values, aims.step(settling, reading.target))


def _end_blocks(
    setup: Setup, state: State, costs: Costs, look: Look, early: Tensor, noteworthy: Tensor
) -> tuple[State, Tensor | None]:
    """End the blocks that are over, some of them `early`, and review the findings if due."""
    due = state.clock == state.block.end
    if due.any():
        cloud = clouds.with_steepness(setup.sizes, state.cloud, due, look.reading.all_gradients[0])
        state = state._replace(cloud=cloud)
        state = blocks.end(setup, state, due, costs.followed, foreseen=costs.coming is not None)
        noteworthy = noteworthy | due & diagnosis.is_due(state, early)
    return diagnosis.review(setup, state, noteworthy) if noteworthy.any() else (state, None)


def _with_moves(setup: Setup, state: State, look: Look) -> Tensor:
    paid = look.values[..., :1]
    if not setup.moves_cost:
        return paid
    move = state.plants.past.changes[..., setup.sizes.dx : setup.sizes.dz]
    return torch.baddbmm(paid, move * move, state.options.move_weight.mT)
