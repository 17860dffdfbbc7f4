"""The planner stage: predictive control on the costs and forecasts that the user gives in advance.

Each round improves the last round's plan from the state just measured, mostly by a single Newton
step (Diehl's real-time iteration). The plan pays the same penalty on model error as the base gain
does, so it is gentle where the model is uncertain.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._checks import require_room
from ...._linalg import apply, diagonal, times_column
from ....nn.part import EVERYONE, Members, Part, restore
from ..clouds import whitened_draws
from ..common import Known, Setup, visible
from ..model import Model
from ..policy import Design
from .newton import Gradients, Iterate, Problem, minimise
from .prediction import Prediction, predict, size_of
from .rounds import KNOTS, one_round_on, quadrature

FEWEST_PAIRS = 6  # of mirrored draws at each knot, and at least one for each coordinate


class Plan(NamedTuple):
    z: Tensor  # at each knot: (batch, knots, dz)
    damping: Tensor  # of the same shape
    inputs: Tensor  # the next x and context that it assumes
    values: Tensor  # the cost about the last plan: (points, batch)

    @property
    def settled(self) -> Tensor:
        """The z that it comes to rest at. The last knots are left out, as nothing follows them."""
        return self.z[:, -3]


class PlannerStage(Part):
    """Owns the plan of coming actions. Hands on the first, in rounds that came with a preview."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup.batch)
        self._setup, states, du, dz = setup, setup.states, setup.du, setup.dz
        signals = setup.context_dim
        self._loop = self.keep("_loop", states, states)
        self._inputs = self.keep("_inputs", states, signals + du)
        self._gain = self.keep("_gain", du, states)
        self._constant = self.keep("_constant", setup.dx)
        self._point = self.keep("_point", states + du + signals)
        rows = states - setup.dx if setup.bins else setup.dx + du
        self._caution = self.keep("_caution", rows, states + du)
        self._weights = self.keep("_weights", dz, dz)
        self._width = self.keep("_width", 1, dz, fill=1)
        self._span = self.keep("_span", 1, dz, fill=1)  # that joined with the data's deviation
        self._modelled = self.keep("_modelled", dtype=torch.bool)
        self._z = self.keep("_z", len(KNOTS), dz)
        self._damping = self.keep("_damping", len(KNOTS), dz)
        self.active = self.keep("active", dtype=torch.bool)  # the next action is the plan's
        self._feedback = self.keep("_feedback", du, setup.dx + signals)
        self._bias = self.keep("_bias", du)
        self._refresh()

    def _refresh(self) -> None:
        self.any_active = bool(self.active.any())
        self._any_modelled = bool(self._modelled.any())
        self._prediction: Prediction | None = None  # worked out when a plan is first asked for
        self._outdated: set[int] = set()
        self._rounds, self._later = quadrature(self._z).view(-1, 1), one_round_on(self._z)

    def action(self, otherwise: Tensor, inputs: Tensor) -> Tensor:
        """The plan's first action, corrected for the x and context that came, joined."""
        if not self.any_active:
            return otherwise
        planned = apply(self._feedback, inputs).add_(self._bias)
        return planned.where(self.active.unsqueeze(-1), otherwise)

    def improve(
        self,
        cost: Gradients,
        z: Tensor,
        state: Tensor,
        drift: Tensor,
        contexts: Tensor,
        known: Known,
    ) -> Plan:
        """The plan from the next `state`, after a round at `z`. Changes nothing."""
        require_room("the planner", self.batch * size_of(self._setup), "lower batch or du")
        inputs = torch.cat([state[:, : self._setup.dx], contexts[:, 0]], -1)
        staying = z.unsqueeze(1).expand_as(self._z)
        if not self._any_modelled:  # the costs are still checked
            return Plan(staying, self._damping, inputs, cost.gradients(staying.transpose(0, 1))[0])
        model = self._predict()
        path, pull = self._resume(model, staying, state, drift, contexts)
        usual = apply(self._width.square(), diagonal(self._weights))
        wanted = self._modelled.view(-1, 1, 1)
        problem = Problem(
            cost, model, known, self._rounds, self._draws, self._width, self._span, usual, wanted
        )
        found, values = minimise(problem, Iterate(path, self._later @ self._damping, pull))
        return Plan(found.path, found.damping, inputs, values)

    def _resume(
        self, model: Prediction, staying: Tensor, state: Tensor, drift: Tensor, contexts: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The path from `state` that is nearest to the last plan, and the gradient there of the
        penalty on model error."""
        states, du = self._setup.states, self._setup.du
        point, usual = self._point.unsqueeze(1).tensor_split([states + du], -1)
        givens = [
            state - point[:, 0, :states],
            self._constant + drift,
            (contexts - usual).flatten(1),
        ]
        given = torch.cat(givens, -1).unsqueeze(-1)
        free = times_column(model.free, given).view_as(staying) + visible(point, self._setup.dz, du)
        last = (self._later @ self._z).where(self.active.view(-1, 1, 1), staying)
        v = times_column(model.nearest, (last - free).view(self.batch, -1, 1))
        path = free + times_column(model.forced, v).view_as(free)
        pull = times_column(model.caution, torch.cat([given, v], 1))
        return path.where(self._modelled.view(-1, 1, 1), staying), pull

    def _predict(self) -> Prediction:
        """It is large and follows from the buffers, so it is not saved."""
        parts = [self._loop, self._inputs, self._gain, self._caution, self._weights]
        parts.append(self._width[:, 0])
        if self._prediction is None:
            draws = whitened_draws(len(KNOTS), max(FEWEST_PAIRS, self._setup.dz), self._setup.dz)
            self._draws, self._prediction = draws.to(self._z.device), predict(self._setup, *parts)
        elif members := sorted(self._outdated):
            found = predict(self._setup, *(part[members] for part in parts))
            for whole, own in zip(self._prediction, found, strict=True):
                whole[members] = own
        self._outdated.clear()
        return self._prediction

    def follow(self, plan: Plan, answer: Tensor) -> None:
        """Play `plan` next, with the experts' `answer` to the noise."""
        if self._prediction is None:
            return
        self._z.copy_(plan.z)
        self._damping.copy_(plan.damping)
        self.active.copy_(self._modelled)
        self.any_active = True
        feedback = [self._gain[..., : self._setup.dx], self._prediction.feedforward]
        torch.cat(feedback, -1, out=self._feedback)
        first = plan.z[:, 0, -self._setup.du :] + answer
        torch.sub(first, apply(self._feedback, plan.inputs), out=self._bias)

    def stop(self, members: Members = EVERYONE) -> None:
        self.active[members], self._damping[members] = False, 0
        self.any_active = members is not EVERYONE and self.any_active

    def _start_afresh(self, members: Tensor) -> None:
        """Drop the plan and its model, until the next fit."""
        restore(self, PlannerStage(self._setup._replace(batch=1)), members)
        self._refresh()

    def adopt(self, members: Tensor, model: Model, design: Design, width: Tensor) -> None:
        """Plan with a new model from the next round on. `width` is the noise's spread in z."""
        loop, dx, dz = design.loop, self._setup.dx, self._setup.dz
        self._loop[members], self._gain[members] = loop.matrix + loop.permanent, loop.gain
        self._inputs[members] = torch.cat([model.drive[..., 1:], loop.B], -1)
        self._constant[members], self._point[members] = model.drive[:, :dx, 0], model.point
        self._caution[members], self._weights[members] = design.caution, design.weights
        self._width[members, 0], self._span[members, 0] = width, width.hypot(model.std[:, :dz])
        # A plan would not wait for an action that is late.
        self._modelled[members], self._any_modelled = ~model.dead_time.any(-1), True
        self._outdated.update(members.tolist())
