"""Checks on what users pass in. Each error names the argument and the cause."""

import math
import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

CPU = torch.device("cpu")
MAX_ELEMENTS = 2**28  # 2 GiB of float64
LEAST_SLACK = 1e-6  # in checks on a matrix, which may have been printed to six digits


def real_tensor(name: str, value: Any, device: torch.device = CPU) -> Tensor:
    """`value` as a float64 tensor with no graph. It may share memory with `value`."""
    if isinstance(value, Tensor):
        if value.is_complex():
            raise TypeError(f"{name} must be real, got {value.dtype}")
        return (value.detach() if value.requires_grad else value).to(device, torch.float64)
    if isinstance(value, list | tuple) and any(isinstance(item, Tensor) for item in value):
        items = [real_tensor(name, item, device) for item in value]
        if len({item.shape for item in items}) > 1:
            raise ValueError(f"{name} has rows of different lengths")
        return torch.stack(items)
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths") from None
    if array.dtype.kind not in "biuf":
        found = "complex numbers" if array.dtype.kind == "c" else f"{value!r:.60}"
        raise TypeError(f"{name} must hold real numbers, got {found}")
    return torch.from_numpy(np.array(array, dtype=np.float64, order="C")).to(device)


def require_finite(name: str, value: Tensor) -> None:
    if not value.isfinite().all():
        place = tuple((~value.isfinite()).nonzero()[0].tolist())
        where = f" at index {list(place)}" if place else ""
        raise ValueError(f"{name} must be finite, got {value[place].item()}{where}")


def finite_tensor(name: str, value: Any, device: torch.device = CPU) -> Tensor:
    """A private float64 copy of `value`, which must be finite."""
    tensor = real_tensor(name, value, device).clone()
    require_finite(name, tensor)
    return tensor


def with_unit_axes(tensor: Tensor, shape: tuple[int, ...]) -> Tensor:
    """`tensor` as `shape`, if all that it lacks is axes of size 1. So plain numbers serve there."""
    lacking = tensor.ndim < len(shape) and tensor.squeeze().shape == tuple(
        size for size in shape if size != 1
    )
    return tensor.reshape(shape) if lacking else tensor


def shaped_tensor(name: str, value: Any, shape: tuple[int, ...], device: torch.device) -> Tensor:
    """An input as float64 of this `shape`, whose last axis may be left out if its size is 1."""
    tensor = real_tensor(name, value, device)
    if tensor.shape != shape and shape[-1] == 1:
        tensor = with_unit_axes(tensor, shape)
    if tensor.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {tuple(tensor.shape)}")
    return tensor


def per_member(name: str, value: Any, shape: tuple[int, ...], batch: int | None) -> Tensor:
    """A finite `value` of `shape`, shared or given for each member, with a leading batch axis."""
    tensor = finite_tensor(name, value)
    allowed = [shape] if batch is None else [shape, (batch, *shape)]
    for full in allowed:
        if tensor.shape not in allowed:
            tensor = with_unit_axes(tensor, full)
    if tensor.shape not in allowed:
        expected = " or ".join(map(str, allowed))
        raise ValueError(f"{name} must have shape {expected}, got {tuple(tensor.shape)}")
    return tensor.expand(batch or 1, *shape).clone()


def integer(name: str, value: Any, least: int = 1, most: int = 2**62) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r:.60}")
    if not least <= int(value) <= most:
        bound = f"at least {least}" if int(value) < least else f"at most {most:,}"
        raise ValueError(f"{name} must be {bound}, got {value}")
    return int(value)


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    if isinstance(value, Tensor | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r:.60}")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        kind = "zero or positive" if or_zero else "positive"
        raise ValueError(f"{name} must be finite and {kind}, got {value}")
    return number


def probability(name: str, value: Any) -> float:
    if positive(name, value) >= 1:
        raise ValueError(f"{name} must be between 0 and 1, got {value}")
    return float(value)


def member_mask(members: Any, batch: int, device: torch.device) -> Tensor:
    """A mask of shape (batch,), from a mask or from indices."""
    try:
        chosen = torch.as_tensor(members, device=device)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"members must be a mask or indices, got {members!r:.60}") from None
    if chosen.dtype == torch.bool:
        if chosen.numel() != batch or chosen.ndim > 1:
            raise ValueError(f"members must have shape ({batch},), got {tuple(chosen.shape)}")
        return chosen.reshape(batch)
    if chosen.ndim > 1 or (chosen.numel() and (chosen.is_floating_point() or chosen.is_complex())):
        raise TypeError(f"members must be a mask or a list of whole numbers, got {members!r:.60}")
    indices = chosen.long()
    if ((indices < -batch) | (indices >= batch)).any():
        raise ValueError(f"members must be from 0 to {batch - 1}, got {members!r:.60}")
    return torch.zeros(batch, dtype=torch.bool, device=device).index_fill_(0, indices % batch, True)


def require_room(what: str, elements: int, remedy: str) -> None:
    """Refuse an allocation past the library's limit before making it."""
    if elements > MAX_ELEMENTS:
        raise ValueError(
            f"{what} would hold {elements:,} numbers ({elements * 8 / 2**30:,.1f} GiB in "
            f"float64), and the limit is {MAX_ELEMENTS:,}: {remedy}"
        )


def covariance_root(name: str, covariance: Tensor) -> Tensor:
    """The symmetric square root of a matrix that must be a covariance, up to its rounding."""
    # The entries tell their dtype, even after a copy. An inverse can lose half of its digits.
    single = torch.equal(covariance.float().to(covariance.dtype), covariance)
    size, skew = covariance.abs().max(), (covariance - covariance.mT).abs().max()
    if skew > size * (torch.finfo(torch.float32).eps ** 0.5 if single else LEAST_SLACK):
        raise ValueError(f"{name} must be symmetric")
    variances = covariance.diagonal(dim1=-2, dim2=-1)
    if torch.equal(covariance, variances.diag_embed()) and variances.min() >= 0:
        return variances.sqrt().diag_embed()
    values, vectors = torch.linalg.eigh((covariance + covariance.mT) / 2)
    if values.min() < -(LEAST_SLACK * size + skew) * values.shape[-1] ** 0.5:
        raise ValueError(f"{name} must be positive semidefinite, got eigenvalue {values.min():.3g}")
    return vectors * values.clamp(min=0).sqrt()[..., None, :] @ vectors.mT
