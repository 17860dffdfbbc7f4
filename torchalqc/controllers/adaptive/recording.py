"""What a round does to the state, once the cost has been read. These functions are pure."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..base import round_inward
from . import aims, clouds, margins
from .clouds import Cloud, Reading
from .experts import Experts
from .law import Decision
from .plants import Past, Plants, lagged_changes, within_reach
from .rows import Block
from .sensors import Screened, Sensors
from .setup import Setup
from .state import State
from .timetable import Alarms
from .trees import choose


class Look(NamedTuple):
    """All that a round has read of the costs."""

    draws: Tensor  # the cloud's standard normal numbers
    reading: Reading
    values: Tensor  # (learners, copies, COSTS): of this round's cost, the real one first
    step: Tensor | None  # of the aim, if the cost that was read is a coming one


class Entry(NamedTuple):
    """The tensors that a round replaces, under their names in the state."""

    clock: Tensor
    row: Tensor
    note: Tensor
    stein: Tensor
    slopes: Tensor
    past: Past
    noise: Tensor
    target: Tensor
    aim: Tensor
    low: Tensor
    high: Tensor


def ordinary(
    setup: Setup, state: State, alarms: Alarms, data: Tensor, asked: Decision, look: Look
) -> tuple[Entry, tuple[Tensor, Tensor], Tensor]:
    """The entry of a round whose reading needs no gate. Also returns that reading with its change,
    and the numbers that tell whether the round was indeed ordinary."""
    dx = setup.sizes.dx
    signals, x_next = data.split_with_sizes([setup.sizes.signals, dx], -1)
    x = data[..., :dx]
    change = x_next - x
    seen = predicted(setup, state, signals, change)
    reading = look.reading
    tested = [data, reading.target, reading.values, seen.error, change.reciprocal()]
    tested += [x - asked.x, asked.excess]
    if look.step is not None:
        tested += [look.step, look.values]
    weighed = torch.addcmul(alarms.shifts, setup.ops.cat(tested, -1), alarms.weights)
    lesson = [setup.one, change, seen.error]
    return entry_of(setup, state, asked, look, seen, lesson, None), (x_next, change), weighed


def predicted(setup: Setup, state: State, signals: Tensor, change: Tensor) -> Screened:
    """The round as it was read, in which x made this `change`."""
    changes = lagged_changes(state.plants.past, signals, setup.rates, setup.ops.cat)
    row = setup.ops.cat([setup.one, signals, changes, change], -1)
    error = setup.ops.baddbmm(state.law.bias, row, state.fit.to_error)
    return Screened(state.sensors, Past(signals, setup.ones, changes), row, error)


def lesson_of(state: State, seen: Screened) -> list[Tensor]:
    """The first fields of a note: whether the round teaches, the readings' step, and its error."""
    taught, was = seen.row[..., :1], state.sensors
    error = torch.baddbmm(taught * state.law.bias, seen.row, state.fit.to_error)
    step = torch.where(was.seen > 0, seen.sensors.reading - was.reading, seen.sensors.step)
    return [taught, step, error]


def entry_of(
    setup: Setup,
    state: State,
    asked: Decision,
    look: Look,
    seen: Screened,
    lesson: list[Tensor],
    usable: Tensor | None,
) -> Entry:
    """`lesson` is as `lesson_of` gives it. `usable` is None, or marks the plants that count."""
    sizes, plants, experts = setup.sizes, state.plants, state.experts
    dx, dz, signals, reading = sizes.dx, sizes.dz, seen.past.signals, look.reading
    noted = [setup.one, signals, reading.target, asked.action, asked.given, plants.offered]
    row, note = seen.row, setup.ops.cat([*lesson, *noted, look.values], -1)

    slope, aim = reading.target.split_with_sizes([dz, dz], -1)
    gradients = reading.gradients
    if sizes.dc and look.step is None:  # the gain answers the context, so targets leave that out
        context = (signals - state.fit.centre)[..., dz:]
        slope = torch.baddbmm(slope, context, state.design.coupling.mT, alpha=-1)
    if usable is not None:
        mask = usable.unsqueeze(-1)
        row, note = torch.where(mask, row, 0.0), torch.where(mask, note, 0.0)
        gradients = torch.where(mask.flatten(0, 1), gradients, 0.0)
        slope = torch.where(mask, slope, 0.0) / mask.double().mean(1, keepdim=True)
    if sizes.copies > 1:
        slope, row = slope.mean(1, keepdim=True), row[:, :: sizes.spacing].contiguous()
    stein = torch.baddbmm(state.cloud.stein, look.draws.mT, clouds.by_learner(sizes, gradients))

    if look.step is None:
        slopes = torch.lerp(experts.slopes, slope, experts.rates)
        target = setup.ops.cat([setup.ops.bmm(state.law.leading, slopes), aim], -1)
        if setup.guarded:  # after the average, which would remember what a young design asked for
            target = margins.within(state.law.margins, state.options, target)
    else:
        slopes = slope.expand_as(experts.slopes)
        target, aim = reading.target, torch.add(aim, look.step, alpha=aims.SHARE)

    low, high = setup.low, setup.high
    if setup.rate_limited:
        low, high = round_inward(*within_reach(state.options, signals[..., dx:dz]), setup.dtype)
    noise = setup.ops.cat([seen.error, plants.noise[..., :-dx]], -1)
    clock = state.clock + setup.tick
    return Entry(clock, row, note, stein, slopes, seen.past, noise, target, aim, low, high)


def recorded(setup: Setup, state: State, entry: Entry, sensors: Sensors) -> State:
    """The state with this `entry`. The tuples are built by position, which is twice as quick."""
    plants, block, experts = state.plants, state.block, state.experts
    moved = Plants(
        entry.past,
        entry.noise,
        entry.target,
        entry.aim,
        plants.load,
        plants.offset,
        plants.pinned,
        plants.fallback,
        setup.zero,
        entry.low,
        entry.high,
        plants.probes[1:] + plants.probes[:1],
    )
    longer = Block(
        block.start,
        block.end,
        (entry.row, *block.regression[:-1]),
        (entry.note, *block.notes[:-1]),
        (experts.slopes, *block.slopes[:-1]),
    )
    cloud = Cloud._make((entry.stein, *state.cloud[1:]))
    experts = Experts._make((entry.slopes, *experts[1:]))
    return State._make((entry.clock, moved, sensors, longer, cloud, experts, *state[6:]))


def only_where(usable: Tensor, after: State, before: State, in_step: bool) -> State:
    """The plants that are not `usable` are left as they were, and so is a learner with none.

    If it must stay `in_step` with other processes, such a learner still counts an empty round.
    """
    own = (after.plants, after.sensors), (before.plants, before.sensors)
    plants, sensors = choose(usable, *own)
    if in_step:
        before = before._replace(clock=after.clock, block=after.block)
    return choose(usable.any(-1), after._replace(plants=plants, sensors=sensors), before)
