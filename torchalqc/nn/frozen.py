"""A controller that has stopped learning: a linear law on a fixed memory, within limits.

Each round it compares x with the last prediction, which gives the noise w. The load is the part of
that noise which lasts. Then, with everything but the action in deviations from `point`,

    u = law · (x, context, setpoint, load, the last w less the load, the window, 1),
    the next prediction = model · (the window after this round, 1).

The window's first row is the last (u, x, context), and the others hold how these changed. At rest
the load equals the whole error of the model, which is what leaves no steady error.
"""

from collections.abc import Callable
from functools import cache
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from .._linalg import apply
from .frozen_step import LARGEST, NUMPY, TORCH, Memory, Weights, step

ORDINARY = 1e9  # the size of a reading or a state, up to which no square of it can overflow
# What the state holds as the last action: nothing yet, the policy's own, or one that it took over.
PLAYED, TAKEN_OVER = 1.0, 2.0


class Sizes(NamedTuple):
    dx: int
    du: int
    context_dim: int
    memory: int  # past noises
    rows: int  # of the window

    @property
    def signals(self) -> int:
        return self.du + self.dx + self.context_dim

    @property
    def state(self) -> list[int]:
        """Whether x was read and u played, the last u, the prediction, the slow load, the recent
        noise's mean, the last noises, and the window."""
        dx = self.dx
        return [1, 1, self.du, dx, dx, dx, self.memory * dx, self.rows * self.signals]


