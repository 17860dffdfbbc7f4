"""The default controller: the paper's structure, with constants taken from the data."""

import warnings
from typing import Any

import torch
from torch import Tensor

from ..._checks import integer, positive, real_tensor, require_room
from ..._gradients import CostProbe, internal
from ..._linalg import TINY, apply, finite, inner, spectral_radius
from ...nn import BFPL, DisturbanceActionPolicy
from ...nn.part import Part
from ...nn.streams import RandomStream
from ..base import Controller, Transition
from ..learner import Assessment, Outcome, require_usable
from .curvature import Curvature
from .disturbance import Disturbance
from .epochs import Epochs, on_grid
from .experience import LAGS, REPLAY, Experience
from .experts import Experts, Forecast
from .feedforward import Feedforward
from .identification import identify, residual_map
from .planning import make_plan, positive_weights, useful_action
from .response import lag_count
from .saturation import Saturation, saturate
from .surrogate import Readings, draw_points, read, whitened_draws
from .tuning import REVIEW, Tuning
from .warm_up import WATCH, Sizes, WarmUp, measure_sizes
from .watchdog import DivergenceWarning, Watchdog


class _Working(Part):
    """What passes from one round to the next outside the other parts."""

    def __init__(self, batch: int, dx: int, du: int) -> None:
        super().__init__(batch)
        self.offset = self.keep("offset", du)  # the policy's share of the next action
        self.probe = self.keep("probe", du)
        self.spread = self.keep("spread", dx + du, fill=1e-30)  # of z, from noise
        self.hessians = self.keep("hessians", dx + du, dx + du)  # summed since the last review
        self.loss_range = self.keep("loss_range", 1)
        self.optimism = self.keep("optimism")


