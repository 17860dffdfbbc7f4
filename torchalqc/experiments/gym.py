"""Gymnasium: our plants as environments, and our controllers on any environment."""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from .._checks import integer, real_tensor, require_room
from .._extras import require
from .._gradients import call_cost
from .._progress import rounds
from ..controllers import AdaptiveController, Record
from ..controllers.base import Given
from ..costs.schedules import as_schedule
from ..plants import LinearSystem
from .monitor import Monitor
from .simulation import Result, empty_records, findings_of, store

if TYPE_CHECKING:
    import gymnasium
else:
    gymnasium = require("gymnasium", "gym")

__all__ = ["PlantEnv", "controller_for", "run_episode", "run_vector"]


class PlantEnv(gymnasium.Env):
    """A plant as an environment whose reward is minus the cost. It truncates after `steps` rounds.

    Actions are clipped to `limits`. `reset(options={"x0": ...})` sets the first state.
    """

    def __init__(
        self, system: LinearSystem, cost: Any, *, steps: int = 1000, limits: Any = None
    ) -> None:
        if system.batch is not None:
            raise ValueError("PlantEnv takes one plant, not a batch")
        self.system, self.steps = system, integer("steps", steps)
        self._schedule = as_schedule(cost, steps)
        given = Given(system.dx, system.du, None, limits, None)
        low, high = (
            bound[0].where(bound[0].abs() < 1e300, bound[0] * np.inf).numpy()
            for bound in (given.low, given.high)
        )
        self.action_space: Any = gymnasium.spaces.Box(low, high, dtype=np.float64)
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (system.dy,), np.float64)
        self._round = self.steps

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        super().reset(seed=seed)
        x0 = real_tensor("x0", (options or {}).get("x0", np.zeros(self.system.dx))).clone()
        if x0.shape != (self.system.dx,):
            raise ValueError(f"x0 must have shape ({self.system.dx},), got {tuple(x0.shape)}")
        seed = int(self.np_random.integers(2**32))
        self._noise = self.system.sample_noise(self.steps, seed)
        self._sensor_noise = self.system.sample_sensor_noise(self.steps + 1, seed)
        self._x, self._round = x0, 0
        return self._measured().numpy(), {}

    def _measured(self) -> torch.Tensor:
        return self.system.measure(self._x, self._sensor_noise[self._round])

    def step(self, action: Any) -> Any:
        if self._round >= self.steps:
            raise gymnasium.error.ResetNeeded("call reset() to begin an episode")
        u = real_tensor("action", action)
        if u.shape != (self.system.du,) or not u.isfinite().all():
            raise ValueError(f"action must be finite with shape ({self.system.du},), got {action}")
        u = torch.from_numpy(u.numpy().clip(self.action_space.low, self.action_space.high))
        dtype = torch.get_default_dtype()
        paid = call_cost(
            self._schedule.at(self._round), (self._measured().to(dtype), u.to(dtype))
        ).item()
        self._x = self.system.step(self._x, u, self._noise[self._round])
        self._round += 1
        return self._measured().numpy(), -paid, False, self._round == self.steps, {}


def _boxes(env: Any) -> list[Any]:
    """The spaces of observations and actions, of one copy if `env` is a vector."""
    prefix = "single_" if isinstance(env, gymnasium.vector.VectorEnv) else ""
    spaces = {name: getattr(env, prefix + name) for name in ("observation_space", "action_space")}
    for name, space in spaces.items():
        if not isinstance(space, gymnasium.spaces.Box):
            raise TypeError(f"the environment's {name} must be a Box, got {type(space).__name__}")
    return list(spaces.values())


def _within(space: Any, action: np.ndarray) -> np.ndarray:
    """The nearest action that a Box holds."""
    nearest = action if np.issubdtype(space.dtype, np.floating) else action.round()
    return nearest.clip(space.low, space.high).astype(space.dtype)


def controller_for(env: Any, *, dx: int | None = None, **options: Any) -> AdaptiveController:
    """A default controller with the environment's sizes and action limits.

    Pass `dx` if `run_episode` will be given an `observe` that changes the state's size. A vector
    environment gets a batch, with one member for each copy, which learn together if `shared=True`.
    """
    observations, actions = _boxes(env)
    low, high = actions.low.ravel(), actions.high.ravel()
    dx = int(np.prod(observations.shape)) if dx is None else dx
    batch = env.num_envs if isinstance(env, gymnasium.vector.VectorEnv) else None
    return AdaptiveController(dx, len(low), **{"limits": (low, high), "batch": batch, **options})


