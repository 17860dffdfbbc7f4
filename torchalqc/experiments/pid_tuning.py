"""The PID loops that cost least on one run, found in hindsight by the cross-entropy method."""

from typing import Any

import scipy.optimize
import torch
from torch import Tensor

from ..controllers import PID
from ..controllers.learner import LARGEST_INPUT
from ..costs import Tracking
from ..costs.schedules import as_schedule
from ..plants import LinearSystem
from .simulation import simulate

CANDIDATES, ELITE, GENERATIONS = 256, 16, 8
SETTLING = 256  # rounds of the step response from which loops are paired and first sized
# The first generation, for each loop: the logarithms of the loop's gain, its integral time, its
# derivative time and its filter's lag, and the logit of its setpoint weight.
FIRST_MEAN, FIRST_STD = (0.0, 2.5, 0.0, 0.0, 0.5), (1.5, 1.3, 1.5, 1.5, 1.5)
WIDENING = 1.3  # of the elite's spread, or the search would close in too early


def tune_pid(
    system: LinearSystem, cost: Any, steps: int, seed: int = 0, **options: Any
) -> dict[str, Any]:
    """The arguments for `PID` that cost least on the run that `simulate` makes with this `seed`.

    Each action gets a loop on one measurement. `options`, such as `limits`, go to `PID`.
    """
    if system.batch is not None:
        raise ValueError("PID is tuned on one plant, not a batch")
    schedule, (actions, sensors, effect) = as_schedule(cost, steps), _pairs(system)
    noises = system.sample_noise(steps, seed), system.sample_sensor_noise(steps + 1, seed)
    noise, sensor_noise = (each.unsqueeze(1).expand(-1, CANDIDATES, -1) for each in noises)
    shared = system.replace(noise=noise, sensor_noise=system.sensor_noise and sensor_noise)
    first = schedule.at(0)
    fixed = {"setpoint": first.target.expand(system.dy)} if isinstance(first, Tracking) else {}

    def settings(points: Tensor) -> dict[str, Tensor]:
        gain, reset, rate, lag, odds = points.exp().unbind(-1)
        kp, ki, kd = points.new_zeros(3, len(points), system.du, system.dy)
        for matrix, factor in ((kp, 1), (ki, 1 / reset), (kd, rate)):
            matrix[:, actions, sensors] = gain / effect * factor
        lags, weights = points.new_zeros(2, len(points), system.dy)
        lags[:, sensors], weights[:, sensors] = lag, odds / (1 + odds)
        return {"kp": kp, "ki": ki, "kd": kd, "lag": lags, "setpoint_weight": weights}

    mean, std = (effect.new_tensor(v).expand(len(effect), -1) for v in (FIRST_MEAN, FIRST_STD))
    generator, best = torch.Generator("cpu").manual_seed(seed), mean.unsqueeze(0)
    for _ in range(GENERATIONS):
        draws = torch.randn(CANDIDATES - len(best), *mean.shape, generator=generator, device="cpu")
        points = torch.cat([best, mean + std * draws])
        rivals = PID(
            system.dy,
            system.du,
            gain=system.gain,
            batch=CANDIDATES,
            **settings(points) | fixed | options,
        )
        paid = simulate(shared, rivals, schedule, steps, regret=False, progress=False).costs
        best = points[paid.mean(0).nan_to_num(LARGEST_INPUT).argsort()[:ELITE]]
        mean, std = best.mean(0), WIDENING * best.std(0)
    found = {name: value[0] for name, value in settings(best).items()}
    return {name: value.tolist() for name, value in (found | fixed).items()}


def _pairs(system: LinearSystem) -> tuple[Tensor, Tensor, Tensor]:
    """Each loop's action, its measurement, and their gain, paired by Bristol's relative gains."""
    gains = system.step_response(SETTLING)[-SETTLING // 4 :].mean(0)
    relative = gains * torch.linalg.pinv(gains).T
    mismatch = relative.clamp(min=1e-9).log().abs()
    sensors, actions = map(torch.from_numpy, scipy.optimize.linear_sum_assignment(mismatch.numpy()))
    effect = gains[sensors, actions]
    if not (moved := effect != 0).any():
        raise ValueError("PID needs an action that moves a measurement")
    return actions[moved], sensors[moved], effect[moved]
