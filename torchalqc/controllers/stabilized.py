"""The paper's reduction from an unstable plant to a stable one."""

from collections.abc import Iterator, Mapping
from typing import Any, cast

import torch
from torch import Tensor, nn

from .._checks import finite_tensor, positive, real_tensor, with_unit_axes
from .._gradients import CostFunction
from .._linalg import apply
from .checkpoints import Restorable, WholeOrNothing, vetted
from .interfaces import LastRound, LinearModel, Predicting, observable
from .learner import Record


def reduction_scale(gain: Tensor, kappa: float | None) -> Tensor:
    """2κ for each member. Without `kappa`, κ = max(1, ‖K0‖), the least that the proof allows."""
    least = torch.linalg.matrix_norm(gain, 2).clamp(min=1)
    if kappa is None:
        return 2 * least
    if positive("kappa", kappa) < least.max() * (1 - 1e-9):
        raise ValueError(f"kappa must be at least max(1, ‖gain‖) = {least.max():.6g}, got {kappa}")
    return torch.full_like(least, 2 * kappa)


class Stabilized(Restorable):
    """Plays u = K0 x + controller(x), and shows `controller` the cost c(x, u + K0 x) / 2κ.

    The inner controller then faces the stable plant (A + B K0, B). It can be any module that
    answers the two calls. `gain` has shape (du, dx), or (batch, du, dx). Limits of the inner
    controller bound its own share of the action only.

    `kappa` is the paper's κ, and is by default max(1, ‖K0‖).

    Example:
        >>> from torchalqc import PaperController
        >>> Stabilized(PaperController(1, 1, 100), gain=[[-1.5]])(torch.tensor([2.0]))
        tensor([-3.])
    """

    gain: Tensor
    scale: Tensor

    def __init__(self, controller: nn.Module, gain: Any, *, kappa: float | None = None) -> None:
        super().__init__(getattr(controller, "batch", 1))
        gain = finite_tensor("gain", gain, getattr(controller, "device", torch.device("cpu")))
        if hasattr(controller, "du") and hasattr(controller, "dx"):
            gain = with_unit_axes(gain, cast(tuple[int, int], (controller.du, controller.dx)))
        if gain.ndim not in (2, 3):
            raise ValueError(f"gain must have shape (du, dx), got {tuple(gain.shape)}")
        self.du = getattr(controller, "du", gain.shape[-2])
        self.dx = getattr(controller, "dx", gain.shape[-1])
        self.batched = getattr(controller, "batched", gain.ndim == 3)
        if gain.shape[-2:] != (self.du, self.dx):
            raise ValueError(f"gain must have shape {(self.du, self.dx)}, got {tuple(gain.shape)}")
        self.controller: Any = controller
        self.register_buffer("gain", gain)
        self.register_buffer("scale", reduction_scale(gain, kappa))

    def _apply(self, fn: Any, recurse: bool = True) -> "Stabilized":
        self.controller._apply(fn)
        return super()._apply(fn, recurse=False)

    def _shown(self, *walk: Any) -> Iterator[tuple[str, nn.Module]]:
        """The inner controller may be a user's own, with parameters to train."""
        memo, prefix, remove_duplicate = walk
        return self.controller.named_modules(memo, f"{prefix}.controller", remove_duplicate)

    def _tensors(self) -> dict[str, Tensor]:
        return dict(self.named_buffers(recurse=False))

    def vet_checkpoint(self, saved: Mapping[str, Any], strict: bool) -> dict[str, Any]:
        prefix = "controller."
        inner = {k.removeprefix(prefix): v for k, v in saved.items() if k.startswith(prefix)}
        own = {key: value for key, value in saved.items() if not key.startswith(prefix)}
        own = vetted(self._shelved or self._tensors(), own, strict, "Stabilized")
        if isinstance(self.controller, WholeOrNothing):
            inner = self.controller.vet_checkpoint(inner, strict)
        else:
            inner = vetted(self.controller.state_dict(), inner, strict, "Stabilized")
        return own | {prefix + key: value for key, value in inner.items()}

    def _checked(self, name: str, value: Any, size: int) -> Tensor:
        tensor = real_tensor(name, value, self.gain.device)
        if size == 1:
            tensor = with_unit_axes(tensor, (self.batch, 1) if self.batched else (1,))
        if tensor.shape[-1:] != (size,):
            raise ValueError(f"{name} must end in an axis of {size}, got {tuple(tensor.shape)}")
        return tensor

    def _feedback(self, x: Any) -> Tensor:
        """K0 x, with the inner controller's predictions for any readings that are missing."""
        x = self._checked("x", x, self.dx)
        if isinstance(self.controller, Predicting):
            x = self.controller.filled(x.view(-1, self.dx)).view_as(x)
        return apply(self.gain, x)

    def forward(self, x: Any, **options: Any) -> Tensor:
        """The whole action, of shape (du,) or (batch, du). `options` go to the inner controller."""
        feedback = self._feedback(x)
        if options.get("fallback") is not None:
            options["fallback"] = self._checked("fallback", options["fallback"], self.du) - feedback
        inner = self.controller(x, **options)
        return (feedback + inner).to(inner.dtype)

    def update(self, x: Any, u: Any, x_next: Any, cost: CostFunction, **options: Any) -> Any:
        """Learn from one round, in which `u` is the whole action as it was applied."""

        def reduced(cost: CostFunction) -> CostFunction:
            return lambda x, u: cost(x, u + apply(self.gain.to(x), x)) / self.scale.to(x)

        if isinstance(ahead := options.get("ahead"), list | tuple):
            options["ahead"] = [reduced(each) if callable(each) else each for each in ahead]
        share = self._checked("u", u, self.du) - self._feedback(x)
        record = self.controller.update(x, share, x_next, reduced(cost), **options)
        if isinstance(record, Record):
            return record._replace(cost=record.cost * self.scale)
        return record

    def reset(self, members: Any = None) -> None:
        """Begin a new episode, for all or some `members` of a batch."""
        self.controller.reset(*(() if members is None else (members,)))

    @property
    def dtype(self) -> torch.dtype:
        """That of the inner controller's actions."""
        return getattr(self.controller, "dtype", torch.get_default_dtype())

    def rounds_played(self) -> int:
        """The inner controller's count of rounds, or 0 if it keeps none."""
        inner = observable(self.controller)
        return 0 if inner is None else inner.rounds_played()

    def last_round(self) -> LastRound | None:
        """In the inner controller's own actions, as its model is, but in the user's costs."""
        inner = observable(self.controller)
        if inner is None or (last := inner.last_round()) is None:
            return None
        scale, reduced = self.scale, last.cost
        return last._replace(
            move_weight=last.move_weight * scale.view(-1, 1),
            cost=lambda x, u: reduced(x, u) * scale.to(x),
        )

    def signals(self) -> dict[str, Tensor]:
        """The inner controller's curves for a `Monitor`, by name."""
        inner = observable(self.controller)
        found = {} if inner is None else inner.signals()
        found.pop("actions", None)  # which are only the inner controller's share
        return found

    def linear_model(self) -> LinearModel | None:
        """The inner controller's model, which is of the stabilised plant."""
        inner = observable(self.controller)
        return None if inner is None else inner.linear_model()

    def diagnose(self) -> list[Any]:
        """The inner controller's findings, if it has any."""
        return self.controller.diagnose() if hasattr(self.controller, "diagnose") else []

    def settings(self) -> dict[str, Any]:
        """The inner controller's arguments, for logging."""
        inner = self.controller.settings() if hasattr(self.controller, "settings") else {}
        return {**inner, "controller": f"Stabilized({type(self.controller).__name__})"}
