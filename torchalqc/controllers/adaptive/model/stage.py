"""The model stage: the data, when to refit them, and the noise that the last fit leaves."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._linalg import TINY, diagonal, invert_lower, invert_positive
from ....nn import DoublingEpochs
from ....nn.part import Part
from ..common import LONGEST_EPOCH, REVIEW, Setup
from .fit import Model, fit
from .least_squares import residual_map
from .moments import Moments

# The plant is tested for resting at the preferred point only if that lies within this many
# deviations of the data's mean. Further out the test has no power, and would pass anything.
NEAR = 4.0
DRIFT_WINDOW = 32  # rounds in the noise's recent mean: a load as large as the noise shows in one
REFITS_A_MEMORY = 8  # at least, so that the model lags little behind what is remembered
# Epochs end on a grid, so that the refits of a batch coincide. Its spacing is a share of the
# reviews so far, up to a limit. Off the grid an epoch ends only on request.
GRID_SHARE, GRID_LIMIT = 1 / 16, 8
SURPRISE_WINDOW = 9  # rounds, in which a loop that has turned unstable shows its growth
PURE_FEEDBACK = 1e6  # a variance inflation factor that only rounding keeps finite
LOG_ROWS = 3  # for each unknown, from which a log can stand in for the warm-up


class Evidence(NamedTuple):
    """What the data so far can support, before there is a model."""

    effects: Tensor  # (batch, du): the t² with which each action is seen to move some state
    enough: Tensor  # there are rows to fit the plant and its noise
    logged: Tensor  # a log has varied every action


class Surprise(NamedTuple):
    """The last rounds' estimated noise, in squared deviations."""

    size: Tensor  # (batch, rounds), oldest first
    leverage: Tensor  # the variance of the fit's own error in each of them
    unsteady: Tensor  # (batch,): their mean size, less what a step in a load can explain


