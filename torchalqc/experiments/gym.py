"""Our controllers on any Gymnasium environment."""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .._checks import integer, real_tensor, require_room
from .._extras import require
from .._progress import rounds
from .._warnings import warn
from ..controllers import AdaptiveController
from .monitor import Monitor
from .plant_env import PlantEnv
from .rewards import RewardCost
from .simulation import Result
from .steps import Callback, Run, Step

if TYPE_CHECKING:
    import gymnasium
else:
    gymnasium = require("gymnasium", "gym")

__all__ = ["PlantEnv", "RewardCost", "Step", "controller_for", "run_episode", "run_vector"]


def _boxes(env: Any) -> list[Any]:
    """The spaces of observations and actions, of one copy if `env` is a vector."""
    prefix = "single_" if isinstance(env, gymnasium.vector.VectorEnv) else ""
    spaces = {name: getattr(env, prefix + name) for name in ("observation_space", "action_space")}
    for name, space in spaces.items():
        if not isinstance(space, gymnasium.spaces.Box):
            raise TypeError(f"the environment's {name} must be a Box, got {type(space).__name__}")
    return list(spaces.values())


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
    cost: Any = None,
    steps: int = 1000,
    *,
    observe: Callable[[Any], Any] | None = None,
    seed: int | None = None,
    options: dict[str, Any] | None = None,
    monitor: Monitor | None = None,
    callback: Callback | None = None,
    learned: RewardCost | None = None,
) -> Result:
    """Run one episode of at most `steps` rounds. The controller keeps what it learned before.

    Args:
        cost: One cost, a list with one for each round, or a `Schedule`. With None it is learned
            from the rewards, and the next call with this controller goes on from there.
        observe: Maps an observation to the state. By default it is flattened.
        seed, options: For `env.reset`.
        monitor: Is given every round, and the rewards.
        callback: Is called with a `Step` after every round. If it returns False, the run ends.
        learned: An earlier result's `learned` cost to go on from, such as after a restart.
    """
    if isinstance(env, gymnasium.vector.VectorEnv):
        raise TypeError(
            "run_episode takes one environment, since the copies of a vector end at different "
            "times. Use run_vector"
        )
    space, steps = _boxes(env)[1], integer("steps", steps)
    x = _state(env.reset(seed=seed, options=options)[0], observe, (-1,))
    run = Run(controller, cost, steps, space, x, monitor, callback, learned, seed)
    _reset(controller, None)
    for _ in range(steps):
        action, u = run.act()
        observation, *signals, info = env.step(action.cpu().numpy())
        x, signals = _state(observation, observe, (-1,)), run.signals(*signals)
        going = run.learn(u, x, signals, info)
        run.states.append(x)
        if signals[1] or signals[2] or not going:
            break
    return run.result()


