from .design import Design, Prospect
from .loop import Loop
from .stage import Forecast, PolicyStage

__all__ = ["Design", "Forecast", "Loop", "PolicyStage", "Prospect"]