class ModelStage(Part):
    """Owns the data's moments, the fit and the estimated noise. Hands on a `Model`.

    An epoch ends when det V has doubled, when it is old, or on request.
    """

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup.batch)
        self._dx, self._dz = dx, dz = setup.dx, setup.dx + setup.du
        width = dz + 1 + setup.context_dim + dx
        decay = 1.0 if setup.half_life is None else 0.5 ** (1 / setup.half_life)
        self._moments = Moments(self.batch, dx, setup.du, width, setup.memory, decay)
        self._to_noise = self.keep("_to_noise", width, dx)
        self._whiten = self.keep("_whiten", dx, dx)
        self._error_root = self.keep("_error_root", dz, dz)
        self._coloured = self.keep("_coloured", dtype=torch.bool)
        self._mean = self.keep("_mean", 1, width)  # of recent rows, so that it outlives a refit
        self._epochs = DoublingEpochs(self._mean.new_ones(self.batch, 1, 1))
        self._logged = self.keep("_logged", dtype=torch.int64)  # rows that came from logs
        self._began = self.keep("_began", dtype=torch.int64)  # rows before this epoch, or 0
        self.due = self.keep("due", dtype=torch.bool)

    @property
    def dynamics(self) -> Tensor:
        """The last fit's (A B)."""
        return 0.0 - self._to_noise[:, : self._dz].mT

    @property
    def rounds(self) -> Tensor:
        """How many rounds each member has played."""
        return self._moments.rows - self._logged

    @property
    def remembered(self) -> Tensor:
        """How many rounds of data the fit can hold: infinite without a half-life."""
        return 1 / (1 - self._moments.decay)

    def observe(self, row: Tensor) -> None:
        """Take in one round's (x, u, 1, context, x_next)."""
        self._moments.add(row)

    def observe_log(self, rows: Tensor) -> None:
        """Take in (batch, rounds, width) of such rows."""
        self._moments.extend(rows)
        self._logged.add_(rows.shape[1])
        self.request_refit(self._began > 0)

    def reset(self) -> None:
        """Forget the recent noise."""
        self._moments.recent.zero_()

    def discount(self, alarmed: Tensor, again: Tensor) -> None:
        """Drop most of the old data after an alarm, if the plant is known to change or this alarm
        has come `again`."""
        self._moments.discount(alarmed & (again | (self._moments.decay < 1)))

    def noise(self) -> Tensor:
        """The estimated noise of the last rounds, oldest first: (batch, at least memory, dx)."""
        return torch.bmm(self._moments.recent, self._to_noise)

    def drift(self) -> Tensor:
        """As much of the noise's recent mean as is more than chance: (batch, 1, dx)."""
        # The mean of white noise stays below this, in squared deviations, nearly all the time: a
        # bound on the tail of χ² (Laurent and Massart), over the 2 · window rounds that count.
        chance = (self._dx + 4 * (2 * self._dx) ** 0.5 + 6) / (2 * DRIFT_WINDOW)
        mean = torch.bmm(self._mean, self._to_noise)
        evidence = torch.bmm(mean, self._whiten.mT).square_().sum(-1, keepdim=True)
        return mean.mul_((1 - (chance / evidence).square_()).clamp_(min=0))

    def surprise(self) -> Surprise:
        """How badly the last rounds were predicted."""
        z = self._moments.recent[:, -SURPRISE_WINDOW:, : self._dz]
        noise = self.noise()[:, -SURPRISE_WINDOW:] @ self._whiten.mT
        size, leverage = noise.square().mean(-1), (z @ self._error_root.mT).square().sum(-1)
        since = torch.arange(1, SURPRISE_WINDOW + 1, device=z.device)
        step = (noise.flip(1).cumsum(1).square().mean(-1) / since).amax(-1)
        return Surprise(size, leverage, size.mean(-1) - step / SURPRISE_WINDOW)

    def evidence(self) -> Evidence:
        """Whether a first fit would be worth making."""
        moments, actions = self._moments, slice(self._dx, self._dz)
        gram, inputs, products = moments.gram(), moments.inputs, moments.products[:, -1]
        inverse, cross = invert_positive(gram), products[:, :inputs, inputs:]
        energy, error = diagonal(gram)[:, actions], diagonal(inverse)[:, actions]
        coefficients = inverse @ cross
        left = diagonal(products)[:, inputs:] - (coefficients * cross).sum(1)
        variance = left.abs() / (moments.rows - inputs).clamp(min=1).unsqueeze(-1) + TINY
        varied = (energy * error < PURE_FEEDBACK) & (energy > 2 * TINY)
        return Evidence(
            effects=(coefficients[:, actions].square() / variance.unsqueeze(1)).amax(-1) / error,
            enough=moments.rows > inputs + self._dz + 1,
            logged=(self._logged >= LOG_ROWS * inputs) & varied.all(-1),
        )

    def request_refit(self, chosen: Tensor) -> None:
        """End the `chosen` members' epoch in the next round."""
        self.due.logical_or_(chosen)

    def review(self, clock: int, stale: Tensor) -> None:
        """Every REVIEW rounds: follow the noise's mean, and mark whose epoch is over.

        That includes members whose gain is `stale`.
        """
        moments = self._moments
        self._mean.lerp_(moments.recent[:, -REVIEW:].mean(1, keepdim=True), REVIEW / DRIFT_WINDOW)
        reviews = clock // REVIEW
        spacing = min(max(int(reviews * GRID_SHARE), 1), GRID_LIMIT)
        if reviews % 2 ** (spacing.bit_length() - 1) == 0:
            over = self._epochs(moments.gram()) | (moments.rows - self._began >= self._longest - 1)
            self.request_refit((over | stale) & (self._began > 0))

    def _refresh(self) -> None:
        self._longest = (self.remembered / REFITS_A_MEMORY).clamp(2 * REVIEW, LONGEST_EPOCH).long()

    def end_epoch(self, members: Tensor) -> Tensor:
        """Close these members' epoch. Returns the length to expect of the next: about the same."""
        rows = self._moments.rows[members]
        elapsed = (rows - self._began[members]).minimum(rows - self._logged[members])
        self._began[members], self.due[members] = rows, False
        return elapsed.clamp(min=2 * REVIEW).minimum(self._longest[members])

    def fit(self, members: Tensor, preferred: Tensor, scale: Tensor) -> Model:
        """Fit the data, and change nothing.

        `preferred` is the (x, u) at which the cost is least. A plant is often built to rest there,
        so that is assumed until the data refute it. `scale` is a typical size of each of (x, u).
        """
        moments, dz = self._moments, self._dz
        rows, weights = moments.history(members)
        share = (weights / weights.sum(-1, keepdim=True)).unsqueeze(1)
        mean = share @ rows
        std = _signals((share @ (rows - mean).square())[:, 0].sqrt(), dz, moments.inputs)
        point = _signals(mean[:, 0] + moments.origin[members], dz, moments.inputs)
        near = ((preferred - point[:, :dz]).abs() <= NEAR * std[:, :dz]).all(-1)
        point[:, :dz] = preferred.where(near[:, None], point[:, :dz])

        shift = moments.shift(members, self._row(point))
        previous = torch.linalg.solve_ex(shift, self._to_noise[members]).result
        return fit(
            shift.mT.unsqueeze(1) @ moments.products[members].flip(1) @ shift.unsqueeze(1),
            rows @ shift,
            weights,
            point=point,
            std=std,
            scale=scale,
            may_rest=near,
            previous=-previous[:, : moments.inputs].mT,
            was_coloured=self._coloured[members],
        )

    def adopt(self, members: Tensor, model: Model) -> None:
        """Estimate the noise with `model` from now on."""
        origin = self._row(model.point)
        self._mean[members] = self._mean[members] @ self._moments.shift(members, origin)
        self._moments.move_origin(members, origin)
        self._to_noise[members] = residual_map(torch.cat([model.dynamics, model.drive], -1))
        self._whiten[members] = invert_lower(model.noise_root)
        self._error_root[members] = model.error_root
        self._coloured[members] = model.coloured
        self._epochs.begin(self._moments.gram()[members], members)

    def _row(self, point: Tensor) -> Tensor:
        """The origin of rows for a plant at rest at `point`."""
        z, context = point[:, : self._dz], point[:, self._dz :]
        return torch.cat([z, torch.zeros_like(z[:, :1]), context, z[:, : self._dx]], -1)


def _signals(row: Tensor, one: int, inputs: int) -> Tensor:
    """The (x, u, context) of a row."""
    return torch.cat([row[:, :one], row[:, one + 1 : inputs]], -1)
