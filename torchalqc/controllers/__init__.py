from .adaptive import AdaptiveController
from .paper import PaperController
from .stabilized import Stabilized
