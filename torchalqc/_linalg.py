"""Batched linear algebra for control. Iteration counts are fixed, so members never interact."""

import torch
from torch import Tensor
from torch.nn.functional import pad

TINY = 1e-150
FEW = 1000  # numbers, for which the time of a call counts for more than its work
PLAIN_LOOP = 400  # multiplications, below which torch's product of matrices is not vectorised


def eye_like(matrix: Tensor) -> Tensor:
    """Identities with the batch shape and the number of columns of `matrix`."""
    size = matrix.shape[-1]
    identity = torch.eye(size, dtype=matrix.dtype, device=matrix.device)
    return identity.expand(*matrix.shape[:-2], size, size)


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def outer(vector: Tensor) -> Tensor:
    return vector.unsqueeze(-1) * vector.unsqueeze(-2)


def apply(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector.unsqueeze(-2)).sum(-1)


def product(left: Tensor, right: Tensor) -> Tensor:
    """left @ right. For a large batch of tiny matrices it is five times as quick."""
    (rows, inside), columns = left.shape[-2:], right.shape[-1]
    if rows * inside * columns >= PLAIN_LOOP:
        return left @ right
    total = left[..., :1] * right[..., :1, :]
    for k in range(1, inside):
        total.addcmul_(left[..., k : k + 1], right[..., k : k + 1, :])
    return total


def times_column(matrix: Tensor, column: Tensor) -> Tensor:
    """matrix @ column. In a batch, MKL is four times as quick with the column laid as a row."""
    return torch.bmm(column.mT, matrix.mT).mT


def median(values: Tensor, dim: int) -> Tensor:
    """The lower one, with NaN counted as largest. Deterministic CUDA refuses `Tensor.median`."""
    if values.shape[dim] == 1:
        return values
    return values.sort(dim).values.narrow(dim, (values.shape[dim] - 1) // 2, 1)


def running_sum(values: Tensor, axis: int = -1) -> Tensor:
    """`cumsum`, by doubling. Deterministic CUDA refuses torch's own for floats."""
    sums, reach = values.movedim(axis, -1), 1
    while reach < sums.shape[-1]:
        sums, reach = sums + pad(sums[..., :-reach], (reach, 0)), 2 * reach
    return sums.movedim(-1, axis)


def largest(values: Tensor, axis: int = -1, keepdim: bool = False) -> Tensor:
    """The largest magnitude along an axis, or NaN if there is one."""
    if values.numel() > FEW:  # where the one call is several times slower than these two
        return values.abs().amax(axis, keepdim)
    return torch.linalg.vector_norm(values, torch.inf, axis, keepdim)


def all_below(values: Tensor, bound: float) -> bool:
    """Whether every magnitude is, which NaN is not. It is one read from the device."""
    if values.numel() > FEW:
        return bool(values.abs().amax() < bound)
    return torch.linalg.vector_norm(values, torch.inf).item() < bound


def inner(left: Tensor, right: Tensor) -> Tensor:
    """The trace of leftᵀ right."""
    return (left * right).sum((-2, -1))


def symmetric(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mT) / 2


def root(matrix: Tensor) -> Tensor:
    """The lower Cholesky factor, with no error check and so no read from the device."""
    return torch.linalg.cholesky_ex(matrix).L


def invert_lower(lower: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(lower, eye_like(lower), upper=False)


def invert_positive(matrix: Tensor) -> Tensor:
    """The inverse of a positive definite matrix, accurate whatever the units of its rows."""
    half = invert_lower(root(matrix))
    return half.mT @ half


def log_determinant(matrix: Tensor) -> Tensor:
    return 2 * diagonal(root(matrix)).log().sum(-1)


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh`, except that a member that is not finite gets NaN and raises nothing."""
    usable = matrix.isfinite().flatten(-2).all(-1, keepdim=True)
    values, vectors = torch.linalg.eigh(matrix.where(usable.unsqueeze(-1), 0.0))
    return values.where(usable, torch.nan), vectors


def conditioned(matrix: Tensor, condition: float) -> tuple[Tensor, Tensor]:
    """A symmetric matrix with no eigenvalue below 1/`condition` of its largest, and those."""
    values, vectors = eigh(matrix)
    values = values.maximum(values[..., -1:] / condition).clamp(min=TINY)
    return vectors * values.unsqueeze(-2) @ vectors.mT, values


def solve(matrix: Tensor, right: Tensor) -> Tensor:
    """matrix⁻¹ right, with no error check and so no read from the device."""
    return torch.linalg.solve_ex(matrix, right).result


def kron(left: Tensor, right: Tensor) -> Tensor:
    product = left[..., :, None, :, None] * right[..., None, :, None, :]
    return product.flatten(-2).flatten(-3, -2)


def spectral_radius(matrix: Tensor) -> Tensor:
    """NaN for a member that is not finite, on which LAPACK would fail."""
    usable = matrix.isfinite().flatten(-2).all(-1)
    values = torch.linalg.eigvals(matrix.where(usable[..., None, None], 0.0))
    return values.abs().amax(-1).where(usable, torch.nan)


def clip_radius(matrix: Tensor, most: float) -> Tensor:
    return matrix * (most / spectral_radius(matrix).clamp(min=most))[..., None, None]


def lyapunov(loop: Tensor, source: Tensor, doublings: int = 10) -> Tensor:
    """The sum of loopᵏ source loopᵏᵀ over k < 2^doublings."""
    for _ in range(doublings):
        source = source + loop @ source @ loop.mT
        loop = loop @ loop
    return source


def matrix_powers(matrix: Tensor, count: int, left: Tensor | None = None) -> Tensor:
    """I, A, A², ... along a new axis before the last two, each multiplied by `left`."""
    powers = eye_like(matrix) if left is None else left
    size = powers.shape[-2]
    while powers.shape[-2] < count * size:
        matrix = matrix @ matrix if powers.shape[-2] > size else matrix
        powers = torch.cat([powers, powers @ matrix], -2)
    return powers[..., : count * size, :].unflatten(-2, (count, size))


def with_gain(gain: Tensor) -> Tensor:
    """The map from x to z = (x, K x)."""
    return torch.cat([eye_like(gain), gain], -2)


def riccati_gain(dynamics: Tensor, weights: Tensor, doublings: int = 10) -> Tensor:
    """The gain K of u = K x that minimises zᵀ weights z, for dynamics (A B) and z = (x, u).

    Uses the structured doubling algorithm. `weights` must have a positive diagonal.
    """
    dx = dynamics.shape[-2]
    unit = diagonal(weights).rsqrt()
    weights = weights * outer(unit)
    dynamics = dynamics * unit[..., None, :] / unit[..., :dx, None]
    B, price = dynamics[..., dx:], invert_positive(weights[..., dx:, dx:])
    cross = price @ weights[..., dx:, :dx]
    loop, reach = dynamics[..., :dx] - B @ cross, B @ price @ B.mT
    value = weights[..., :dx, :dx] - weights[..., :dx, dx:] @ cross
    identity = eye_like(loop)
    for _ in range(doublings):
        both = solve(identity + reach @ value, torch.cat([loop, reach], -1))
        ahead = loop @ both
        value = value + loop.mT @ value @ both[..., :dx]
        loop, reach = ahead[..., :dx], reach + ahead[..., dx:] @ loop.mT
    total = weights + dynamics.mT @ value @ dynamics
    gain = -solve(total[..., dx:, dx:], total[..., dx:, :dx])
    return gain * unit[..., dx:, None] / unit[..., None, :dx]
