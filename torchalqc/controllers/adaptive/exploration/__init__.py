from .stage import ExplorationStage

__all__ = ["ExplorationStage"]
