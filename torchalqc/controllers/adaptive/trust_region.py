"""How far the action may be from the baseline's.

The baseline is taken to be stabilising, and a bounded addition cannot undo that. So the radius is
never widened because the fit looks unstable. It is earned, by the ratio test. And it is lost while
the cost is above the yardstick, until the region closes and the baseline plays alone.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .ratio_test import Test
from .rows import Rows

FIRST_RADIUS = 2.0  # times the size of the moves that the first model has seen
NARROWEST = 0.25  # times that size, to which a fit that is refuted may be confined
# The radius's growth in each round while the fit is borne out. Behind lags, a round shows only the
# start of an action's effect, and more of it where a gain can hold the plant.
GROWTH, GROWTH_WITH_LAGS, GROWTH_WITH_A_GAIN = 2.0, 1.1, 1.25
URGENT = 8.0  # the first radius, that growth and the headroom, for a plant that runs away
HEADROOM = 2.0  # the radius grows to at most this many times what is used of it
# While the test cannot tell, the radius creeps. With no lags it does so by GROWTH, since each step
# is then a test. A gain pulls back from a new setpoint, so beside one there is further to go.
CREEP, CREEP_WITH_A_GAIN = 1.03, 1.1
CEILING, PROBED = 3.0, 6.0  # times the radius that was earned, or the probes: where creeping ends
# An action whose effect is certain has earned the radius at which that is as large as the noise,
# since less could never be tested. That is at most this many times the radius that it has.
MOST_TESTABLE = 30.0
# Through sensors an effect may still turn round, as in an inverse response. So with no feedback to
# help, the radius is at most 2^((age / YOUNG)²) times the first moves.
YOUNG = 80.0
SPANS = 2.0  # deviations of the action over the data: the most room after a change of the plant
SHIFTED = 2.0  # times the noise: errors so large mean that the load has moved since the reference
LONG = 16  # rounds. A block so long that goes well, with room to spare, also clears all doubts.
EDGE = 0.99  # of the radius, from which an action is held by it

# A new load raises the cost for a while too. So rounds that go well earn credit, in rounds, and the
# region narrows only once that is spent. With no other feedback, patience serves a slow loop best.
FIRST_CREDIT, UNAIDED_CREDIT, CHANGED_CREDIT, MOST_CREDIT = 32.0, 128.0, 64.0, 256.0
PROVEN = 128.0  # with more, a higher cost is put down to a load
FASTEST_SPENDING = 4.0  # in a round, beside a gain or a fallback
SWING = 2.0  # more for each factor e of excess cost, in a block in which the action has swung round
# A region closes for REST rounds. That doubles with each recent closing, up to so many times, and
# a closing is half forgotten after so many rounds.
REST, MOST_DOUBLINGS, CLOSING_HALF_LIFE = 32.0, 4, 500.0
CHANGE_SHARE = 0.3  # of a closing, that a change counts for. A wrong model keeps finding changes.


class Region(NamedTuple):
    """Each leads with (learners,)."""

    radius: Tensor  # (1, du), as are the next four
    earned: Tensor  # the largest radius at which the fit was borne out, or 0
    least: Tensor  # the size of the moves that the first model had seen
    testable: Tensor  # the least radius at which an effect shows, or 0 until that is certain
    swing: Tensor  # the last extreme distance from the baseline, while the cost is too high
    reference: Tensor  # (teachers, width): the mean row that the next block may count from, or 0
    credit: Tensor  # (), as are the rest
    rest: Tensor  # rounds for which it stays closed
    doubts: Tensor  # 1 for a new fit, 1 more for each refutation, and 0 once it is borne out
    closings: Tensor  # a fading count
    at_edge: Tensor  # the radius held an action back in the last block
    borne_out: Tensor  # or was not needed, so the next block ends as soon as it is


class Verdict(NamedTuple):
    """What else is known of a block. All but the last two have the shape (learners,)."""

    excess: Tensor  # the cost paid, over the most that the yardstick allows
    playing: Tensor  # the design played
    judged: Tensor  # and is answerable for the cost
    pinned: Tensor  # every action has stayed at a limit
    changed: Tensor  # the plant has
    aided: Tensor  # the baseline is a gain or a fallback
    has_gain: Tensor
    lagged: Tensor  # the fit has lags
    pole: Tensor  # of a plant that has run away, or 0
    age: Tensor  # rounds of data, if only sensors and no feedback are known. Otherwise infinite.
    span: Tensor  # (1, du): the deviation of the action over the data
    wave: Tensor  # (1, du): the size of the probes, until their effect is certain


def no_region(size: Tensor, reference: Tensor) -> Region:
    none = torch.zeros_like(size[:, 0, 0])
    return Region._make([*[size] * 5, reference, *[none] * 4, none.bool(), none.bool()])


def opened(region: Region, size: Tensor, aided: Tensor, running_away: Tensor) -> Region:
    """For a first design, whose model has seen moves of this `size`."""
    credit = torch.where(aided, FIRST_CREDIT, UNAIDED_CREDIT)
    return region._replace(
        radius=size * _wide(torch.where(running_away, URGENT, FIRST_RADIUS)),
        least=torch.where(region.earned > 0, region.least.minimum(size), size),
        reference=torch.zeros_like(region.reference),
        credit=torch.where(region.closings > 0, region.credit, credit),
        doubts=torch.ones_like(region.doubts),
    )


def with_testable(region: Region, chosen: Tensor, effect: Tensor) -> Region:
    """`effect` is that of a unit of each action, in deviations of the noise."""
    testable = (1 / effect).minimum(MOST_TESTABLE * region.radius)
    earned = region.earned.maximum(region.radius).maximum(testable)
    return region._replace(
        testable=torch.where(chosen, testable, region.testable),
        earned=torch.where(chosen, earned, region.earned),
    )


def judge(region: Region, test: Test, rows: Rows, verdict: Verdict) -> Region:
    """The region after these `rows`. That of a plant which has run away never narrows."""
    rounds, stable = rows.length.view(-1), verdict.pole == 0
    confirmed = test.confirmed & verdict.playing & ~verdict.changed
    refuted = test.refuted & stable & ~verdict.changed

    apart = rows.asked - rows.given
    lowest, highest = apart.amin((1, 2)).unsqueeze(1), apart.amax((1, 2)).unsqueeze(1)
    used = highest.maximum(-lowest)
    at_edge = (used >= EDGE * region.radius).flatten(1).any(-1)
    credit, swing, swung = _credit(region, rounds, lowest, highest, verdict)
    losing = (credit < 0) & stable

    # An action that stays at the ceiling or at a limit tells nothing. Halving it is a clear test.
    ceiling = _ceiling(region, verdict)
    held = (used >= EDGE * ceiling).flatten(1).any(-1) | verdict.pinned & (region.doubts > 0)
    stalled = held & ~confirmed & stable
    halved = refuted | stalled | losing
    wider = _wider(region, used, rounds, confirmed, ceiling, verdict)
    wider = wider.maximum(region.earned * _wide(test.effective & verdict.playing))
    radius = torch.where(_wide(swung & ~confirmed & stable), region.radius, wider)
    # Behind lags the onset of a load can refute a fit several times, and room is slow to regain.
    in_use = torch.where(
        _wide((verdict.lagged | (region.doubts == 0)) & ~stalled & ~losing), torch.inf, used
    )
    radius = torch.where(_wide(halved), region.radius.minimum(in_use) / 2, radius)
    closing = losing & (radius <= region.least).flatten(1).all(-1)

    # Actions that have become stronger need their room, since the baseline is then far off too.
    after_a_change = (region.radius / 2).minimum(SPANS * verdict.span)
    radius = torch.where(_wide(verdict.changed & (test.ratio < 1)), after_a_change, radius)
    radius = radius.fmin(region.least * 2 ** _wide(verdict.age / YOUNG).square())
    radius = radius.maximum(region.least * _wide(torch.where(refuted | stalled, NARROWEST, 1.0)))

    earned = torch.where(_wide(confirmed), radius.maximum(region.earned), region.earned)
    earned = torch.where(_wide(losing), earned.minimum(radius.maximum(region.testable)), earned)
    told = _wide(confirmed | halved | verdict.changed | ~at_edge) | (test.unexplained > SHIFTED)
    # A test that was made on purpose adds a doubt on less evidence.
    doubted = refuted | test.suspect & region.at_edge & (region.doubts > 0) & stable
    served = verdict.judged & (verdict.excess <= 1) & (rounds >= LONG) & ~verdict.pinned
    cleared = confirmed | served & ~at_edge & ~refuted
    setbacks = closing + CHANGE_SHARE * verdict.changed
    rest = REST * 2 ** region.closings.clamp(max=MOST_DOUBLINGS)
    return region._replace(
        radius=radius,
        earned=torch.where(_wide(verdict.changed), earned.minimum(radius), earned),
        swing=swing,
        reference=torch.where(told, test.mean, test.reference),
        credit=torch.where(closing, FIRST_CREDIT, credit.clamp(min=0)),
        rest=torch.where(closing, rest, (region.rest - rounds).clamp(min=0)),
        doubts=torch.where(verdict.changed, 1.0, (region.doubts + doubted) * ~cleared),
        closings=region.closings * 0.5 ** (rounds / CLOSING_HALF_LIFE) + setbacks,
        at_edge=at_edge | stalled,
        borne_out=(confirmed | ~at_edge) & ~halved & ~verdict.changed,
    )


def _wide(values: Tensor) -> Tensor:
    """One value for each learner, laid out for all of its actions."""
    return values.view(-1, 1, 1)


def _ceiling(region: Region, verdict: Verdict) -> Tensor:
    """Where creeping ends. A fit with lags that has earned nothing creeps too slowly for one."""
    probed = PROBED * region.least.maximum(verdict.wave)
    unbounded = (region.earned == 0) & _wide(verdict.lagged)
    return torch.where(unbounded, torch.inf, probed.maximum(CEILING * region.earned))


def _wider(
    region: Region,
    used: Tensor,
    rounds: Tensor,
    confirmed: Tensor,
    ceiling: Tensor,
    verdict: Verdict,
) -> Tensor:
    """The radius after a block that has not gone against the design."""
    hurried = verdict.pole > 0
    growth = torch.where(verdict.has_gain, GROWTH_WITH_A_GAIN, GROWTH_WITH_LAGS)
    creep = torch.where(verdict.has_gain, CREEP_WITH_A_GAIN, CREEP)
    rate = torch.where(verdict.lagged, torch.where(confirmed, growth, creep), GROWTH)
    rate = torch.where(hurried & confirmed, URGENT, rate.maximum(verdict.pole))
    grown = region.radius * _wide(rate**rounds)
    grown = torch.where(_wide(confirmed | hurried), grown, grown.minimum(ceiling))
    needed = used * _wide(torch.where(hurried, URGENT, HEADROOM))
    return needed.fmin(grown).maximum(region.radius)


def _credit(
    region: Region, rounds: Tensor, lowest: Tensor, highest: Tensor, verdict: Verdict
) -> tuple[Tensor, Tensor, Tensor]:
    """The credit, the swing, and whether that has turned round while the cost was too high.

    `lowest` and `highest` are the block's extreme distances from the baseline.
    """
    failing = verdict.judged & (verdict.excess > 1)
    up, down = highest.maximum(region.swing), -lowest.minimum(region.swing)
    turned = 2 * up.minimum(down) > up.maximum(down)  # half as far, the other way
    upward = torch.where(turned & (region.swing != 0), region.swing < 0, up > down)
    upset = failing | (rounds < LONG) & region.swing.flatten(1).any(-1) & (region.credit > PROVEN)
    swing = torch.where(upward, up, -down) * _wide(upset)
    swung = turned.flatten(1).any(-1) & upset

    excess = verdict.excess.log()
    pace = torch.where(verdict.aided, verdict.excess.clamp(max=FASTEST_SPENDING), 1 + excess)
    pace = pace + SWING * swung * excess.clamp(min=1)
    credit = region.credit + rounds * torch.where(failing, -pace, verdict.judged)
    most = torch.where(swung, PROVEN, MOST_CREDIT)  # no load makes an action swing
    credit = credit.minimum(torch.where(verdict.changed, CHANGED_CREDIT, most))
    return credit, swing, swung
