"""One round of a frozen policy, for a state that has begun and readings that are all there.

It is written once, for tensors and for NumPy's arrays. Those take a third of the time when small.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from .._linalg import apply

Array = Any  # a tensor or an array
LARGEST = 1e15  # a reading past this counts as missing, so that float32 cannot overflow


class Library(NamedTuple):
    """The operations whose names differ. All work on the last axis."""

    join: Callable[[list[Array]], Array]
    apply: Callable[[Array, Array], Array]  # a matrix to a vector
    at_least: Callable[[Array, Array], Array]
    at_most: Callable[[Array, Array], Array]


TORCH = Library(partial(torch.cat, dim=-1), apply, torch.clamp_min, torch.clamp_max)
NUMPY = Library(partial(np.concatenate, axis=-1), np.dot, np.maximum, np.minimum)  # with no batch


class Weights(NamedTuple):
    """As `FrozenPolicy` describes them."""

    law: Array
    model: Array
    point: Array
    low: Array
    high: Array
    rate: Array
    passed: Array
    gate: Array
    slow: Array
    quick: Array


class Memory(NamedTuple):
    """The state, less its two flags."""

    last: Array  # the action
    predicted: Array
    slow: Array  # the slow load
    mean: Array  # of the recent noise
    noises: Array
    window: Array


def step(
    on: Library, w: Weights, was: Memory, seen: Array, change: Array, one: Array, eps: float
) -> Memory:
    """`seen` is (x, context) less the point, and `change` is that of the setpoint. `one` is 1, and
    `eps` is the step between numbers there."""
    dx, du = was.slow.shape[-1], was.last.shape[-1]

    def significant(mean: Array) -> Array:
        scaled = on.apply(w.gate, mean)
        evidence = on.at_least(on.apply(scaled[..., None, :], scaled), one)
        return mean - mean / evidence / evidence

    noise = seen[..., :dx] - was.predicted  # less the load
    beyond = noise + significant(was.mean)
    taken_up = w.slow * beyond
    slow, mean = was.slow + taken_up, was.mean + w.quick * (beyond - was.mean) - taken_up
    load, noises = slow + significant(mean), on.join([noise, was.noises[..., :-dx]])

    usual = w.point[..., :du]
    u = usual + on.apply(w.law, on.join([seen, change, load, noises, was.window, one]))
    # Rounding must not take a move past its limit.
    reach = on.at_least(w.rate - 2 * eps * (abs(was.last) + w.rate), 0)
    u = on.at_least(on.at_most(u, was.last + reach), was.last - reach)
    u = on.at_least(on.at_most(u, w.high), w.low)

    window = _shifted(on, w.passed, was.window, on.join([u - usual, seen]))
    predicted = on.apply(w.model, on.join([window, one])) + load
    return Memory(
        u, on.at_least(on.at_most(predicted, LARGEST), -LARGEST), slow, mean, noises, window
    )


def _shifted(on: Library, share: Array, window: Array, signals: Array) -> Array:
    width = signals.shape[-1]
    if window.shape[-1] == width:
        return signals
    changes = window[..., width:]
    passed = share * changes
    arriving = on.join([signals - window[..., :width], passed[..., :-width]])
    return on.join([signals, changes - passed + arriving])