class AdaptiveController(Controller):
    """Controls x' = A x + B u + w for unknown A, B and noise, under convex costs that may change.

    It needs no tuning. The paper's theorem covers `PaperController`, not this controller.

    Args:
        gain: A K0 of shape (du, dx) such that u = K0 x stabilises the plant. Default: zero.
        horizon: The expected number of rounds, which tells how much exploring is worth. Optional,
            and running past it is fine.
        limits: (low, high) for the whole action: numbers, arrays of du, or None for no bound.
        context_dim: The size of a signal known before acting, passed to both calls as `context`.
        half_life: Forget data with this half-life in rounds, for a plant that changes.
        memory: How many past disturbances the policy answers.
        optimism: Scales the experts' exploration bonus.
        batch: Run this many independent controllers. Member i is seeded `seed + i`.
        dtype: Of the actions and of the cost's input. Estimates are kept in float64.
    """

    _tuning = Tuning()
    clock: Tensor

    @torch.inference_mode(False)
    def __init__(
        self,
        dx: int,
        du: int,
        *,
        gain: Any = None,
        horizon: int | None = None,
        limits: Any = None,
        context_dim: int = 0,
        half_life: float | None = None,
        memory: int = 6,
        optimism: float = 1.0,
        batch: int | None = None,
        seed: int | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(
            dx,
            du,
            gain=gain,
            limits=limits,
            context_dim=context_dim,
            batch=batch,
            seed=seed,
            dtype=dtype,
            memory=integer("memory", memory, most=64),
        )
        tuning, batch, self.memory = self._tuning, self.batch, memory
        dz, features = dx + du, 1 + context_dim
        width = dz + features + dx
        size = (dx * lag_count(dx, memory)) ** 2 + (du * features) ** 2
        size += (LAGS + 1) * width**2 + REPLAY * width + dx * dz**2
        require_room("the controller", batch * size, "lower batch, memory or the dimensions")
        if half_life is not None and positive("half_life", half_life) < 2 * width:
            raise ValueError(f"half_life must be at least {2 * width} rounds to fit this model")

        decay = 1.0 if half_life is None else 0.5 ** (1 / half_life)
        self.experience = Experience(batch, width, memory, decay)
        self.warm_up = WarmUp(batch, dx, du)
        self.curvature = Curvature(batch, dz, tuning.curvature_window)
        self.feedforward = Feedforward(batch, dx, du, features)
        self.feedforward.gain.copy_(self.given.gain)
        self.saturation = Saturation(batch, dx, du, features)
        self.experts = Experts(batch, dx, du, memory, tuning)
        self.selector = BFPL(self.experts.count, 32, seed=self._seed, batch=batch)
        self.policy = DisturbanceActionPolicy(
            dx, du, memory, batch=batch, device="cpu", dtype=torch.float64
        )
        self.watchdog = Watchdog(batch, dx, tuning.alarm)
        self.disturbance = Disturbance(batch, dx, dz, width)
        self.epochs = Epochs(
            batch, du, 0 if horizon is None else integer("horizon", horizon), tuning
        )
        self.working = _Working(batch, dx, du)
        self.working.optimism.fill_(positive("optimism", optimism, or_zero=True))
        self.register_buffer("clock", torch.tensor(0, device="cpu"))  # calls of update
        self.stream = RandomStream(batch, self._seed)
        self._draws = whitened_draws(dz)
        self._settings |= {"horizon": horizon, "half_life": half_life, "optimism": optimism}
        self._place(device)

    @property
    def gain(self) -> Tensor:
        """The base gain in use, for u = gain · x."""
        return self._output(self.feedforward.gain)

    def warm_start(self, x: Any, u: Any, x_next: Any, context: Any = None) -> None:
        """Learn from a log, in the order it was recorded. Each has a leading axis of rounds."""
        self._require_context(context)
        named = {"x": x, "u": u, "context": context, "x_next": x_next}
        sizes = (self.dx, self.du, self.context_dim, self.dx)
        columns: list[Tensor] = []
        for (name, value), size in zip(named.items(), sizes, strict=True):
            if not size:
                continue
            column = real_tensor(name, value, self.device)
            rounds = len(columns[0]) if columns else len(column) if column.ndim else 0
            if column.shape != (rounds, *self._shape(size)) or not rounds:
                expected = (rounds or "rounds", *self._shape(size))
                raise ValueError(f"{name} must have shape {expected}, got {tuple(column.shape)}")
            require_usable(name, column)
            columns.append(column.reshape(rounds, self.batch, size))
        columns.insert(2, torch.ones_like(columns[0][..., :1]))
        with internal(self.device):
            self.experience.extend(torch.cat(columns, -1).transpose(0, 1))
            self.epochs.due.logical_or_(~self.warm_up.waiting)
        self.reset()

    def reset(self) -> None:
        with internal(self.device):
            self.experience.recent.zero_()
            self.working.offset.copy_(self.feedforward.F[..., 0])
            self.watchdog.climbed.zero_()

    def _refresh(self) -> None:
        super()._refresh()
        for part in (self.experience, self.curvature, self.feedforward, self.experts):
            part.refresh()
        self._draws = self._draws.to(self.device)
        self._room = self._high / 2 - self._low / 2
        self._ones = self.given.low.new_ones(self.batch, 1)
        self._everyone = torch.arange(self.batch, device=self.device)
        self._round_number = int(self.clock)
        self._any_waiting = bool(self.warm_up.waiting.any())
        self._any_unsized = not self.warm_up.sized.all()

    def _active_expert(self) -> Tensor:
        return self.selector.leader

    def _dynamics(self) -> Tensor:
        return self.feedforward.coefficients[..., : self.dx + self.du]

    def _act(self, known: Tensor) -> Tensor:
        feedforward, working = self.feedforward, self.working
        x = known[:, : self.dx] if self.context_dim else known
        action = apply(feedforward.gain, x).add_(working.offset)
        if self.context_dim:
            action.add_(apply(feedforward.F[..., 1:], known[:, self.dx :]))
        if self._limited and self._any_waiting:  # or an action far past a limit is never probed
            action = action.clamp(self._low, self._high).where(
                self.warm_up.waiting[:, None], action
            )
        return action.add_(working.probe)

    def _assess(self, step: Transition, cost: CostProbe) -> Assessment:
        feedforward, working, watchdog = self.feedforward, self.working, self.watchdog
        features = torch.cat([self._ones, step.context], -1) if self.context_dim else self._ones
        row = torch.cat([step.z, features, step.x_next], -1)

        forecast, path = self.experts(), feedforward(features)
        overshoot = self._saturate(path, forecast) if self._limited else None
        centre = path[..., 0]
        if self._any_waiting:
            centre = step.z.where(self.warm_up.waiting.unsqueeze(-1), centre)
        # The last term keeps the points apart when the cost rounds them to float32.
        spread = torch.hypot(working.spread, feedforward.stride).add_(centre.abs(), alpha=1e-5)
        draws = self._draws[self._round_number % self._draws.shape[0]]
        points = draw_points(draws, centre, forecast.root, spread)
        values, slopes = cost.gradients(torch.cat([step.z.unsqueeze(0), points]))
        sizes = self._measure_sizes(row, cost) if self._any_unsized else None
        level = watchdog.level(step.x_next - path[:, : self.dx, 0])

        def commit(any_member: dict[str, bool]) -> Outcome:
            if any_member["diverging"]:
                self._warn_of_divergence()  # first, since a filter may turn it into an error
            self._tick(row)
            reviewing = (self._round_number + 1) % REVIEW == 0
            switched = self._select(forecast, values) if reviewing else None

            readings = read(draws, slopes[1:], spread)
            self.experts.step(forecast, readings.stein, readings.hessian)
            self.experts.project(everyone=reviewing)
            working.hessians.add_(readings.hessian)
            self._step_feedforward(path, features, readings, overshoot, reviewing)
            if overshoot is not None:
                self.saturation.follow(feedforward, overshoot, step.x_next)

            refitted = None
            if any_member["due"] or any_member["costly"]:
                refitted = self._refit(level, features)
                switched = None if switched is None else switched & ~refitted
            if reviewing:
                self._review(level, values[0], step.x_next)
            self._prepare_action()
            if self._any_waiting:
                self._continue_warm_up(sizes)
            return Outcome(None, switched, refitted, watchdog.holding)

        questions = {
            "due": self.epochs.due,
            "costly": level > watchdog.limit,
            "diverging": watchdog.diverging,
        }
        return Assessment(values, questions, commit)

    def _saturate(self, path: Tensor, forecast: Forecast) -> Tensor:
        roots = forecast.root.unflatten(0, (self.batch, -1))
        spread = roots[self._everyone, self.selector.leader, self.dx :].norm(dim=-1)
        return saturate(path, spread, self._low, self._high)

    def _step_feedforward(
        self,
        path: Tensor,
        features: Tensor,
        readings: Readings,
        overshoot: Tensor | None,
        reviewing: bool,
    ) -> None:
        feedforward, saturation = self.feedforward, self.saturation
        feedforward.observe(path, features, readings.slope, readings.hessian, self.watchdog.holding)
        if overshoot is not None and self.context_dim:
            saturation.reconsider(feedforward, overshoot, features, readings.slope)
        if reviewing:
            learning = ~(self.warm_up.waiting | self.watchdog.holding)
            feedforward.step(
                path, self.working.spread, learning, self._room if self._limited else None
            )
            if overshoot is not None:
                limits = self._low, self._high
                saturation.release(
                    feedforward, overshoot * learning[:, None], features, readings.slope, *limits
                )
        feedforward.advance(path, features)

    def _tick(self, row: Tensor) -> None:
        self.experience.add(row)
        self.epochs.age.add_(1)
        self.clock.add_(1)
        self._round_number += 1

    def _select(self, forecast: Forecast, values: Tensor) -> Tensor | None:
        """Let BFPL* choose the expert, and return who switched."""
        if not self._tuning.select:
            return None
        costs = values[1:].view(-1, self.experts.count + 1, self.batch).mean(0)[:-1].T
        losses = finite(self.experts.losses(forecast, costs))
        lowest, highest = losses.aminmax(dim=-1, keepdim=True)
        span = self.working.loss_range  # BFPL* wants losses that span 1
        torch.maximum(span * 0.7, highest - lowest, out=span)
        before = self.selector.leader.clone()
        # An epoch has fewer rounds than BFPL* has switches to spend.
        self.selector.step(losses / (span + TINY), may_restart=False)
        return self.selector.leader != before

    def _review(self, level: Tensor, cost: Tensor, x_next: Tensor) -> None:
        working, feedforward = self.working, self.feedforward
        self.watchdog.review(level, cost, x_next)
        self.curvature.update(working.hessians / REVIEW)
        working.hessians.zero_()
        drift = self.disturbance.drift(self.experience.recent, self.experts.whiten)
        feedforward.drift.copy_(drift)
        torch.bmm(self.policy.M.sum(1), feedforward.drift, out=feedforward.drift_action)
        stale = self.curvature.stale(working.spread) if on_grid(self._round_number + 1) else None
        self.epochs.review(self._gram(), stale, ~self.warm_up.waiting)

    def _prepare_action(self) -> None:
        working, taps = self.working, self.experts.taps(self.selector.leader)
        self.policy.M.copy_(taps)
        noise = self.disturbance(self.experience.recent[:, : self.memory])
        answer = (taps * noise.unsqueeze(2)).sum((1, 3))  # the policy, on a window newest first
        torch.add(answer, self.feedforward.F[..., 0], out=working.offset)
        working.probe.copy_(self.epochs.probe(self._everyone))

    def _gram(self) -> Tensor:
        return self.experience.gram(self.dx + self.du + 1 + self.context_dim)

    def _warn_of_divergence(self) -> None:
        members = self.watchdog.diverging.nonzero()[:8, 0].tolist()
        warnings.warn(
            f"the state{f' of members {members}' if self.batched else ''} is diverging: the gain "
            "probably does not stabilise the plant. Pass gain=K0 such that A + B K0 is stable "
            "(u = K0 x), and check any limits",
            DivergenceWarning,
            stacklevel=5,
        )
        self.watchdog.acknowledge()

    def _measure_sizes(self, row: Tensor, cost: CostProbe) -> Sizes:
        rows = torch.cat([row.unsqueeze(1), self.experience.recent[:, : WATCH - 1]], 1)
        return measure_sizes(cost, rows, self.given.low, self.given.high)

    def _continue_warm_up(self, sizes: Sizes | None) -> None:
        warm_up, given, rows = self.warm_up, self.given, self.experience.recent[:, :WATCH]
        warm_up.advance(self.experience.recent, warm_up.waiting & warm_up.sized)
        if sizes is not None:
            fresh = (self.epochs.rounds >= WATCH) & ~warm_up.sized & (sizes.stake > 0)
            warm_up.begin(fresh, sizes, rows, given.gain, given.low, given.high)
            guess = 0.1 * sizes.stake[:, None] / (self.dx + self.du) / sizes.length.square()
            guess[:, self.dx :] = 0  # an action with a linear price has a size but no curvature
            self.curvature.start(fresh.nonzero()[:, 0], guess[fresh])
            self.working.hessians[fresh] = 0
            self._any_unsized = not warm_up.sized.all()
        active = warm_up.waiting & warm_up.sized
        members = active.nonzero()[:, 0]
        signs = self.stream.uniform(self.du, members=members).sub_(0.5).sign_()
        self.working.probe[members] = warm_up.size[members] * signs
        self.working.spread[members] = warm_up.reading_spread(members)
        seen = self.experience.rows
        moments = self.experience.gram(rows.shape[-1])
        self.epochs.due |= active & warm_up.finished(moments, seen, seen - self.epochs.rounds)

    def _refit(self, level: Tensor, features: Tensor) -> Tensor:
        """Begin a new epoch for whoever is due or alarmed, and return who that was."""
        experience, watchdog = self.experience, self.watchdog
        miss, surprise = self.disturbance.surprise(experience.recent, self.experts.whiten)
        alarmed = watchdog.alarmed(level, surprise)
        refitted = self.epochs.due | alarmed | watchdog.misled(level, miss, surprise)
        if len(members := refitted.nonzero()[:, 0]):
            # A second alarm means that the old data describe another plant.
            outdated = alarmed & ((watchdog.strikes > 0.5) | (experience.decay < 1))
            if outdated.any():
                experience.discount(outdated, self.dx + self.du)
            self._begin_epoch(members, alarmed[members], features[members])
        return refitted

    def _begin_epoch(self, members: Tensor, alarmed: Tensor, features: Tensor) -> None:
        feedforward, experience, tuning = self.feedforward, self.experience, self._tuning
        dx, dz, unit = self.dx, self.dx + self.du, self.warm_up.unit[members]
        fit = identify(
            experience.products[members],
            experience.history(members),
            unit,
            feedforward.coefficients[members],
            self.experts.coloured[members],
            tuning,
        )
        hessian = self.curvature.take(members, self.epochs.stale[members])
        weights = positive_weights(
            hessian, self.working.spread[members].hypot(feedforward.stride[members]), fit
        )
        hold = self.watchdog.begin_epoch(members, alarmed, self.epochs.age[members])
        draws = self.stream.normal(tuning.plausible_models // 2, dx, dz, members=members)
        plan = make_plan(fit, weights, self.given.gain[members], hold > 0, draws, tuning)
        loop = plan.loop

        spread = self.experts.begin_epoch(
            members,
            fit,
            loop,
            weights=weights,
            unit=unit,
            caution=plan.caution,
            taps=self.policy.M[members],
            gain_change=loop.gain - feedforward.gain[members],
            frozen=hold > 0,
            optimism=self.working.optimism[members],
            draws=self.stream.normal((self.experts.count + 1) // 2, dz, members=members),
        )
        # The floors are for plants with little noise. An action's is wider, or a kink at u = 0
        # would look so stiff that the action was never tried.
        useful = useful_action(fit, weights, plan.cost).minimum(self._room[members])
        floor = torch.cat([0.02 * unit[:, :dx], 0.4 * useful.maximum(unit[:, dx:])], -1)
        self.working.spread[members] = finite(spread).maximum(0.02 * fit.spread).maximum(floor)
        feedforward.begin_epoch(
            members,
            fit,
            loop,
            weights=weights,
            given=self.given.gain[members],
            features=features,
            x_next=experience.recent[members, 0, -dx:],
            first=self.warm_up.waiting[members],
            held=hold > 0,
            elapsed=self.epochs.age[members],
        )
        self.saturation.unstable[members, 0] = spectral_radius(fit.dynamics[..., :dx]) > 0.99
        self.watchdog.expect(members, loop.value, inner(loop.value, loop.covariance))
        self.disturbance.from_row[members] = residual_map(fit.coefficients)
        self.disturbance.doubt[members] = finite(fit.doubt)
        length = self.epochs.begin(
            members,
            self._gram()[members],
            plan,
            hold=hold,
            decay=experience.decay[members],
            room=self._room[members],
            stream=self.stream,
        )
        if tuning.select:
            self.selector.restart(members, (length / REVIEW).clamp(min=8))
        self.working.loss_range[members] = 0
        self.warm_up.waiting[members] = False
        self._any_waiting = bool(self.warm_up.waiting.any())
