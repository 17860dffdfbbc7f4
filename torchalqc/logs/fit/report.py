"""A study in the log's own names and units: as data for scripts, and as text."""

import math
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..._text import printable
from .response import Estimate
from .study import LONGEST_LAG, Study
from .support import Flaw

LONGEST_DELAY = 25  # rounds that the default's history covers well
GOOD_LAG = 20  # rounds to a response, that are advised
SHORTEST_LAG, ENOUGH_ROUNDS = 2, 150  # that a longer round must leave
UNBOUNDED = 1e4  # times an estimate: an interval that is wider says nothing
POOR = 0.9  # of the error of assuming no change
_SHAPES = {
    "other": "not a plain lag: see the plot",
    "no_effect": "no effect shows",
    "does_not_settle": "does not settle within the log",
    "runs_away": "grows without bound",
}
_FLAWS = {
    "never_moved": ("{} never moved, so its effect is unknown.", "Step {} up and down"),
    "moved_together": (
        "{} moved together, so their effects cannot be told apart.",
        "Step {} one at a time, up and down",
    ),
    "feedback": (
        "{} only followed the measurements and its own past, as under feedback with a fixed "
        "setpoint. Such a log shows the controller, and not the plant.",
        "Step the setpoint, or in manual step {}, up and down",
    ),
    "unreliable": (
        "The model's response to {} does not settle, and the log does not bear that out. A log "
        "that was smoothed or resampled gives such a model, and so does one that is too short.",
        "Export the raw readings, and step {} up and down",
    ),
    "no_effect": (
        "{} shows no effect above the noise.",
        "Check the column, and give {} larger steps up and down",
    ),
}


class Names(NamedTuple):
    """Each column's name and unit."""

    measurements: list[tuple[str, str]]
    inputs: list[tuple[str, str]]  # the actions, and then the context
    period: float
    time_unit: str
    every: int = 1  # rows of the log in a round


def summary(found: Study, names: Names) -> dict[str, Any]:
    log, du = found.log, found.controller.du
    return {
        "rounds": log.x.shape[1],
        "segments": int(log.starts.sum()),
        "period": names.period,
        "time_unit": names.time_unit,
        "rows_a_round": names.every,
        "measurements": [name for name, _ in names.measurements],
        "actions": [name for name, _ in names.inputs[:du]],
        "context": [name for name, _ in names.inputs[du:]],
        "usable": found.usable,
        "pairs": [_pair(found, names, *pair) for pair in found.responses],
        "prediction": _prediction(found, names),
        "problems": [_problem(flaw, found, names) for flaw in found.flaws] + _doubts(found, names),
    }


def _pair(found: Study, names: Names, j: int, i: int) -> dict[str, Any]:
    (source, per), (target, unit) = names.inputs[j], names.measurements[i]
    response = found.responses[j, i]
    scales = {"gain": 1, "slope": 1 / names.period}
    estimates = {
        name: value and value.times(scales.get(name, names.period))._asdict()
        for name, value in zip(response._fields[1:], response[1:], strict=True)
        if isinstance(value, Estimate | None)
    }
    unit = f"{unit} per {per}".strip() if per else unit
    return {
        "input": source,
        "measurement": target,
        "shape": response.shape,
        "unit": unit,
    } | estimates


