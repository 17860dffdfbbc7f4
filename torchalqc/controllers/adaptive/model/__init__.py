from .fit import Model
from .stage import Evidence, ModelStage, Surprise

__all__ = ["Evidence", "Model", "ModelStage", "Surprise"]
