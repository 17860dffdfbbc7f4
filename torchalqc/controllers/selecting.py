"""A user's own way to pick the expert, in place of BFPL*."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

MakeSelector = Callable[[int, int | None], nn.Module]


def built(make: Any, experts: int, batch: int | None) -> nn.Module:
    wanted = "a function (n_experts, batch) that returns a module with active and update(losses)"
    is_function = callable(make) and not isinstance(make, nn.Module)
    found = make(experts, batch) if is_function else None
    if not (isinstance(found, nn.Module) and hasattr(found, "active") and hasattr(found, "update")):
        raise TypeError(f"selector must be {wanted}, got {make!r:.60}")
    return found


def update(selector: Any, losses: Tensor) -> None:
    """`losses` is (batch, experts). A selector with no batch is given them without that axis."""
    with torch.inference_mode(False), torch.no_grad():
        selector.update((losses if torch.as_tensor(selector.active).ndim else losses[0]).clone())


def active(selector: Any, batch: int, experts: int, device: torch.device) -> Tensor:
    found = torch.as_tensor(selector.active, device=device).reshape(-1)
    if len(found) != batch or found.is_floating_point() or (found % experts != found).any():
        raise ValueError(
            f"the selector's active must be {batch} of the numbers 0 to {experts - 1}, "
            f"got {selector.active!r:.60}"
        )
    return found.long()
