"""What learning costs where it has nothing to bring, and before it has brought anything."""

from collections.abc import Sequence

import numpy as np

from torchalqc import LinearSystem, costs

from . import problems
from .runs import Case, Job, Scores, Watched, has_diverged, in_batches, play

COST = costs.Quadratic(1, problems.ACTION_WEIGHT)
STEPS, FIRST_STEPS = 5000, 60
PLANTS = {
    "poles 1.3, 1.5, 1.8, one input": (np.diag([1.3, 1.5, 1.8]), [1, 1, 1]),
    "chain of four poles at 1.5": (1.5 * np.eye(4) + np.eye(4, k=1), [0, 0, 0, 1]),
    "poles 1.04 and 1.05, one input": (np.diag([1.05, 1.04]), [1, 1]),
    "a slow state that the input barely reaches": (np.diag([0.9, 0.98]), [1, 1e-3]),
    "an input that does nothing": (np.diag([0.9, 0.5]), [0, 0]),
    "poles 0.995 and 0.999, weak input": (np.diag([0.999, 0.995]), [1e-3, 2e-3]),
    "double integrator at dt = 0.01": ([[1, 0.01], [0, 1]], [0, 0.01]),
}
SIZES = {f"dx = {dx}, du = {du}": (dx, du) for dx, du in ((1, 1), (2, 1), (4, 2), (12, 6))}
RADIUS = 0.9  # of a random stable plant


def at_its_best(name: str) -> LinearSystem:
    """The plant, with its Riccati gain as K0."""
    plant = LinearSystem(*PLANTS[name])
    return plant.replace(gain=plant.lqr(1, problems.ACTION_WEIGHT))


def random_stable(dx: int, du: int, random: np.random.Generator) -> LinearSystem:
    A = random.normal(size=(dx, dx))
    return LinearSystem(RADIUS * A / abs(np.linalg.eigvals(A)).max(), random.normal(size=(dx, du)))


def over_never_learning(row: str, plants: Sequence[LinearSystem], steps: int, seed: int) -> Scores:
    plant = problems.stacked(plants)
    controller = Watched(plant.dx, plant.du, gain=plant.gain, batch=len(plants), seed=seed)
    ours = problems.paid(play(plant, controller, COST, steps, seed=seed), COST)
    bare = problems.paid_under(plant.gain, plant, COST, steps, seed)
    return Scores({row: ours.sum(0) / bare.sum(0)}, has_diverged(ours, bare), controller.refused)


def nothing_to_gain(cases: Sequence[Case], seed: int) -> Scores:
    plants = [at_its_best(case.plant) for case in cases]
    return over_never_learning("nothing-to-gain", plants, STEPS, seed)


def first_rounds(cases: Sequence[Case], seed: int) -> Scores:
    pairs = zip(cases, problems.generators(cases, seed), strict=True)
    plants = [random_stable(*SIZES[case.plant], random) for case, random in pairs]
    return over_never_learning("first-rounds", plants, FIRST_STEPS, seed)


def jobs() -> list[Job]:
    cases = [Case(name) for name in PLANTS for _ in range(8)]
    batches = in_batches(cases, lambda case: len(PLANTS[case.plant][1]))
    return [
        *(
            Job(nothing_to_gain, batch, ("nothing-to-gain",), 15 + len(batch) / 2)
            for batch in batches
        ),
        *(Job(first_rounds, [Case(name)] * 50, ("first-rounds",), 2) for name in SIZES),
    ]
