"""Weighs the copies' rows of data, so that one that diverges or is faulty spoils nothing."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._linalg import TINY, largest

WITNESSES = 63  # copies from which a median is taken, since a median of all would be slow
# Median absolute deviations from the other copies. Past the first a row's weight falls, which
# bounds its leverage. Past the second the copy is left out of the fit and of the means.
FAR, ASTRAY = 12.0, 40.0
# That deviation falls by at most this factor a round. Otherwise, once most copies had settled, each
# new episode would seem to be astray.
FADING = 0.999


class Weights(NamedTuple):
    rows: Tensor  # of each copy's row in the fit, from 0 to 1
    sound: Tensor  # who counts in the means
    typical_error: Tensor  # the median of the errors, in deviations
    spread: Tensor  # of the signals between the copies

    def mean(self, values: Tensor) -> Tensor:
        """Over the sound copies, as a batch of one."""
        share = self.sound.double() / self.sound.sum().clamp(min=1)
        return (share @ values).unsqueeze(0)


def weigh(signals: Tensor, spread: Tensor, errors: Tensor, gate: Tensor, usable: Tensor) -> Weights:
    """`signals` are each copy's x and its change, which had this `spread` a round ago. `errors` are
    those of the predictions, in deviations, of which a wild one is beyond the `gate`."""
    some = slice(None, None, -(-len(usable) // WITNESSES))

    def median(values: Tensor) -> Tensor:
        return values[some].where(usable[some].unsqueeze(-1), torch.nan).nanmedian(0).values

    deviation = (signals - median(signals)).abs()
    spread = median(deviation).fmax(FADING * spread)
    # Copies often start at the same point, and then only their first moves give a scale.
    levels, changes = spread.chunk(2)
    changes = changes.fmax(median(signals[:, len(changes) :].abs()))
    spread = torch.cat([levels.maximum(changes), changes])
    distance = largest(deviation / spread.where(spread > 0, torch.inf))
    error, sound = largest(errors), usable & (distance < ASTRAY)
    typical = median(error.unsqueeze(-1)).nan_to_num(0)
    # If all the copies are surprised at once, the plant has changed and no sensor is at fault.
    believed = sound & spread.any() & (error < gate * typical.clamp(min=1))
    return Weights(
        (FAR / (distance + TINY)).clamp(max=1).where(believed, 0.0), sound, typical, spread
    )
