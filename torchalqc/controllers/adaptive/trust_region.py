"""How far the action may be from the baseline's.

The baseline is taken to be stabilising, and a bounded addition cannot undo that. So the radius is
never widened because the fit looks unstable. It is earned, by the usual ratio test: the effect that
the actions had, over the effect that the fit predicted before it had seen those rounds. And it is
lost while the cost is above the yardstick, until the region closes and the baseline plays alone.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg import TINY, diagonal
from .model import Fit
from .rows import Rows

FIRST_RADIUS = 2.0  # times the size of the moves that the first model has seen
# The ratios between which the fit is borne out. Below the first the region is halved.
WEAKEST, STRONGEST = 0.3, 2.0
CLEARLY = 3.0  # standard errors by which a ratio must be past a bound
STRONGER = 1.25  # a ratio that is clearly above this hints that the plant has changed
FEWEST_ROUNDS = 4  # in a block that can give that hint
# The radius's growth in each round while the fit is borne out. Behind lags, a round shows only the
# start of an action's effect, and more of it where a gain can hold the plant.
GROWTH, GROWTH_WITH_LAGS, GROWTH_WITH_A_GAIN = 2.0, 1.1, 1.25
URGENT = 8.0  # the first radius, that growth and the headroom, for a plant that runs away
HEADROOM = 2.0  # the radius grows to at most this many times what is used of it
# Its growth in each round while the test cannot tell. A gain pulls back from a new setpoint, so
# beside one there is further to go.
CREEP, CREEP_WITH_A_GAIN = 1.03, 1.1
CREEP_PLAIN=2.0
CEILING = 3.0  # times the radius that was earned, where creeping ends
# An action whose effect is certain has earned the radius at which that is as large as the noise,
# since less could never be tested. That is at most this many times the radius that it has.
MOST_TESTABLE = 30.0
# Through sensors an effect may still turn round, as in an inverse response. So with no feedback to
# help, the radius is at most 2^((age / YOUNG)²) times the first moves.
YOUNG = 70.0
LOGP=1
SPANS = 2.0  # deviations of the action over the data: the most room after a change of the plant
SHIFTED = 2.0  # times the noise: errors so large mean that the load has moved since the reference
EDGE = 0.99  # of the radius, from which an action is held by it

# A new load raises the cost for a while too. So rounds that go well earn credit, in rounds, and the
# region narrows only once that is spent. With no other feedback, patience serves a slow loop best.
FIRST_CREDIT, UNAIDED_CREDIT, CHANGED_CREDIT, MOST_CREDIT = 32.0, 128.0, 64.0, 256.0
PROVEN = 128.0  # with more, a cost that has stopped rising is put down to a load
FASTEST_SPENDING = 4.0  # in a round, beside a gain or a fallback
SWING = 2.0  # more in each round of a block in which the action has swung round
# A region closes for REST rounds. That doubles with each recent closing, up to so many times, and
# a closing is half forgotten after so many rounds.
REST, MOST_DOUBLINGS, CLOSING_HALF_LIFE = 32.0, 4, 500.0


class Region(NamedTuple):
    """Each leads with (learners,)."""

    radius: Tensor  # (1, du), as are the next four
    earned: Tensor  # the largest radius at which the fit was borne out, or 0
    least: Tensor  # the size of the moves that the first model had seen
    testable: Tensor  # the least radius at which an effect shows, or 0 until that is certain
    swing: Tensor  # the last extreme distance from the baseline, while the cost is too high
    reference: Tensor  # (copies, width): the mean row that the next block may count from, or 0
    credit: Tensor  # (), as are the rest
    rest: Tensor  # rounds for which it stays closed
    closings: Tensor  # a fading count
    at_edge: Tensor  # the radius held an action back in the last block
    borne_out: Tensor  # or was not needed, so the next block ends as soon as it is


class Test(NamedTuple):
    """Each leads with (learners,)."""

    ratio: Tensor  # (1, 1): the actions' real effect over their predicted one
    error: Tensor  # (1, 1): the standard error of that
    unexplained: Tensor  # (1, 1): the mean squared error that no ratio explains, over the noise
    mean: Tensor  # (copies, width): of the block's rows
    reference: Tensor  # (copies, width): from which they were counted
    stronger: Tensor  # (): the ratio is clearly above STRONGER


class Verdict(NamedTuple):
    """What else is known of a block. All but the last have the shape (learners,)."""

    ratio: Tensor  # of the cost paid to the most that the yardstick allows
    playing: Tensor  # the design played
    judged: Tensor  # and its actions were applied
    surprised: Tensor  # so the hypotheses have been weighed, which can tell a load from a change
    changed: Tensor  # by those
    aided: Tensor  # the baseline is a gain or a fallback
    has_gain: Tensor
    lagged: Tensor  # the fit has lags
    plain: Tensor
    pole: Tensor  # of a plant that has just run away, or 0
    age: Tensor  # rounds played, if only sensors and no feedback are known. Otherwise infinite.
    span: Tensor  # (1, du): the deviation of the action over the data


def no_region(size: Tensor, reference: Tensor) -> Region:
    none = torch.zeros_like(size[:, 0, 0])
    return Region._make([*[size] * 5, reference, none, none, none, none.bool(), none.bool()])


def opened(region: Region, size: Tensor, aided: Tensor, running_away: Tensor) -> Region:
    """For a first design, whose model has seen moves of this `size`."""
    return region._replace(
        radius=size * torch.where(running_away, URGENT, FIRST_RADIUS).view(-1, 1, 1),
        least=torch.where(region.earned > 0, region.least.minimum(size), size),
        reference=torch.zeros_like(region.reference),
        credit=torch.where(aided, FIRST_CREDIT, UNAIDED_CREDIT).double(),
    )


def with_testable(region: Region, chosen: Tensor, effect: Tensor) -> Region:
    """`effect` is that of a unit of each action, in deviations of the noise."""
    testable = (1 / effect).minimum(MOST_TESTABLE * region.radius)
    earned = region.earned.maximum(region.radius).maximum(testable)
    return region._replace(
        testable=torch.where(chosen, testable, region.testable),
        earned=torch.where(chosen, earned, region.earned),
    )


def ratio_test(region: Region, fit: Fit, of_actions: Tensor, rows: Rows) -> Test:
    """`of_actions` is a column that marks the entries of a row that are about actions.

    A load shifts all of a plant's rows alike, so they count from their mean. An action that is held
    at the edge hardly varies within a block, so then they count from the last block that told
    something, and each widening is an experiment.
    """
    taught = rows.regression[..., :1]
    mean = rows.regression.sum(2) / taught.sum(2).clamp(min=1)
    still = region.at_edge.view(-1, 1, 1) | (rows.length == 1)
    reference = torch.where((region.reference[..., :1] > 0) & still, region.reference, mean)
    moved = torch.addcmul(rows.regression, taught, reference.unsqueeze(2), value=-1).flatten(1, 2)

    to_error = fit.to_error / (diagonal(fit.noise) + TINY).sqrt().unsqueeze(1)
    predicted, missed = -torch.bmm(moved, to_error * of_actions), torch.bmm(moved, to_error)
    squares = predicted.square()
    power = squares.sum((1, 2), keepdim=True) + TINY
    excess = (predicted * missed).sum((1, 2), keepdim=True) / power
    # A step in the load leaves large errors that no ratio explains, and then the test says little.
    left = (missed - excess * predicted).square()
    unexplained = left.mean((1, 2), keepdim=True)
    where_it_counts = (squares * left).sum((1, 2), keepdim=True) / power
    error = (unexplained.maximum(where_it_counts).clamp(min=1) / power).sqrt()
    stronger = (1 + excess - CLEARLY * error > STRONGER) & (rows.length >= FEWEST_ROUNDS)
    return Test(1 + excess, error, unexplained, mean, reference, stronger.view(-1))


def judge(region: Region, test: Test, rows: Rows, verdict: Verdict) -> Region:
    """The region after these `rows`."""
    rounds = rows.length.view(-1)
    global DBG; DBG=(test,verdict)
    ratio, error = test.ratio.view(-1), test.error.view(-1)
    confirmed = (ratio > WEAKEST + CLEARLY * error) & (ratio < STRONGEST) & verdict.playing
    refuted = (ratio < WEAKEST - CLEARLY * error) & (verdict.pole == 0)
    confirmed, refuted = confirmed & ~verdict.changed, refuted | verdict.changed

    lowest, highest = (rows.asked - rows.given).flatten(1, 2).aminmax(dim=1, keepdim=True)
    used = highest.maximum(-lowest)
    at_edge = (used >= EDGE * region.radius).flatten(1).any(-1)
    credit, swing, swung = _credit(region, rounds, lowest, highest, verdict)
    losing = (credit < 0) & (verdict.pole == 0)

    # An action that stays at the ceiling tells nothing. It is halved, which is a clear experiment.
    ceiling = CEILING * region.earned.maximum(FIRST_RADIUS * region.least)
    ceiling = torch.where((region.earned > 0) | _wide(verdict.plain), ceiling, torch.inf)
    stalled = (used >= EDGE * ceiling).flatten(1).any(-1) & ~confirmed & (verdict.pole == 0)
    radius = _wider(region, used, rounds, confirmed, ceiling, verdict)
    doubted = swung & ~confirmed & (verdict.pole == 0)
    radius = torch.where(_wide(doubted), region.radius, radius)
    radius = torch.where(_wide(refuted | stalled), region.radius / 2, radius)
    radius = torch.where(_wide(losing), region.radius.minimum(used) / 2, radius)
    closing = losing & (radius <= region.least).flatten(1).all(-1)
    radius = torch.where(_wide(verdict.changed), radius.minimum(SPANS * verdict.span), radius)
    radius = radius.minimum((region.least * 2 ** _wide(verdict.age / YOUNG).square()).nan_to_num(0,torch.inf))
    radius = radius.maximum(region.least)

    earned = torch.where(_wide(confirmed), radius.maximum(region.earned), region.earned)
    earned = torch.where(_wide(losing), earned.minimum(radius.maximum(region.testable)), earned)
    earned = torch.where(_wide(verdict.changed), earned.minimum(radius), earned)
    told = _wide(confirmed | refuted | stalled | ~at_edge) | (test.unexplained > SHIFTED)
    rest = REST * 2 ** region.closings.clamp(max=MOST_DOUBLINGS)
    return region._replace(
        radius=radius,
        earned=earned,
        swing=swing,
        reference=torch.where(told, test.mean, test.reference),
        credit=torch.where(closing, FIRST_CREDIT, credit.clamp(min=0)),
        rest=torch.where(closing, rest, (region.rest - rounds).clamp(min=0)),
        closings=region.closings * 0.5 ** (rounds / CLOSING_HALF_LIFE) + closing,
        at_edge=at_edge,
        borne_out=(confirmed | ~at_edge) & ~refuted & ~losing,
    )


def _wide(values: Tensor) -> Tensor:
    """One value for each learner, laid out for all of its actions."""
    return values.view(-1, 1, 1)


def _wider(
    region: Region, used: Tensor, rounds: Tensor, confirmed: Tensor, ceiling: Tensor, verdict: Verdict
) -> Tensor:
    """The radius after a block that has not gone against the design."""
    hurried = verdict.pole > 0
    with_lags = torch.where(verdict.has_gain, GROWTH_WITH_A_GAIN, GROWTH_WITH_LAGS)
    growth = torch.where(hurried, URGENT, torch.where(verdict.lagged, with_lags, GROWTH))
    creep = torch.where(verdict.has_gain, CREEP_WITH_A_GAIN, CREEP)
    leaps = verdict.plain
    creep = torch.where(leaps, CREEP_PLAIN, creep).maximum(verdict.pole)
    grown = region.radius * _wide(torch.where(confirmed, growth, creep) ** rounds)
    grown = torch.where(_wide(~confirmed & ~hurried), grown.minimum(ceiling), grown)
    needed = used * _wide(torch.where(hurried, URGENT, HEADROOM))
    return needed.fmin(grown).maximum(region.radius)


def _credit(
    region: Region, rounds: Tensor, lowest: Tensor, highest: Tensor, verdict: Verdict
) -> tuple[Tensor, Tensor, Tensor]:
    """The credit, the swing and whether that has turned, after a block with these extreme distances from the baseline."""
    failing = verdict.judged & (verdict.ratio > 1)
    up, down = highest.maximum(region.swing), -lowest.minimum(region.swing)
    swung = 2 * up.minimum(down) > up.maximum(down)  # half as far, the other way
    upward = torch.where(swung & (region.swing != 0), region.swing < 0, up > down)
    swing = torch.where(upward, up, -down) * _wide(failing)

    pace = torch.where(verdict.aided, verdict.ratio.clamp(max=FASTEST_SPENDING), 1+LOGP*verdict.ratio.log())
    swung = swung.flatten(1).any(-1) & failing
    pace = pace + SWING * swung * verdict.ratio.log().clamp(min=1)
    credit = region.credit + rounds * torch.where(failing, -pace, verdict.judged)
    credit = credit.minimum(torch.where(verdict.changed, CHANGED_CREDIT, MOST_CREDIT))
    return credit, swing, swung
