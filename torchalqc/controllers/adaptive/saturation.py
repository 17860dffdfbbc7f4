"""What limits on the action do to the feedforward, and how it stays clear of windup."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._linalg import finite
from ...nn.part import Part
from .feedforward import Feedforward

DELAY = 12  # rounds over which a clipped action's effect on the cost is followed
UNSETTLED = 8.0  # the feedforward's window, up to which its offset may be moved outright


def saturate(path: Tensor, spread: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Clip the nominal action in `path`, which noise blurs by `spread`, and return its overshoot.

    An action at a limit does not answer to F, so F does not wind up.
    """
    action = path[:, -low.shape[-1] :]
    mean = action[..., 0]
    clipped = mean.clamp(low, high)
    overshoot = mean - clipped
    edges = ((torch.stack([low, high]) - mean) / spread).clamp_(-8, 8)
    under, not_over = torch.special.ndtr(edges)
    # Clipping the noise shifts the mean, by an amount that vanishes far from a limit.
    distance = edges.abs()
    density = (-0.5 * distance.square()).exp() / math.sqrt(2 * math.pi)
    shift = (density - distance * torch.special.ndtr(-distance)) * (distance < 8)
    mean.copy_(clipped + spread * (shift[0] - shift[1]))
    action[..., 1:] *= (not_over - under).unsqueeze(-1)
    return overshoot * (overshoot.abs() > spread)


class Saturation(Part):
    """A clipped action has no gradient, so these are the ways back from a limit."""

    def __init__(self, batch: int, dx: int, du: int, features: int) -> None:
        super().__init__(batch)
        self.dx, self.du = dx, du
        self.unstable = self.keep("unstable", 1, dtype=torch.bool)  # the fitted open loop
        # Slot s follows a unit change of the action of s rounds ago through the model.
        self.states = self.keep("states", dx, DELAY * du)
        self.slopes = self.keep("slopes", 1, DELAY * du)
        self.overshoots = self.keep("overshoots", DELAY, du)
        self.features = self.keep("features", DELAY, features)

    def release(
        self,
        feedforward: Feedforward,
        overshoot: Tensor,
        features: Tensor,
        slope: Tensor,
        low: Tensor,
        high: Tensor,
    ) -> None:
        """Bring back an action that would stay past its limit although the cost wants it back."""
        lasting = feedforward.lasting_action(features)
        stays = (lasting - lasting.clamp(low, high)) * overshoot > 0
        unwanted = torch.bmm(feedforward.steady.mT, slope).squeeze(-1) * overshoot > 0
        movable = feedforward.window[:, 0] < UNSETTLED
        feedforward.F[..., 0].sub_(1.01 * overshoot * (stays & unwanted & movable))

    def reconsider(
        self, feedforward: Feedforward, overshoot: Tensor, features: Tensor, slope: Tensor
    ) -> None:
        """Give a gradient to the action of DELAY rounds ago, if it was clipped and should not
        have been. This is for context, where an action may be right in some rounds only."""
        du = self.du
        states = pad(self.states[..., :-du], (du, 0))
        actions = torch.bmm(feedforward.gain, states) * (overshoot == 0).unsqueeze(-1)
        actions[..., :du].diagonal(dim1=-2, dim2=-1).fill_(1)
        z = torch.cat([states, actions], 1)
        self.states.copy_(finite(torch.bmm(feedforward.coefficients[..., : self.dx + du], z)))
        self.slopes.copy_(pad(self.slopes[..., :-du], (du, 0)).baddbmm_(slope.mT, z))
        self.overshoots.copy_(torch.cat([overshoot.unsqueeze(1), self.overshoots[:, :-1]], 1))
        self.features.copy_(torch.cat([features.unsqueeze(1), self.features[:, :-1]], 1))
        verdict = self.slopes[:, 0, -du:]
        inward = verdict * (verdict * self.overshoots[:, -1] > 0)
        gradient = finite(inward.unsqueeze(-1) * self.features[:, -1:])
        feedforward.gradient.add_(gradient.view_as(feedforward.gradient), alpha=0.7)

    def follow(self, feedforward: Feedforward, overshoot: Tensor, x_next: Tensor) -> None:
        """While an action is clipped nothing stabilises an unstable model, so track the plant."""
        held, nominal = (overshoot != 0) & self.unstable, feedforward.nominal
        nominal[..., 0] = x_next.where(held.any(-1, keepdim=True), nominal[..., 0])
        nominal[..., 1:].unflatten(-1, (self.du, -1)).mul_(~held[:, None, :, None])
