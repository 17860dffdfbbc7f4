"""Algorithm 1 of Cassel, Cohen and Koren, line by line."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._checks import (
    covariance_root,
    integer,
    per_member,
    positive,
    probability,
    real_tensor,
    require_finite,
)
from .._contexts import inference_mode
from .._gradients import CostProbe
from .._linalg import apply, eye_like, with_gain
from ..nn import (
    BFPL,
    DisturbanceActionPolicy,
    DoublingEpochs,
    ExpertBank,
    NoiseEstimator,
    RidgeEstimator,
    TruncatedStateMap,
)
from ..nn.bank import Surrogate
from ..nn.part import EVERYONE, Members, Part
from ..nn.selectors import Selector
from ..nn.streams import RandomStream
from ..theory import ControlTheorem, gaussian_noise_bound
from . import selecting
from .base import Transition
from .learner import Assessment, Outcome
from .optimizing import ExpertOptimizer, MakeOptimizer, WithOptimizer
from .selecting import MakeSelector
from .stabilized import reduction_scale

NoiseSampler = Callable[[torch.Generator], Any]


class _Constants(Part):
    """The algorithm's inputs, kept as buffers so that a checkpoint is complete."""

    def __init__(
        self, optimism: Tensor, rate: Tensor, radius: float, noise_root: Tensor, cost_scale: Tensor
    ) -> None:
        super().__init__(len(noise_root))
        positive("optimism", optimism.min(), or_zero=True)
        positive("learning_rate", rate.min())
        self.optimism = self.keep("optimism").copy_(optimism)
        self.learning_rate = self.keep("learning_rate").copy_(rate)
        self.radius = self.keep("radius", fill=positive("radius", radius))
        self.noise_root = self.keep("noise_root", *noise_root.shape[1:]).copy_(noise_root)
        self.cost_scale = self.keep("cost_scale").copy_(cost_scale)


class _History(Part):
    """The last actions and disturbances, oldest first, and the place in the epoch."""

    def __init__(self, dx: int, du: int, memory: int, batch: int) -> None:
        super().__init__(batch)
        self.actions = self.keep("actions", memory, du)
        self.estimated_noise = self.keep("estimated_noise", memory, dx)
        self.simulated_noise = self.keep("simulated_noise", 2 * memory, dx)
        self.age = self.keep("age", dtype=torch.int64)  # t − τ
        self.loss_scale = self.keep("loss_scale", fill=1)


class _Look(NamedTuple):
    """What a round shows before its cost is read, in the algorithm's own coordinates."""

    x: Tensor
    action: Tensor  # less K0 x
    x_next: Tensor
    observation: Tensor  # ρ_t
    doubled: Tensor  # whose epoch is over
    stepping: Tensor  # whose experts take a step
    spent: Tensor  # whose BFPL* has no switch left


def _push(window: Tensor, newest: Tensor) -> None:
    window.copy_(torch.cat([window[:, 1:], newest.unsqueeze(1)], 1))


