"""Opens the default controller's checkpoints of formats 1, 2 and 3.

Their data become today's moments, and their model today's fit. The policy is then designed for that
fit and for the model of the cost that they hold, so it is the old one up to the caution in it.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._linalg import TINY, diagonal, eye_like, solve, symmetric
from ..base import UNLIMITED
from ..checkpoints import CheckpointError, require_numbers
from . import blocks, clouds, epochs, model, trust_region
from .options import RATES, Options, default_options
from .plants import Past, lagged_changes, no_past
from .saving import AUTOMATIC, FORMAT, NO_HISTORY, Layout, blank
from .setup import Setup
from .sizes import BLOCK, WATCH, Sizes, lag_bins
from .state import State
from .trees import choose

Saved = Mapping[str, Tensor]

AUTOMATIC_BINS = (1,) * 30 + (3, 6, 12, 24, 48)  # what `history="auto"` meant
SWEEPS = 8  # on the prior, which no such checkpoint has
WIDE_OPEN = 30.0  # deviations of the action: the radius where there was none
BASELINE_WIDTH = 3.0  # times as far as the design lets z stray, that the baseline is taken to
LEAST_CHANGE = 0.02  # of a signal's variance, as if it held each value for a hundred rounds
CONTEXT_ROWS = 100.0  # that the old answer to the context counts for

_MOMENTS, _POLICY, _REGION = "model_stage._moments.", "policy_stage.", "safety_stage._region."
# The names in format 3 of what the earlier ones call otherwise
_RENAMED = {
    **{f"experience.{name}": _MOMENTS + name for name in ("replay", "rows", "decay")},
    **{
        f"{stage}waiting": "waiting"
        for stage in ("warm_up.", "exploration_stage._warm_up.", "exploration_stage._ramp.")
    },
    **{f"exploration_stage.{stage}.scale": "scale" for stage in ("_warm_up", "_ramp")},
    "warm_up.unit": "scale",
    "epochs.horizon": "exploration_stage._horizon",
    "stream.position": "exploration_stage._stream.position",
    "experts.coloured": "model_stage._coloured",
    "working.optimism": _POLICY + "_optimism",
    "working.spread": _POLICY + "_width",
    "safety_stage._shift": "safety_stage.handover.shift",
}
_PARTS = (
    *("given.", "_actuators.", "_diagnosis.", "_copies."),
    *(f"{name}_stage." for name in ("model", "policy", "planner", "exploration", "safety")),
    *(f"{name}." for name in ("experience", "warm_up", "curvature", "feedforward", "saturation")),
    *(f"{name}." for name in ("experts", "selector", "policy", "watchdog", "disturbance")),
    *("epochs.", "working.", "stream."),
)
_HEADER = ("format", "dimensions", "_origin", "_saved_updates", "clock", "window", "_missing")


class Rows(NamedTuple):
    """How the old rows of data relate to today's. Both are absolute, and start from nothing."""

    one: int  # the old column that holds 1
    to_new: Tensor  # (old width, width)
    to_old: Tensor  # (learners, width, old width)


def keys_of(saved: Saved) -> set[str]:
    """Those that belong to the controller."""
    return {key for key in saved if key in _HEADER or key.startswith(_PARTS)}


def require_default(saved: Saved) -> None:
    """The other controllers have the same header."""
    if not any(key.startswith(("model_stage.", "experience.")) for key in saved):
        raise CheckpointError("the checkpoint is not a whole AdaptiveController: it has no model")


