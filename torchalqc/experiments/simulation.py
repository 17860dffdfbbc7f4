"""Running a controller on a known plant."""

import os
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._checks import finite_tensor, integer, real_tensor, require_room
from .._gradients import CostFunction, call_cost
from .._progress import rounds
from ..controllers import Finding, Record
from ..costs.schedules import Setpoints, as_schedule
from ..plants import LinearSystem
from .comparators import Comparator, Hindsight
from .monitor import Monitor
from .plots import plot_run
from .rewards import RewardCost


@dataclass(frozen=True)
class Result:
    """One run. Every tensor leads with the round, and then with the batch if there is one.

    Attributes:
        states: (rounds + 1, dx).
        actions: (rounds, du).
        noise: (rounds, dx), or None on a Gymnasium environment.
        records: A `Record` whose fields are (rounds,).
        best_policy, best_gain: The `Comparator` of each, or None without regret.
        measurements: (rounds + 1, dy), if the plant has sensors.
        setpoints: (rounds, dy), if the cost is a `Setpoints`.
        findings: Of the controller's `diagnose`, at the end.
        rewards: (rounds,), on a Gymnasium environment.
        learned: The `RewardCost` that was learned from those, if the run was given no cost.
    """

    states: Tensor
    actions: Tensor
    noise: Tensor | None
    records: Record
    best_policy: Comparator | None
    best_gain: Comparator | None
    measurements: Tensor | None = None
    setpoints: Tensor | None = None
    findings: tuple[Finding, ...] = ()
    rewards: Tensor | None = None
    learned: RewardCost | None = None

    @property
    def costs(self) -> Tensor:
        """Of each round, in the cost's own units."""
        return self.records.cost

    @property
    def regret(self) -> Tensor:
        """Cost so far, less that of the best disturbance-action policy for the whole run."""
        return self._regret(self.best_policy)

    @property
    def gain_regret(self) -> Tensor:
        """The same against the best linear gain."""
        return self._regret(self.best_gain)

    def _regret(self, comparator: Comparator | None) -> Tensor:
        if comparator is None:
            raise ValueError(
                "regret needs a run of simulate with regret=True, on a plant without sensors"
            )
        return (self.costs - comparator.costs).cumsum(0)

    def summary(self) -> dict[str, Any]:
        """The run's totals as plain numbers, averaged over a batch."""
        totals = {
            "mean_cost": self.costs.nanmean(0),
            "epochs": self.records.new_epoch.sum(0),
            "switches": self.records.switched.sum(0),
            "fallback_rounds": self.records.fell_back.sum(0),
        }
        if self.rewards is not None:
            totals["mean_reward"] = self.rewards.mean(0)
        if self.best_policy is not None and self.best_gain is not None:
            totals |= {
                "regret": self.regret[-1],
                "gain_regret": self.gain_regret[-1],
                "best_policy_cost": self.best_policy.costs.mean(0),
                "best_gain_cost": self.best_gain.costs.mean(0),
                "converged": (self.best_policy.converged & self.best_gain.converged).all(),
            }
        plain = {k: (v.double().nanmean() if v.ndim else v).item() for k, v in totals.items()}
        return {"steps": len(self.actions), **plain}

    def plot(self) -> Any:
        """A matplotlib figure of regret, states, actions and the active expert."""
        curves = {"total cost": self.costs.cumsum(0)}
        if self.best_policy is not None:
            curves = {
                "against the best policy": self.regret,
                "against the best gain": self.gain_regret,
            }
        title = "cost" if self.best_policy is None else "regret"
        seen = (
            {"states": self.states}
            if self.measurements is None
            else {"measurements": self.measurements}
        )
        return plot_run(
            title, curves, seen | {"actions": self.actions}, self.records, self.setpoints
        )

    def __repr__(self) -> str:
        return f"Result({', '.join(f'{k}={v:.6g}' for k, v in self.summary().items())})"


