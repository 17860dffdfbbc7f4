from .preview import Preview, at_knots
from .stage import Plan, PlannerStage

__all__ = ["Plan", "PlannerStage", "Preview", "at_knots"]
