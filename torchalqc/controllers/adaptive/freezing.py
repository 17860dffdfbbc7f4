"""Makes a `FrozenPolicy` of the default controller's model, base gain and leading expert."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._linalg import (
    TINY,
    apply,
    conditioned,
    inner,
    invert_lower,
    invert_positive,
    outer,
    symmetric,
)
from ..._warnings import warn
from ...nn.frozen import LARGEST, FrozenPolicy, Sizes
from ..base import round_inward
from .model.stage import DRIFT_WINDOW, chance_drift

if TYPE_CHECKING:
    from .controller import AdaptiveController

# A load too small to stand out of the noise is taken up as quickly as this share of the noise's
# cost allows, since following the noise is not free.
LOAD_COST = 0.01
CONDITION = 1e10  # of the cost's weights at rest. A floor would leave a steady error.


def freeze(controller: "AdaptiveController") -> FrozenPolicy:
    _require_a_policy(controller)
    setup, model, policy = controller.setup, controller.model_stage, controller.policy_stage
    dx, du, signals, paths = setup.dx, setup.du, setup.context_dim, policy._paths
    bins, weights, constant = model.predictor()
    sizes = Sizes(dx, du, signals, setup.memory, 1 + len(bins))
    M, F = policy.leading(policy.experts.M), policy.leading(policy.experts.F)
    rest = paths.resting[:, 0] + apply(paths.steady, F[..., 0])
    point = torch.cat([rest[:, -du:], rest[:, :dx], paths.reference], -1)

    # The offsets that best answer a shift of z at rest give those for a setpoint and for a load.
    hessian = _rest_hessian(controller)
    curvature = paths.steady.mT @ hessian @ paths.steady
    counter = invert_positive(curvature) @ paths.steady.mT @ hessian
    to_load = -counter @ paths.settled[:, :dx].mT
    to_x, to_window = paths.gain[..., :dx], paths.gain[..., dx:]
    to_window = pad(to_window, (0, sizes.state[-1] - to_window.shape[-1]))
    offset = apply(to_x, rest[:, :dx]) + apply(to_window[..., : sizes.signals], point)
    offset = offset + F[..., 0] - point[:, :du]
    taps = M.transpose(1, 2).flatten(2)
    law = [to_x, F[..., 1:], counter[..., :dx], to_load, taps, to_window, offset.unsqueeze(-1)]
    constant = constant + apply(weights[..., : sizes.signals], point) + policy.drift - rest[:, :dx]

    # A load that follows the noise at a rate α has α/2 times its covariance.
    whiten, loaded = model._whiten, model.has_loads
    wander = to_load * loaded.unsqueeze(1) @ invert_lower(whiten)
    noise_cost = inner(hessian, policy.leading(policy.state_map.covariance(policy.experts.M)))
    slow = 2 * LOAD_COST * noise_cost / (inner(wander, curvature @ wander) + TINY)
    known, dtype = controller._known, torch.promote_types(controller.dtype, torch.float32)
    low, high = round_inward(known.low, known.high, dtype)
    setpoint = policy._setpoint(policy._everyone)
    tensors = {
        "law": torch.cat(law, -1),
        "model": torch.cat([weights, constant.unsqueeze(-1)], -1),
        "point": point,
        "setpoint": setpoint,
        "designed": setpoint,
        "start": model.last_action,
        "low": low,
        "high": high,
        "rate": known.rate.clamp(max=LARGEST),
        "passed": (1 / point.new_tensor(bins))
        .repeat_interleave(sizes.signals)
        .expand(len(point), -1),
        "gate": (whiten / chance_drift(setup, frozen=True) ** 0.5).clamp(-LARGEST, LARGEST),
        "slow": slow.clamp(max=1 / (4 * DRIFT_WINDOW)).unsqueeze(-1) * loaded,
        "quick": loaded.double() / DRIFT_WINDOW,
    }

    def given(tensor: Tensor) -> Tensor:
        return (tensor if controller._independent else tensor[0]).to(dtype, copy=True)

    return FrozenPolicy(sizes, **{name: given(t) for name, t in tensors.items()})


def _require_a_policy(controller: "AdaptiveController") -> None:
    if not controller.model_stage.rounds.all():
        raise ValueError(
            "the controller has seen no cost, so it has no policy to freeze. A log alone gives "
            "only a model: run update with your cost first, on the plant or on a simulation of it"
        )
    if controller.exploration_stage.waiting.any():
        raise ValueError("the controller is still in its warm-up, so it has no policy to freeze")
    if not controller.safety_stage.trusted.all():
        warn("the controller distrusts its model after an alarm, and that model is being frozen")


def _rest_hessian(controller: "AdaptiveController") -> Tensor:
    policy = controller.policy_stage
    unit = outer(policy.width)
    hessian = symmetric(policy._cost_model.hessian(policy._everyone))
    return conditioned(hessian * unit, CONDITION)[0] / unit
