"""The default controller, and the stages that it is made of."""

from .controller import AdaptiveController
from .exploration import ExplorationStage
from .model import ModelStage
from .policy import PolicyStage
from .safety import SafetyStage

__all__ = ["AdaptiveController", "ExplorationStage", "ModelStage", "PolicyStage", "SafetyStage"]