def layout_of(saved: Saved) -> Layout:
    dx, du, dc, _, _ = saved["dimensions"].tolist()
    _, lags, rounds = saved["window"].tolist() if "window" in saved else (0, 0, 0)
    history = NO_HISTORY if not lags else lags if lags == rounds else AUTOMATIC
    bins = AUTOMATIC_BINS if history == AUTOMATIC else lag_bins(lags or None, dx + du + dc)
    copies = len(saved["_copies.load"]) if "_copies.load" in saved else 0
    header = {
        "format": FORMAT,
        "layout": [copies, len(RATES), history],
        "lags": bins,
        "seed": (-1, 0),
    }
    found = {key: torch.tensor(value, device="cpu") for key, value in header.items()}
    return Layout.of(
        found | {"dimensions": saved["dimensions"], "seed": saved.get("_origin", found["seed"])}
    )


def state_of(saved: Saved, layout: Layout) -> State:
    for key in keys_of(saved):
        require_numbers(key, saved[key])
    old = {_RENAMED.get(key, key): saved[key].detach().cpu() for key in keys_of(saved)}
    sizes = layout.sizes
    if int(saved["format"]) == 1:
        old |= _as_in_format_3(sizes, old)
    seed = abs(int(old["exploration_stage._stream.position"][0]))  # so it alone decides the run
    setup, state = blank(sizes, _options(sizes, old), seed)
    clock = old[_MOMENTS + "rows"] - old["model_stage._logged"]
    if layout.shared:  # whose rows are those of all the copies
        clock = old["clock"].long().view(1)
    state = state._replace(clock=clock, block=state.block._replace(start=clock, end=clock + WATCH))
    state = state._replace(yardstick=state.yardstick._replace(resting=clock))
    state = _with_data(setup, state, old)
    state = _with_past(setup, _with_model(setup, state, old), old)
    return _with_policy(setup, state, old)


def _as_in_format_3(sizes: Sizes, old: Saved) -> dict[str, Tensor]:
    """Format 1 kept its newest row first and counted from zero. It played u = K x + F f on the
    model x' = A x + B u + E f, for f = (1, context)."""
    recent, coefficients = old["experience.recent"], old["feedforward.coefficients"]
    A, B, E = coefficients.split([sizes.dx, sizes.du, 1 + sizes.dc], -1)
    K, F = old["feedforward.gain"], old["feedforward.F"]
    x = solve(eye_like(A) - A - B @ K, B @ F + E).nan_to_num(0, 0, 0)
    estimate = torch.cat([-coefficients.mT, eye_like(coefficients.mT)], 1)
    return {
        _MOMENTS + "products": old["experience.products"].flip(1),
        _MOMENTS + "recent": recent.flip(1),
        _MOMENTS + "origin": torch.zeros_like(recent[:, 0]),
        "model_stage._logged": old[_MOMENTS + "rows"] - old["epochs.began"] - old["epochs.age"],
        "model_stage._estimate": estimate * ~old["waiting"].view(-1, 1, 1),
        _POLICY + "_cost_model.averages": pad(old["curvature.averages"], (0, 0, 0, 1)),
        "rest": torch.cat([x, K @ x + F], 1).mT,
    }


def _options(sizes: Sizes, old: Saved) -> Options:
    options = default_options(sizes)

    def actions(key: str, default: Tensor) -> Tensor:
        values = old[key].double().view_as(default) if key in old else default
        return torch.where(values.abs() < UNLIMITED, values, values * torch.inf)

    return options._replace(
        gain=old["given.gain"].double().view_as(options.gain),
        low=actions("given.low", options.low),
        high=actions("given.high", options.high),
        initial_action=actions("_actuators.start", options.initial_action),
        move_weight=actions("_actuators.move_weight", options.move_weight),
        rate_limits=actions("_actuators.rate", options.rate_limits),
        probe_limits=actions("_actuators.probe_limit", options.probe_limits),
        horizon=old["exploration_stage._horizon"].double().view_as(options.horizon),
        half_life=1 / old[_MOMENTS + "decay"].log2().abs(),
        optimism=old[_POLICY + "_optimism"].double().view_as(options.optimism),
        predicts=old.get("_missing", options.predicts).expand_as(options.predicts),
    )


