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
from ...nn.part import EVERYONE, Members, Part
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
        self.reaction = self.keep("reaction", du, dx)  # the steady action's answer to w
        self.stuck = self.keep("stuck", du)  # how long each action has been held back by a limit
        self.safe = self.keep("safe", du, features)  # a recent F, as it would be for the given gain
        self.unstable = self.keep("unstable", 1, dtype=torch.bool)  # the open loop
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
        """Clip the nominal action, which the noise blurs by `spread`, and return its overshoot.

        An action at a limit does not answer to F, so F does not wind up.
        """
        mean = path[:, self.dx :, 0]
        clipped = mean.clamp(low, high)
        overshoot = mean - clipped
        edges = ((torch.stack([low, high]) - mean) / spread).clamp_(-8, 8)
        under, not_over = torch.special.ndtr(edges)
        # Clipping the noise shifts the mean, by an amount that vanishes far from a limit.
        distance = edges.abs()
        density = (-0.5 * distance.square()).exp() / math.sqrt(2 * math.pi)
        shift = (density - distance * torch.special.ndtr(-distance)) * (distance < 8)
        mean.copy_(clipped + spread * (shift[0] - shift[1]))
        path[:, self.dx :, 1:] *= (not_over - under).unsqueeze(-1)
        return overshoot * (overshoot.abs() > spread)

    def release(
        self, overshoot: Tensor, features: Tensor, slope: Tensor, low: Tensor, high: Tensor
    ) -> None:
        """Bring back an action that would stay past its limit although the cost wants it back."""
        dz, column = self.dx + self.du, features.unsqueeze(-1)
        pushed = torch.baddbmm(self.drift, self.coefficients[..., dz:], column)
        own = torch.baddbmm(self.drift_action, self.F, column)
        lasting = torch.baddbmm(self.steady[:, self.dx :] @ own, self.reaction, pushed).squeeze(-1)
        stays = (lasting - lasting.clamp(low, high)) * overshoot > 0
        unwanted = torch.bmm(self.steady.mT, slope).squeeze(-1) * overshoot > 0
        # With context an action may rightly be clipped for a while, so it gets more patience.
        self.stuck.lerp_((stays & unwanted).double(), 0.9 if self.features == 1 else 0.35)
        direction = column
        if self.features > 1:  # the change of F that least disturbs the other contexts
            direction = finite(self._feature_precision() @ column)
        excess = 1.01 * overshoot * (self.stuck > 0.7)
        self.F.sub_(finite(excess.unsqueeze(-1) * direction.mT / (column.mT @ direction)))

    def _feature_precision(self, members: Members = EVERYONE) -> Tensor:
        gram = self.moments[members, self.dx :].clone()
        diagonal(gram).mul_(1 + 1e-6).add_(TINY)
        return invert_positive(gram)

    def observe(self, path: Tensor, features: Tensor, slope: Tensor, curvature: Tensor) -> None:
        """Take in the cost's mean `slope`, (batch, dz, 1), and `curvature` at the nominal z."""
        jacobian = path[..., 1:]
        self.gradient.baddbmm_(jacobian.mT, slope)
        self.news.baddbmm_(jacobian.mT, torch.bmm(curvature, jacobian))
        if self.features > 1:
            seen = torch.cat([path[:, : self.dx, 0], features], -1).unsqueeze(-1)
            self.moments.lerp_(seen * features.unsqueeze(1), 1 / (REVIEW * self.window))

    def step(self, path: Tensor, noise_spread: Tensor, learning: Tensor) -> None:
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
        change = finite(torch.cholesky_solve(self.gradient, lower) * ((failed == 0) & learning).view(-1, 1, 1))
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

    def follow(self, overshoot: Tensor, x_next: Tensor) -> None:
        """While an action is clipped nothing stabilises an unstable model, so track the plant."""
        held = (overshoot != 0) & self.unstable
        self.nominal[..., 0] = x_next.where(held.any(-1, keepdim=True), self.nominal[..., 0])
        self.nominal[..., 1:].unflatten(-1, (self.du, -1)).mul_(~held[:, None, :, None])

    def begin_epoch(
        self,
        members: Members,
        fit: Fit,
        loop: Loop,
        *,
        given: Tensor,
        features: Tensor,
        first: Tensor,
        held: Tensor,
        elapsed: Tensor,
    ) -> None:
        """Take up a new model and gain. F makes up for the change of gain along the nominal path.

        Members that are `held` on the given gain go back to an F from before the trouble began.
        """
        dx, dz = self.dx, self.dx + self.du
        settle = torch.linalg.inv_ex(eye_like(loop.matrix) - loop.matrix).inverse
        steady = with_gain(loop.gain) @ settle @ loop.B
        steady[:, dx:] += self._identity[0]
        state = finite(self.nominal[members, :, 0]) * ~first[:, None]
        by_feature = state.unsqueeze(-1)
        if self.features > 1:
            by_feature = finite(self.moments[members, :dx] @ self._feature_precision(members))
            by_feature = by_feature * ~first[:, None, None]
        for_given = self.F[members] + (self.gain[members] - given) @ by_feature
        trusted = ((elapsed / 64).clamp(max=1) * ~held).double()[:, None, None]
        safe = self.safe[members].lerp(for_given, trusted)
        F = finite(safe.where(held[:, None, None], for_given + (given - loop.gain) @ by_feature))
        pushed = apply(fit.coefficients[..., dz:] + loop.B @ F, features)
        state = apply(settle, pushed).where((first | held)[:, None], state)
        derivative = (steady[:, :dx, :, None] * features[:, None, None]).flatten(2)
        if self.features > 1:  # it depends on the past features, and goes on as it was
            derivative = self.nominal[members, :, 1:]
        self.F[members], self.safe[members] = F, safe
        self.nominal[members] = finite(torch.cat([state.unsqueeze(-1), derivative], -1))
        self.information[members] = finite(self.information[members])
        self.gain[members] = loop.gain
        self.coefficients[members] = fit.coefficients
        self.steady[members] = finite(steady)
        self.reaction[members] = finite(loop.gain @ settle)
        self.price[members] = 2 * loop.action_price
        self.unstable[members, 0] = spectral_radius(fit.dynamics[..., :dx]) > 0.99
