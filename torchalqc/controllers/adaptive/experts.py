"""A few optimistic experts, stacked, each taking Gauss-Newton steps on the averaged surrogate."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg import TINY, diagonal, finite, inner, invert_lower, invert_positive, root
from ...nn.part import Members, Part
from .identification import Fit
from .loop import Loop
from .response import Response, lag_count, replayed_covariance
from .tuning import Tuning


class Forecast(NamedTuple):
    """Where each expert would keep z. The leading axis runs over members and experts."""

    excited: Tensor  # the map from whitened noise to z, times that noise's covariance
    covariance: Tensor  # of z
    root: Tensor  # of that covariance


class Experts(Part):
    """`M[b, e * dx + i, h * du + j]` takes expert e's whitened noise i, h rounds old, to u_j."""

    def __init__(self, batch: int, dx: int, du: int, memory: int, tuning: Tuning) -> None:
        super().__init__(batch)
        self.dx, self.du, self.dz, self.memory = dx, du, dx + du, memory
        self.count, self.tuning = len(tuning.rates), tuning
        rows, taps, self.lags = self.count * dx, memory * du, lag_count(dx, memory)
        self.M = self.keep("M", rows, taps)
        self.free = self.keep("free", rows, self.lags * self.dz)
        self.forced = self.keep("forced", taps, self.lags * self.dz)
        self.descent = self.keep("descent", self.lags * self.dz, taps)  # gradient to Newton step
        self.metric = self.keep("metric", taps, taps)
        self.bonus = self.keep("bonus", rows, taps)
        self.tilt = self.keep("tilt", rows, taps)  # the bonus as a Newton step
        self.caution = self.keep("caution", self.count, self.dz, self.dz)  # as a Hessian
        self.ball = self.keep("ball", 1, 1)
        self.whiten = self.keep("whiten", dx, dx)
        self.jitter = self.keep("jitter", self.count, self.dz, self.dz)
        self.coloured = self.keep("coloured", dtype=torch.bool)
        self.replayed = self.keep("replayed", dx * self.lags, dx * self.lags)
        diagonal(self.jitter).fill_(TINY)
        diagonal(self.replayed).fill_(1)
        self.refresh()

    def refresh(self) -> None:
        self._any_coloured = bool(self.coloured.any())
        self._rates = self.M.new_tensor(self.tuning.rates).view(1, -1, 1)
        self._everyone = torch.arange(self.batch, device=self.M.device)

    def _by_expert(self, values: Tensor) -> Tensor:
        return values.view(values.shape[0], self.count, -1)

    def _excite(self, response: Tensor) -> Tensor:
        if not self._any_coloured:
            return response
        stacked = response.view(self.batch, self.count, -1, self.dz).transpose(1, 2)
        excited = torch.bmm(self.replayed, stacked.flatten(2)).view(stacked.shape)
        return excited.transpose(1, 2).reshape(response.shape)

    def forward(self) -> Forecast:
        shape = (self.batch * self.count, -1, self.dz)
        response = torch.baddbmm(self.free, self.M, self.forced).view(shape)
        excited = self._excite(response)
        covariance = torch.baddbmm(self.jitter.view(-1, self.dz, self.dz), response.mT, excited)
        return Forecast(excited, covariance, root(covariance))

    def step(self, forecast: Forecast, stein: Tensor, curvature: Tensor) -> None:
        """Step every expert.

        `stein` is each expert's mean of e ∇cᵀ over z = centre + root · e, and `curvature` is this
        round's Hessian of the cost, (batch, dz, dz).
        """
        batch, dz = self.batch, self.dz
        hessian = torch.linalg.solve_triangular(forecast.root.mT, stein, upper=True)
        hessian = hessian.add_(self.caution.view(-1, dz, dz))
        pull = torch.bmm(forecast.excited, hessian).view(self.free.shape)
        direction = torch.baddbmm(self.tilt, pull, self.descent, beta=-1)

        # The metric dates from the epoch's start. A cost that has stiffened shortens the step.
        change = torch.bmm(direction, self.forced).view(batch, -1, dz)
        bent = torch.bmm(change, curvature).mul_(self._excite(change))
        actual = self._by_expert(bent).sum(-1, keepdim=True).abs_()
        rate = self._price(direction).div_(actual.add_(actual)).fmin(self._rates)
        self._by_expert(self.M).sub_(self._by_expert(direction).mul_(rate).nan_to_num_(0, 0, 0))

    def losses(self, forecast: Forecast, costs: Tensor) -> Tensor:
        """Each expert's mean cost, plus the charge for model error, less its bonus."""
        risk = self._by_expert(forecast.covariance.view_as(self.caution) * self.caution).sum(-1)
        return costs + risk / 2 - self._by_expert(self.bonus * self.M).sum(-1)

    def project(self, everyone: bool) -> None:
        """Keep policies within the ball of those that cost little to play.

        Under coloured noise steps can be wild, so those members are seen to every round.
        """
        if everyone or self._any_coloured:
            shrink = (self.ball / self._price(self.M)).nan_to_num_(0.0).clamp_(0, 1).sqrt_()
            chosen = shrink if everyone else shrink.where(self.coloured.view(-1, 1, 1), 1.0)
            self._by_expert(self.M).mul_(chosen)

    def _price(self, M: Tensor) -> Tensor:
        return self._by_expert(torch.bmm(M, self.metric).mul_(M)).sum(-1, keepdim=True)

    def taps(self, expert: Tensor) -> Tensor:
        """One expert's policy on the noise itself: (batch, memory, du, dx)."""
        M = self.M.view(self.batch, self.count, self.dx, -1)[self._everyone, expert]
        return torch.bmm(M.mT, self.whiten).view(self.batch, self.memory, self.du, self.dx)

    def begin_epoch(
        self,
        members: Members,
        fit: Fit,
        loop: Loop,
        *,
        weights: Tensor,
        unit: Tensor,
        caution: Tensor,
        taps: Tensor,
        gain_change: Tensor,
        frozen: Tensor,
        optimism: Tensor,
        draws: Tensor,
    ) -> Tensor:
        """Rebuild the state map, and start every expert from `taps`. Returns the spread of z."""
        dx, dz, lags = self.dx, self.dz, self.lags
        response = Response.unroll(fit, loop, self.memory)
        free, forced, size = response.free, response.forced, len(taps)
        excited_free, excited_forced = free, forced
        if len(which := fit.coloured.nonzero()[:, 0]):
            replayed = replayed_covariance(fit, response, which)
            by_lag = diagonal(replayed.view(-1, dx, lags, dx, lags).permute(0, 2, 4, 1, 3)).mean(-1)
            excited_free, excited_forced = free.clone(), forced.clone()
            excited_free[which] = (replayed @ free[which].view(len(which), -1, dz)).view_as(
                free[which]
            )
            excited_forced[which] = (
                by_lag.unsqueeze(1) @ forced[which].unflatten(2, (lags, dz))
            ).flatten(2)
        chosen = self._everyone[members]
        if len(cleared := chosen[self.coloured[members] & ~fit.coloured]):
            self.replayed[cleared] = torch.eye(dx * lags, dtype=free.dtype, device=free.device)
        if len(which):
            self.replayed[chosen[which]] = replayed
        spread = (free * excited_free).view(size, -1, dz).sum(1).sqrt()

        priced = (forced.view(size, -1, dz) @ (2 * (weights + caution))).view_as(forced)
        metric = priced @ excited_forced.mT
        diagonal(metric).mul_(1 + 1e-9)
        newton = finite(invert_positive(metric)) * ~frozen[:, None, None]

        # The taps take over what the base gain no longer does, so the policy barely moves.
        M = (taps.flatten(1, 2) @ response.colour).mT
        states = torch.baddbmm(free, M, forced).view(size, dx, lags, dz)[:, :, : self.memory, :dx]
        M = M - (states @ gain_change.mT.unsqueeze(1)).flatten(2)
        bonus = self._draw_bonus(fit, loop, response, draws) * optimism[:, None, None]
        tilt = bonus @ newton
        price = self._by_expert(tilt * bonus).sum(-1, keepdim=True) + TINY
        scale = 2 * loop.cost[:, None, None]
        shrink = (self.tuning.bonus_cost * scale / price).clamp(0, 1).sqrt()

        # The base gain has had its say on what the model can be trusted for. Left alone, the taps
        # would undo that, so they answer only to how cost and noise differ from the plan.
        anchor = (free @ priced.mT).repeat(1, self.count, 1) * self.tuning.anchor
        bonus = (self._by_expert(bonus) * shrink).view_as(bonus) + anchor

        # Noise that can be foreseen leaves the policy more to do.
        replayed_cost = 2 * inner(
            (free.view(size, -1, dz) @ weights), excited_free.view(size, -1, dz)
        )
        ball = (replayed_cost * fit.coloured)[:, None, None].maximum(
            self.tuning.policy_cost * scale
        )
        ball = ball * ~frozen[:, None, None]
        M = M * (ball / (M @ metric * M).sum((1, 2), keepdim=True)).clamp(0, 1).sqrt()

        self.M[members] = finite(M).repeat(1, self.count, 1)
        self.free[members] = free.repeat(1, self.count, 1)
        self.forced[members] = forced
        self.descent[members] = forced.mT @ newton
        self.metric[members] = metric
        self.bonus[members] = bonus
        self.tilt[members] = bonus @ newton
        self.caution[members] = 2 * caution.unsqueeze(1)
        self.ball[members] = ball
        self.whiten[members] = invert_lower(response.colour)
        self.jitter[members] = (1e-4 * spread.maximum(unit)).square().diag_embed().unsqueeze(1)
        self.coloured[members] = fit.coloured
        self.refresh()
        return spread

    def _draw_bonus(self, fit: Fit, loop: Loop, response: Response, draws: Tensor) -> Tensor:
        """One random signed entry of V^−½ · (noise → z) for each pair of experts, as in the paper.

        It is sized by what a unit of model error costs. `draws` is (members, pairs, du + dx).
        """
        du, dx, dz = self.du, self.dx, self.dz
        ignorance = root(fit.doubt[..., dx:].mT @ fit.doubt[..., dx:])
        row = torch.nn.functional.normalize(draws[..., :du], dim=-1)
        row = row @ invert_lower(ignorance) @ fit.doubt[..., dx:].mT @ fit.doubt
        column = (draws[..., du:] / diagonal(loop.covariance).sqrt().unsqueeze(1)) @ response.colour
        column = torch.nn.functional.normalize(column, dim=-1)
        at_lag = response.forced.unflatten(2, (self.lags, dz))[:, :, 0]
        bonus = column.unsqueeze(-1) * (row @ at_lag.mT).unsqueeze(-2)
        stake = torch.linalg.matrix_norm(fit.colour.mT @ loop.value @ response.colour) / 2
        bonus = torch.stack([bonus, -bonus], 2).flatten(1, 2)[:, : self.count].flatten(1, 2)
        return finite(bonus * stake[:, None, None])
