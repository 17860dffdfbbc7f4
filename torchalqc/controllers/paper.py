"""Algorithm 1 of Cassel, Cohen and Koren, line by line."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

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
from ..nn.streams import RandomStream
from ..theory import ControlTheorem, gaussian_noise_bound
from .base import Transition
from .learner import Assessment, Outcome
from .optimizing import ExpertOptimizer, MakeOptimizer, WithOptimizer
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


class PaperController(WithOptimizer):
    """Algorithm 1, with the full bank of experts.

    `calibrated` needs no tuning, and `from_theorem` gives the proved parameters. The defaults here
    suit a plant whose noise, action and cost are of size 1, and no guarantee covers them. It has
    the same two calls as `AdaptiveController`, for the whole state x, with u = K0 x + Σ M^[h] ŵ.

    Args:
        dx, du: The sizes of the state and the action.
        horizon: The number of rounds T.
        memory, radius: H and R_M, which define the policy class.
        optimism, learning_rate: α and η_G. The latter defaults to R_M / √T. With `batch`,
            each member may have its own.
        model_ridge, noise_ridge: λ_Ψ and λ_w.
        noise_bound: W. Defaults to the Gaussian truncation bound for `covariance`.
        covariance: Σ as a matrix, or σ² as a number. Any Σ̂ with Σ ⪯ Σ̂ ⪯ 2Σ will do.
        noise_sampler: Draws one disturbance of shape (dx,) from the CPU generator that it is
            given, for noise of a known bounded distribution. By default w̃ ~ N(0, Σ).
        cost_scale: Costs are divided by this, to make them 1-Lipschitz.
        gain, kappa: A stabilising K0 for u = K0 x. The paper's reduction is then applied, which
            also divides the cost by 2κ.
        optimizer: A function from parameters to a `torch.optim` optimiser, which then steps
            `bank.M` in place of gradient descent with `learning_rate`. Autograd then runs through
            `state_map` too. The optimiser's state is part of the checkpoint.

    Example:
        >>> controller, x = PaperController(2, 1, horizon=1000, memory=2, seed=0), torch.ones(2)
        >>> u = controller(x)
        >>> controller.update(x, u, 0.5 * x, lambda x, u: x.abs().sum(-1)).cost.item()
        2.0
    """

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
        covariance = _covariance(covariance, dx, batch)
        if noise_bound is None:
            noise_bound = _gaussian_bound(covariance, horizon, delta)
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

        # The bank comes first: it refuses a size that nothing else should be allocated for.
        self.bank = ExpertBank(du, memory, noise_root.clone(), dtype=self._bank_dtype)
        placed: dict[str, Any] = {"batch": self.batch, "device": "cpu", "dtype": torch.float64}
        self.policy = DisturbanceActionPolicy(dx, du, memory, **placed)
        self.state_map = TruncatedStateMap(dx, du, memory, **placed)
        self.history = _History(dx, du, memory, self.batch)
        self.noise_estimator = NoiseEstimator(
            dx,
            du,
            positive("noise_ridge", noise_ridge),
            positive("noise_bound", noise_bound),
            batch=self.batch,
        )
        width = self.state_map.unrolled.shape[-1]
        ridge = positive("model_ridge", model_ridge)
        self.model_estimator = RidgeEstimator(width, dx, ridge, batch=self.batch)
        self.epochs = DoublingEpochs(self.model_estimator.gram)
        self.stream = RandomStream(self.batch, self._seed)
        confidence = probability("delta", delta) / 6
        self.selector = BFPL(self.bank.n_experts, horizon, confidence, self._seed, batch=self.batch)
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

    @classmethod
    def calibrated(
        cls,
        dx: int,
        du: int,
        horizon: int,
        *,
        gain: Any = None,
        memory: int | None = None,
        delta: float = 0.05,
        limits: Any = None,
        optimizer: MakeOptimizer | None = None,
        batch: int | None = None,
        seed: int | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> "PaperController":
        """Algorithm 1, with its constants taken from its own first rounds.

        For about 3√T rounds it plays K0 with small probes, and measures the noise's covariance, the
        action's scale and the cost's slope. So no unit matters. The theorem does not cover these
        constants. The default `memory` is 7, or less if the bank would pass 6,000 experts, and it
        warns if the plant needs a longer one. The other arguments are as for the constructor.

        Example:
            >>> PaperController.calibrated(2, 1, horizon=1000, seed=0).memory
            7
        """
        from .calibrated import CalibratedPaperController  # which is a subclass of this one

        return CalibratedPaperController(
            dx,
            du,
            horizon,
            gain=gain,
            memory=memory,
            delta=delta,
            limits=limits,
            optimizer=optimizer,
            batch=batch,
            seed=seed,
            device=device,
            dtype=dtype,
        )

    @classmethod
    def from_theorem(
        cls,
        dx: int,
        du: int,
        horizon: int,
        *,
        kappa: float,
        gamma: float,
        input_bound: float = 1.0,
        radius: float = 1.0,
        covariance: Any = 1.0,
        noise_bound: float | None = None,
        quadratic: bool = False,
        delta: float = 0.05,
        **options: Any,
    ) -> "PaperController":
        """Every parameter from the full theorem, which is kept as `.theorem`.

        (κ, γ) describe A, or A + B K0 if `gain` is among the `options`, and `input_bound` ≥ ‖B‖.
        Without `noise_bound` the noise is taken to be Gaussian. Costs must be 1-Lipschitz, or with
        `quadratic` of the form xᵀQx + uᵀRu for ‖Q‖, ‖R‖ ≤ 1.

        `.regret_bound` is then in the units of your own cost. For each policy u = K0 x + Σ M^[h] w
        of the theorem's memory and radius, it holds with probability `.bound_probability`, as long
        as no limit binds. `.theorem.regret_bound` is in the algorithm's scaled units.
        """
        if gaussian := noise_bound is None:
            if options.get("noise_sampler") is not None:
                raise ValueError("noise_bound is required with noise_sampler")
            matrices = _covariance(covariance, integer("dx", dx), options.get("batch"))
            noise_bound = _gaussian_bound(matrices, horizon, delta)
        theorem = ControlTheorem(
            dx=dx,
            du=du,
            horizon=horizon,
            kappa=kappa,
            gamma=gamma,
            # A bound below 1 is still a bound when raised to the 1 that the theorem asks for.
            noise_bound=max(1.0, positive("noise_bound", noise_bound)),
            input_bound=max(1.0, positive("input_bound", input_bound)),
            radius=radius,
            delta=delta,
        )
        # Under the reduction the cost sees u + K0 x, which is up to 2κ times as far out.
        reach = theorem.reach * (1 if options.get("gain") is None else 2 * kappa)
        controller = cls(
            dx,
            du,
            horizon,
            memory=theorem.memory,
            radius=radius,
            optimism=theorem.optimism,
            learning_rate=theorem.learning_rate,
            model_ridge=theorem.model_ridge,
            noise_ridge=theorem.noise_ridge,
            noise_bound=theorem.noise_bound,
            covariance=covariance,
            cost_scale=2 * reach if quadratic else 1.0,
            delta=delta,
            kappa=kappa,
            **options,
        )
        # The costs were divided by this scale, and a covariance known within 2 doubles the bound.
        scale = controller.settings()["cost_scale"] * (
            1 if options.get("gain") is None else 2 * kappa
        )
        controller.theorem, controller.regret_bound = theorem, 2 * scale * theorem.regret_bound
        controller.bound_probability = max(1 - delta * (1 + gaussian), 0)
        return controller

    def _restart(self, members: Members) -> None:
        self.history.actions[members] = 0
        self.history.estimated_noise[members] = 0

    @property
    def _bank_dtype(self) -> torch.dtype:
        return torch.promote_types(self.dtype, torch.float32)

    def _refresh(self) -> None:
        self.bank.to(self._bank_dtype)
        super()._refresh()

    def _active_expert(self) -> Tensor:
        return self.selector.leader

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
            values, losses = self._differentiate(step.z, cost)
        sampled = None if self._noise_sampler is None else self._sample(self._noise_sampler)

        def commit(any_member: dict[str, bool]) -> Outcome:
            before = self.selector.leader.clone()
            self._run(self._observe, look, sampled)
            if any_member["stepping"]:
                if self._optimizer is None:
                    paid = self._run(self._descend, surrogate, values, slopes, look.stepping)
                else:
                    self._optimizer.step(look.stepping)
                    self.bank._project(self.constants.radius.where(look.stepping, torch.inf))
                    paid = losses
                if any_member["spent"]:  # BFPL* may restart, which reads from the device
                    self._select(paid, look.stepping, True)
                else:
                    self._run(self._select, paid, look.stepping, False)
            switched = self.selector.leader != before
            if any_member["doubled"]:
                members = look.doubled.nonzero()[:, 0]
                self._begin_epoch(members)
                self.selector.restart(members)
            return Outcome(switched=switched, new_epoch=look.doubled)

        questions = {"doubled": look.doubled, "stepping": look.stepping, "spent": look.spent}
        return Assessment(values.double(), questions, commit)

    def _look(self, row: Tensor) -> _Look:
        history, (x, action, x_next) = self.history, self._inward(self._transition(row))
        past = (history.actions[:, 1:], action, history.estimated_noise[:, 1:])
        observation = torch.cat([part.flatten(1) for part in past], -1)
        doubled = self.epochs(self.model_estimator.gram, observation)
        stepping = ~doubled & (history.age >= 2 * self.memory)
        return _Look(x, action, x_next, observation, doubled, stepping, self.selector.spent())

    def _simulate(self, z: Tensor) -> tuple[Surrogate, Tensor]:
        """Where each expert would be, and the points at which to read the cost: `z`, and theirs."""
        surrogate = self.bank(self.state_map, self.history.simulated_noise)
        return surrogate, self._for_the_cost(z, surrogate.points)

    def _for_the_cost(self, z: Tensor, own: Tensor) -> Tensor:
        points = torch.einsum("bij,nbj->nbi", self._outward().to(own.dtype), own)
        return torch.cat([z.to(own.dtype).unsqueeze(0), points])

    def _differentiate(self, z: Tensor, cost: CostProbe) -> tuple[Tensor, Tensor]:
        """The cost's values, and the experts' optimistic losses, whose gradient is left in M."""
        with inference_mode(False):  # which also switches grad mode on
            M = self.bank.M.requires_grad_()
            x, u = self.state_map(M.transpose(0, 1).double(), self.history.simulated_noise)
            points = self._for_the_cost(z, torch.cat([x, u], -1).to(M.dtype))
            values, slopes = cost.gradients(points.detach())
            # The cost enters by its value and its slope, so its own parameters get no gradient.
            costs = values + ((points - points.detach()) * slopes.nan_to_num(0, 0, 0)).sum(-1)
            losses = self._optimistic_losses(costs)
            M.grad = None
            losses.sum().backward(inputs=[M])
        return values, losses.detach()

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
        self.selector.step(losses * (stepping / self.history.loss_scale)[:, None], spent)
        everyone = torch.arange(self.batch, device=self.device)
        chosen = self.bank.M[everyone, self.selector.leader]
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


def _covariance(covariance: Any, dx: int, batch: int | None) -> Tensor:
    matrix = real_tensor("covariance", covariance)
    if matrix.ndim == 0:
        matrix = positive("covariance", matrix) * torch.eye(dx, dtype=matrix.dtype, device="cpu")
    return per_member("covariance", matrix, (dx, dx), batch)


def _gaussian_bound(covariances: Tensor, horizon: int, delta: float) -> float:
    widest = torch.linalg.matrix_norm(covariances, 2).argmax()
    return gaussian_noise_bound(covariances[widest], horizon, delta)
