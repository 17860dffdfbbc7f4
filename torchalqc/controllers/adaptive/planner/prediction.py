"""The fitted plant's z at the knots, as a linear function of a plan.

A plan is an offset v at each knot, for u = K ξ + v. Planning around the base gain keeps the
prediction stable on an unstable plant, and makes it right beyond the last knot. Everything is in
deviations from the operating point.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._linalg import TINY, diagonal, eye_like, invert_positive, with_gain
from ..common import Setup, visible
from .rounds import GAPS, KNOTS, quadrature

JITTER = 1e-12  # of a diagonal, so that its matrix is definite after rounding


class Prediction(NamedTuple):
    """For the givens g = (ξ, the push on x, the context at each knot), and v flattened."""

    free: Tensor  # z = free · g + forced · v, over (knot, z)
    forced: Tensor
    caution: Tensor  # the gradient in v of the price of model error is caution · (g, v)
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
    """For one member, with ξ' = loop · ξ + inputs · (context, v) + the push on x."""
    dx, du, signals, states, count = setup.dx, setup.du, setup.context_dim, len(loop), len(KNOTS)
    givens, moving = states + dx + count * signals, signals + du
    columns = eye_like(loop.new_empty(1, givens + count * du))
    push, contexts, plan = columns[states:].split([dx, count * signals, count * du])
    at_knots = torch.cat([v.unflatten(0, (count, len(v) // count)) for v in (contexts, plan)], 1)

    # One round of (ξ, the push, the inputs, their slope), whose first rows are squared up.
    step = eye_like(loop.new_empty(1, states + dx + 2 * moving)).clone()
    step[:states, : states + dx + moving] = torch.cat([loop, eye_like(loop)[:, :dx], inputs], -1)
    step[states + dx : -moving, -moving:] = step[-moving:, -moving:]
    lift, span, state = with_gain(gain), 1, columns[:states]
    paths, pull = [], 0
    for knot, rounds in enumerate(quadrature(loop)):
        both = lift @ state + pad(plan[knot * du : (knot + 1) * du], (0, 0, states, 0))
        paths.append(visible(both.T, setup.dz, du).T)
        error = caution @ both
        pull = pull + 2 * rounds * error[:, givens:].T @ error
        if knot < len(GAPS):
            while span < GAPS[knot]:
                step, span = step @ step, 2 * span
            slope = (at_knots[knot + 1] - at_knots[knot]) / span
            state = step[:states] @ torch.cat([state, push, at_knots[knot], slope])
    z = torch.stack(paths)

    forced, rounds = z[..., givens:].flatten(0, 1), quadrature(loop).view(-1, 1, 1)
    scaled = (z[..., givens:] * rounds / width.square().unsqueeze(-1)).flatten(0, 1).T
    curvature = forced.T @ (2 * rounds * weights @ z).flatten(0, 1) + pull
    lasting = curvature[:, states + dx : givens].unflatten(1, (count, signals)).sum(1)
    return Prediction(
        free=z[..., :givens].flatten(0, 1),
        forced=forced,
        caution=torch.as_tensor(pull),
        nearest=_inverse(scaled @ forced) @ scaled,
        feedforward=-_inverse(curvature[:, givens:])[:du] @ lasting,
    )


def _inverse(matrix: Tensor) -> Tensor:
    matrix = matrix.clone()
    diagonal(matrix).mul_(1 + JITTER).add_(TINY)
    return invert_positive(matrix)
