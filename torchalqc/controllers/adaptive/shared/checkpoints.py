"""Lets what a shared controller has learned load into any batch, or none."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from torch import Tensor

from .copies import Copies

if TYPE_CHECKING:
    from ..controller import AdaptiveController

COPIES = "_copies."


def fitted_to(
    controller: "AdaptiveController",
    saved: Mapping[str, Any],
    vetted: Callable[[Mapping[str, Any]], dict[str, Any]],
) -> dict[str, Any]:
    """`saved`, `vetted` for the `controller`. The copies' own state is kept only if it fits."""
    theirs = {key: value for key, value in saved.items() if key.startswith(COPIES)}
    common = {key: value for key, value in saved.items() if key not in theirs}
    if controller._copies is None:
        return vetted(_for_each_member(common, controller) if theirs else common)
    fresh = Copies(controller.setup, controller.batch, controller._actuators.start.cpu())
    own = fresh.state_dict(prefix=COPIES)
    fits = own.keys() == theirs.keys() and all(
        getattr(theirs[key], "shape", None) == value.shape for key, value in own.items()
    )
    # A migration of an earlier format does not know the copies, and hands their state on as it is.
    return vetted(common | (theirs if fits else own))


def _for_each_member(saved: dict[str, Any], controller: "AdaptiveController") -> dict[str, Any]:
    """Every member of a batch of separate learners starts from it, and keeps its own draws."""
    own, found = controller.state_dict(), dict(saved)
    for key, value in saved.items():
        if controller.batch > 1 and "." in key and key in own and isinstance(value, Tensor):
            if key.endswith("stream.position"):
                found[key] = own[key]
            elif value.shape == (1, *own[key].shape[1:]):
                found[key] = value.expand_as(own[key])
    if (
        isinstance(sizes := saved.get("dimensions"), Tensor)
        and sizes.shape == own["dimensions"].shape
    ):
        found["dimensions"] = sizes.clone()
        found["dimensions"][-1] = controller.batch
    return found
