"""The safety stage: whether to trust the model, and what to play when it is not trusted."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._linalg import TINY, inner, largest
from ....nn.part import EVERYONE, Members, Part
from ..common import REVIEW, Known, Setup
from ..model import UNSTEADY, Model, Surprise
from ..policy import Design
from .baseline import Baseline
from .readings import Readings
from .trust_region import TrustRegion

MISS = 9.0  # a round's squared noise over its usual size, three deviations out, counts as a miss
# An alarm needs so many misses in so many rounds. Through sensors, a new load takes several rounds
# to show in full.
STATE_MISSES, HISTORY_MISSES = (2, 3), (8, 9)
# Misses whose square grows by this factor in six rounds are a divergence, which cannot wait to be
# explained. Through sensors an upset takes that long to show in full.
GROWTH, LATE_GROWTH = 4.0, 100.0
USUAL_WINDOW = 200  # rounds over which the usual cost is averaged
OUTLIER = 4.0  # no round counts for more than this many times the usual in that average
# Divergence is a climb of the cost by this many doublings, in steps of at least and at most so
# many, so that one jump counts for little. A climb is forgotten over about a thousand rounds.
DIVERGED, SMALLEST_CLIMB, LARGEST_CLIMB, FADING = 20.0, 2.0, 8.0, 0.997
PROVEN_STABLE = 100  # rounds, after which a fit that seems unstable does not reopen the region
LARGEST_EXPONENT = 1000  # of 2, in a float64


class Verdict(NamedTuple):
    """What to do about a costly round, for each member."""

    alarmed: Tensor  # the model is wrong, and the fallback takes over
    again: Tensor  # that also happened not long ago
    misled: Tensor  # the model was used where it had seen little, and this round corrects it


class SafetyStage(Part):
    """Owns the screening of readings, the alarms, the baseline and the trust region about it.

    The baseline is the user's fallback, or else the given gain about the last good operating point.
    It plays until there is a model, and while `holding`, which is while the region is closed.
    """

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup.batch)
        self._late, self._alarm = bool(setup.bins), setup.tuning.alarm
        self._misses, self._rounds = HISTORY_MISSES if self._late else STATE_MISSES
        self.readings = Readings(setup.batch, setup.dx, setup.tuning)
        self.handover = Baseline(setup.batch, setup.du)
        self._region = TrustRegion(setup)
        self.trusted = self.keep("trusted", dtype=torch.bool)
        self.holding = self.keep("holding", dtype=torch.bool)
        self.diverging = self.keep("diverging", dtype=torch.bool)
        # The cost to go, over its forecast
        self._value = self.keep("_value", setup.states, setup.states)
        self._usual = self.keep("_usual", fill=1)  # its recent level
        self._unstable = self.keep("_unstable", dtype=torch.bool)  # with no baseline to hold it
        self._milestone = self.keep("_milestone", 2)  # the cost and the move at the last climb
        self._climbed = self.keep("_climbed")

    @property
    def all_trusted(self) -> bool:
        return bool(self.trusted.all())

    def guard(
        self, action: Tensor, inputs: Tensor, blind: Tensor | None, offered: bool, known: Known
    ) -> Tensor:
        """`action` for the members whose model is trusted, and the baseline's for the others.

        That also plays for those who are `blind`, since they have no past to act on. If the user
        has `offered` a fallback, that is the baseline.
        """
        baseline = self.handover.action(inputs[:, : known.gain.shape[-1]], offered, known)
        trusted = self.trusted if blind is None else self.trusted & ~blind
        return action.where(trusted.unsqueeze(-1), baseline)

    def _close(self, chosen: Tensor) -> None:
        self._region.close(chosen)
        self.holding.logical_or_(chosen)
        self.trusted.logical_and_(~chosen)

    def _start_afresh(self, members: Tensor) -> None:
        """Play the baseline until the next fit, and begin the region again then."""
        self.trusted[members], self._value[members], self._usual[members] = False, 0, 1
        self.holding[members] = False
        self._region.radius[members], self._region.smallest[members] = 0, 0

    def level(self, deviation: Tensor) -> Tensor:
        """The cost to go from a `deviation` of the state, over its forecast."""
        row = deviation.unsqueeze(1)
        return torch.bmm(row, self._value).mul_(row).sum((1, 2))

    def costly(self, level: Tensor) -> Tensor:
        """Whose round needs to be judged."""
        return level > self._alarm * self._usual

    def _allowing_for(self, surprise: Surprise, undecided: Tensor) -> Surprise:
        """A model that has served well is given time to explain an upset, unless that grows."""
        first, _, last = (part.amax(-1) for part in surprise.size.chunk(3, -1))
        growing = (first > MISS) & (last > (LATE_GROWTH if self._late else GROWTH) * first)
        patient = undecided & self._region.proven & ~growing
        return surprise._replace(unsteady=surprise.unsteady * ~patient)

    def judge(self, level: Tensor, surprise: Surprise, changed: Tensor, known: Known) -> Verdict:
        """Raise an alarm for whoever is costly because the model is wrong."""
        costly, (size, leverage, unsteady) = self.costly(level), surprise
        # A kick raises the cost too, but is one miss. A new load is many, but they are all alike.
        missed = size > MISS * (1 + leverage)
        misses = missed[:, -self._rounds :].sum(-1)
        alarmed = (
            costly & ((misses >= self._misses) & (unsteady > UNSTEADY) | changed) & self.trusted
        )
        misled = costly & (size[:, -1] > MISS) & (leverage[:, -1] > 1)
        verdict = Verdict(alarmed, self._region.discredited, misled)
        self._region.correct(costly & missed[:, -1] & ~self._unstable | alarmed)
        # A wrong model is refitted, but plays on if it pays far less than the baseline would.
        self._close(alarmed & ~self._region.clearly_better)
        return verdict

    def review(
        self, level: Tensor, cost: Tensor, move: Tensor, target: Tensor, known: Known
    ) -> Tensor:
        """Every REVIEW rounds: follow what is usual. Returns whose model is to be refitted,
        since their hold is over, or has begun again.

        `move` is this round's change of state, and `target` the z that the policy aims at. The
        baseline's operating point follows it while that serves.
        """
        region = self._region
        self._usual.lerp_(level.fmin(OUTLIER * self._usual), REVIEW / USUAL_WINDOW).clamp_(min=1)
        following = self.trusted & region.serving(known.aided)
        self.handover.follow(target, following, region.radius, known)
        self._count_climb(torch.stack([cost.abs(), largest(move)], -1))
        self._close(closing := region.review())
        # A gain that acted on an untried or failed model's predictions would not be the user's own.
        unreliable = region.discredited | region.untried
        self.readings.credulous.copy_((unreliable & known.has_gain).unsqueeze(-1))
        return self.holding & (region.rest == 0) | closing & region.refuted

    def _count_climb(self, now: Tensor) -> None:
        """Count how far the cost and the state's moves have climbed together."""
        unset = self._milestone.amin(-1) == 0
        cost, move = (now / self._milestone).log2_().unbind(-1)
        # A new setpoint raises the cost but not the moves. A quadratic cost climbs twice as fast.
        cost = cost.minimum(2 * move)
        climbing = (cost > SMALLEST_CLIMB) & ~unset
        self._climbed.mul_(FADING).add_(cost.clamp_(max=LARGEST_CLIMB).where(climbing, 0.0))
        renewed = (climbing | unset).unsqueeze(-1)
        torch.where(renewed, now, self._milestone * FADING, out=self._milestone)
        torch.gt(self._climbed, DIVERGED, out=self.diverging)

    def climb(self) -> Tensor:
        """The factor by which the cost has climbed."""
        return self._climbed.clamp(max=LARGEST_EXPONENT).exp2()

    def reset(self, members: Members = EVERYONE) -> None:
        """A new episode is no part of a climb."""
        self._climbed[members], self.diverging[members] = 0, False
        self.readings.reset(members)
        self._region.yardstick.start_from_here(members)

    def adopt(
        self, members: Tensor, model: Model, design: Design, played: Tensor, known: Known
    ) -> None:
        """Expect what `design` forecasts, and trust it unless the region is still closed."""
        loop, region, aided = design.loop, self._region, known.aided[members]
        self.readings.adopt(members, model)
        forecast = inner(loop.value, loop.covariance) + TINY
        self._value[members] = loop.value / forecast[:, None, None]

        # A plant that needs a gain cannot wait for the region, unless it has long done without.
        proven = self.holding[members] & (region.rest[members] > 0) & (played > PROVEN_STABLE)
        self._unstable[members] = unstable = design.unstable & ~aided & ~proven
        region.rest[members] *= ~unstable
        region.adopt(members, informed=~model.unproven.all(-1), pole=design.pole * ~aided)
        held = self.holding[members]
        self.holding[members] = holding = region.rest[members] > 0
        self.trusted[members] = trusted = ~holding & self._fit_to_play(members, model, aided)
        du, dz = loop.gain.shape[1], design.weights.shape[-1]
        # With no feedback of the user's, all of an action's spread in the data was a trial of it.
        size = model.scale[:, -du:].maximum(model.std[:, dz - du : dz] * ~aided.unsqueeze(-1))
        first = trusted & ~region.begun[members]
        region.open(members[first], size[first], known)
        # With no feedback the plant may have drifted while the baseline had it.
        region.yardstick.start_from_here(members[(first | held & ~holding) & ~aided])
        region.make_room(members[~aided], model.scale[~aided, -du:], size[~aided])
        # Neither a young model of a long window nor one that has failed forecasts anything of use.
        # One that sees no effect of the actions may be counting our own probes as noise.
        if not self._late:
            credible = (first | region.informed[members]) & ~region.discredited[members]
            region.yardstick.expect(members, design.prospect.cost * credible)

    def _fit_to_play(self, members: Tensor, model: Model, aided: Tensor) -> Tensor:
        """Whether `model` knows enough to relieve the user's gain or fallback."""
        clueless = self.handover.offered[members, 0] & model.unproven.all(-1)
        # A fit of a long window is mostly its prior until it has a row for each coefficient.
        unripe = (model.rounds < model.error_root.shape[-2]) & ~self._region.begun[members]
        return ~clueless & ~(unripe & aided & self._late)
