"""The model stage: the data, when to refit them, and the noise that the last fit leaves."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._linalg import TINY, apply, invert_lower, largest
from ....nn.part import EVERYONE, Members, Part
from ...base import Transition
from ...logs import Log
from ..common import LONGEST_EPOCH, REVIEW, Setup, at_rest
from .changes import Changes, Columns, Predictor
from .fit import Model
from .moments import RECENT, Moments
from .observer import Observer
from .redundancy import centred
from .window import Window

DRIFT_WINDOW = 32  # rounds in the noise's recent mean: a load as large as the noise shows in one
REFITS_A_MEMORY = 8  # at least, so that the model lags little behind what is remembered
MISSED = 3.0  # deviations
UNSTEADY = 2.5  # times the usual noise, which a new load leaves under one time in a hundred
OVERCONFIDENCE = 2.0  # by which a prior may understate the fit's error, far from its data
YOUNG_ROWS = 5  # for each regressor, up to which one more row may change a fit by much
SURPRISE_WINDOW = 9  # rounds, in which a loop that has turned unstable shows its growth


def chance_drift(setup: Setup, frozen: bool = False) -> float:
    """The recent mean of white noise stays below this, in squared deviations, nearly all the time.

    It is a bound on the tail of χ² (Laurent and Massart), over the 2 · window rounds that count.
    """
    dx, odds = setup.dx, setup.tuning.drift_odds[frozen or bool(setup.bins)]
    return (dx + 2 * (dx * odds) ** 0.5 + 2 * odds) / (2 * DRIFT_WINDOW)


class Evidence(NamedTuple):
    """What the data so far can support, before there is a model."""

    effects: Tensor  # (batch, du): the t² with which each action is seen to move some state
    enough: Tensor  # there are rows to fit the plant and its noise
    possible: Tensor  # there are rows for any fit at all
    logged: Tensor  # a log has varied every action


class Surprise(NamedTuple):
    """The last rounds' estimated noise, in squared deviations."""

    size: Tensor  # (batch, rounds), oldest first
    leverage: Tensor  # the variance of the fit's own error in each of them
    unsteady: Tensor  # (batch,): their mean size, less what a step in a load can explain


class Fit(NamedTuple):
    """A model, and the same in terms of the stage's own rows of data."""

    model: Model
    origin: Tensor
    to_noise: Tensor  # from a row's deviation
    error_root: Tensor  # over the regressors before the 1


class Round(NamedTuple):
    """One round as the stages see it."""

    step: Transition  # whose z has the previous action too, if there is a window
    window: Tensor | None  # after it
    state: Tensor  # the next ξ
    row: Tensor  # of data


