"""The fitted plant's z at the knots, as a linear function of a plan.

A plan is an offset v at each knot, for u = K ξ + v. Planning around the base gain keeps the
prediction stable on an unstable plant, and makes it right beyond the last knot. Everything is in
deviations from the operating point.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._linalg import TINY, diagonal, eye_like, invert_positive
from ..common import Setup, visible
from .rounds import GAPS, KNOTS, quadrature

JITTER = 1e-12  # of a diagonal, so that its matrix is definite after rounding


class Prediction(NamedTuple):
    """For the givens g = (ξ, the push on x, the context at each knot), and v flattened."""

    free: Tensor  # z = free · g + forced · v, over (knot, z)
    forced: Tensor
    caution: Tensor  # the gradient in v of the penalty on model error is caution · (g, v)
    nearest: Tensor  # the v whose forced response is nearest to a path of z
    feedforward: Tensor  # what the first action should do about a lasting change of context


def size_of(setup: Setup) -> int:
    """About how many numbers one member's prediction holds."""
    columns = setup.states + len(KNOTS) * (setup.du + setup.context_dim)
    return 2 * len(KNOTS) * (setup.dz + setup.du) * columns


def predict(
    setup: Setup,
    loop: Tensor,
    inputs: Tensor,
    gain: Tensor,
    caution: Tensor,
    weights: Tensor,
    width: Tensor,
) -> Prediction:
    """For ξ' = loop · ξ + inputs · (context, v) + the push on x. Each leads with the members."""
    dx, du, signals, count = setup.dx, setup.du, setup.context_dim, len(KNOTS)
    (members, states), moving = loop.shape[:2], signals + du
    givens = states + dx + count * signals
    columns = eye_like(loop.new_empty(1, givens + count * du))
    push, contexts, plan = columns[states:].split([dx, count * signals, count * du])
    at_knots = torch.cat([v.unflatten(0, (count, len(v) // count)) for v in (contexts, plan)], 1)

    # One round of (ξ, the push, the inputs, their slope), whose first rows are squared up.
    step = eye_like(loop.new_empty(members, 1, states + dx + 2 * moving)).clone()
    step[:, :states, :-moving] = torch.cat([loop, eye_like(loop)[..., :dx], inputs], -1)
    step[:, states + dx : -moving, -moving:] = step[:, -moving:, -moving:]
    z = loop.new_zeros(members, count, setup.dz, len(columns))
    pull, penalty = loop.new_zeros(members, count * du, len(columns)), 2 * caution.mT @ caution
    span, state = 1, columns[:states, : givens + du].expand(members, -1, -1)
    for knot, rounds in enumerate(quadrature(loop)):
        # No knot depends on the plan for later ones, so their columns are left out.
        planned, known = (knot + 1) * du, state.shape[-1]
        both = torch.cat([state, gain @ state + plan[planned - du : planned, :known]], 1)
        z[:, knot, :, :known] = visible(both.mT, setup.dz, du).mT
        pull[:, :planned, :known] += rounds * (penalty @ both[..., givens:]).mT @ both
        if knot < len(GAPS):
            while span < GAPS[knot]:
                step, span = step @ step, 2 * span
            slope = (at_knots[knot + 1] - at_knots[knot]) / span
            drive = torch.cat([push, at_knots[knot], slope])[:, : known + du]
            state, before = step[:, :states, states:] @ drive, state
            state[..., :known] += step[:, :states, :states] @ before

    forced, rounds = z[..., givens:].flatten(1, 2), quadrature(loop).view(-1, 1, 1)
    scaled = (z[..., givens:] * rounds / width.square()[:, None, :, None]).flatten(1, 2).mT
    curvature = forced.mT @ (2 * rounds * weights.unsqueeze(1) @ z).flatten(1, 2) + pull
    lasting = curvature[..., states + dx : givens].unflatten(2, (count, signals)).sum(2)
    return Prediction(
        free=z[..., :givens].flatten(1, 2).contiguous(),
        forced=forced.contiguous(),
        caution=pull,
        nearest=_inverse(scaled @ forced) @ scaled,
        feedforward=-_inverse(curvature[..., givens:])[:, :du] @ lasting,
    )


def _inverse(matrix: Tensor) -> Tensor:
    matrix = matrix.clone()
    diagonal(matrix).mul_(1 + JITTER).add_(TINY)
    return invert_positive(matrix)
