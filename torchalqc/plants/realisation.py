"""States for dead times and for transfer functions."""

from itertools import combinations
from typing import Any

import numpy as np
import scipy  # which imports a submodule on first use: scipy.signal takes most of a second
import torch
from torch import Tensor

from .._checks import finite_tensor
from .._linalg import TINY

MAX_WAITING = 2000  # actions on their way, over all of a plant's inputs
MOST_DECADES = 6.0  # between the sizes of a transfer function's states
NEAR = 1e-3  # poles that may be the same, since a repeated one is found only roughly
ROUNDING = 1e-10  # of a unit vector: a new direction that is shorter is none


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
    both = A.new_zeros(*np.broadcast_shapes(A.shape[:-2], B.shape[:-2]), size, size + du)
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
    rows = _fractions(model)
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
        A, B, C = _one_pair(numerator, denominator, dt)
        blocks.append(A)
        inputs.append(B * np.eye(du)[j])
        outputs.append(np.eye(dy)[:, [i]] * C)
        waits += [delays[i]] * len(A)
    if not blocks:
        raise ValueError("the transfer function is zero")
    poles = torch.tensor(scipy.linalg.block_diag(*blocks), device="cpu")
    both = delayed(poles, torch.tensor(np.vstack(inputs), device="cpu"), torch.stack(waits))
    (A, B), C = (matrix.numpy() for matrix in both), np.hstack(outputs)
    C = np.pad(C, ((0, 0), (0, len(A) - C.shape[1])))
    if _share_a_pole(blocks):
        A, B, C = _minimal(A, B, C)
    return finite_tensor("A", A), finite_tensor("B", B), finite_tensor("C", C)


def _fractions(model: Any) -> list[list[tuple[Any, Any]]]:
    """The numerator and the denominator for each output and action."""
    if hasattr(model, "ninputs"):  # python-control
        model = model if hasattr(model, "num") else model.to_tf()
        return [list(zip(*row, strict=True)) for row in zip(model.num, model.den, strict=True)]
    if isinstance(model, scipy.signal.StateSpace):  # whose to_tf keeps only the first action
        matrices = model.A, model.B, model.C, model.D
        columns = [scipy.signal.ss2tf(*matrices, input=j) for j in range(model.inputs)]
        return [[(top[i], bottom) for top, bottom in columns] for i in range(model.outputs)]
    if isinstance(model, scipy.signal.ZerosPolesGain):
        return [[scipy.signal.zpk2tf(model.zeros, model.poles, model.gain)]]
    return [[(numerator, model.den)] for numerator in np.atleast_2d(model.num)]


def _one_pair(numerator: np.ndarray, denominator: np.ndarray, dt: float | None) -> tuple[Any, ...]:
    if dt is not None and abs(np.log10(dt)) * (len(denominator) - 1) > MOST_DECADES:
        # With time in rounds, the states are of like sizes.
        numerator, denominator = (
            part / float(dt) ** np.arange(len(part))[::-1] for part in (numerator, denominator)
        )
        dt = 1.0
    # scipy drops leading coefficients below 1e-14, so it is given a numerator that starts with 1.
    A, B, C, D = scipy.signal.tf2ss(numerator / numerator[0], denominator / denominator[0])
    C = C * numerator[0] / denominator[0]
    return (A, B, C) if dt is None else scipy.signal.cont2discrete((A, B, C, D), dt)[:3]


def _share_a_pole(blocks: list[np.ndarray]) -> bool:
    poles = [np.linalg.eigvals(block) for block in blocks]
    return any(abs(one[:, None] - other).min() < NEAR for one, other in combinations(poles, 2))


def _minimal(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> tuple[np.ndarray, ...]:
    """Without the states that no action reaches or no sensor sees (Kalman's decomposition).

    A pole that two pairs share would otherwise be two modes, one of them hidden from any feedback.
    """
    balanced, (size, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    small = balanced, B / size[:, None], C * size
    for _ in range(2):  # the second time on the dual, which also turns it back
        basis = _reachable(*small[:2])
        small = (basis.T @ small[0] @ basis).T, (small[2] @ basis).T, (basis.T @ small[1]).T
    return small if len(small[0]) < len(A) else (A, B, C)


def _reachable(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """An orthonormal basis of B, A B, A² B, …, by Arnoldi's method."""
    A = A - np.eye(len(A))  # which spans the same, and does not hide a slow plant's dynamics
    basis, new = B[:, :0], B / np.linalg.norm(B, axis=0).clip(min=TINY)
    while new.size and basis.shape[1] < len(A):
        for _ in range(2):  # once is not enough in floating point
            new = new - basis @ (basis.T @ new)
        axes, sizes, _ = np.linalg.svd(new, full_matrices=False)
        basis = np.c_[basis, axes[:, sizes > ROUNDING]]
        new = A @ axes[:, sizes > ROUNDING] / max(np.linalg.norm(A, 1), TINY)
    return basis
