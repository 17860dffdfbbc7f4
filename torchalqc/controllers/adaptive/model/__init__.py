from ...logs import Log
from .fit import Model
from .history import AUTOMATIC, HistoryModel
from .stage import UNSTEADY, Evidence, Fit, ModelStage, Round, Surprise
from .state import StateModel

__all__ = [
    "AUTOMATIC",
    "UNSTEADY",
    "Evidence",
    "Fit",
    "HistoryModel",
    "Log",
    "Model",
    "ModelStage",
    "Round",
    "StateModel",
    "Surprise",
]
