"""Makes a `FrozenPolicy` of a state: its law, laid out on that module's window."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._linalg import TINY, conditioned, diagonal, eye_like, inner, invert_lower, root, solve
from ..._warnings import warn
from ...nn import frozen
from ..base import round_inward
from .design import convex
from .law import LOAD_ROUNDS, added_move
from .plants import Past, baseline, lagged_changes
from .prior import lacks_levels
from .setup import Setup
from .sizes import Sizes
from .state import State
from .state_space import state_space

# A load too small to stand out of the noise is taken up as quickly as this share of the noise's
# cost allows, since following the noise is not free. That is at most half of the quick rate.
LOAD_COST = 0.01
ODDS = 5.0  # the log odds against the noise's recent mean passing for a load
CONDITION = 1e10  # of the cost's curvature at rest. A floor would leave a steady error.
FOR_GOOD = 1 - 1e-9  # a discount that leaves the modes which no action reaches defined


def freeze(setup: Setup, state: State) -> tuple[frozen.Sizes, dict[str, Tensor]]:
    """The module's sizes and tensors. Those lead with (learners,)."""
    _require_a_policy(state)
    sizes, fit, design, plants = setup.sizes, state.fit, state.design, state.plants
    dx, du, dz, order = sizes.dx, sizes.du, sizes.dz, int(fit.order.max())
    size = sizes.features_at(order)

    def mean(values: Tensor) -> Tensor:
        return values.mean(1, keepdim=True)

    # K0 stays where the design would save nothing.
    stays = ~state.law.playing & (state.options.has_gain & (fit.order == 0)).view(-1, 1, 1)
    of_k0 = pad(torch.cat([state.options.gain, -eye_like(design.stiffness)], -1), (0, size - dz))
    gain = torch.where(stays, of_k0, design.gain[..., :size])
    target, bias = mean(plants.target), mean(state.law.bias)
    move, slope = added_move(sizes, fit, design, target, bias)
    at_centre = mean(baseline(state.options, plants, fit.centre[..., :dx].expand_as(plants.load)))
    move = torch.where(stays, at_centre - fit.centre[..., dx:dz], move)
    leader = state.experts.leader.view(-1, 1, 1, 1, 1)
    M = state.experts.M.take_along_dim(leader, 1)[:, 0].transpose(1, 2).flatten(2) * ~stays

    # Everything counts from where the plant is aimed.
    point = torch.cat([target[..., dz:], fit.centre[..., dz:]], -1)
    offset = move + (point - fit.centre) @ gain[..., : sizes.signals].mT
    on_inputs, on_window = (
        (gain + pad(eye_like(design.stiffness), (dx, size - dz)))
        .matmul(_to_features(sizes, order, gain))
        .split([dx + sizes.dc, size], -1)
    )
    to_setpoint, to_load = _steady_answers(sizes, order, state, gain)
    weights = fit.coefficients[:, :size].mT + pad(eye_like(fit.noise), (0, size - dx))
    constant = fit.drift - bias + (point - fit.centre) @ fit.coefficients[:, : sizes.signals]

    # A load that follows the noise at a rate α has α/2 times its covariance.
    loaded = ~lacks_levels(fit.prior)
    wander = to_load @ root(fit.noise)
    slow = 2 * LOAD_COST * design.price / (inner(wander, design.stiffness @ wander) + TINY)
    chance = (dx + 2 * (dx * ODDS) ** 0.5 + 2 * ODDS) / (2 * LOAD_ROUNDS)  # Laurent and Massart
    dtype = torch.promote_types(setup.dtype, torch.float32)
    low, high = round_inward(state.options.low[:, 0], state.options.high[:, 0], dtype)
    setpoint = _least(sizes, state, slope)[:, :dx]
    x, u, context = point[:, 0].split([dx, du, sizes.dc], -1)
    tensors = {
        "law": torch.cat([on_inputs, to_setpoint, to_load, M, on_window, offset.mT], -1),
        "model": torch.cat([weights @ _from_window(sizes, order, gain), constant.mT], -1),
        "point": torch.cat([u, x, context], -1),
        "setpoint": setpoint,
        "designed": setpoint,
        "start": mean(plants.past.signals)[:, 0, dx:dz],
        "low": low,
        "high": high,
        "rate": state.options.rate_limits[:, 0].clamp(max=frozen.LARGEST),
        "passed": (1 / x.new_tensor(sizes.bins[:order]))
        .repeat_interleave(sizes.signals)
        .expand(len(x), -1),
        "gate": (invert_lower(root(fit.noise)) / chance**0.5).clamp(
            -frozen.LARGEST, frozen.LARGEST
        ),
        "slow": (slow.clamp(max=1 / (2 * LOAD_ROUNDS)).unsqueeze(-1) * loaded).expand_as(x),
        "quick": (loaded / LOAD_ROUNDS).expand_as(x),
    }
    layout = frozen.Sizes(dx, du, sizes.dc, sizes.memory, 1 + order)
    return layout, {name: each.to(dtype, copy=True) for name, each in tensors.items()}


