"""The controllers, and the baselines to measure them against."""

import os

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

# Until the new core is the default, this is how the scorecard and other scripts choose it.
if os.environ.get("TORCHALQC_CORE") == "new":
    from ._core import AdaptiveController  # type: ignore[assignment]
