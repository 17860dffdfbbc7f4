"""The controllers, and the baselines to measure them against."""

from .adaptive import AdaptiveController
from .adaptive.watchdog import DivergenceWarning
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
    "FixedGain",
    "HiddenTransformLearner",
    "PaperController",
    "Record",
    "Stabilized",
    "TrueModelGPC",
    "TrueModelLQR",
]
