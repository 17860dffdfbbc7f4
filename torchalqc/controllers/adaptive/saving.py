"""A state as the tensors of a checkpoint, and back."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import keystr, tree_flatten_with_path, tree_map, tree_unflatten

from ..._checks import require_room
from ..checkpoints import CheckpointError, require_numbers
from . import blocks, episodes, model
from .design import REACH
from .footprint import numbers_held
from .options import Options, default_options
from .plants import no_plan
from .rows import gather
from .setup import Setup, new_setup
from .sizes import Sizes
from .state import State, new_state

FORMAT = 4
DIMENSIONS = ("dx", "du", "context_dim", "memory", "batch")  # as the constructor calls them
NO_HISTORY, AUTOMATIC = 0, -1


class Layout(NamedTuple):
    """What a checkpoint says of itself."""

    sizes: Sizes
    shared: bool
    history: int | str | None
    seed: int | None  # which format 1 did not keep

    @property
    def dimensions(self) -> list[int]:
        sizes = self.sizes
        return [sizes.dx, sizes.du, sizes.dc, sizes.memory, sizes.learners]

    def header(self) -> dict[str, Tensor]:
        history = {None: NO_HISTORY, "auto": AUTOMATIC}.get(self.history, self.history)  # type: ignore[arg-type]
        numbers = {
            "format": FORMAT,
            "dimensions": self.dimensions,
            "layout": [self.sizes.copies * self.shared, self.sizes.experts, history],
            "lags": self.sizes.bins,
            "seed": (-1, 0) if self.seed is None else divmod(self.seed, 2**32),
        }
        return {key: torch.tensor(value, device="cpu") for key, value in numbers.items()}

    @classmethod
    def of(cls, saved: Mapping[str, Tensor]) -> "Layout":
        dx, du, dc, memory, learners = saved["dimensions"].tolist()
        copies, experts, history = saved["layout"].tolist()
        bins, (high, low) = tuple(saved["lags"].tolist()), saved["seed"].tolist()
        sizes = Sizes(
            learners, max(copies, 1), dx, du, dc, memory, experts, bins, bool(history), False
        )
        if min(learners, dx, du, memory, experts, dc + 1, copies + 1, *bins) < 1 or not bins:
            raise CheckpointError("the checkpoint's dimensions must be positive")
        require_room("the checkpoint", numbers_held(sizes), "it cannot be from this controller")
        history = {NO_HISTORY: None, AUTOMATIC: "auto"}.get(history, history)
        return cls(sizes, bool(copies), history, None if high < 0 else high * 2**32 + low)


def tensors(state: State) -> dict[str, Tensor]:
    """By names such as `experts.M` and `block.notes.0`."""
    names = str.maketrans("[", ".", "']")
    leaves = tree_flatten_with_path(state)[0]
    return {keystr(path).translate(names)[1:]: leaf for path, leaf in leaves}


def with_tensors(sizes: Sizes, state: State, saved: Mapping[str, Any]) -> State:
    """The `state` with each tensor that is `saved` in its place."""
    if isinstance(moves := saved.get("plan.moves"), Tensor):
        state = state._replace(plan=no_plan(sizes, state.plants.aim, REACH if moves.numel() else 0))
    leaves = []
    for key, own in tensors(state).items():
        value = saved.get(key, own)
        if not isinstance(value, Tensor) or value.shape != own.shape:
            raise CheckpointError(f"the checkpoint's {key} must have shape {tuple(own.shape)}")
        require_numbers(key, value)
        leaves.append(value.detach().to(own, copy=True))
    return tree_unflatten(leaves, tree_flatten_with_path(state)[1])


def blank(sizes: Sizes, options: Options | None = None, seed: int = 0) -> tuple[Setup, State]:
    """On the CPU."""
    options = default_options(sizes) if options is None else options
    setup = new_setup(sizes, options, torch.float64)
    return setup, new_state(setup, options, seed)


def require_fit(theirs: Layout, ours: Layout) -> None:
    """What one learner has learned from many copies fits any batch, and so does a fleet."""
    any_batch = theirs.sizes.learners == 1 and (theirs.shared or ours.shared)
    pairs = zip(DIMENSIONS, theirs.dimensions, ours.dimensions, strict=True)
    for name, saved, own in pairs:
        if saved != own and not (name == "batch" and any_batch):
            raise CheckpointError(
                f"the checkpoint has other dimensions: {name}={saved}, "
                f"and this AdaptiveController has {name}={own}"
            )
    if theirs.history != ours.history:
        raise CheckpointError(
            f"the checkpoint has history={theirs.history!r}, and this controller has "
            f"history={ours.history!r}"
        )


def for_other_plants(state: State, theirs: Sizes, sizes: Sizes, seed: int) -> State:
    """One learner's state for so many learners and copies, each at the start of an episode."""
    if (theirs.learners, theirs.copies) == (sizes.learners, sizes.copies):
        return state
    rows = gather(theirs, state.block, (state.clock - state.block.start).clamp(min=1))
    unlearned = rows.regression.flatten(1, 2) * (state.clock > state.block.start)
    moments = model.add_rows(state.moments, unlearned, torch.ones_like(state.moments.rows))
    options = tree_map(lambda each: each.expand(sizes.learners, *each.shape[1:]), state.options)
    setup, fresh = blank(sizes, options, seed)

    block = fresh.block._replace(end=state.block.end)
    sensors = state.sensors._replace(covariance=fresh.sensors.covariance)

    def fitted(own: Tensor, saved: Tensor) -> Tensor:
        return (saved if saved.shape[1:] == own.shape[1:] else saved[:, :1]).expand_as(own)

    state = state._replace(moments=moments, block=block, sensors=sensors, plan=fresh.plan)
    state = tree_map(fitted, fresh, state)
    state = state._replace(
        plants=state.plants._replace(load=fresh.plants.load, pinned=fresh.plants.pinned),
        experts=state.experts._replace(
            selector=state.experts.selector
            | {"stream.position": fresh.experts.selector["stream.position"]}
        ),
        exploration=state.exploration._replace(key=fresh.exploration.key),
        journal=fresh.journal._replace(reviewed=state.clock),
    )
    state = episodes.begin(setup, state, torch.ones_like(fresh.plan.active), None)
    return blocks.prepare(setup, state, foreseen=False)
