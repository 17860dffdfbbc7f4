"""A trust region about the user's own feedback, which bounds every action.

    u = baseline + clip(learned action + probe − baseline, ±radius)
    log radius ← log radius + RATE · (ALLOWED − cost paid / the baseline's cost)

A bounded term cannot destabilise a loop that the baseline holds, whatever the model believes. So
the radius answers only to the cost that is really paid.

The baseline's cost is this round's cost function, read at a sample of the points that the baseline
has led to. A new setpoint or new weights raise both costs alike, and so are not held against the
controller. If the plant has become harder for everyone, the region closes, the baseline is sampled
again, and the region opens on the new comparison.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._linalg import TINY
from ....nn.part import Part
from ...base import UNLIMITED
from ..common import Known, Setup

SAMPLES, SPACING = 16, 2  # of the baseline's points, and the rounds between new ones
FIRST = 3.0  # the first radius over the last probes, since the model has seen no larger actions
CLOSED = 0.04  # of the first radius: the smallest, at which the baseline as good as plays alone
ALLOWED = 1.4  # times the baseline's cost, which leaves room for the error of its sample
RATE = 0.3  # so the radius grows by an eighth a round at the baseline's cost
NARROWING = 0.35  # the most in one round, of the logarithm, so that one kick counts for little
# The same for the widening, where there is a `history`. An action's harm may then take 25 rounds of
# dead time and a slow lag to show, and the radius must not have run far ahead by then. Once the
# model is no longer young, in rounds, that limit rises in proportion to its age.
LATE_WIDENING, YOUNG = 0.015, 100
SLACK = 2.0  # once it fails, the radius drops at once to this many times what the model asks for
OUTLIER = 8.0  # no round counts for more than this many times the baseline's cost
NEAR_LIMIT = 0.4  # of the baseline's way to a limit, from which on the region shrinks toward it
CENTRE_WINDOW = 8  # rounds in which the sample follows the plant to a new setpoint
CLEARLY_BETTER = 0.4  # of the baseline's cost, which luck seldom brings
RECENT = 8  # rounds over which the ratio of the costs is averaged
STRIKE_HALF_LIFE = 200  # rounds


class Payment(NamedTuple):
    """What a round really cost, beside the baseline's cost. Each field leads with the batch."""

    z: Tensor  # where the round has led: the next state, with this round's action
    costs: Tensor  # at the region's `points`, over the least of all that were read in this round
    demand: Tensor  # how far from the baseline the model wanted to act: (batch, du)
    judged: Tensor  # whether the controller answers for this round


class TrustRegion(Part):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup.batch)
        dz, du = setup.dz, setup.du
        self._late = bool(setup.bins)
        self.radius = self.keep("radius", du, fill=UNLIMITED)
        self.smallest = self.keep("smallest", du)  # 0 until it has begun
        # Who comes from a checkpoint that had no region, and goes on as it would have
        self.exempt = self.keep("exempt", dtype=torch.bool)
        self.centre = self.keep("centre", dz)  # of the sample
        self.sample = self.keep("sample", SAMPLES, dz)  # deviations from that, newest first
        self.sampled = self.keep("sampled")
        self.recent = self.keep("recent")  # the cost paid over the baseline's
        self.strikes = self.keep("strikes")  # a fading count of the rounds in which it was failing

    @property
    def serving(self) -> Tensor:
        """Who has lately paid so much less than the baseline that it may adopt their aim."""
        return self.recent < CLEARLY_BETTER

    @property
    def closed(self) -> Tensor:
        """Whose baseline as good as plays alone."""
        return (self.radius <= 2 * self.smallest).all(-1)

    def bound(self, action: Tensor, baseline: Tensor, strain: Tensor) -> Tensor:
        """`strain` is the share of its way to a limit that the baseline's feedback takes.

        A plant that needs nearly all of its actuator can be lost by any detour. That does not hold
        on the way to a new setpoint, where the cost is far below the baseline's.
        """
        headroom = ((1 - strain) / (1 - NEAR_LIMIT)).maximum(self.serving).clamp(0, 1)
        room = (action - baseline).abs() * headroom.unsqueeze(-1)
        radius = self.radius.minimum(room).where(self.smallest > 0, self.radius)
        return action.clamp(baseline - radius, baseline + radius)

    def points(self, z: Tensor) -> Tensor:
        """Where to read the cost: at `z`, at the centre, and at the sample. (points, batch, dz)"""
        centre = self.centre.where(self.sampled.unsqueeze(-1) > 0, z)
        return torch.cat([torch.stack([z, centre]), centre + self.sample.transpose(0, 1)])

    def begin(self, members: Tensor, probe_size: Tensor, known: Known) -> None:
        """With their first model, the region begins for those `members` who have a baseline."""
        first = (self.smallest[members] == 0) & (known.aided & ~self.exempt)[members, None]
        self.radius[members] = (FIRST * probe_size).where(first, self.radius[members])
        self.recent[members] += first[:, 0]
        self.smallest[members] += first * CLOSED * FIRST * probe_size

    def advance(self, payment: Payment, rounds: Tensor) -> None:
        """Widen or narrow on one round, of so many `rounds` that each member has played."""
        paid, at_centre, sampled = payment.costs[:, 0], payment.costs[:, 1], payment.costs[:, 2:]
        taken = torch.arange(SAMPLES, device=paid.device) < self.sampled.unsqueeze(-1)
        ratio = paid / ((sampled * taken).sum(-1) / self.sampled.clamp(min=1) + TINY)
        judged = payment.judged & (self.smallest[:, 0] > 0) & (self.sampled > 0)
        ratio = ratio.clamp(max=OUTLIER)
        change = (RATE * (ALLOWED - ratio)).clamp(min=-NARROWING).where(judged, 0.0)
        if self._late:
            change = change.minimum(LATE_WIDENING * (rounds.double() / YOUNG).clamp(min=1))
        failed = judged & (self.recent > ALLOWED)
        self.recent.lerp_(ratio.where(judged, self.recent), 1 / RECENT)
        change = change.clamp(min=0).where(self.recent < 1, change)  # savings pay for a bad round

        in_use = self.radius.minimum(SLACK * payment.demand.abs())
        radius = in_use.where(failed.unsqueeze(-1), self.radius) * change.exp().unsqueeze(-1)
        radius = radius.clamp(max=UNLIMITED).maximum(self.smallest)
        self.strikes.mul_(0.5 ** (1 / STRIKE_HALF_LIFE))
        self.strikes.add_(failed)
        self.radius.copy_(radius)

        # The centre only moves to where the cost is lower, so it cannot follow a loop that worsens.
        pull = torch.where(self.sampled > 0, (paid < at_centre) / CENTRE_WINDOW, 1.0)
        self.centre.lerp_(payment.z, pull.double().unsqueeze(-1))
        resampling = self.closed & payment.judged & (rounds % SPACING == 0)
        self._add_sample(payment.z, (self.sampled < SAMPLES) | resampling)

    def _add_sample(self, z: Tensor, chosen: Tensor) -> None:
        shifted = torch.cat([(z - self.centre).unsqueeze(1), self.sample[:, :-1]], 1)
        self.sample.copy_(shifted.where(chosen.view(-1, 1, 1), self.sample))
        self.sampled.add_(chosen).clamp_(max=SAMPLES)
