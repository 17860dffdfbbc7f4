"""Whether the design is cheaper than the user's K0 by more than the fit's error can explain."""

import torch
from torch import Tensor

from ..._linalg import eye_like, inner, lyapunov
from .riccati import DISCOUNT, DOUBLINGS, Problem, Solution

CONVINCING = 1.0  # standard errors that are taken off the saving
# A gain whose own cost has this relative standard error may well be unstable. Then no saving on the
# noise is assured, and only a far setpoint can be worth the risk.
RISKY = 0.5


def assured_saving(
    problem: Problem, best: Solution, given: Tensor, source: Tensor, noise: Tensor, doubt: Tensor
) -> Tensor:
    """What the `best` gain saves in a round over the `given` one, less the fit's error in that.

    Both gains give the move. `source` is the covariance of what enters the state in a round. The
    coefficients err with the covariance `doubt` ⊗ `noise`, and to first order an error D changes a
    gain's cost by 2 tr(Dᵀ Eᵀ P L X Φᵀ), where L is its closed loop, X the covariance of its state,
    E the noise's entry, and Φ the map from the state to the features.
    """
    system = problem.system
    features = eye_like(source) + system.move @ torch.stack([best.gain, given])
    loops = system.transition @ features
    stage = features[1].mT @ problem.cost @ features[1] + given.mT @ problem.move_weight @ given
    sums = lyapunov(
        DISCOUNT**0.5 * torch.cat([loops, loops[1:].mT]),
        torch.stack([source, source, stage]),
        DOUBLINGS,
    )
    covariances, values = sums[:2], torch.stack([best.value, sums[2]])
    costs = inner(values, source)

    slopes = 2 * system.noise.mT @ values @ loops @ covariances @ features.mT
    of_best, of_given = slopes / costs[..., None, None]
    relative = torch.stack([of_best, of_given - of_best])
    own_error, error = inner(noise @ relative, relative @ doubt).clamp(min=0).sqrt()
    # The sums overflow only if the given gain cannot hold the fitted plant.
    saving = (costs[1] / (1 + CONVINCING * error) - costs[0]).nan_to_num(torch.inf)
    risk = (own_error / RISKY) ** 4
    return (saving.minimum(costs[0]) - risk * costs[0]).nan_to_num(-torch.inf, neginf=-torch.inf)
