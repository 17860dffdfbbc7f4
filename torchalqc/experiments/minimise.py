"""L-BFGS on a batch of independent problems, which scipy's and torch's do not offer."""

from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

from .._gradients import slopes_of

HISTORY = 20
PATIENCE = 8  # iterations over which progress is judged
TOLERANCE = 2e-7  # on that progress, relative to the objective


def minimise(
    objective: Callable[[Tensor], Tensor], start: Tensor, iterations: int
) -> tuple[Tensor, Tensor]:
    """Minimise each row's `objective`, whose curvature should be near 1.

    Returns the points, and whether each stopped making progress before `iterations` ran out.
    """

    def evaluate(point: Tensor) -> tuple[Tensor, Tensor]:
        point = point.clone().requires_grad_()
        value = objective(point)
        (slope,) = slopes_of(value, point)
        return value.detach().nan_to_num(torch.inf, torch.inf), slope.nan_to_num(0.0, 0.0, 0.0)

    point, (value, slope) = start, evaluate(start)
    pairs: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=HISTORY)
    values = deque([value], maxlen=PATIENCE + 1)
    first, scale, done = value, torch.ones_like(value), ~value.isfinite()
    for _ in range(iterations):
        direction = -_inverse_hessian_times(slope, pairs, scale) * ~done[:, None]
        descent, length = (direction * slope).sum(-1), torch.ones_like(value)
        for _ in range(25):
            trial = point + length[:, None] * direction
            trial_value, trial_slope = evaluate(trial)
            accepted = trial_value <= value + 1e-4 * length * descent
            if (accepted | done).all():
                break
            length = length.where(accepted, length * 0.3)
        moved = accepted & ~done
        step, change = (
            (a - b).where(moved[:, None], 0.0) for a, b in ((trial, point), (trial_slope, slope))
        )
        curvature = (step * change).sum(-1)
        curved = curvature > 1e-10 * step.norm(dim=-1) * change.norm(dim=-1)
        pairs.append((step, change, (1 / curvature).where(curved, 0.0)))
        scale = (curvature / change.square().sum(-1)).where(
            curved, scale * torch.where(length < 1, 1, 3)
        )
        point, slope = point + step, slope + change
        value = trial_value.where(moved, value)
        values.append(value)
        size = TOLERANCE * value.abs().maximum((first - value).abs())
        done |= ~moved | (-descent <= 1e-5 * size)
        if len(values) > PATIENCE:
            done |= values[0] - value <= size
        if done.all():
            break
    return point, done & value.isfinite()


def _inverse_hessian_times(
    slope: Tensor, pairs: deque[tuple[Tensor, Tensor, Tensor]], scale: Tensor
) -> Tensor:
    shares = []
    for step, change, weight in reversed(pairs):
        shares.append((weight * (step * slope).sum(-1))[:, None])
        slope = slope - shares[-1] * change
    slope = slope * scale[:, None]
    for (step, change, weight), share in zip(pairs, reversed(shares), strict=True):
        slope = slope + (share - (weight * (change * slope).sum(-1))[:, None]) * step
    return slope
