"""A whole controller under PyTorch's moves and loads: it keeps its values, or takes all of them."""

from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any, Self

import torch
from torch import Tensor

from ..nn.part import Part, SelfTaught


class CheckpointError(ValueError, RuntimeError):
    """A checkpoint does not fit. It is a RuntimeError too, as torch's own loading errors are."""


class WholeOrNothing(SelfTaught):
    """Torch copies whatever fits before it complains, so a checkpoint is vetted first.

    Torch does not tell a submodule whether a load is strict. So inside a larger model, keys that
    are missing or unexpected are left for torch to report.
    """

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        if isinstance(state_dict, Mapping):
            metadata = getattr(state_dict, "_metadata", None)
            state_dict = OrderedDict(self.vet_checkpoint(state_dict, strict))
            state_dict._metadata = metadata  # type: ignore[attr-defined]
        return super().load_state_dict(state_dict, strict, assign)

    def vet_checkpoint(self, saved: Mapping[str, Any], strict: bool) -> dict[str, Any]:
        """`saved` as it is to be loaded. Raises, and changes nothing, if it does not fit."""
        return vetted(self._own_state(), saved, strict, type(self).__name__)

    def _own_state(self) -> dict[str, Any]:
        """That which a checkpoint must match."""
        return self.state_dict()


class Restorable(WholeOrNothing, Part):
    """Its options live in its tensors, so their values outlast `meta` and `to_empty`."""

    _shelved: dict[str, Tensor] | None = None  # the values, while on the meta device

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        values = self._shelved or self._tensors()
        super()._apply(fn, recurse)
        moved = self._tensors()
        self._shelved = values if any(value.is_meta for value in moved.values()) else None
        if not any(value.is_meta for value in self.buffers()):
            for key, value in moved.items():
                if not values[key].is_meta and value.data_ptr() != values[key].data_ptr():
                    value.copy_(values[key])
            self._refresh_all()
        return self

    def _own_state(self) -> dict[str, Any]:
        return self._shelved or self.state_dict()

    def _tensors(self) -> dict[str, Tensor]:
        return {key: value.data for key, value in (*self.named_parameters(), *self.named_buffers())}

    def _refresh_all(self) -> None:
        for part in reversed(list(self.modules())):
            if isinstance(part, Part):
                part._refresh()

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, metadata: dict[str, Any], *rest: Any
    ) -> None:
        saved = {k.removeprefix(prefix): v for k, v in state_dict.items() if k.startswith(prefix)}
        if saved or not prefix:  # or else a strict parent will report it
            current = self.vet_checkpoint(saved, strict=False)
            if self._shelved is not None or metadata.get("assign_to_params_buffers"):
                devices = [value.device for value in saved.values() if isinstance(value, Tensor)]
                if devices:
                    self.to_empty(device=devices[0])
            self._before_load(current)
            for key in saved:  # in torch's own copy, from which it goes on to fill the submodules
                del state_dict[prefix + key]
            state_dict |= {prefix + key: value for key, value in current.items()}
        super()._load_from_state_dict(state_dict, prefix, metadata, *rest)

    def _before_load(self, saved: dict[str, Any]) -> None:
        """The checkpoint has been accepted, and may still be amended."""


def vetted(
    own: Mapping[str, Any], saved: Mapping[str, Any], strict: bool, name: str
) -> dict[str, Any]:
    found = dict(saved)
    if strict and saved.keys() != own.keys():
        raise CheckpointError(
            f"the checkpoint is not a whole {name}: it differs in "
            f"{sorted(saved.keys() ^ own.keys())[:3]}"
        )
    for key, value in own.items():
        if key in saved and isinstance(value, Tensor):
            if not isinstance(saved[key], Tensor) or saved[key].shape != value.shape:
                raise CheckpointError(
                    f"the checkpoint's {key} must have shape {tuple(value.shape)}"
                )
            require_numbers(key, saved[key])
            found[key] = saved[key].to(value.dtype)
    return found


def require_numbers(key: str, value: Any) -> None:
    if isinstance(value, Tensor) and (value.is_meta or torch.isnan(value).any()):
        holds = "no values: it is on the meta device" if value.is_meta else "NaN"
        raise CheckpointError(f"the checkpoint's {key} holds {holds}")
