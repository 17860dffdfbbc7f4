"""PID with anti-windup, the baseline for process loops."""

from typing import Any

import torch
from torch import Tensor

from .._checks import finite_tensor
from .._gradients import CostFunction, CostProbe
from .._linalg import apply
from ..costs import Tracking
from ..nn.part import Members, Part
from .base import Controller, Transition
from .learner import Assessment, Outcome, Record


class _Loop(Part):
    def __init__(self, batch: int, dx: int, du: int) -> None:
        super().__init__(batch)
        self.kp, self.ki, self.kd = (self.keep(name, du, dx) for name in ("kp", "ki", "kd"))
        self.lag, self.weight = self.keep("lag", dx), self.keep("weight", dx)
        self.setpoint, self.filtered = self.keep("setpoint", dx), self.keep("filtered", dx)
        self.origin = self.keep("origin", dx)  # the first measurement
        self.integral, self.previous = self.keep("integral", du), self.keep("previous", du)
        self.move_weight = self.keep("move_weight", du)
        self.started = self.keep("started", 1, dtype=torch.bool)

    def terms(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The action before limits, the filtered measurement, and the origin."""
        before, origin = (kept.where(self.started, x) for kept in (self.filtered, self.origin))
        change = (x - before) / (1 + self.lag)
        error = origin + self.weight * (self.setpoint - origin) - before - change
        action = apply(self.kp, error) + self.integral - apply(self.kd, change)
        return action, before + change, origin


class PID(Controller):
    """u = gain · x + kp (b r − f) + ki Σ (r − x) − kd Δf, for the setpoint r and a filtered x, f.

    Time is in rounds, and b r − f is measured from the first x. The integral stands still while it
    would push an action further past a limit. The setpoint is the `target` of the next round's
    cost, `ahead[0]`, or without `ahead` of the last one. A cost that is not a `Tracking` leaves it.
    `reset` clears the filter, and sets the integral back to `initial_action`.

    Args:
        kp, ki, kd: Of shape (du, dx), or numbers for a diagonal. A positive gain suits an action
            that raises its measurement.
        lag: The filter's time constant, for all or each of x.
        setpoint_weight: b.
        setpoint: Until a cost gives one.
        move_weight: Only adds to `record.cost`, as the default's does.
        options: `gain`, `limits`, `batch`, `device` and `dtype`. With `batch`, any argument above
            may lead with that axis.

    Example:
        >>> PID(1, 1, kp=2.0, setpoint=1.0)(torch.zeros(1))
        tensor([2.])
    """

    def __init__(
        self,
        dx: int,
        du: int,
        kp: Any = 0.0,
        ki: Any = 0.0,
        kd: Any = 0.0,
        *,
        lag: Any = 0.0,
        setpoint_weight: Any = 1.0,
        setpoint: Any = 0.0,
        initial_action: Any = 0.0,
        move_weight: Any = 0.0,
        device: Any = None,
        **options: Any,
    ) -> None:
        super().__init__(dx, du, **options)
        self._loop = loop = _Loop(self.batch, self.dx, self.du)
        given = {"kp": (loop.kp, kp), "ki": (loop.ki, ki), "kd": (loop.kd, kd)} | {
            "lag": (loop.lag, lag),
            "setpoint_weight": (loop.weight, setpoint_weight),
            "setpoint": (loop.setpoint, setpoint),
            "initial_action": (loop.previous, initial_action),
            "move_weight": (loop.move_weight, move_weight),
        }
        for name, (buffer, value) in given.items():
            value = finite_tensor(name, value)
            if value.shape not in ((), buffer.shape[1:], buffer.shape):
                raise ValueError(
                    f"{name} must be a number or have shape {tuple(buffer.shape[1:])}, "
                    f"got {tuple(value.shape)}"
                )
            diagonal = buffer.ndim == 3 and not value.ndim
            buffer.copy_(value * torch.eye(du, dx, device="cpu") if diagonal else value)
            self._settings[name] = value.tolist()
            if name not in ("setpoint", "initial_action"):  # whose buffers move on
                self._note(name, value.tolist(), f"_loop.{name.removeprefix('setpoint_')}")
        if (loop.lag < 0).any() or (loop.move_weight < 0).any():
            raise ValueError("lag and move_weight must not be negative")
        loop.integral.copy_(loop.previous)
        self._place(device)

    def update(
        self,
        x: Any,
        u: Any,
        x_next: Any,
        cost: CostFunction,
        context: Any = None,
        *,
        ahead: Any = None,
        context_ahead: Any = None,
    ) -> Record:
        """Advance the integral and the filter, and take up the next round's setpoint."""
        coming, setpoint = ahead[0] if ahead else cost, self._loop.setpoint
        if isinstance(coming, Tracking):
            setpoint = coming.target.to(setpoint).expand_as(setpoint)
        record = super().update(x, u, x_next, cost, context)
        self._loop.setpoint.copy_(self._loop.setpoint.where(record.skipped.view(-1, 1), setpoint))
        return record

    def _restart(self, members: Members) -> None:
        loop = self._loop
        initial = loop.previous.new_tensor(self._settings["initial_action"])
        loop.integral[members] = loop.previous[members] = initial.expand_as(loop.previous)[members]
        loop.started[members] = False

    def _act(self, known: Tensor) -> Tensor:
        x = known[:, : self.dx]
        return apply(self.given.gain, x) + self._loop.terms(x)[0]

    def _assess(self, step: Transition, cost: CostProbe) -> Assessment:
        loop = self._loop
        moving = (loop.move_weight * (step.u - loop.previous).square()).sum(-1)

        def commit(_: dict[str, bool]) -> Outcome:
            action, filtered, origin = loop.terms(step.x)
            action = action + apply(self.given.gain, step.x)
            push = apply(loop.ki, loop.setpoint - step.x)
            winding = (action - action.clamp(self._low, self._high)) * push > 0
            loop.integral.add_(push.masked_fill_(winding, 0))
            loop.filtered.copy_(filtered)
            loop.origin.copy_(origin)
            loop.previous.copy_(step.u)
            loop.started.fill_(True)
            return Outcome()

        return Assessment(cost.values(step.z.unsqueeze(0)) + moving, {}, commit)
