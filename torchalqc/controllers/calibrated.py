"""Algorithm 1 about the gain, and in the units, that its own first rounds have found."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._checks import integer
from .._gradients import CostFunction, CostProbe
from .._linalg import apply, diagonal, eye_like, invert_lower
from .._warnings import warn
from ..nn.part import Members, Part
from ..nn.state_map import unroll
from .adaptive import AdaptiveController
from .adaptive.feedback import StateFeedback
from .algorithm_1 import Algorithm1
from .base import Transition
from .checkpoints import CheckpointError
from .first_stretch import FirstStretch, from_format_3
from .learner import Assessment, Outcome, Record
from .units import Units, measure, useful_radius

# All of these are in the units of `units.py`.
# R_M is the size of the best policy for the fit, within these bounds. One that saves all of the
# noise's cost has a size of about √2. The least leaves room for a poor fit, or a cost that changes.
LEAST_RADIUS, RADIUS = 0.5, 2.0
STEP = 0.5  # η_G over RADIUS / (G √T), which is online gradient descent's for gradients of size G
OPTIMISM = 1.0  # α, so that an expert's bonus is about as large as the error of Ψ
UNSEEN = 0.1  # of an action's cost: a memory that leaves out more is too short
LONG_RUN = 5000  # rounds, past which a memory that is chosen leaves out less, as 1 / √T
# The memory that is chosen, which also keeps the bank small enough for a quick round
SHORTEST_MEMORY, LONGEST_MEMORY, MOST_EXPERTS = 2, 7, 6000
DEFAULT = "_stretch.default."  # which the keys of the default controller begin with
FORMAT_3 = "_calibration."  # and those of that format's first stretch


def longest_memory(dx: int, du: int) -> int:
    def experts(H: int) -> int:
        return 2 * (H * du + (H - 1) * dx) * (2 * H - 1) * dx

    memories = range(SHORTEST_MEMORY, LONGEST_MEMORY + 1)
    return max((H for H in memories if experts(H) <= MOST_EXPERTS), default=SHORTEST_MEMORY)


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


class CalibratedPaperController(Algorithm1):
    """What `PaperController.calibrated` returns. Its M, Ψ and ŵ are in the measured units."""

    @torch.inference_mode(False)
    def __init__(
        self, dx: int, du: int, horizon: int, *, memory: int | None, **options: Any
    ) -> None:
        first = SHORTEST_MEMORY if memory is None else memory
        ridge = integer("horizon", horizon)
        constants: dict[str, Any] = {"radius": RADIUS, "optimism": OPTIMISM, "model_ridge": ridge}
        super().__init__(dx, du, horizon, memory=first, **constants, **options)
        self._chooses_memory = memory is None
        shared = {name: options[name] for name in ("gain", "limits", "batch", "dtype")}
        default = AdaptiveController(
            dx, du, horizon=horizon, seed=self._seed, device="cpu", **shared
        )
        self._stretch = FirstStretch(default, horizon)
        self._coordinates = _Coordinates(self.dx, self.du, self.batch)
        self._place(self.device)

    @property
    def calibrating(self) -> Tensor:
        """Whether the first stretch is still being played: a bool, or (batch,)."""
        return self._stretch.running.clone() if self.batched else self._stretch.running[0].clone()

    def _refresh(self) -> None:
        super()._refresh()
        if hasattr(self, "_stretch"):
            running = self._stretch.running
            self._any_calibrating, self._all_calibrating = bool(running.any()), bool(running.all())

    @property
    def _ordinary(self) -> bool:
        return super()._ordinary and not self._any_calibrating

    # The measured units

    def _own_action(self) -> Tensor:
        return apply(self._coordinates.action, super()._own_action())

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

    # The first stretch

    def _act(self, known: Tensor) -> Tensor:
        action = super()._act(known)
        if not self._any_calibrating:
            return action
        early = self._stretch.default(known if self.batched else known[0]).view_as(action)
        return torch.where(self._stretch.running.unsqueeze(-1), early, action)

    def _dynamics(self) -> Tensor:
        if not self._any_calibrating:
            return super()._dynamics()
        early = torch.cat(self._stretch.default.model(), -1)
        return torch.where(self._stretch.running.view(-1, 1, 1), early, super()._dynamics())

    def _restart(self, members: Members) -> None:
        super()._restart(members)
        if self._any_calibrating:
            self._stretch.default.reset(members if isinstance(members, Tensor) else None)

    def _assess(self, step: Transition, cost: CostProbe) -> Assessment:
        if not self._any_calibrating:
            return super()._assess(step, cost)
        values, slopes = cost.gradients(step.z.unsqueeze(0))
        # The members that are still calibrating go through this too, and later begin afresh.
        rest = None if self._all_calibrating else super()._assess(step, cost)

        def commit(any_member: dict[str, bool]) -> Outcome:
            outcome = Outcome() if rest is None else rest.commit(any_member)
            running = self._stretch.running
            u = step.u.masked_fill(self._skipping.unsqueeze(-1), torch.nan)
            self._stretch.observe((step.x, u, step.x_next), cost.cost, slopes[0])
            flags = (None if flag is None else flag & ~running for flag in outcome[1:])
            return Outcome(self._active_expert() * ~running, *flags)

        if rest is None:
            return Assessment(values, {}, commit)
        return Assessment(rest.values, rest.questions, commit)

    def update(
        self, x: Any, u: Any, x_next: Any, cost: CostFunction, context: Any = None, **ahead: Any
    ) -> Record:
        record = super().update(x, u, x_next, cost, context, **ahead)
        if self._any_calibrating:
            with self._internal(), torch.inference_mode(False), torch.no_grad():
                if (finished := self._stretch.finished()) is not None:
                    self._finish(*finished)
        return record

    def _finish(self, members: Tensor, found: StateFeedback) -> None:
        """End the stretch of these `members`. The first to end chooses the memory for all."""
        stretch = self._stretch
        units = measure(found, stretch.slopes, stretch.rounds)
        allowed = UNSEEN * min(1.0, math.sqrt(LONG_RUN / self.horizon))
        needed = int((units.unseen[found.designed] > allowed).sum(-1).amax())
        if self._chooses_memory and self._all_calibrating:
            self._resize(max(SHORTEST_MEMORY, min(needed, longest_memory(self.dx, self.du))))
        units = Units(*(field[members] for field in units))
        self.given.gain[members] = found.gain[members]
        self._begin(members, units)
        stretch.running[members] = False
        self._refresh()
        if not self._chooses_memory and (unseen := units.unseen[:, self.memory].amax()) > UNSEEN:
            warn(
                f"the plant's response has not died out within memory={self.memory}: "
                f"{unseen:.0%} of what an action costs comes later. The experts do not see that, "
                f"so regret may grow linearly. Pass memory={needed}, or leave it out"
            )

    def _begin(self, members: Tensor, units: Units) -> None:
        """Start Algorithm 1 for these `members`. Its regressions start from the stretch's fit."""
        dx, H, constants = self.dx, self.memory, self.constants
        self._coordinates.adopt(members, units)
        constants.cost_scale[members] = units.cost
        constants.radius[members] = useful_radius(units, H).clamp(LEAST_RADIUS, RADIUS)
        gradient = (H * dx * units.slopes[:, : H + 1].sum(-1)).sqrt()
        rate = STEP * RADIUS / (gradient * math.sqrt(self.horizon))
        constants.learning_rate[members] = rate.where(gradient > 0, STEP / math.sqrt(self.horizon))

        gram = units.gram + eye_like(units.gram)
        self.noise_estimator.dynamics.gram[members] = gram
        self.noise_estimator.dynamics.cross[members] = gram @ units.dynamics.mT
        unrolled = unroll(units.dynamics[..., :dx], units.dynamics[..., dx:], H)
        # Each epoch plays zero for 2H rounds, and there are about dΨ log₂(1 + T / λ_Ψ) of them, so
        # λ_Ψ is T. It is less where the memory is too short, since this Ψ then serves badly.
        ridge = self.horizon * UNSEEN / units.unseen[:, H, None, None].clamp(min=UNSEEN)
        self.model_estimator.gram[members] = ridge * eye_like(unrolled)
        self.model_estimator.cross[members] = ridge * unrolled.mT

        for recent in (self.bank.M, self.history.actions, self.history.estimated_noise):
            recent[members] = 0
        self._begin_epoch(members)
        self._restart_selector(members)

    # Checkpoints

    def vet_checkpoint(self, saved: Mapping[str, Any], strict: bool) -> dict[str, Any]:
        """A checkpoint may have another memory than this controller has chosen."""
        if (memory := self._memory_in(saved)) != self.memory:
            twin = copy.deepcopy(self)
            twin._resize(memory)
            return twin.vet_checkpoint(saved, strict)
        if FORMAT_3 + "products" in saved:
            saved = self._migrated(saved)
        theirs = {k.removeprefix(DEFAULT): v for k, v in saved.items() if k.startswith(DEFAULT)}
        rest = {key: value for key, value in saved.items() if not key.startswith(DEFAULT)}
        rest = super().vet_checkpoint(rest, strict)
        theirs = self._stretch.default.vet_checkpoint(theirs, strict)
        return rest | {DEFAULT + key: value for key, value in theirs.items()}

    def _own_state(self) -> dict[str, Any]:
        return {k: v for k, v in super()._own_state().items() if not k.startswith(DEFAULT)}

    def _memory_in(self, saved: Mapping[str, Any]) -> int:
        policy = saved.get("policy.M")
        fits = isinstance(policy, Tensor) and policy.shape[2:] == (self.du, self.dx)
        return policy.shape[1] if fits and self._chooses_memory else self.memory  # type: ignore[union-attr]

    def _migrated(self, saved: Mapping[str, Any]) -> dict[str, Any]:
        old = {k.removeprefix(FORMAT_3): v for k, v in saved.items() if k.startswith(FORMAT_3)}
        rest = {key: value for key, value in saved.items() if not key.startswith(FORMAT_3)}
        self._check_dimensions({"dimensions": self.dimensions, **rest})
        try:
            gain, low, high = (rest[f"given.{name}"].cpu() for name in ("gain", "low", "high"))
            batch, horizon = self.batch if self.batched else None, int(rest["selector.horizon"][0])
            given = (each if self.batched else each[0] for each in (gain, low, high))
            options: dict[str, Any] = {"gain": next(given), "limits": tuple(given), "batch": batch}
            default = AdaptiveController(
                self.dx, self.du, horizon=horizon, seed=0, device="cpu", **options
            )
            stretch = FirstStretch(default, horizon)
            from_format_3(stretch, {key: value.cpu() for key, value in old.items()}, gain)
        except (KeyError, RuntimeError) as error:
            raise CheckpointError(
                f"the checkpoint's first stretch is not whole: {error!r}"
            ) from error
        return rest | stretch.state_dict(prefix="_stretch.")

    def _before_load(self, saved: dict[str, Any]) -> None:
        self._resize(self._memory_in(saved))
        super()._before_load(saved)
