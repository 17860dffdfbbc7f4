"""The command itself."""

import json
from argparse import Namespace
from importlib.util import find_spec
from pathlib import Path

import torch

from ..._checks import integer
from ..._files import prepare_image, replacing, run_folder
from ..._text import printable
from ..reading import Log, read_log
from ..tables import open_table
from ..tables.table import matches
from . import report
from .plot import save_plot
from .study import study


def fit(options: Namespace, progress: bool | None) -> int:
    source = Path(options.log)
    every = None if options.every is None else integer("--every", options.every)
    history = int(options.history) if options.history.isdecimal() else options.history
    folder = run_folder("fit", source.stem)
    checkpoint = Path(options.checkpoint or folder / "controller.pt")
    image = Path(options.plot or folder / "fit.png")
    if len({path.resolve() for path in (source, checkpoint, image)}) < 3:
        raise ValueError("the log, --checkpoint and --plot must be three different files")
    if options.plot:
        prepare_image(image)
    log = _read(source, options, progress)
    found = study(log.signals, history, progress, every)

    every = found.every
    pace = (every * log.period, log.unit or "time units") if log.period else (1, "rounds")
    inputs = log.titles["u"] + log.titles.get("context", [])
    names = report.Names(log.titles["x"], inputs, pace[0], pace[1], every)
    data = report.summary(found, names) | dict.fromkeys(("plot", "checkpoint", "code"))
    lines = [f"{printable(source.name)}: {report.text(data)}", ""]
    if found.responses and find_spec("matplotlib"):
        prepare_image(image)
        save_plot(found, names, image)
        data["plot"] = str(image)
        lines.append(printable(f"The plot is in {image}"))
    elif found.responses:
        lines.append("For a plot, run `pip install matplotlib`.")
    if found.usable:
        with replacing(checkpoint) as file:
            torch.save(found.controller.state_dict(), file)
        data["checkpoint"] = str(checkpoint)
        data["code"] = code = report.code(found, data, history, checkpoint)
        pace_text = f", and call it once for every {every} rows" * (every > 1)
        pace_text = f", and call it every {pace[0]:.4g} {pace[1]}" if log.period else pace_text
        lines.append(printable(f"Start a controller that has learned this log{pace_text}:"))
        lines += ["", code]
    else:
        lines.append("This log cannot support a model, so no checkpoint was written.")
    print(json.dumps(data) if options.json else "\n".join(lines))
    return 0 if found.usable else 1


def _read(source: Path, options: Namespace, progress: bool | None) -> Log:
    experiment = [options.experiment] if options.experiment else None
    given = [options.x, options.u, options.context, options.time, experiment]
    indices = _numbered(source, {name for names in given for name in names or ()}, options.encoding)
    x, u, context, time, run = (names and [indices.get(n, n) for n in names] for names in given)
    named = {"x": x, "u": u, "context": context, "x_next": None}
    dayfirst = options.dates and options.dates == "day-first"
    time = False if options.no_time else time
    return read_log(
        source, named, time, run[0] if run else None, dayfirst, options.encoding, progress
    )


def _numbered(source: Path, names: set[str], encoding: str | None) -> dict[str, int]:
    """The index of each column that was given by its number. A header's own names come first."""
    if not (numbers := {name for name in names if name.isdecimal()}):
        return {}
    table = open_table(source, lambda labels: False, encoding)
    header = table.labels
    if header is None:  # unless its names are whole numbers, such as those of tags
        first = table.cells_of([0])[0]
        tags = all(map(str.isdecimal, first)) and len(set(first)) == len(first)
        header = first if tags and numbers <= set(first) else []
    found = {name: int(name) - 1 for name in numbers if not matches(header, name)}
    for name in (name for name, index in found.items() if not 0 <= index < table.width):
        raise ValueError(f"{source}: has no column {name}: they are numbered 1 to {table.width}")
    return found
