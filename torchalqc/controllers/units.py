"""The units in which Algorithm 1's constants are the same for every plant.

The first stretch gives a gain K, the loop x' = A x + B v + w that u = K x + v closes, and the
cost's mean Hessian C in (x, v). With G_k the response of (x, v) to a v of k rounds earlier:

    a unit of noise   is Σ^½, so the noise is white
    a unit of cost    is ½ E[zᵀ C z], which is what the noise costs under K
    a unit of action  is (Σ_k G_kᵀ C G_k)^−½, so a policy M adds ½ ‖M‖² units of cost by itself
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._linalg import (
    clip_radius,
    diagonal,
    eye_like,
    inner,
    invert_lower,
    invert_positive,
    lyapunov,
    matrix_powers,
    root,
    running_sum,
    with_gain,
)
from .adaptive.feedback import StateFeedback

# Every state is taken to cost at least this share of an even split. Otherwise an action that only
# moves states which are free just now could be of any size.
LEAST_SHARE = 0.1
DEPTH = 256  # rounds of a response
SLOWEST = 0.99  # the largest pole, since a fit may be a little unstable
RIDGES = tuple(2.0**power for power in range(-7, 4))  # which give policies of all useful sizes


class Units(NamedTuple):
    """Each field leads with the members. All after the first three are in the new units."""

    noise: Tensor  # x = noise · x̃
    action: Tensor  # v = action · ṽ
    cost: Tensor
    dynamics: Tensor  # the fitted (A B) of the closed loop
    gram: Tensor  # of the data, for that regression
    weights: Tensor  # C
    to_action: Tensor  # (DEPTH, dz, du): G_k
    to_noise: Tensor  # (DEPTH, dz, dx)
    slopes: Tensor  # (DEPTH,): the mean square of the cost's gradient in a v of k rounds earlier

    @property
    def unseen(self) -> Tensor:
        """The share of an action's cost that a memory of 0, 1, … rounds leaves out."""
        shares = inner(self.to_action, self.weights.unsqueeze(1) @ self.to_action)
        return 1 - running_sum(shares) / shares.sum(-1, keepdim=True)


def measure(found: StateFeedback, slopes: Tensor, rounds: Tensor) -> Units:
    """`slopes` is the mean outer product of the cost's gradient in (x, u), over these `rounds`."""
    noise, (du, dx) = root(found.noise), found.gain.shape[1:]
    loop = invert_lower(noise) @ (found.A + found.B @ found.gain) @ noise
    loop, B = clip_radius(loop, SLOWEST), invert_lower(noise) @ found.B
    states = lyapunov(loop, eye_like(loop))
    outward = torch.cat([with_gain(found.gain) @ noise, eye_like(found.hessian)[..., dx:]], -1)
    hessian, slopes = (outward.mT @ each @ outward for each in (found.hessian, slopes))

    # A cost that is linear here has no curvature to go by.
    curved, sloped = inner(hessian[:, :dx, :dx], states) / 2, inner(slopes[:, :dx, :dx], states)
    cost = curved.maximum(LEAST_SHARE * sloped.sqrt()).view(-1, 1, 1)
    floor = pad(2 * LEAST_SHARE / dx * invert_positive(states), (0, du, 0, du))
    weights = hessian / cost + floor

    # An action whose effect is uncertain is priced for the error too.
    powers = matrix_powers(loop, DEPTH - 1)
    later = pad(powers @ B.unsqueeze(1), (0, 0, 0, du))
    responses = torch.cat([eye_like(weights)[:, None, :, dx:], later], 1)
    price = (responses.mT @ weights.unsqueeze(1) @ responses).sum(1)
    diagonal(price).add_(inner(weights[:, :dx, :dx], states).unsqueeze(-1) / found.information)
    action = invert_lower(root(price)).mT

    scale = pad(eye_like(loop), (0, du, 0, du)) + pad(action, (dx, 0, dx, 0))
    weights, slopes = scale.mT @ weights @ scale, scale.mT @ slopes @ scale / cost**2
    to_action = torch.cat([responses[:, :1], later @ action.unsqueeze(1)], 1)
    inverse = invert_lower(action.mT).mT
    probed = inverse @ found.information.diag_embed() @ inverse.mT
    return Units(
        noise=noise,
        action=action,
        cost=cost.view(-1),
        dynamics=torch.cat([loop, B @ action], -1),
        gram=pad(rounds.view(-1, 1, 1) * states, (0, du, 0, du)) + pad(probed, (dx, 0, dx, 0)),
        weights=weights,
        to_action=to_action,
        to_noise=pad(powers, (0, 0, 0, du, 0, 1)),
        slopes=inner(to_action, slopes.unsqueeze(1) @ to_action),
    )


def useful_radius(units: Units, memory: int) -> Tensor:
    """The size of policy at which descending the truncated cost stops lowering the whole cost.

    With a ridge λ, the truncated cost is least at M = −(curvature + λ)⁻¹ slope, which is also its
    best policy of that size.
    """

    def quadratic(action_lags: int, noise_lags: int) -> tuple[Tensor, Tensor]:
        taps = [
            pad(units.to_action[:, :action_lags], (0, 0, 0, 0, h, DEPTH))[:, :DEPTH]
            for h in range(memory)
        ]
        forced = torch.cat(taps, -1)
        priced = forced.mT @ units.weights.unsqueeze(1)
        return (priced @ forced).sum(1), (priced @ units.to_noise)[:, :noise_lags].sum(1)

    curvature, slope = quadratic(memory + 1, memory)
    ridges = curvature.new_tensor(RIDGES).view(-1, 1, 1, 1)
    M = -invert_positive(curvature + ridges * eye_like(curvature)) @ slope
    curvature, slope = quadratic(DEPTH, DEPTH)
    saving = -inner(M, slope + curvature @ M / 2)
    return torch.linalg.matrix_norm(M).gather(0, saving.argmax(0, keepdim=True))[0]
