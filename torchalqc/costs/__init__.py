"""Convex costs c(x, u), and schedules that change them from round to round.

A controller accepts any callable from (..., dx) and (..., du) to (...). These are conveniences.
"""

from .convexity import Counterexample, check_convexity
from .learned import Learned
from .neural import InputConvexNetwork
from .schedules import Drifting, Schedule, Setpoints, Switching
from .standard import Absolute, Cost, Deadband, Huber, Quadratic, Scaled, SoftLimits, Sum, Tracking

__all__ = [
    "Absolute",
    "Cost",
    "Counterexample",
    "Deadband",
    "Drifting",
    "Huber",
    "InputConvexNetwork",
    "Learned",
    "Quadratic",
    "Scaled",
    "Schedule",
    "Setpoints",
    "SoftLimits",
    "Sum",
    "Switching",
    "Tracking",
    "check_convexity",
]
