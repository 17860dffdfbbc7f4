"""Optional dependencies."""

from importlib import import_module
from types import ModuleType

_REQUIREMENTS = {
    "plot": "matplotlib",
    "gym": "gymnasium",
    "dask": '"dask[distributed]"',
    "onnx": "onnx onnxscript onnxruntime",
    "tables": "pyarrow openpyxl",
}


def require(module: str, extra: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs the extra torchalqc[{extra}]: run `pip install {_REQUIREMENTS[extra]}`, "
            f'or `pip install ".[{extra}]"` in a clone of torchalqc'
        ) from error
