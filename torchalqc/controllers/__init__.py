"""The controllers, and the baselines to measure them against."""

from .._warnings import ControlWarning, DivergenceWarning
from .adaptive import (
    AdaptiveController,
    ExplorationStage,
    Finding,
    HistoryModel,
    ModelStage,
    PlannerStage,
    PolicyStage,
    SafetyStage,
    StateModel,
)
from .baselines import AdaptiveLQR, ExploreThenCommit, FixedGain, TrueModelGPC, TrueModelLQR
from .hidden_transform import HiddenTransformLearner
from .learner import Record
from .paper import PaperController
from .pid import PID
from .stabilized import Stabilized

__all__ = [
    "AdaptiveController",
    "AdaptiveLQR",
    "ControlWarning",
    "DivergenceWarning",
    "ExplorationStage",
    "ExploreThenCommit",
    "Finding",
    "FixedGain",
    "HiddenTransformLearner",
    "HistoryModel",
    "ModelStage",
    "PID",
    "PaperController",
    "PlannerStage",
    "PolicyStage",
    "Record",
    "SafetyStage",
    "Stabilized",
    "StateModel",
    "TrueModelGPC",
    "TrueModelLQR",
]
