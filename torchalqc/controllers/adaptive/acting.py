"""How the default controller puts its action together. Nothing here changes any state."""

from typing import NamedTuple

from torch import Tensor

from .actuators import Actuators
from .common import Known, Setup
from .exploration import ExplorationStage
from .model import ModelStage
from .model.window import Window
from .planner import PlannerStage
from .policy import PolicyStage
from .released import ReleasedNames
from .safety import Baseline, SafetyStage, TrustRegion

OBEYED = 0.25  # of a typical move: an action that is applied this nearly as asked was only rounded


class Decision(NamedTuple):
    action: Tensor
    unprobed: Tensor  # what was wanted before the probe, within the limits
    baseline: Tensor
    demand: Tensor  # the radius that the trust region would need, to let it through


class Acting(ReleasedNames):
    setup: Setup
    model_stage: ModelStage
    policy_stage: PolicyStage
    planner_stage: PlannerStage
    exploration_stage: ExplorationStage
    safety_stage: SafetyStage
    _actuators: Actuators
    _known: Known

    @property
    def _baseline(self) -> Baseline:
        return self.safety_stage.handover

    @property
    def _trust_region(self) -> TrustRegion:
        return self.safety_stage._region

    def _own_action(self, inputs: Tensor) -> Tensor:
        return self.planner_stage.action(self.policy_stage.action(inputs), inputs)

    def _decide(self, inputs: Tensor, offered: bool) -> Decision:
        """u = baseline + clip(learned action + probe − baseline, ±radius), within the limits."""
        safety, actuators = self.safety_stage, self._actuators
        known = self._baseline.stand_in(self._known) if offered else self._known
        baseline = self._baseline.action(inputs[:, : self.dx], offered, known)
        learned = self.exploration_stage.confine(self._own_action(inputs), inputs, known)
        learned = learned.where(learned.isfinite(), baseline)
        probe = self.exploration_stage.probe.clamp(-known.probe_limit, known.probe_limit)
        blind = self.model_stage.blind
        if actuators.any_restarting or safety.readings.watchful:
            idle = self._leaves_it_to_the_baseline(offered)
            blind, probe = idle if blind is None else blind | idle, probe * ~idle.unsqueeze(-1)
        # The limits come before the probe, or an action far past one would never be probed.
        wanted = safety.guard(learned, inputs, blind, offered, known).clamp(self._low, self._high)
        bounded = self._trust_region.bound(
            wanted + probe - baseline,
            trusted=safety.trusted,
            probe_size=self.exploration_stage.scale[:, self.dx :],
            strain=self._baseline.strain(baseline, known),
            drag=self._baseline.drag(baseline) if offered else None,
        )
        action = self._within_limits(baseline + bounded.deviation, self.model_stage.window)
        return Decision(action, wanted, baseline, bounded.demand)

    def _within_limits(self, action: Tensor, window: Window | None) -> Tensor:
        """Clip `action` in place, to the rate limits and then to the limits."""
        if self._known.rate_limited and window is not None:
            last = window.action
            if window.any_empty:  # a gain's offset that lies past the limits was never in force
                inside = (last >= self.given.low) & (last <= self.given.high)
                last = last.where(inside, window.before(action))
            self._actuators.limit_rate(action, last, self.dtype)
        return action.clamp_(self._low, self._high)

    def _leaves_it_to_the_baseline(self, offered: bool) -> Tensor:
        """Who has lost every sensor, or is in the first round after a restart that knows the
        action in force."""
        safety, actuators = self.safety_stage, self._actuators
        from_fallback = actuators.restarting & self._baseline.offered[:, 0] & offered
        return safety.readings.all_out | actuators.told | from_fallback

    def _overridden(self, applied: Tensor, asked: Tensor) -> Tensor:
        """Which actions something else has set, such as an operator or an interlock."""
        rounding = self._known.resolution * asked.abs()
        typical = self.exploration_stage.scale[:, self.dx :]
        return (applied - asked).abs() > rounding + OBEYED * typical
