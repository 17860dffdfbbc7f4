"""The controllers, and the baselines to measure them against."""

from .._warnings import ControlWarning, DivergenceWarning
from .adaptive import AdaptiveController, Estimate, Finding, RegressionMoments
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
    "Estimate",
    "ExploreThenCommit",
    "Finding",
    "FixedGain",
    "HiddenTransformLearner",
    "PID",
    "PaperController",
    "Record",
    "RegressionMoments",
    "Stabilized",
    "TrueModelGPC",
    "TrueModelLQR",
]