def _from_window(sizes: Sizes, window: Tensor) -> Tensor:
    """Today's features from rows of (u, x, context), whose wide lags held sums, not averages."""
    u, x, context = window.split([sizes.du, sizes.dx, sizes.dc], -1)
    widths = window.new_tensor([1, *sizes.bins])[: window.shape[-2], None]
    features = (torch.cat([x, u, context], -1) / widths).flatten(-2)
    return pad(features, (0, sizes.features - features.shape[-1]))


def _rows(sizes: Sizes, old: Saved) -> Rows:
    """With a history a row was (the window, 1, Δx). Otherwise it was (x, u, 1, context, x_next),
    where u is the action that arrived in that round."""
    dx, dz, like = sizes.dx, sizes.dz, old[_MOMENTS + "origin"]
    columns = eye_like(like[:1])
    if sizes.has_history:
        window, one, change = columns.split([sizes.features, 1, dx], -1)
        features = _from_window(sizes, window.unflatten(-1, (-1, sizes.signals)))
        to_new = torch.cat([one, features, change], -1)
        return Rows(sizes.features, to_new, to_new.inverse().expand(len(like), -1, -1))
    z, one, context, x_next = columns.split([dz, 1, sizes.dc, dx], -1)
    signals = pad(torch.cat([z, context], -1), (0, sizes.features - sizes.signals))
    to_new = torch.cat([one, signals, x_next - z[:, :dx]], -1)

    new = eye_like(to_new).expand(len(like), -1, -1)
    one, features, change = new.split([1, sizes.features, dx], -1)
    x, u, context = features.unflatten(-1, (-1, sizes.signals)).split([dx, sizes.du, sizes.dc], -1)
    late = torch.arange(sizes.lags, device=like.device)[:, None] < _delay(sizes, old)[:, None, None]
    arrived = u[:, :, 0] - (u[:, :, 1:] * late).sum(2)
    to_old = torch.cat([x[:, :, 0], arrived, one, context[:, :, 0], x[:, :, 0] + change], -1)
    return Rows(dz, to_new, to_old)


def _delay(sizes: Sizes, old: Saved) -> Tensor:
    none = old[_MOMENTS + "rows"].new_zeros(sizes.learners, sizes.du)
    return old.get(_MOMENTS + "delay", none)


def _absolute(rows: Rows, old: Saved, values: Tensor) -> Tensor:
    """Today's rows, with their weights, from old ones that count from the old origin."""
    return (
        values + values[..., rows.one, None] * old[_MOMENTS + "origin"].unsqueeze(1)
    ) @ rows.to_new


def _with_data(setup: Setup, state: State, old: Saved) -> State:
    sizes, rows = setup.sizes, _rows(setup.sizes, old)
    products = old[_MOMENTS + "products"][:, -1]
    to_new = _absolute(rows, old, eye_like(products))
    weight = products[:, rows.one, rows.one]
    origin = (products[:, rows.one, None] @ to_new)[..., 1 : 1 + sizes.signals]
    origin = origin / weight.view(-1, 1, 1).clamp(min=TINY)
    to_new = to_new - to_new[..., :1] * pad(origin, (1, sizes.width - 1 - sizes.signals))
    count = weight + old.get(_MOMENTS + "dropped", 0.0)
    moments = model.Moments(origin, to_new.mT @ products @ to_new, count)
    if sizes.has_history:
        return state._replace(moments=moments)
    # Those sums say nothing of the lags, which the old model took to be idle. So they become
    # signals of a likely size that are unrelated to all else. Where lags matter, the rounds that
    # were kept whole take the place of the sums.
    changes = _typical_changes(sizes, moments, _latest_rounds(sizes, rows, old))
    squares = count.unsqueeze(-1) * changes.repeat(1, sizes.lags)
    idle = pad(squares, (1 + sizes.signals, sizes.dx)).diag_embed()
    moments = moments._replace(products=moments.products + idle)
    lagged = (_delay(sizes, old).any(-1) | old["model_stage._coloured"]) & (sizes.copies == 1)
    if lagged.any():
        moments = choose(lagged, _replayed(setup, state.moments, rows, old), moments)
    return state._replace(moments=moments)


