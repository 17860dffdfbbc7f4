"""The truncated state map of the paper."""

import torch
from torch import Tensor, nn

from .._checks import integer
from .._linalg import apply, matrix_powers
from .policy import disturbance_action, observation_operator


def unroll(A: Tensor, B: Tensor, memory: int) -> Tensor:
    """The paper's Ψ for (A, B), which maps the last H = `memory` rounds to the state.

    Ψ = [A^{H−1}B, …, AB, B, A^{H−1}, …, A].
    """
    powers = matrix_powers(A, memory).flip(-3)
    blocks = (powers @ B.unsqueeze(-3), powers[..., :-1, :, :])
    return torch.cat([block.transpose(-3, -2).flatten(-2) for block in blocks], -1)


class TruncatedStateMap(nn.Module):
    """x_t(M; Ψ, w) = Ψ ρ_{t−1}(M; w) + w_{t−1}: the state had M been played for H rounds.

    The buffer `unrolled` is Ψ, of shape (batch, dx, dΨ).
    """

    unrolled: Tensor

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
        self.dx, self.du = integer("dx", dx), integer("du", du)
        self.memory = integer("memory", memory)
        shape = (integer("batch", batch), dx, memory * du + (memory - 1) * dx)
        self.register_buffer("unrolled", torch.zeros(shape, device=device, dtype=dtype))

    def extra_repr(self) -> str:
        return f"Ψ: {tuple(self.unrolled.shape)} = (batch, dx, dΨ)"

    def forward(self, M: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """(x_t, u_t), for M (..., batch, H, du, dx) and w_{t−2H}, …, w_{t−1} (batch, 2H, dx)."""
        observation = apply(observation_operator(M), noise[..., :-1, :].flatten(-2))
        return apply(self.unrolled, observation) + noise[..., -1, :], disturbance_action(M, noise)

    def affine(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The same map as (x_t, u_t) = offset + jacobian · vec(M), which serves every M at once."""
        H, dx, du = self.memory, self.dx, self.du
        lagged = noise.unfold(-2, H, 1).flip(-1)  # [b, i, :, h − 1] is w_{t−H+i−h}
        by_action = self.unrolled[..., : H * du].unflatten(-1, (H, du))
        state = by_action.mT.flatten(1, 2) @ lagged[:, :H].mT.flatten(-2)
        state = state.unflatten(1, (dx, du)).unflatten(-1, (H, dx)).transpose(2, 3)
        identity = torch.eye(du, dtype=noise.dtype, device=noise.device)
        action = identity[:, None, :, None] * lagged[:, H].mT[:, None, :, None, :]
        free = apply(self.unrolled[..., H * du :], noise[:, H:-1].flatten(1)) + noise[:, -1]
        return nn.functional.pad(free, (0, du)), torch.cat([state, action], 1).flatten(2)
