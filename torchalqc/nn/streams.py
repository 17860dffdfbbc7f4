"""Random numbers as a pure function of a key and a counter."""

import secrets

import torch
from torch import Tensor

from .._checks import integer
from .part import EVERYONE, Members, Part


def _signed(bits: int) -> int:
    return (bits + 2**63) % 2**64 - 2**63


def _shift(bits: Tensor, places: int) -> Tensor:
    return (bits >> places) & ((1 << (64 - places)) - 1)


def _mix(bits: Tensor) -> Tensor:
    """The SplitMix64 hash."""
    bits = bits * _signed(0x9E3779B97F4A7C15)
    bits = (bits ^ _shift(bits, 30)) * _signed(0xBF58476D1CE4E5B9)
    bits = (bits ^ _shift(bits, 27)) * _signed(0x94D049BB133111EB)
    return bits ^ _shift(bits, 31)


def resolve_seed(seed: int | None) -> int:
    return secrets.randbits(62) if seed is None else integer("seed", seed, 0, 2**64 - 1)


class RandomStream(Part):
    """One stream for each member; member i draws what a lone stream seeded `seed + i` would.

    A `torch.Generator` would not do: its state belongs to one device, and one member's draws
    would shift everyone else's. `purpose` separates streams that share a seed.
    """

    def __init__(self, batch: int, seed: int | None, purpose: int = 0) -> None:
        super().__init__(batch)
        members = torch.arange(batch, device="cpu") + _signed(resolve_seed(seed))
        self.position = self.keep("position", dtype=torch.int64)
        self.position.copy_(_mix(_mix(members + 1) + purpose))

    def bits(self, count: int, members: Members = EVERYONE) -> Tensor:
        steps = torch.arange(count, device=self.position.device)
        bits = _mix(self.position[members, None] + steps)
        self.position[members] += count
        return _shift(bits, 12)

    def uniform(self, *shape: int, members: Members = EVERYONE) -> Tensor:
        """Uniform on the open interval (0, 1), with a leading axis of members."""
        bits = self.bits(torch.Size(shape).numel(), members)
        return ((bits.double() + 0.5) * 2.0**-52).view(len(bits), *shape)

    def normal(self, *shape: int, members: Members = EVERYONE) -> Tensor:
        return torch.erfinv(2 * self.uniform(*shape, members=members) - 1) * 2**0.5
