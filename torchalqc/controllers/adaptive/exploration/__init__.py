from .budget import stake
from .stage import ExplorationStage

__all__ = ["ExplorationStage", "stake"]
