"""Control an unknown linear plant under changing convex costs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.4.0"

# Names load on first use, so that `torchalqc --help` need not import torch.
_HOMES = {
    "AdaptiveController": "controllers",
    "PaperController": "controllers",
    "HiddenTransformLearner": "controllers",
    "Stabilized": "controllers",
    "BFPL": "nn",
    "LinearSystem": "plants",
    "load_plant": "plants",
    "Monitor": "experiments",
    "simulate": "experiments",
    "compare": "experiments",
    "sweep": "experiments",
}
_SUBMODULES = ("controllers", "costs", "experiments", "nn", "plants", "theory")
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from .controllers import AdaptiveController as AdaptiveController
    from .controllers import HiddenTransformLearner as HiddenTransformLearner
    from .controllers import PaperController as PaperController
    from .controllers import Stabilized as Stabilized
    from .experiments import Monitor as Monitor
    from .experiments import compare as compare
    from .experiments import simulate as simulate
    from .experiments import sweep as sweep
    from .nn import BFPL as BFPL
    from .plants import LinearSystem as LinearSystem
    from .plants import load_plant as load_plant


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    if name in _SUBMODULES:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*_HOMES, *_SUBMODULES, "__version__"]
