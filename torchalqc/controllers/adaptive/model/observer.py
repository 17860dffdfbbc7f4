"""A steady-state Kalman filter, which estimates a lost sensor from the others' surprises."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._linalg import TINY, apply, diagonal, eye_like, riccati_gain
from ....nn.part import Part

# A load moves the sensors as they have always moved together, which a filter for the noise would
# miss. So the data's covariance counts as a disturbance this many times as large as the noise.
LOAD_SIZE = 10.0
FLOOR = 1e-6  # of a signal's variance, since Riccati's equation needs some for each


class Observer(Part):
    def __init__(self, batch: int, dx: int, states: int) -> None:
        super().__init__(batch)
        self.lost = self.keep("lost", dx, dtype=torch.bool)  # the sensors that the gain is for
        self.gain = self.keep("gain", states, dx)

    def correction(self, innovation: Tensor, out: Tensor) -> Tensor:
        """To the next state, in a round in which these sensors are `out`."""
        applies = (out == self.lost).all(-1, keepdim=True)
        return apply(self.gain, innovation * ~out) * applies

    def design(self, members: Tensor, lost: Tensor, A: Tensor, noise: Tensor, data: Tensor) -> None:
        """For a state that starts with the measurements, and moves by `A` plus their `noise`.

        `data` is that state's covariance. The filter is the dual of a regulator.
        """
        states, dx = self.gain.shape[1:]
        data = data * (diagonal(noise) / (diagonal(data)[:, :dx] + TINY)).amin(-1).view(-1, 1, 1)
        disturbance = pad(noise + LOAD_SIZE * data[:, :dx, :dx], (0, states - dx, 0, states - dx))
        both = torch.cat([eye_like(A), eye_like(A)[:, :dx] * ~lost.unsqueeze(-1)], 1)
        weights = both @ disturbance @ both.mT
        floor = FLOOR * torch.cat([diagonal(data), diagonal(noise)], -1)
        diagonal(weights).add_(floor.where(floor > 0, 1.0 * (diagonal(weights) == 0)))
        gain = -riccati_gain((both @ A).mT, weights).mT
        gain[:, :dx] *= lost.unsqueeze(-1)  # the others are taken as they were read
        self.lost[members], self.gain[members] = lost, gain.nan_to_num(0, 0, 0)
