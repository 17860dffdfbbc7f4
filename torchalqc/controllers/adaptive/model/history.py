"""The model of a plant that is seen through sensors: each measurement's change, from the past.

    x' − x = Σ_k Θ_k Δ(u, x, context)_{t−k} + L · ((u, x, context) − point) + constant + w

A model of changes alone treats every load as lasting, so it leaves no steady error, and has no
origin. Under white noise it needs far too many lags. So each measurement is also fitted with the
level terms L and the constant, which are kept if the evidence is decisive.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._linalg import TINY, apply, diagonal, eye_like, outer, root
from ...._progress import progress_bar
from ...logs import Log
from ..common import REVIEW, Setup
from . import kernels, redundancy
from .changes import Columns
from .fit import Model
from .least_squares import residual_map
from .moments import JITTER, Moments
from .stage import Evidence, Fit, ModelStage

# What `history="auto"` remembers: exact lags that span a dead time of 25 rounds and the start of
# the response, and then wider bins, back to about 120 rounds.
AUTOMATIC = (1,) * 30 + (3, 6, 12, 24, 48)
ABSENT = 1e-40  # their prior variance in the fit without them
SWEEPS = 3  # of MacKay's fixed point. The next fit starts from their result.
GROWTH = 1.15  # an epoch ends when the data since any change have grown by this factor
# Each signal is taken to carry noise of at least this share of its typical change. A fit that is
# believed to be exact would explain the first surprise with absurd coefficients.
LEAST_NOISE = 1e-2
UNMOVED = 1e-3  # a signal that has never moved is given this share of its typical size
FEWEST_ROWS = 8  # for a first fit, and two more for each signal
SLOW_ROW = 2  # rows that one of a slow sensor counts for, since the plant drifts while they come
LOG_ROWS = 3  # for each lag, from which a log can stand in for the warm-up
LOG_CHUNK = 512  # rounds whose windows are in memory at once
EVIDENT = 25.0  # the χ² from which a log has shown what an action does


class HistoryModel(ModelStage):
    """Regresses x_next − x on the window. Args are as for `StateModel`."""

    def __init__(self, setup: Setup, action: Tensor) -> None:
        size, signals = setup.states - setup.dx, setup.du + setup.dx + setup.context_dim
        super().__init__(setup, Moments(setup, size, size + 1), action)
        self._size, self._signals = size, signals
        shape = (2, setup.dx, signals, len(self._kernels))  # without the levels, and with them
        self._weights = self.keep("_weights", *shape, fill=kernels.FIRST_WEIGHT)
        self._levelled = self.keep("_levelled", 1, setup.dx, dtype=torch.bool)
        self._effects = self.keep("_effects", setup.du)

    def _refresh(self) -> None:
        super()._refresh()
        self._kernels = kernels.dictionary(self._setup.bins).to(self._mean.device)

    @property
    def dynamics(self) -> Tensor:
        """Of ξ, whose first entries are the measurements."""
        assert self.window is not None
        features = self.window.features()[:, : self._setup.states + self._setup.du]
        top = self._with_level(-self._estimate[:, : self._size].mT) @ features
        return torch.cat([top, features.expand(self.batch, -1, -1)], 1)

    @property
    def last_action(self) -> Tensor:
        assert self.window is not None
        return self.window.action

    @property
    def has_loads(self) -> Tensor:
        return self._levelled[:, 0]

    def predictor(self) -> tuple[tuple[int, ...], Tensor, Tensor]:
        weights, size = -self._to_noise.mT, self._size
        constant = weights[..., size] - apply(weights[..., :size], self._moments.origin[:, :size])
        return self._setup.bins, self._with_level(weights[..., :size]), constant

    def _with_level(self, weights: Tensor) -> Tensor:
        """Weights for x_next, from those for its change."""
        dx, du = self._setup.dx, self._setup.du
        return weights + pad(eye_like(weights.mT), (du, self._size - du - dx))

    def _row(
        self, x: Tensor, u: Tensor, context: Tensor, x_next: Tensor, window: Tensor | None
    ) -> Tensor:
        assert window is not None
        return torch.cat([window.flatten(-2), x.new_ones(*x.shape[:-1], 1), x_next - x], -1)

    def _extend(self, log: Log, progress: bool | None) -> None:
        assert self.window is not None
        used, before = log.with_known_past(self._setup.bins.count(1)), None
        with progress_bar(used.shape[1], "fitting", " rounds", progress) as bar:
            parts = (whole.split(LOG_CHUNK, 1) for whole in (*log, used))
            for x, u, context, x_next, starts, chosen in zip(*parts, strict=True):
                window = self.window.over(torch.cat([u, x, context], -1), starts, before)
                self._moments.extend(self._row(x, u, context, x_next, window), chosen)
                before = window[:, -1]
                bar.update(x.shape[1])

    def _outgrown(self) -> Tensor:
        onset = self._changes.onset
        return self._moments.rows - onset >= GROWTH * (self._began - onset)

    def drift(self) -> Tensor:
        """A model of changes has taken up any load already."""
        return super().drift().mul_(self._levelled)

    def _columns(self) -> Columns:
        du, dx, signals = self._setup.du, self._setup.dx, self._signals
        column = torch.arange(self._size + 1, device=self._mean.device)
        signal = (column % signals).where(column < self._size, -1)
        filtering = (column >= signals) & (signal >= du) & (signal < du + dx)
        return Columns(signal, (signal >= 0) & (signal < du), filtering)

    def evidence(self, clock: int, waiting: Tensor) -> Evidence:
        rows, setup = self._moments.used, self._setup
        enough = self._moments.rows.minimum(SLOW_ROW * rows) >= FEWEST_ROWS + 2 * self._signals
        # A fit is dear, so they are spaced further apart as the wait goes on.
        due = clock % (REVIEW * max(1, clock.bit_length() - 6) ** 2) == 0
        if due and len(members := (waiting & enough).nonzero()[:, 0]):
            wald = self._effects_in(*self._regress(members)[:2])
            self._effects[members] = wald / (1 + FEWEST_ROWS / rows[members, None])
        logged = (self._logged >= LOG_ROWS * len(setup.bins)) & (self._effects > EVIDENT).all(-1)
        return Evidence(self._effects, enough, enough, logged)

    def _effects_in(self, products: Tensor, found: kernels.Posterior) -> Tensor:
        """The χ² with which each action is seen to move any measurement."""
        du, alone = self._setup.du, found.wald[..., : self._setup.du].amax(1)
        moves = slice(self._signals, self._signals + du)
        if not (ganged := redundancy.ganged(products[:, moves, moves])).any():
            return alone
        columns = self._columns().action[: self._size]
        error = found.error_root[..., columns]
        jointly = redundancy.joint_effect(
            found.mean[..., columns], error.mT @ error, found.variance
        )
        return jointly.amax(-1, keepdim=True).where(ganged, alone)

    def _regress(self, members: Tensor) -> tuple[Tensor, kernels.Posterior, Tensor, Tensor]:
        """The moments about the mean levels, each measurement's fit, who has levels, and that mean.

        The fit is in the data's own units and order.
        """
        moments, size, signals = self._moments, self._size, self._signals
        products = moments.products[members, 0]
        lately, count = products[:, size, size], moments.count[members]
        origin = torch.zeros_like(products[:, 0])
        origin[:, :signals] = (moments.origin[members] + products[:, size] / lately[:, None])[
            :, :signals
        ]
        shift = moments.shift(members, origin)
        products = shift.mT @ products @ shift
        centred = products - outer(products[:, size]) / lately[:, None, None]

        # Each signal is measured in its typical change, and its lags are put side by side.
        change = diagonal(products)[:, signals : 2 * signals] / count[:, None]
        unit = change.sqrt().where(change > TINY, 1.0).repeat(1, size // signals)
        order = torch.arange(size, device=unit.device).view(-1, signals).T.flatten()
        both, unit = torch.stack([products, centred], 1), unit[:, order]
        gram = both[:, :, order][..., order] / outer(unit).unsqueeze(1)
        diagonal(gram).mul_(1 + JITTER + LEAST_NOISE**2 * (order >= signals).double())
        cross = both[:, :, size + 1 :, order] / unit[:, None, None]
        total = (
            diagonal(both)[..., size + 1 :]
            + LEAST_NOISE**2 * diagonal(products)[:, None, size + 1 :]
        )

        weights = self._weights[members]
        for _ in range(SWEEPS):
            weights[:, 0, ..., 0] = ABSENT
            found = kernels.posterior(
                gram.unsqueeze(2), cross, total, count.view(-1, 1, 1), self._kernels, weights
            )
            weights = found.weights
        self._weights[members] = weights.where(weights.isfinite(), kernels.FIRST_WEIGHT)

        gained = found.log_evidence.diff(dim=1)[:, 0] - count[:, None].log() / 2  # the constant's
        levelled = gained > self._setup.tuning.decisive_levels
        # A model of changes errs for a while after a new load, which is no evidence for levels.
        settled = moments.rows[members] >= self._changes.on_trial[members]
        levelled &= self._levelled[members, 0] | settled.unsqueeze(-1)
        found = kernels.Posterior(*(_either(levelled, field) for field in found))
        back = order.argsort()
        found = found._replace(
            mean=(found.mean.flatten(2) / unit.unsqueeze(1))[..., back],
            error_root=(found.error_root / unit[:, None, None])[..., back],
        )
        return products, found, levelled, origin

    def posterior(self) -> tuple[Tensor, Tensor, Tensor]:
        """The weights and constant for x_next − x, and a root of each measurement's covariance."""
        products, found, levelled, origin = self._regress(self._moments._everyone)
        constant = self._constant(products, found.mean, levelled)
        constant = constant - (found.mean * origin[:, None, : self._size]).sum(-1)
        return found.mean, constant, found.error_root * found.variance.sqrt()[..., None, None]

    def _constant(self, products: Tensor, weights: Tensor, levelled: Tensor) -> Tensor:
        size = self._size
        mean = products[:, size] / products[:, size, size, None]
        return (mean[:, size + 1 :] - (weights * mean[:, None, :size]).sum(-1)) * levelled

    def fit(self, members: Tensor, preferred: Tensor, scale: Tensor) -> Fit:
        products, found, levelled, origin = self._regress(members)
        dx, du, signals = self._setup.dx, self._setup.du, self._signals
        count = self._moments.count[members]
        # Each measurement is fitted alone, which must not lead redundant ones apart.
        changes = products[:, -dx:, -dx:] / count[:, None, None]
        within = redundancy.redundant(changes, found.variance, self._setup.tuning.redundant)[1]
        constant = apply(within, self._constant(products, found.mean, levelled))
        effects, found = self._effects_in(products, found), found._replace(mean=within @ found.mean)
        to_noise = residual_map(torch.cat([found.mean, constant.unsqueeze(-1)], -1))

        # The residuals give the noise's correlation. Its size also counts what the fit absorbed.
        noise = to_noise.mT @ products @ to_noise / count[:, None, None]
        least = found.variance + (UNMOVED * LEAST_NOISE * scale[:, :dx]).square()
        diagonal(noise).copy_(least.maximum(diagonal(noise)) * (1 + 1e-6))
        covariance = found.error_root.flatten(1, 2).mT @ found.error_root.flatten(1, 2) / dx
        diagonal(covariance).mul_(1 + JITTER).add_(TINY)
        error_root = root(covariance).mT

        def reordered(values: Tensor) -> Tensor:  # (x, u, context), from the window's first row
            u, x, context = values[:, :signals].tensor_split([du, du + dx], -1)
            return torch.cat([x, u, context], -1)

        model = Model(
            point=reordered(origin),
            dynamics=found.mean,
            drive=constant.unsqueeze(-1),
            noise_root=root(noise),
            error_root=error_root,
            unaided_root=error_root,
            unaided_error=covariance[:, :du, :du],
            rounds=count,
            std=reordered((diagonal(products) / count[:, None]).clamp(min=0).sqrt()),
            scale=scale,
            residuals=noise[:, :0],
            residual_weights=count[:, None],
            coloured=torch.zeros_like(levelled[:, 0]),  # the lags have whitened it
            effects=effects,
            dead_time=torch.zeros_like(scale[:, :du]),  # and hold any dead time
            memory=torch.zeros_like(count),
        )
        model = self._in_window(model, self._with_level(found.mean), error_root)
        return Fit(model, origin, to_noise, error_root)

    def adopt(self, members: Tensor, fit: Fit) -> None:
        super().adopt(members, fit)
        self._levelled[members, 0] = fit.to_noise[:, self._size] != 0


def _either(second: Tensor, values: Tensor) -> Tensor:
    """One of two along axis 1, chosen for each member and measurement."""
    second = second.view(*second.shape, *[1] * (values.ndim - 3))
    return values[:, 1].where(second, values[:, 0])
