"""The default controller, and the stages that it is made of."""

from .controller import AdaptiveController
from .diagnosis import Finding
from .exploration import ExplorationStage
from .model import HistoryModel, ModelStage, StateModel
from .planner import PlannerStage
from .policy import PolicyStage
from .safety import SafetyStage

__all__ = [
    "AdaptiveController",
    "ExplorationStage",
    "Finding",
    "HistoryModel",
    "ModelStage",
    "PlannerStage",
    "StateModel",
    "PolicyStage",
    "SafetyStage",
]
