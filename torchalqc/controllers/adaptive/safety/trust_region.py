"""A trust region about the baseline, which bounds every action.

    u = baseline + clip(learned action + probe − baseline, ±radius)
    log radius ← log radius + RATE · (the allowed ratio − cost paid / the baseline's cost)

A bounded term cannot destabilise a loop that the baseline holds, whatever the model believes. So
the radius answers to the cost that is really paid.

A new load raises the cost for a while too. So the controller earns credit in rounds that go well,
and the region narrows only once that is spent. An oscillation spends it quickly. In debt, or on an
alarm, the region closes: the baseline plays with probes alone, and its cost is sampled anew.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ....nn.part import Part
from ..common import REVIEW, Known, Setup
from .yardstick import MEAN_WINDOW, SPACING, Yardstick

# Two radii, as multiples of the warm-up's last probes
SMALLEST = 0.1  # the region never narrows past this, where the baseline as good as plays alone
CLOSED = 2.0  # while it is closed, this still lets a probe through that is played off a limit

# The "ratio" is the cost paid in a round, over what the baseline would have paid.
OUTLIER = 8.0  # a larger ratio counts as this, so that one kick cannot decide
RECENT = 8  # rounds over which the ratio is averaged
CLEARLY_BETTER, CLEARLY_WORSE = 0.4, 3.0  # averages that luck seldom brings
TOO_DEAR = 2.0  # above this average, the warm-up's probes stop growing
# Below the average FAR_BETTER, one of our own rounds in every TIGHTENING joins the baseline's
# sample. Otherwise a baseline that was once very poor would excuse any later fault.
FAR_BETTER, TIGHTENING = 0.1, 16

RATE = 0.3  # at a ratio of 1, the radius then grows by an eighth a round
NARROWING = 0.35  # the most that its logarithm falls in one round
# It widens to at most SLACK times the move that the model asks for. With no gain or fallback to
# meet a sudden load, a proven model may keep WIDE_SLACK times that in reserve.
SLACK, WIDE_SLACK = 2.0, 1000.0
# A new model has not earned the old radius. That is cut to the largest recent move after a change
# of the plant, and to USED_TIMES that on closing. The move is forgotten by USED_FADING a round.
USED_TIMES, USED_FADING = 4.0, 0.99
# The growth a round on the way to a far target, if the whole state is measured or a gain was given.
# Beside a gain or a fallback there is less hurry.
APPROACHING, AIDED_APPROACHING = 2.0, 1.25
# On an unstable plant with no baseline, waiting is the greater danger. So the radius is kept at
# URGENT · pole^POLE_POWER times the last move. That falls to pole² once the model has failed, or
# the radius is URGENT_REACH times the probes. A young fit's pole counts as at most LARGEST_POLE.
URGENT, POLE_POWER, URGENT_REACH, LARGEST_POLE = 3.0, 4.0, 100.0, 2.0
# With a `history`, harm may take 25 rounds of dead time and a slow lag to show, and the radius must
# not have run far ahead by then. So its logarithm rises by at most LATE_WIDENING a round. This
# grows once a sound model is YOUNG rounds old for each signal, and by HASTE while it clearly pays.
LATE_WIDENING, YOUNG, HASTE = 0.015, 50, 3.0
# With a `history` and no gain or fallback, nothing else steers the plant. The radius then grows as
# rounds^UNAIDED_POWER, since a quick warm-up rules out a long dead time. Its logarithm rises by at
# least UNAIDED_WIDENING a round, and by HASTE times that while a far target comes nearer.
UNAIDED_POWER, UNAIDED_WIDENING = 3.0, 0.03

# Credit is in rounds. A good round earns one, and a bad round spends at least one.
MOST_CREDIT = 256.0  # in which even a slow plant recovers from a load
SWING_COST = MOST_CREDIT / 4  # spent by each swing of an oscillation
FOLLOWED = 32.0  # with this much, the baseline's operating point and steady action may follow it
PROVEN = 64.0  # with this much, it may ask for more than ever before, as it must after a new load
PROVEN_LEAP = 16.0  # the radius's growth a round then, if the whole state is measured
MOST_DEBT = 16.0  # rounds of narrowing, after which it is of more use to sample the baseline again
# It closes for SHORTEST_REST rounds. That doubles with each recent closing, up to MOST_DOUBLINGS
# times, and a closing is half forgotten after CLOSING_HALF_LIFE rounds.
SHORTEST_REST, MOST_DOUBLINGS, CLOSING_HALF_LIFE = 16, 5, 500


class Payment(NamedTuple):
    """What a round really cost. Each field leads with the batch."""

    z: Tensor  # where the round has led: the next state, with this round's action
    bare: Tensor  # the same with the baseline's action
    costs: Tensor  # at the yardstick's points, over the least of all that were read in this round
    demand: Tensor  # the radius that the controller's action would have needed: (batch, du)
    played: Tensor  # how far from the baseline it acted
    obeyed: Tensor  # whether its action was applied, so that it answers for this round


class Bounded(NamedTuple):
    deviation: Tensor  # from the baseline, within the region
    demand: Tensor  # the radius that would have let all of it through


class TrustRegion(Part):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup.batch)
        self._late, self._tuning = bool(setup.bins), setup.tuning
        self._young = YOUNG * (setup.dx + setup.du)
        self.yardstick = Yardstick(setup.batch, setup.dz)
        self.radius = self.keep("radius", setup.du)  # 0 until there is a model
        self.smallest = self.keep("smallest", setup.du)
        self.pole = self.keep("pole")  # of a plant with no baseline, if it may never settle
        self.informed = self.keep("informed", dtype=torch.bool)  # an action's effect has shown
        self.recent = self.keep("recent", fill=1)  # the cost paid over the baseline's
        self.credit = self.keep("credit")
        self.allowance = self.keep("allowance")  # the credit with which it opens
        self.swing = self.keep("swing", setup.du)  # the largest move since the cost became too high
        self.used = self.keep("used", setup.du)  # the largest move from the baseline of late
        self.rest = self.keep("rest")  # rounds for which it stays closed
        self.closings = self.keep("closings")  # a fading count
        self._refresh()

    def _refresh(self) -> None:
        self._any_pole = bool(self.pole.any())  # which is rare, so most rounds can skip its work

    @property
    def begun(self) -> Tensor:
        return self.radius[:, 0] > 0

    @property
    def adrift(self) -> Tensor:
        """Who has nothing safe to shrink to. A model that has failed must be sure of that."""
        return self.pole > self.discredited.double()

    @property
    def discredited(self) -> Tensor:
        """Whose region has closed lately."""
        return self.closings > 0.5

    @property
    def untried(self) -> Tensor:
        """Whose model plays with little credit."""
        return self.begun & (self.credit <= FOLLOWED)

    @property
    def refuted(self) -> Tensor:
        """Whose region is closed now, and not for the first time lately."""
        return (self.rest > 0) & (self.closings > 1.5)

    @property
    def doing_well(self) -> Tensor:
        return self.recent < self._tuning.allowed_cost

    @property
    def clearly_better(self) -> Tensor:
        return self.recent < CLEARLY_BETTER

    @property
    def proven(self) -> Tensor:
        """Credit that was earned by actions too small to show proves nothing."""
        return (self.credit > PROVEN) & self.informed

    @property
    def _urgency(self) -> Tensor:
        """A factor on the radius, which is 1 for whoever is not adrift."""
        pole = self.pole.clamp(1, LARGEST_POLE)
        early = (self.radius <= URGENT_REACH / SMALLEST * self.smallest).all(-1)
        return (URGENT * pole**POLE_POWER).where(self.adrift & early & ~self.discredited, pole**2)

    def too_dear(self, aided: Tensor) -> Tensor:
        """Whose held probes already cost much more than their gain or fallback does alone."""
        return aided & (self.recent > TOO_DEAR) & self._late

    def serving(self, aided: Tensor) -> Tensor:
        """Whose recent actions the baseline may adopt. A gain asks for more evidence, and so
        does a model that has failed."""
        better = self.clearly_better & (self.credit > FOLLOWED)
        return better.where(aided | self.discredited, self.doing_well)

    def bound(
        self,
        wanted: Tensor,
        *,
        trusted: Tensor,
        probe_size: Tensor,
        strain: Tensor | None,
        drag: Tensor | None,
    ) -> Bounded:
        """Clip a `wanted` deviation from the baseline. Those not `trusted` may only probe.

        `strain` is the share of its way to a limit that the baseline has gone. A plant that needs
        nearly all of its actuator can be lost by any detour.

        A PID that tracks the applied action is pulled along by it, and small deviations would add
        up to any size. So its `drag` uses up the radius on that side.
        """
        trusted = trusted.unsqueeze(-1)
        radius = self.radius.where(trusted, CLOSED * probe_size)
        demand = wanted.abs()
        if drag is not None:
            used = (drag * wanted.sign() * trusted).clamp(min=0)
            radius, demand = (radius - used).clamp(min=0), demand + used
        if strain is not None:
            headroom = (1 - strain) / (1 - self._tuning.near_limit)
            wanted = wanted * headroom.clamp(0, 1).unsqueeze(-1)
        return Bounded(wanted.clamp(-radius, radius), demand)

    def adopt(self, members: Tensor, informed: Tensor, pole: Tensor) -> None:
        """Take in what a new model of these `members` says."""
        # Credit that was earned while no action had any effect does not prove a model that has one.
        credit, most = self.credit[members], self.allowance[members].clamp(min=PROVEN)
        newly_informed = informed & ~self.informed[members]
        self.credit[members] = credit.minimum(most).where(newly_informed, credit)
        self.informed[members], self.pole[members] = informed, pole
        self._refresh()

    def open(self, members: Tensor, probe_size: Tensor, known: Known) -> None:
        """These `members` have their first model."""
        aided = known.aided[members]
        first = probe_size.new_tensor(self._tuning.first_radii[self._late])[aided.long()]
        first = torch.where(self.adrift[members], self._urgency[members], first)
        # Probes from a limit have gone twice their size from the baseline already.
        tried = 2.0 * (known.at_limit[members] & ~aided.unsqueeze(-1))
        self.radius[members] = probe_size * first.unsqueeze(-1).maximum(tried)
        self.smallest[members] = SMALLEST * self.radius[members].minimum(probe_size)
        self.recent[members], self.rest[members] = 1, 0
        # A slow loop with no feedback but ours is better served by patience than by closing.
        self.allowance[members] = MOST_CREDIT * (~aided & self._late).double()
        self.credit[members] = self.allowance[members]

    def make_room(self, members: Tensor, probe_size: Tensor, tried: Tensor) -> None:
        """Let through the probes of these `members`, if those have grown since it opened. If the
        actions that were `tried` have become smaller, it may narrow further."""
        smallest, radius = self.smallest[members], self.radius[members]
        grown = (SMALLEST * probe_size > smallest) & (smallest > 0)
        self.radius[members] = radius.maximum(CLOSED * probe_size * grown)
        followed = smallest.clamp(SMALLEST * probe_size, SMALLEST * tried)
        self.smallest[members] = followed * (smallest > 0)

    def close(self, chosen: Tensor) -> None:
        """Rest the `chosen` members, a mask. They come back with half the radius."""
        rest = SHORTEST_REST * 2 ** self.closings.clamp(max=MOST_DOUBLINGS)
        self.rest.copy_(rest.where(chosen, self.rest))
        self.closings.add_(chosen)
        self.credit.copy_(self.allowance.where(chosen, self.credit))
        self._narrow_to(self.radius.minimum(USED_TIMES * self.used) / 2, chosen)

    def put_on_trial(self, changed: Tensor) -> None:
        """The model of a plant that has `changed` has yet to prove itself. It does so at once,
        since what closed the region is explained, and the baseline may not suit the new plant."""
        self.rest.mul_(~changed)
        self.credit.copy_(self.credit.clamp(max=PROVEN).where(changed, self.credit))
        self._narrow_to(self.radius.minimum(self.used), changed)

    def _narrow_to(self, radius: Tensor, chosen: Tensor) -> None:
        radius = radius.maximum(self.smallest / SMALLEST)
        self.radius.copy_(radius.where(chosen.unsqueeze(-1), self.radius))

    def correct(self, missed: Tensor) -> None:
        """Take back two rounds of urgent widening, where the model has `missed` a round."""
        self.radius.div_(self._urgency.square().where(missed, 1.0).unsqueeze(-1))

    def review(self) -> Tensor:
        """Every REVIEW rounds. Returns who is so far in debt that the region should close."""
        self.closings.mul_(0.5 ** (REVIEW / CLOSING_HALF_LIFE))
        self.rest.sub_(REVIEW).clamp_(min=0)
        return self.credit < -MOST_DEBT

    def advance(self, payment: Payment, playing: Tensor, known: Known, rounds: Tensor) -> Tensor:
        """Widen or narrow on the last of so many `rounds`, if the model's action was `playing`.

        Returns who is taking the plant from the operating point of a gain to a far target.
        """
        closed = self.rest > 0
        # At the smallest radius a gain as good as plays alone. If the region has closed lately,
        # such a round only joins the sample, or the gain's own slow swings would close it again.
        excused = (self.radius <= self.smallest).all(-1) & self.discredited & known.has_gain
        acting = playing & ~excused
        sampling = ~acting & (rounds % SPACING == 0)
        sampling |= (self.recent < FAR_BETTER) & (rounds % TIGHTENING == 0)
        sampling &= payment.obeyed
        point = payment.z.where(playing.unsqueeze(-1), payment.bare)
        # Beside a gain or a fallback the mean builds up slowly, so that a young model is held to
        # them strictly. With neither, it must be free at once to pay now for a saving later.
        window = rounds.double().clamp(1, MEAN_WINDOW).masked_fill(known.aided, MEAN_WINDOW)
        ratio, far, approaching = self.yardstick.compare(point, payment.costs, sampling, window)
        ratio, judged = ratio.clamp(max=OUTLIER), playing & payment.obeyed
        self.recent.lerp_(ratio.where(payment.obeyed, self.recent), 1 / RECENT)
        self.recent.masked_fill_(closed, 1)  # what the baseline pays is not held against the model
        failing = judged & (self.recent > self._tuning.allowed_cost)
        if self._any_pole:
            failing &= ~self.adrift
        self._keep_accounts(payment, judged, failing & acting, known)
        # A lasting load needs a lasting action, which the baseline would pay for too, or else for
        # a worse x. So with enough credit, the yardstick comes to count the action as needed.
        credited = failing & (self.credit > FOLLOWED) & self.informed
        self.yardstick.follow_action(point, known.gain.shape[-1], credited)

        change = RATE * (self._tuning.allowed_cost - ratio)
        change = self._widening(change, approaching, known, rounds).where(
            ~failing | (self.credit > 0), change.clamp(-NARROWING, 0)
        )
        # A round that was not obeyed earns nothing. But a relay rounds small moves away, so if no
        # feedback moves the plant and it stays near the baseline, the radius still creeps up.
        stuck = playing & ~known.aided & (payment.played.abs() <= self.radius).all(-1)
        change = change.where(judged, UNAIDED_WIDENING * stuck.double())
        radius = self.radius * change.exp().unsqueeze(-1)
        # What has not been used has not been earned. But a proven model that has no baseline to
        # help it must be free to meet a large load at once.
        slack = torch.where(~known.aided & (self.proven | self._late), WIDE_SLACK, SLACK)
        radius = radius.minimum(self.radius.maximum(slack.unsqueeze(-1) * payment.demand))
        if self._any_pole:
            urgent = self._urgency.unsqueeze(-1) * payment.played.abs()
            radius = radius.maximum(urgent * (judged & self.adrift).unsqueeze(-1))
        narrowing = (failing & (self.credit <= 0)).unsqueeze(-1) & (self.swing != 0)
        radius = radius.minimum(self.swing.abs()).where(narrowing, radius)
        self.radius.copy_(radius.maximum(self.smallest))
        return (approaching | far & self.proven) & judged & known.has_gain

    def _keep_accounts(
        self, payment: Payment, judged: Tensor, failing: Tensor, known: Known
    ) -> None:
        played = payment.played
        torch.maximum(played.abs(), USED_FADING * self.used, out=self.used)
        # A swing is a move half as large as the last one, the other way.
        swung = played * self.swing < -self.swing.square() / 2
        larger = played.abs() > self.swing.abs()
        self.swing.copy_(played.where(swung | larger, self.swing) * failing.unsqueeze(-1))
        oscillating = failing & swung.any(-1) & (self.recent > CLEARLY_WORSE)
        self.credit.sub_(oscillating * self.credit.clamp(0, SWING_COST))

        # A round in which the region held the action back shows nothing of the model's own.
        free = (payment.demand <= self.radius).all(-1)
        earning = judged & self.doing_well & (free | (self.recent < 1) & (self.credit < 0))
        # A large excess spends credit much faster, if harm shows late or a fallback stands by. A
        # gain alone would do far worse under a new load.
        wary = known.aided & (~known.has_gain | self._late)
        spent = (
            (self.recent / self._tuning.allowed_cost).square().where(wary & (self.credit > 0), 1.0)
        )
        spent = spent.minimum(self.credit.clamp(min=1))
        self.credit.add_(earning.double() - failing * spent).clamp_(max=MOST_CREDIT)

    def _widening(
        self, change: Tensor, approaching: Tensor, known: Known, rounds: Tensor
    ) -> Tensor:
        """The `change` of the radius's logarithm, for those who need not narrow."""
        change, aided = change.clamp(min=0) * self.doing_well, known.aided
        # Unlike a gain, a fallback meets a new load by itself.
        proven = self.proven & (known.has_gain | ~aided)
        quick = torch.where(aided, math.log(AIDED_APPROACHING), math.log(APPROACHING)) * approaching
        if not self._late:
            return change.maximum(quick).masked_fill(proven, math.log(PROVEN_LEAP))
        rounds = rounds.double().clamp(min=1)
        most = LATE_WIDENING * (rounds / self._young * ~self.discredited).clamp(min=1)
        most = most * torch.where(self.clearly_better, HASTE, 1.0)
        least = UNAIDED_WIDENING * torch.where(approaching, HASTE, 1.0)
        # Only a fallback goes to a new setpoint meanwhile. A gain holds the plant at the old one.
        least = (UNAIDED_POWER / rounds).maximum(least).where(~aided, quick * known.has_gain)
        return change.minimum(most).where(~(proven & aided), most).maximum(least)
