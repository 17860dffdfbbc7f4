"""The model of a plant whose whole state is measured."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._linalg import TINY, apply, diagonal, invert_positive
from ....nn import DoublingEpochs
from ....nn.part import Members
from ...logs import Log
from ..common import Setup
from . import dead_time, redundancy
from .changes import Columns
from .fit import Model, fit
from .least_squares import residual_map
from .replay import ReplayedMoments
from .stage import Evidence, Fit, ModelStage, Round

PURE_FEEDBACK = 1e6  # a variance inflation factor that only rounding keeps finite
LOG_ROWS = 3  # for each unknown, from which a log can stand in for the warm-up


class StateModel(ModelStage):
    """Regresses x_next on (x, u, 1, context). An epoch ends when det V has doubled.

    Args:
        setup: The controller's `setup`.
        action: The one in force at the start, (batch, du).
    """

    _moments: ReplayedMoments

    def __init__(self, setup: Setup, action: Tensor) -> None:
        super().__init__(setup, ReplayedMoments(setup, action), action)
        self._dx, self._dz = setup.dx, setup.dx + setup.du
        self._coloured = self.keep("_coloured", dtype=torch.bool)
        self._epochs = DoublingEpochs(self._mean.new_ones(self.batch, 1, 1))

    @property
    def dynamics(self) -> Tensor:
        return 0.0 - self._estimate[:, : self._dz].mT

    @property
    def last_action(self) -> Tensor:
        played = self._moments.played
        return played[self._moments._everyone, (self._moments.rows - 1) % played.shape[1]]

    @property
    def has_loads(self) -> Tensor:
        return torch.ones_like(self._deviation[:, 0], dtype=torch.bool)

    def predictor(self) -> tuple[tuple[int, ...], Tensor, Tensor]:
        """A late action is the latest one, less its changes since."""
        moments, dx, dz, weights = self._moments, self._dx, self._dz, -self._to_noise.mT
        A, B, constant, E, _ = weights.tensor_split([dx, dz, dz + 1, moments.inputs], -1)
        constant = constant[..., 0] - apply(weights, moments.origin)
        lags, others = range(int(moments.delay.max())), (0, dx + E.shape[-1])
        changes = (pad(-B * (moments.delay > lag).unsqueeze(1), others) for lag in lags)
        return (1,) * len(lags), torch.cat([B, A, E, *changes], -1), constant

    def _row(
        self, x: Tensor, u: Tensor, context: Tensor, x_next: Tensor, window: Tensor | None
    ) -> Tensor:
        return _joined(x, self._moments.arriving(u), context, x_next)

    def observe(self, now: Round, weight: Tensor | None, shift: Tensor | None) -> None:
        self._moments.play(now.step.u.unsqueeze(1))
        super().observe(now, weight, shift)

    def _extend(self, log: Log, progress: bool | None) -> None:
        moments = self._moments
        moments.play(log.u)
        moments.extend(_joined(log.x, log.u, log.context, log.x_next))
        if len(late := moments.delay.any(-1).nonzero()[:, 0]):
            moments.retime(late, moments.delay[late])

    def _change_weights(self, members: Members) -> Tensor:
        weights = super()._change_weights(members)
        diagonal(weights).sub_(1)
        return weights

    def _columns(self) -> Columns:
        column = torch.arange(self._moments.inputs, device=self._mean.device)
        action = (column >= self._dx) & (column < self._dz)
        return Columns(column.where(column != self._dz, -1), action, torch.zeros_like(action))

    def _outgrown(self) -> Tensor:
        return self._epochs(self._moments.gram())

    def evidence(self, clock: int, waiting: Tensor) -> Evidence:
        moments, actions = self._moments, slice(self._dx, self._dz)
        gram, inputs, products = moments.gram(), moments.inputs, moments.products[:, -1]
        inverse, cross = invert_positive(gram), products[:, :inputs, inputs:]
        energy, error = diagonal(gram)[:, actions], diagonal(inverse)[:, actions]
        coefficients = inverse @ cross
        left = diagonal(products)[:, inputs:] - (coefficients * cross).sum(1)
        variance = left.abs() / (moments.used - inputs).clamp(min=1).unsqueeze(-1) + TINY
        varied = (energy * error < PURE_FEEDBACK) & (energy > 2 * TINY)
        weights, joint_error = coefficients[:, actions].mT, inverse[:, None, actions, actions]
        alone = (weights.square() / variance.unsqueeze(-1)).amax(1) / error
        jointly = redundancy.joint_effect(weights, joint_error, variance).amax(-1, keepdim=True)
        ganged = redundancy.ganged(redundancy.centred(products, actions, moments.one))
        return Evidence(
            effects=jointly.where(ganged, alone),
            enough=moments.used > inputs + self._dz + 1,
            possible=moments.used >= inputs,
            logged=(self._logged >= LOG_ROWS * inputs) & varied.all(-1),
        )

    def fit(self, members: Tensor, preferred: Tensor, scale: Tensor) -> Fit:
        """Dead time leaves an action looking useless, the noise coloured or the loop upset."""
        moments, dx = self._moments, self._dx
        model, delay = self._regress(members, preferred, scale), moments.delay[members]
        suspect = model.coloured | (model.unproven | (delay > 0)).any(-1)
        used = moments.used[members]
        enough = (used > dead_time.FEWEST_ROWS) & (
            used > self._setup.tuning.reporting * moments.rows[members]
        )
        which = ((suspect | ~self._changes.settled(moments)[members]) & enough).nonzero()[:, 0]
        if len(which) and dead_time.feasible(moments.inputs, dx, self._setup.du):
            chosen = members[which]
            rows, weights = moments.history(chosen)
            noise, actions = model.residuals[which, -rows.shape[1] :], moments.past_actions(chosen)
            found = dead_time.examine(rows, weights, noise, actions, delay[which], self._dz)
            model.memory[which] = found.memory * suspect[which]
            if (moved := (found.dead_time != delay[which]).any(-1)).any():
                moments.retime(chosen[moved], found.dead_time[moved])
                model = self._regress(members, preferred, scale)._replace(memory=model.memory)
        return self._fit_of(model._replace(dead_time=moments.delay[members].double()))

    def _regress(self, members: Tensor, preferred: Tensor, scale: Tensor) -> Model:
        """A plant is often built to rest at `preferred`, so that is assumed until it is refuted."""
        moments, dz, tuning = self._moments, self._dz, self._setup.tuning
        rows, weights = moments.history(members)
        ones = rows[..., dz, None]
        share = weights.unsqueeze(1) / (weights.unsqueeze(1) @ ones.square())
        mean = share @ (rows * ones)
        centred = rows - ones * mean
        std = _signals((share @ centred.square())[:, 0].sqrt(), dz, moments.inputs)
        point = _signals(mean[:, 0] + moments.origin[members], dz, moments.inputs)
        gap, x = preferred - point[:, :dz], centred[..., : self._dx]
        near = (gap.abs() <= tuning.resting_within * std[:, :dz]).all(-1)
        # Two sensors that read alike cannot rest apart, however widely each of them ranges.
        near &= redundancy.distance(gap[:, : self._dx], x.mT * share @ x) <= tuning.resting_within
        point[:, :dz] = preferred.where(near[:, None], point[:, :dz])

        shift = moments.shift(members, self._origin(point))
        previous = torch.linalg.solve_ex(shift, self._to_noise[members]).result
        return fit(
            moments.shifted_products(members, shift).flip(1),
            rows @ shift,
            weights,
            tuning=tuning,
            point=point,
            std=std,
            scale=scale,
            may_rest=near,
            previous=-previous[:, : moments.inputs].mT,
            was_coloured=self._coloured[members],
        )

    def _fit_of(self, model: Model) -> Fit:
        to_noise = residual_map(torch.cat([model.dynamics, model.drive], -1))
        found = Fit(model, self._origin(model.point), to_noise, model.unaided_root)
        if self.window is None:
            return found
        # The window's one row is (u, x, context).
        weights = torch.cat([model.dynamics.roll(-self._dx, -1), model.drive[..., 1:]], -1)
        error_root = pad(model.error_root.roll(-self._dx, -1), (0, self._setup.context_dim))
        return found._replace(model=self._in_window(model, weights, error_root))

    def adopt(self, members: Tensor, fit: Fit) -> None:
        super().adopt(members, fit)
        self._coloured[members] = fit.model.coloured
        self._epochs.begin(self._moments.gram()[members], members)

    def _origin(self, point: Tensor) -> Tensor:
        """The origin of rows for a plant at rest at `point`."""
        z, context = point[:, : self._dz], point[:, self._dz :]
        return torch.cat([z, torch.zeros_like(z[:, :1]), context, z[:, : self._dx]], -1)


def _joined(x: Tensor, u: Tensor, context: Tensor, x_next: Tensor) -> Tensor:
    return torch.cat([x, u, x.new_ones(*x.shape[:-1], 1), context, x_next], -1)


def _signals(row: Tensor, one: int, inputs: int) -> Tensor:
    """The (x, u, context) of a row."""
    return torch.cat([row[:, :one], row[:, one + 1 : inputs]], -1)
