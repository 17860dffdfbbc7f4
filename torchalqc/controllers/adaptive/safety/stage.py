"""The safety stage: whether to trust the model, and what to play when it is not trusted."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._linalg import TINY, apply, inner, largest
from ....nn.part import EVERYONE, Members, Part
from ..common import REVIEW, Known, Setup
from ..model import UNSTEADY, Model, Surprise
from ..policy import Design
from .handover import Handover
from .readings import Readings

ALARM = 12.0  # times the usual cost to go, which normal noise reaches under one round in 1,000
MISS = 9.0  # a round's squared noise over its usual size, three deviations out, counts as a miss
# An alarm needs so many misses in so many rounds. Through sensors, a new load takes several rounds
# to show in full.
STATE_MISSES, HISTORY_MISSES = (2, 3), (8, 9)
USUAL_WINDOW = 200  # rounds over which the usual cost is averaged
POINT_WINDOW = 50  # and the operating point: long enough to outlast the rounds before an alarm
OUTLIER = 4.0  # no round counts for more than this many times the usual in that average
# Rounds on the fallback after an alarm. They double with each recent alarm, up to a limit, and an
# alarm is half forgotten after some rounds.
SHORTEST_HOLD, MOST_DOUBLINGS, ALARM_HALF_LIFE = 16, 5, 500
# Divergence is a climb of the cost by this many doublings, in steps of at least and at most so
# many, so that one jump counts for little. A climb is forgotten over about a thousand rounds.
DIVERGED, SMALLEST_CLIMB, LARGEST_CLIMB, FADING = 20.0, 2.0, 8.0, 0.997
PROVEN_STABLE = 100  # rounds
LARGEST_EXPONENT = 1000  # of 2, in a float64


class Verdict(NamedTuple):
    """What to do about a costly round, for each member."""

    alarmed: Tensor  # the model is wrong, and the fallback takes over
    again: Tensor  # that also happened not long ago
    misled: Tensor  # the model was used where it had seen little, and this round corrects it


class SafetyStage(Part):
    """Owns the doubtful readings, the alarms and the fallback.

    The fallback is the user's own, or else the given gain about the last good operating point. It
    plays until there is a model, and while `holding` after an alarm.
    """

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup.batch)
        self._misses, self._rounds = HISTORY_MISSES if setup.bins else STATE_MISSES
        self.readings = Readings(setup.batch, setup.dx)
        self.handover = Handover(setup.batch, setup.du)
        self.trusted = self.keep("trusted", dtype=torch.bool)
        self.holding = self.keep("holding", dtype=torch.bool)
        self.diverging = self.keep("diverging", dtype=torch.bool)
        self._value = self.keep(
            "_value", setup.states, setup.states
        )  # the cost to go, over its forecast
        self._usual = self.keep("_usual", fill=1)  # its recent level
        self._unstable = self.keep("_unstable", dtype=torch.bool)
        self._hold = self.keep("_hold")  # rounds left
        self._alarms = self.keep("_alarms")  # recent ones
        self._shift = self.keep("_shift", setup.du)  # of the fallback, from the initial action
        self._point = self.keep("_point", setup.dx)  # the x about which the given gain plays
        self._milestone = self.keep("_milestone", 2)  # the cost and the move at the last climb
        self._climbed = self.keep("_climbed")
        self._refresh()

    def _refresh(self) -> None:
        self.all_trusted = bool(self.trusted.all())

    def guard(
        self, action: Tensor, inputs: Tensor, blind: Tensor | None, offered: bool, known: Known
    ) -> Tensor:
        """`action` for the members whose model is trusted, and the fallback's for the others.

        It also plays for those who are `blind`, since they have no past to act on. If the user has
        `offered` an action, that is the fallback, and plays until the model has earned its place.
        """
        if self.all_trusted and blind is None and not offered:
            return action
        fallback = self._baseline(inputs[:, : known.gain.shape[-1]], known)
        trusted = self.trusted if blind is None else self.trusted & ~blind
        guarded = action.where(trusted.unsqueeze(-1), fallback)
        if not offered:
            return guarded
        return self.handover.blend(action, guarded, trusted.unsqueeze(-1), known)

    def _baseline(self, x: Tensor, known: Known) -> Tensor:
        """The given gain's action about the operating point, or the user's fallback."""
        return apply(known.gain, x) + known.action + self._shift * ~self.handover.offered

    def _strain(self, x: Tensor, known: Known) -> Tensor:
        """The share of its way to a limit that the given gain's feedback takes at `x`."""
        rest, feedback = self._baseline(self._point, known), apply(known.gain, x - self._point)
        way = torch.where(feedback > 0, known.high - rest, rest - known.low)
        return (feedback.abs() / way.clamp(min=TINY)).amax(-1)

    def _take_over(self, members: Tensor, gain: Tensor) -> None:
        """At the operating point, the baseline of these members is now the initial action."""
        self._shift[members] = -apply(gain[members], self._point[members])

    def _distrust(self, members: Tensor) -> None:
        """Play the baseline until the next fit."""
        self.trusted[members], self._value[members], self._usual[members] = False, 0, 1
        self._refresh()

    def level(self, deviation: Tensor) -> Tensor:
        """The cost to go from a `deviation` of the state, over its forecast."""
        row = deviation.unsqueeze(1)
        return torch.bmm(row, self._value).mul_(row).sum((1, 2))

    def costly(self, level: Tensor) -> Tensor:
        """Whose round needs to be judged."""
        return level > ALARM * self._usual

    def judge(self, level: Tensor, surprise: Surprise, changed: Tensor, known: Known) -> Verdict:
        """Raise an alarm for whoever is costly because the model is wrong."""
        costly, (size, leverage, unsteady) = self.costly(level), surprise
        # A kick raises the cost too, but is one miss. A new load is many, but they are all alike.
        misses = (size > MISS * (1 + leverage))[:, -self._rounds :].sum(-1)
        alarmed = (
            costly & ((misses >= self._misses) & (unsteady > UNSTEADY) | changed) & self.trusted
        )
        misled = costly & (size[:, -1] > MISS) & (leverage[:, -1] > 1)
        verdict = Verdict(alarmed, self._alarms > 0.5, misled)
        hold = SHORTEST_HOLD * 2 ** self._alarms.clamp(max=MOST_DOUBLINGS)
        # With nothing to fall back on, only a new fit can help.
        held = alarmed & (known.aided | ~self._unstable)
        self._hold.copy_(hold.where(held, self._hold))
        self._alarms.add_(alarmed)
        self.holding.logical_or_(held)
        self.trusted.logical_and_(~held)
        self._refresh()
        return verdict

    def review(
        self, level: Tensor, cost: Tensor, move: Tensor, target: Tensor, known: Known
    ) -> Tensor:
        """Every REVIEW rounds: follow what is usual. Returns whose hold is over.

        `move` is this round's change of state, and `target` the z that the policy aims at. The
        baseline's operating point follows it, unless it is NaN.
        """
        rate, dx = REVIEW / USUAL_WINDOW, move.shape[-1]
        self._usual.lerp_(level.fmin(OUTLIER * self._usual), rate).clamp_(min=1)
        shift = target[:, -known.gain.shape[1] :] - apply(known.gain, target[:, :dx]).add_(
            known.action
        )
        following = self.trusted.unsqueeze(-1) & target.isfinite().all(-1, keepdim=True)
        for slow, latest in ((self._shift, shift), (self._point, target[:, :dx])):
            slow.copy_(slow.lerp(latest, REVIEW / POINT_WINDOW).where(following, slow))
        self._alarms.mul_(0.5 ** (REVIEW / ALARM_HALF_LIFE))
        self._count_climb(torch.stack([cost.abs(), largest(move)], -1))
        return self.holding & (self._hold.sub_(REVIEW) <= 0)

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

    def adopt(
        self, members: Tensor, model: Model, design: Design, played: Tensor, known: Known
    ) -> None:
        """Expect what `design` forecasts, and trust it unless a hold is still running."""
        loop = design.loop
        self.readings.adopt(members, model)
        self.handover.adopt(members, model, design)
        forecast = inner(loop.value, loop.covariance) + TINY
        self._value[members] = loop.value / forecast[:, None, None]
        # A hold ends if the plant needs a gain, unless it has long done without.
        self._hold[members] *= known.aided[members] | ~design.unstable | (played > PROVEN_STABLE)
        self._unstable[members] = design.unstable & (self._hold[members] <= 0)
        free = self._hold[members] <= 0
        self.trusted[members], self.holding[members] = free, ~free
        self._refresh()
