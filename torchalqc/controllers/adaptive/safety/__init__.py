from .baseline import Baseline
from .readings import Screened
from .stage import SafetyStage
from .trust_region import Payment, TrustRegion

__all__ = ["Baseline", "Payment", "SafetyStage", "Screened", "TrustRegion"]
