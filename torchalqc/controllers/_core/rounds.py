"""The first clock. A round reads the cost once, moves the targets, and records a row."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._gradients import CostProbe, Scrutiny
from ..._linalg import largest
from ..base import round_inward
from ..learner import LARGEST_INPUT
from . import aims, blocks, clouds
from .clouds import Reading
from .plants import Past, Plants, lagged_changes, within_reach
from .rows import Block
from .state import Setup, State
from .trees import choose


class Costs(NamedTuple):
    now: CostProbe
    coming: CostProbe | None  # that of the next round, if it is known
    scrutiny: Scrutiny  # which both report to

    @property
    def followed(self) -> CostProbe:
        return self.now if self.coming is None else self.coming


class Timetable(NamedTuple):
    """What the host knows of a state's clocks, which saves a round from reading them."""

    clock: int | None  # that all the learners have, or None if they differ
    quiet: int  # rounds that will not end a block

    @classmethod
    def of(cls, state: State) -> "Timetable":
        left = state.block.end - state.clock
        first, last, soonest = torch.stack([*state.clock.aminmax(), left.min()]).tolist()
        return cls(first if first == last else None, soonest - 1)


class Outcome(NamedTuple):
    state: State
    timetable: Timetable
    paid: Tensor  # (learners · copies,): what the round cost
    usable: Tensor | None  # (learners, copies): whose round counted, or None if all did
    ended: bool  # some learner's block ended


def play(setup: Setup, state: State, timetable: Timetable, data: Tensor, costs: Costs) -> Outcome:
    """One round of every plant. `data` is (x, u, context, x_next), after (learners, copies).

    An ordinary round reads from the device once, to find out that it is one.
    """
    sizes, settling, width = setup.sizes, state.law.settling, state.cloud.width
    played = data.view(1, -1, data.shape[-1])[..., : sizes.dz].nan_to_num(0, 0, 0)
    if timetable.clock is None:
        draws = setup.clouds[state.clock % len(setup.clouds), 0]
    else:
        draws = setup.clouds[timetable.clock % len(setup.clouds)]
    offsets = torch.bmm(draws, state.cloud.root)
    offsets = offsets.view(sizes.learners, -1, sizes.copies, sizes.dz).transpose(0, 1)

    costs.scrutiny.begin(careful=False)
    reading = clouds.read(costs.followed.unchecked_gradients, played, state.plants.aim, offsets)
    paid, step = reading.values[0], None
    # One number tells whether anything is not finite, or whether an aim has far to go.
    checked = [data.view(-1), reading.values.view(-1), reading.target.view(-1)]
    if costs.coming is not None:
        step = aims.step(settling, reading.target)
        if costs.coming.cost is not costs.now.cost:
            paid = costs.now.values(played).view(-1)
            checked.append(paid)
        checked.append((step / width).view(-1) * (LARGEST_INPUT / aims.SETTLED))
    usable = None
    if not largest(torch.cat(checked)).item() < LARGEST_INPUT:
        costs.scrutiny.begin(careful=True)  # which mends a gradient that is not finite
        read = costs.followed.gradients
        if not reading.target.isfinite().all():
            reading = clouds.read(read, played, state.plants.aim, offsets)
        if step is not None:
            reading = aims.search(settling, width, read, played, offsets, reading)
            step = aims.step(settling, reading.target)
        usable = _usable(data, reading, paid)

    after = record(setup, state, data, draws, reading, step, usable)
    paid = _with_moves(setup, after, paid)
    if timetable.quiet and usable is None:
        clock = None if timetable.clock is None else timetable.clock + 1
        return Outcome(after, Timetable(clock, timetable.quiet - 1), paid, None, False)
    due = after.clock == after.block.end
    if ended := bool(due.any()):
        after = blocks.end(setup, after, due, costs.followed, foreseen=step is not None)
    return Outcome(after, Timetable.of(after), paid, usable, ended)


def record(
    setup: Setup,
    state: State,
    data: Tensor,
    draws: Tensor,
    reading: Reading,
    step: Tensor | None,
    usable: Tensor | None,
) -> State:
    """The state after one round. The aim takes a `step` if the cost that was read is the next one.

    `usable` is None, or marks the plants whose data count. The others are left as they were.
    """
    sizes, plants, experts, block = setup.sizes, state.plants, state.experts, state.block
    dx, dz = sizes.dx, sizes.dz
    signals, x_next = data.split_with_sizes([sizes.signals, dx], -1)
    changes = lagged_changes(plants.past, signals, setup.rates)
    change = x_next - data[..., :dx]
    row = torch.cat([setup.one, signals, changes, change, reading.target], -1)
    error = torch.bmm(row[..., : -2 * dz], state.fit.to_error)

    slope, aim = reading.target.split_with_sizes([dz, dz], -1)
    gradients = reading.gradients
    if sizes.dc and step is None:  # the gain answers the context, so the targets leave that out
        context = (signals - state.fit.centre)[..., dz:]
        slope = torch.baddbmm(slope, context, state.design.coupling.mT, alpha=-1)
    if usable is not None:
        mask = usable.unsqueeze(-1)
        row, gradients = torch.where(mask, row, 0.0), torch.where(mask, gradients, 0.0)
        slope = torch.where(mask, slope, 0.0) / mask.double().mean(1, keepdim=True)
    if sizes.copies > 1:
        slope = slope.mean(1, keepdim=True)
    stein = torch.baddbmm(state.cloud.stein, draws.mT, gradients.transpose(0, 1).flatten(1, 2))

    if step is None:
        slopes = torch.lerp(experts.slopes, slope, experts.rates)
        target = torch.cat([torch.bmm(state.law.leading, slopes), aim], -1)
    else:
        slopes = slope.expand_as(experts.slopes)
        target, aim = reading.target, torch.add(aim, step, alpha=aims.SHARE)

    low, high = setup.low, setup.high
    if setup.rate_limited:
        low, high = round_inward(*within_reach(state.options, data[..., dx:dz]), setup.dtype)
    moved = Plants(
        past=Past(signals, setup.ones, changes),
        noise=torch.cat([error, plants.noise[..., :-dx]], -1),
        target=target,
        aim=aim,
        load=plants.load,
        offset=plants.offset,
        low=low,
        high=high,
        probes=(*plants.probes[1:], plants.probes[0]),
    )
    rows, played = (row, *block.rows[:-1]), (experts.slopes, *block.slopes[:-1])
    after = state._replace(
        clock=state.clock + 1,
        plants=moved if usable is None else choose(usable, moved, plants),
        block=Block(block.start, block.end, rows, played),
        cloud=state.cloud._replace(stein=stein),
        experts=experts._replace(slopes=slopes),
    )
    return after if usable is None else choose(usable.any(-1), after, state)


def _usable(data: Tensor, reading: Reading, paid: Tensor) -> Tensor | None:
    """The plants whose input and cost are finite, or None if all are."""
    values = (largest(reading.values, 0) + paid).view(data.shape[:-1])
    usable = (largest(data) < LARGEST_INPUT) & (values + largest(reading.target)).isfinite()
    return None if usable.all() else usable


def _with_moves(setup: Setup, state: State, paid: Tensor) -> Tensor:
    if not setup.moves_cost:
        return paid
    move = state.plants.past.changes[..., setup.sizes.dx : setup.sizes.dz]
    return torch.baddbmm(paid.view(*move.shape[:2], 1), move * move, state.options.move_weight.mT)
