from .readings import Screened
from .stage import SafetyStage

__all__ = ["SafetyStage", "Screened"]
