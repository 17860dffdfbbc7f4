"""The default controller: the paper's structure, with constants taken from the data."""

import warnings
from typing import Any

import torch
from torch import Tensor

from ..._checks import integer, positive, real_tensor, require_room
from ..._gradients import CostProbe
from ..._linalg import TINY, apply, diagonal, finite, inner, invert_positive, outer
from ...nn import BFPL, DisturbanceActionPolicy, DoublingEpochs
from ...nn.part import Part
from ...nn.streams import RandomStream
from ..base import Controller, Transition
from ..learner import Assessment, Outcome, require_usable
from .curvature import Curvature, stein_hessian, whitened_draws
from .experience import LAGS, REPLAY, Experience
from .experts import Experts
from .feedforward import Feedforward
from .identification import identify, residual_map
from .planning import FULL_CAUTION, Loop, choose_gain, plan_probes, positive_weights
from .response import lag_count
from .tuning import Tuning
from .warm_up import WATCH, Sizes, WarmUp, measure_sizes
from .watchdog import DivergenceWarning, Watchdog

REVIEW = 4  # rounds between checks on whether the epoch is over
DRIFT_WINDOW = 32


class _Epoch(Part):
    """What is fixed for an epoch, and the clocks."""

    def __init__(self, batch: int, dx: int, du: int, width: int, longest: int) -> None:
        super().__init__(batch)
        self.rounds = self.keep("rounds", dtype=torch.int64)
        self.age = self.keep("age", dtype=torch.int64)
        self.last_round = self.keep("last_round", dtype=torch.int64)  # the age at which it ends
        self.due = self.keep("due", dtype=torch.bool)
        self.stale = self.keep("stale", dtype=torch.bool)
        self.to_noise = self.keep("to_noise", width, dx)
        self.spread = self.keep("spread", dx + du, fill=TINY)
        self.probes = self.keep("probes", longest + 2 * REVIEW, du)
        self.probe = self.keep("probe", du)
        self.offset = self.keep("offset", du)  # the policy's share of the next action
        self.mean_noise = self.keep("mean_noise", dx)
        self.loss_range = self.keep("loss_range", 1)
        self.optimism = self.keep("optimism")
        self.horizon = self.keep("horizon")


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
        size += (LAGS + 1) * width**2 + REPLAY * width
        require_room("the controller", batch * size, "lower batch, memory or the dimensions")
        if half_life is not None and positive("half_life", half_life) < 2 * width:
            raise ValueError(f"half_life must be at least {2 * width} rounds to fit this model")

        decay = 1.0 if half_life is None else 0.5 ** (1 / half_life)
        self.experience = Experience(batch, width, memory, decay)
        self.warm_up = WarmUp(batch, dx, du)
        self.curvature = Curvature(batch, dz, tuning.curvature_window)
        self.feedforward = Feedforward(batch, dx, du, features)
        self.feedforward.gain.copy_(self.given.gain)
        self.experts = Experts(batch, dx, du, memory, tuning)
        self.selector = BFPL(self.experts.count, 32, seed=self._seed, batch=batch)
        self.policy = DisturbanceActionPolicy(
            dx, du, memory, batch=batch, device="cpu", dtype=torch.float64
        )
        self.watchdog = Watchdog(batch, dx, tuning.alarm)
        self.epoch = _Epoch(batch, dx, du, width, tuning.longest_epoch)
        self.epoch.optimism.fill_(positive("optimism", optimism, or_zero=True))
        self.epoch.horizon.fill_(0 if horizon is None else integer("horizon", horizon))
        self.doubling = DoublingEpochs(self.given.gain.new_ones(batch, 1, 1))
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
        self._context(None if context is None else self.given.low.new_zeros(self._shape(self.context_dim)))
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
        with self._internal():
            self.experience.extend(torch.cat(columns, -1).transpose(0, 1))
            self.epoch.due.logical_or_(~self.warm_up.waiting)
        self.reset()

    def reset(self) -> None:
        with self._internal():
            self.experience.recent.zero_()
            self.epoch.offset.zero_()
            self.watchdog.surprised.zero_()
            self.watchdog.climbed.zero_()

    def _shape(self, size: int) -> tuple[int, ...]:
        return (self.batch, size) if self.batched else (size,)

    def _refresh(self) -> None:
        super()._refresh()
        for part in (self.experience, self.curvature, self.feedforward, self.experts):
            part.refresh()
        self._draws = self._draws.to(self.device)
        self._ones = self.given.low.new_ones(self.batch, 1)
        self._everyone = torch.arange(self.batch, device=self.device)
        self._any_waiting = bool(self.warm_up.waiting.any())
        self._any_unsized = not self.warm_up.sized.all()

    def _active_expert(self) -> Tensor:
        return self.selector.leader

    def _dynamics(self) -> Tensor:
        return self.feedforward.coefficients[..., : self.dx + self.du]

    def _act(self, known: Tensor) -> Tensor:
        feedforward = self.feedforward
        action = apply(feedforward.gain, known[:, : self.dx]).add_(self.epoch.offset)
        action.add_(feedforward.F[..., 0])
        if self.context_dim:
            action.add_(apply(feedforward.F[..., 1:], known[:, self.dx :]))
        # Clipped before the probe too, or an action far past a limit would never be probed.
        return (action.clamp_(self._low, self._high) if self._limited else action) + self.epoch.probe

    def _assess(self, step: Transition, cost: CostProbe) -> Assessment:
        epoch, feedforward, dx = self.epoch, self.feedforward, self.dx
        batch, count, dz = self.batch, self.experts.count, self.dx + self.du
        features = torch.cat([self._ones, step.context], -1)
        row = torch.cat([step.z, features, step.x_next], -1)

        forecast = self.experts()
        roots = forecast.root.view(batch, count, dz, dz)
        path = feedforward(features, self.policy.M)
        chances = None
        if self._limited:
            jitter = roots[self._everyone, self.selector.leader, dx:].norm(dim=-1)
            chances = feedforward.saturate(path, jitter, self._low, self._high)
        centre = path[..., 0]
        if self._any_waiting:
            centre = step.z.where(self.warm_up.waiting.unsqueeze(-1), centre)
        # One set of points for each expert, and a last along the axes to measure curvature.
        spread = torch.hypot(epoch.spread, feedforward.stride).add_(centre.abs(), alpha=1e-5)
        roots = torch.cat([roots, spread.diag_embed().unsqueeze(1)], 1)
        draws = self._draws[epoch.rounds % len(self._draws)]
        offsets = torch.bmm(draws, roots.view(batch, -1, dz).mT).view(batch, -1, dz)
        points = offsets.add_(centre.unsqueeze(1)).transpose(0, 1)
        values, slopes = cost.gradients(torch.cat([step.z.unsqueeze(0), points]))

        sizes = self._measure_sizes(row, cost) if self._any_unsized else None
        level = self.watchdog.level(step.x_next - self.feedforward.nominal[..., 0])
        alarmed = self.watchdog.alarmed(level) & (self.watchdog.hold == 0)
        refitting = epoch.due | alarmed
        reviewed = epoch.rounds % REVIEW == REVIEW - 2

        def commit(any_member: dict[str, bool]) -> Outcome:
            if any_member["diverging"]:
                self._warn_of_divergence()
            before = self.selector.leader.clone()
            self.experience.add(row)
            epoch.rounds.add_(1)
            epoch.age.add_(1)

            half = draws.shape[1] // 2
            pairs = slopes[1:].view(2, half, count + 1, batch, dz).permute(0, 3, 1, 2, 4)
            stein = torch.bmm(draws[:, :half].mT, (pairs[0] - pairs[1]).reshape(batch, half, -1))
            stein = stein.div_(2 * half).view(batch, dz, count + 1, dz).transpose(1, 2)
            hessian = stein_hessian(stein[:, -1], spread)
            self.curvature.update(hessian)
            means = values[1:].view(-1, count + 1, batch).mean(0)[:-1].T
            self._select(self.experts.step(forecast, means, stein[:, :-1].reshape(-1, dz, dz), hessian))
            switched = self.selector.leader != before

            slope = (pairs[0, :, :, -1] + pairs[1, :, :, -1]).mean(1) / 2
            if self._any_waiting:
                slope = slope * ~self.warm_up.waiting.unsqueeze(-1)
            self._observe_noise(row, level)
            if chances is not None:
                feedforward.restrict(path, chances, slope)
            feedforward.damping.copy_((epoch.spread / spread).amin(-1).view(-1, 1, 1))
            feedforward.step(path, features, slope, hessian, 3 * spread)
            feedforward.advance(path, features)
            if chances is not None:
                feedforward.follow(chances, step.x_next)

            self.policy.M.copy_(self.experts.taps(self.selector.leader))
            if any_member["refitting"]:
                self._begin_epoch(refitting.nonzero()[:, 0], alarmed, features)
            if any_member["reviewed"]:
                self._review(reviewed, values[0], step.x_next)
            self._prepare_action()
            if self._any_waiting:
                self._continue_warm_up(sizes)
            return Outcome(None, switched & ~refitting, refitting, self.watchdog.hold > 0)

        questions = {
            "refitting": refitting,
            "reviewed": reviewed,
            "diverging": self.watchdog.diverging(),
        }
        return Assessment(values, questions, commit)

    def _select(self, losses: Tensor) -> None:
        if not self._tuning.select:
            return
        losses = finite(losses)
        # BFPL* wants losses that span 1. An epoch is too short to use up its switches.
        lowest, highest = losses.aminmax(dim=-1, keepdim=True)
        span = self.epoch.loss_range
        torch.maximum(span * 0.9, highest - lowest, out=span)
        self.selector.step(losses / (span + TINY), may_restart=False)

    def _observe_noise(self, row: Tensor, level: Tensor) -> None:
        """Feed the watchdog, and pass the noise's recent mean on once it is more than chance."""
        epoch = self.epoch
        noise = torch.bmm(row.unsqueeze(1), epoch.to_noise)
        epoch.mean_noise.lerp_(noise.squeeze(1), 1 / DRIFT_WINDOW)
        both = torch.cat([noise, epoch.mean_noise.unsqueeze(1)], 1)
        whitened = torch.bmm(both, self.experts.whiten.mT)
        self.watchdog.observe(level, whitened[:, 0])
        evidence = whitened[:, 1].square().sum(-1, keepdim=True)
        chance = (self.dx + 4 * (2 * self.dx) ** 0.5 + 6) / (2 * DRIFT_WINDOW)
        share = (1 - (chance / evidence).square_()).clamp_(min=0)
        torch.mul(epoch.mean_noise, share, out=self.feedforward.drift)

    def _prepare_action(self) -> None:
        epoch = self.epoch
        noise = torch.bmm(self.experience.recent[:, : self.memory], epoch.to_noise)
        epoch.offset.copy_(self.policy(noise.flip(1)))
        slot = epoch.age.clamp(max=epoch.probes.shape[1] - 1)
        epoch.probe.copy_(epoch.probes[self._everyone, slot])

    def _gram(self) -> Tensor:
        """V, from (x, u, 1, context)."""
        gram = self.experience.products[:, 0, : -self.dx, : -self.dx].clone()
        diagonal(gram).mul_(1 + 1e-10).add_(TINY)
        return gram

    def _review(self, reviewed: Tensor, cost: Tensor, x: Tensor) -> None:
        epoch = self.epoch
        self.watchdog.track_growth(reviewed, cost, x)
        rested = epoch.age >= (epoch.rounds // 16).clamp(max=32)
        stale = self.curvature.stale(epoch.spread) & rested
        over = (self.doubling(self._gram()) & (rested | (self.watchdog.usual < 0))) | stale
        over |= epoch.age >= epoch.last_round
        epoch.due.logical_or_(over & reviewed & ~self.warm_up.waiting)
        epoch.stale.copy_(stale.where(reviewed, epoch.stale))

    def _warn_of_divergence(self) -> None:
        diverging = self.watchdog.diverging()
        whose = f" of members {diverging.nonzero()[:8, 0].tolist()}" if self.batched else ""
        warnings.warn(
            f"the state{whose} is diverging: the gain probably does not stabilise the plant. "
            "Pass gain=K0 such that A + B K0 is stable (u = K0 x), and check any limits",
            DivergenceWarning,
            stacklevel=5,
        )
        self.watchdog.warned.logical_or_(diverging)

    def _measure_sizes(self, row: Tensor, cost: CostProbe) -> Sizes:
        rows = torch.cat([row.unsqueeze(1), self.experience.recent[:, : WATCH - 1]], 1)
        dz = self.dx + self.du
        rows = rows.where(rows[..., dz, None] > 0, row.unsqueeze(1))
        z = torch.cat([rows[..., -self.dx :], rows[..., self.dx : dz]], -1)
        return measure_sizes(cost, z, self.given.low, self.given.high)

    def _continue_warm_up(self, sizes: Sizes | None) -> None:
        warm_up, epoch, dx = self.warm_up, self.epoch, self.dx
        rows = self.experience.recent[:, :WATCH]
        active = warm_up.waiting & warm_up.sized
        warm_up.advance(rows, active)
        if sizes is not None:
            watched = rows[:, -1].any(-1)
            fresh = watched & ~warm_up.sized & (sizes.stake > 0)
            warm_up.begin(fresh, sizes, rows, self.given.gain, self.given.low, self.given.high)
            guess = sizes.stake[:, None] / (dx + self.du) / sizes.length.square()
            self.curvature.start(fresh.nonzero()[:, 0], guess[fresh] * 0.1)
            self._any_unsized = not warm_up.sized.all()
            active = active | fresh
        members = active.nonzero()[:, 0]
        signs = self.stream.uniform(self.du, members=members).sub_(0.5).sign_()
        epoch.probe[members] = warm_up.size[members] * signs
        epoch.spread[members] = warm_up.unit[members]
        gram = self._gram()
        inputs = gram.shape[-1]
        explained = diagonal(gram) * diagonal(invert_positive(gram))
        excited = (explained[:, dx : dx + self.du] < 1e6).all(-1) & (diagonal(gram)[:, dx : dx + self.du] > 2 * TINY).all(-1)
        logged = (self.experience.rows - epoch.rounds >= 3 * inputs) & excited
        probed = (warm_up.probed >= 2 * self.du + 4) & (self.experience.rows >= 2 * inputs + 4)
        epoch.due.logical_or_(active & (logged | probed))

    def _begin_epoch(self, members: Tensor, alarmed: Tensor, features: Tensor) -> None:
        epoch, feedforward, tuning, dx, du = self.epoch, self.feedforward, self._tuning, self.dx, self.du
        first, unit = self.warm_up.waiting[members], self.warm_up.unit[members]
        replay = self.experience.history(members)
        fit = identify(
            self.experience.products[members],
            replay,
            unit,
            feedforward.coefficients[members],
            self.experts.coloured[members],
            tuning.replay,
        )
        hessian = self.curvature.take(members, epoch.stale[members])
        weights = positive_weights(hessian, epoch.spread[members])
        given, current = self.given.gain[members], feedforward.gain[members]
        draws = self.stream.normal(tuning.plausible_models // 2, dx, dx + du, members=members)
        gain, caution = choose_gain(fit, weights, given, current, draws, tuning)
        hold = self.watchdog.begin_epoch(members, alarmed[members], epoch.age[members])
        frozen = hold > 0
        gain = given.where(frozen[:, None, None], gain)
        loop = Loop.close(fit, gain, weights)

        spread = self.experts.begin_epoch(
            members,
            fit,
            loop,
            weights=weights,
            caution=caution,
            taps=self.policy.M[members],
            gain_change=gain - current,
            frozen=frozen,
            optimism=epoch.optimism[members],
            draws=self.stream.normal((self.experts.count + 1) // 2, du + dx, members=members),
        )
        feedforward.begin_epoch(members, fit, loop, features[members], first)
        self.watchdog.expect(members, loop.value, inner(loop.value, loop.covariance))

        rows, weight = replay[0][..., : dx + du], replay[1].unsqueeze(-1)
        weight = weight / weight.sum(1, keepdim=True)
        seen = ((rows - (rows * weight).sum(1, keepdim=True)).square() * weight).sum(1).sqrt()
        epoch.spread[members] = finite(spread).maximum(0.05 * seen).maximum(0.02 * unit)

        rounds = epoch.rounds[members].double()
        memory = 1 / (1 - self.experience.decay[members])
        longest = (memory / 8).clamp(REVIEW, tuning.longest_epoch).long()
        longest = hold.minimum(longest).where(frozen, longest)
        length = (epoch.age[members] * 1.1).clamp(min=2 * REVIEW).minimum(longest).double()
        left = epoch.horizon[members] - rounds
        outlook = (8 * rounds).clamp(min=1000)
        outlook = outlook.minimum(epoch.horizon[members]).where(left > 0, outlook).minimum(memory)
        probe_root = plan_probes(fit, loop, outlook, length, tuning) * ~frozen[:, None, None]
        slots = epoch.probes.shape[1]
        probes = self.stream.normal(slots, du, members=members) @ probe_root.mT
        epoch.probes[members] = probes * (torch.arange(slots, device=self.device) < 2 * length[:, None])[..., None]

        self.selector.restart(members, length.clamp(min=32))
        if not tuning.select:
            self.selector.leader.zero_()
        self.policy.M[members] = self.experts.taps(self.selector.leader)[members]
        self.doubling.begin(self._gram()[members], members)
        epoch.to_noise[members] = residual_map(fit.coefficients)
        epoch.last_round[members] = longest
        epoch.loss_range[members] = 0
        epoch.age[members] = 0
        epoch.due[members] = False
        epoch.stale[members] = False
        self.warm_up.waiting[members] = False
        self._any_waiting = bool(self.warm_up.waiting.any())
