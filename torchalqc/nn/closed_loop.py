"""The truncated state map of a plant under a base gain, deep enough for a slow loop.

The paper unrolls the plant for as many rounds as the policy remembers. Here the two are separate:
a short memory is enough under a good base gain, but the loop may take hundreds of rounds to settle.
Past the policy's memory every response is a combination of the loop's modes, so those rounds are
stored as a few orthonormal mixtures. That is exact for a loop with up to `modes` states.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._checks import integer, require_room
from .._linalg import TINY, diagonal, eye_like, invert_lower
from .part import EVERYONE, Members, Part

# A replay of n rounds would overfit a covariance of side k, so it leans to white by this · k / n.
_SHRINKAGE = 0.1


class ClosedLoopStateMap(Part):
    """z_t(M; w) = Σ_k Ψ_w[k] w_{t−1−k} + Ψ_v[k] v_{t−k}, for v_t = Σ_h M^[h] w_{t−h}.

    z is what the cost sees, such as (x, u), less its noise-free value. v is added to the base
    gain's action. Policies M have shape (batch, experts, memory, du, dw).

    Args:
        dw, du, dz: The sizes of the noise, the action and z.
        depth: How many rounds back the sum goes.
        modes: How many mixtures hold the rounds past `memory`.
    """

    def __init__(
        self,
        dw: int,
        du: int,
        dz: int,
        memory: int,
        *,
        depth: int = 256,
        modes: int = 12,
        batch: int = 1,
    ) -> None:
        super().__init__(integer("batch", batch))
        self.dw, self.du, self.dz = integer("dw", dw), integer("du", du), integer("dz", dz)
        self.memory = integer("memory", memory)
        self.depth = integer("depth", depth, self.memory + 1)
        self._lags = lags = memory + min(integer("modes", modes), depth - memory)
        size = (dw * lags) ** 2 + depth * dz * (dw + memory * du)
        require_room("the state map", batch * size, "lower batch, memory or the dimensions")
        # The responses of z over (lag, z), to whitened noise and to each tap of the policy
        self._free = self.keep("_free", dw, lags * dz)
        self._forced = self.keep("_forced", memory * du, lags * dz)
        self._mixtures = self.keep("_mixtures", depth, lags)
        self._noise_root = self.keep("_noise_root", dw, dw)
        self._whiten = self.keep("_whiten", dw, dw)
        self._coloured = self.keep("_coloured", dtype=torch.bool)
        self._replayed = self.keep("_replayed", dw * lags, dw * lags)
        for matrix in (self._noise_root, self._whiten, self._replayed):
            diagonal(matrix).fill_(1)
        self._refresh()

    def _refresh(self) -> None:
        self._any_coloured = bool(self._coloured.any())

    def extra_repr(self) -> str:
        shape = self.batch, self.depth, self.dz, self.dw + self.du
        return f"Ψ: {shape} = (batch, depth, dz, dx + du)"

    def set_response(
        self, to_noise: Tensor, to_action: Tensor, noise_root: Tensor, members: Members = EVERYONE
    ) -> None:
        """Take up Ψ_w, (members, depth, dz, dw), and Ψ_v, (members, depth, dz, du).

        The noise is white, and `noise_root` is the lower Cholesky factor of its covariance.
        """
        memory, depth = self.memory, self.depth
        # Rounds come last here, since that is much the quickest way to copy them.
        to_white = (to_noise.flatten(1, 2) @ noise_root).view_as(to_noise).permute(0, 2, 3, 1)
        late = pad(to_action.permute(0, 2, 3, 1), (memory, 0))
        shifts = [late[..., memory - h : memory - h + depth] for h in range(memory)]
        responses = torch.cat([to_white, *shifts], 2).flatten(1, 2).mT
        mixtures = responses.new_zeros(len(responses), depth, self._lags)
        diagonal(mixtures[:, :memory, :memory]).fill_(1)
        mixtures[:, memory:, memory:] = _span(responses, memory, self._lags - memory)
        stored = (mixtures.mT @ responses).unflatten(2, (self.dz, -1)).permute(0, 3, 1, 2)
        self._free[members] = stored[:, : self.dw].flatten(2)
        self._forced[members] = stored[:, self.dw :].flatten(2)
        self._mixtures[members] = mixtures
        self._noise_root[members], self._whiten[members] = noise_root, invert_lower(noise_root)
        if self._any_coloured:
            self._replayed[members] = eye_like(self._replayed[0])
            self._coloured[members] = False
            self._refresh()

    def replay(self, noise: Tensor, weights: Tensor, members: Members = EVERYONE) -> None:
        """Let the noise be coloured like the record `noise`, (members, rounds, dw), oldest first.

        `weights`, (members, rounds), says how much each round counts. It lasts until the next
        `set_response`.
        """
        weights = weights.unsqueeze(-1)
        total = weights.sum(1, keepdim=True)
        noise = noise @ self._whiten[members].mT
        noise = (noise - (noise * weights).sum(1, keepdim=True) / total) * (weights > 0)
        rounds = noise.shape[1]
        size = rounds + self.depth
        mixtures = torch.fft.rfft(self._mixtures[members], size, 1)
        spectra = torch.fft.rfft(noise, size, 1).unsqueeze(-1) * mixtures.unsqueeze(2)
        windows = torch.fft.irfft(spectra, size, 1)[:, :rounds].flatten(2)
        covariance = (windows * weights).mT @ windows / total
        lean = (_SHRINKAGE * windows.shape[-1] / total).clamp(max=1)
        self._replayed[members] = torch.lerp(covariance, eye_like(covariance), lean)
        self._coloured[members] = True
        self._refresh()

    def forward(self, M: Tensor, noise: Tensor) -> Tensor:
        """z_t, (batch, experts, dz), from w_{t−depth}, …, w_{t−1} of shape (batch, depth, dw)."""
        mixed = self._whiten @ noise.flip(1).mT @ self._mixtures
        return (mixed.view(self.batch, 1, 1, -1) @ self._response(self._whitened(M))).squeeze(2)

    def covariance(self, M: Tensor) -> Tensor:
        """The covariance of z under each policy: (batch, experts, dz, dz)."""
        response = self._response(self._whitened(M))
        return response.mT @ self._excite(response)

    # The rest works on taps of shape (batch, experts, dw, memory · du), which answer white noise.

    def _whitened(self, M: Tensor) -> Tensor:
        return (M.flatten(1, 3) @ self._noise_root).unflatten(1, (M.shape[1], -1)).mT

    def _policy(self, taps: Tensor) -> Tensor:
        return (taps.mT.flatten(1, 2) @ self._whiten).unflatten(1, (-1, self.memory, self.du))

    def _change(self, taps: Tensor) -> Tensor:
        """What `taps` add to the response of z: (batch, experts, dw · lags, dz)."""
        return torch.bmm(taps.flatten(1, 2), self._forced).view(*taps.shape[:2], -1, self.dz)

    def _response(self, taps: Tensor) -> Tensor:
        return self._change(taps) + self._free.view(self.batch, 1, -1, self.dz)

    def _excite(self, response: Tensor, members: Members = EVERYONE) -> Tensor:
        """`response` times the covariance of the whitened noise over (noise, lag)."""
        if not self._any_coloured:
            return response
        side_by_side = response.transpose(1, 2)
        excited = torch.bmm(self._replayed[members], side_by_side.flatten(2))
        return excited.view(side_by_side.shape).transpose(1, 2).contiguous()

    def _gradient(self, taps: Tensor, hessian: Tensor) -> Tensor:
        """The gradient in `taps` of ½ tr(hessian · covariance), for each expert's `hessian`."""
        pull = self._excite(self._response(taps)) @ hessian
        rows = pull.view(self.batch, -1, self._forced.shape[-1])
        return torch.bmm(rows, self._forced.mT).view(taps.shape)

    def _quadratic(self, hessian: Tensor, members: Members) -> tuple[Tensor, Tensor]:
        """The curvature of that function in one noise's taps, averaged over the noises, and its
        gradient at M = 0 if the noise were white."""
        forced = excited = self._forced[members]
        priced = (forced.view(len(forced), -1, self.dz) @ hessian).view_as(forced)
        if self._any_coloured:
            blocks = self._replayed[members].view(-1, self.dw, self._lags, self.dw, self._lags)
            by_lag = blocks.diagonal(dim1=1, dim2=3).mean(-1).unsqueeze(1)
            excited = (by_lag @ forced.unflatten(2, (self._lags, self.dz))).flatten(2)
        return priced @ excited.mT, self._free[members] @ priced.mT


def _span(responses: Tensor, start: int, count: int) -> Tensor:
    """`count` orthonormal sequences that span the columns of `responses` from row `start` on.

    This is the randomised range finder, with a fixed matrix in place of the random one.
    """
    size = responses.shape[-1] * count
    index = torch.arange(1, size + 1, dtype=responses.dtype, device=responses.device)
    sketch = index.square().sin().view(-1, count) / (responses.norm(dim=1).unsqueeze(-1) + TINY)
    return torch.linalg.qr(responses[:, start:] @ sketch).Q
