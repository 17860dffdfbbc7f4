"""All that a controller holds: what follows from its arguments, and what a round replaces."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...nn.selectors import TrackingBFPL
from ...nn.streams import first_positions
from ..base import round_inward
from .clouds import Cloud, standard_clouds
from .design import Design, no_design
from .experts import Experts, new_experts, new_selector
from .exploration import Exploration
from .law import Law, fold
from .model import Fit, Moments, no_fit, no_moments
from .options import Options
from .plants import Plants, new_plants
from .rows import Block
from .sizes import BLOCK, WATCH, Sizes
from .trust_region import Region, opened

PURPOSE = 21  # of the probes' random stream


class Setup(NamedTuple):
    """What is worked out beforehand. It is not in a checkpoint."""

    sizes: Sizes
    dtype: torch.dtype  # of the actions, and of the cost's input
    clouds: Tensor  # (clouds, learners, points · copies, dz): standard draws, to read costs at
    one: Tensor  # (learners, copies, 1)
    ones: Tensor  # (learners, copies, signals)
    of_actions: Tensor  # (width, 1): 1 for each entry of the regression's row that is about actions
    rates: Tensor | None  # at which each lagged change follows the one before, unless all are 1
    low: Tensor  # (learners, copies, du): the limits, rounded inward for that dtype
    high: Tensor
    rate_limited: bool
    moves_cost: bool
    selector: TrackingBFPL  # which lends its rule. Its state is with the experts.


class State(NamedTuple):
    clock: Tensor  # (learners,): rounds played
    epochs: Tensor  # (learners,): refits so far
    options: Options
    plants: Plants
    block: Block
    moments: Moments
    context_products: Tensor  # (learners, 1 + dc, 1 + dc + dz)
    fit: Fit
    cloud: Cloud
    design: Design
    experts: Experts
    exploration: Exploration
    region: Region
    law: Law

    @property
    def steering(self) -> Tensor:
        """Whether each learner has a design. Until then it is warming up."""
        return self.design.price > 0


def new_setup(sizes: Sizes, options: Options, dtype: torch.dtype) -> Setup:
    like, shape = options.gain, (sizes.learners, sizes.copies, sizes.du)
    rates = 1 / like.new_tensor(sizes.bins).repeat_interleave(sizes.signals)
    low, high = round_inward(options.low, options.high, dtype)
    clouds = standard_clouds(sizes).to(like.device)
    is_action = pad(like.new_ones(sizes.du), (sizes.dx, sizes.dc))
    return Setup(
        sizes=sizes,
        dtype=dtype,
        clouds=clouds.unsqueeze(1).expand(-1, sizes.learners, -1, -1),
        one=like.new_ones(sizes.learners, sizes.copies, 1),
        ones=like.new_ones(sizes.learners, sizes.copies, sizes.signals),
        of_actions=pad(is_action.repeat(1 + sizes.lags), (1, sizes.dx)).unsqueeze(-1),
        rates=rates if max(sizes.bins) > 1 else None,
        low=low.expand(shape),
        high=high.expand(shape),
        rate_limited=bool(options.rate_limits.isfinite().any()),
        moves_cost=bool(options.move_weight.any()),
        selector=new_selector(1, 0),
    )


def new_state(sizes: Sizes, options: Options, seed: int) -> State:
    like, dz = options.horizon, sizes.dz

    def zeros(*shape: int) -> Tensor:
        return like.new_zeros(sizes.learners, *shape)

    clock, width = zeros().long(), 1 + sizes.features + sizes.dx
    plants, fit, design = new_plants(sizes, options), no_fit(sizes, like), no_design(sizes, like)
    experts = new_experts(sizes, new_selector(sizes.learners, seed))
    row = zeros(sizes.copies, width + 2 * dz)
    key = first_positions(sizes.learners, seed, PURPOSE)
    never = zeros().bool()
    return State(
        clock=clock,
        epochs=clock,
        options=options,
        plants=plants,
        block=Block(clock, clock + WATCH, (row,) * BLOCK, (experts.slopes,) * BLOCK),
        moments=no_moments(sizes, like),
        context_products=zeros(1 + sizes.dc, 1 + sizes.dc + dz),
        fit=fit,
        cloud=Cloud(zeros(dz, dz), zeros(dz, dz), zeros(1, dz), zeros(1, dz), zeros(dz, dz)),
        design=design,
        experts=experts,
        exploration=Exploration(key, never, never, zeros(1, sizes.du), zeros(1, sizes.du)),
        region=opened(zeros(1, sizes.du), row[..., :width]),
        law=fold(sizes, options, fit, design, experts, plants, zeros(1, sizes.du), zeros(1, dz)),
    )
