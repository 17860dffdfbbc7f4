"""The default controller's truncated state map, built from powers of the fitted plant."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._linalg import diagonal, eye_like, finite, invert_lower, matrix_powers, root, with_gain
from .identification import Fit
from .loop import Loop

TAIL = 256  # rounds unrolled past the policy's memory
TAIL_RANK = 12


def lag_count(dx: int, memory: int) -> int:
    return memory + min(dx, TAIL_RANK)


@dataclass
class Response:
    """How z = (x, u) answers whitened noise: `free` under the base gain, `forced` through M.

    Past the policy's memory every response is a combination of the powers of A + B K, which span
    at most dx sequences. So those rounds are stored as dx orthonormal mixtures, here counted
    among the lags. That is exact up to dx = TAIL_RANK, and keeps the strongest beyond.
    """

    free: Tensor  # (members, dx, lags · dz)
    forced: Tensor  # (members, memory · du, lags · dz)
    mixtures: Tensor  # (members, memory + TAIL, lags)
    colour: Tensor  # takes whitened noise to noise

    @classmethod
    def unroll(cls, fit: Fit, loop: Loop, memory: int) -> "Response":
        (du, dx), lift = loop.gain.shape[1:], with_gain(loop.gain).unsqueeze(1)
        variance = diagonal(loop.covariance)
        noise = fit.colour @ fit.colour.mT
        # Without a floor, a state with no noise would invite taps that amplify model error.
        colour = root(noise + (1e-3 * diagonal(noise) + 1e-6 * variance).diag_embed())
        powers = matrix_powers(loop.matrix, max(TAIL, memory + 1))
        tail = _tail_mixtures(powers[:, :TAIL], variance.sqrt())
        far = lift @ (tail.mT @ powers[:, :TAIL].flatten(2)).unflatten(2, (dx, dx))
        near = lift @ powers[:, :memory]
        free = torch.cat([near, far @ powers[:, memory, None]], 1) @ colour.unsqueeze(1)

        pushes = powers[:, :memory] @ loop.B.unsqueeze(1)
        direct = eye_like(fit.doubt)[:, None, :, dx:]
        impulse = torch.cat([direct, lift @ pushes[:, :-1]], 1)
        lags = torch.arange(memory, device=impulse.device)
        delay = lags - lags[:, None]
        forced_near = impulse[:, delay.clamp(min=0)] * (delay >= 0)[..., None, None]
        forced = torch.cat([forced_near, far.unsqueeze(1) @ pushes.flip(1).unsqueeze(2)], 2)

        mixtures = tail.new_zeros(len(tail), memory + TAIL, free.shape[1])
        diagonal(mixtures[:, :memory, :memory]).fill_(1)
        mixtures[:, memory:, memory:] = tail
        forced = forced.permute(0, 1, 4, 2, 3).reshape(len(tail), memory * du, -1)
        free = free.permute(0, 3, 1, 2).flatten(2).contiguous()
        return cls(free, forced.contiguous(), mixtures, colour)


def _tail_mixtures(powers: Tensor, spread: Tensor) -> Tensor:
    dx, rank = spread.shape[-1], min(spread.shape[-1], TAIL_RANK)
    scaled = (powers * (spread[:, None, :] / spread[:, :, None]).unsqueeze(1)).flatten(2)
    index = torch.arange(1, dx * dx * rank + 1, dtype=scaled.dtype, device=scaled.device)
    generic = index.square().sin().view(-1, rank)
    return torch.linalg.qr(finite(scaled @ generic)).Q


def replayed_covariance(fit: Fit, response: Response, members: Tensor) -> Tensor:
    """The covariance of the whitened noise over (state, lag), from replaying the residuals."""
    weights = fit.weights[members, :, None]
    total = weights.sum(1, keepdim=True)
    noise = fit.residuals[members] @ invert_lower(response.colour[members]).mT
    noise = (noise - (noise * weights).sum(1, keepdim=True) / total) * (weights > 0)
    mixtures, rounds = response.mixtures[members], noise.shape[1]
    size = rounds + mixtures.shape[1]
    spectra = (
        torch.fft.rfft(noise, size, 1)[..., None] * torch.fft.rfft(mixtures, size, 1)[:, :, None]
    )
    windows = torch.fft.irfft(spectra, size, 1)[:, :rounds].flatten(2)
    covariance = (windows * weights).mT @ windows / total
    # A short replay would be overfitted, so lean toward white noise by the ratio of sizes.
    lean = (0.1 * windows.shape[-1] / total).clamp(max=1)
    return torch.lerp(covariance, eye_like(covariance), lean)
