from .controller import AdaptiveController

__all__ = ["AdaptiveController"]
