"""The exploration stage. Probes spend a share of the cost being paid, while they can still teach.

Until an action's effect has shown, its probes follow a ramp (`ramp.py`). From then on they are
white noise, as large as a better gain would pay back (`budget.py`).
"""

import torch
from torch import Tensor

from ...._gradients import CostProbe
from ....nn.part import Part, restore
from ....nn.streams import RandomStream
from ...base import Transition
from ..common import LONGEST_EPOCH, Known, Progress, Setup
from ..model import Evidence, Model
from ..policy import Design
from . import budget
from .budget import Outlook
from .ramp import WATCH, Ramp
from .scales import Scales, measure_scales

# Until the cost's curvature has been read, it is guessed at this share of what the scales suggest:
# enough to design for where the cost is flat, and soon outweighed where it is not.
GUESSED_CURVATURE = 0.1
READINGS = 4  # rounds in which the cost is read at the right scale, even after a log
OVERRUN = 2  # probes stop when an epoch has lasted this many times longer than they were sized for
# An action at a limit may well belong there. It is looked at after so many rounds, and counts as
# stuck if the cost of the distance from the target has not fallen below this share since.
LOOK, STUCK = 32, 0.95
WORSE = 1.5  # if it has risen by this factor, earlier probes have confirmed nothing


class ExplorationStage(Part):
    """Owns the warm-up and the probes. Hands on the next action's `probe`: (batch, du)."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup.batch)
        self._setup, self._ramp = setup, Ramp(setup)
        self._stream = RandomStream(self.batch, setup.seed)
        self._horizon = self.keep("_horizon", fill=setup.horizon or 0)
        self._probes = self.keep("_probes", LONGEST_EPOCH + 1, setup.du)  # the last stays zero
        self._next = self.keep("_next", dtype=torch.int64)
        self._fitted = self.keep("_fitted")  # the round of the last fit
        self._effects = self.keep("_effects", setup.du)  # the χ² of each action's, then
        # Probes have shown that the action belongs at its limit.
        self._confirmed = self.keep("_confirmed", setup.du, dtype=torch.bool)
        # With an action at a limit: at the last fit, or when that was confirmed
        self._stake = self.keep("_stake", 1)
        self.probe = self.keep("probe", setup.du)
        self._refresh()

    def _refresh(self) -> None:
        self._everyone = torch.arange(self.batch, device=self.probe.device)
        self.warming_up = bool(self._ramp.waiting.any())
        self._reading_due = bool(self._ramp.reading_due.any())
        self._on_the_ramp = self._ramp.share.any(-1).nonzero()[:, 0]

    @property
    def waiting(self) -> Tensor:
        """Who has no model yet."""
        return self._ramp.waiting

    @property
    def scale(self) -> Tensor:
        """A typical size of each of (x, u)."""
        return self._ramp.scale

    @property
    def last_moves(self) -> Tensor:
        """Of x, in the last two rounds of the warm-up."""
        return self._ramp.seen[:, :3, : self._ramp.dx].diff(dim=1)

    def survey(self, step: Transition, cost: CostProbe, known: Known) -> Scales | None:
        """Read the scales from the cost, if any member is due to. Changes nothing."""
        if not self._reading_due:
            return None
        seen = self._ramp.with_round(step.u, step.x_next)
        return measure_scales(cost, seen, known.low, known.high)

    def warm_up(
        self,
        step: Transition,
        scales: Scales | None,
        evidence: Evidence,
        blind: Tensor,
        known: Known,
    ) -> Progress:
        """Take in a round, and draw the next probe of each member that has no model yet.

        The probes of those who are `blind` to their effect stay as they are.
        """
        ramp, dx, due = self._ramp, step.x.shape[-1], self._ramp.reading_due
        ramp.observe(step.x, step.u, step.x_next)
        fresh, curvature = torch.zeros_like(ramp.waiting), torch.zeros_like(self.scale)
        if scales is not None:
            ramp.read(scales, due, known)
            fresh = ramp.begin(scales, known)
            share = GUESSED_CURVATURE * scales.cost[:, None] / curvature.shape[-1]
            # An action whose cost is linear has a size but no curvature.
            curvature[:, :dx] = share / scales.length[:, :dx].square()
        active = ramp.waiting & ramp.sized
        ramp.advance(active & ~blind, fresh, evidence, known)
        members = active.nonzero()[:, 0]
        self.probe[members] = self._ramp_probe(members, known)
        self._refresh()
        ready = evidence.logged & (ramp.rounds >= WATCH + READINGS)
        finished = active & (ramp.finished(evidence) | ready)
        return Progress(active, ramp.reading_width(known), fresh, curvature, finished)

    def _ramp_probe(self, members: Tensor, known: Known) -> Tensor:
        draws = self._stream.uniform(self.probe.shape[-1], members=members)
        return self._ramp.probe(members, draws, known)

    def probe_root(
        self, members: Tensor, model: Model, design: Design, outlook: Outlook, known: Known
    ) -> Tensor:
        """R, of shape (members, du, du): the epoch's probes are R · N(0, I)."""
        return budget.probe_root(design.prospect, outlook, known.room[members], self._setup.tuning)

    def adopt(
        self,
        members: Tensor,
        model: Model,
        design: Design,
        *,
        played: Tensor,
        remembered: Tensor,
        epoch: Tensor,
        at_stake: Tensor,
        pinned: Tensor,
        known: Known,
    ) -> None:
        """Draw the probes of an epoch that is expected to last `epoch` rounds.

        `at_stake` is what it costs a round that x is far from where it should be, and `pinned`
        marks the actions that stay at a limit.
        """
        outlook = Outlook(played, self._horizon[members], remembered, epoch)
        root = self.probe_root(members, model, design, outlook, known)
        playing = torch.arange(LONGEST_EPOCH, device=root.device) < OVERRUN * epoch[:, None]
        draws = self._stream.normal(LONGEST_EPOCH, root.shape[-1], members=members)
        # An action at a limit gets none of these probes, since the fit says that it belongs there.
        self._probes[members, :-1] = draws @ root.mT * (playing[..., None] & ~pinned[:, None])
        self._next[members] = 0

        before = self._stake[members]
        stuck = pinned & (before > 0) & (at_stake > STUCK * before)
        # Probes that have made a proven effect plainer still have nothing more to teach.
        plainer = (self._ramp.share[members] > 0) & (model.effects > self._effects[members])
        confirmed = (self._confirmed[members] | plainer) & pinned & ~model.unproven
        confirmed &= ~(stuck & (at_stake > WORSE * before))
        self._confirmed[members], self._effects[members] = confirmed, model.effects
        uncertainty = budget.uncertainty(model, stuck & ~confirmed)
        elapsed = (played - self._fitted[members]).unsqueeze(-1)
        self._ramp.note(members, model.effects)
        self._ramp.calm_down(members[(design.pole == 0) & ~model.unproven.any(-1)], known)
        affordable = budget.affordable(design, self._setup.tuning.stake_share * at_stake)
        self._ramp.resume(members, affordable, uncertainty, elapsed, known)
        # The stake at a confirmation is kept, so that a slow climb undoes it as a sudden one does.
        kept = confirmed.any(-1, keepdim=True) & (before > 0)
        self._stake[members] = before.where(kept, at_stake) * pinned.any(-1, keepdim=True)
        self._fitted[members] = played.double()
        self._refresh()

    def _test_again(self, members: Tensor, known: Known) -> None:
        """Play the ramp's probes in this epoch, whatever the model is sure of."""
        self._ramp.repeat(members, known)
        self._refresh()

    def _start_afresh(self, members: Tensor) -> None:
        """Send these members back to the warm-up."""
        fresh = ExplorationStage(self._setup._replace(batch=1))
        restore(self, fresh, members, keep=("_stream.", "_horizon"))
        self._refresh()

    def wants_a_look(self, pinned: Tensor, played: Tensor) -> Tensor:
        """Who has had an action `pinned` for so long that it may be time to try it."""
        unsure = ((self._effects < budget.WELL_KNOWN) & ~self._confirmed).any(-1)
        return pinned & unsure & (played >= self._fitted + LOOK)

    def confine(self, action: Tensor, inputs: Tensor, known: Known) -> Tensor:
        """`action` as it is. The trust region keeps a young model near the actions tried."""
        return action

    def prepare(self, u: Tensor, known: Known) -> None:
        """Move on to the epoch's next probe, after a round that played `u`."""
        self.probe.copy_(self._probes[self._everyone, self._next])
        self._next.add_(1).clamp_(max=LONGEST_EPOCH)
        if len(self._on_the_ramp):
            self.probe[self._on_the_ramp] += self._ramp_probe(self._on_the_ramp, known)
