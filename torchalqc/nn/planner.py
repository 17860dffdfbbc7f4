"""Predictive control as a differentiable layer.

The plan is found by Newton's method with no graph. Its gradient then comes from the conditions of
optimality, by the implicit function theorem, as in Amos et al.'s differentiable MPC. So memory does
not grow with the iterations, and a limit that is active passes no gradient to its action.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._checks import integer, real_tensor, require_finite
from .._contexts import inference_mode
from .._gradients import CostFunction
from .._linalg import TINY, apply, diagonal, largest, solve
from . import program
from .plan_problem import UNBOUNDED, Problem, gradient_of

INTERIOR_STEPS = 30
# Newton's method ends once a step, or what it gains, is below these powers of the cost's epsilon.
LEAST_STEP, LEAST_GAIN = 0.6, 0.7
JITTER = 1e-12  # of the curvature
# Levenberg-Marquardt damping, such that where the cost is flat a step is the plan's size over this
FIRST_DAMPING, LEAST_DAMPING = 1e-2, 1e-5
BACKTRACKS, BACKTRACK = 30, 0.3
AT_LIMIT = 1e-7  # of the actions' size, within which a limit is active


class Plan(NamedTuple):
    """With a batch, its axis comes after that of the rounds, as everywhere in a cost.

    Attributes:
        actions: (horizon, du).
        states: (horizon + 1, dx), from the given one on.
        converged: A bool for each member.
    """

    actions: Tensor
    states: Tensor
    converged: Tensor


class Planner(nn.Module):
    """Minimises Σ_t cost(x_t, u_t) + terminal(x_T) over T actions, for x' = A x + B u + push.

    The plan is differentiable in A, B, x, push and whatever the costs depend on. Second and
    forward-mode derivatives raise. A cost must be convex and have no kink: use `Huber` in place of
    `Absolute`.

    Args:
        horizon: T.
        limits: (low, high) for the actions: numbers, arrays of du, or None for no bound.
        rate_limits: The most that each action may differ from the one before.
        iterations: The most Newton steps. A plan that has not converged by then warns.

    Example:
        >>> planner = Planner(20, limits=(-1, 1))
        >>> A, B, x = torch.tensor([[0.9]]), torch.tensor([[0.5]]), torch.tensor([4.0])
        >>> planner(A, B, x, lambda x, u: (x**2 + u**2).sum(-1)).actions[0]
        tensor([-1.])
    """

    def __init__(
        self, horizon: int, *, limits: Any = None, rate_limits: Any = None, iterations: int = 100
    ) -> None:
        super().__init__()
        self.horizon = integer("horizon", horizon, most=10_000)
        self.iterations = integer("iterations", iterations)
        if limits is not None and (not hasattr(limits, "__len__") or len(limits) != 2):
            raise ValueError(f"limits must be a pair (low, high), got {limits!r:.60}")
        given = zip(
            (*((None, None) if limits is None else limits), rate_limits), (-1, 1, 1), strict=True
        )
        self._bounds = low, high, rate = [
            real_tensor("a limit", sign * UNBOUNDED if value is None else value)
            .clamp(-UNBOUNDED, UNBOUNDED)
            .flatten()
            for value, sign in given
        ]
        if len({len(low), len(high), len(rate)} - {1}) > 1:
            raise ValueError("limits and rate_limits must be numbers, or have one for each action")
        if not ((low <= high).all() and (rate > 0).all()):
            raise ValueError("limits need low ≤ high, and rate_limits must be positive")

    def extra_repr(self) -> str:
        return f"horizon={self.horizon}"

    def forward(
        self,
        A: Any,
        B: Any,
        x: Any,
        cost: CostFunction | Sequence[CostFunction],
        *,
        terminal: Callable[[Tensor], Tensor] | None = None,
        push: Any = None,
        previous: Any = None,
    ) -> Plan:
        """Each of A (dx, dx), B (dx, du), x (dx,) and `previous` (du,) may lead with a batch.

        Args:
            cost: One for all rounds, or a list with one for each.
            push: A known disturbance: (dx,), (horizon, dx) or (horizon, batch, dx).
            previous: The action before the first, from which its rate counts, if it does.
        """
        if isinstance(cost, list | tuple) and len(cost) != self.horizon:
            raise ValueError(f"cost must list {self.horizon} rounds, got {len(cost)}")
        wanted = torch.is_grad_enabled()
        with inference_mode(False):  # which also switches grad mode on
            problem = Problem(self.horizon, self._bounds, A, B, x, push, previous, cost, terminal)
            v, converged = _minimise(problem, self.iterations)
            if problem.has_tangent(v):
                raise NotImplementedError("Planner has no forward-mode derivative: use backward")
            if not converged.all():
                message = f"the plan has not converged in {self.iterations} iterations"
                warnings.warn(f"{message}: has the cost a kink?", RuntimeWarning, stacklevel=4)
            z = problem.path(_with_gradient(problem, v)) if wanted else problem.fixed_path(v)
            z = _FirstDerivativeOnly.apply(z) if wanted and problem.learns(v) else z.detach()
        states, actions = z[..., : problem.dx], z[:-1, :, problem.dx :]
        inside = actions.detach().clamp(problem.low, problem.high)  # which only rounding can leave
        found = (
            (inside + (actions - actions.detach())).to(problem.dtype),
            states.to(problem.dtype),
        )
        if problem.batched:
            return Plan(*found, converged)
        return Plan(found[0][:, 0], found[1][:, 0], converged[0])


class _NoDerivative(torch.autograd.Function):
    """Zeros that depend on the plan, and raise if they are differentiated."""

    @staticmethod
    def forward(ctx: Any, z: Tensor) -> Tensor:
        return torch.zeros_like(z)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        raise RuntimeError("Planner is differentiable once: it has no second derivative")


class _FirstDerivativeOnly(torch.autograd.Function):
    """The identity. One Newton step has the optimum's first derivative, but not its second."""

    @staticmethod
    def forward(ctx: Any, z: Tensor) -> Tensor:
        ctx.save_for_backward(z)
        return z.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return gradient + _NoDerivative.apply(*ctx.saved_tensors)


