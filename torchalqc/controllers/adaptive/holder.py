"""An `nn.Module` whose tensors are one named tuple, under PyTorch's moves and checkpoints."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map

from ..base import round_inward
from ..checkpoints import CheckpointError, WholeOrNothing, require_numbers
from . import blocks, importer, saving
from .plants import new_plants, within_reach
from .saving import Layout
from .setup import Setup, new_setup
from .sizes import Sizes
from .state import State
from .timetable import Timetable

# The options that protect hardware, which no checkpoint replaces if the user has given them
PROTECTIVE = ("low", "high", "rate_limits", "probe_limits", "predicts")
SELECTOR = "selector."  # which the keys of a user's own begin with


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


class Holder(WholeOrNothing):
    """Estimates stay in float64 whatever the dtype, which is that of the actions.

    On the meta device they stay where they were, so that their values always survive.
    """

    def __init__(self, layout: Layout, setup: Setup, state: State, given: list[str]) -> None:
        """`given` names the options that the user has set."""
        super().__init__()
        self._layout, self._setup, self._given, self._on_meta = layout, setup, given, False
        self._cell = Cell((state, Timetable.of(setup, state)))
        self._commit(self._within_limits(state))
        self.experts = StackedExperts(self._cell)
        self.selector = setup.selector

    @property
    def _state(self) -> State:
        return self._cell.now[0]

    @property
    def _sizes(self) -> Sizes:
        return self._setup.sizes

    @property
    def device(self) -> torch.device:
        return torch.device("meta") if self._on_meta else self._cell.now[0].clock.device

    @property
    def dtype(self) -> torch.dtype:
        return self._setup.dtype

    def _commit(self, state: State) -> None:
        self._cell.now = state, Timetable.of(self._setup, state)

    def _adopt(self, state: State, dtype: torch.dtype, device: torch.device) -> None:
        """Take a state whose options, layout or device may be new."""
        state, own = tree_map(lambda each: each.to(device), state), self._setup
        self._setup = new_setup(
            self._layout.sizes, state.options, dtype, own.selector, own.estimator, own.pool
        )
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
        like, here = (
            fn(torch.empty(0, dtype=self.dtype, device=self.device)),
            self._state.clock.device,
        )
        self._on_meta, device = like.is_meta, here if like.is_meta else like.device
        if (device, like.dtype) != (here, self.dtype):
            self._adopt(self._state, like.dtype, device)
        return super()._apply(fn, recurse)

    def _tensors(self) -> dict[str, Tensor]:
        return self._layout.header() | saving.tensors(self._state)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        layout = torch.contiguous_format
        with torch.inference_mode(False):
            for key, value in self._tensors().items():
                destination[prefix + key] = value.to(self.device, copy=True, memory_format=layout)

    def vet_checkpoint(self, saved: Mapping[str, Any], strict: bool) -> dict[str, Any]:
        theirs = {key: value for key, value in saved.items() if key.startswith(SELECTOR)}
        layout, state, known = self._read(saved)
        if strict and self.selector is not None:
            known |= {SELECTOR + key for key in self.selector.state_dict()}
        if strict and saved.keys() != known:
            raise CheckpointError(
                "the checkpoint is not a whole AdaptiveController: it differs in "
                f"{sorted(saved.keys() ^ known)[:3]}"
            )
        if int(saved.get("format", saving.FORMAT)) == saving.FORMAT:
            return dict(saved)
        others = {key: value for key, value in saved.items() if key not in known}
        own = {} if self.selector is None else self.selector.state_dict(prefix=SELECTOR)
        return (
            others
            | layout.header()
            | saving.tensors(state)
            | {k: theirs.get(k, v) for k, v in own.items()}
        )

    def _read(self, saved: Mapping[str, Any]) -> tuple[Layout, State, set[str]]:
        """A checkpoint's layout and state, on the CPU, and the keys that belong to those. What it
        lacks is as it is now."""
        header = self._layout.header()
        for key in header:
            require_numbers(key, saved.get(key))
        try:
            version = int(saved.get("format", saving.FORMAT))
            if not 1 <= version <= saving.FORMAT:
                raise CheckpointError(
                    f"the checkpoint has format {version}, and this version of torchalqc reads "
                    f"up to format {saving.FORMAT}: upgrade torchalqc to load a newer one"
                )
            if version < saving.FORMAT:
                importer.require_default(saved)
                saving.require_fit(layout := importer.layout_of(saved), self._layout)
                return layout, importer.state_of(saved, layout), importer.keys_of(saved)
            if "dimensions" in saved and "layout" not in saved:
                importer.require_default(saved)
            saving.require_fit(layout := Layout.of({**header, **saved}), self._layout)
        except CheckpointError:
            raise
        except (KeyError, IndexError, AttributeError, TypeError, ValueError, RuntimeError) as error:
            raise CheckpointError(
                f"the checkpoint is not a whole AdaptiveController: {error!r}"
            ) from error
        same = layout.sizes[:-1] == self._sizes[:-1]
        base = tree_map(Tensor.cpu, self._state) if same else saving.blank(layout.sizes)[1]
        return (
            layout,
            saving.with_tensors(layout.sizes, base, saved),
            {*header, *saving.tensors(base)},
        )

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
        """Raises, and changes nothing, if what the checkpoint has does not fit."""
        saved = {k.removeprefix(prefix): v for k, v in state_dict.items() if k.startswith(prefix)}
        layout, state, known = self._read(saved)
        missing += [prefix + key for key in sorted(known - saved.keys())]
        theirs = (SELECTOR,) * (self.selector is not None)
        unexpected += [
            prefix + key for key in saved if key not in known and not key.startswith(theirs)
        ]

        own = self._layout
        sizes = layout.sizes._replace(learners=own.sizes.learners, copies=own.sizes.copies)
        if self.selector is not None and sizes.experts != own.sizes.experts:
            raise CheckpointError(
                f"the checkpoint has {sizes.experts} experts: pass the same rates"
            )
        state = saving.for_other_plants(state, layout.sizes, sizes, own.seed or 0)
        state = self._with_own_options(sizes, state)

        device = self._state.clock.device
        if saved and (self._on_meta or metadata.get("assign_to_params_buffers")):
            device, self._on_meta = saved.get("clock", state.clock).device, False
        self._layout = own._replace(
            sizes=sizes, seed=layout.seed if sizes == layout.sizes else own.seed
        )
        self._adopt(state, self.dtype, device)

    def _with_own_options(self, sizes: Sizes, state: State) -> State:
        """Limits protect hardware, and a checkpoint of logs alone has no options to bring."""
        only_logs = not state.clock.any() and state.moments.rows.any()
        names = [name for name in self._given if only_logs or name in PROTECTIVE]
        own = {name: getattr(self._state.options, name).cpu() for name in names}
        state = state._replace(options=state.options._replace(**own))
        limit = state.options.probe_limits
        probes = tuple(each.clamp(-limit, limit) for each in state.plants.probes)
        if not only_logs:
            return state._replace(plants=state.plants._replace(probes=probes))
        state = state._replace(plants=new_plants(sizes, state.options))
        return blocks.with_law(new_setup(sizes, state.options, self.dtype), state)
