"""The one exchange of a block, after which every rank holds the same learner.

Each rank has taken in its own rows. The moments are summed, and what was read of the cost is
averaged. Whatever is a decision, such as that the plant has changed, is taken from one rank. Each
rank keeps its own probes, sensors and trust region, but a region that closes does so for all.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from ..._linalg import TINY, eye_like
from . import changes, epochs, experts
from .model import Moments
from .rows import Rows
from .setup import Setup
from .state import State

AVERAGED = ("slopes", "hessians", "moves", "losses", "scaled", "loss_range")  # of the experts


class Report(NamedTuple):
    """What a rank tells the others. Each tensor leads with (1,)."""

    clock: Tensor
    end: Tensor  # that it proposes for the next block
    stale: Tensor  # its design is
    rest: Tensor  # rounds for which its trust region is closed
    news: Tensor  # 2 if it has revised the data, plus 1 if it has seen the plant run away
    rows: Tensor  # in its block
    added: Moments  # by those
    averaged: dict[str, Tensor]
    decided: dict[str, Any]


def pooled(
    setup: Setup, before: State, state: State, rows: Rows, stale: Tensor, foreseen: bool
) -> tuple[State, Tensor]:
    """`state` is `before` with this rank's `rows` taken in. Also returns whether any is `stale`."""
    assert setup.pool is not None
    reports = setup.pool.gathered(_report(before, state, rows, stale))
    if (reports.clock != state.clock).any():
        raise RuntimeError(
            f"the ranks have played {reports.clock.tolist()} rounds. Each must call update as "
            "often as the others, and load a checkpoint of the same round"
        )
    source = int(reports.news.argmax())
    decided = tree_map(lambda each: each[source : source + 1], reports.decided)
    share = (reports.rows + TINY) / (reports.rows + TINY).sum()
    mean = tree_map(lambda each: torch.tensordot(share, each, 1)[None], reports.averaged)

    moments = decided["moments"]
    if decided["revised"] != state.clock:  # or else the others' rows are partly of the old plant
        others = torch.arange(len(share), device=share.device) != source
        moments = _summed(moments, tree_map(lambda each: each[others], reports.added))
    bank = state.experts._replace(**{name: mean[name] for name in AVERAGED}, **decided["experts"])
    aim = state.plants.aim if foreseen else mean["aim"].expand_as(state.plants.aim)
    after = state._replace(
        revised=decided["revised"],
        plants=state.plants._replace(aim=aim),
        block=state.block._replace(end=reports.end.amin(0, keepdim=True)),
        cloud=state.cloud._replace(spread=mean["spread"], width=mean["width"]),
        experts=experts.selected(setup.rule, bank),
        moments=moments,
        context_products=mean["context_products"],
        fit=decided["fit"],
        design=decided["design"],
        exploration=state.exploration._replace(**decided["exploration"]),
        runaway=decided["runaway"],
        region=state.region._replace(rest=reports.rest.amax(0, keepdim=True)),
    )
    return after, reports.stale.any(0, keepdim=True)


def _report(before: State, state: State, rows: Rows, stale: Tensor) -> Report:
    old, new, kept = before.moments, state.moments, changes.kept_share(before, rows)
    kept = torch.where((new.products == old.products).all(), 1.0, kept)  # the rows were left out
    ran_away = state.runaway.pole > before.runaway.pole
    flags = ("key", "since", "shown", "certain")
    return Report(
        clock=state.clock,
        end=epochs.block_end(state),
        stale=stale,
        rest=state.region.rest,
        news=2 * (state.revised == state.clock) + ran_away,
        rows=rows.counted.sum().view(1),
        added=Moments(new.origin, new.products - kept * old.products, new.rows - kept * old.rows),
        averaged={name: getattr(state.experts, name) for name in AVERAGED}
        | {
            "aim": state.plants.aim.mean(1, keepdim=True),
            "spread": state.cloud.spread,
            "width": state.cloud.width,
            "context_products": state.context_products,
        },
        decided={
            "revised": state.revised,
            "moments": new,
            "fit": state.fit,
            "design": state.design,
            "runaway": state.runaway,
            "exploration": {name: getattr(state.exploration, name) for name in flags},
            "experts": {"bonus": state.experts.bonus, "selector": before.experts.selector},
        },
    )


def _summed(moments: Moments, others: Moments) -> Moments:
    """The `others` count their levels from their own origins."""
    shift = eye_like(others.products).clone()
    shift[:, 1 : 1 + moments.origin.shape[-1], :1] = (others.origin - moments.origin).mT
    products = (shift @ others.products @ shift.mT).sum(0)
    return Moments(moments.origin, moments.products + products, moments.rows + others.rows.sum())
