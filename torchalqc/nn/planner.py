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

from .._checks import integer, real_tensor, require_finite, require_room
from .._gradients import CostFunction, call_cost
from .._linalg import TINY, apply, diagonal, eye_like, largest, riccati_gain, solve
from . import program

INTERIOR_STEPS = 30
# Newton's method ends once a step, or what it gains, is below these powers of the cost's epsilon.
LEAST_STEP, LEAST_GAIN = 0.6, 0.7
JITTER = 1e-12  # of the curvature
# Levenberg-Marquardt damping, such that where the cost is flat a step is the plan's size over this
FIRST_DAMPING, LEAST_DAMPING = 1e-2, 1e-5
BACKTRACKS, BACKTRACK = 30, 0.3
AT_LIMIT = 1e-7  # of the actions' size, within which a limit is active
UNBOUNDED = 1e150


class Plan(NamedTuple):
    """With a batch, its axis comes after that of the rounds, as everywhere in a cost."""

    actions: Tensor  # (horizon, du)
    states: Tensor  # (horizon + 1, dx), from the given one on
    converged: Tensor  # a bool for each member


class Planner(nn.Module):
    """Minimises Σ_t cost(x_t, u_t) + terminal(x_T) over T actions, for x' = A x + B u + push.

    The plan is differentiable, once, in A, B, x, push and whatever the costs depend on. A cost must
    be convex and have no kink: use `Huber` in place of `Absolute`.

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
        with torch.inference_mode(False):  # which also switches grad mode on
            problem = _Problem(self, A, B, x, push, previous, cost, terminal)
            v, converged = _minimise(problem, self.iterations)
            if not converged.all():
                message = f"the plan has not converged in {self.iterations} iterations"
                warnings.warn(f"{message}: has the cost a kink?", RuntimeWarning, stacklevel=4)
            z = problem.path(_with_gradient(problem, v)) if wanted else problem.fixed_path(v)
            z = z if problem.learns(v) else z.detach()
        states, actions = z[..., : problem.dx], z[:-1, :, problem.dx :]
        inside = actions.detach().clamp(problem.low, problem.high)  # which only rounding can leave
        found = (
            (inside + (actions - actions.detach())).to(problem.dtype),
            states.to(problem.dtype),
        )
        if problem.batched:
            return Plan(*found, converged)
        return Plan(found[0][:, 0], found[1][:, 0], converged[0])


def _tensor(name: str, value: Any, like: Tensor | None = None) -> Tensor:
    """In float64, with its graph."""
    value = value.clone() if isinstance(value, Tensor) else real_tensor(name, value)
    require_finite(name, value)
    return value.to(value.device if like is None else like.device, torch.float64)


class _Problem:
    """A plan is v, for u = K x + v. That gain keeps the algebra sound on an unstable plant.

    v is (batch, horizon · du), and a path is z = (x, u) in (horizon + 1, batch, dx + du).
    """

    def __init__(
        self, planner: Planner, A: Any, B: Any, x: Any, push: Any, previous: Any, *costs: Any
    ) -> None:
        floating = isinstance(x, Tensor) and x.is_floating_point()
        self.dtype = x.dtype if floating else torch.get_default_dtype()
        x = _tensor("x", x)
        A, B, push = (
            _tensor("A", A, x),
            _tensor("B", B, x),
            _tensor("push", 0 if push is None else push, x),
        )
        if B.ndim not in (2, 3):
            raise ValueError(f"B must have shape (dx, du), got {tuple(B.shape)}")
        (self.dx, self.du), self.horizon = (dx, du), horizon = B.shape[-2:], planner.horizon
        before = None if previous is None else _tensor("previous", previous, x)
        shapes = {
            "A": (A, (dx, dx)),
            "B": (B, (dx, du)),
            "x": (x, (dx,)),
            "previous": (before, (du,)),
        }
        batches = {push.shape[1]} if push.ndim == 3 else set()
        for name, (value, shape) in shapes.items():
            if value is not None and value.shape != shape:
                if value.shape[1:] != shape:
                    raise ValueError(f"{name} must have shape {shape}, got {tuple(value.shape)}")
                batches.add(len(value))
        if len(batches - {1}) > 1:
            raise ValueError(f"the arguments have batches of different sizes: {sorted(batches)}")
        self.batched, batch = bool(batches), max(batches, default=1)
        if push.shape not in ((), (dx,), (horizon, dx), (horizon, 1, dx), (horizon, batch, dx)):
            raise ValueError(f"push must have shape ({horizon}, {dx}), got {tuple(push.shape)}")
        if {len(bound) for bound in planner._bounds} - {1, du}:
            raise ValueError(f"the planner's limits are not for {du} actions")
        require_room(
            "the plan", 4 * batch * horizon**2 * (dx + du) * du, "lower horizon or the batch"
        )
        self.low, self.high, self.rate = (bound.to(x.device) for bound in planner._bounds)
        self.A, self.B, self.x = (
            A.expand(batch, dx, dx),
            B.expand(batch, dx, du),
            x.expand(batch, dx),
        )
        self.push = (push.unsqueeze(1) if push.ndim == 2 else push).expand(horizon, batch, dx)
        self.previous, (self.cost, self.terminal) = before, costs
        with torch.no_grad():
            dynamics = torch.cat([self.A, self.B], -1)
            sizes = torch.cat([torch.ones_like(self.x), self.B.square().sum(1) + TINY**0.2], -1)
            gain = riccati_gain(dynamics, sizes.diag_embed(), horizon.bit_length())
            self.gain = gain.where(gain.isfinite(), 0.0)
            moves = eye_like(x.new_empty(1, horizon * du)).unsqueeze(1).expand(-1, batch, -1)
            self.free = self.path(torch.zeros_like(moves[0]))
            # (batch, horizon + 1, dz, horizon · du)
            self.forced = self._roll(moves, 0 * self.x, 0 * self.push).permute(2, 0, 3, 1)

    def _roll(self, v: Tensor, x: Tensor, push: Tensor) -> Tensor:
        x, path = x.expand(*v.shape[:-1], -1), []
        for offset, w in zip(v.split(self.du, -1), push, strict=True):
            u = apply(self.gain, x) + offset
            path.append(torch.cat([x, u], -1))
            x = apply(self.A, x) + apply(self.B, u) + w
        return torch.stack([*path, nn.functional.pad(x, (0, self.du))])

    def path(self, v: Tensor) -> Tensor:
        return self._roll(v, self.x, self.push)

    def fixed_path(self, v: Tensor) -> Tensor:
        """The same, quickly and with no graph."""
        return self.free + (self.forced @ v[:, None, :, None])[..., 0].transpose(0, 1)

    def learns(self, v: Tensor) -> bool:
        """Whether anything that was given needs a gradient."""
        return self.costs(self.path(v)).requires_grad or self.rows(self.free).requires_grad

    def costs(self, z: Tensor) -> Tensor:
        """(rounds, batch), in the dtype that the cost gives."""
        x, u = (z if self.batched else z[:, 0]).to(self.dtype).split([self.dx, self.du], -1)
        if isinstance(self.cost, list | tuple):
            rounds = zip(self.cost, x, u, strict=False)
            paid = torch.stack([call_cost(cost, point) for cost, *point in rounds])
        else:
            paid = call_cost(self.cost, (x[:-1], u[:-1]))
        if self.terminal is not None:
            paid = torch.cat([paid, call_cost(self.terminal, (x[-1],)).unsqueeze(0).to(paid)])
        return paid.view(len(paid), -1)

    def rows(self, z: Tensor, previous: bool = True) -> Tensor:
        """What is limited: the actions, and then their moves. (…, batch, rows)"""
        u = z[:-1, ..., self.dx :]
        first = u[:1] if self.previous is None else (self.previous * previous).expand_as(u[:1])
        both = torch.cat([u, u.diff(dim=0, prepend=first)]) if self.rated else u
        return both.movedim(0, -2).flatten(-2)

    @property
    def rated(self) -> bool:
        return bool((self.rate < UNBOUNDED).any())

    def bounds(self) -> tuple[Tensor, Tensor]:
        shape, sides = (self.horizon, self.du), ((self.low, -self.rate), (self.high, self.rate))
        low, high = (torch.cat([b.expand(shape) for b in side[: 1 + self.rated]]) for side in sides)
        return low.flatten(), high.flatten()

    def normals(self) -> Tensor:
        """The derivative of `rows` in v: (batch, rows, horizon · du)."""
        return self.rows(self.forced.permute(1, 3, 0, 2), False).detach().permute(1, 2, 0)

    def derivatives(self, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each round's cost, and the gradient and the Hessian of their sum in v."""
        z = self.fixed_path(v).requires_grad_()
        paid = self.costs(z)
        if not paid.requires_grad:
            raise ValueError("cost has no gradient in its input: compute it with torch operations")
        slope = _gradient(paid, z, True)
        local = torch.stack([_gradient(each, z) for each in slope.unbind(-1)], -1).transpose(0, 1)
        flat = self.forced.flatten(1, 2)
        gradient = flat.mT @ slope.detach().transpose(0, 1).reshape(len(v), -1, 1)
        return paid.detach(), gradient, flat.mT @ (local @ self.forced).flatten(1, 2)


def _gradient(values: Tensor, of: Tensor, graph: bool = False) -> Tensor:
    if not values.requires_grad:
        return torch.zeros_like(of)
    return torch.autograd.grad(
        values.sum(), of, retain_graph=True, create_graph=graph, materialize_grads=True
    )[0]


def _minimise(problem: _Problem, iterations: int) -> tuple[Tensor, Tensor]:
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


def _line_search(problem: _Problem, v: Tensor, step: Tensor, ceiling: Tensor) -> Tensor:
    share = torch.ones_like(ceiling)
    for _ in range(BACKTRACKS):
        paid = problem.costs(problem.fixed_path(v + share.unsqueeze(-1) * step)).double().sum(0)
        if (paid <= ceiling).all():
            break
        share = share.where(paid <= ceiling, share * BACKTRACK)
    return share


def _with_gradient(problem: _Problem, v: Tensor) -> Tensor:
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
    residual = torch.cat([_gradient(lagrangian, leaf, True), limited], -1).unsqueeze(-1)
    return v - solve(system, residual - residual.detach())[:, : v.shape[-1], 0]
