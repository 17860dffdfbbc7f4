"""A frozen policy's cost over that of the controller that it came from, on the same noise."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchalqc import load_plant
from torchalqc.nn import FrozenPolicy
from torchalqc.plants import BUILT_IN, PROCESS_LOOPS

from . import problems
from .runs import Case, Job, Scores, Watched, has_diverged, in_batches, play

STEPS = 750  # of training, and again of the comparison
COSTS = ("quadratic", "absolute")
LOOP = {"history": "auto", "limits": (-3, 3), "move_weight": 0.1}
SETPOINT = 0.5  # of a process loop
LATER = 1000  # added to the seed, so that the comparison meets new noise


class Playing:
    """A frozen policy, as `simulate` wants a controller."""

    def __init__(self, policy: FrozenPolicy, batch: int) -> None:
        self.policy, self.state = policy, policy.initial_state()
        self.batched, self.batch = True, batch

    @torch.no_grad()
    def __call__(self, x: Tensor) -> Tensor:
        u, self.state = self.policy(x, self.state)
        return u

    def update(self, *_: Any, **__: Any) -> None:
        """It has stopped learning."""


def over_learning_on(cases: Sequence[Case], seed: int, steps: int = STEPS) -> Scores:
    """The `cases` are all on one process loop, or on built-in plants of the same sizes."""
    is_loop = cases[0].plant in PROCESS_LOOPS
    plants = [load_plant(case.plant) for case in cases]
    plant, settings = (plants[0], LOOP) if is_loop else (problems.stacked(plants), {})
    weights = [1.0] * plant.dy + [0.0 if is_loop else problems.ACTION_WEIGHT] * plant.du
    cost = problems.MemberCosts(
        np.tile(weights, (steps, len(cases), 1)),
        targets=SETPOINT * is_loop,
        squared=[[case.variant == "quadratic"] for case in cases],
    )
    controller = Watched(
        plant.dy, plant.du, gain=plant.gain, batch=len(cases), seed=seed, **settings
    )
    x0 = play(plant, controller, cost, steps, seed=seed, ahead=int(is_loop)).states[-1]

    paid = []
    for player in (Playing(controller.freeze(), len(cases)), controller):
        run = play(plant, player, cost, steps, seed=seed + LATER, x0=x0, ahead=int(is_loop))
        seen = run.measurements if is_loop else run.states
        moves = settings.get("move_weight", 0) * run.actions.diff(dim=0).square().sum(-1)
        paid.append((cost.over(seen[1:-1], run.actions[1:]) + moves).numpy())
    ratio = paid[0].sum(0) / paid[1].sum(0)
    return Scores({"frozen": ratio}, has_diverged(*paid), controller.refused)


def jobs() -> list[Job]:
    cases = [Case(name, cost) for name in BUILT_IN for cost in COSTS for _ in range(2)]
    batches = in_batches(cases, lambda case: load_plant(case.plant).B.shape)
    loops = [[Case(name, cost) for cost in COSTS] for name in PROCESS_LOOPS]
    return [
        *(Job(over_learning_on, batch, ("frozen",), 7) for batch in batches),
        *(Job(over_learning_on, batch, ("frozen",), 20) for batch in loops),
    ]
