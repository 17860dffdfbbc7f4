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


def first_positions(batch: int, seed: int | None, purpose: int) -> Tensor:
    """Where each member's stream begins: member i's is that of a lone stream seeded `seed + i`."""
    members = torch.arange(batch, device="cpu") + _signed(resolve_seed(seed))
    return _mix(_mix(members + 1) + purpose)


def bits_at(positions: Tensor, count: int) -> Tensor:
    """The `count` draws of 52 bits that follow each of the `positions`."""
    steps = torch.arange(count, device=positions.device)
    return _shift(_mix(positions.unsqueeze(-1) + steps), 12)


def normal_at(positions: Tensor, *shape: int) -> Tensor:
    """Standard normal draws of this shape, from each of the `positions`."""
    return _normal(_uniform(bits_at(positions, torch.Size(shape).numel()), shape))


def _uniform(bits: Tensor, shape: tuple[int, ...]) -> Tensor:
    return ((bits.double() + 0.5) * 2.0**-52).view(len(bits), *shape)


def _normal(uniform: Tensor) -> Tensor:
    return torch.erfinv(2 * uniform - 1) * 2**0.5


class RandomStream(Part):
    """One stream for each member; member i draws what a lone stream seeded `seed + i` would.

    A `torch.Generator` would not do: its state belongs to one device, and one member's draws
    would shift everyone else's. `purpose` separates streams that share a seed.
    """

    def __init__(self, batch: int, seed: int | None, purpose: int = 0) -> None:
        super().__init__(batch)
        self.position = self.keep("position", dtype=torch.int64)
        self.position.copy_(first_positions(batch, seed, purpose))

    def bits(self, count: int, members: Members = EVERYONE) -> Tensor:
        bits = bits_at(self.position[members], count)
        self.position[members] += count
        return bits

    def uniform(self, *shape: int, members: Members = EVERYONE) -> Tensor:
        """Uniform on the open interval (0, 1), with a leading axis of members."""
        return _uniform(self.bits(torch.Size(shape).numel(), members), shape)

    def normal(self, *shape: int, members: Members = EVERYONE) -> Tensor:
        return _normal(self.uniform(*shape, members=members))
