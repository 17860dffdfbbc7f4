from .preview import Preview
from .stage import Plan, PlannerStage

__all__ = ["Plan", "PlannerStage", "Preview"]
