from .design import Design
from .stage import Forecast, PolicyStage

__all__ = ["Design", "Forecast", "PolicyStage"]
