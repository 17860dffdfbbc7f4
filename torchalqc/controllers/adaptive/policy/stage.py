"""The policy stage: u = K ξ + Σ M^[h] ŵ_{t−h} + F · (1, context), for the expert that leads.

This is the loop of the paper's Algorithm 1. Every expert is charged each round's cost on
simulated noise, takes its own step, and BFPL* picks the one that plays.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._linalg import TINY, apply, inner
from ....nn import ClosedLoopStateMap, DisturbanceActionPolicy, NewtonExperts, TrackingBFPL
from ....nn.part import EVERYONE, Members, Part, restore
from ....nn.streams import RandomStream
from ...base import Transition
from ..common import Beat, Known, Progress, Setup, at_rest, present, visible
from ..model import Model
from . import epoch
from .cost_model import CostModel
from .design import Design, design
from .paths import Paths, Positions
from .restraint import Restraint
from .surrogate import UNKNOWN_WIDTH, Readings, Surrogate
from .weights import Weights

# The share of each expert's memory that a step replaces. They remember all rounds, and about 130,
# 20 and 4: a cost with any other pace is followed nearly as well by a neighbour.
RATES = (0.0, 0.03, 0.2, 0.9)
RANGE_WINDOW = 64  # steps over which the range of the losses is averaged, to scale them for BFPL*
# The cost is read over this share of a target's recent travel, and so much of that is kept from
# step to step at least. Wider readings carry a far target across a kink without overshoot.
TRAVEL_SHARE = 0.5
ROUNDING = 64  # the narrowest cloud, in steps between numbers of the cost's dtype
TIE = 16  # losses this many such steps apart are equal, or scaling would make rounding decide
MOST_MODES = 12  # of the loop that the state map holds exactly, and twice that with a dead time


class Forecast(NamedTuple):
    """Where the experts would be this round."""

    points: Tensor  # at which to read the cost: (points, batch, dz)
    draws: Tensor  # that gave those
    own: Tensor  # z on their own paths
    positions: Positions


class PolicyStage(Part):
    """Owns the base gain, the experts and the selector. Hands on an action, and a `Design`.

    Args:
        setup: The controller's `setup`.
        rates: One for each expert, from 0 to 1: the share of its memory that a step replaces.

    Attributes:
        policy: The `DisturbanceActionPolicy` that plays.
        state_map: A `ClosedLoopStateMap` of the fitted plant under the base gain.
        experts: The `NewtonExperts`.
        selector: A `TrackingBFPL`. Any selector of `torchalqc.nn` can take its place.
    """

    def __init__(self, setup: Setup, rates: tuple[float, ...] = RATES) -> None:
        super().__init__(setup.batch)
        batch, dx, du, signals, memory = setup[:5]
        self._dx, self._du, self._signals, count, dz = dx, du, signals, len(rates), setup.dz
        self._dz, self._setup, self._rates = dz, setup, rates
        modes = min(setup.states, MOST_MODES * (2 if setup.bins else 1))
        self.state_map = ClosedLoopStateMap(dx, du, dz, memory, modes=modes, batch=batch)
        self.experts = NewtonExperts(self.state_map, rates, 1 + signals)
        self.selector = TrackingBFPL(count, seed=setup.seed, batch=batch)
        self.policy = DisturbanceActionPolicy(
            dx, du, memory, batch=batch, device="cpu", dtype=torch.float64
        ).requires_grad_(False)
        self._paths = Paths(setup, count)
        self._surrogate = Surrogate(batch, count, dz, by_round=signals > 0)
        self._cost_model = CostModel(batch, dz, setup.tuning)
        self._restraint = Restraint(batch, dz, signals, setup.tuning)
        self._stream = RandomStream(batch, setup.seed, purpose=2)
        self._optimism = self.keep("_optimism", 1, 1, 1, fill=setup.optimism)
        self._started = self.keep("_started", dtype=torch.bool)
        self._modelled = self.keep("_modelled", dtype=torch.bool)
        self._width = self.keep("_width", 1, dz, fill=UNKNOWN_WIDTH)  # of z, from noise
        self._travel = self.keep("_travel", count, 1 + signals, dz)  # of each target, lately
        self._price = self.keep("_price")  # the last design's `uncertainty_weight`
        self._loss_range = self.keep("_loss_range", 1)
        self._feedback = self.keep("_feedback", du, dx + signals)  # the leader's, on x and context
        self._offset = self.keep("_offset", du)
        self._bias = self.keep("_bias", du)  # the offset, and the answer to the last noise
        self._losses: Tensor | None = None  # of each expert at the last review, for a monitor
        self._refresh()

    def _refresh(self) -> None:
        self._everyone = torch.arange(self.batch, device=self._bias.device)
        self._all_started = bool(self._started.all())
        self._all_modelled = bool(self._modelled.all())

    @property
    def gain(self) -> Tensor:
        """The base gain: (batch, du, states)."""
        return self._paths.gain

    @property
    def drift(self) -> Tensor:
        """The noise's mean, as the experts last took it up: (batch, dx)."""
        return self._paths.drift[:, 0]

    @property
    def width(self) -> Tensor:
        """How far noise spreads each of z, or a floor: (batch, dz)."""
        return self._width[:, 0]

    @property
    def stale(self) -> Tensor:
        """Whose cost is no longer the one that the base gain was designed for."""
        return self._cost_model.stale

    def leading(self, values: Tensor) -> Tensor:
        """The leader's entries of `values`, which leads with (batch, experts)."""
        return values[self._everyone, self.selector.leader]

    def _latest(self) -> dict[str, Tensor]:
        sizes = {"experts/size_of_M": self.experts.M.flatten(2).norm(dim=-1)}
        return sizes if self._losses is None else sizes | {"experts/loss": self._losses}

    # Every round

    def action(self, inputs: Tensor) -> Tensor:
        """The action, from x and the context joined."""
        return apply(self._feedback, inputs).add_(self._bias)

    def prepare(self, noise: Tensor, window: Tensor | None) -> None:
        """Work out the part of the next action that is known already, from the recent `noise`."""
        torch.add(self._offset, self.policy.forward(noise), out=self._bias)
        if window is not None:
            self._bias.add_(apply(self.gain[..., self._dx :], window.flatten(1)))

    def answer(self, noise: Tensor) -> Tensor:
        """The leader's answer to the recent `noise`, less the drift."""
        return self.policy.forward(noise - self._paths.drift)

    def forecast(self, clock: Tensor, step: Transition, known: Known) -> Forecast:
        """Where to read this round's cost. Changes nothing."""
        now = self._paths.forward(self.experts.F, step.context, known)
        own = visible(now.own, self._dz, self._du)
        if not self._all_modelled:  # the cost is read where the plant is
            modelled, z = self._modelled.view(-1, 1, 1), step.z.unsqueeze(1)
            own, now = own.where(modelled, z), now._replace(target=now.target.where(modelled, z))
        draws, centres = self._surrogate.draws(clock), torch.cat([own, now.target], 1)
        return Forecast(self._surrogate.points(draws, centres), draws, own, now)

    def observe(
        self, beat: Beat, step: Transition, forecast: Forecast, values: Tensor, slopes: Tensor
    ) -> None:
        """Take in the cost's `values` and `slopes` at the forecast's points."""
        self._surrogate.add(beat, forecast.draws, values, slopes, forecast.positions.target)
        self._paths.advance(forecast.positions)
        if not self._all_started:
            fresh = ~self._started
            self._cost_model.start[fresh] = step.z[fresh].unsqueeze(1)
            self._paths.reference[fresh], self._paths.contexts[fresh] = step.context[fresh], 0
            self._started.fill_(True)
            self._refresh()

    def take_scales(self, progress: Progress, step: Transition, known: Known) -> None:
        """Until there is a model, read the cost on the scales that the warm-up has found."""
        probing, sizes = progress.probing.view(-1, 1, 1), (self._dz, self._du)
        self._width.copy_(at_rest(progress.width, *sizes).unsqueeze(1).where(probing, self._width))
        if len(members := progress.fresh.nonzero()[:, 0]):
            self._cost_model.begin(members, at_rest(progress.curvature[members], *sizes))
            self._take_up(members, step.z[members].abs().unsqueeze(1), known)

    # Every REVIEW rounds

    def review(
        self, forecast: Forecast, state: Tensor, drift: Tensor, planning: bool, known: Known
    ) -> Tensor:
        """Choose the leader and step every expert. Returns who switched."""
        readings, now = self._surrogate.read(), forecast.positions
        self._losses = readings.cost.where(self._modelled.unsqueeze(-1), torch.nan)
        switched = self._select(readings.cost - self.experts.bonuses(self.state_map), known)
        hessian, leader = readings.hessians.sum(2), (self._everyone, self.selector.leader)
        self._cost_model.update(
            readings.centre[leader],
            readings.slopes[leader].sum(1),
            hessian[leader],
            self._surrogate.width[leader].unsqueeze(1),
        )
        rates = self.experts.advance(self._modelled)
        own = readings.own_hessian
        if planning:  # the plan answers to the cost, which leaves M what is special in the noise
            own = hessian = self._restraint.hessian[:, 0]
        self.experts.step_policies(self.state_map, own, hessian, rates)
        moved = torch.bmm(self._step_offsets(readings, rates, now, known), now.jacobian.mT)
        self.experts.F[..., 0].add_(self._paths.follow_drift(drift))
        self._paths.follow_load(state)
        self._take_up(EVERYONE, forecast.own.abs().maximum(moved.add_(now.target).abs_()), known)
        return switched

    def _select(self, losses: Tensor, known: Known) -> Tensor:
        """BFPL* wants losses that span 1, so they are divided by their usual range."""
        least = losses.amin(-1, keepdim=True)
        tied = least.add_(least.abs(), alpha=TIE * known.resolution)
        losses = losses.sub_(tied).clamp_(min=0).mul_(self._modelled.unsqueeze(-1))
        self._loss_range.lerp_(losses.amax(-1, keepdim=True), 1 / RANGE_WINDOW)
        before = self.selector.leader.clone()
        self.selector._step_on_device(losses.div_(self._loss_range + TINY))
        return self.selector.leader != before

    def _step_offsets(
        self, readings: Readings, rates: Tensor, now: Positions, known: Known
    ) -> Tensor:
        """A Gauss-Newton step on each vec(F), which is returned."""
        paths, restraint = self._paths, self._restraint
        jacobians = paths.jacobians.unsqueeze(1)
        designed = (jacobians.mT @ restraint.hessian @ jacobians).mean(2)
        damping, radius = restraint.scales(self._surrogate.width, readings.kink)
        reach = jacobians / radius
        step = self.experts.step_offsets(
            (readings.slopes @ jacobians).sum((2, 3)),
            (jacobians.mT @ readings.hessians @ jacobians).sum(2).addcmul_(damping, designed),
            rates,
            trust=(reach.mT @ reach).mean(2),
            ridge=restraint.context_prior(paths) if self._signals else None,
            bounds=self._bounds(now, known),
        )
        moved = step.view_as(self.experts.F).mT @ paths.steady.mT.unsqueeze(1)
        self._travel.mul_(1 - rates[..., None, None].clamp(max=TRAVEL_SHARE))
        self._travel.add_(moved, alpha=TRAVEL_SHARE)
        return step

    def _bounds(self, now: Positions, known: Known) -> tuple[Tensor, Tensor, Tensor] | None:
        """No expert may aim far past a limit, so none winds up."""
        if now.clipping is None:
            return None
        du = self._du
        action, rows = now.target[..., -du:] - now.clipping[..., -du:], now.jacobian[:, -du:]
        margin = self._setup.tuning.overdrive * self._surrogate.std[..., -du:]
        low, high = known.low.unsqueeze(1) - margin, known.high.unsqueeze(1) + margin
        if self._signals:  # a linear answer to context needs to saturate, so it is not pulled back
            low, high = low.minimum(action), high.maximum(action)
        return rows, low - action, high - action

    def _reading_width(self) -> Tensor:
        travel = self._travel[:, :, 0]
        if self._signals:
            travel = travel + (self._paths.contexts[:, None, :1] @ self._travel[:, :, 1:])[:, :, 0]
        return torch.hypot(self._width, travel)

    def _take_up(self, members: Members, size: Tensor, known: Known) -> None:
        """Let the clouds, whose centres are of this `size`, and the policy follow the experts."""
        experts, paths = self.experts, self._paths
        covariance = self.state_map.covariance(experts.M)[members]
        width = self._reading_width()[members]
        self._surrogate.shape(members, covariance, width, size * (ROUNDING * known.resolution))
        M, F = self.leading(experts.M), self.leading(experts.F)
        self.policy.M.copy_(M)
        # F has answered the drift already.
        torch.sub(F[..., 0], apply(M.sum(1), paths.drift[:, 0]), out=self._offset)
        if self._signals:
            self._offset.sub_(apply(F[..., 1:], paths.reference))
        torch.cat([paths.gain[..., : self._dx], F[..., 1:]], -1, out=self._feedback)

    def _start_afresh(self, members: Tensor) -> None:
        """Drop these members' gain and experts, until the next fit."""
        fresh = PolicyStage(self._setup._replace(batch=1), self._rates)
        restore(self, fresh, members, keep=("selector.", "_stream.", "_optimism"))
        for tensor in self.selector.buffers():  # it may be the user's own, so it is only mended
            tensor[members] = tensor[members].nan_to_num(0, 0, 0)
        self._refresh()

    # Every epoch

    def preferred_point(self, members: Tensor) -> Tensor:
        """The (x, u) at which the cost has lately been least."""
        z = self._cost_model.minimum(members, self._width[members, 0])
        return present(z, self._dx, self._du)

    def _setpoint(self, members: Tensor) -> Tensor:
        """The x at which the cost of the last few rounds is least."""
        return self._cost_model.minimum(members, self.width[members], latest=True)[:, : self._dx]

    def design(self, members: Tensor, model: Model, known: Known) -> Design:
        """Choose the base gain for `model`."""
        width = self.leading(self._reading_width())[members]
        hessian = self._cost_model.hessian(members)
        weights = Weights.of(self._setup, model, hessian, width, known.rate[members])
        return design(self._setup, model, weights, known.gain[members], self._price[members])

    def adopt(
        self,
        members: Tensor,
        model: Model,
        design: Design,
        state: Tensor,
        drift: Tensor,
        known: Known,
    ) -> None:
        """Begin an epoch at `state`. Experts keep their M, and aim where they did."""
        paths, state = self._paths, state[members]
        point = visible(model.point[:, None, : state.shape[-1] + self._du], self._dz, self._du)
        responses = design.loop.impulse_responses(self.state_map.depth, self._dz)
        covariance = self._begin_policies(members, model, design, responses)

        rest = paths.rest(self.experts.F[members], members)
        # At first the experts aim at the operating point, whatever the context.
        first = ~self._modelled[members].view(-1, 1, 1)
        rest[:, :, 0] = point.where(first, rest[:, :, 0])
        paths.states[members] = state.unsqueeze(1).where(first, paths.states[members])
        F, basis = paths.adopt(members, model, design, responses, state, drift[members], rest)
        self.experts.move_offsets(F, basis, members)

        self._restraint.adopt(members, 2 * design.weights, model.std)
        self._width[members, 0] = epoch.reading_width(
            model, design, covariance, known.room[members]
        )
        self._cost_model.adopt(members)
        self._price[members] = design.uncertainty_weight
        self.selector._catch_up(members)
        self._modelled[members] = True
        self._refresh()
        self._take_up(members, rest[:, :, 0].abs().maximum(point.abs()), known)

    def _begin_policies(
        self, members: Tensor, model: Model, design: Design, responses: tuple[Tensor, Tensor]
    ) -> Tensor:
        """Rebuild the state map and draw new bonuses. Returns the covariance of z at M = 0."""
        experts, state_map = self.experts, self.state_map
        noise_root = epoch.simulated_noise_root(model, design)
        state_map.set_response(responses[0][..., : self._dx], responses[1], noise_root, members)
        if len(which := model.coloured.nonzero()[:, 0]):
            state_map.replay(model.residuals[which], model.residual_weights[which], members[which])
        covariance = state_map.covariance(torch.zeros_like(experts.M[:, :1]))[members, 0]

        draws = self._stream.normal(experts.n_experts, self._du + self._dx, members=members)
        bonus = torch.zeros_like(experts.M[members])
        bonus[:, :, 0] = self._optimism[members] * epoch.bonus(model, design, noise_root, draws)
        # Noise that can be foreseen leaves the policy more to do.
        foreseeable = inner(design.weights, covariance) * model.coloured
        experts.begin_epoch(
            state_map,
            2 * design.weights,
            bonus,
            bonus_cost=self._setup.tuning.bonus_cost * design.loop.cost,
            policy_cost=foreseeable.maximum(self._setup.tuning.policy_cost * design.loop.cost),
            members=members,
        )
        return covariance
