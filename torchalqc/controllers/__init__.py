"""The controllers, and the baselines to measure them against."""

from .adaptive import AdaptiveController, ExplorationStage, ModelStage, PolicyStage, SafetyStage
from .adaptive.safety import DivergenceWarning
from .baselines import AdaptiveLQR, ExploreThenCommit, FixedGain, TrueModelGPC, TrueModelLQR
from .hidden_transform import HiddenTransformLearner
from .learner import Record
from .paper import PaperController
from .stabilized import Stabilized

__all__ = [
    "AdaptiveController",
    "AdaptiveLQR",
    "DivergenceWarning",
    "ExploreThenCommit",
    "ExplorationStage",
    "FixedGain",
    "ModelStage",
    "PolicyStage",
    "SafetyStage",
    "HiddenTransformLearner",
    "PaperController",
    "Record",
    "Stabilized",
    "TrueModelGPC",
    "TrueModelLQR",
]
