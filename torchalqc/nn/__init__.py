"""The parts of the controllers. Each is an `nn.Module` with a leading batch axis."""

from .bank import ExpertBank
from .decision_sets import Ball, Box, DecisionSet, Projection, Simplex
from .estimators import DoublingEpochs, NoiseEstimator, RidgeEstimator
from .minimum import MinimumLearner
from .policy import DisturbanceActionPolicy, observation_operator
from .selectors import BFPL, MultiplicativeWeights
from .state_map import TruncatedStateMap, unroll

__all__ = [
    "BFPL",
    "Ball",
    "Box",
    "DecisionSet",
    "DisturbanceActionPolicy",
    "DoublingEpochs",
    "ExpertBank",
    "MinimumLearner",
    "MultiplicativeWeights",
    "NoiseEstimator",
    "Projection",
    "RidgeEstimator",
    "Simplex",
    "TruncatedStateMap",
    "observation_operator",
    "unroll",
]
