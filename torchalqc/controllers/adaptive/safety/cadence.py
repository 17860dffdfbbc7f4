"""Tells a sensor that reports every few rounds, and holds its value in between."""

from typing import NamedTuple

from torch import Tensor

OUTAGE = 32  # rounds without a reading, which is about as long as a loop takes to settle
REGULAR = 2  # gaps in a row as long as the one before, from which a sensor is known to be slow


class Cadence(NamedTuple):
    """How a sensor that holds its value between reports has been reporting."""

    gap: Tensor  # the repeats before its last report
    regular: Tensor  # how many such gaps in a row were alike

    def holds(self, run: Tensor) -> Tensor:
        """Whether a `run` of repeats is only the wait for the next report."""
        return (self.regular >= REGULAR) & (run <= self.gap + 1)

    def after(self, run: Tensor, reported: Tensor) -> "Cadence":
        """Once a `run` of repeats has ended, wherever a sensor has `reported`."""
        alike = (run > 0) & ((run - self.gap).abs() <= 1) & (run < OUTAGE)
        regular = (self.regular + 1) * alike
        return Cadence(run.where(reported, self.gap), regular.where(reported, self.regular))