def _require_a_policy(state: State) -> None:
    if not state.clock.all():
        raise ValueError(
            "the controller has seen no cost, so it has no policy to freeze. A log alone gives "
            "only a model: run update with your cost first, on the plant or on a simulation of it"
        )
    if not state.steering.all():
        raise ValueError("the controller is still in its warm-up, so it has no policy to freeze")
    if state.region.rest.any():
        warn("the controller distrusts its model, and that model is being frozen")


def _from_window(sizes: Sizes, order: int, like: Tensor) -> Tensor:
    """The matrix from the module's window to the features. Its rows are (u, x, context), and its
    wide lags hold sums, not averages."""
    window = eye_like(like.new_empty(1, sizes.features_at(order))).unflatten(
        -1, (-1, sizes.signals)
    )
    u, x, context = window.split([sizes.du, sizes.dx, sizes.dc], -1)
    widths = like.new_tensor([1, *sizes.bins[:order]]).unsqueeze(-1)
    return (torch.cat([x, u, context], -1) / widths).flatten(1).T


def _to_features(sizes: Sizes, order: int, like: Tensor) -> Tensor:
    """The matrix from (x, context, the last window) to the features under the last action."""
    size, signals = sizes.features_at(order), sizes.signals
    basis = eye_like(like.new_empty(1, sizes.dx + sizes.dc + size))
    x, context, window = basis.split([sizes.dx, sizes.dc, size], -1)
    last, changes = (window @ _from_window(sizes, order, like).T).split(
        [signals, size - signals], -1
    )
    now = torch.cat([x, last[:, sizes.dx : sizes.dz], context], -1)
    if not order:
        return now.T
    rates = 1 / like.new_tensor(sizes.bins[:order]).repeat_interleave(signals)
    return torch.cat(
        [now, lagged_changes(Past(last, torch.ones_like(last), changes), now, rates)], -1
    ).T


def _steady_answers(sizes: Sizes, order: int, state: State, gain: Tensor) -> tuple[Tensor, Tensor]:
    """The added moves that best answer a shift of the setpoint and a load, once at rest.

    They leave out the design's caution, which would leave a steady error.
    """
    fit, design, dx, du = state.fit, state.design, sizes.dx, sizes.du
    system = state_space(sizes, order, fit, fit.noise.new_zeros(len(gain), sizes.dc))
    features = eye_like(system.transition) + system.move @ gain
    inputs = torch.cat(
        [system.transition @ system.move, system.noise.expand(len(gain), -1, -1)], -1
    )
    lasting = solve(eye_like(features) - FOR_GOOD * system.transition @ features, inputs)
    by_move, by_load = (features @ lasting + pad(system.move, (0, dx)))[:, : sizes.dz].split(
        [du, dx], -1
    )

    pulled = by_move.mT @ design.hessian
    unit = diagonal(design.stiffness).sqrt().unsqueeze(-1)
    curvature = conditioned(pulled @ by_move / unit / unit.mT, CONDITION)[0] * unit * unit.mT
    counter = solve(curvature, pulled)
    # With lags a load may be a ramp, which has no rest.
    to_load = torch.where(
        (fit.order == 0).view(-1, 1, 1), -counter @ by_load, design.answer[..., sizes.dz :]
    )
    return counter[..., :dx], to_load


def _least(sizes: Sizes, state: State, slope: Tensor) -> Tensor:
    """The z at which the cost is least, from its `slope` at the fit's centre. In directions that
    cost nothing, that is the aim."""
    hessian, width = convex(state.design.hessian, state.cloud.width), state.cloud.width
    aim = state.plants.target.mean(1, keepdim=True)[..., sizes.dz :]
    slope = slope + (aim - state.fit.centre[..., : sizes.dz]) @ hessian
    inverse = torch.linalg.pinv(hessian * width * width.mT, rtol=CONDITION**-0.5, hermitian=True)
    return (aim - (slope * width) @ inverse * width)[:, 0]
