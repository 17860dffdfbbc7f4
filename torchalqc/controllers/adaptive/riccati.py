"""The discounted Riccati equation, and the cost of a gain."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg import TINY, diagonal, eye_like, solve, symmetric
from .state_space import StateSpace

DISCOUNT = 0.999  # for each round, which gives a finite cost to loads that no action removes
DOUBLINGS = 10  # so the sums look 1,024 rounds ahead
CONVERGED = 1e-7  # the share that a doubling adds, from which the next would add only rounding


class Problem(NamedTuple):
    """Minimise the discounted sum of φᵀ cost φ + vᵀ move_weight v."""

    system: StateSpace
    cost: Tensor  # (learners, n, n)
    move_weight: Tensor  # (learners, du, du)


class Solution(NamedTuple):
    gain: Tensor  # the best move is v = gain · ξ
    value: Tensor  # P, such that the state ξ costs ξᵀ P ξ from now on
    stiffness: Tensor  # Λ, such that a move of v more than the best costs vᵀ Λ v in all


def riccati(problem: Problem, scale: Tensor) -> Solution:
    """By structured doubling, in units of `scale`, so that the user's cannot spoil the pivoting."""
    scale = scale.unsqueeze(-1)
    A = DISCOUNT**0.5 * problem.system.transition * scale.mT / scale
    Q = problem.cost * scale * scale.mT
    move = problem.system.move / scale
    B, S = A @ move, move.mT @ Q
    R = S @ move + problem.move_weight

    direct, steering = solve(R, torch.cat([S, B.mT], -1)).chunk(2, -1)
    loop, reach, P = A - B @ direct, B @ steering, Q - S.mT @ direct
    identity = eye_like(A)
    for left in reversed(range(DOUBLINGS)):
        factors = torch.linalg.lu_factor_ex(torch.baddbmm(identity, reach, P))[:2]
        step = torch.linalg.lu_solve(*factors, loop)
        before, P = P, torch.baddbmm(P, torch.bmm(loop.mT, P), step)
        if not left or (diagonal(P) <= (1 + CONVERGED) * diagonal(before) + TINY).all():
            break
        spread = torch.linalg.lu_solve(*factors, reach)
        reach = torch.baddbmm(reach, torch.bmm(loop, spread), loop.mT)
        loop = torch.bmm(loop, step)

    P = symmetric(P)
    stiffness = R + B.mT @ P @ B
    gain = -solve(stiffness, S + B.mT @ P @ A)
    return Solution(gain / scale.mT, P / scale / scale.mT, stiffness)
