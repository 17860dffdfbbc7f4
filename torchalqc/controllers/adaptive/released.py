"""The names under which version 0.1 offered the default's parts."""

from operator import attrgetter
from typing import Any

from ..base import Controller


def _alias(path: str) -> Any:
    return property(attrgetter(path), doc=f"The part at `{path}`.")


class ReleasedNames(Controller):
    """Each name leads to the part that does that job."""

    policy = _alias("policy_stage.policy")
    experts = _alias("policy_stage.experts")
    selector = _alias("policy_stage.selector")
    curvature = _alias("policy_stage._cost_model")
    feedforward = saturation = _alias("policy_stage._paths")
    experience = _alias("model_stage._moments")
    disturbance = epochs = _alias("model_stage")
    warm_up = _alias("exploration_stage._ramp")
    stream = _alias("exploration_stage._stream")
    working = _alias("exploration_stage")
    watchdog = _alias("safety_stage")

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("policy", "experts", "selector"):
            setattr(self.policy_stage, name, value)
        else:
            super().__setattr__(name, value)
