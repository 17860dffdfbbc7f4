"""Opens a default controller's checkpoints of earlier formats."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._linalg import apply, invert_lower, kron
from ..base import UNLIMITED
from ..checkpoints import CheckpointError
from .common import REVIEW, Setup
from .diagnosis.findings import KINDS
from .exploration import ExplorationStage
from .exploration.ramp import PROMPT, SHORTEST_HOLD, UNBOUNDED
from .model import StateModel
from .model.moments import WEIGHED
from .policy.loop import Loop
from .safety import SafetyStage
from .safety.cadence import Cadence
from .safety.trust_region import MOST_CREDIT, SMALLEST

if TYPE_CHECKING:
    from .controller import AdaptiveController

Saved = Mapping[str, Tensor]
_MOMENTS, _RAMP = "model_stage._moments.", "exploration_stage._ramp."
_REGION, _BASELINE = "safety_stage._region.", "safety_stage.handover."
_RAMP_FIELDS = ("waiting", "sized", "probed", "setbacks", "stepped_back", "calm")
_RENAMED_SINCE_FORMAT_1 = {
    **{name: name for name in ("clock", "given.gain", "given.low", "given.high")},
    **{f"experience.{name}": _MOMENTS + name for name in ("replay", "rows", "decay")},
    **{f"warm_up.{name}": _RAMP + name for name in _RAMP_FIELDS},
    "warm_up.unit": _RAMP + "scale",
    "epochs.horizon": "exploration_stage._horizon",
    "stream.position": "exploration_stage._stream.position",
    "disturbance.mean": "model_stage._mean",
    "experts.coloured": "model_stage._coloured",
    "curvature.seen": "policy_stage._cost_model.seen",
    "working.optimism": "policy_stage._optimism",
    "working.spread": "policy_stage._width",
    "watchdog.usual": "safety_stage._usual",
    "watchdog.strikes": _REGION + "closings",
}

_WARM_UP = "exploration_stage._warm_up."  # in format 2
_RENAMED_SINCE_FORMAT_2 = {
    **{
        _WARM_UP + name: _RAMP + name
        for name in (*_RAMP_FIELDS, "rounds", "seen", "moves", "scale", "signs", "left")
    },
    **{_WARM_UP + name: f"{_RAMP}runaway.{name}" for name in ("pole", "first", "shown", "rushed")},
    _WARM_UP + "waited": _RAMP + "probed",
    _BASELINE + "action": _BASELINE + "fallback",
    _BASELINE + "_bump": _BASELINE + "bump",
    "safety_stage._shift": _BASELINE + "shift",
    "safety_stage._hold": _REGION + "rest",
    "safety_stage._alarms": _REGION + "closings",
    "model_stage._dropped": _MOMENTS + "dropped",
}
# What format 2 kept for mechanisms that the trust region, the ramp and the hypotheses replace
_DROPPED = (
    _WARM_UP,
    _BASELINE,
    *(f"exploration_stage.{name}" for name in ("_envelope.", "_search.")),
    *(f"model_stage.{name}" for name in ("_cusum", "_unproven", "_score", "_upset", "_on_trial")),
)
_NEW = (
    _RAMP,
    _REGION,
    _BASELINE,
    "safety_stage.readings.credulous",
    *(f"exploration_stage.{name}" for name in ("_fitted", "_effects", "_confirmed", "_stake")),
)
_EMPTY_AT_FIRST = ("_changes.", "_unreported", "_observer.", "_moments.dropped")
_CENTRE = _REGION + "yardstick.centre"  # whose x is the operating point after a restart
_DOUBTS = "safety_stage.readings._doubts"
_CODES_IN_FORMAT_2 = 12  # kinds of finding
_ADDED_IN_FORMAT_3 = {
    "_actuators.probe_limit": UNLIMITED,
    "_actuators.overridden": 0,
    "_actuators.restarting": False,
    "_actuators.told": False,
}


def from_format_2(saved: Saved, own: Saved, controller: "AdaptiveController") -> Saved:
    """Today's checkpoint for `saved`. `own` is the `controller`'s checkpoint, for its shapes."""
    if "policy_stage._paths.states" not in saved:  # it is partial, or of another kind
        return saved
    state = {key: torch.full_like(own[key], fill) for key, fill in _ADDED_IN_FORMAT_3.items()}
    empty = tuple(f"model_stage.{name}" for name in _EMPTY_AT_FIRST)
    state |= {key: torch.zeros_like(value) for key, value in own.items() if key.startswith(empty)}
    for name, stage in (("exploration_stage", ExplorationStage), ("safety_stage", SafetyStage)):
        fresh = stage(controller.setup).state_dict(prefix=f"{name}.")
        state |= {key: value for key, value in fresh.items() if key.startswith(_NEW)}
    for key, value in saved.items():
        key = _RENAMED_SINCE_FORMAT_2.get(key, key)
        if key in own or not key.startswith(_DROPPED):
            state[key] = value
    for key in ("_until", "_value", "_serious", "_told"):
        if isinstance(old := saved.get(f"_diagnosis.{key}"), Tensor) and old.ndim == 3:
            new_codes = torch.full_like(old[:, :1], -1 if key == "_until" else 0)
            count = len(KINDS) - _CODES_IN_FORMAT_2
            state[f"_diagnosis.{key}"] = torch.cat([old, *[new_codes] * count], 1)
    try:
        state |= _derived_from_format_2(saved, controller.setup)
    except (KeyError, IndexError, AttributeError, TypeError, RuntimeError) as error:
        raise CheckpointError(
            f"the checkpoint is not a whole AdaptiveController: {error!r}"
        ) from error
    return state


def _derived_from_format_2(saved: Saved, setup: Setup) -> dict[str, Tensor]:
    dx, du = setup.dx, setup.du
    if (affordable := saved.get(_WARM_UP + "affordable")) is None:
        affordable = saved[_WARM_UP + "ceiling"] / PROMPT.modest
    # A model that had not yet been let in beside a fallback opens its region at the next fit.
    standing_by = saved[_BASELINE + "_ever"] & (saved[_BASELINE + "share"][:, 0] == 0)
    earned = ~saved[_WARM_UP + "waiting"] & ~standing_by
    usual = saved[_WARM_UP + "seen"][..., dx:].mean(1)
    signs = saved.get(_WARM_UP + "signs", torch.zeros_like(affordable))
    # Held probes kept no record of the moves, without which the ramp would step back at once.
    no_record = UNBOUNDED * saved[_WARM_UP + "sized"].double()
    recent, noise = saved[_MOMENTS + "recent"], invert_lower(saved["model_stage._whiten"])
    noise = noise.norm(dim=-1)
    # The last row of data ends with x_next, or with a `history` with its change.
    row = recent[:, -1] + saved[_MOMENTS + "origin"]
    x_next = row[:, -dx:] + row[:, du : du + dx] if setup.bins else row[:, -dx:]
    return {
        _MOMENTS + "recent": pad(recent, (0, 0, max(WEIGHED - recent.shape[1], 0), 0)),
        "model_stage._deviation": noise.where(noise.isfinite(), 1.0).unsqueeze(1),
        _DOUBTS: pad(saved[_DOUBTS], (0, 0, 0, len(Cadence._fields))),
        _RAMP + "calm": saved.get(_WARM_UP + "calm", no_record),
        _RAMP + "owed": SHORTEST_HOLD * signs.abs(),  # so the sign flips next, as it would have
        _RAMP + "affordable": affordable.where(affordable > 0, UNBOUNDED),
        _BASELINE + "usual": usual,
        _CENTRE: pad(x_next, (0, setup.dz - dx)),
        "safety_stage.trusted": saved["safety_stage.trusted"] & earned,
        **_wide_region(earned, saved[_WARM_UP + "scale"][:, dx:]),
    }


def _wide_region(members: Tensor, probe_size: Tensor) -> dict[str, Tensor]:
    """These `members`, a mask, were in charge without a trust region. It begins wide open."""
    chosen = members.double()
    return {
        _REGION + "radius": UNLIMITED * chosen.unsqueeze(-1).expand_as(probe_size),
        _REGION + "smallest": SMALLEST * probe_size * chosen.unsqueeze(-1),
        _REGION + "informed": members,
        _REGION + "credit": MOST_CREDIT * chosen,
    }


def from_format_1(saved: Saved, fresh: "AdaptiveController") -> dict[str, Tensor]:
    """Today's checkpoint for `saved`. `fresh` has the same sizes, is on the CPU, and is used up.

    The data, the options and the state of the warm-up are copied. A member that had a model then
    begins an epoch with that model and its gain. Every expert starts from the policy that played.
    """
    state = fresh.state_dict()
    for old, new in _RENAMED_SINCE_FORMAT_1.items():
        state[new].copy_(saved[old].reshape(state[new].shape))
    _copy_data(saved, state, fresh.dx, fresh.dx + fresh.du)
    state[_RAMP + "affordable"].copy_(saved["warm_up.ceiling"] / PROMPT.modest)
    fresh.load_state_dict(state)
    waiting = saved["warm_up.waiting"]
    for key, value in _wide_region(~waiting, saved["warm_up.unit"][:, fresh.dx :]).items():
        state[key].copy_(value)
    if len(members := (~waiting).nonzero()[:, 0]):
        _resume(saved, fresh, members)
    size = state["policy_stage._cost_model.start"].abs()
    fresh.policy_stage._take_up(waiting, size[waiting], fresh._known)
    # The next action is the one that the release would have played.
    state["policy_stage._bias"].copy_(saved["working.offset"])
    state["exploration_stage.probe"].copy_(saved["working.probe"])
    baseline, x = fresh._baseline, saved["experience.recent"][:, 0, -fresh.dx :]
    baseline.usual.copy_(baseline.action(x, False, fresh._known))
    state[_CENTRE][:, : fresh.dx] = x
    state["model_stage.due"].copy_(saved["epochs.due"])
    return state


def _copy_data(saved: Saved, state: dict[str, Tensor], dx: int, dz: int) -> None:
    rounds, recent = saved["epochs.began"] + saved["epochs.age"], saved["experience.recent"]
    state[_MOMENTS + "products"].copy_(saved["experience.products"].flip(1))
    state[_MOMENTS + "recent"][:, -recent.shape[1] :] = recent.flip(1)
    played, replay = state[_MOMENTS + "played"], saved["experience.replay"]
    for member, rows in enumerate(saved["experience.rows"].tolist()):
        order = torch.arange(max(rows - replay.shape[1], 0), rows)
        played[member, order % played.shape[1]] = replay[member, order % replay.shape[1], dx:dz]
    state["model_stage._logged"].copy_(saved["experience.rows"] - rounds)
    state[_REGION + "rest"].copy_((saved["watchdog.hold"] - saved["epochs.age"]).clamp(min=0))

    recent = recent.where(recent[..., dz, None] > 0, recent[:, :1])  # rows not yet seen are zero
    seen, moves = state[_RAMP + "seen"], state[_RAMP + "moves"]
    seen.copy_(torch.cat([recent[..., -dx:], recent[..., dx:dz]], -1)[:, : seen.shape[1]])
    moves.copy_((recent[..., -dx:] - recent[..., :dx])[:, : moves.shape[1]])
    state[_RAMP + "rounds"].copy_(rounds)

    # The cost is taken to be least where the release was aiming.
    x = saved["feedforward.nominal"][..., 0]
    u = apply(saved["feedforward.gain"], x) + apply(saved["feedforward.F"], recent[:, 0, dz:-dx])
    aim = recent[:, 0, :dz].where(saved["warm_up.waiting"][:, None], torch.cat([x, u], -1))
    state["policy_stage._cost_model.start"].copy_(aim.unsqueeze(1))
    state["policy_stage._cost_model.averages"][:, :, :dz] = saved["curvature.averages"]
    state["policy_stage._started"].copy_(rounds > 0)


def _resume(saved: Saved, controller: "AdaptiveController", members: Tensor) -> None:
    policy, dx, dz = controller.policy_stage, controller.dx, controller.dx + controller.du
    experts, paths, known = policy.experts, policy._paths, controller._known
    coefficients, gain, F, nominal = (
        saved[f"feedforward.{name}"][members] for name in ("coefficients", "gain", "F", "nominal")
    )
    epoch = controller.model_stage.end_epoch(members)
    model = controller._fit(members).model
    drive, point = coefficients[..., dz:].clone(), model.point
    signals = torch.cat([coefficients[..., :dz], drive[..., 1:]], -1)
    drive[..., 0] += apply(signals, point) - point[:, :dx]
    model = model._replace(dynamics=coefficients[..., :dz], drive=drive)
    design = policy.design(members, model, known)
    design = design._replace(loop=Loop.close(model, gain, design.weights, design.weights, False))
    assert isinstance(controller.model_stage, StateModel)
    fit = controller.model_stage._fit_of(model)
    state = saved["feedforward.nominal"][..., 0]
    controller._adopt(members, fit, design, epoch, state, torch.zeros_like(state), known)

    M = saved["policy.M"][members]
    F[..., 0] += apply(M.sum(1), paths.drift[members, 0])  # which F answers now
    experts.M[members], experts.F[members] = M.unsqueeze(1), F.unsqueeze(1)
    rounds = controller.model_stage.rounds[members].double()
    experts._steps[members] = (rounds / REVIEW).view(-1, 1, 1, 1)
    information = (saved["feedforward.information"] * saved["feedforward.window"])[members]
    experts._information[members] = information.unsqueeze(1) / REVIEW
    if controller.context_dim:
        moments = controller.model_stage._moments
        rows = moments.latest(members) + moments.origin[members].unsqueeze(1)
        lags = torch.arange(paths.contexts.shape[1]).clamp(max=rows.shape[1] - 1)
        context = rows.flip(1)[:, lags, dz + 1 : -dx]
        paths.contexts[members] = context
        features = pad(context[:, :1], (1, 0), value=1)
        paths.jacobians[members] = kron(paths.steady[members], features).unsqueeze(1)
    size = policy._cost_model.start[members].abs()
    policy._take_up(members, size, known)
    controller._baseline.shift[members] = F[..., 0] + apply(
        gain - known.gain[members], nominal[..., 0]
    )
