"""All that a controller's rounds replace."""

from typing import NamedTuple

from torch import Tensor

from ...nn.streams import first_positions
from .clouds import Cloud
from .design import Design, no_design
from .experts import Experts, new_experts
from .exploration import Exploration
from .findings import Journal, new_journal
from .law import Bounds, Law, fold
from .model import Fit, Moments, no_fit, no_moments
from .options import Options
from .plants import Plan, Plants, new_plants, no_plan
from .rows import COSTS, Block, note_sizes
from .runaway import Runaway
from .sensors import Sensors, new_sensors
from .setup import Setup
from .sizes import WATCH
from .trust_region import Region, no_region
from .yardstick import Yardstick, no_yardstick

PURPOSE = 21  # of the probes' random stream


class State(NamedTuple):
    """Every round replaces the first six fields."""

    clock: Tensor  # (learners,): rounds played
    plants: Plants
    sensors: Sensors
    block: Block
    cloud: Cloud
    experts: Experts
    epochs: Tensor  # (learners,): refits so far
    revised: Tensor  # (learners,): the clock when the data were last revised, or 0
    overflowed: Tensor  # (learners,): and when a fit last failed
    options: Options
    moments: Moments
    context_products: Tensor  # (learners, 1 + dc, 1 + dc + dz)
    fit: Fit
    design: Design
    exploration: Exploration
    runaway: Runaway
    region: Region
    yardstick: Yardstick
    law: Law
    plan: Plan
    journal: Journal

    @property
    def steering(self) -> Tensor:
        """Whether each learner has a design. Until then it is warming up."""
        return self.design.price > 0

    @property
    def offered(self) -> Tensor:
        """Whether each learner was given a fallback in the last round."""
        return self.block.notes[0][..., -1 - COSTS].any(-1)

    @property
    def aided(self) -> Tensor:
        """Whether each learner's baseline has feedback: a gain or a fallback."""
        return self.options.has_gain | self.offered


def new_state(setup: Setup, options: Options, seed: int) -> State:
    sizes, like = setup.sizes, options.horizon
    dz, kept = sizes.dz, sizes.longest_block

    def zeros(*shape: int) -> Tensor:
        return like.new_zeros(()).expand(sizes.learners, *shape)

    clock, never, actions = zeros().long(), zeros().bool(), zeros(1, sizes.du)
    row, note = zeros(sizes.teachers, sizes.width), zeros(sizes.copies, sum(note_sizes(sizes)))
    plants, fit, design = new_plants(sizes, options), no_fit(sizes, like), no_design(sizes, like)
    experts, key = new_experts(sizes, like, seed), first_positions(sizes.learners, seed, PURPOSE)
    sensors, region = new_sensors(sizes, like), no_region(actions, row)
    bounds = Bounds(region, zeros(1, dz), sensors.blind, never)
    return State(
        clock=clock,
        epochs=clock,
        revised=clock,
        overflowed=clock,
        options=options,
        plants=plants,
        sensors=sensors,
        block=Block(clock, clock + WATCH, (row,) * kept, (note,) * kept, (experts.slopes,) * kept),
        moments=no_moments(sizes, like),
        context_products=zeros(1 + sizes.dc, 1 + sizes.dc + dz),
        fit=fit,
        cloud=Cloud(*(zeros(rows, dz) for rows in (dz, dz, dz, 1, 1, 1))),
        design=design,
        experts=experts,
        exploration=Exploration(
            key, clock, never, never, zeros(1, 1), zeros(3, sizes.dx), actions, actions
        ),
        runaway=Runaway(zeros(1, sizes.dx), zeros(), clock),
        region=region,
        yardstick=no_yardstick(sizes, like),
        law=fold(setup, options, fit, design, experts, plants, bounds),
        plan=no_plan(sizes, like),
        journal=new_journal(sizes, like),
    )
