"""The default controller, which docs/method.md describes. Begin with `rounds.py`.

State is named tuples of tensors, and functions return new state. A learner's tensors lead with
(learners,), and a plant's with (learners, copies). A lone controller is (1, 1), a batch is (n, 1),
and `shared=True` is (1, n). Signals are rows, and so a matrix that a round applies acts from the
right.
"""

from .controller import AdaptiveController
from .estimators import Estimate, RegressionMoments
from .findings import Finding

__all__ = ["AdaptiveController", "Estimate", "Finding", "RegressionMoments"]
