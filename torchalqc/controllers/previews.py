"""Checks on what the user says of the coming rounds."""

from typing import Any

import torch
from torch import Tensor

from .._checks import real_tensor

MAX_AHEAD = 10_000


def check_costs(ahead: Any) -> None:
    if not isinstance(ahead, list | tuple):
        raise TypeError(
            f"ahead must be a list of costs, the next round's first, got {type(ahead).__name__}. "
            "A setpoint is ahead=[cost]"
        )
    _check_length("ahead", len(ahead))
    for index, cost in enumerate(ahead):
        if not callable(cost):
            raise TypeError(f"ahead[{index}] must be a cost, got {type(cost).__name__}")


def _check_length(name: str, rounds: int) -> None:
    if rounds > MAX_AHEAD:
        raise ValueError(f"{name} has {rounds:,} rounds, and the limit is {MAX_AHEAD:,}")


def checked_forecasts(values: Any, shape: tuple[int, ...], device: torch.device) -> Tensor:
    """As (batch, rounds, signals). `shape` is that of one round's context."""
    if not shape[-1]:
        raise ValueError("context_ahead was given, but the controller has no context_dim")
    if isinstance(values, list | tuple) or getattr(values, "ndim", 0) > 0:
        _check_length("context_ahead", len(values))
    values = real_tensor("context_ahead", values, device)
    if shape[-1] == 1 and values.ndim == len(shape):
        values = values.unsqueeze(-1)
    if values.shape[1:] != shape or not len(values):
        raise ValueError(
            f"context_ahead must have shape (rounds, {', '.join(map(str, shape))}), with the next "
            f"round first, got {tuple(values.shape)}"
        )
    return values.transpose(0, 1) if len(shape) == 2 else values.unsqueeze(0)