class Algorithm1(WithOptimizer):
    """The constructor and the rounds. `PaperController` describes the arguments."""

    selector: Any

    @torch.inference_mode(False)
    def __init__(
        self,
        dx: int,
        du: int,
        horizon: int,
        *,
        memory: int = 3,
        radius: float = 2.0,
        optimism: Any = 1.0,
        learning_rate: Any = None,
        model_ridge: float = 100.0,
        noise_ridge: float = 1.0,
        noise_bound: float | None = None,
        covariance: Any = 1.0,
        noise_sampler: NoiseSampler | None = None,
        cost_scale: float = 1.0,
        delta: float = 0.05,
        gain: Any = None,
        kappa: float | None = None,
        limits: Any = None,
        optimizer: MakeOptimizer | None = None,
        selector: MakeSelector | None = None,
        batch: int | None = None,
        seed: int | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        memory = integer("memory", memory)
        super().__init__(
            dx, du, gain=gain, limits=limits, batch=batch, seed=seed, dtype=dtype, memory=memory
        )
        self.memory, self.horizon = memory, integer("horizon", horizon)
        self.theorem: ControlTheorem | None = None
        self.regret_bound: float | None = None
        self.bound_probability: float | None = None
        if noise_sampler is not None and noise_bound is None:
            raise ValueError("noise_bound is required with noise_sampler")
        self._noise_sampler = noise_sampler
        covariance = covariance_matrices(covariance, dx, batch)
        if noise_bound is None:
            noise_bound = gaussian_bound(covariance, horizon, delta)
        if learning_rate is None:
            learning_rate = positive("radius", radius) / math.sqrt(horizon)
        scale = self.given.gain.new_full((self.batch,), positive("cost_scale", cost_scale))
        if gain is not None:
            scale = scale * reduction_scale(self.given.gain, kappa)
        noise_root = covariance_root("covariance", covariance)
        self.constants = _Constants(
            per_member("optimism", optimism, (), batch),
            per_member("learning_rate", learning_rate, (), batch),
            radius,
            noise_root,
            scale,
        )

        ridge = positive("model_ridge", model_ridge)
        self._make_selector, self._first_ridge = selector, ridge
        self._confidence = probability("delta", delta) / 6
        self._build()
        self.noise_estimator = NoiseEstimator(
            dx,
            du,
            positive("noise_ridge", noise_ridge),
            positive("noise_bound", noise_bound),
            batch=self.batch,
        )
        self.stream = RandomStream(self.batch, self._seed)
        self._note("horizon", horizon, "selector.horizon")
        self._note("radius", radius, "constants.radius")
        self._note("optimism", optimism, "constants.optimism")
        self._note("learning_rate", learning_rate, "constants.learning_rate")
        self._note("noise_bound", noise_bound, "noise_estimator.bound")
        self._record_settings(
            model_ridge=model_ridge, noise_ridge=noise_ridge, cost_scale=cost_scale, delta=delta
        )
        with torch.no_grad():
            self._begin_epoch(EVERYONE)
        self._place(device)
        if optimizer is not None:
            self._optimizer = ExpertOptimizer(optimizer, self.bank.M)

    def _build(self) -> None:
        """The parts whose sizes depend on the memory, on the CPU."""
        dx, du, memory, noise_root = self.dx, self.du, self.memory, self.constants.noise_root
        # The bank comes first: it refuses a size that nothing else should be allocated for.
        self.bank = ExpertBank(du, memory, noise_root.to("cpu", copy=True), dtype=self._bank_dtype)
        placed: dict[str, Any] = {"batch": self.batch, "device": "cpu", "dtype": torch.float64}
        self.policy = DisturbanceActionPolicy(dx, du, memory, **placed)
        self.state_map = TruncatedStateMap(dx, du, memory, **placed)
        self.history = _History(dx, du, memory, self.batch)
        width, experts = self.state_map.unrolled.shape[-1], self.bank.n_experts
        self.model_estimator = RidgeEstimator(width, dx, self._first_ridge, batch=self.batch)
        self.epochs = DoublingEpochs(self.model_estimator.gram)
        if self._make_selector is None:
            seed = self._settings["seed"]  # which a checkpoint may have replaced
            self.selector = BFPL(experts, self.horizon, self._confidence, seed, batch=self.batch)
        else:
            batch = self.batch if self.batched else None
            self.selector = selecting.built(self._make_selector, experts, batch)

    def _resize(self, memory: int) -> None:
        """Begin again with another memory."""
        if memory == self.memory:
            return
        device = self.device
        self.to_empty(device="cpu")  # which keeps a controller's values
        self.memory = self._dimensions["memory"] = self._settings["memory"] = memory
        self.dimensions.copy_(torch.tensor(list(self._dimensions.values()), device="cpu"))
        self._build()
        with torch.no_grad():
            self._begin_epoch(EVERYONE)
        self._refresh_all()
        self._place(device)

    @property
    def gain(self) -> Tensor:
        """K0, about which the experts play: (du, dx), after any batch axis."""
        return self._output(self.given.gain)

    def _restart(self, members: Members) -> None:
        self.history.actions[members] = 0
        self.history.estimated_noise[members] = 0

    @property
    def _bank_dtype(self) -> torch.dtype:
        return torch.promote_types(self.dtype, torch.float32)

    def _refresh(self) -> None:
        self.bank.to(self._bank_dtype)
        super()._refresh()

    @property
    def _plain_bfpl(self) -> bool:
        """Whether the selector is one that can be stepped with no read from the device."""
        return type(self.selector) is BFPL and "update" not in self.selector.__dict__

    def _active_expert(self) -> Tensor:
        if self._plain_bfpl:
            return self.selector.leader
        return selecting.active(self.selector, self.batch, self.bank.n_experts, self.device)

    def _restart_selector(self, members: Tensor) -> None:
        if hasattr(self.selector, "restart"):
            self.selector.restart(members)

    def _parts_of_members(self) -> list[nn.Module]:
        """A user's own selector need not have a batch axis. It is given equal losses instead."""
        parts = super()._parts_of_members()
        if isinstance(self.selector, Selector):
            return parts
        return [part for part in parts if part not in set(self.selector.modules())]

    def _dynamics(self) -> Tensor:
        loop, B = self._closed_loop()
        return torch.cat([loop - B @ self.given.gain, B], -1)

    def _act(self, known: Tensor) -> Tensor:
        return apply(self.given.gain, known) + self._own_action()

    # The reduction: the algorithm controls the loop that K0 has closed, with the action u − K0 x.

    def _own_action(self) -> Tensor:
        return self.policy(self.history.estimated_noise)

    def _closed_loop(self) -> tuple[Tensor, Tensor]:
        dynamics = self.noise_estimator.dynamics()
        return dynamics[..., : self.dx], dynamics[..., self.dx :]

    def _inward(self, step: Transition) -> tuple[Tensor, Tensor, Tensor]:
        """The algorithm's own state, action and next state."""
        return step.x, step.u - apply(self.given.gain, step.x), step.x_next

    def _outward(self) -> Tensor:
        """The matrix from the algorithm's own state and action to the user's (x, u)."""
        lift = with_gain(self.given.gain)
        return torch.cat([lift, eye_like(lift.mT)[..., self.dx :]], -1)

    # One round

    def _assess(self, step: Transition, cost: CostProbe) -> Assessment:
        look = self._run(self._look, step.row)
        if self._optimizer is None:
            surrogate, points = self._run(self._simulate, step.z)
            values, slopes = cost.gradients(points)
        else:
            values, losses, gradient = self._differentiate(step.z, cost)
        sampled = None if self._noise_sampler is None else self._sample(self._noise_sampler)

        def commit(any_member: dict[str, bool]) -> Outcome:
            before, stepping = self._active_expert().clone(), look.stepping & ~self._skipping
            self._run(self._observe, look, sampled)
            if any_member["stepping"]:
                if self._optimizer is None:
                    paid = self._run(self._descend, surrogate, values, slopes, stepping)
                else:
                    self._optimizer.step(gradient, stepping)
                    self.bank._project(self.constants.radius.where(stepping, torch.inf))
                    paid = losses
                if any_member["spent"] or not self._plain_bfpl:  # either reads from the device
                    self._select(paid, stepping, True)
                else:
                    self._run(self._select, paid, stepping, False)
            switched = self._active_expert() != before
            if any_member["doubled"]:
                members = (look.doubled & ~self._skipping).nonzero()[:, 0]
                self._begin_epoch(members)
                self._restart_selector(members)
            return Outcome(switched=switched, new_epoch=look.doubled)

        questions = {"doubled": look.doubled, "stepping": look.stepping, "spent": look.spent}
        return Assessment(values.double(), questions, commit)

    def _look(self, row: Tensor) -> _Look:
        history, (x, action, x_next) = self.history, self._inward(self._transition(row))
        past = (history.actions[:, 1:], action, history.estimated_noise[:, 1:])
        observation = torch.cat([part.flatten(1) for part in past], -1)
        doubled = self.epochs(self.model_estimator.gram, observation)
        stepping = ~doubled & (history.age >= 2 * self.memory)
        spent = self.selector.spent() if self._plain_bfpl else stepping
        return _Look(x, action, x_next, observation, doubled, stepping, spent)

    def _simulate(self, z: Tensor) -> tuple[Surrogate, Tensor]:
        """Where each expert would be, and the points at which to read the cost: `z`, and theirs."""
        surrogate = self.bank(self.state_map, self.history.simulated_noise)
        return surrogate, self._for_the_cost(z, surrogate.points)

    def _for_the_cost(self, z: Tensor, own: Tensor) -> Tensor:
        points = torch.einsum("bij,nbj->nbi", self._outward().to(own.dtype), own)
        return torch.cat([z.to(own.dtype).unsqueeze(0), points])

    def _differentiate(self, z: Tensor, cost: CostProbe) -> tuple[Tensor, Tensor, Tensor]:
        """The cost's values, the experts' optimistic losses, and the gradient of those in M."""
        with inference_mode(False):  # which also switches grad mode on
            M = self.bank.M.requires_grad_()
            x, u = self.state_map(M.transpose(0, 1).double(), self.history.simulated_noise)
            points = self._for_the_cost(z, torch.cat([x, u], -1).to(M.dtype))
            values, slopes = cost.gradients(points.detach())
            # The cost enters by its value and its slope, so its own parameters get no gradient.
            costs = values + ((points - points.detach()) * slopes.nan_to_num(0, 0, 0)).sum(-1)
            losses = self._optimistic_losses(costs)
            (gradient,) = torch.autograd.grad(losses.sum(), M)
        return values, losses.detach(), gradient

    def _optimistic_losses(self, values: Tensor) -> Tensor:
        return values[1:].T / self.constants.cost_scale[:, None] - self.bank.bonuses()

    def _observe(self, look: _Look, sampled: Tensor | None) -> None:
        history = self.history
        self.model_estimator.update(look.observation, look.x_next)
        _push(history.actions, look.action)
        _push(
            history.estimated_noise, self.noise_estimator.update(look.x, look.action, look.x_next)
        )
        gaussian = apply(self.constants.noise_root, self.stream.normal(self.dx))
        _push(history.simulated_noise, gaussian if sampled is None else sampled)
        history.age.add_(1)

    def _sample(self, sampler: NoiseSampler) -> Tensor:
        seeds = self.stream.position.tolist()
        draws = [sampler(torch.Generator("cpu").manual_seed(seed)) for seed in seeds]
        noise = real_tensor("noise_sampler's result", draws, self.device)
        if noise.shape[1:] != (self.dx,):
            raise ValueError(
                f"noise_sampler must return shape ({self.dx},), got {tuple(noise.shape[1:])}"
            )
        require_finite("noise_sampler's result", noise)
        return noise

    def _descend(
        self, surrogate: Surrogate, values: Tensor, slopes: Tensor, stepping: Tensor
    ) -> Tensor:
        """Projected gradient descent, with the chain rule by hand. Returns the losses before it."""
        constants, losses = self.constants, self._optimistic_losses(values)
        outward = self._outward() / constants.cost_scale.view(-1, 1, 1)
        slopes = torch.einsum("bij,nbi->nbj", outward.to(slopes.dtype), slopes[1:])
        radius = constants.radius.where(stepping, torch.inf)
        self.bank.descend(surrogate, slopes, constants.learning_rate * stepping, radius)
        return losses

    def _select(self, losses: Tensor, stepping: Tensor, spent: bool) -> None:
        losses = torch.where(
            stepping[:, None], losses * (1 / self.history.loss_scale)[:, None], 0.0
        )
        if self._plain_bfpl:
            self.selector.step(losses, spent)
        else:
            selecting.update(self.selector, losses)
        everyone = torch.arange(self.batch, device=self.device)
        chosen = self.bank.M[everyone, self._active_expert()]
        self.policy.M.copy_(chosen * stepping.view(-1, 1, 1, 1))

    def _begin_epoch(self, members: Members) -> None:
        constants, H = self.constants, self.memory
        unrolled = self.model_estimator(members)
        optimism, radius = constants.optimism[members], constants.radius[members]
        self.state_map.unrolled[members] = unrolled
        self.epochs.begin(self.model_estimator.gram[members], members)
        weights = optimism[:, None, None] * self.model_estimator.inverse_root(members)
        self.bank.set_bonus(weights, members)
        bound = self.noise_estimator.bound[members, 0]
        loss_scale = math.sqrt(8) * bound * radius * H * torch.linalg.matrix_norm(unrolled)
        loss_scale += optimism * math.sqrt(2 / H) * (2 + math.sqrt(self.dx) / radius)
        # C_M is zero only with Ψ = 0 and no optimism, when all experts are alike.
        self.history.loss_scale[members] = loss_scale.where(loss_scale > 0, 1.0)
        self.history.age[members] = 0
        self.policy.M[members] = 0


def covariance_matrices(covariance: Any, dx: int, batch: int | None) -> Tensor:
    matrix = real_tensor("covariance", covariance)
    if matrix.ndim == 0:
        matrix = positive("covariance", matrix) * torch.eye(dx, dtype=matrix.dtype, device="cpu")
    return per_member("covariance", matrix, (dx, dx), batch)


def gaussian_bound(covariances: Tensor, horizon: int, delta: float) -> float:
    widest = torch.linalg.matrix_norm(covariances, 2).argmax()
    return gaussian_noise_bound(covariances[widest], horizon, delta)
