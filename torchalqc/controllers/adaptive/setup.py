"""What follows from a controller's arguments, and is worked out beforehand."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...nn.selectors import TrackingBFPL
from ..base import round_inward
from . import fleets
from .clouds import standard_clouds
from .estimators import Estimator
from .options import Options
from .pool import Pool
from .sizes import Sizes


class Setup(NamedTuple):
    """None of it is in a checkpoint."""

    sizes: Sizes
    ops: fleets.Operations
    dtype: torch.dtype  # of the actions, and of the cost's input
    rounding: float  # the relative error of an action in that dtype, at most
    clouds: Tensor  # (clouds, learners, points · copies, dz): standard draws, to read costs at
    tick: Tensor  # (): 1, which is quicker to add to the clock as a tensor
    zero: Tensor  # (learners, copies, 1)
    one: Tensor
    ones: Tensor  # (learners, copies, signals)
    of_actions: Tensor  # (width, 1): 1 for each entry of the regression's row that is about actions
    rates: Tensor | None  # at which each lagged change follows the one before, unless all are 1
    low: Tensor  # (learners, copies, du): the limits, rounded inward for that dtype
    high: Tensor
    rate_limited: bool
    moves_cost: bool
    predicts: bool  # a NaN is a missing reading
    guarded: bool  # some plant has limits, and may be found to be unstable
    strained: bool  # and some such plant has a gain
    rule: TrackingBFPL  # which lends its step. Its state is with the experts.
    selector: Any  # the user's own, in place of that
    estimator: Estimator | None
    pool: Pool | None  # of the processes that learn together

    @property
    def teachers(self) -> int:
        """Those of all the processes, if each has as many copies as this one."""
        return self.sizes.teachers * (1 if self.pool is None else self.pool.ranks)


def new_setup(
    sizes: Sizes,
    options: Options,
    dtype: torch.dtype,
    selector: Any = None,
    estimator: Estimator | None = None,
    pool: Pool | None = None,
) -> Setup:
    # A gain acts on the levels of x, so beside one the evidence decides on levels and on lags.
    sizes = sizes._replace(expects_lags=sizes.has_history and not options.has_gain.any())
    like, plants = options.gain, (sizes.learners, sizes.copies)
    rates = 1 / like.new_tensor(sizes.bins).repeat_interleave(sizes.signals)
    low, high = round_inward(options.low, options.high, dtype)
    limited = (options.low.isfinite() | options.high.isfinite()).flatten(1).any(-1)
    clouds = standard_clouds(sizes).to(like.device)
    is_action = pad(like.new_ones(sizes.du), (sizes.dx, sizes.dc))
    return Setup(
        sizes=sizes,
        ops=fleets.operations(sizes.copies),
        dtype=dtype,
        rounding=2 * torch.finfo(dtype).eps,
        clouds=clouds.unsqueeze(1).expand(-1, sizes.learners, -1, -1),
        tick=like.new_ones((), dtype=torch.int64),
        zero=like.new_zeros(*plants, 1),
        one=like.new_ones(*plants, 1),
        ones=like.new_ones(*plants, sizes.signals),
        of_actions=pad(is_action.repeat(1 + sizes.lags), (1, sizes.dx)).unsqueeze(-1),
        rates=rates if max(sizes.bins) > 1 else None,
        low=low.expand(*plants, -1),
        high=high.expand(*plants, -1),
        rate_limited=bool(options.rate_limits.isfinite().any()),
        moves_cost=bool(options.move_weight.any()),
        predicts=bool(options.predicts.any()),
        guarded=bool(limited.any()) and not sizes.expects_lags,
        strained=bool((limited & options.has_gain).any()),
        rule=TrackingBFPL(sizes.experts, seed=0, batch=1),
        selector=selector,
        estimator=estimator,
        pool=pool,
    )
