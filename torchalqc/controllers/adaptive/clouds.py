"""A quadratic model of any convex cost, from its gradients on a cloud of points.

For z ~ N(aim, Σ), Stein's identity gives the mean Hessian as Σ⁻¹ E[(z − aim) ∇cᵀ]. It needs only
first derivatives, and a kink counts as the curvature that it has over the cloud. The cloud is as
wide as the plant's own spread about the aim, so this is the cost as the plant meets it.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._linalg import TINY, diagonal, invert_lower, root
from ...nn.streams import first_positions, normal_at
from .fleets import MANY_COPIES, Operations
from .sizes import Sizes

PAIRS = 16  # of mirrored points in a round over all copies, or more if z is longer than that
FEWEST_PAIRS = 2  # for each copy, unless there are many
CLOUDS, CLOUD_NUMBERS = 256, 2**20  # that are used in turn, unless they would hold more numbers
PURPOSE = 20  # of their random stream
OWN_SPREAD = 0.05  # of each variance, which is added so that the cloud has no flat direction
# An axis has no curvature if a Newton step would go further than FLAT widths of the cloud. It is
# then given enough for a step of KINK_REACH.
FLAT, KINK_REACH = 1e4, 3.0
# The cloud's least width. An action's is a share of the first probes, or a kink at rest would look
# so stiff that the action was never tried. Each axis has a share of all that the data have spanned.
ACTION_WIDTH, DATA_WIDTH = 0.4, 0.02
RESOLVED = 2 / 3  # a width of eps to this power, times the level, leaves a third of the digits

Gradients = Callable[[Tensor], tuple[Tensor, Tensor]]  # from points to values and gradients


class Cloud(NamedTuple):
    """Each leads with (learners,)."""

    stein: Tensor  # (dz, dz): the block's sum of draw · gradientᵀ
    spread: Tensor  # (dz, dz): the recent covariance of z about the aim
    root: Tensor  # (dz, dz): the upper Cholesky factor of the cloud's own covariance
    width: Tensor  # (1, dz): its deviation along each axis, or 0 before it has any
    span: Tensor  # (1, dz): the deviation of z over all the data
    steepness: Tensor  # (1, dz): the size of the cost's slope at z itself, as the last block ended


class Reading(NamedTuple):
    """One cost, read about each plant's aim."""

    values: Tensor  # (learners, copies, others + points)
    gradients: Tensor  # (points, batch, dz)
    target: Tensor  # (learners, copies, 2 dz): their mean, and the aim
    all_gradients: Tensor  # (others + points, batch, dz)


def pairs_in_all(sizes: Sizes) -> int:
    wanted = max(PAIRS, sizes.dz + FEWEST_PAIRS)
    each = 1 if sizes.copies > MANY_COPIES else FEWEST_PAIRS
    return max(each, -(-wanted // sizes.copies)) * sizes.copies


def standard_clouds(sizes: Sizes) -> Tensor:
    """Draws of shape (clouds, points · copies, dz). Each cloud's mean is 0 and its covariance I.

    So a quadratic cost gets its exact slope and Hessian. They are the same for every seed.
    """
    pairs = pairs_in_all(sizes)
    clouds = max(1, min(CLOUDS, CLOUD_NUMBERS // (2 * pairs * sizes.dz)))
    return whitened(clouds, pairs, sizes.dz)


def whitened(clouds: int, pairs: int, size: int) -> Tensor:
    half = normal_at(first_positions(clouds, 0, PURPOSE), pairs, size)
    half = half @ invert_lower(root(half.mT @ half / pairs)).mT
    return torch.cat([half, -half], 1)


def by_point(sizes: Sizes, values: Tensor) -> Tensor:
    """From (learners, points · copies, size) to a cost's layout, which is (points, batch, size)."""
    if sizes.learners == 1:
        return values.view(-1, sizes.copies, values.shape[-1])
    return values.transpose(0, 1)


def by_learner(sizes: Sizes, values: Tensor) -> Tensor:
    """The inverse of `by_point`."""
    return values.view(1, -1, values.shape[-1]) if sizes.learners == 1 else values.transpose(0, 1)


def read(
    cost: Gradients, others: list[Tensor], aim: Tensor, offsets: Tensor, ops: Operations
) -> Reading:
    """Call the cost once: at the `others`, and at the `offsets` from the `aim`.

    The `others` and the `offsets` have the shape (points, batch, dz).
    """
    cloud = offsets + aim.flatten(0, 1)
    values, all_gradients = cost(ops.cat([*others, cloud], 0))
    gradients = all_gradients[-cloud.shape[0] :]
    target = ops.cat([ops.mean(gradients, 0).view_as(aim), aim], -1)
    return Reading(values.T.view(*aim.shape[:2], -1), gradients, target, all_gradients)


def with_steepness(sizes: Sizes, cloud: Cloud, due: Tensor, gradient: Tensor) -> Cloud:
    """The learners that are `due` note the cost's `gradient` at this round's z: (batch, dz)."""
    size = gradient.abs().nan_to_num(0, 0).reshape(sizes.learners, -1, sizes.dz)
    steepness = torch.where(due.view(-1, 1, 1), size.mean(1, keepdim=True), cloud.steepness)
    return cloud._replace(steepness=steepness)


def mean_hessian(cloud: Cloud, points: Tensor, slope: Tensor) -> Tensor:
    """The block's, from so many `points`.

    Far from a kink the cost has a `slope` and no curvature, and a Newton step would have no end.
    """
    hessian = torch.linalg.solve_triangular(cloud.root, cloud.stein / points, upper=True)
    # Entry (i, j) is read from the j-th derivative, and its mirror from the i-th. Each is weighed
    # by how little that derivative varies over the cloud.
    noise = (diagonal(hessian).unsqueeze(1) * cloud.width.square()).square() + TINY
    hessian = torch.lerp(hessian, hessian.mT, noise / (noise + noise.mT))

    per_width = (slope.abs() / cloud.width.maximum(cloud.span))[:, 0]
    flat = diagonal(hessian) < per_width / FLAT
    hessian = hessian + (flat * per_width / KINK_REACH).diag_embed()
    has_width = cloud.width.square() > 2 * TINY
    return torch.where(has_width & has_width.mT, hessian.nan_to_num(0, 0, 0), 0.0)


def reshaped(cloud: Cloud, aim: Tensor, probes: Tensor, dtype: torch.dtype) -> Cloud:
    """The cloud for a new block, to be read in `dtype`. `probes` is the size of the first ones."""
    resolution = torch.finfo(dtype).eps ** RESOLVED * aim.abs().amax(1, keepdim=True)
    least = pad(ACTION_WIDTH * probes, (aim.shape[-1] - probes.shape[-1], 0))
    least = least.maximum(DATA_WIDTH * cloud.span).maximum(resolution)
    variance = diagonal(cloud.spread)
    added = (least[:, 0].square() - variance).maximum(OWN_SPREAD * variance) + TINY
    return cloud._replace(
        root=root(cloud.spread + added.diag_embed()).mT.contiguous(),
        width=(variance + added).sqrt().unsqueeze(1),
        stein=torch.zeros_like(cloud.stein),
    )