@cache
def _layout(sizes: Sizes, columns: int) -> list[slice]:
    """Where each field of a `Memory` lies in the state, for a model with so many `columns`."""
    ends = [*accumulate(sizes._replace(rows=(columns - 1) // sizes.signals).state)]
    return [slice(*each) for each in pairwise(ends[1:])]


def _as_array(value: Any) -> np.ndarray:
    return value.numpy() if isinstance(value, Tensor) else np.asarray(value, float)


def _is_captured() -> bool:
    """Whether an exporter, a compiler or a transform such as `vmap` is following the tensors."""
    return (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or torch._C._are_functorch_transforms_active()
    )


class FrozenPolicy(nn.Module):
    """Made by `AdaptiveController.freeze()`. Its parameters are `law` and `model`.

    Inputs may have any leading axes. From a batch of controllers, the last of those is the batch.
    A NaN in `x` is a missing reading, which the model fills in. In `context` the last value stays.

    Attributes:
        setpoint: The x at which the cost was least, (dx,). Assign to it, or pass one to the call.

    Example:
        >>> from torchalqc import AdaptiveController, costs, load_plant, simulate
        >>> controller = AdaptiveController(2, 1, seed=0)
        >>> run = simulate(load_plant("dc_motor"), controller, costs.Quadratic(), 60, regret=False)
        >>> policy = controller.freeze()
        >>> u, state = policy(torch.ones(2), policy.initial_state())
        >>> u.shape
        torch.Size([1])
    """

    point: Tensor  # (u, x, context)
    setpoint: Tensor
    designed: Tensor  # the setpoint at which the law was made
    start: Tensor  # the action in force before the first round
    low: Tensor
    high: Tensor
    rate: Tensor
    passed: Tensor  # the share of each of the window's rows that moves on in a round
    gate: Tensor  # ‖gate · mean‖² is above 1 if the recent noise's mean is more than chance
    slow: Tensor  # the share of the noise that each load takes up in a round, or 0
    quick: Tensor  # and the same for that mean

    def __init__(self, sizes: Sizes, law: Tensor, model: Tensor, **buffers: Tensor) -> None:
        super().__init__()
        self._sizes, self.law, self.model = sizes, nn.Parameter(law), nn.Parameter(model)
        for name, value in buffers.items():
            self.register_buffer(name, value)

    @property
    def sizes(self) -> Sizes:
        """The window is as long as the weights say, since the data chose the model's lags."""
        own = self._sizes  # torch 2.6 can compile neither its `_replace` nor a slice of it
        rows = (self.model.shape[-1] - 1) // own.signals
        return Sizes(own.dx, own.du, own.context_dim, own.memory, rows)

    def _load_from_state_dict(self, saved: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Another policy for the same signals may have another number of lags."""
        law, model = saved.get(prefix + "law"), saved.get(prefix + "model")
        if isinstance(law, Tensor) and isinstance(model, Tensor):
            more = model.shape[-1] - self.model.shape[-1]
            fits = law.shape == (*self.law.shape[:-1], self.law.shape[-1] + more)
            if more and fits and more % self._sizes.signals == 0:
                for tensor in (self.law, self.model, self.passed):
                    tensor.data = nn.functional.pad(tensor.data, (0, more))
        super()._load_from_state_dict(saved, prefix, *rest)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "setpoint":
            value = self._input(name, value, self.sizes.dx)
        super().__setattr__(name, value)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """It adds up small errors, which half precision would lose, so it keeps to float32."""

        def at_least_single(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            coarse = moved.is_floating_point() and moved.element_size() < torch.float32.itemsize
            return tensor.to(moved.device, torch.float32) if coarse else moved

        return super()._apply(at_least_single, recurse)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={size}" for name, size in self.sizes._asdict().items())

    def initial_state(self, action: Any = None) -> Tensor:
        """All zeros, unless you give the `action` in force in place of the controller's last.

        The plant then counts as at rest under that action, so a load causes no bump.
        """
        if action is None:
            return self.law.new_zeros(*self.law.shape[:-2], sum(self.sizes.state))
        action = self._input("action", action, self.sizes.du)
        state = nn.functional.pad(nn.functional.pad(action, (1, 0), value=TAKEN_OVER), (1, 0))
        return nn.functional.pad(state, (0, sum(self.sizes.state[3:]))) + self.initial_state()

    def _input(self, name: str, value: Any, size: int) -> Tensor:
        law = self.law
        value = value.to(law) if isinstance(value, Tensor) else law.new_tensor(value)
        if (
            size == 1
            and value.shape in ((), law.shape[:-2])
            and value.shape != (1,) * (law.ndim - 1)
        ):
            value = value.unsqueeze(-1)
        if value.shape[-1:] != (size,):
            raise ValueError(f"{name} must end in an axis of {size}, got {tuple(value.shape)}")
        return value

    def forward(
        self, x: Any, state: Tensor, context: Any = None, setpoint: Any = None, applied: Any = None
    ) -> tuple[Tensor, Tensor]:
        """The action, and the next state.

        Args:
            setpoint: Stands in for the attribute in this round.
            applied: The last round's action as it was really applied, if an operator or an
                interlock may have changed it. NaN stands for the action that was asked for.
        """
        dx, du, signals, _, _ = self._sizes
        if (context is None) != (signals == 0):
            raise ValueError(
                f"context must be given if and only if context_dim > 0, and it is {signals}"
            )
        if applied is None and (found := self._in_numpy(x, state, context, setpoint)):
            return found
        seen = self._input("x", x, dx)
        state = self._input("state", state, sum(self.sizes.state))
        if applied is not None:
            state = self._as_applied(state, self._input("applied", applied, du))
        aim = self.setpoint if setpoint is None else self._input("setpoint", setpoint, dx)
        others = [self._input("context", context, signals)] if signals else []
        # Adding this zero broadcasts, in a way that every exporter takes.
        zeros = (torch.zeros_like(each[..., :1]) for each in (state, aim, self.point, *others))
        zero = sum(zeros, torch.zeros_like(seen[..., :1]))
        seen = torch.cat([each + zero for each in (seen, *others)], -1) - self.point[..., du:]
        begun, played, last, predicted, slow, mean, noises, window = (state + zero).split(
            self.sizes.state, -1
        )
        begun, last = begun > 0, torch.where(played > 0, last, self.start)

        read = seen.abs() < LARGEST
        expected = torch.cat([predicted, window[..., du + dx : du + dx + signals]], -1)
        seen = torch.where(read, seen, expected)
        ready = begun | ((~read[..., :dx]).to(seen.dtype).sum(-1, keepdim=True) == 0)
        # Before the first reading the plant counts as at rest.
        resting = torch.cat(
            [last - self.point[..., :du], seen, window[..., du + dx + signals :]], -1
        )
        window = torch.where(begun, window, resting)
        # If it rests under an action that was taken over, all that the model misses is a load.
        missed = seen[..., :dx] - apply(self.model, torch.cat([window, zero + 1], -1))
        slow = torch.where((played == TAKEN_OVER) & (self.quick > 0), missed, slow)

        predicted = torch.where(begun, predicted, seen[..., :dx])
        change = torch.where(aim.abs() < LARGEST, aim, self.designed) - self.designed + zero
        weights = Weights(*[getattr(self, name) for name in Weights._fields])
        was = Memory(last, predicted, slow, mean, noises, window)
        now = step(TORCH, weights, was, seen, change, zero + 1, torch.finfo(seen.dtype).eps)
        held = last.minimum(self.high).maximum(self.low)
        u = torch.where(ready, now.last, held)
        waiting = nn.functional.pad(
            torch.cat([zero, played.clamp(min=PLAYED), u], -1), (0, sum(self.sizes.state[3:]))
        )
        return u, torch.where(ready, torch.cat([zero + 1, zero + PLAYED, *now], -1), waiting)

    def _in_numpy(
        self, x: Any, state: Any, context: Any, setpoint: Any
    ) -> tuple[Tensor, Tensor] | None:
        """An ordinary round of one plant on the CPU, of which nobody wants a gradient or a graph.
        For any other it returns None."""
        if _is_captured() or type(state) is not Tensor:
            return None
        tensors: dict[str, Any] = self._parameters | self._buffers
        given = [state, x, tensors["setpoint"] if setpoint is None else setpoint]
        given += [] if context is None else [context]
        try:  # which raises for another device, a gradient that is wanted, or no numbers
            w = Weights._make([tensors[name].numpy() for name in Weights._fields])
            was, x, aim, *others = [_as_array(each) for each in given]
        except (TypeError, ValueError, RuntimeError, KeyError):
            return None
        sizes = self._sizes
        layout = _layout(sizes, w.model.shape[-1])
        shapes = [(layout[-1].stop,), (sizes.dx,), (sizes.dx,), (sizes.context_dim,)]
        found = [each.shape for each in (was, x, aim, *others)]
        if w.law.ndim > 2 or found != shapes[: len(found)]:
            return None
        joined = np.concatenate([was, aim, x, *others], dtype=w.law.dtype)
        if not (joined[0] == 1 and joined[1] == PLAYED and abs(joined).max() < ORDINARY):
            return None

        end = len(was) + sizes.dx
        change = joined[len(was) : end] - tensors["designed"].numpy()
        seen, memory = joined[end:] - w.point[sizes.du :], Memory(*[joined[at] for at in layout])
        now = step(NUMPY, w, memory, seen, change, joined[:1], np.finfo(joined.dtype).eps)
        return torch.from_numpy(now.last), torch.from_numpy(np.concatenate([joined[:2], *now]))

    def _as_applied(self, state: Tensor, applied: Tensor) -> Tensor:
        """The `state` that the last round would have left, had it played `applied`."""
        sizes, zero = self.sizes, torch.zeros_like(applied[..., :1] + self.point[..., :1])
        begun, played, last, predicted, *loads, window = (state + zero).split(sizes.state, -1)
        known = applied.abs() < LARGEST
        applied = torch.where(known, applied, torch.where(played > 0, last, self.start))
        # The action stands in the window's first row, and its change in the second.
        row = nn.functional.pad((applied - last) * begun, (0, sizes.signals - sizes.du))
        rows = torch.cat([row] * min(sizes.rows, 2), -1)
        shift = nn.functional.pad(rows, (0, window.shape[-1] - rows.shape[-1]))
        predicted = predicted + apply(self.model[..., :-1], shift)
        told = known.to(zero.dtype).sum(-1, keepdim=True) > 0
        played = torch.where(told & (begun == 0), TAKEN_OVER, played)
        return torch.cat([begun, played, applied, predicted, *loads, window + shift], -1)
