"""A run in one figure."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from .._extras import require
from ..controllers import Record

MOST_LINES = 8


def plot_run(
    title: str,
    curves: Mapping[str, Tensor],
    signals: Mapping[str, Tensor],
    records: Record,
    setpoints: Tensor | None = None,
) -> Any:
    """For a batch, `curves` show the mean and one deviation, and the rest the first member."""
    pyplot, batched = require("matplotlib.pyplot", "plot"), records.cost.ndim == 2
    figure, axes = pyplot.subplots(
        len(signals) + 2, sharex=True, figsize=(8, 8), layout="constrained"
    )
    for label, curve in curves.items():
        mean = curve.nanmean(1) if batched else curve
        axes[0].plot(mean, label=label)
        if batched:
            spread = (curve - mean[:, None]).square().nanmean(1).sqrt()
            axes[0].fill_between(range(len(mean)), mean - spread, mean + spread, alpha=0.2)
    axes[0].set_ylabel(title)
    axes[0].legend()
    whose = "\n(first member)" if batched else ""
    for axis, (name, values) in zip(axes[1:], signals.items(), strict=False):
        axis.plot((values[:, 0] if batched else values)[:, :MOST_LINES], linewidth=0.5, alpha=0.8)
        axis.set_ylabel(name + whose)
    if setpoints is not None:
        _draw_setpoints(axes[1], setpoints[:, 0] if setpoints.ndim == 3 else setpoints)
    first = Record(*(field[:, 0] for field in records)) if batched else records
    axes[-1].step(range(len(first.cost)), first.active_expert, where="post", linewidth=0.8)
    axes[-1].vlines(
        first.new_epoch.nonzero()[:, 0],
        0,
        0.06,
        transform=axes[-1].get_xaxis_transform(),
        color="C3",
    )
    axes[-1].yaxis.get_major_locator().set_params(integer=True)
    axes[-1].margins(y=0.15)
    axes[-1].set(ylabel="active expert" + whose, xlabel="round (red ticks: new epochs)")
    return figure


def plot_loops(runs: Mapping[str, tuple[Tensor, Tensor]], setpoints: Tensor | None) -> Any:
    """Each run's measurements and actions, with one panel for each of them."""
    pyplot = require("matplotlib.pyplot", "plot")
    dy, du = (min(signal.shape[-1], MOST_LINES // 2) for signal in next(iter(runs.values())))
    figure, axes = pyplot.subplots(
        dy + du, sharex=True, figsize=(11, 1 + 1.9 * (dy + du)), layout="constrained"
    )
    for order, (name, (seen, actions)) in enumerate(runs.items()):
        for axis, values in zip(axes, [*seen.T[:dy], *actions.T[:du]], strict=True):
            axis.plot(values, linewidth=0.8, label=name, zorder=len(runs) + 2 - order)
    for index, axis in enumerate(axes):
        axis.set_ylabel(f"measurement {index + 1}" if index < dy else f"action {index - dy + 1}")
        if setpoints is not None and index < dy:
            _draw_setpoints(axis, setpoints[:, min(index, setpoints.shape[1] - 1), None])
    axes[-1].set_xlabel("round")
    lines, labels = axes[0].get_legend_handles_labels()
    figure.legend(lines, labels, ncols=len(lines), loc="outside upper center", frameon=False)
    return figure


def _draw_setpoints(axis: Any, setpoints: Tensor) -> None:
    axis.plot(setpoints[:, :MOST_LINES], "k--", linewidth=0.8, label="setpoint", zorder=1)
