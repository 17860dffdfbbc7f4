"""The default controller's rare work: the warm-up, and the refit that begins each epoch."""

from torch import Tensor

from ..base import Transition
from .acting import Acting
from .common import Known, select
from .diagnosis import Diagnosis
from .exploration import stake
from .exploration.ramp import WATCH
from .exploration.scales import Scales
from .model import Fit
from .policy import Design

LOOK_BACK = WATCH + 3  # the round with two moves since the first readings, to judge those by
FEW_STEPS = 2.0  # of the experts, which the next few outweigh


class Refitting(Acting):
    clock: Tensor
    _diagnosis: Diagnosis
    _clock: int

    @property
    def _independent(self) -> bool:
        """Whether the stages have a member for each of a batch."""
        return self.batched and self.setup.batch == self.batch

    def _rounds(self) -> Tensor:
        return self.model_stage.rounds.unsqueeze(-1)

    def _refit(
        self, members: Tensor, state: Tensor, slope: Tensor, known: Known
    ) -> tuple[Fit, Design] | None:
        """Begin a new epoch for `members`, at `state`, near which the cost has this `slope`."""
        if not len(members):
            return None
        epoch = self.model_stage.end_epoch(members)
        fit = self._fit(members)
        design = self.policy_stage.design(members, fit.model, self._known)
        # The data of a plant that has diverged can overflow. Such a member keeps what it had.
        if not (sound := design.sound).all():
            members, epoch, fit, design = select((members, epoch, fit, design), sound)
        if not len(members):
            return None
        self._adopt(members, fit, design, epoch, state, slope, known)
        return fit, design

    def _fit(self, members: Tensor) -> Fit:
        preferred = self.policy_stage.preferred_point(members)
        return self.model_stage.fit(members, preferred, self.exploration_stage.scale[members])

    def _adopt(
        self,
        members: Tensor,
        fit: Fit,
        design: Design,
        epoch: Tensor,
        state: Tensor,
        slope: Tensor,
        known: Known,
    ) -> None:
        models, model = self.model_stage, fit.model
        models.adopt(members, fit)
        policy = self.policy_stage
        policy.adopt(members, model, design, state, models.drift(), known)
        # A model that has failed again and again has misled the experts too, and the slow ones
        # would not recover.
        refuted = self._trust_region.refuted[members]
        policy.experts._shorten_memory(members[refuted], FEW_STEPS)
        self.planner_stage.adopt(members, model, design, self.policy_stage.width[members])
        gap = state[members, : self.dx] - self.policy_stage._setpoint(members)
        at_stake = stake(design, gap, slope[members, : self.dx])
        self.exploration_stage.adopt(
            members,
            model,
            design,
            played=models.rounds[members],
            remembered=models.remembered[members],
            epoch=epoch,
            at_stake=at_stake,
            pinned=self._actuators.at_limit[members],
            known=known,
        )
        # A model that the cost keeps refuting is tested again, however sure of itself it is.
        self.exploration_stage._test_again(members[refuted & (at_stake[:, 0] > 0)], known)
        self.safety_stage.adopt(members, model, design, models.rounds[members], known)
        self._diagnosis.adopt(members, model, at_stake > 0, self._rounds()[members])
        models.keep_up(members, design.lacking & ~known.aided[members])

    def _prepare_policy(self) -> None:
        window = self.model_stage.window
        self.policy_stage.prepare(self.model_stage.noise(), None if window is None else window.rows)

    def _warm_up(
        self, step: Transition, scales: Scales | None, obeyed: Tensor, known: Known
    ) -> None:
        evidence = self.model_stage.evidence(self._clock, self.exploration_stage.waiting)
        blind = self.safety_stage.readings.blind(patient=bool(self.setup.bins))
        # Probes that are not applied do grow at first, since a relay may be rounding them away.
        blind |= ~obeyed & self.exploration_stage._ramp.overspent
        blind |= self._trust_region.too_dear(known.aided)
        progress = self.exploration_stage.warm_up(step, scales, evidence, blind, known)
        if self._clock == LOOK_BACK:
            moves = self.exploration_stage.last_moves
            self.model_stage.retract(self.safety_stage.readings.false_start(moves))
        self.policy_stage.take_scales(progress, step, self._known)
        self.model_stage.request_refit(progress.finished)

    def _start_afresh(self, members: Tensor) -> None:
        """Keep these members' data, and play the baseline until a new warm-up has led to a fit."""
        stages = self.policy_stage, self.planner_stage, self.exploration_stage, self.safety_stage
        for stage in stages:
            stage._start_afresh(members)
        self.model_stage._postpone_refit(members)
        rounds = self._rounds()[members]
        self._diagnosis.note("overflow", rounds > 0, rounds, rounds, members=members)
