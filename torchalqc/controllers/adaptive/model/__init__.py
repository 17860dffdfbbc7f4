from .fit import Model
from .history import AUTOMATIC, HistoryModel
from .log import Log
from .stage import Evidence, Fit, ModelStage, Round, Surprise
from .state import StateModel

__all__ = [
    "AUTOMATIC",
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
