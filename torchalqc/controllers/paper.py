"""The three ways to build Algorithm 1. Its rounds are in `algorithm_1.py`."""

from abc import ABCMeta
from typing import Any, cast

import torch

from .._checks import integer, positive
from ..theory import ControlTheorem
from .algorithm_1 import Algorithm1, covariance_matrices, gaussian_bound
from .calibrated import CalibratedPaperController
from .optimizing import MakeOptimizer
from .selecting import MakeSelector


class PaperController(Algorithm1, metaclass=ABCMeta):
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
        selector: A function `(n_experts, batch)` that returns a module to pick the expert in place
            of BFPL*. It needs `active` and `update(losses)`. If it has `restart(members)`, that is
            called at each new epoch.
        delta: δ, the chance with which the bounds on the noise and on switches may fail.
        limits: (low, high), to which each action is clipped.

    Example:
        >>> controller, x = PaperController(2, 1, horizon=1000, memory=2, seed=0), torch.ones(2)
        >>> u = controller(x)
        >>> controller.update(x, u, 0.5 * x, lambda x, u: x.abs().sum(-1)).cost.item()
        2.0
    """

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
        selector: MakeSelector | None = None,
        batch: int | None = None,
        seed: int | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> "PaperController":
        """Algorithm 1, with its gain and its constants taken from its own first rounds.

        The default controller plays the first 3√T to 20√T rounds. Its gain then replaces K0 if it
        is convincingly better, and its fit gives the units of the noise, the action and the cost.
        So no unit matters. The theorem does not cover these constants.

        Args:
            memory: By default it is chosen from the fit, between 2 and 7, for a whole batch at
                once. If you give one that is too short for the plant, you get a warning.

        The other arguments are as for the constructor. The result also has `calibrating`, which is
        true during those first rounds.

        Example:
            >>> PaperController.calibrated(2, 1, horizon=1000, seed=0).calibrating
            tensor(True)
        """
        controller = CalibratedPaperController(
            dx,
            du,
            horizon,
            gain=gain,
            memory=memory,
            delta=delta,
            limits=limits,
            optimizer=optimizer,
            selector=selector,
            batch=batch,
            seed=seed,
            device=device,
            dtype=dtype,
        )
        return cast("PaperController", controller)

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
            matrices = covariance_matrices(covariance, integer("dx", dx), options.get("batch"))
            noise_bound = gaussian_bound(matrices, horizon, delta)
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


PaperController.register(CalibratedPaperController)  # so that `isinstance` holds for all three
