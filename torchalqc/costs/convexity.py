"""A sampled check of convexity."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._checks import integer, positive, require_room
from .._gradients import CostFunction, CostProbe
from ..nn.streams import RandomStream


@dataclass(frozen=True)
class Counterexample:
    """Two points (x, u) at whose midpoint the cost is `excess` above the mean of its two values."""

    first: tuple[Tensor, Tensor]
    second: tuple[Tensor, Tensor]
    excess: float


def check_convexity(
    cost: CostFunction,
    dx: int,
    du: int,
    *,
    scale: float = 1.0,
    samples: int = 4096,
    seed: int = 0,
    dtype: torch.dtype | None = None,
) -> Counterexample | None:
    """Look for two points at whose midpoint `cost` is above the mean of its two values.

    Returns the clearest one found, or None. None is evidence of convexity, not proof.

    It tries `samples` random pairs, within 0.01 to 100 times `scale` of zero.

    Example:
        >>> check_convexity(lambda x, u: x.cos().sum(-1), dx=2, du=1) is None
        False
    """
    sizes, dtype = (integer("dx", dx), integer("du", du)), dtype or torch.get_default_dtype()
    require_room("the samples", 3 * integer("samples", samples) * (dx + du), "use fewer samples")
    stream = RandomStream(1, seed)
    reach = positive("scale", scale) * 10 ** (4 * stream.uniform(samples, 1) - 2)
    middle, half = (reach * stream.normal(samples, dx + du) for _ in range(2))
    # Half of the chords run along few axes, where a concave term cannot hide behind convex ones.
    half[:, ::2] *= stream.uniform(samples, dx + du)[:, ::2] < 1 / (dx + du)
    half *= 10 ** (-stream.uniform(samples, 1))
    points = torch.cat([middle - half, middle + half, middle]).view(-1, 1, dx + du)
    values = CostProbe(cost, sizes, dtype, batched=False).values(points).view(3, samples)
    if not values.isfinite().any():
        raise ValueError("cost is not finite at any sampled point")
    excess = values[2] - values[:2].mean(0)
    size = values.abs().amax(0) + values.abs().nanquantile(0.25)
    clarity = (excess / size).nan_to_num(0.0, 0.0, 0.0)
    worst = clarity.argmax()
    if clarity[worst] <= 256 * torch.finfo(dtype).eps:
        return None
    first, second = points.view(3, samples, -1)[:2, worst].to(dtype)
    return Counterexample(
        (first[:dx], first[dx:]), (second[:dx], second[dx:]), excess[worst].item()
    )
