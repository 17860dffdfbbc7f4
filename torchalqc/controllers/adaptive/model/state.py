"""The model of a plant whose whole state is measured."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._linalg import TINY, apply, diagonal, invert_positive
from ....nn import DoublingEpochs
from ..common import LONGEST_EPOCH, REVIEW, Setup
from . import dead_time, load_step
from .fit import Model, fit
from .least_squares import residual_map
from .log import Log
from .moments import RECENT
from .replay import ReplayedMoments
from .stage import Evidence, Fit, ModelStage, Round

# The plant is tested for resting at the preferred point only if that lies within this many
# deviations of the data's mean. Further out the test has no power, and would pass anything.
NEAR = 4.0
PURE_FEEDBACK = 1e6  # a variance inflation factor that only rounding keeps finite
WOKEN, SCORE_FADING = 25.0, 0.9  # t² of an action's effect over about the last ten reviews
RAW_ROWS = 10  # for each regressor, within which a fit's own errors can look like a load
TRIAL = 32  # rounds, in which a change of B that passed for a load drives the action to its limit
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
        self._unproven = self.keep("_unproven", setup.du, 1, dtype=torch.bool)
        self._score = self.keep("_score", setup.du, setup.dx + 1)  # fading Σ Δu · (w, Δu)
        # Rows up to the last change, step in the load or held action. No step is sought in them.
        self._upset = self.keep("_upset", dtype=torch.int64, fill=RAW_ROWS * self._moments.inputs)
        self._on_trial = self.keep("_on_trial", dtype=torch.int64)  # a step, until this row
        self._epochs = DoublingEpochs(self._mean.new_ones(self.batch, 1, 1))

    def _refresh(self) -> None:
        super()._refresh()
        self._any_unproven = hasattr(self, "_unproven") and bool(self._unproven.any())

    @property
    def dynamics(self) -> Tensor:
        return 0.0 - self._estimate[:, : self._dz].mT

    @property
    def last_action(self) -> Tensor:
        played = self._moments.played
        return played[self._moments._everyone, (self._moments.rows - 1) % played.shape[1]]

    @property
    def has_loads(self) -> Tensor:
        return torch.ones_like(self._cusum, dtype=torch.bool)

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

    def review(self, on_grid: bool, stale: Tensor) -> None:
        """A large new load ends the epoch, since a fit takes it up at once."""
        super().review(on_grid, stale)
        self.request_refit(self._under_large_load() & self._calm() & ~self._coloured)

    def _calm(self) -> Tensor:
        return self._moments.rows - self._upset > load_step.FEWEST_BEFORE

    def doubt_load(self, held: Tensor) -> None:
        """That holds too for one that a fit has just taken up."""
        super().doubt_load(held)
        self.changed.logical_or_(held & (self._moments.rows < self._on_trial))
        self._note_upset(held)

    def _note_upset(self, chosen: Tensor) -> None:
        torch.maximum(self._upset, self._moments.rows * chosen, out=self._upset)

    def _test_for_change(self) -> None:
        """An action that seemed useless may have woken, which the old data would hide for long."""
        super()._test_for_change()
        if self._any_unproven:
            moves = self._moments.recent[:, -REVIEW - 1 :, self._dx : self._dz].diff(dim=1)
            noise = self.noise()[:, -REVIEW:] @ self._whiten.mT
            energy = moves.square().sum(1).unsqueeze(-1)
            self._score[..., :-1].mul_(SCORE_FADING)
            self._score[..., -1].mul_(SCORE_FADING**2)
            self._score.add_(torch.cat([moves.mT @ noise, energy], -1)).mul_(self._unproven)
            woken = self._score[..., :-1].square() > WOKEN * self._score[..., -1:]
            self.changed.logical_or_(woken.flatten(1).any(-1))

    def _discount(self, chosen: Tensor) -> None:
        super()._discount(chosen)
        self._score[chosen], self._on_trial[chosen] = 0, 0
        self._note_upset(chosen)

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
        return Evidence(
            effects=(coefficients[:, actions].square() / variance.unsqueeze(1)).amax(-1) / error,
            enough=moments.used > inputs + self._dz + 1,
            possible=moments.used >= inputs,
            logged=(self._logged >= LOG_ROWS * inputs) & varied.all(-1),
        )

    def fit(self, members: Tensor, preferred: Tensor, scale: Tensor) -> Fit:
        """Dead time leaves an action looking useless, the noise coloured or the loop upset."""
        moments, dx = self._moments, self._dx
        self._level_loads(members)
        model, delay = self._regress(members, preferred, scale), moments.delay[members]
        doubtful = model.coloured | (model.unproven | (delay > 0)).any(-1)
        enough = moments.used[members] > dead_time.FEWEST_ROWS
        which = ((doubtful | ~self._calm()[members]) & enough).nonzero()[:, 0]
        if len(which) and dead_time.feasible(moments.inputs, dx, self._setup.du):
            chosen = members[which]
            rows, weights = moments.history(chosen)
            noise, actions = model.residuals[which, -rows.shape[1] :], moments.past_actions(chosen)
            found = dead_time.examine(rows, weights, noise, actions, delay[which], self._dz)
            model.memory[which] = found.memory * doubtful[which]
            if (moved := (found.dead_time != delay[which]).any(-1)).any():
                moments.retime(chosen[moved], found.dead_time[moved])
                model = self._regress(members, preferred, scale)._replace(memory=model.memory)
        return self._fit_of(model._replace(dead_time=moments.delay[members].double()))

    def _level_loads(self, members: Tensor) -> None:
        """Where a load has stepped lately, give the older data the new load too."""
        moments, span = self._moments, LONGEST_EPOCH + 2 * load_step.FEWEST_BEFORE
        rows = moments.latest(members, span)
        since = (moments.rows - self._upset)[members]
        age = torch.arange(rows.shape[1], 0, -1, device=rows.device)
        rows = rows * (age <= since[:, None]).unsqueeze(-1)
        to_noise = self._to_noise[members]
        to_white = to_noise @ self._whiten[members].mT
        step = load_step.find(rows, moments.one, to_white, self._error_root[members])
        if (found := step.found & ~self._coloured[members]).any():
            load = (step.jump.unsqueeze(1) @ to_noise)[found, 0]
            members, rounds = members[found], step.rounds[found]
            moments.add_load(members, load, rounds)
            self._mean[members], self._upset[members] = 0, moments.rows[members] - rounds
            self._on_trial[members] = moments.rows[members] + TRIAL

    def _regress(self, members: Tensor, preferred: Tensor, scale: Tensor) -> Model:
        """A plant is often built to rest at `preferred`, so that is assumed until it is refuted."""
        moments, dz = self._moments, self._dz
        rows, weights = moments.history(members)
        ones = rows[..., dz, None]
        share = weights.unsqueeze(1) / (weights.unsqueeze(1) @ ones.square())
        mean = share @ (rows * ones)
        std = _signals((share @ (rows - ones * mean).square())[:, 0].sqrt(), dz, moments.inputs)
        point = _signals(mean[:, 0] + moments.origin[members], dz, moments.inputs)
        near = ((preferred - point[:, :dz]).abs() <= NEAR * std[:, :dz]).all(-1)
        point[:, :dz] = preferred.where(near[:, None], point[:, :dz])

        shift = moments.shift(members, self._origin(point))
        previous = torch.linalg.solve_ex(shift, self._to_noise[members]).result
        return fit(
            moments.shifted_products(members, shift).flip(1),
            rows @ shift,
            weights,
            point=point,
            std=std,
            scale=scale,
            may_rest=near,
            previous=-previous[:, : moments.inputs].mT,
            was_coloured=self._coloured[members],
        )

    def _fit_of(self, model: Model) -> Fit:
        to_noise = residual_map(torch.cat([model.dynamics, model.drive], -1))
        found = Fit(model, self._origin(model.point), to_noise, model.error_root)
        if self.window is None:
            return found
        # The window's one row is (u, x, context).
        weights = torch.cat([model.dynamics.roll(-self._dx, -1), model.drive[..., 1:]], -1)
        error_root = pad(model.error_root.roll(-self._dx, -1), (0, self._setup.context_dim))
        return found._replace(model=self._in_window(model, weights, error_root))

    def adopt(self, members: Tensor, fit: Fit) -> None:
        super().adopt(members, fit)
        self._coloured[members] = fit.model.coloured
        self._unproven[members, :, 0] = fit.model.unproven & (
            fit.model.rounds[:, None] > RECENT * 2
        )
        self._score[members] *= self._unproven[members]
        self._any_unproven = bool(self._unproven.any())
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
