"""Follows a plant that changes: when to weigh the hypotheses, and what the likeliest one does.

The regression stays slow. A new load, or a factor on each signal's effect, is written into the old
data as if it had always been there. After a change of the plant, those data count for little.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._linalg import TINY, apply
from ....nn.part import Members, Part
from ..common import REVIEW, Setup
from . import hypotheses
from .moments import RECENT, WEIGHED, Moments

# For so many rounds an upset may go unexplained. Until then there is no refit, which would absorb
# it into the wrong coefficients, and no alarm.
PATIENCE = 32
# The deviations of the factors of a change. That on an action's effect covers a dead or rewired
# actuator, and one that is several times as strong. The plant's speed scales nearly all terms.
ACTION_FACTOR, SPEED_FACTOR, OTHER_FACTOR = 3.0, 2.0, 0.5
# Through sensors a load's size shows only by degrees. With just under their full weight, the old
# data no longer speak of the constant, and are otherwise kept.
NEARLY_ALL = 0.99
LARGE_LOAD = 4.0  # deviations of the noise. Smaller ones are left to the disturbance observer.


class Columns(NamedTuple):
    """What each regressor is: (inputs,)."""

    signal: Tensor  # whose level or past change it holds, numbered from 0, or −1 for the constant
    action: Tensor
    filtering: Tensor  # a measurement's past change, which mostly serves to filter its noise

    def terms(self) -> tuple[Tensor, Tensor]:
        """Which regressors make up each term that a change may rescale, and its factor's deviation.

        There is a term for each signal, and one for the plant's speed. The filter has none, since
        it would explain any load's transient, and stays much the same when the plant changes.
        """
        signals = torch.arange(int(self.signal.max()) + 1, device=self.signal.device)
        own = (self.signal.unsqueeze(-1) == signals) & ~self.filtering.unsqueeze(-1)
        spread = torch.where((own & self.action.unsqueeze(-1)).any(0), ACTION_FACTOR, OTHER_FACTOR)
        columns = torch.cat([own, own.any(-1, keepdim=True)], -1)
        return columns.double(), pad(spread, (0, 1), value=SPEED_FACTOR)


class Predictor(NamedTuple):
    """The fit in use. Each field leads with the members."""

    to_noise: Tensor  # from a row of data
    weights: Tensor  # on each regressor, for x_next − x: (inputs, dx)
    error_root: Tensor
    deviation: Tensor  # of each measurement's noise: (1, dx)
    has_loads: Tensor  # (dx,)

    def surprise(self, rows: Tensor) -> Tensor:
        """The largest mean squared error of a measurement in these `rows`, over its variance."""
        spread = rows[..., : self.error_root.shape[-1]] @ self.error_root.mT
        errors = (rows @ self.to_noise / self.deviation).square()
        return (errors / (1 + spread.square().sum(-1, keepdim=True))).mean(1).amax(-1)


class Revision(NamedTuple):
    members: Tensor  # whose data were revised
    correction: Tensor  # to their weights
    changed: Tensor  # those among them whose plant has changed


class Changes(Part):
    def __init__(self, setup: Setup, inputs: int) -> None:
        super().__init__(setup.batch)
        dx, self._tuning = setup.dx, setup.tuning
        self._of_the_state = not setup.bins
        self._after_a_load = NEARLY_ALL if setup.bins else 1.0
        self._first = PATIENCE + inputs  # rows, before which a fit is too young to rely on
        self.surprised = self.keep("surprised", dtype=torch.bool)  # at the last review
        self.unexplained = self.keep("unexplained")  # rounds for which that has gone on
        self.onset = self.keep("onset", dtype=torch.int64)  # the row of the last change
        self.on_trial = self.keep("on_trial", dtype=torch.int64)  # a new load, until this row
        self.suspected = self.keep("suspected", dtype=torch.int64)  # the likeliest onset lately
        self.former = self.keep("former", inputs, dx)  # the weights before that change

    def settled(self, moments: Moments) -> Tensor:
        """Whose fit has had the data since the start or the last change to be relied on."""
        since = moments.rows - self.onset.clamp(min=self._first)
        return (since > WEIGHED) & (moments.used > self._first)

    def undecided(self, moments: Moments) -> Tensor:
        return self.settled(moments) & (self.unexplained > 0) & (self.unexplained < PATIENCE)

    def await_evidence(self, chosen: Tensor) -> None:
        """Count the `chosen` members as undecided, at least until the next review."""
        self.unexplained.copy_(self.unexplained.maximum(chosen))

    def review(self, moments: Moments, fit: Predictor, modelled: Tensor) -> None:
        self.surprised.copy_(
            (fit.surprise(moments.recent[:, -REVIEW:]) > self._tuning.surprising) & modelled
        )
        self.unexplained.add_(REVIEW).mul_(self.surprised)

    def weigh(
        self, members: Tensor, moments: Moments, fit: Predictor, columns: Columns
    ) -> Revision:
        """Revise the `members`' data by the likeliest hypothesis."""
        rows = moments.recent[members, -WEIGHED:].flip(1)
        surprised = fit.surprise(rows[:, :REVIEW]) > self._tuning.surprising
        self.unexplained[members] = self.unexplained[members].maximum(surprised)
        directions, spread = self._directions(members, fit, columns)
        errors = _errors(rows, moments.count[members], fit, directions, spread, columns.action)
        errors = errors._replace(of_the_state=self._of_the_state)
        found = hypotheses.explain(errors, self._tuning.decisive_change)
        now = moments.rows[members]
        self.suspected[members] = now - found.rounds
        if not (found.loaded | (found.plant != hypotheses.SAME)).any():
            return Revision(members[:0], fit.weights[:0], members[:0])

        load, factors = hypotheses.posterior(errors, found)
        correction = apply(directions, factors).mT
        correction[:, moments.one] = load * fit.deviation[:, 0] * fit.has_loads
        loaded = found.loaded & ((load * fit.has_loads).abs().amax(-1) > LARGE_LOAD)
        pushed_more = rows[..., : moments.inputs] * columns.action @ correction / fit.deviation
        size = pushed_more.norm(dim=(1, 2)) / (errors.pushes.norm(dim=(1, 2)) + TINY)
        large = (size > self._tuning.least_change) | (found.plant == hypotheses.NEW)
        finite = correction.flatten(1).isfinite().all(-1)
        acted, large = (loaded | large) & finite, large & finite
        share = moments.least_share(members).where(large, self._after_a_load)
        if acted.any():
            moments.revise(members[acted], correction[acted], found.rounds[acted], share[acted])

        self.unexplained[members[acted]] = 0
        self.on_trial[members[acted]] = ((now + PATIENCE) * loaded)[acted]
        self.onset[members[large]] = (now - found.rounds)[large]
        self.former[members[large]] = fit.weights[large]
        return Revision(members[acted], correction[acted], members[large])

    def _directions(self, members: Tensor, fit: Predictor, columns: Columns) -> tuple[Tensor, ...]:
        """What a factor of 1 more on each term adds to the weights, and its deviation.

        The last is the way back to how the plant was, as when a dead heater is mended.
        """
        terms, spread = columns.terms()
        former = self.former[members]
        back = (former - fit.weights) * former.any(1, keepdim=True) * (columns.signal >= 0)[:, None]
        directions = torch.cat([fit.weights.mT.unsqueeze(-1) * terms, back.mT.unsqueeze(-1)], -1)
        return directions, pad(spread, (0, 1), value=ACTION_FACTOR).double()

    def under_a_new_load(self, moments: Moments, fit: Predictor) -> Tensor:
        mean = moments.recent[:, -RECENT:].mean(1, keepdim=True)
        large = (mean @ fit.to_noise / fit.deviation).abs().amax((1, 2)) > LARGE_LOAD
        return large | (moments.rows < self.on_trial)

    def start_over(self, members: Tensor, moments: Moments, weights: Tensor) -> None:
        """The plant has changed in a way that no hypothesis has explained."""
        none = torch.zeros_like(weights)
        # Earlier rows are of the plant as it was, or have been rewritten with a load that was none.
        rounds = (moments.rows - self.suspected)[members].clamp(max=RECENT)
        settled = self.settled(moments)[members].view(-1, 1, 1)
        self.former[members] = weights.where(settled, self.former[members])
        moments.revise(members, none, rounds, moments.least_share(members))
        self.onset[members], self.on_trial[members] = moments.rows[members], 0

    def reset(self, members: Members) -> None:
        self.surprised[members], self.unexplained[members] = False, 0


def _errors(
    rows: Tensor, count: Tensor, fit: Predictor, directions: Tensor, spread: Tensor, action: Tensor
) -> hypotheses.Errors:
    inputs, one = fit.weights.shape[1], fit.error_root.shape[-1]
    regressors, leverage = rows[..., :inputs], rows[..., :one] @ fit.error_root.mT
    return hypotheses.Errors(
        seen=rows[..., one],
        residuals=(rows @ fit.to_noise / fit.deviation).mT,
        effects=regressors.unsqueeze(1) @ directions / fit.deviation.mT.unsqueeze(-1),
        spread=spread,
        pushes=(regressors * action @ fit.weights / fit.deviation).mT,
        fit_error=leverage @ leverage.mT,
        rows=count,
    )
