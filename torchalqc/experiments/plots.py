"""A run in one figure."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from .._extras import require
from ..controllers import Record

MOST_LINES = 8


def plot_run(
    title: str, curves: Mapping[str, Tensor], signals: Mapping[str, Tensor], records: Record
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
