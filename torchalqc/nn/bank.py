"""The full bank of optimistic experts of Algorithm 1."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._checks import integer, require_room
from .._gradients import CostFunction, CostProbe
from .part import EVERYONE, Members
from .state_map import TruncatedStateMap


class Surrogate(NamedTuple):
    """Every expert's (x_t, u_t) on one window of noise, and its derivative in vec(M)."""

    points: Tensor  # (experts, batch, dx + du)
    jacobian: Tensor  # (batch, dx + du, H du dx)


class ExpertBank(nn.Module):
    """One policy for each (k, χ), all stepped at once by projected gradient descent.

    `M` has shape (batch, experts, H, du, dx). Experts are ordered by χ (+1 first), then by the
    row and the column of k. `noise_root` is Σ^½, of shape (batch, dx, dx).
    """

    noise_root: Tensor
    slope: Tensor
    constant: Tensor

    def __init__(
        self, du: int, memory: int, noise_root: Tensor, *, dtype: torch.dtype | None = None
    ) -> None:
        super().__init__()
        batch, dx = noise_root.shape[:2]
        rows, blocks = integer("memory", memory) * integer("du", du), 2 * memory - 1
        rows += (memory - 1) * dx
        self.n_experts = 2 * rows * blocks * dx
        require_room(
            f"a bank of {self.n_experts:,} experts with memory {memory}",
            batch * self.n_experts * memory * du * dx,
            "lower memory, or use AdaptiveController",
        )
        self._grid = (batch, 2, rows, blocks, dx, memory * du, dx)
        noise_root = noise_root.to(dtype or torch.get_default_dtype())
        M = noise_root.new_zeros(batch, self.n_experts, memory, du, dx)
        self.M = nn.Parameter(M, requires_grad=False)
        self.register_buffer("noise_root", noise_root)
        # The bonus of k = (row, block, column) is
        # slope[row, block] · M · noise_root[:, column] + constant[row, block, column].
        self.register_buffer("slope", M.new_zeros(batch, rows, blocks, memory * du))
        self.register_buffer("constant", M.new_zeros(batch, rows, blocks, dx))
        self._note_structure()
        self.register_load_state_dict_post_hook(ExpertBank._note_structure)

    def extra_repr(self) -> str:
        return f"M: {tuple(self.M.shape)} = (batch, experts, memory, du, dx)"

    def _note_structure(self, _keys: object = None) -> None:
        variances = self.noise_root.diagonal(dim1=-2, dim2=-1)
        self._diagonal = torch.equal(self.noise_root, variances.diag_embed())

    def set_bonus(self, weights: Tensor, members: Members = EVERYONE) -> None:
        """Make expert (k, χ)'s bonus χ (weights · P(M) · (I ⊗ Σ^½))_k, for weights α V^{−1/2}."""
        H, du, dx = self.M.shape[-3:]
        weights = weights.to(self.M.dtype)
        by_action = weights[..., : H * du].unflatten(-1, (H, du))
        padded = nn.functional.pad(by_action, (0, 0, H - 1, H - 1))
        self.slope[members] = padded.unfold(2, H, 1).mT.flatten(-2)
        by_noise = weights[..., H * du :].unflatten(-1, (H - 1, dx))
        self.constant[members, :, H:] = by_noise @ self.noise_root[members, None]

    def bonuses(self) -> Tensor:
        """Each expert's bonus at its own M, of shape (batch, experts)."""
        grid = self.M.view(self._grid)
        if self._diagonal:
            along = grid.diagonal(dim1=4, dim2=6) * self._variances()
        else:
            along = (grid @ self.noise_root.mT[:, None, None, None, :, :, None])[..., 0].mT
        bonus = (along * self.slope[:, None, ..., None]).sum(-2) + self.constant[:, None]
        bonus[:, 1].neg_()
        return bonus.flatten(1)

    def _variances(self) -> Tensor:
        return self.noise_root.diagonal(dim1=-2, dim2=-1)[:, None, None, None, None]

    def forward(self, state_map: TruncatedStateMap, noise: Tensor) -> Surrogate:
        """Where each expert would be on the window `noise`: one matrix product for the bank."""
        offset, jacobian = (part.to(self.M.dtype) for part in state_map.affine(noise))
        points = torch.baddbmm(offset.unsqueeze(1), self.M.flatten(2), jacobian.mT)
        return Surrogate(points.transpose(0, 1), jacobian)

    def descend(self, surrogate: Surrogate, slopes: Tensor, rate: Tensor, radius: Tensor) -> None:
        """Step against the cost's `slopes` at the surrogate's points, and along the bonus.

        `rate` and `radius` have shape (batch,).
        """
        flat, grid = self.M.flatten(2), self.M.view(self._grid)
        rate = rate.to(flat.dtype).view(-1, 1, 1)
        flat.baddbmm_(slopes.transpose(0, 1), -rate * surrogate.jacobian)
        push = rate.unsqueeze(-1) * self.slope
        push = torch.stack([push, -push], 1)
        if self._diagonal:
            grid.diagonal(dim1=4, dim2=6).addcmul_(push.unsqueeze(-1), self._variances())
        else:
            columns = self.noise_root.mT[:, None, None, None, :, None, :]
            grid.addcmul_(push[..., None, :, None], columns)
        self._project(radius)

    def _project(self, radius: Tensor) -> None:
        """Onto the ball ‖M‖_F ≤ `radius`, for each expert."""
        flat = self.M.flatten(2)
        size = torch.linalg.vector_norm(flat, dim=-1, keepdim=True)
        flat.mul_((radius.to(flat.dtype).view(-1, 1, 1) / size).clamp_(max=1))

    def step(
        self,
        state_map: TruncatedStateMap,
        noise: Tensor,
        cost: CostFunction,
        rate: float,
        radius: float,
    ) -> Tensor:
        """A whole round for `cost(x, u)`. Returns the losses before the step, (batch, experts)."""
        with torch.no_grad():
            surrogate = self(state_map, noise)
            probe = CostProbe(cost, (state_map.dx, state_map.du), self.M.dtype, batched=True)
            values, slopes = probe.gradients(surrogate.points)
            losses = values.T - self.bonuses()
            self.descend(surrogate, slopes, values.new_tensor([rate]), values.new_tensor([radius]))
        return losses
