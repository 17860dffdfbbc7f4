"""The planner stage: predictive control on the costs and forecasts that the user gives in advance.

Each round takes one Newton step on the last round's plan, from the state just measured (Diehl's
real-time iteration). The cost is averaged over the noise, which smooths its kinks, and error in the
model is charged as the base gain's design charges it. Any convex cost will do, since only its
gradients are read.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ...._checks import require_room
from ...._linalg import TINY, apply, diagonal
from ....nn.part import Part
from ..clouds import stein_hessian, whitened_draws
from ..common import Known, Setup, visible
from ..model import Model
from ..policy import Design
from . import program
from .prediction import JITTER, Prediction, predict, size_of
from .rounds import KNOTS, one_round_on, quadrature

FEWEST_PAIRS = 6  # of mirrored draws at each knot, and at least one for each coordinate
FRACTIONS = (0.0, 1.0, 0.5, 0.15, 0.02)  # of the Newton step, which the line search tries
# Where the cost is flat, Levenberg-Marquardt damping lets a step go this many spans. A span is the
# noise's width joined with the data's deviation.
REACH = 6.0
# Curvature that a step ran into, such as a kink's, damps the next ones. It fades by this factor.
FADING = 0.7
PENALTY = 2.0  # times its multiplier, the line search's price on breaking a limit (Powell)


class Gradients(Protocol):
    def gradients(self, points: Tensor) -> tuple[Tensor, Tensor]: ...


class Plan(NamedTuple):
    z: Tensor  # at each knot: (batch, knots, dz)
    damping: Tensor  # of the same shape
    inputs: Tensor  # the next x and context that it assumes
    values: Tensor  # the cost about the last plan: (points, batch)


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
        self._span = self.keep("_span", 1, dz, fill=1)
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
        self._fractions = self._z.new_tensor(FRACTIONS)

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
        values, slopes = self._read(cost, path.unsqueeze(2))
        slope, local = slopes[:, :, 0].mean(2), self._curvature(slopes[:, :, 0])
        damping = self._later @ self._damping * FADING
        least = slope.abs() / (REACH * self._span) - diagonal(local)
        curvature = local + damping.maximum(least).diag_embed()
        step, extra = self._newton_step(model, path, slope, curvature, pull, known)

        moves = (model.forced @ step).view_as(path).unsqueeze(2) * self._fractions[:, None]
        tried, turned = self._read(cost, path.unsqueeze(2) + moves[:, :, 1:])
        merit = (torch.cat([values, tried], 2).mean(-1) * self._rounds).sum(1) + extra
        best = merit.where(merit.isfinite(), torch.inf).argmin(-1)
        path = path + moves.take_along_dim(best.view(-1, 1, 1, 1), 2)[:, :, 0]

        # The secant of the change in slope that the local curvature did not foresee
        moves = moves[:, :, 1:]
        unforeseen = turned.mean(3) - slope.unsqueeze(2) - moves @ local
        secant = unforeseen * moves / (moves.square() + self._width.unsqueeze(1).square())
        return Plan(path, damping.fmax(secant.amax(2)), inputs, values.flatten(1).T)

    def _resume(
        self, model: Prediction, staying: Tensor, state: Tensor, drift: Tensor, contexts: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The path from `state` that is nearest to the last plan, and the gradient there of the
        price of model error."""
        states, du = self._setup.states, self._setup.du
        point, usual = self._point.unsqueeze(1).tensor_split([states + du], -1)
        givens = [
            state - point[:, 0, :states],
            self._constant + drift,
            (contexts - usual).flatten(1),
        ]
        given = torch.cat(givens, -1).unsqueeze(-1)
        free = (model.free @ given).view_as(staying) + visible(point, self._setup.dz, du)
        last = (self._later @ self._z).where(self.active.view(-1, 1, 1), staying)
        v = model.nearest @ (last - free).view(self.batch, -1, 1)
        path = (free + (model.forced @ v).view_as(free)).where(
            self._modelled.view(-1, 1, 1), staying
        )
        return path, model.caution @ torch.cat([given, v], 1)

    def _newton_step(
        self,
        model: Prediction,
        path: Tensor,
        slope: Tensor,
        curvature: Tensor,
        pull: Tensor,
        known: Known,
    ) -> tuple[Tensor, Tensor]:
        """The step in v, and what each fraction of it adds for model error and broken limits."""
        forced, caution = (
            model.forced.unflatten(1, path.shape[1:]),
            model.caution[..., -pull.shape[1] :],
        )
        priced = (curvature * self._rounds.unsqueeze(-1) @ forced).flatten(1, 2)
        hessian = torch.baddbmm(caution, model.forced.mT, priced)
        diagonal(hessian).mul_(1 + JITTER).add_(TINY)
        slope = (slope * self._rounds).view(self.batch, -1, 1)
        rows, low, high = _constraints(forced, path, known)
        step, forces = program.solve(hessian, pull.baddbmm(model.forced.mT, slope), rows, low, high)
        # A cost that is not convex can leave no Newton step to take.
        step = step.where(step.isfinite().all(1, keepdim=True) & self._modelled.view(-1, 1, 1), 0.0)
        extra = (step.mT @ (pull + caution @ step * self._fractions / 2))[:, 0] * self._fractions
        if rows is not None:
            reached = rows @ step * self._fractions
            extra += PENALTY * (forces * (reached - reached.clamp(low, high)).abs()).sum(1)
        return step, extra

    def _read(self, cost: Gradients, centres: Tensor) -> tuple[Tensor, Tensor]:
        """The cost over the noise about `centres`, (batch, knots, trials, dz). The results have an
        axis of draws after the trials."""
        width = self._width * self._modelled.view(-1, 1, 1)
        points = centres.unsqueeze(3) + (self._draws * width.unsqueeze(1)).unsqueeze(2)
        values, slopes = cost.gradients(points.flatten(1, 3).transpose(0, 1))
        return values.T.reshape(points.shape[:-1]), slopes.transpose(0, 1).reshape(points.shape)

    def _curvature(self, slopes: Tensor) -> Tensor:
        """The cost's mean Hessian at each knot, from its `slopes` at the draws."""
        hessian = stein_hessian(self._draws.mT @ slopes / slopes.shape[2], self._width.unsqueeze(1))
        diagonal(hessian).clamp_(min=0)
        return hessian

    def _predict(self) -> Prediction:
        """It is large and follows from the buffers, so it is not saved. Members are worked out one
        by one, so that no result depends on who else was refitted."""
        parts = (
            self._loop,
            self._inputs,
            self._gain,
            self._caution,
            self._weights,
            self._width[:, 0],
        )
        if self._prediction is None:
            members = (predict(self._setup, *member) for member in zip(*parts, strict=True))
            self._prediction = Prediction(*map(torch.stack, zip(*members, strict=True)))
            dz = self._setup.dz
            draws = whitened_draws(len(KNOTS), max(FEWEST_PAIRS, dz), dz)
            self._draws = draws.to(self._z.device)
        else:
            for member in self._outdated:
                found = predict(self._setup, *(part[member] for part in parts))
                for whole, own in zip(self._prediction, found, strict=True):
                    whole[member] = own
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

    def stop(self) -> None:
        self.active.zero_()
        self._damping.zero_()
        self.any_active = False

    def adopt(self, members: Tensor, model: Model, design: Design, width: Tensor) -> None:
        """Plan with a new model from the next round on. `width` is the noise's spread in z."""
        loop, dx, dz = design.loop, self._setup.dx, self._setup.dz
        self._loop[members], self._gain[members] = loop.matrix + loop.permanent, loop.gain
        self._inputs[members] = torch.cat([model.drive[..., 1:], loop.B], -1)
        self._constant[members], self._point[members] = model.drive[:, :dx, 0], model.point
        self._caution[members], self._weights[members] = design.caution, design.weights
        self._width[members, 0], self._span[members, 0] = width, width.hypot(model.std[:, :dz])
        self._modelled[members], self._any_modelled = True, True
        self._outdated.update(members.tolist())


def _constraints(
    forced: Tensor, path: Tensor, known: Known
) -> tuple[Tensor | None, Tensor, Tensor]:
    """The limits and the rate limits, as low ≤ rows · step ≤ high."""
    du = known.low.shape[-1]
    action, response = path[..., -du:], forced[:, :, -du:]
    bounds = [(response, known.low.unsqueeze(1) - action, known.high.unsqueeze(1) - action)]
    if known.rate_limited:
        move, rate = action - path[..., -2 * du : -du], known.rate.unsqueeze(1)
        moving = (response - forced[:, :, -2 * du : -du], -rate - move, rate - move)
        bounds = [*bounds, moving] if known.limited else [moving]
    rows, low, high = (torch.cat(parts, 1).flatten(1, 2) for parts in zip(*bounds, strict=True))
    return rows if known.limited or known.rate_limited else None, low[..., None], high[..., None]
