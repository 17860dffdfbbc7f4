"""The effect that a block's actions had, over what the fit predicted before it had seen them."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg import TINY, diagonal
from .model import Fit
from .rows import Rows

WEAKEST, STRONGEST = 0.3, 2.0  # the ratios between which the fit is borne out
CLEARLY = 3.0  # standard errors by which a ratio must be past a bound
STRONGER = 1.25  # a ratio that is clearly above this hints that the plant has changed
# That hint needs so many rounds in a block, and so small an error. A new load gives a larger one.
FEWEST_ROUNDS, PRECISE = 4, 0.2
# Feedback ties an action to the noise in its block's mean, which biases the ratio by about half of
# one plant's standard error (Nickell's bias). Copies share that bias, so only this many count.
MOST_COPIES = 16


class Test(NamedTuple):
    """Each leads with (learners,)."""

    ratio: Tensor  # (): the actions' real effect over their predicted one
    error: Tensor  # (): the standard error of that
    rounds: Tensor  # ()
    unexplained: Tensor  # (1, 1): the mean squared error that no ratio explains, over the noise
    mean: Tensor  # (teachers, width): of the block's rows
    reference: Tensor  # (teachers, width): from which they were counted

    @property
    def effective(self) -> Tensor:
        return self.ratio > WEAKEST + CLEARLY * self.error

    @property
    def confirmed(self) -> Tensor:
        return self.effective & (self.ratio < STRONGEST)

    @property
    def refuted(self) -> Tensor:
        return self.ratio < WEAKEST - CLEARLY * self.error

    @property
    def suspect(self) -> Tensor:
        return self.ratio < WEAKEST - self.error

    @property
    def stronger(self) -> Tensor:
        precise = (self.rounds >= FEWEST_ROUNDS) & (self.error < PRECISE)
        return precise & (self.ratio > STRONGER + CLEARLY * self.error)


def ratio_test(fit: Fit, of_actions: Tensor, rows: Rows, last: Tensor, at_edge: Tensor) -> Test:
    """`of_actions` is a column that marks the entries of a row that are about actions.

    A load shifts all of a plant's rows alike, so they count from their mean. An action that is held
    `at_edge` hardly varies within a block, so then they count from the mean of the `last` block
    that told something, and each widening is an experiment.
    """
    taught = rows.regression[..., :1]
    mean = rows.regression.sum(2) / taught.sum(2).clamp(min=1)
    still = at_edge.view(-1, 1, 1) | (rows.length == 1)
    reference = torch.where((last[..., :1] > 0) & still, last, mean)
    moved = torch.addcmul(rows.regression, taught, reference.unsqueeze(2), value=-1).flatten(1, 2)

    to_error = fit.to_error / (diagonal(fit.noise) + TINY).sqrt().unsqueeze(1)
    predicted, missed = -torch.bmm(moved, to_error * of_actions), torch.bmm(moved, to_error)
    squares = predicted.square()
    power = squares.sum((1, 2), keepdim=True) + TINY
    excess = (predicted * missed).sum((1, 2), keepdim=True) / power
    # A step in the load leaves large errors that no ratio explains, and then the test says little.
    left = (missed - excess * predicted).square()
    unexplained = left.mean((1, 2), keepdim=True)
    where_it_counts = (squares * left).sum((1, 2), keepdim=True) / power
    evidence = power * min(1.0, MOST_COPIES / taught.shape[1])
    error = (unexplained.maximum(where_it_counts).clamp(min=1) / evidence).sqrt()
    ratio, rounds = 1 + excess.view(-1), rows.length.view(-1)
    return Test(ratio, error.view(-1), rounds, unexplained, mean, reference)
