"""An `nn.Module` whose tensors are one named tuple, under PyTorch's moves and checkpoints."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.utils._pytree import keystr, tree_flatten_with_path, tree_map, tree_unflatten

from ..base import round_inward
from ..checkpoints import CheckpointError, require_numbers
from .plants import within_reach
from .rounds import Timetable
from .sizes import Sizes
from .state import State, new_setup

FORMAT = 4


@dataclass
class Cell:
    """Holds the state for a controller and its submodule. Assigning to it commits a round."""

    now: tuple[State, Timetable]


class StackedExperts(nn.Module):
    """The experts of a controller, and the choice that BFPL* has made among them."""

    def __init__(self, cell: Cell) -> None:
        super().__init__()
        self._cell = cell

    @property
    def M(self) -> Tensor:
        """Their policies: (learners, experts, memory, du, dx), with the newest noise first."""
        return self._cell.now[0].experts.M.clone()

    @property
    def active(self) -> Tensor:
        """The one that each learner plays: (learners,)."""
        return self._cell.now[0].experts.leader.clone()

    def extra_repr(self) -> str:
        return f"M: {tuple(self.M.shape)} = (learners, experts, memory, du, dx)"

    def _load_from_state_dict(self, *arguments: Any) -> None:
        """The controller loads the whole state at once."""


class Holder(nn.Module):
    """Estimates stay in float64 whatever the dtype, which is that of the actions."""

    def __init__(self, sizes: Sizes, state: State, dtype: torch.dtype, own: list[str]) -> None:
        """`own` names the options that the user has given, and that no checkpoint may replace."""
        super().__init__()
        self._cell, self._sizes, self._own = Cell((state, Timetable.of(state))), sizes, own
        self.experts = StackedExperts(self._cell)
        self._adopt(state, dtype)

    @property
    def _state(self) -> State:
        return self._cell.now[0]

    @property
    def device(self) -> torch.device:
        return self._cell.now[0].clock.device

    @property
    def dtype(self) -> torch.dtype:
        return self._setup.dtype

    def _commit(self, state: State) -> None:
        self._cell.now = state, Timetable.of(state)

    def _adopt(self, state: State, dtype: torch.dtype) -> None:
        """Take a state whose device or options may be new."""
        self._setup = new_setup(self._sizes, state.options, dtype)
        self._commit(self._within_limits(state))

    def _within_limits(self, state: State) -> State:
        """The next action's bounds may date from other limits, rate limits or dtype."""
        plants, setup, actions = state.plants, self._setup, slice(self._sizes.dx, self._sizes.dz)
        reach = within_reach(state.options, plants.past.signals[..., actions])
        in_force = plants.past.known[..., actions] > 0
        low, high = (
            torch.where(in_force, each.clamp(*reach), each) for each in (plants.low, plants.high)
        )
        bounds = round_inward(low, high, self.dtype)
        low, high = (each.clamp(setup.low, setup.high) for each in bounds)
        return state._replace(plants=plants._replace(low=low, high=high))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        like = fn(torch.empty(0, dtype=self.dtype, device=self.device))
        device = self.device if like.is_meta else like.device  # so that the values always survive
        if (device, like.dtype) != (self.device, self.dtype):
            self._adopt(tree_map(lambda each: each.to(device), self._state), like.dtype)
        return self

    def _header(self) -> dict[str, Tensor]:
        sizes = self._sizes
        dimensions = [*sizes[:6], sizes.lags, sum(sizes.bins), sizes.expects_lags]
        header = {"format": FORMAT, "dimensions": dimensions}
        return {key: torch.tensor(value, device=self.device) for key, value in header.items()}

    def _tensors(self) -> dict[str, Tensor]:
        """The state's, by names such as `experts.M` and `block.rows.0`."""
        names = str.maketrans("[", ".", "']")
        leaves = tree_flatten_with_path(self._state)[0]
        return {keystr(path).translate(names)[1:]: leaf for path, leaf in leaves}

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        for key, value in (self._header() | self._tensors()).items():
            destination[prefix + key] = value.clone(memory_format=torch.contiguous_format)

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        metadata: dict[str, Any],
        strict: bool,
        missing: list[str],
        unexpected: list[str],
        errors: list[str],
    ) -> None:
        """Load all of a checkpoint, or raise and change nothing."""
        saved = {k.removeprefix(prefix): v for k, v in state_dict.items() if k.startswith(prefix)}
        header, own = self._header(), self._tensors()
        if prefix and not saved:  # which a strict parent reports
            missing += [prefix + key for key in header | own]
            return
        for key, value in header.items():
            if not isinstance(saved.get(key), Tensor) or saved[key].tolist() != value.tolist():
                raise CheckpointError(
                    f"the checkpoint's {key} must be {value.tolist()}, got {saved.get(key)!r:.80}"
                )
        for key, value in own.items():
            if not isinstance(saved.get(key), Tensor) or saved[key].shape != value.shape:
                raise CheckpointError(
                    f"the checkpoint's {key} must have shape {tuple(value.shape)}"
                )
            require_numbers(key, saved[key])
        unexpected += [prefix + key for key in saved if key not in header and key not in own]

        leaves = [saved[key].detach().to(value, copy=True) for key, value in own.items()]
        state = tree_unflatten(leaves, tree_flatten_with_path(self._state)[1])
        kept = {name: getattr(self._state.options, name) for name in self._own}
        self._adopt(state._replace(options=state.options._replace(**kept)), self.dtype)
