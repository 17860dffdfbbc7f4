"""The disturbance-action policy.

M has shape (..., H, du, dx), and M[..., h - 1, :, :] is the paper's M^[h]. Windows of noise have
shape (..., rounds, dx), oldest round first.
"""

import torch
from torch import Tensor, nn

from .._checks import integer


def disturbance_action(M: Tensor, noise: Tensor) -> Tensor:
    """u_t = Σ_h M^[h] w_{t−h}, from a window that ends with w_{t−1}."""
    newest_first = noise[..., -M.shape[-3] :, :].flip(-2)
    return (M * newest_first.unsqueeze(-2)).sum((-3, -1))


def observation_operator(M: Tensor) -> Tensor:
    """P(M), which maps (w_{t+1−2H}, …, w_{t−1}) to ρ_t: H actions, then H − 1 disturbances."""
    memory, du, dx = M.shape[-3:]
    band = M.flip(-3).transpose(-3, -2).flatten(-2)
    rows = [nn.functional.pad(band, (i * dx, (memory - 1 - i) * dx)) for i in range(memory)]
    identity = torch.eye((2 * memory - 1) * dx, dtype=M.dtype, device=M.device)[memory * dx :]
    return torch.cat([*rows, identity.expand(*M.shape[:-3], -1, -1)], -2)


class DisturbanceActionPolicy(nn.Module):
    """u_t = Σ_h M^[h] w_{t−h}, with the parameter `M` of shape (batch, memory, du, dx).

    Example:
        >>> DisturbanceActionPolicy(dx=2, du=1, memory=3)(torch.ones(1, 3, 2)).tolist()
        [[0.0]]
    """

    def __init__(
        self,
        dx: int,
        du: int,
        memory: int,
        *,
        batch: int = 1,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        sizes = {"batch": batch, "memory": memory, "du": du, "dx": dx}
        shape = [integer(name, size) for name, size in sizes.items()]
        self.M = nn.Parameter(torch.zeros(shape, device=device, dtype=dtype))

    def extra_repr(self) -> str:
        return f"M: {tuple(self.M.shape)} = (batch, memory, du, dx)"

    def forward(self, noise: Tensor) -> Tensor:
        """The action, from a window (..., batch, at least memory, dx) that ends with w_{t−1}."""
        return disturbance_action(self.M, noise)

    def operator(self) -> Tensor:
        """P(M), of shape (batch, dΨ, (2 memory − 1) dx)."""
        return observation_operator(self.M)
