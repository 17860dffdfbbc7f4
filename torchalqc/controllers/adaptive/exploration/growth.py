"""Tests each state for growing by itself, from its last few moves."""

import torch
from torch import Tensor

from ...._linalg import TINY

CHANCE = 0.004  # that noise passes the test, for one state in one round
SMOOTH = (0.9, 2.0)  # the ratios of moves that rise more gently than the ramp
SWOLLEN = 2.5  # times the first moves, which such a rise must reach


def growth(moves: Tensor, rounds: Tensor, first: Tensor) -> Tensor:
    """The largest factor above 1 by which a state is seen to grow a round, or 0: (batch, 1).

    `moves` is (batch, window, dx), newest first, of which `rounds` have been played, and the
    `first` were of this size. The test is whether x' = λ x + constant fits beyond chance. The ramp
    steps back as soon as its probes show, so it cannot cause so clear a fit.
    """
    played = torch.arange(moves.shape[1], device=moves.device) < rounds.unsqueeze(-1)
    played, count = played.unsqueeze(-1), played.sum(-1, keepdim=True)
    both = torch.stack([-moves.cumsum(1), moves]) * played  # x before each move, less the latest
    x, move = (both - both.sum(2, keepdim=True) / count.unsqueeze(-1)) * played
    spread, cross = x.square().sum(1) + TINY, (x * move).sum(1)
    unexplained = 1 - cross.square() / (spread * move.square().sum(1) + TINY)
    # Student's tail is about (1 − R²) to the power of half the degrees of freedom.
    evident = (count > 3) & (unexplained.clamp(min=0) ** ((count - 2) / 2) < CHANCE)
    pole = (1 + cross / spread).abs()
    # A chain of integrators grows as a power of time, which no one pole fits.
    ratios = moves[:, :3] / moves[:, 1:4]
    smooth = ((ratios > SMOOTH[0]) & (ratios < SMOOTH[1])).all(1) & (
        moves[:, 0].abs() > SWOLLEN * first
    )
    pole = pole.where(
        evident & (pole > 1), ratios.prod(1).pow(1 / 3).clamp(min=1).where(smooth, 0.0)
    )
    return pole.amax(-1, keepdim=True)
