"""The plants with a measured state, and a cost that differs between the members of a batch."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from torchalqc import LinearSystem, costs, load_plant
from torchalqc.controllers import FixedGain
from torchalqc.experiments import Result

from .runs import Case, play

FOLDER = Path(__file__).parents[1] / "plants"
PUBLISHED = sorted(path.stem for path in FOLDER.glob("*.json"))
ACTION_WEIGHT = 0.1  # where each state weighs 1


@cache
def published(name: str) -> LinearSystem:
    return load_plant(FOLDER / f"{name}.json")


def stacked(plants: Sequence[LinearSystem]) -> LinearSystem:
    """Plants of the same sizes as one batch, with standard normal noise."""
    A, B, gain = (
        torch.stack([getattr(plant, key) for plant in plants]) for key in ("A", "B", "gain")
    )
    return LinearSystem(A, B, gain=gain)


def generators(cases: Sequence[Case], seed: int) -> list[np.random.Generator]:
    """One for each run."""
    return [np.random.default_rng(seed + index) for index in range(len(cases))]


def usual_weights(plant: LinearSystem) -> np.ndarray:
    return np.array([1.0] * plant.dx + [ACTION_WEIGHT] * plant.du)


def stationary_covariance(plant: LinearSystem, gain: Tensor) -> np.ndarray:
    """Of the state under u = gain · x and standard normal noise."""
    return scipy.linalg.solve_discrete_lyapunov(
        (plant.A + plant.B @ gain).numpy(), np.eye(plant.dx)
    )


class MemberCosts(costs.Schedule):
    """Σ weight · (z − target)², or Σ weight · max(|z − target| − band, 0), for z = (x, u).

    `weights` has the shape (rounds, runs, dz), and the others broadcast to it.
    """

    def __init__(self, weights: Any, targets: Any = 0.0, bands: Any = 0.0, squared: Any = True):
        fields = (torch.as_tensor(np.array(field)) for field in (weights, targets, bands, squared))
        self.weights, self.targets, self.bands, self.squared = torch.broadcast_tensors(*fields)
        self.all_squared = bool(self.squared.all())

    def at(self, t: Any) -> Any:
        def cost(x: Tensor, u: Tensor) -> Tensor:
            error = torch.cat([x, u], -1) - self.targets[t].to(x)
            terms = error.square()
            if not self.all_squared:
                terms = terms.where(self.squared[t], (error.abs() - self.bands[t].to(x)).relu())
            return (self.weights[t].to(x) * terms).sum(-1)

        return cost

    def over(self, x: Tensor, u: Tensor) -> Tensor:
        return self.at(slice(len(x)))(x, u)


def paid(result: Result, cost: Any) -> np.ndarray:
    """Each round's cost, also in the rounds that the controller skipped: (rounds, runs)."""
    price = cost.over if isinstance(cost, costs.Schedule) else cost
    return price(result.states[:-1], result.actions).numpy()


def paid_under(gain: Tensor, plant: LinearSystem, cost: Any, steps: int, seed: int) -> np.ndarray:
    """The same for a fixed gain."""
    controller = FixedGain(plant.dx, plant.du, gain=gain, batch=plant.batch)
    return paid(play(plant, controller, cost, steps, seed=seed), cost)
