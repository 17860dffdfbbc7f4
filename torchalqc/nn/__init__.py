"""The parts of the controllers. Each is an `nn.Module` with a leading batch axis."""

from .bank import ExpertBank
from .closed_loop import ClosedLoopStateMap
from .decision_sets import Ball, Box, DecisionSet, Projection, Simplex
from .estimators import DoublingEpochs, NoiseEstimator, RidgeEstimator
from .frozen import FrozenPolicy
from .minimum import MinimumLearner
from .newton_experts import NewtonExperts
from .planner import Plan, Planner
from .policy import DisturbanceActionPolicy, observation_operator
from .selectors import BFPL, MultiplicativeWeights, TrackingBFPL
from .state_map import TruncatedStateMap, unroll

__all__ = [
    "BFPL",
    "Ball",
    "Box",
    "ClosedLoopStateMap",
    "DecisionSet",
    "DisturbanceActionPolicy",
    "DoublingEpochs",
    "ExpertBank",
    "FrozenPolicy",
    "MinimumLearner",
    "MultiplicativeWeights",
    "NewtonExperts",
    "NoiseEstimator",
    "Plan",
    "Planner",
    "Projection",
    "RidgeEstimator",
    "Simplex",
    "TrackingBFPL",
    "TruncatedStateMap",
    "observation_operator",
    "unroll",
]
