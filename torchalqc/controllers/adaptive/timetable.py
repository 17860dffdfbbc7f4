"""What follows from a state until its block ends, so that a round need not work it out."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._linalg import TINY
from ..learner import LARGEST_INPUT
from . import aims, sensors
from .law import Law, unlagged_rows, without_unused_lags
from .planner import Tables
from .rows import COSTS
from .setup import Setup
from .state import State

SURPRISE = 4.5  # deviations of the noise, which chance passes in one round of 150,000
# The share of all the data's squares that one x must add, beyond chance, to be far outside of them
NEWS = 0.2
EDGE = 1 - 1e-9  # so that an excess of exactly 1 is no alarm


class Alarms(NamedTuple):
    """For all that a round tests. It is an ordinary round if each of those numbers, times its
    weight and plus its shift, is below LARGEST_INPUT. Both lead with (learners, 1)."""

    weights: Tensor
    shifts: Tensor


class Timetable(NamedTuple):
    clock: int | None  # that all the learners have, or None if they differ
    quiet: int  # rounds that will not end a block
    watchful: bool  # some sensor is in doubt, or some plant has just restarted
    offered: bool  # some plant has been given a fallback in this round
    planning: bool  # some plant followed a plan in the last round
    resting: bool  # some trust region is closed
    law: Law  # in the form that is quickest to apply
    marks: Tensor  # (BLOCK, 1, batch, dz): the yardstick's points
    centre: Tensor  # (1, batch, dz): from which they count
    surprise: Tensor  # (learners, 1, dx): an error past this ends the block
    reach: Tensor  # (learners, 1, dx): so does an x that is further than this from the fit's centre
    hasty: Tensor  # (learners, 1): and so does an action that the radius holds back
    alarms: tuple[Alarms, Alarms]  # without and with a coming cost
    tables: Tables | None = None  # once a plan has needed them

    @classmethod
    def of(cls, setup: Setup, state: State) -> "Timetable":
        sizes, plants = setup.sizes, state.plants
        watchful = state.sensors.in_doubt | ~plants.past.known.all()
        left = (state.block.end - state.clock).min()
        flags = watchful, plants.offered.any(), state.plan.active.any(), state.region.rest.any()
        lags = state.law.matrix[:, unlagged_rows(sizes) :].any()
        numbers = torch.stack([*state.clock.aminmax(), left, lags, *flags])
        first, last, soonest, lagged, doubt, offered, planning, resting = numbers.tolist()

        # The largest of many errors is large by chance.
        deviations = (SURPRISE**2 + 2 * math.log(sizes.copies * sizes.dx)) ** 0.5
        deviation = sensors.deviation(state.fit, state.moments)
        surprise = torch.where(deviation > 0, deviations * deviation, torch.inf)
        seen = state.fit.moved[:, None, : sizes.dx] * state.steering.view(-1, 1, 1) / setup.teachers
        rounds = state.moments.rows.view(-1, 1, 1) / setup.teachers
        reach = (seen * (deviations**2 / (rounds + 1)).clamp(min=NEWS)).sqrt()
        reach = torch.where(seen > 0, reach, torch.inf)
        hasty = state.region.borne_out.unsqueeze(-1) & state.law.playing[:, 0] & (sizes.copies == 1)
        points = COSTS - 1 + setup.clouds.shape[2] // sizes.copies
        to_reach = (LARGEST_INPUT / reach).clamp(min=1)
        one = setup.one[:, :1]
        weights = [
            one.expand(-1, -1, sizes.signals),
            to_reach,
            one.expand(-1, -1, 2 * sizes.dz + points),
            LARGEST_INPUT / surprise,
            one.expand(-1, -1, sizes.dx),  # on the reciprocal of the change, for a repeat
            (one / TINY).expand(-1, -1, sizes.dx),  # on another x than was acted on
            one * hasty.unsqueeze(-1) * (LARGEST_INPUT * EDGE),
            LARGEST_INPUT / aims.SETTLED / (state.cloud.width + TINY),
            one.expand(-1, -1, COSTS),
        ]
        foreseen = torch.cat(weights, -1)
        around_x_next = sizes.signals, foreseen.shape[-1] - sizes.signals - sizes.dx
        shifts = pad(-to_reach * state.fit.centre[..., : sizes.dx], around_x_next)
        usual = slice(-sizes.dz - COSTS)
        return cls(
            clock=first if first == last else None,
            quiet=soonest - 1,
            watchful=bool(doubt),
            offered=bool(offered),
            planning=bool(planning),
            resting=bool(resting),
            law=without_unused_lags(sizes, state.law, bool(lagged)),
            marks=state.yardstick.points.flatten(0, 1).transpose(0, 1).unsqueeze(1),
            centre=state.yardstick.centre.flatten(0, 1).unsqueeze(0),
            surprise=surprise,
            reach=reach,
            hasty=hasty,
            alarms=(Alarms(foreseen[..., usual], shifts[..., usual]), Alarms(foreseen, shifts)),
        )

    def after_a_round(self) -> "Timetable":
        clock = None if self.clock is None else self.clock + 1
        return Timetable(clock, self.quiet - 1, False, False, *self[4:])
