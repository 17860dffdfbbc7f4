"""What `run_episode` and `run_vector` do in every step, apart from calling the environment."""

from collections.abc import Callable
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from .._checks import real_tensor
from .._gradients import CostFunction
from ..controllers import Record
from ..costs.schedules import as_schedule
from .monitor import Monitor
from .rewards import RewardCost
from .simulation import Result, findings_of, plain_record

_LEARNED: WeakKeyDictionary[Any, RewardCost] = WeakKeyDictionary()  # by each controller, last time


class Step(NamedTuple):
    """What a callback is given. For a vector environment each tensor leads with the copies.

    Attributes:
        index: Of the round, from 0.
        record: What the controller's `update` returned.
        info: What the environment's `step` returned as its last item.
        x, u, x_next: The round, as the controller saw it.
        reward, terminated, truncated: As the environment returned them.
    """

    index: int  # type: ignore[assignment]
    x: Tensor
    u: Tensor
    x_next: Tensor
    reward: Tensor
    terminated: Tensor
    truncated: Tensor
    record: Record
    info: Any


Callback = Callable[[Step], bool | None]


def _learned_for(controller: Any, given: Any, dx: int, du: int, seed: int | None) -> RewardCost:
    """The cost that is `given`, or that this controller has learned before, or a new one."""
    learned = _LEARNED.get(controller) if given is None else given
    if learned is None:
        if seed is None and hasattr(controller, "settings"):
            seed = controller.settings().get("seed")
        learned = RewardCost(dx, du, seed=seed).to(getattr(controller, "device", "cpu"))
    if not isinstance(learned, RewardCost):
        raise TypeError(f"learned must be a RewardCost, got {type(learned).__name__}")
    if (sizes := (learned.reward.dx, learned.reward.du)) != (dx, du):
        raise ValueError(f"learned has (dx, du) = {sizes}, and the environment has {(dx, du)}")
    _LEARNED[controller] = learned
    return learned


class Run:
    """One call's rounds. Its tensors stay on the device of the observations."""

    def __init__(
        self,
        controller: Any,
        cost: Any,
        steps: int,
        space: Any,
        first: Tensor,
        monitor: Monitor | None,
        callback: Callback | None,
        learned: RewardCost | None,
        seed: int | None,
    ) -> None:
        """`space` is the Box of one copy's actions, and `first` is the first x."""
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of a Step, got {callback!r:.60}")
        if cost is None:
            cost = learned = _learned_for(
                controller, learned, first.shape[-1], space.low.size, seed
            )
        elif learned is not None:
            raise ValueError("learned is for a run with no cost: pass None as the cost")
        self._controller, self._monitor, self._callback = controller, monitor, callback
        self._schedule, self._space = as_schedule(cost, steps), space
        self._low, self._high = (
            real_tensor("the action space", bound.ravel(), first.device)
            for bound in (space.low, space.high)
        )
        self._dtype = torch.from_numpy(np.empty(0, space.dtype)).dtype
        self.learned, self.states = learned, [first]
        if learned is not None:
            learned.begin(first.view(-1, first.shape[-1]), self._low, self._high)
        self._rounds: list[tuple[Tensor, ...]] = []
        self._returns = torch.zeros_like(first[..., 0])

    def act(self) -> tuple[Tensor, Tensor]:
        """The nearest action that the Box holds: for the environment, and as our own copy."""
        x = self.states[-1]
        u = real_tensor("action", self._controller(x), x.device).reshape(*x.shape[:-1], -1)
        if self.learned is not None:
            probes = self.learned.probes(x[..., 0].numel())
            u = u if probes is None else u + probes.view_as(u).to(u)
        u = u if self._dtype.is_floating_point else u.round()
        action = u.clamp(self._low, self._high).to(self._dtype)
        u = action.to(torch.float64, copy=True)
        return action.view(*x.shape[:-1], *self._space.shape), u

    def signals(self, reward: Any, terminated: Any, truncated: Any) -> list[Tensor]:
        """Our own copies of these, which the environment may go on to overwrite."""
        named = {"reward": reward, "terminated": terminated, "truncated": truncated}
        like = self._returns
        found = [real_tensor(*each, like.device).reshape(like.shape) for each in named.items()]
        return [found[0].clone(), found[1] != 0, found[2] != 0]

    def learn(
        self,
        u: Tensor,
        x_next: Tensor,
        signals: list[Tensor],
        info: Any,
        lost: Tensor | None = None,
    ) -> bool:
        """Take in a step, and return whether to go on. The copies in `lost` have no `x_next`."""
        x, index, (reward, terminated, truncated) = self.states[-1], len(self._rounds), signals
        cost: CostFunction = self._schedule.at(index)
        if self.learned is not None:
            states, actions = (each.view(reward.numel(), -1) for each in (x, u))
            self.learned.observe(states, actions, reward.view(-1), terminated.view(-1))
        known = u if lost is None else u.masked_fill(lost.unsqueeze(-1), torch.nan)
        record = self._controller.update(x, known, x_next, cost)
        record = record if isinstance(record, Record) else plain_record(cost, x, known)
        self._rounds.append((u, reward, *record))
        if self._monitor is not None:
            self._monitor.log(record, x, known, x_next, cost)
            self._show(self._monitor, reward, terminated | truncated)
        step = Step(index, x, u, x_next, reward, terminated, truncated, record, info)
        return self._callback is None or self._callback(step) is not False

    def _show(self, monitor: Monitor, reward: Tensor, ended: Tensor) -> None:
        self._returns = self._returns + reward
        if ended.any():
            monitor.scalar("reward/return", self._returns[ended].mean())
            self._returns = self._returns.masked_fill(ended, 0)
        if monitor.rounds % monitor.interval == 0:
            recent = torch.stack([each[1] for each in self._rounds[-monitor.interval :]])
            monitor.scalar("reward/recent", recent.mean())
            if self.learned is not None and not np.isnan(error := self.learned.reward.error):
                monitor.scalar("reward/fit_error", error)

    def result(self) -> Result:
        actions, rewards, *record = (torch.stack(f).cpu() for f in zip(*self._rounds, strict=True))
        return Result(
            states=torch.stack(self.states).cpu(),
            actions=actions,
            noise=None,
            records=Record(*record),
            best_policy=None,
            best_gain=None,
            findings=findings_of(self._controller),
            rewards=rewards,
            learned=self.learned,
        )
