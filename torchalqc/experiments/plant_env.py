"""Our plants as Gymnasium environments."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from .._checks import integer, real_tensor
from .._extras import require
from .._gradients import call_cost
from ..controllers.base import Given
from ..costs.schedules import as_schedule
from ..plants import LinearSystem

if TYPE_CHECKING:
    import gymnasium
else:
    gymnasium = require("gymnasium", "gym")


class PlantEnv(gymnasium.Env):
    """A plant as an environment whose reward is minus the cost. It truncates after `steps` rounds.

    Actions are clipped to `limits`. `reset(options={"x0": ...})` sets the first state.
    """

    def __init__(
        self,
        system: LinearSystem,
        cost: Any,
        *,
        steps: int = 1000,
        limits: Any = None,
        render_mode: None = None,
    ) -> None:
        if render_mode is not None:
            raise ValueError(f"a PlantEnv cannot be rendered, got render_mode={render_mode!r}")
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
