"""Running Algorithm 2 on a known transform."""

import os
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._checks import finite_tensor, integer, real_tensor, require_room
from .._gradients import CostProbe
from .._linalg import TINY, apply
from .._progress import rounds
from ..controllers import HiddenTransformLearner, Record
from ..costs.schedules import as_schedule
from ..plants import GaussianNoise, Noise
from .comparators import Comparator
from .monitor import Monitor
from .plots import plot_run
from .simulation import empty_records, store


@dataclass(frozen=True)
class HiddenResult:
    """One run of Algorithm 2. Each tensor leads with the round, and then with any batch.

    Attributes:
        actions: The actions a that were played.
        observations: The noisy y = Q a + noise that were seen.
        records: What each `update` returned.
        best_action: The best fixed action in hindsight, and its losses.
    """

    actions: Tensor
    observations: Tensor
    records: Record  # whose cost is the true loss(Q a)
    best_action: Comparator

    @property
    def regret(self) -> Tensor:
        """Loss so far, less that of the best fixed action for the whole run."""
        return (self.records.cost - self.best_action.costs).cumsum(0)

    def summary(self) -> dict[str, Any]:
        """The run's totals as plain numbers."""
        totals = {
            "mean_cost": self.records.cost.mean(0),
            "best_action_cost": self.best_action.costs.mean(0),
            "regret": self.regret[-1],
            "epochs": self.records.new_epoch.sum(0),
            "converged": self.best_action.converged.all(),
        }
        plain = {k: (v.double().mean() if v.ndim else v).item() for k, v in totals.items()}
        return {"steps": len(self.actions), **plain}

    def plot(self) -> Any:
        """A matplotlib figure of the run."""
        signals = {"observations": self.observations, "actions": self.actions}
        return plot_run("regret", {"against the best action": self.regret}, signals, self.records)


def simulate_hidden(
    transform: Any,
    learner: HiddenTransformLearner,
    loss: Any,
    steps: int = 5000,
    *,
    noise: Noise | None = None,
    seed: int = 0,
    logdir: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> HiddenResult:
    """Run `learner` on y = transform · a + noise, by default standard normal.

    `loss` is a callable of y, a list with one for each round, or a `Schedule` of them.

    It plays `steps` rounds, writes curves for TensorBoard if given a `logdir`, and returns a
    `HiddenResult`.
    """
    Q, shape = finite_tensor("transform", transform), (learner.output_dim, learner.action_dim)
    if Q.shape not in (shape, (learner.batch, *shape)):
        raise ValueError(f"transform must have shape {shape}, got {tuple(Q.shape)}")
    require_room("the result", integer("steps", steps) * learner.batch * sum(shape), "lower steps")
    schedule, noise = as_schedule(loss, steps), noise or GaussianNoise()
    losses = [schedule.at(t) for t in range(steps)]
    generators = (
        torch.Generator("cpu").manual_seed(integer("seed", seed, 0) + i)
        for i in range(learner.batch)
    )
    errors = torch.stack([noise.sample(steps, shape[0], generator) for generator in generators], 1)
    errors = errors if learner.batched else errors[:, 0]
    best = _best_action(Q, learner, losses)

    actions, observations = errors.new_zeros(*errors.shape[:-1], shape[1]), torch.zeros_like(errors)
    records, monitor = empty_records(errors.shape[:-1]), None
    if logdir is not None:
        monitor = Monitor(logdir, learner, settings={"steps": steps, "noise seed": seed})
    with monitor or nullcontext():
        for t in rounds(steps, progress):
            actions[t] = real_tensor("the action", learner())
            output = apply(Q, actions[t])
            observations[t] = output + errors[t]
            record = learner.update(actions[t], observations[t], losses[t])
            paid = _probe(learner, losses[t]).values(output.view(1, learner.batch, -1))
            record = record._replace(cost=paid.view(errors.shape[1:-1]).to(record.cost.device))
            store(records, t, record)
            if monitor is not None:
                monitor.log(record, comparators={"best_action": best.costs[t]})
                if (t + 1) % monitor.interval == 0:
                    monitor.scalar(
                        "model/error", torch.linalg.matrix_norm(learner.transform.cpu() - Q)
                    )
    return HiddenResult(actions, observations, records, best)


def _probe(learner: HiddenTransformLearner, loss: Any) -> CostProbe:
    return CostProbe(loss, [learner.output_dim], learner.dtype, learner.batched)


def _best_action(Q: Tensor, learner: HiddenTransformLearner, losses: list[Any]) -> Comparator:
    """Projected gradient descent with Polyak steps toward a level below the best value so far.

    The level rises whenever progress stalls, which also converges at kinks.
    """
    distinct = {id(loss): loss for loss in losses}
    position = {key: index for index, key in enumerate(distinct)}
    which = torch.tensor([position[id(loss)] for loss in losses], device="cpu")
    shares = which.bincount().double() / len(losses)

    def mean_loss(y: Tensor) -> Tensor:
        return torch.stack([loss(y) for loss in distinct.values()], -1).double() @ shares

    for loss in distinct.values():  # a wrong shape is clearer reported for one loss than the mean
        _probe(learner, loss).values(Q.new_zeros(2, learner.batch, learner.output_dim))
    project, probe = learner.decision_set.project, _probe(learner, mean_loss)
    best = point = project(Q.new_zeros(learner.batch, learner.action_dim))
    lowest, stalled = torch.full_like(point[:, 0], torch.inf), torch.zeros_like(point[:, 0])
    for iteration in range(3000):
        value, slope = (part[0] for part in probe.gradients(apply(Q, point).unsqueeze(0)))
        slope = apply(Q.mT, slope)
        if iteration == 0:
            gap = first_gap = slope.norm(dim=-1) * learner.experts.diameter
        stalled = (stalled + 1) * (value > lowest - gap / 20)
        best, lowest = point.where((value < lowest)[:, None], best), value.minimum(lowest)
        if (converged := gap <= 1e-7 * first_gap).all():
            break
        length = (value - lowest + gap) / (slope.square().sum(-1) + TINY)
        restart = stalled >= 12
        point = best.where(restart[:, None], project(point - length[:, None] * slope))
        gap, stalled = gap.where(~restart, gap / 3), stalled * ~restart
    output = apply(Q, best).unsqueeze(0)
    costs = torch.cat([_probe(learner, loss).values(output) for loss in distinct.values()])
    return Comparator.report("best action", costs[which], best, converged, learner.batched)
