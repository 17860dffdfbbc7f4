"""The exploration stage: the warm-up, and the probes that follow it."""

import torch
from torch import Tensor

from ...._gradients import CostProbe
from ....nn.part import Part, restore
from ....nn.streams import RandomStream
from ...base import Transition
from ..common import LONGEST_EPOCH, Known, Progress, Setup
from ..model import Evidence, Model
from ..policy import Design
from .envelope import Envelope, StateEnvelope
from .held import HeldWarmUp
from .probes import Outlook, probe_root, steady_probe_root
from .quick import QuickWarmUp
from .scales import Scales, measure_scales
from .search import Search
from .warm_up import WATCH

# Until the cost's curvature has been read, it is guessed at this share of what the scales suggest:
# enough to design for where the cost is flat, and soon outweighed where it is not.
GUESSED_CURVATURE = 0.1
READINGS = 4  # rounds in which the cost is read at the right scale, even after a log
OVERRUN = 2  # probes stop when an epoch has lasted this many times longer than they were sized for


class ExplorationStage(Part):
    """Owns the warm-up and the probes. Hands on the next action's `probe`: (batch, du)."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup.batch)
        self._warm_up = (HeldWarmUp if setup.bins else QuickWarmUp)(self.batch, setup.dx, setup.du)
        self._envelope = (Envelope if setup.bins else StateEnvelope)(self.batch, setup.du)
        self._search, self._setup = Search(setup), setup
        self._stream = RandomStream(self.batch, setup.seed)
        self._horizon = self.keep("_horizon", fill=setup.horizon or 0)
        self._probes = self.keep("_probes", LONGEST_EPOCH + 1, setup.du)  # the last stays zero
        self._next = self.keep("_next", dtype=torch.int64)
        self.probe = self.keep("probe", setup.du)
        self._refresh()

    def _refresh(self) -> None:
        self._everyone = torch.arange(self.batch, device=self.probe.device)
        self.warming_up = bool(self._warm_up.waiting.any())
        self._all_sized = bool(self._warm_up.sized.all())

    @property
    def waiting(self) -> Tensor:
        """Who has no model yet."""
        return self._warm_up.waiting

    @property
    def scale(self) -> Tensor:
        """A typical size of each of (x, u)."""
        return self._warm_up.scale

    @property
    def last_moves(self) -> Tensor:
        """Of x, in the last two rounds of the warm-up."""
        return self._warm_up.seen[:, :3, : self._warm_up.dx].diff(dim=1)

    def survey(self, step: Transition, cost: CostProbe, known: Known) -> Scales | None:
        """Read the scales from the cost, while any member lacks them. Changes nothing."""
        if self._all_sized:
            return None
        seen = self._warm_up.with_round(step.u, step.x_next)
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
        warm_up, dx = self._warm_up, step.x.shape[-1]
        warm_up.observe(step.x, step.u, step.x_next)
        warm_up.advance(warm_up.waiting & warm_up.sized & ~blind, evidence)
        fresh, curvature = torch.zeros_like(warm_up.waiting), torch.zeros_like(self.scale)
        if scales is not None:
            fresh = warm_up.begin(scales, known)
            share = GUESSED_CURVATURE * scales.cost[:, None] / curvature.shape[-1]
            # An action with a linear price has a size but no curvature.
            curvature[:, :dx] = share / scales.length[:, :dx].square()
            self._refresh()
        warm_up.cap(known.probe_limit)
        active = warm_up.waiting & warm_up.sized
        members = active.nonzero()[:, 0]
        draws = self._stream.uniform(self.probe.shape[-1], members=members)
        self.probe[members] = warm_up.probe(members, draws, known)
        warm_up.logged.copy_(evidence.logged)
        ready = evidence.logged & (warm_up.rounds >= WATCH + READINGS)
        finished = active & (warm_up.finished(evidence) | ready)
        return Progress(active, warm_up.reading_width(), fresh, curvature, finished)

    def probe_root(
        self, members: Tensor, model: Model, design: Design, outlook: Outlook, known: Known
    ) -> Tensor:
        """R, of shape (members, du, du): the epoch's probes are R · N(0, I)."""
        if design.prospect is None:
            return steady_probe_root(design.loop, outlook, known.room[members])
        return probe_root(design.prospect, outlook, known.room[members])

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
        search, du = self._search, root.shape[-1]
        stalled = search.stalled(members, model, at_stake, pinned, played.unsqueeze(-1))
        worth = search.worth(design, at_stake, du).where(model.unproven | stalled, 0.0)
        size = self._warm_up.resume(members, worth, stalled, known).unsqueeze(1)
        searching = size * search.pattern(model, stalled, draws)
        left_alone = (pinned & search.well_known(model)).unsqueeze(1)
        ordinary = draws @ root.mT * (playing.unsqueeze(-1) & ~left_alone)
        self._probes[members, :-1] = ordinary + searching
        self._next[members] = 0
        waited = (self.waiting & ~self._warm_up.logged)[members]
        first, pole = members[waited], self._warm_up.pole
        self._envelope.begin(first, self.scale[first, -du:], played[waited], pole[first], known)
        self._envelope._refresh()
        self._warm_up.waiting[members] = False
        self._refresh()

    def _start_afresh(self, members: Tensor) -> None:
        """Send these members back to the warm-up."""
        fresh = ExplorationStage(self._setup._replace(batch=1))
        restore(self, fresh, members, keep=("_stream.", "_horizon"))
        self._refresh()

    def wants_a_look(self, pinned: Tensor, played: Tensor) -> Tensor:
        """Who has had an action `pinned` for so long that it may be time to try it."""
        return pinned & (played >= self._search.next_look[:, 0]) & ~self.waiting

    def confine(self, action: Tensor, inputs: Tensor, known: Known) -> Tensor:
        """Keep a young model's `action` near those that were tried."""
        if not self._envelope.active:
            return action
        return self._envelope.confine(action, inputs[:, : known.gain.shape[-1]], known)

    def prepare(self, u: Tensor, known: Known) -> None:
        """Move on to the epoch's next probe, after a round that played `u`."""
        self.probe.copy_(self._probes[self._everyone, self._next])
        self._next.add_(1).clamp_(max=LONGEST_EPOCH)
        if self._envelope.active:
            self._envelope.widen(u, known)
