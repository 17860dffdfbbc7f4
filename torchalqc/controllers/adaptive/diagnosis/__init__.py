from .findings import Finding
from .log import Diagnosis

__all__ = ["Diagnosis", "Finding"]
