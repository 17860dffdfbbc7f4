"""The discounted Riccati equation, and the cost of a gain."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg import TINY, diagonal, eye_like, root, solve, symmetric
from .state_space import StateSpace

DISCOUNT = 0.999  # for each round, which gives a finite cost to loads that no action removes
DOUBLINGS = 10  # so the sums look 1,024 rounds ahead
CONVERGED = 1e-7  # the share that a doubling adds, from which the next would add only rounding
FEW_COLUMNS = 16  # of a factor, which is not worth making square
ROUNDING = 1e-13  # of a diagonal, which keeps a singular matrix definite


class Problem(NamedTuple):
    """Minimise the discounted sum of φᵀ cost φ + vᵀ move_weight v."""

    system: StateSpace
    cost: Tensor  # (learners, n, n)
    move_weight: Tensor  # (learners, du, du)


class Solution(NamedTuple):
    gain: Tensor  # the best move is v = gain · ξ
    value: Tensor  # P, such that the state ξ costs ξᵀ P ξ from now on
    stiffness: Tensor  # Λ, such that a move of v more than the best costs vᵀ Λ v in all


def _over_root(factor: Tensor, matrix: Tensor) -> Tensor:
    """V such that V Vᵀ = factor · matrix⁻¹ · factorᵀ."""
    return torch.linalg.solve_triangular(root(matrix), factor.mT, upper=False).mT


def riccati(problem: Problem, scale: Tensor) -> Solution:
    """By structured doubling, in units of `scale`, so that the user's cannot spoil the pivoting."""
    scale = scale.unsqueeze(-1)
    A = DISCOUNT**0.5 * problem.system.transition * scale.mT / scale
    Q = problem.cost * scale * scale.mT
    move = problem.system.move / scale
    B, S = A @ move, move.mT @ Q
    R = S @ move + problem.move_weight

    direct = solve(R, S)
    loop, P = A - B @ direct, Q - S.mT @ direct
    # The reach of the moves is kept as a factor U of U Uᵀ, which has few columns at first.
    U = _over_root(B, R)
    for left in reversed(range(DOUBLINGS)):
        V = _over_root(U, torch.baddbmm(eye_like(U), U.mT, torch.bmm(P, U)))
        valued = torch.bmm(P, loop)
        step = torch.baddbmm(loop, V, torch.bmm(V.mT, valued), alpha=-1)
        before, P = P, symmetric(torch.baddbmm(P, valued.mT, step))
        if not left or (diagonal(P) <= (1 + CONVERGED) * diagonal(before) + TINY).all():
            break
        U, loop = torch.cat([U, torch.bmm(loop, V)], -1), torch.bmm(loop, step)
        if U.shape[-1] > max(U.shape[-2], FEW_COLUMNS):
            reach = torch.bmm(U, U.mT)
            U = root(reach + (ROUNDING * diagonal(reach) + TINY).diag_embed())

    stiffness = R + B.mT @ P @ B
    gain = -solve(stiffness, S + B.mT @ P @ A)
    return Solution(gain / scale.mT, P / scale / scale.mT, stiffness)