def simulate(
    system: LinearSystem,
    controller: Any,
    cost: Any,
    steps: int = 5000,
    *,
    seed: int = 0,
    x0: Any = None,
    context: Any = None,
    ahead: int | None = None,
    regret: bool | tuple[Comparator, Comparator] = True,
    memory: int | None = None,
    radius: float | None = None,
    logdir: str | os.PathLike[str] | None = None,
    settings: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> Result:
    """Run `controller` on `system` for `steps` rounds.

    Args:
        cost: One cost, a list with one for each round, or a `Schedule`.
        seed: Of the noise. Member i of a batch gets the noise of `seed + i`.
        x0: The first state, (dx,). By default zero.
        context: The controller's context for each round, (steps, context_dim).
        ahead: Tell `update` this many coming rounds' costs and context, as far as the run goes.
            The default is none, or one for a `Setpoints`.
        regret: Solve for the best policy and the best gain first, so that regret is known as the
            run goes. Pass an earlier run's `(best_policy, best_gain)` to reuse them. A plant with
            sensors has no regret, since those policies see the whole state.
        memory, radius: Of the policy class that regret is measured against.
        logdir, settings: Where to write TensorBoard logs, and more to note in them.
        progress: Show a bar. By default it appears once a run has taken two seconds.

    Example:
        >>> from torchalqc import AdaptiveController, costs, load_plant
        >>> plant, controller = load_plant("dc_motor"), AdaptiveController(2, 1, seed=0)
        >>> simulate(plant, controller, costs.Quadratic(1, 0.1), 50, progress=False).regret.shape
        torch.Size([50])
    """
    if not isinstance(system, LinearSystem):
        raise TypeError(f"system must be a LinearSystem, got {type(system).__name__}")
    batch, sensed = _batch_of(system, controller), system.sensors is not None
    elements = (
        integer("steps", steps)
        * (batch or 1)
        * (2 * system.dx + system.du + 6 + 2 * system.dy * sensed)
    )
    require_room("the result", elements, "lower steps or the batch")
    schedule, noise = as_schedule(cost, steps), system.sample_noise(steps, seed, batch)
    x = torch.zeros_like(noise[0]) if x0 is None else finite_tensor("x0", x0)
    if x.shape not in (noise.shape[1:], (system.dx,)):
        raise ValueError(f"x0 must have shape {tuple(noise.shape[1:])}, got {tuple(x.shape)}")
    x = x.expand_as(noise[0])
    contexts = _contexts(context, steps, batch)
    targets = schedule.targets if isinstance(schedule, Setpoints) else None
    ahead = int(targets is not None) if ahead is None else integer("ahead", ahead, 0)

    regret = False if sensed else regret
    if regret is True:
        hindsight = Hindsight(system, noise, schedule, x)
        regret = hindsight.best_policy(memory, radius), hindsight.best_gain()
    comparators = dict(zip(("best_policy", "best_gain"), regret or (), strict=False))
    if any(comparator.costs.shape != noise.shape[:-1] for comparator in comparators.values()):
        raise ValueError("regret must hold comparators of a run with the same steps and batch")
    monitor = None
    if logdir is not None:
        noted = {"plant": system.name, "steps": steps, "noise seed": seed, **(settings or {})}
        noted |= {f"{name} converged": bool(c.converged.all()) for name, c in comparators.items()}
        monitor = Monitor(logdir, controller, system=system, settings=noted)

    states, actions = (
        x.expand(steps + 1, *x.shape).clone(),
        x.new_zeros(*noise.shape[:-1], system.du),
    )
    # It holds the sensors' noise, and each round adds what they read.
    seen = system.sample_sensor_noise(steps + 1, seed, batch) if sensed else None
    y = x if seen is None else seen[0].add_(system.measure(x)).clone()
    records = empty_records(noise.shape[:-1])
    with monitor or nullcontext():
        for t in rounds(steps, progress):
            extra: dict[str, Any] = {} if contexts is None else {"context": contexts[t]}
            u = real_tensor("the controller's action", controller(y, **extra))
            x_next = system.step(x, u, noise[t])
            y_next = x_next if seen is None else seen[t + 1].add_(system.measure(x_next)).clone()
            if coming := range(t + 1, min(t + 1 + ahead, steps)):
                extra["ahead"] = [schedule.at(later) for later in coming]
                if contexts is not None:
                    extra["context_ahead"] = contexts[coming.start : coming.stop]
            record = controller.update(y, u, y_next, schedule.at(t), **extra)
            if not isinstance(record, Record):
                record = plain_record(schedule.at(t), y, u)
            store(records, t, record)
            if monitor is not None:
                paid = {name: each.costs[t] for name, each in comparators.items()}
                given = (y, u, y_next, schedule.at(t)) if comparators else ()
                monitor.log(record, *given, comparators=paid)
            states[t + 1], actions[t], x, y = x_next, u, x_next, y_next
    best = comparators.get("best_policy"), comparators.get("best_gain")
    if targets is not None:
        targets = targets[torch.arange(steps, device="cpu").clamp(max=len(targets) - 1)]
    return Result(states, actions, noise, records, *best, seen, targets, findings_of(controller))


def findings_of(controller: Any) -> tuple[Finding, ...]:
    return tuple(controller.diagnose()) if hasattr(controller, "diagnose") else ()


def empty_records(shape: Any) -> Record:
    kinds = (torch.float64, torch.int64, *[torch.bool] * 4)
    return Record(*(torch.zeros(shape, dtype=kind, device="cpu") for kind in kinds))


def store(records: Record, t: int, record: Record) -> None:
    for column, value in zip(records, record, strict=True):
        column[t] = value


def plain_record(cost: CostFunction, x: Tensor, u: Tensor) -> Record:
    """For a user's controller whose `update` returns no record."""
    dtype = torch.get_default_dtype()
    paid = call_cost(cost, (x.to(dtype), u.to(dtype))).detach().double()
    return empty_records(paid.shape)._replace(cost=paid)


def _batch_of(system: LinearSystem, controller: Any) -> int | None:
    sizes = getattr(controller, "dx", system.dy), getattr(controller, "du", system.du)
    if sizes != (system.dy, system.du):
        hint = "" if system.sensors is None else ": its dx is the number of sensors, `plant.dy`"
        raise ValueError(
            f"controller has (dx, du) = {sizes}, the plant {(system.dy, system.du)}{hint}"
        )
    if not hasattr(controller, "batched"):
        return system.batch
    batch = controller.batch if controller.batched else None
    if system.batch not in (None, batch):
        raise ValueError(f"controller must have batch={system.batch} as the plant has, got {batch}")
    return batch


def _contexts(context: Any, steps: int, batch: int | None) -> Tensor | None:
    if context is None:
        return None
    values = finite_tensor("context", context)
    if values.ndim not in (1, 2, 3) or len(values) < steps:
        raise ValueError(
            f"context must have shape ({steps}, context_dim), got {tuple(values.shape)}"
        )
    values = values.unsqueeze(-1) if values.ndim == 1 else values
    return values.unsqueeze(1).expand(-1, batch, -1) if batch and values.ndim == 2 else values
