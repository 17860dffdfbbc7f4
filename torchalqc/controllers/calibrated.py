"""Algorithm 1 in the units that its own first rounds have measured."""

import math
from typing import Any

import torch
from torch import Tensor

from .._checks import integer
from .._gradients import CostProbe
from .._linalg import apply, diagonal, eye_like, invert_lower, running_sum
from ..nn.part import Part
from ..nn.state_map import unroll
from .base import Transition
from .calibration import Calibration, Units
from .learner import Assessment, Outcome
from .paper import PaperController

# All of these are in the units of `calibration.py`.
# R_M is the size of the best policy for the fit, within these bounds. One that saves all of the
# noise's cost has a size of about √2. The least leaves room for a poor fit, or a cost that changes.
LEAST_RADIUS, RADIUS = 0.5, 2.0
STEP = 0.5  # η_G over RADIUS / (G √T), which is online gradient descent's for gradients of size G
OPTIMISM = 1.0  # α, so that an expert's bonus is about as large as the error of Ψ
UNSEEN = 0.1  # of a probe's cost: a memory that leaves out more is too short
LONGEST_MEMORY, MOST_EXPERTS = 7, 6000  # for the default memory, which keeps a round quick


def default_memory(dx: int, du: int) -> int:
    def experts(H: int) -> int:
        return 2 * (H * du + (H - 1) * dx) * (2 * H - 1) * dx

    return max((H for H in range(3, LONGEST_MEMORY + 1) if experts(H) <= MOST_EXPERTS), default=2)


class _Coordinates(Part):
    """x = noise · x̃ and u = K0 x + action · ṽ, where the algorithm sees only x̃ and ṽ."""

    def __init__(self, dx: int, du: int, batch: int) -> None:
        super().__init__(batch)
        self.noise, self.whiten = self.keep("noise", dx, dx), self.keep("whiten", dx, dx)
        self.action, self.inverse = self.keep("action", du, du), self.keep("inverse", du, du)
        for matrix in self.buffers():
            diagonal(matrix).fill_(1)

    def adopt(self, members: Tensor, units: Units) -> None:
        self.noise[members], self.whiten[members] = units.noise, invert_lower(units.noise)
        self.action[members] = units.action
        self.inverse[members] = invert_lower(units.action.mT).mT


