from .search import stake
from .stage import ExplorationStage

__all__ = ["ExplorationStage", "stake"]
