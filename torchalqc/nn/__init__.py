"""The parts of the controllers. Each is an `nn.Module` with a leading batch axis."""

from .bank import ExpertBank
from .estimators import DoublingEpochs, NoiseEstimator, RidgeEstimator
from .policy import DisturbanceActionPolicy, observation_operator
from .selectors import BFPL, MultiplicativeWeights
from .state_map import TruncatedStateMap, unroll

__all__ = [
    "BFPL",
    "DisturbanceActionPolicy",
    "DoublingEpochs",
    "ExpertBank",
    "MultiplicativeWeights",
    "NoiseEstimator",
    "RidgeEstimator",
    "TruncatedStateMap",
    "observation_operator",
    "unroll",
]