class CalibratedPaperController(PaperController):
    """What `PaperController.calibrated` returns. Its M, Ψ and ŵ are in the measured units."""

    @torch.inference_mode(False)
    def __init__(
        self, dx: int, du: int, horizon: int, *, memory: int | None, **options: Any
    ) -> None:
        if memory is None:
            memory = default_memory(integer("dx", dx), integer("du", du))
        constants: dict[str, Any] = {"radius": RADIUS, "optimism": OPTIMISM}
        ridge = integer("horizon", horizon)
        super().__init__(dx, du, horizon, memory=memory, model_ridge=ridge, **constants, **options)
        self._calibration = Calibration(self.dx, self.du, horizon, self.batch, self._seed)
        self._coordinates = _Coordinates(self.dx, self.du, self.batch)
        self._place(self.device)

    def _refresh(self) -> None:
        super()._refresh()
        if hasattr(self, "_calibration"):
            running = self._calibration.running
            self._any_calibrating, self._all_calibrating = bool(running.any()), bool(running.all())

    @property
    def _ordinary(self) -> bool:
        return super()._ordinary and not self._any_calibrating

    def _own_action(self) -> Tensor:
        action = apply(self._coordinates.action, super()._own_action())
        if not self._any_calibrating:
            return action
        return self._calibration.probe.where(self._calibration.running.unsqueeze(-1), action)

    def _inward(self, step: Transition) -> tuple[Tensor, Tensor, Tensor]:
        (x, v, x_next), units = super()._inward(step), self._coordinates
        return apply(units.whiten, x), apply(units.inverse, v), apply(units.whiten, x_next)

    def _outward(self) -> Tensor:
        matrix, units = super()._outward(), self._coordinates
        return torch.cat(
            [matrix[..., : self.dx] @ units.noise, matrix[..., self.dx :] @ units.action], -1
        )

    def _closed_loop(self) -> tuple[Tensor, Tensor]:
        (A, B), units = super()._closed_loop(), self._coordinates
        return units.noise @ A @ units.whiten, units.noise @ B @ units.inverse

    def _assess(self, step: Transition, cost: CostProbe) -> Assessment:
        if not self._any_calibrating:
            return super()._assess(step, cost)
        calibration, room = self._calibration, self._high / 2 - self._low / 2
        reading = calibration.read(cost, step.z, self.given.gain, room)
        row = torch.cat(super()._inward(step), -1)
        # Members of a batch fall out of step only when a round of one is skipped.
        rest = None if self._all_calibrating else super()._assess(step, cost)

        def commit(any_member: dict[str, bool]) -> Outcome:
            outcome = Outcome() if rest is None else rest.commit(any_member)
            running = calibration.running
            calibration.observe(row, reading, room)
            if len(members := (running & ~calibration.running).nonzero()[:, 0]):
                units = calibration.units(self.memory)
                self._begin(members, Units(*(field[members] for field in units)))
            self._refresh()
            flags = (None if flag is None else flag & ~running for flag in outcome[1:])
            return Outcome(None, *flags)

        values = torch.stack([reading.paid, 0 * reading.hessian.sum((1, 2))])
        if rest is None:
            return Assessment(values, {}, commit)
        return Assessment(torch.cat([values, rest.values]), rest.questions, commit)

    def _begin(self, members: Tensor, units: Units) -> None:
        """Start Algorithm 1 for these `members`. Its regressions start from the stretch's data."""
        dx, H, constants = self.dx, self.memory, self.constants
        self._coordinates.adopt(members, units)
        constants.cost_scale[members] = units.cost
        constants.radius[members] = units.radius.clamp(LEAST_RADIUS, RADIUS)
        gradient = (H * dx * units.slopes[:, : H + 1].sum(-1)).sqrt()
        rate = STEP * RADIUS / (gradient * math.sqrt(self.horizon))
        constants.learning_rate[members] = rate.where(gradient > 0, STEP / math.sqrt(self.horizon))

        inward = torch.zeros_like(self.noise_estimator.dynamics.gram[members])
        inward[:, :dx, :dx] = self._coordinates.whiten[members]
        inward[:, dx:, dx:] = self._coordinates.inverse[members]
        dz = inward.shape[-1]
        gram = inward @ self._calibration.products[members, :dz, :dz] @ inward.mT + eye_like(inward)
        self.noise_estimator.dynamics.gram[members] = gram
        self.noise_estimator.dynamics.cross[members] = gram @ units.dynamics.mT
        unrolled = unroll(units.dynamics[..., :dx], units.dynamics[..., dx:], H)
        # Each epoch plays zero for 2H rounds, and there are about dΨ log₂(1 + T / λ_Ψ) of them, so
        # λ_Ψ is T. It is less where the memory is too short, since this Ψ then serves badly.
        unseen = 1 - running_sum(units.response)  # by a memory of 0, 1, … rounds
        ridge = self.horizon * UNSEEN / unseen[:, H, None, None].clamp(min=UNSEEN)
        self.model_estimator.gram[members] = ridge * eye_like(unrolled)
        self.model_estimator.cross[members] = ridge * unrolled.mT

        for recent in (self.bank.M, self.history.actions, self.history.estimated_noise):
            recent[members] = 0
        self._begin_epoch(members)
        self.selector.restart(members)
        self._check_memory(unseen)

    def _check_memory(self, unseen: Tensor) -> None:
        if (needed := int((unseen > UNSEEN).sum(-1).amax())) > self.memory:
            self._news = (
                f"the plant's response has not died out within memory={self.memory}: "
                f"{unseen[:, self.memory].amax():.0%} of what an action costs comes later. The "
                f"experts do not see that, so regret may grow linearly. Pass memory={needed}, or "
                "a gain that settles sooner"
            )
