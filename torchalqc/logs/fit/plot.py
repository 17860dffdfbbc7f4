"""A study in one figure: a row for each measurement, with its responses and its predictions."""

from pathlib import Path
from typing import Any

import numpy as np

from ..._extras import require
from ..._text import printable
from .report import Names
from .response import INTERVAL, first_order
from .study import Study

MOST = 6  # measurements, and inputs
IMPLAUSIBLE = 10.0  # times the measurement's range, over the input's
FORECASTS = 8  # shown end to end


def save_plot(found: Study, names: Names, path: Path) -> None:
    inputs = sorted({j for j, _ in found.responses})[:MOST]
    rows, columns = min(len(names.measurements), MOST), len(inputs) + 2 * bool(found.validation)
    # Names are the user's text, and never mathematics.
    with require("matplotlib", "plot").rc_context({"text.parse_math": False, "text.usetex": False}):
        size = (max(3.6 * columns, 7), 2.7 * rows + 0.6)
        figure = require("matplotlib.figure", "plot").Figure(size, layout="constrained")
        for i, axes in enumerate(figure.subplots(rows, columns, squeeze=False)):
            for j, axis in zip(inputs, axes, strict=False):
                _response(axis, found, names, j, i)
            if found.validation:
                _predictions(axes[-2], axes[-1], found, names, i)
        entries: dict[str, Any] = {}
        for axis in figure.axes:
            entries |= dict(zip(*reversed(axis.get_legend_handles_labels()), strict=True))
        figure.legend(entries.values(), entries, ncols=5, loc="outside upper center", frameon=False)
        figure.savefig(path, dpi=90)


def _label(name: str, unit: str) -> str:
    return printable(f"{name[:32]} ({unit[:16]})" if unit else name[:48])


def _keep_within(axis: Any, low: float, high: float) -> None:
    bottom, top = axis.get_ylim()
    if (bottom := max(bottom, low)) < (top := min(top, high)):
        axis.set_ylim(bottom, top)


def _response(axis: Any, found: Study, names: Names, j: int, i: int) -> None:
    response = found.responses[j, i]
    curves = found.curves[:, j, i, : round(5 * found.settling) + 5 if found.settling else None]
    rounds = np.arange(curves.shape[1])
    time, band = rounds * names.period, np.percentile(curves, INTERVAL, 0)
    axis.plot(time, curves[0], label="model")
    axis.axhline(0, color="grey", linewidth=0.5)
    # An unstable model runs off the plot, which keeps to what the log could have shown.
    inputs = np.c_[found.log.u[0], found.log.context[0]]
    reach = IMPLAUSIBLE * np.ptp(found.log.x[0, :, i].numpy()) / np.ptp(inputs[:, j])
    reach = reach if response.shape == "no_effect" else min(reach, 3 * abs(curves[0]).max())
    axis.fill_between(time, *band, alpha=0.2, label="95% of plausible models")
    _keep_within(axis, -reach, reach)
    if response.gain and response.time_constant and response.dead_time:
        form = first_order(rounds, response.time_constant.value, response.dead_time.value)
        axis.plot(time, response.gain.value * form, "C1--", linewidth=1, label="lag and dead time")
    axis.set_title(f"unit step in {_label(*names.inputs[j])}", fontsize="medium")
    axis.set(xlabel=_label("time", names.time_unit), ylabel=_label(*names.measurements[i]))


def _predictions(course: Any, errors: Any, found: Study, names: Names, i: int) -> None:
    assert (checked := found.validation) is not None
    shown, ahead = checked.forecasts[:FORECASTS], np.arange(1, len(checked.model) + 1)
    begin, end = shown[0][0] - checked.first, shown[-1][0] - checked.first + len(ahead)
    time = (np.arange(begin, end) + 1) * names.period
    course.plot(time, checked.measured[begin:end, i], "k", linewidth=0.6, label="measured")
    for origin, forecast in shown:
        course.plot((origin - checked.first + ahead) * names.period, forecast[:, i], "C0")
    low, high = (bound.item() for bound in found.log.x[0, :, i].aminmax())
    _keep_within(course, 2 * low - high, 2 * high - low)
    course.set_title("forecasts on data held out", fontsize="medium")
    course.set(xlabel=_label("time", names.time_unit), ylabel=_label(*names.measurements[i]))
    errors.plot(ahead * names.period, checked.model[:, i])
    errors.plot(ahead * names.period, checked.no_change[:, i], "C3", label="assuming no change")
    errors.set_title("their error", fontsize="medium")
    errors.set(xlabel=_label("time ahead", names.time_unit), ylim=(0, None))
    _keep_within(errors, 0, high - low)
    errors.set_ylabel(_label("RMS", names.measurements[i][1]))