def _prediction(found: Study, names: Names) -> list[dict[str, Any]]:
    if (checked := found.validation) is None:
        return []
    most = len(checked.model)
    return [
        {
            "measurement": name,
            "unit": unit,
            "rounds_ahead": ahead,
            "model": checked.model[ahead - 1, i].item(),
            "no_change": checked.no_change[ahead - 1, i].item(),
        }
        for i, (name, unit) in enumerate(names.measurements)
        for ahead in sorted({1, max(most // 4, 1), most})
    ]


def _problem(flaw: Flaw, found: Study, names: Names) -> dict[str, Any]:
    columns = [names.inputs[j][0] for j in flaw.inputs]
    message, advice = (text.format(" and ".join(map(repr, columns))) for text in _FLAWS[flaw.code])
    hold = "until the measurements have nearly settled"
    if found.settling:
        hold = f"for about {_figure(2 * found.settling * names.period)} {names.time_unit}"
    advice += (
        f", at least four times and by enough to stand out of the noise. Hold each step {hold}."
    )
    if flaw.inputs[0] >= found.controller.du:
        advice = "Leave it out, or record a time in which it changes."
    return {"code": flaw.code, "columns": columns, "message": message, "advice": advice}


def _doubts(found: Study, names: Names) -> list[dict[str, Any]]:
    doubts: list[dict[str, Any]] = []

    def doubt(code: str, message: str, advice: str, columns: Sequence[str] = ()) -> None:
        doubts.append({"code": code, "columns": [*columns], "message": message, "advice": advice})

    if found.shifted:
        doubt(
            "same_row",
            "The measurements answer an action in its own row, so each row was taken to hold the "
            "reading after its action.",
            "The fit allows for that. In your loop, read the sensors before you act.",
        )
    if found.chose_pace:
        doubt(
            "thinned",
            f"The rows are too close for a sound model, so {found.every} of them make a round.",
            "Run the controller at that pace, or choose another with --every.",
        )
    if (factor := _longer_round(found)) > 1:
        doubt(
            "sampled_too_fast",
            f"The plant takes {found.settling:.0f} rounds to answer, which is a great many.",
            f"Fit it with --every {factor * names.every}, and run the controller at that pace.",
        )
    if (checked := found.validation) is not None:
        poor = ~(checked.model[-1] <= POOR * checked.no_change[-1])
        if columns := [names.measurements[i][0] for i in poor.nonzero()[:, 0].tolist()]:
            message = (
                f"The model predicts {' and '.join(map(repr, columns))} hardly better than "
                "assuming no change, or worse."
            )
            advice = (
                "Step the actions in the log's last quarter too, and give any measured "
                "disturbance as --context."
            )
            doubt("poor_prediction", message, advice, columns)
    return doubts


def _longer_round(found: Study) -> int:
    """How many rounds to join into one, or 1 if that would not help."""
    pairs = [each for each in found.responses.values() if each.time_constant and each.dead_time]
    lags = [pair.time_constant.value for pair in pairs if pair.time_constant]
    delay = max((pair.dead_time.value for pair in pairs if pair.dead_time), default=0)
    needed = math.ceil(max(found.settling / LONGEST_LAG, delay / LONGEST_DELAY))
    if needed < 2:
        return 1
    # Enough rounds must be left to fit, and unless a dead time forces it, to see the quickest lag.
    quickest = math.inf if delay > LONGEST_DELAY else min(lags) / SHORTEST_LAG
    most = min(found.log.x.shape[1] / ENOUGH_ROUNDS, quickest)
    factor = int(min(max(round(found.settling / GOOD_LAG), needed), most))
    return factor if factor >= needed else 1


def code(found: Study, data: dict[str, Any], history: int | str, checkpoint: Path) -> str:
    """Python that starts a controller. The user's names appear only as literals."""
    controller, u = found.controller, found.log.u[0]
    low, high, last = (
        [float(f"{v:.6g}") for v in each.tolist()] for each in (*u.aminmax(dim=0), u[-1])
    )
    kinds = ("measurements", "actions", *["context"] * bool(controller.context_dim))
    context = f", context_dim={controller.context_dim}" * bool(controller.context_dim)
    return "\n".join(
        [
            "import torch",
            "from torchalqc import AdaptiveController",
            "",
            *(f"{kind} = {data[kind]!r}" for kind in kinds),
            "controller = AdaptiveController(",
            f"    {controller.dx}, {controller.du}, history={history!r}{context},",
            f"    initial_action={last},  # the log's last: give the one in force",
            f"    limits=({low}, {high}),  # the log's range: give the true ones",
            ")",
            f"controller.load_state_dict(torch.load({str(checkpoint)!r}, weights_only=True))",
        ]
    )


def text(data: dict[str, Any]) -> str:
    unit, count = data["time_unit"], data["segments"]
    pace = f" of {data['rows_a_round']} rows" * (data["rows_a_round"] > 1)
    pace = pace if unit == "rounds" else f" of {data['period']:.4g} {unit}"
    lines = [f"{data['rounds']:,} rounds{pace}, in {count:,} segment{'s' * (count > 1)}"]
    if data["pairs"]:
        header = ["from", "to", "gain", f"time constant, {unit}", f"dead time, {unit}", ""]
        lines += ["", "Response to a step, with 95% intervals"]
        lines += _table([header, *(_pair_cells(pair, unit) for pair in data["pairs"])])
    if data["prediction"]:
        lines += ["", "Error of prediction on the last quarter, from a fit to the rest (RMS)"]
        rows = [["", "rounds ahead", "model", "assuming no change"]]
        for row in data["prediction"]:
            errors = (f"{row[key]:.3g} {row['unit']}" for key in ("model", "no_change"))
            rows.append([row["measurement"], str(row["rounds_ahead"]), *errors])
        lines += _table(rows)
    for problem in data["problems"]:
        lines += ["", *textwrap.wrap(f"Warning: {problem['message']} {problem['advice']}", 100)]
    return "\n".join(map(printable, lines))


def _pair_cells(pair: dict[str, Any], time_unit: str) -> list[str]:
    def spelled(name: str, unit: str = "") -> str:
        if not pair[name]:
            return ""
        value, low, high = pair[name].values()
        if value and high - low > UNBOUNDED * abs(value) and name in ("gain", "slope"):
            return f"{_figure(value)} (no bounds) {unit}"
        value, low, high = map(_figure, (value, low, high))
        return f"{value} ({low} to {high}) {unit}"

    remark = _SHAPES.get(pair["shape"], "")
    if pair["slope"]:
        remark += (
            f", and moves by {spelled('slope', pair['unit'])}".rstrip() + f" per {_one(time_unit)}"
        )
    cells = spelled("gain", pair["unit"]), spelled("time_constant"), spelled("dead_time")
    return [pair["input"], pair["measurement"], *cells, remark]


def _one(unit: str) -> str:
    return unit.removesuffix("s") if unit in ("rounds", "time units") else unit


def _figure(value: float) -> str:
    return f"{float(f'{value:.3g}'):g}"


def _table(rows: list[list[str]]) -> list[str]:
    widths = [max(len(cell.strip()) for cell in column) for column in zip(*rows, strict=True)]
    return [
        "  ".join(["", *(c.strip().ljust(w) for c, w in zip(row, widths, strict=True))]).rstrip()
        for row in rows
    ]