def _latest_rounds(sizes: Sizes, rows: Rows, old: Saved) -> Tensor:
    """Today's rows for the rounds that were kept whole, the oldest first, with no lags yet."""
    replay, count = old[_MOMENTS + "replay"], old[_MOMENTS + "rows"].unsqueeze(-1)
    order = count - torch.arange(replay.shape[1], 0, -1, device=replay.device)
    found = _absolute(rows, old, replay.take_along_dim((order % replay.shape[1])[..., None], 1))
    if (played := old.get(_MOMENTS + "played")) is not None:
        u = played.take_along_dim((order % played.shape[1])[..., None], 1)
        found[..., 1 + sizes.dx : 1 + sizes.dz] = found[..., :1] * u
    return found * (order >= 0).unsqueeze(-1)


def _typical_changes(sizes: Sizes, moments: model.Moments, rounds: Tensor) -> Tensor:
    """The mean square of each signal's change over these `rounds`, or else a small one."""
    signals = rounds[..., 1 : 1 + sizes.signals] / rounds[..., :1].clamp(min=TINY)
    read = (rounds[:, 1:, :1] > 0) & (rounds[:, :-1, :1] > 0)
    squares = (signals.diff(dim=1).square() * read).sum(1) / read.sum(1).clamp(min=1)
    return squares.maximum(LEAST_CHANGE * diagonal(moments.covariance))


def _replayed(setup: Setup, moments: model.Moments, rows: Rows, old: Saved) -> model.Moments:
    sizes, rounds = setup.sizes, _latest_rounds(setup.sizes, rows, old)
    past, found = no_past(sizes, rounds[:, :1]), []
    for row in rounds.split(1, 1):
        weight = row[..., :1]
        signals = row[..., 1 : 1 + sizes.signals] / weight.clamp(min=TINY)
        read = (weight > 0).double()
        past = Past(
            signals,
            read,
            lagged_changes(past._replace(known=past.known * read), signals, setup.rates),
        )
        found.append(row + pad(weight * past.changes, (1 + sizes.signals, sizes.dx)))
    return model.add_rows(moments, torch.cat(found, 1), torch.ones_like(moments.rows))


def _with_model(setup: Setup, state: State, old: Saved) -> State:
    """The old coefficients, with the uncertainty and the noise that today's fit finds."""
    sizes, rows, estimate = setup.sizes, _rows(setup.sizes, old), old["model_stage._estimate"]
    modelled = estimate.flatten(1).any(-1)
    order = sizes.lags * (_delay(sizes, old).any(-1) | sizes.has_history)
    for _ in range(2):  # the noise is the prior's unit, and only a fit can tell it
        fit = epochs.fitted(setup, state, SWEEPS, order)[0]
        state = state._replace(fit=choose(modelled & fit.sound, fit, state.fit))

    to_error = rows.to_old @ estimate
    to_error[:, :1] -= old[_MOMENTS + "origin"].unsqueeze(1) @ estimate
    drift = -to_error[:, :1] - state.fit.centre @ to_error[:, 1 : 1 + sizes.signals]
    fit = state.fit._replace(to_error=to_error, drift=drift)
    shown = modelled & state.fit.sound & (~old["waiting"] | (state.clock == 0))
    return state._replace(
        fit=choose(modelled, fit, state.fit),
        exploration=state.exploration._replace(shown=shown, certain=shown & ~old["waiting"]),
    )


