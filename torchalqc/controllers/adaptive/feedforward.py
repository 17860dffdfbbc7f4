"""The part of the action that answers setpoints, offsets and context."""

import math

import torch
from torch import Tensor

from ..._linalg import (
    TINY,
    apply,
    diagonal,
    eye_like,
    finite,
    invert_positive,
    spectral_radius,
    with_gain,
)
from ...nn.part import Members, Part
from .identification import Fit
from .planning import Loop
from .tuning import REVIEW

QUICK = 1.5  # steps remembered without context, when every round tells the whole story
LONGEST = 250.0  # and at most with context
REACH = 8.0  # the longest step, in spreads of z


class Feedforward(Part):
    """u = K x + F f for the features f = (1, context), with F learned by Gauss-Newton steps.

    It runs the fitted plant without noise on the real features. `nominal` holds that state in its
    first column, and the state's derivative in vec(F) in the others, so the path is as if the
    current F had always been played.
    """

    def __init__(self, batch: int, dx: int, du: int, features: int) -> None:
        super().__init__(batch)
        self.dx, self.du, self.features = dx, du, features
        size = du * features
        self.gain = self.keep("gain", du, dx)
        self.F = self.keep("F", du, features)
        self.coefficients = self.keep("coefficients", dx, dx + du + features)
        self.nominal = self.keep("nominal", dx, 1 + size)
        self.drift = self.keep("drift", dx, 1)  # the noise's current mean
        self.drift_action = self.keep("drift_action", du, 1)  # the policy's answer to it
        self.information = self.keep("information", size, size)
        self.news = self.keep("news", size, size)  # curvature in F since the last step
        self.gradient = self.keep("gradient", size, 1)
        self.window = self.keep("window", 1, 1, fill=QUICK)
        self.moments = self.keep("moments", dx + features, features)  # of (x, f) with f
        self.price = self.keep("price", du, du)
        self.steady = self.keep("steady", dx + du, du)  # the steady state's answer to u
        self.stride = self.keep("stride", dx + du)  # how far the last steps moved z
        self.pinned = self.keep("pinned", du)  # how long each action has sat at a limit
        self.growth = self.keep("growth", 1, fill=1)  # of the open loop, if it is unstable
        self.refresh()

    def refresh(self) -> None:
        self._identity = eye_like(self.price).contiguous()

    def forward(self, features: Tensor) -> Tensor:
        """The nominal z before limits, and its derivative in vec(F): (batch, dz, 1 + size)."""
        if self.features == 1:
            direct, own = self._identity, self.F + self.drift_action
        else:
            direct = (self._identity.unsqueeze(-1) * features[:, None, None]).flatten(2)
            own = torch.baddbmm(self.drift_action, self.F, features.unsqueeze(-1))
        action = torch.cat([own, direct], -1).baddbmm_(self.gain, self.nominal)
        return torch.cat([self.nominal, action], 1)

    def saturate(self, path: Tensor, spread: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """Replace the nominal action by the mean of its clipped Gaussian.

        Returns the chance of being under, within and over the limits: (3, batch, du).
        """
        mean = path[:, self.dx :, 0]
        bounds = torch.stack([low, high])
        edges = ((bounds - mean) / spread).clamp_(-8, 8)
        under, not_over = torch.special.ndtr(edges)
        # The noise's effect on the mean, which vanishes at many deviations from a limit.
        distance = edges.abs()
        density = (-0.5 * distance.square()).exp() / math.sqrt(2 * math.pi)
        excess = (density - distance * torch.special.ndtr(-distance)) * (distance < 8)
        mean.copy_(mean.clamp(low, high) + spread * (excess[0] - excess[1]))
        return torch.stack([under, not_over - under, 1 - not_over])

    def restrict(self, path: Tensor, chances: Tensor, slope: Tensor) -> None:
        """An action at a limit ignores F, so F does not wind up, unless the cost wants it back."""
        under, within, over = chances
        self.pinned.lerp_(1 - within, 0.15)
        wanted = -torch.bmm(self.steady.mT, slope).squeeze(-1)
        inward = under.where(wanted > 0, 0.0) + over.where(wanted < 0, 0.0)
        path[:, self.dx :, 1:] *= (within + inward * (self.pinned > 0.8)).unsqueeze(-1)

    def observe(self, path: Tensor, features: Tensor, slope: Tensor, curvature: Tensor) -> None:
        """Take in the cost's mean `slope`, (batch, dz, 1), and `curvature` at the nominal z."""
        jacobian = path[..., 1:]
        self.gradient.baddbmm_(jacobian.mT, slope)
        self.news.baddbmm_(jacobian.mT, torch.bmm(curvature, jacobian))
        if self.features > 1:
            seen = torch.cat([path[:, : self.dx, 0], features], -1).unsqueeze(-1)
            self.moments.lerp_(seen * features.unsqueeze(1), 1 / (REVIEW * self.window))

    def step(self, path: Tensor, noise_spread: Tensor) -> None:
        """One step on what was observed. It moves z by a few spreads at most, which can grow."""
        spread = torch.hypot(noise_spread, self.stride)
        # Damping, for where the cost is flat or a limit hides it. It fades as the steps lengthen.
        ballast = self.price * (noise_spread / spread).amin(-1).view(-1, 1, 1)
        if self.features > 1:
            seen = self.moments[:, None, self.dx :, None]
            ballast = (ballast[:, :, None, :, None] * seen).view_as(self.news)
            self.window.add_(0.25).clamp_(max=LONGEST)
        self.information.lerp_(self.news.add_(ballast, alpha=0.02 * REVIEW), 1 / self.window)
        information = self.information * self.window
        diagonal(information).mul_(1 + 1e-6).add_(TINY)
        lower, failed = torch.linalg.cholesky_ex(information)
        change = finite(torch.cholesky_solve(self.gradient, lower) * (failed == 0).view(-1, 1, 1))
        move = torch.bmm(path[..., 1:], change).squeeze(-1)
        share = (REACH * spread / move.abs()).amin(-1, keepdim=True).clamp_(max=1).nan_to_num_(0.0)
        self.F.sub_((change.squeeze(-1) * share).view_as(self.F))
        path[..., 0].sub_(move.mul_(share))
        torch.maximum(move.abs_(), self.stride, out=self.stride).mul_(0.5)
        self.news.zero_()
        self.gradient.zero_()

    def advance(self, path: Tensor, features: Tensor) -> None:
        dz = self.dx + self.du
        torch.bmm(self.coefficients[..., :dz], path, out=self.nominal)
        pushed = torch.baddbmm(self.drift, self.coefficients[..., dz:], features.unsqueeze(-1))
        self.nominal[..., :1].add_(pushed)

    def follow(self, chances: Tensor, x_next: Tensor) -> None:
        """While an action is held at a limit nothing stabilises the model, so track the plant."""
        held = (chances[::2].amax(0) > 0.95).any(-1, keepdim=True)
        self.nominal[..., 0] = x_next.where(held, self.nominal[..., 0])
        self.nominal[..., 1:].div_(self.growth.where(held, 1.0).unsqueeze(-1))

    def begin_epoch(
        self, members: Members, fit: Fit, loop: Loop, features: Tensor, first: Tensor
    ) -> None:
        """Take up a new model and gain. F makes up for the change of gain along the nominal path."""
        dx, dz = self.dx, self.dx + self.du
        settle = torch.linalg.inv_ex(eye_like(loop.matrix) - loop.matrix).inverse
        steady = with_gain(loop.gain) @ settle @ loop.B
        steady[:, dx:] += self._identity[0]
        state = self.nominal[members, :, 0]
        at_rest = apply(settle, apply(fit.coefficients[..., dz:], features))
        state = state.where(~first[:, None] & state.isfinite().all(-1, keepdim=True), at_rest)
        by_feature = state.unsqueeze(-1)
        if self.features > 1:
            moments = self.moments[members]
            gram = moments[:, dx:].clone()
            diagonal(gram).mul_(1 + 1e-6).add_(TINY)
            by_feature = finite(moments[:, :dx] @ invert_positive(gram))
        change = (self.gain[members] - loop.gain) @ by_feature
        self.F[members] += change * ~first[:, None, None]
        derivative = (steady[:, :dx, :, None] * features[:, None, None]).flatten(2)
        self.nominal[members] = finite(torch.cat([state.unsqueeze(-1), derivative], -1))
        self.information[members] = finite(self.information[members])
        self.gain[members] = loop.gain
        self.coefficients[members] = fit.coefficients
        self.steady[members] = finite(steady)
        self.price[members] = 2 * loop.action_price
        self.growth[members, 0] = (spectral_radius(fit.dynamics[..., :dx]) / 0.99).clamp(min=1)
