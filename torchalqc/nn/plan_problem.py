"""One call of `Planner`: its checked inputs, and the plan's path, cost and limits."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from .._checks import real_tensor, require_finite, require_room
from .._gradients import call_cost
from .._linalg import TINY, apply, eye_like, riccati_gain, times_column
from .program import condense

UNBOUNDED = 1e150


def _tensor(name: str, value: Any, like: Tensor | None = None) -> Tensor:
    """In float64, with its graph."""
    value = value.clone() if isinstance(value, Tensor) else real_tensor(name, value)
    require_finite(name, value)
    return value.to(value.device if like is None else like.device, torch.float64)


class Problem:
    """A plan is v, for u = K x + v. That gain keeps the algebra sound on an unstable plant.

    v is (batch, horizon · du), and a path is z = (x, u) in (horizon + 1, batch, dx + du).
    """

    def __init__(
        self,
        horizon: int,
        bounds: list[Tensor],
        A: Any,
        B: Any,
        x: Any,
        push: Any,
        previous: Any,
        *costs: Any,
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
        (self.dx, self.du), self.horizon = (dx, du), horizon = B.shape[-2:], horizon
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
        if {len(bound) for bound in bounds} - {1, du}:
            raise ValueError(f"the planner's limits are not for {du} actions")
        require_room(
            "the plan", 4 * batch * horizon**2 * (dx + du) * du, "lower horizon or the batch"
        )
        self.low, self.high, self.rate = (bound.to(x.device) for bound in bounds)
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
            self.forced = self.forced.contiguous()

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
        moved = times_column(self.forced.flatten(1, 2), v.unsqueeze(-1))
        return self.free + moved.view(self.forced.shape[:-1]).transpose(0, 1)

    def learns(self, v: Tensor) -> bool:
        """Whether anything that was given needs a gradient."""
        return self.costs(self.path(v)).requires_grad or self.rows(self.free).requires_grad

    def has_tangent(self, v: Tensor) -> bool:
        """Whether anything that was given is a dual number of forward-mode autograd."""
        results = self.costs(z := self.path(v)), self.rows(z), z
        return any(forward_ad.unpack_dual(each).tangent is not None for each in results)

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
        slope = gradient_of(paid, z, True)
        local = torch.stack([gradient_of(each, z) for each in slope.unbind(-1)], -1).transpose(0, 1)
        return paid.detach(), *condense(self.forced, slope.detach().transpose(0, 1), local)


def gradient_of(values: Tensor, of: Tensor, graph: bool = False) -> Tensor:
    if not values.requires_grad:
        return torch.zeros_like(of)
    return torch.autograd.grad(
        values.sum(), of, retain_graph=True, create_graph=graph, materialize_grads=True
    )[0]
