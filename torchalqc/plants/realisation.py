"""States for dead times and for transfer functions."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.signal
import torch
from torch import Tensor

from .._checks import finite_tensor

MAX_WAITING = 2000  # actions on their way, over all of a plant's inputs


def dead_times(name: str, value: Any, shape: tuple[int, ...]) -> Tensor:
    """Whole numbers of rounds, expanded to `shape`, whose last axis is the action."""
    rounds = finite_tensor(name, value)
    if rounds.shape not in ((), shape[-1:], shape):
        raise ValueError(
            f"{name} must be a number or have shape {shape}, got {tuple(rounds.shape)}"
        )
    if (rounds < 0).any() or (rounds != rounds.round()).any():
        raise ValueError(f"{name} must be in whole rounds, and not negative: divide a time by dt")
    rounds = rounds.expand(shape)
    if (total := rounds.reshape(-1, shape[-1]).amax(0).sum()) > MAX_WAITING:
        raise ValueError(f"{name} adds up to {total:,.0f} rounds, and the limit is {MAX_WAITING:,}")
    return rounds.long()


def delayed(A: Tensor, B: Tensor, delays: Tensor) -> tuple[Tensor, Tensor]:
    """(A, B) with past actions as more states. B[i, j] acts `delays[i, j]` rounds late."""
    (dx, du), lines = B.shape[-2:], delays.amax(0).tolist()
    size = dx + sum(lines)
    both = A.new_zeros(*torch.broadcast_shapes(A.shape[:-2], B.shape[:-2]), size, size + du)
    both[..., :dx, :dx], start = A, dx
    for action, length in enumerate(lines):
        # The columns that hold this action, from 0 to `length` rounds old
        ages = torch.tensor([size + action, *range(start, start + length)], device="cpu")
        both[..., range(dx), ages[delays[:, action]]] = B[..., action]
        both[..., ages[1:], ages[:-1]] = 1
        start += length
    return both[..., :size], both[..., size:]


def realise(model: Any, dt: float | None, dead_time: Any) -> tuple[Tensor, Tensor, Tensor]:
    """(A, B, C) of a transfer function, which is sampled if `dt` is given."""
    if hasattr(model, "ninputs"):  # python-control
        rows = [list(zip(*row, strict=True)) for row in zip(model.num, model.den, strict=True)]
    else:
        model = model.to_tf()
        rows = [[(numerator, model.den)] for numerator in np.atleast_2d(model.num)]
    dy, du = len(rows), len(rows[0])
    delays = dead_times("dead_time", dead_time, (dy, du))
    blocks, inputs, outputs, waits = [], [], [], []
    for i, j in np.ndindex(dy, du):
        numerator, denominator = (np.trim_zeros(np.ravel(part), "f") for part in rows[i][j])
        if not len(numerator):
            continue
        if len(numerator) >= len(denominator):
            raise ValueError(
                f"the transfer function from action {j} to output {i} must have more poles than "
                "zeros: an action cannot reach a sensor in its own round"
            )
        pair = scipy.signal.tf2ss(numerator, denominator)
        A, B, C, *_ = pair if dt is None else scipy.signal.cont2discrete(pair, dt)
        blocks.append(A)
        inputs.append(B * np.eye(du)[j])
        outputs.append(np.eye(dy)[:, [i]] * C)
        waits += [delays[i]] * len(A)
    if not blocks:
        raise ValueError("the transfer function is zero")
    A, B = torch.tensor(scipy.linalg.block_diag(*blocks)), torch.tensor(np.vstack(inputs))
    A, B = delayed(A.cpu(), B.cpu(), torch.stack(waits))
    C = np.hstack(outputs)
    return A, B, finite_tensor("C", np.pad(C, ((0, 0), (0, len(A) - C.shape[1]))))