def _with_past(setup: Setup, state: State, old: Saved) -> State:
    """The last round's signals, the sensors, and the baseline."""
    sizes, rows, plants = setup.sizes, _rows(setup.sizes, old), state.plants
    dx, own = sizes.dx, "_copies." if "_copies.load" in old else "model_stage."

    def each(values: Tensor) -> Tensor:
        return (
            values.double()
            .reshape(sizes.learners, -1, values.shape[-1])
            .expand(-1, sizes.copies, -1)
        )

    recent = (
        _absolute(rows, old, old[_MOMENTS + "recent"])
        if sizes.has_history
        else _latest_rounds(sizes, rows, old)
    )
    last = recent.take_along_dim(
        (recent[..., :1] > 0)
        .double()
        .mul(torch.arange(recent.shape[1], device=recent.device)[:, None])
        .argmax(1, keepdim=True),
        1,
    )
    last = last / last[..., :1].clamp(min=TINY)
    features, x = last[..., 1:-dx], last[..., 1 : 1 + dx] + last[..., -dx:]
    known = each(last[..., :1] * (state.clock > 0).view(-1, 1, 1) * (own != "_copies."))
    if own + "window.rows" in old:
        features = _from_window(sizes, old[own + "window.rows"])
        known = each(~old[own + "window.empty"].unsqueeze(-1))
    signals, changes = each(features).split([sizes.signals, sizes.features - sizes.signals], -1)
    past = choose(known[..., 0] > 0, Past(signals, known.expand_as(signals), changes), plants.past)

    sensors = state.sensors._replace(reading=each(x), estimate=each(x), seen=known)
    if own == "_copies.":
        sensors = sensors._replace(estimate=each(old["_copies.estimate"]))
    elif (doubts := old.get("safety_stage.readings._doubts")) is not None:
        reading, estimate, age, burst, _, run = doubts[:, :6].split(1, 1)
        learned = (
            each(old["safety_stage.readings." + key])
            for key in ("_moves", "_step", "_lowest", "_highest")
        )
        sensors = sensors._replace(
            reading=reading, estimate=estimate, age=age, run=run, rejected=(burst > 0).double()
        )
        sensors = sensors._replace(
            **dict(zip(("step", "finest", "lowest", "highest"), learned, strict=True))
        )

    shift = each(old.get("safety_stage.handover.shift", torch.zeros_like(plants.offset)))
    free = state.options.low.expand_as(shift), state.options.high.expand_as(shift)
    low, high = choose(known[..., 0] > 0, free, (plants.low, plants.high))
    plants = plants._replace(past=past, offset=plants.offset + shift, low=low, high=high)
    return state._replace(plants=plants, sensors=sensors)


def _at_rest(sizes: Sizes, width: int) -> Tensor:
    """From (x, u) to the old z, which had the last action between them if a move mattered."""
    identity = torch.eye(sizes.dz, dtype=torch.float64, device="cpu")
    return torch.cat([identity, identity[:, sizes.dx :][:, : width - sizes.dz]], -1)