def run_vector(
    envs: Any,
    controller: Any,
    cost: Any = None,
    steps: int = 1000,
    *,
    observe: Callable[[Any], Any] | None = None,
    seed: int | None = None,
    options: dict[str, Any] | None = None,
    monitor: Monitor | None = None,
    callback: Callback | None = None,
    learned: RewardCost | None = None,
    progress: bool | None = None,
) -> Result:
    """Run a vector environment for `steps` rounds, through as many episodes as they hold.

    It follows the environment's autoreset mode, so that no jump to a new start is learned from. A
    round that only resets a copy is `skipped` in that copy's record, and its action is NaN. So is
    the record of a last round whose `final_obs` the environment has not kept.

    An environment whose observations are tensors is given its actions as tensors, on their device.
    `observe` maps the observations of all copies to (copies, dx). The other arguments are as for
    `run_episode`, and all copies share the cost that is learned.

    The other arguments, and the `Result` that it returns, are as for `run_episode`.
    """
    if not isinstance(envs, gymnasium.vector.VectorEnv):
        raise TypeError(f"envs must be a VectorEnv, got {type(envs).__name__}: use run_episode")
    shape, modes, steps = (
        (envs.num_envs, -1),
        gymnasium.vector.AutoresetMode,
        integer("steps", steps),
    )
    mode = getattr(envs.unwrapped, "autoreset_mode", None) or envs.metadata.get("autoreset_mode")
    mode, space = modes(mode or modes.NEXT_STEP), _boxes(envs)[1]
    if options and mode != modes.DISABLED:
        warn(
            "options reach only each copy's first episode, since the environment resets itself. "
            'Make it with autoreset_mode="Disabled" to have them in every episode',
            UserWarning,
        )

    observations = envs.reset(seed=seed, options=options)[0]
    x, in_torch = _state(observations, observe, shape), isinstance(observations, Tensor)
    require_room("the result", steps * len(x) * (x.shape[-1] + space.low.size + 7), "lower steps")
    run = Run(controller, cost, steps, space, x, monitor, callback, learned, seed)
    _reset(controller, None)
    resetting = torch.zeros_like(x[:, 0], dtype=torch.bool)
    for _ in rounds(steps, progress):
        action, u = run.act()
        given = action.to(observations.device) if in_torch else action.cpu().numpy()
        observations, *signals, info = envs.step(given)
        x_next = x = _state(observations, observe, shape)
        signals, lost = run.signals(*signals), None
        ended = signals[1] | signals[2]
        if mode == modes.SAME_STEP and ended.any():
            last, lost = _last_observations(observations, ended, info)
            x_next = _state(last, observe, shape)
        u = u.masked_fill(resetting.unsqueeze(-1), torch.nan)  # which the environment has ignored
        going = run.learn(u, x_next, signals, info, lost)

        if mode == modes.DISABLED and ended.any():
            mask = {"reset_mask": ended.clone() if in_torch else ended.cpu().numpy().copy()}
            observations = envs.reset(options={**(options or {}), **mask})[0]
            x = _state(observations, observe, shape)
        fresh, resetting = (resetting, ended) if mode == modes.NEXT_STEP else (ended, resetting)
        if fresh.any():
            _reset(controller, fresh)
        run.states.append(x)
        if not going:
            break
    return run.result()


def _state(
    observation: Any, observe: Callable[[Any], Any] | None, shape: tuple[int, ...]
) -> Tensor:
    """Our own copy, since an environment may overwrite what it has returned."""
    seen = observation if observe is None else observe(observation)
    device = seen.device if isinstance(seen, Tensor) else torch.device("cpu")
    return real_tensor("observation", seen, device).reshape(shape).clone()


def _last_observations(observations: Any, ended: Tensor, info: Any) -> tuple[Any, Tensor]:
    """With those put back that an autoreset has replaced, and the copies that have lost theirs."""
    listed = isinstance(info, list | tuple)
    finals = [each.get("final_obs") for each in info] if listed else info.get("final_obs")
    last = observations.clone() if isinstance(observations, Tensor) else np.array(observations)
    lost = torch.zeros_like(ended)
    if finals is None:
        return last, ended
    if isinstance(finals, Tensor) and isinstance(last, Tensor):
        last[ended] = finals[ended].to(last)
        return last, lost
    for copy in ended.nonzero()[:, 0].tolist():
        if finals[copy] is None:
            lost[copy] = True
        else:
            last[copy] = torch.as_tensor(finals[copy]) if isinstance(last, Tensor) else finals[copy]
    return last, lost


def _reset(controller: Any, members: Tensor | None) -> None:
    """A user's own controller may have no `reset`, or one that knows no members."""
    if not hasattr(controller, "reset"):
        return
    if members is not None and inspect.signature(controller.reset).parameters:
        controller.reset(members)
    elif members is None or members.all():
        controller.reset()
    else:
        warn(
            "some copies have begun a new episode, and the controller was not told: "
            "give its reset an argument, the mask of those members"
        )
