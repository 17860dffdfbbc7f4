"""A quadratic model of any convex cost, from its gradients on a cloud of points.

For z ~ N(aim, Σ), Stein's identity gives the mean Hessian as Σ⁻¹ E[(z − aim) ∇cᵀ]. It needs only
first derivatives, and a kink counts as the curvature that it has over the cloud. The cloud is as
wide as the plant's own spread about the aim, so this is the cost as the plant meets it.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg import TINY, diagonal, invert_lower, root, symmetric
from ...nn.streams import first_positions, normal_at
from .sizes import Sizes

PAIRS = 16  # of mirrored points in a round over all copies, or more if z is longer than that
FEWEST_PAIRS = 2  # for each copy
CLOUDS, CLOUD_NUMBERS = 256, 2**20  # that are used in turn, unless they would hold more numbers
PURPOSE = 20  # of their random stream
OWN_SPREAD = 0.05  # of each variance, which is added so that the cloud has no flat direction
KINK_REACH = 3.0  # widths of the cloud, that a Newton step may go where the cost has no curvature

Gradients = Callable[[Tensor], tuple[Tensor, Tensor]]  # from points to values and gradients


class Cloud(NamedTuple):
    """Each leads with (learners,)."""

    spread: Tensor  # (dz, dz): the recent covariance of z about the aim
    root: Tensor  # (dz, dz): the upper Cholesky factor of the cloud's own covariance
    width: Tensor  # (1, dz): its deviation along each axis, or 0 before it has any
    stein: Tensor  # (dz, dz): the block's sum of draw · gradientᵀ


class Reading(NamedTuple):
    """One cost, read about each plant's aim."""

    values: Tensor  # (1 + points, learners · copies): first at the z that was played
    gradients: Tensor  # (points, learners, copies, dz)
    target: Tensor  # (learners, copies, 2 dz): their mean, and the aim


def pairs_in_all(sizes: Sizes) -> int:
    wanted = max(PAIRS, sizes.dz + FEWEST_PAIRS)
    return max(FEWEST_PAIRS, -(-wanted // sizes.copies)) * sizes.copies


def standard_clouds(sizes: Sizes) -> Tensor:
    """Draws of shape (clouds, points · copies, dz). Each cloud's mean is 0 and its covariance I.

    So a quadratic cost gets its exact slope and Hessian. They are the same for every seed.
    """
    pairs = pairs_in_all(sizes)
    clouds = max(1, min(CLOUDS, CLOUD_NUMBERS // (2 * pairs * sizes.dz)))
    half = normal_at(first_positions(clouds, 0, PURPOSE), pairs, sizes.dz)
    half = half @ invert_lower(root(half.mT @ half / pairs)).mT
    return torch.cat([half, -half], 1)


def read(cost: Gradients, played: Tensor, aim: Tensor, offsets: Tensor) -> Reading:
    """Call the cost once: at the z that was `played`, and at the `offsets` from the `aim`.

    `played` has the shape (1, learners · copies, dz).
    """
    cloud = aim + offsets
    values, gradients = cost(torch.cat([played, cloud.flatten(1, 2)]))
    gradients = gradients[1:].view(cloud.shape)
    return Reading(values, gradients, torch.cat([gradients.mean(0), aim], -1))


def mean_hessian(cloud: Cloud, points: Tensor, slope: Tensor, width: Tensor) -> Tensor:
    """The block's, from so many `points`.

    Far from a kink the cost has a `slope` and no curvature, and a Newton step would have no end.
    There it is given enough for a step of a few times the `width`.
    """
    hessian = symmetric(torch.linalg.solve_triangular(cloud.root, cloud.stein / points, upper=True))
    least = (slope.abs() / (KINK_REACH * width))[:, 0]
    hessian = hessian + (least - diagonal(hessian)).clamp(min=0).diag_embed()
    return torch.where(cloud.width.amin(-1, keepdim=True) > 0, hessian, 0.0)


def reshaped(spread: Tensor, least_width: Tensor) -> Cloud:
    """The cloud for a new block. `least_width` has the shape (learners, 1, dz)."""
    variance = diagonal(spread)
    added = (least_width[:, 0].square() - variance).maximum(OWN_SPREAD * variance) + TINY
    factor = root(spread + added.diag_embed()).mT.contiguous()
    return Cloud(spread, factor, (variance + added).sqrt().unsqueeze(1), torch.zeros_like(spread))