class ModelStage(Part):
    """Owns the data's moments, the fit and the estimated noise. Hands on a `Model`.

    `StateModel` and `HistoryModel` say what a row of data is, and how to fit it.
    """

    def __init__(self, setup: Setup, moments: Moments, action: Tensor) -> None:
        super().__init__(setup.batch)
        self._setup, self._moments, self._latest = setup, moments, max(setup.memory, RECENT)
        dx, width = setup.dx, moments.inputs + setup.dx
        self.window = Window(setup, action) if setup.windowed else None
        self._to_noise = self.keep("_to_noise", width, dx)
        self._estimate = self.keep("_estimate", width, dx)  # the same, or from a log since
        self._whiten = self.keep("_whiten", dx, dx)
        self._error_root = self.keep("_error_root", moments.one, moments.one)
        self._mean = self.keep("_mean", 1, width)  # of recent rows, so that it outlives a refit
        self._logged = self.keep("_logged", dtype=torch.int64)  # rows that came from logs
        self._began = self.keep("_began", dtype=torch.int64)  # rows before this epoch, or 0
        self._deviation = self.keep("_deviation", 1, dx, fill=1)  # of each measurement's noise
        self._unreported = self.keep("_unreported", width)  # the sum of the rows since a report
        self._observer = Observer(setup.batch, dx, setup.states if setup.bins else dx)
        self._changes = Changes(setup, moments.inputs)
        self.changed = self.keep("changed", dtype=torch.bool)  # in a way that is not understood
        self.due = self.keep("due", dtype=torch.bool)
        self._refresh()

    def _refresh(self) -> None:
        self._longest = (self.remembered / REFITS_A_MEMORY).clamp(2 * REVIEW, LONGEST_EPOCH).long()

    @property
    def dynamics(self) -> Tensor:
        """The last fit's (A B)."""
        raise NotImplementedError

    @property
    def rounds(self) -> Tensor:
        """How many rounds each member has played."""
        return self._moments.rows - self._logged

    @property
    def remembered(self) -> Tensor:
        """How many rounds of data the fit can hold: infinite without a half-life."""
        return 1 / (1 - self._moments.decay)

    @property
    def blind(self) -> Tensor | None:
        """Who lacks the past that the model needs, in the first round of an episode."""
        window = self.window
        return (
            window.empty if window is not None and window.any_empty and self._setup.bins else None
        )

    # Every round

    def look(self, step: Transition) -> Round:
        """Changes nothing."""
        if self.window is None:
            return Round(step, None, step.x_next, self._row(*step[2:], None))
        rows = self.window.after(step.x, step.u, step.context)
        step = step._replace(z=torch.cat([step.x, self.window.before(step.u), step.u], -1))
        state = torch.cat([step.x_next, rows.flatten(1)], -1)
        return Round(step, rows, state, self._row(*step[2:], rows))

    def innovation(self, now: Round, drift: Tensor) -> Tensor:
        """x_next less its prediction."""
        row = (now.row - self._moments.origin).unsqueeze(1)
        return torch.baddbmm(drift.unsqueeze(1), row, self._to_noise, beta=-1)[:, 0]

    def leverage(self, now: Round) -> Tensor:
        """The variance of that prediction's own error, over the noise's: (batch, 1)."""
        z = (now.row - self._moments.origin)[:, : self._moments.one]
        return apply(self._error_root, z).square_().sum(-1, keepdim=True)

    def _missed(self, now: Round) -> Tensor:
        """Who has a measurement that is further from its prediction than noise would leave it."""
        errors = torch.bmm((now.row - self._moments.origin).unsqueeze(1), self._to_noise)
        return largest(errors[:, 0] / self._deviation[:, 0]) > MISSED

    def observe(self, now: Round, weight: Tensor | None, shift: Tensor | None) -> None:
        """Take in a round. `shift` is a jump of the sensors that was no move of the plant."""
        self._moments.add(now.row, weight)
        if self.window is not None and now.window is not None:
            self.window.advance(now.window)
            if shift is not None:
                self.window.rows[:, 0, self._setup.du :][:, : self._setup.dx].add_(shift)

    def _observe_copies(self, rows: Tensor, weights: Tensor, first: Tensor) -> None:
        """Take in a round of many copies. All but one of their rows count as a log's do."""
        self._moments.pool(rows, weights, first)
        self._logged.add_(len(rows) - 1)

    def _pooled(self, now: Round, silent: Tensor) -> Round:
        """A round in which every sensor is `silent` teaches nothing alone. So the row of the next
        report is the mean over the gap, in which the predictions that stood in cancel."""
        total = self._unreported + now.row
        self._unreported.copy_(total * silent.unsqueeze(-1))
        return now._replace(row=total / total[:, self._moments.one, None])

    def _corrected(self, now: Round, correction: Tensor, error: Tensor) -> Round:
        """With better guesses in the window: by the observer's `correction` for a lost sensor, and
        by the `error` of a reading that ends a silence."""
        if self.window is None or now.window is None or not self._setup.bins:
            return now
        window = now.window + correction[:, self._setup.dx :].view_as(now.window)
        window = self.window.interpolated(window, error, 1 + self._unreported[:, self._moments.one])
        state = torch.cat([now.step.x_next, window.flatten(1)], -1)
        return now._replace(window=window, state=state)

    def _do_without(self, lost: Tensor) -> None:
        """Estimate the `lost` sensors from the others."""
        other = lost.any(-1) & (lost != self._observer.lost).any(-1) & (self._began > 0)
        if len(members := other.nonzero()[:, 0]):
            one, (dx, du) = self._moments.one, self._setup[1:3]
            # The columns of a row that hold the state: x, and any window, whose first row has x too
            state = [*range(du, du + dx), *range(one)] if self._setup.bins else [*range(dx)]
            data = centred(self._moments.products[members, -1], slice(one), one)[:, state][
                ..., state
            ]
            A, noise_root = (
                self.dynamics[members, :, : len(state)],
                invert_lower(self._whiten[members]),
            )
            self._observer.design(members, lost[members], A, noise_root @ noise_root.mT, data)

    def noise(self) -> Tensor:
        """The estimated noise of the last rounds, oldest first: (batch, at least memory, dx)."""
        return torch.bmm(self._moments.recent[:, -self._latest :], self._to_noise)

    def recent_error(self) -> Tensor:
        """The root mean square of that noise, over the rounds that were read: (batch, dx)."""
        weights = self._moments.recent[:, -self._latest :, self._moments.one, None]
        return (self.noise().square().sum(1) / weights.square().sum(1)).sqrt()

    def drift(self) -> Tensor:
        """As much of the noise's recent mean as is more than chance: (batch, 1, dx)."""
        chance = chance_drift(self._setup)
        mean = torch.bmm(self._mean, self._to_noise)
        evidence = torch.bmm(mean, self._whiten.mT).square_().sum(-1, keepdim=True)
        return mean.mul_((1 - (chance / evidence).square_()).clamp_(min=0))

    def surprise(self) -> Surprise:
        """How badly the last rounds were predicted."""
        z = self._moments.recent[:, -SURPRISE_WINDOW:, : self._moments.one]
        noise = self.noise()[:, -SURPRISE_WINDOW:] @ self._whiten.mT
        size, leverage = noise.square().mean(-1), (z @ self._error_root.mT).square().sum(-1)
        weights = self._moments.recent[:, -SURPRISE_WINDOW:, self._moments.one, None]
        total, since = ((each * weights).flip(1).cumsum(1) for each in (noise, weights))
        step = (total.square().mean(-1) / since[..., 0].clamp(min=TINY)).amax(-1)
        return Surprise(size, leverage, size.mean(-1) - step / SURPRISE_WINDOW)

    def review(self, on_grid: bool, stale: Tensor) -> None:
        """Every REVIEW rounds: follow the noise's mean, and mark whose epoch is over.

        That includes members whose gain is `stale`.
        """
        moments = self._moments
        recent, one = moments.recent[:, -REVIEW:], slice(moments.one, moments.one + 1)
        sums = torch.bmm(recent[..., one].mT, recent)
        self._mean.add_(torch.addcmul(sums, sums[..., one], self._mean, value=-1) / DRIFT_WINDOW)
        self._changes.review(moments, self._predictor(EVERYONE), self._began > 0)
        if on_grid:
            over = self._outgrown() | (moments.rows - self._began >= self._longest - 1)
            self.request_refit((over | stale) & (self._began > 0))

    def doubt_load(self, held: Tensor) -> None:
        """Flag a plant change if an action is `held` still soon after a large step in the load.

        The step may have been a change in B, and an action that does not move cannot show which.
        """
        loaded = self._changes.under_a_new_load(self._moments, self._predictor(EVERYONE))
        self.changed.logical_or_(held & loaded)

    def _predictor(self, members: Members) -> Predictor:
        return Predictor(
            to_noise=self._to_noise[members],
            weights=self._change_weights(members),
            error_root=OVERCONFIDENCE * self._error_root[members],
            deviation=self._deviation[members],
            has_loads=self.has_loads[members],
        )

    def _weigh_hypotheses(self, costly: Tensor) -> Tensor:
        """For those who are `costly` or were surprised. Returns whose plant has changed by much."""
        changes, changed = self._changes, torch.zeros_like(costly)
        chosen = (costly | changes.surprised) & changes.settled(self._moments) & (self._began > 0)
        changes.surprised.zero_()
        if len(members := chosen.nonzero()[:, 0]):
            fit = self._predictor(members)
            revised, correction, large = changes.weigh(members, self._moments, fit, self._columns())
            self._mean[revised], self.due[revised], self.changed[revised] = 0, True, False
            self._to_noise[revised, : self._moments.inputs] -= correction
            changed[large] = True
        return changed

    @property
    def _undecided(self) -> Tensor:
        """Who is in an upset that the hypotheses may yet explain."""
        return self._changes.undecided(self._moments)

    # Now and then

    def observe_log(self, log: Log, progress: bool | None = False) -> None:
        """Take in a log, and fit it for `dynamics`. The loop adopts a fit once it knows a cost."""
        self._extend(log, progress)
        self._logged.add_(log.x.shape[1])
        self.request_refit(self._began > 0)
        members = (self._moments.used > 1).nonzero()[:, 0]
        if len(members):
            signals = torch.cat([log.x, log.u], -1)[members]
            size = signals.std(1, correction=0)
            found = self.fit(members, signals.mean(1), size.where(size > 0, 1.0)).to_noise
            self._estimate[members] = found.where(found.isfinite(), self._estimate[members])

    def reset(self, members: Members = EVERYONE) -> None:
        """Forget the recent past."""
        self._moments.recent[members], self._unreported[members] = 0, 0
        self._changes.reset(members)
        if self.window is not None:
            self.window.reset(members)

    def _take_over(self, members: Tensor, action: Tensor) -> None:
        """Count `action` as the last one that these `members` applied."""
        if self.window is not None:
            self.window.action[members] = action

    def retract(self, chosen: Tensor) -> None:
        """Take back the `chosen` members' first rounds, unless a log outweighs them."""
        self._moments.clear(chosen & (self._logged == 0))
        if self.window is not None:
            self.window.rows[chosen, 1:] = 0

    def forget(self, alarmed: Tensor, again: Tensor) -> Tensor:
        """Drop most of the old data of those whose plant has changed, and say who they are.

        An alarm shows that too, if the plant is known to change or the alarm has come `again`.
        """
        chosen = self.changed | alarmed & (again | (self._moments.decay < 1))
        if len(members := chosen.nonzero()[:, 0]):
            self._changes.start_over(members, self._moments, self._change_weights(members))
        self.changed.zero_()
        self.request_refit(chosen)
        return chosen

    def request_refit(self, chosen: Tensor) -> None:
        """End the `chosen` members' epoch in the next round."""
        self.due.logical_or_(chosen)

    def _postpone_refit(self, members: Tensor) -> None:
        """No epoch of these members ends until the warm-up asks for it."""
        self._began[members], self.due[members] = 0, False

    def keep_up(self, members: Tensor, lacking: Tensor) -> None:
        """A plant `lacking` a gain cannot wait, so its young fit is redone in every round.

        With a `history` that would be hundreds of dear fits, each hardly better than the last.
        """
        count = self._moments.products[members, -1, self._moments.one, self._moments.one]
        young = count < YOUNG_ROWS * self._moments.inputs
        self.due[members] = lacking & young & (not self._setup.bins)

    # Every epoch

    def end_epoch(self, members: Tensor) -> Tensor:
        """Close these members' epoch. Returns the length to expect of the next: about the same."""
        rows = self._moments.rows[members]
        elapsed = (rows - self._began[members]).minimum(rows - self._logged[members])
        self._began[members], self.due[members] = rows, False
        return elapsed.clamp(min=2 * REVIEW).minimum(self._longest[members])

    def adopt(self, members: Tensor, fit: Fit) -> None:
        """Estimate the noise with `fit` from now on."""
        self._mean[members] = self._mean[members] @ self._moments.move_origin(members, fit.origin)
        self._to_noise[members], self._error_root[members] = fit.to_noise, fit.error_root
        self._estimate[members] = fit.to_noise
        self._observer.lost[members], self._observer.gain[members] = False, 0
        self._deviation[members, 0] = fit.model.noise_root.norm(dim=-1)
        self._whiten[members] = invert_lower(fit.model.noise_root)

    def _in_window(self, model: Model, weights: Tensor, error_root: Tensor) -> Model:
        """A `model` of x' = weights · φ + constant + w, with its fields laid out for ξ.

        Its `point`, `std` and `scale` are for (x, u, context), and its `drive` starts with the
        constant. `error_root` is over φ, as `weights` is.
        """
        assert self.window is not None
        setup, features = self._setup, self.window.features()
        dx, du, size = setup.dx, setup.du, setup.states + setup.du
        (x, u, context), dz = model.point.tensor_split([dx, dx + du], -1), setup.dz
        rows = torch.cat([weights @ features, features.expand(len(weights), -1, -1)], 1)
        constant = torch.zeros_like(rows[..., :1])
        constant[:, :dx] = model.drive[..., :1]
        return model._replace(
            point=self.window.at_rest(torch.cat([u, x, context], -1)),
            dynamics=rows[..., :size],
            drive=torch.cat([constant, rows[..., size:]], -1),
            error_root=error_root @ features[:, :size],
            std=torch.cat([at_rest(model.std[:, : dx + du], dz, du), model.std[:, dx + du :]], -1),
            scale=at_rest(model.scale, dz, du),
        )

    # What each kind of model defines

    @property
    def last_action(self) -> Tensor:
        raise NotImplementedError

    @property
    def has_loads(self) -> Tensor:
        """The measurements whose noise may have a mean that the model lacks: (batch, dx)."""
        raise NotImplementedError

    def predictor(self) -> tuple[tuple[int, ...], Tensor, Tensor]:
        """The bins of a window φ, and the fit in use as x_next = weights · φ + constant."""
        raise NotImplementedError

    def fit(self, members: Tensor, preferred: Tensor, scale: Tensor) -> Fit:
        """Fit the data.

        `preferred` is the (x, u) at which the cost is least, and `scale` a typical size of each.
        """
        raise NotImplementedError

    def evidence(self, clock: int, waiting: Tensor) -> Evidence:
        """Whether a first fit would be worth making, for the members that are `waiting` for one."""
        raise NotImplementedError

    def _row(
        self, x: Tensor, u: Tensor, context: Tensor, x_next: Tensor, window: Tensor | None
    ) -> Tensor:
        raise NotImplementedError

    def _change_weights(self, members: Members) -> Tensor:
        """The weight of each regressor in the prediction of x_next − x."""
        return -self._to_noise[members, : self._moments.inputs]

    def _columns(self) -> Columns:
        raise NotImplementedError

    def _extend(self, log: Log, progress: bool | None) -> None:
        raise NotImplementedError

    def _outgrown(self) -> Tensor:
        """Whose data say much more than they did at the last fit."""
        raise NotImplementedError