def _with_policy(setup: Setup, state: State, old: Saved) -> State:
    sizes, dx, dz = setup.sizes, setup.sizes.dx, setup.sizes.dz
    averages = old[_POLICY + "_cost_model.averages"][:, 0, :-1]
    to_old = _at_rest(sizes, averages.shape[-1])
    to_new = (to_old / to_old.sum(-1, keepdim=True)).mT
    hessian = to_old @ symmetric(averages) @ to_old.mT
    width = old[_POLICY + "_width"].view(sizes.learners, 1, -1) @ to_new
    here = torch.cat([state.sensors.estimate, state.plants.past.signals[..., dx:dz]], -1)

    # The cost is taken to be least where the old policy would have settled.
    rest, to_context = _resting_point(old, to_new).split([1, sizes.dc], 1)
    aim = rest + state.fit.centre[..., dz:] @ to_context
    aim = torch.where(old["waiting"].view(-1, 1, 1), here.mean(1, keepdim=True), aim)
    products = _context_products(sizes, state, -to_context @ hessian)
    span = diagonal(state.moments.covariance)[:, None, :dz].clamp(min=0).sqrt()
    probes = old["scale"][:, None, dx:dz] * (state.clock > 0).view(-1, 1, 1)
    cloud = state.cloud._replace(spread=width[:, 0].square().diag_embed(), span=span)
    quickest = torch.full_like(state.clock, sizes.experts - 1)
    played = state._replace(
        plants=state.plants._replace(aim=aim.expand_as(state.plants.aim)),
        context_products=products,
        cloud=clouds.reshaped(cloud, aim, probes, setup.dtype),
        experts=state.experts._replace(
            hessians=hessian.unsqueeze(1).expand_as(state.experts.hessians),
            rates=state.options.rates.unsqueeze(-1),
            leader=quickest,
            selector=state.experts.selector | {"leader": quickest},
        ),
        exploration=state.exploration._replace(wave=probes),
        journal=state.journal._replace(reviewed=state.clock),
    )
    played = epochs.redesign(setup, played)
    played = blocks.prepare(setup, _with_region(setup, played, old, here), foreseen=False)
    # The first block is short, and ends with a fit of today's kind.
    played = played._replace(
        block=played.block._replace(
            end=played.block.end.minimum((state.clock // WATCH + 1) * WATCH)
        ),
        fit=played.fit._replace(
            moved=played.fit.moved
            * ~old.get("model_stage._coloured", state.clock < 0).unsqueeze(-1)
        ),
    )
    return choose(state.clock > 0, played, blocks.with_law(setup, state))


def _resting_point(old: Saved, to_new: Tensor) -> Tensor:
    """From (1, context) to the z at which the old policy would settle: (learners, 1 + dc, dz)."""
    if "rest" in old:
        return old["rest"]
    leader = old[_POLICY + "selector.leader"].view(-1, 1, 1, 1)
    F = old[_POLICY + "experts.F"].take_along_dim(leader, 1)[:, 0]
    rest = (old[_POLICY + "_paths.resting"] + F.mT @ old[_POLICY + "_paths.steady"].mT) @ to_new
    at_zero = rest[:, :1] - old[_POLICY + "_paths.reference"].unsqueeze(1) @ rest[:, 1:]
    return torch.cat([at_zero, rest[:, 1:]], 1)


def _context_products(sizes: Sizes, state: State, coupling: Tensor) -> Tensor:
    """Of rows in which the cost's slope is (context − its mean) · `coupling`."""
    dz, moments = sizes.dz, state.moments
    shift = (moments.mean - moments.origin)[..., dz:]
    mean = pad(shift, (1, 0), value=1)
    gram = CONTEXT_ROWS * (mean.mT @ mean + pad(moments.covariance[:, dz:, dz:], (1, 0, 1, 0)))
    return torch.cat([gram, gram @ torch.cat([-shift @ coupling, coupling], 1)], -1)


def _with_region(setup: Setup, state: State, old: Saved, here: Tensor) -> State:
    """A model that was in charge keeps its room and its credit."""
    sizes, region = setup.sizes, state.region
    wide = WIDE_OPEN * state.cloud.span[..., sizes.dx :]
    radius = (
        old[_REGION + "radius"].unsqueeze(1).minimum(wide) if _REGION + "radius" in old else wide
    )
    radius = radius.maximum(region.radius)
    proven = region._replace(
        radius=radius,
        earned=radius,
        credit=torch.full_like(region.credit, trust_region.MOST_CREDIT),
    )
    draws = clouds.whitened(1, max(BLOCK // 2, sizes.dz + 1), sizes.dz)[:, :BLOCK]
    points = (BASELINE_WIDTH * state.cloud.width * draws).unsqueeze(1)
    points = points.expand_as(state.yardstick.points)
    return state._replace(
        region=choose(state.steering, proven, region),
        yardstick=state.yardstick._replace(centre=here, points=points),
    )