def run_episode(
    env: Any,
    controller: Any,
    cost: Any,
    steps: int = 1000,
    *,
    observe: Callable[[Any], Any] = np.ravel,
    seed: int | None = None,
    options: dict[str, Any] | None = None,
    monitor: Monitor | None = None,
) -> Result:
    """Run one episode of at most `steps` rounds. The controller keeps what it learned before.

    The environment's reward is not used: the controller needs `cost(x, u)` as a function.
    `observe` maps an observation to the state, and `seed` and `options` go to `env.reset`.
    """
    if isinstance(env, gymnasium.vector.VectorEnv):
        raise TypeError(
            "run_episode takes one environment, since the copies of a vector end at different "
            "times. Use run_vector"
        )
    schedule, space = as_schedule(cost, integer("steps", steps)), _boxes(env)[1]
    observation, _ = env.reset(seed=seed, options=options)
    controller.reset()
    states, actions = [real_tensor("observation", observe(observation))], []
    records = empty_records(steps)
    for t in range(steps):
        wanted = real_tensor("action", controller(states[-1])).numpy().reshape(space.shape)
        action = _within(space, wanted)
        observation, _, terminated, truncated, _ = env.step(action)
        actions.append(real_tensor("action", action.ravel()))
        states.append(real_tensor("observation", observe(observation)))
        record = controller.update(states[-2], actions[-1], states[-1], schedule.at(t))
        store(records, t, record)
        if monitor is not None:
            monitor.log(record, states[-2], actions[-1], states[-1], schedule.at(t))
        if terminated or truncated:
            break
    played = Record(*(field[: len(actions)] for field in records))
    signals = torch.stack(states), torch.stack(actions)
    return Result(*signals, None, played, None, None, findings=findings_of(controller))


def run_vector(
    envs: Any,
    controller: Any,
    cost: Any,
    steps: int = 1000,
    *,
    observe: Callable[[Any], Any] | None = None,
    seed: int | None = None,
    options: dict[str, Any] | None = None,
    monitor: Monitor | None = None,
    progress: bool | None = None,
) -> Result:
    """Run a vector environment for `steps` rounds, through as many episodes as they hold.

    It follows the environment's autoreset mode, so that no jump to a new start is learned from. A
    round that only resets a copy is `skipped` in that copy's record, and its action is NaN.
    `observe` maps the observations of all copies to (copies, dx), and by default flattens each.
    """
    if not isinstance(envs, gymnasium.vector.VectorEnv):
        raise TypeError(f"envs must be a VectorEnv, got {type(envs).__name__}: use run_episode")
    count, modes = envs.num_envs, gymnasium.vector.AutoresetMode
    mode = getattr(envs.unwrapped, "autoreset_mode", None) or envs.metadata.get("autoreset_mode")
    mode, space = modes(mode or modes.NEXT_STEP), _boxes(envs)[1]
    schedule = as_schedule(cost, integer("steps", steps))

    def state_of(observations: Any) -> torch.Tensor:
        seen = observations if observe is None else observe(observations)
        return real_tensor("observation", seen).reshape(count, -1)

    x = state_of(envs.reset(seed=seed, options=options)[0])
    require_room("the result", steps * count * (x.shape[-1] + space.low.size + 6), "lower steps")
    controller.reset()
    states, actions, records = [x], [], empty_records((steps, count))
    resetting = np.zeros(count, bool)
    for t in rounds(steps, progress):
        wanted = real_tensor("action", controller(x)).numpy().reshape(count, *space.shape)
        action = _within(space, wanted)
        observations, _, terminated, truncated, info = envs.step(action)
        ended, u = terminated | truncated, real_tensor("action", action.reshape(count, -1))
        u[torch.from_numpy(resetting)] = torch.nan  # which the environment has ignored
        last = np.array(observations)
        if mode == modes.SAME_STEP and ended.any():
            last[ended] = np.stack(info["final_obs"][ended])
        x_next = state_of(last)
        record = controller.update(x, u, x_next, schedule.at(t))
        store(records, t, record)
        if monitor is not None:
            monitor.log(record, x, u, x_next, schedule.at(t))

        if mode == modes.DISABLED and ended.any():
            observations = envs.reset(options={**(options or {}), "reset_mask": ended})[0]
        fresh, resetting = (resetting, ended) if mode == modes.NEXT_STEP else (ended, resetting)
        if fresh.any() and inspect.signature(controller.reset).parameters:
            controller.reset(fresh)
        x = state_of(observations)
        states.append(x)
        actions.append(u)
    signals = torch.stack(states), torch.stack(actions)
    return Result(*signals, None, records, None, None, findings=findings_of(controller))