def _minimise(problem: Problem, iterations: int) -> tuple[Tensor, Tensor]:
    normals, (low, high), flat = problem.normals(), problem.bounds(), problem.forced.flatten(1, 2)
    v, metric = torch.zeros_like(normals[:, 0]), flat.mT @ flat
    damping, done = v[:, 0] + FIRST_DAMPING, torch.zeros_like(v[:, 0], dtype=torch.bool)
    for _ in range(iterations):
        paid, gradient, hessian = problem.derivatives(v)
        require_finite("the cost", paid)
        with torch.no_grad():
            z, epsilon = problem.fixed_path(v), torch.finfo(paid.dtype).eps
            epsilon = max(epsilon, torch.finfo(problem.dtype).eps)
            size, reached = z.abs().amax((0, 2)) + TINY**0.1, problem.rows(z)
            least = JITTER * diagonal(hessian).abs().mean(-1) / diagonal(metric).mean(-1)
            steep = (largest(gradient[..., 0]) / size).view(-1, 1, 1) + TINY**0.1
            # A stiff spring at each active limit keeps the free optimum near, and so exact.
            held = normals * _active(reached, low, high).unsqueeze(-1)
            damped = (least.view_as(steep) + damping.view_as(steep) * steep) * metric
            step = program.solve(
                hessian + damped + steep * held.mT @ held,
                gradient,
                normals,
                (low - reached).unsqueeze(-1),
                (high - reached).unsqueeze(-1),
                INTERIOR_STEPS,
            )[0][..., 0]
            failed = ~step.isfinite().all(-1)  # as where the cost is not convex
            step = step.masked_fill((failed | done).unsqueeze(-1), 0.0)
            # A plan outside the limits must reach them, whatever that costs.
            outside = largest(reached - reached.clamp(low, high)) > AT_LIMIT * largest(reached)
            ceiling = paid.double().sum(0) + 8 * epsilon * paid.abs().sum(0)
            share = _line_search(problem, v, step, ceiling.masked_fill(outside, torch.inf))
            v = v + share.unsqueeze(-1) * step
            small = largest(apply(flat, step)) <= epsilon**LEAST_STEP * size
            gain = (gradient[..., 0] * step).sum(-1).abs()
            small |= ~outside & (gain <= epsilon**LEAST_GAIN * paid.abs().sum(0))
            done |= small & ~failed & (damping < 1)
            harder = damping / share.clamp(min=1e-4) * torch.where(failed, 1e2, 3.0)
            damping = (damping / 10).where((share == 1) & ~failed, harder).clamp(LEAST_DAMPING, 1e6)
        if done.all():
            break
    return v, done


def _active(reached: Tensor, low: Tensor, high: Tensor) -> Tensor:
    slack = AT_LIMIT * largest(reached).unsqueeze(-1)
    return (reached <= low + slack) | (reached >= high - slack)


def _line_search(problem: Problem, v: Tensor, step: Tensor, ceiling: Tensor) -> Tensor:
    share = torch.ones_like(ceiling)
    for _ in range(BACKTRACKS):
        paid = problem.costs(problem.fixed_path(v + share.unsqueeze(-1) * step)).double().sum(0)
        if (paid <= ceiling).all():
            break
        share = share.where(paid <= ceiling, share * BACKTRACK)
    return share


def _with_gradient(problem: Problem, v: Tensor) -> Tensor:
    """`v`, with the gradient of one Newton step on the conditions of optimality."""
    _, gradient, hessian = problem.derivatives(v)
    with torch.no_grad():
        reached, (low, high) = problem.rows(problem.fixed_path(v)), problem.bounds()
        held = _active(reached, low, high)
        normals = problem.normals() * held.unsqueeze(-1)
        diagonal(hessian).add_(JITTER * diagonal(hessian).abs().mean(-1, True) + TINY**0.2)
        give = JITTER / diagonal(hessian).mean(-1, True)  # as limits may repeat each other
        corner = -torch.where(held, give, 1.0).diag_embed()
        system = torch.cat(
            [torch.cat([hessian, normals.mT], -1), torch.cat([normals, corner], -1)], 1
        )
        right = torch.cat([-gradient, torch.zeros_like(normals[..., :1])], 1)
        forces = solve(system, right)[:, v.shape[-1] :, 0]
    leaf = v.clone().requires_grad_()
    z = problem.path(leaf)
    limited = problem.rows(z) * held
    lagrangian = problem.costs(z).double().sum(0) + (forces * limited).sum(-1)
    residual = torch.cat([gradient_of(lagrangian, leaf, True), limited], -1).unsqueeze(-1)
    return v - solve(system, residual - residual.detach())[:, : v.shape[-1], 0]
