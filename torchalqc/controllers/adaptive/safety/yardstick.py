"""What the baseline would pay in this round, worked out with no model.

It is this round's cost function, read at a sample of the points that the baseline has led to. A new
setpoint or new weights raise that as they raise the cost really paid, and so are not held against
the controller.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._linalg import TINY
from ....nn.part import Members, Part

SAMPLES, SPACING = 16, 2  # of the baseline's points, and the rounds between new ones
CENTRE_WINDOW = 8  # rounds in which the sample follows the plant to a new setpoint
# The yardstick is at least this share of its own mean over so many rounds. A loss that is small
# beside what the loop pays for its setpoints is not worth giving up control for.
LEAST_SHARE, MEAN_WINDOW = 0.5, 500
# A plant that starts at rest has not yet strayed as far as it will. So that mean starts at a
# multiple of the first model's forecast, though at no more than a multiple of the sample's cost.
FORECASTS, MOST_SAMPLES = 2.5, 16.0
FAR = 0.8  # of the sample's cost: if its centre costs this much, the plant is far from its target


class Comparison(NamedTuple):
    ratio: Tensor  # the cost paid over the baseline's
    far: Tensor  # the plant is far from where the cost is least
    approaching: Tensor  # and it is getting nearer


class Yardstick(Part):
    def __init__(self, batch: int, dz: int) -> None:
        super().__init__(batch)
        self.centre = self.keep("centre", dz)  # where the loop has lately cost least
        self.placed = self.keep("placed", 1, dtype=torch.bool)  # or else it jumps to the next point
        self.sample = self.keep("sample", SAMPLES, dz)  # deviations from that, newest first
        self.sampled = self.keep("sampled")
        self.latest = self.keep("latest")  # cost of the sample
        self.mean = self.keep("mean")

    def points(self, z: Tensor) -> Tensor:
        """Where to read the cost: at `z`, at the centre, and at the sample. (points, batch, dz)"""
        centre = self.centre.where(self.placed, z)
        return torch.cat([torch.stack([z, centre]), centre + self.sample.transpose(0, 1)])

    def start_from_here(self, members: Members) -> None:
        """Where the plant is now is not the controller's doing, such as at a new episode."""
        self.placed[members] = False

    def expect(self, members: Tensor, forecast: Tensor) -> None:
        """Take in what the first model of these `members` forecasts for a round's cost."""
        least = (FORECASTS * forecast).minimum(MOST_SAMPLES * self.latest[members])
        self.mean[members] = self.mean[members].maximum(least)

    def follow_action(self, z: Tensor, dx: int, chosen: Tensor) -> None:
        """Move the action of the `chosen` members' centre toward that of `z`, whatever it costs."""
        self.centre[:, dx:].lerp_(z[:, dx:], chosen.double().unsqueeze(-1) / CENTRE_WINDOW)

    def compare(self, z: Tensor, costs: Tensor, sampling: Tensor, window: Tensor) -> Comparison:
        """Take in a round that led to `z`, with the `costs` at its `points`.

        It joins the sample where `sampling`, since the baseline played. The yardstick's own mean is
        over the last `window` rounds.
        """
        paid, at_centre, sampled = costs[:, 0], costs[:, 1], costs[:, 2:]
        taken = torch.arange(SAMPLES, device=paid.device) < self.sampled.unsqueeze(-1)
        mean = (sampled * taken).sum(-1) / self.sampled.clamp(min=1)
        self.latest.copy_(mean.where(self.sampled > 0, paid))
        self.mean.lerp_(self.latest, 1 / window)

        # The centre only moves to where the cost is lower, so it cannot follow a loop that worsens.
        lower = paid < at_centre
        pull = torch.where(self.placed, lower.unsqueeze(-1) / CENTRE_WINDOW, 1.0)
        self.centre.lerp_(z, pull.double())
        self.placed.fill_(True)
        self._add_sample(z, (self.sampled < SAMPLES) | sampling)
        ratio = paid / (self.latest.maximum(LEAST_SHARE * self.mean) + TINY)
        far = at_centre > FAR * self.latest
        return Comparison(ratio, far, far & lower)

    def resample(self, z: Tensor, paid: Tensor, counted: Tensor) -> None:
        """Take a lone member's whole sample from the `z` of many copies at once.

        They are spread evenly over the order of what they `paid`, so that their mean errs little.
        """
        order = paid.where(counted, torch.inf).argsort()
        ranks = (torch.arange(SAMPLES, device=z.device) + 0.5) * counted.sum() / SAMPLES
        chosen = counted.sum() >= SAMPLES // 2
        self.sample.copy_((z[order[ranks.long()]] - self.centre).where(chosen, self.sample))
        self.sampled.masked_fill_(chosen, SAMPLES)

    def _add_sample(self, z: Tensor, chosen: Tensor) -> None:
        shifted = torch.cat([(z - self.centre).unsqueeze(1), self.sample[:, :-1]], 1)
        self.sample.copy_(shifted.where(chosen.view(-1, 1, 1), self.sample))
        self.sampled.add_(chosen).clamp_(max=SAMPLES)
