"""The part of the action that answers setpoints, offsets and context."""

import torch
from torch import Tensor

from ..._linalg import (
    TINY,
    apply,
    clip_radius,
    diagonal,
    eye_like,
    finite,
    invert_positive,
    with_gain,
)
from ...nn.part import EVERYONE, Members, Part
from .identification import Fit
from .loop import SLOWEST, Loop
from .tuning import REVIEW

QUICK = 1.5  # steps remembered without context, when every round tells the whole story
GROWTH = 0.45  # with context, the share of all steps that is remembered
LONGEST = 350.0  # and the most
REACH = 8.0  # the longest step, in spreads of z
DAMPING = 0.015  # curvature assumed where the cost is flat, relative to the planned one
PRIOR = 35.0  # rounds of evidence that it takes to move the answer to a context signal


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
        self.variation = self.keep("variation", dx + du)  # of z in the data
        self.reaction = self.keep("reaction", du, dx)  # the steady action's answer to w
        self.safe = self.keep("safe", du, features)  # a recent F, as it would be for the given gain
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

    def lasting_action(self, features: Tensor) -> Tensor:
        """Where the nominal action would settle with no limits, if the features stayed."""
        column, dz = features.unsqueeze(-1), self.dx + self.du
        pushed = torch.baddbmm(self.drift, self.coefficients[..., dz:], column)
        own = torch.baddbmm(self.drift_action, self.F, column)
        return torch.baddbmm(self.steady[:, self.dx :] @ own, self.reaction, pushed).squeeze(-1)

    def _feature_moments(self, members: Members = EVERYONE) -> tuple[Tensor, Tensor]:
        """The mean of f fᵀ, and how much each context signal may vary by itself.

        Early on a signal has shown little of its range, so a share of its size stands in.
        """
        moments = self.moments[members, self.dx :]
        square = diagonal(moments)
        variance = (square - moments[:, 0].square() / (moments[:, :1, 0] + TINY)).clamp(min=0)
        variance = variance + 1e-4 * square + TINY
        variance[:, 0] = TINY
        return moments, variance.diag_embed()

    def observe(
        self, path: Tensor, features: Tensor, slope: Tensor, curvature: Tensor, held: Tensor
    ) -> None:
        """Take in the cost's mean `slope`, (batch, dz, 1), and `curvature` at the nominal z."""
        jacobian = path[..., 1:]
        self.gradient.baddbmm_(jacobian.mT, slope)
        self.news.baddbmm_(jacobian.mT, torch.bmm(curvature, jacobian))
        if self.features > 1:
            seen = torch.cat([path[:, : self.dx, 0], features], -1).unsqueeze(-1)
            self.moments.lerp_(
                seen * features.unsqueeze(1), ~held.view(-1, 1, 1) / (REVIEW * self.window)
            )

    def step(
        self, path: Tensor, noise_spread: Tensor, learning: Tensor, room: Tensor | None
    ) -> None:
        """One step on what was observed. It moves z by a few spreads at most, which can grow.

        `room` is half the range of each action, if there are limits.
        """
        spread = torch.hypot(noise_spread, self.stride)
        # Damping fades as the steps lengthen, or a far target under |x| would take for ever.
        price = self.price * (noise_spread / spread).amin(-1).view(-1, 1, 1)
        if self.features == 1:
            change = self._newton_step(price, None, learning)
            move = torch.bmm(path[..., 1:], change).squeeze(-1)
            size = move.abs()
        else:
            known, (moments, variance) = self.information.clone(), self._feature_moments()
            self.window.add_(learning.view(-1, 1, 1), alpha=GROWTH).clamp_(max=LONGEST)
            change = self._newton_step(_kron(price, moments), _kron(price, variance), learning)
            move = torch.bmm(path[..., 1:], change).squeeze(-1)
            # Other contexts than this round's must not move far either.
            size, rows = move.abs(), change.view_as(self.F)
            typical = (rows @ (moments + variance / self.window) * rows).sum(-1).sqrt()
            size[:, self.dx :].clamp_(min=typical)
        reach = REACH * spread
        if room is not None:  # limits say better than the noise how far an action may move
            most = room * 2.2 * (QUICK / self.window[:, 0]) ** 0.25
            reach[:, self.dx :].mul_(1 + 15 * (room < 1e30)).clamp_(max=most)
        share = (reach / size).nan_to_num_(1.0).amin(-1, keepdim=True).clamp_(max=1)
        self.F.sub_((change.squeeze(-1) * share).view_as(self.F))
        path[..., 0].sub_(move.mul_(share))
        torch.fmax(size.mul_(share), self.stride, out=self.stride).mul_(0.5)
        if self.features > 1:
            # What a shortened step has not acted on does not count as known.
            self.information.copy_(
                known.lerp_(self.information, (share * learning[:, None]).unsqueeze(-1))
            )
            # Early errors are large, so the cost is read on a wider scale
            self.stride.clamp_(min=self.variation * (QUICK / self.window[:, 0]))

    def _newton_step(self, damping: Tensor, prior: Tensor | None, learning: Tensor) -> Tensor:
        self.information.lerp_(self.news.add_(damping, alpha=DAMPING * REVIEW), 1 / self.window)
        information = self.information * self.window
        if prior is not None:
            information.add_(prior, alpha=PRIOR)
        diagonal(information).mul_(1 + 1e-9).add_(TINY)
        lower, failed = torch.linalg.cholesky_ex(information)
        change = torch.cholesky_solve(self.gradient, lower)
        self.news.zero_()
        self.gradient.zero_()
        return finite(change * ((failed == 0) & learning).view(-1, 1, 1))

    def advance(self, path: Tensor, features: Tensor) -> None:
        dz = self.dx + self.du
        torch.bmm(self.coefficients[..., :dz], path, out=self.nominal)
        pushed = torch.baddbmm(self.drift, self.coefficients[..., dz:], features.unsqueeze(-1))
        self.nominal[..., :1].add_(pushed)

    def begin_epoch(
        self,
        members: Members,
        fit: Fit,
        loop: Loop,
        *,
        weights: Tensor,
        given: Tensor,
        features: Tensor,
        x_next: Tensor,
        first: Tensor,
        held: Tensor,
        elapsed: Tensor,
    ) -> None:
        """Take up a new model and gain. F makes up for the change of gain along the nominal path.

        Members that are `held` on the given gain go back to an F from before the trouble began.
        """
        dx, dz = self.dx, self.dx + self.du
        settle = _settle(loop.matrix)
        steady = with_gain(loop.gain) @ settle @ loop.B
        steady[:, dx:] += self._identity[0]
        open_loop, B = fit.dynamics[..., :dx], loop.B
        pushed = apply(fit.coefficients[..., dz:], features)
        resting = apply(_settle(clip_radius(open_loop + B @ given, SLOWEST)), pushed)
        if self.features > 1:  # with context there is no resting state, so start from the real one
            resting = x_next
        state = finite(resting.where(first[:, None], self.nominal[members, :, 0]))
        by_feature = state.unsqueeze(-1)
        if self.features > 1:
            moments, variance = self._feature_moments(members)
            precision = invert_positive(moments + variance / self.window[members])
            by_feature = finite(self.moments[members, :dx] @ precision)
            constant = torch.nn.functional.pad(state.unsqueeze(-1), (0, self.features - 1))
            by_feature = constant.where(first[:, None, None], by_feature)
        for_given = self.F[members] + (self.gain[members] - given) @ by_feature
        trusted = ((elapsed / 64).clamp(max=1) * ~held).double()[:, None, None]
        safe = self.safe[members].lerp(for_given, trusted)
        F = for_given + (given - loop.gain) @ by_feature
        if self.features > 1:
            # The first fit shows how context pushes the plant, and F starts by countering that.
            news = fit.coefficients[..., dz + 1 :]
            priced = steady.mT @ weights
            counter = (
                invert_positive(priced @ steady) @ priced @ with_gain(loop.gain) @ settle @ news
            )
            F = (
                F
                - finite(torch.cat([-counter @ features[:, 1:, None], counter], -1))
                * first[:, None, None]
            )
        F = finite(safe.where(held[:, None, None], F))
        state = apply(settle, pushed + apply(B @ F, features)).where(held[:, None], state)
        derivative = (steady[:, :dx, :, None] * features[:, None, None]).flatten(2)
        if self.features > 1:  # it depends on the past features, and goes on as it was
            derivative = self.nominal[members, :, 1:]
        self.F[members], self.safe[members] = F, safe
        self.nominal[members] = finite(torch.cat([state.unsqueeze(-1), derivative], -1))
        for gathered in (self.information, self.news, self.gradient):  # void before a first model
            gathered[members] = finite(gathered[members] * ~first[:, None, None])
        self.gain[members] = loop.gain
        self.coefficients[members] = fit.coefficients
        self.steady[members] = finite(steady)
        self.variation[members] = fit.spread
        self.reaction[members] = finite(loop.gain @ settle)
        self.price[members] = 2 * loop.action_price


def _settle(loop: Tensor) -> Tensor:
    """Where a constant push leaves the state."""
    return torch.linalg.inv_ex(eye_like(loop) - loop).inverse


def _kron(left: Tensor, right: Tensor) -> Tensor:
    return (left[:, :, None, :, None] * right[:, None, :, None]).flatten(3).flatten(1, 2)
