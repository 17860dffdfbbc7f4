"""The command itself."""

import json
from argparse import Namespace
from importlib.util import find_spec
from pathlib import Path

import torch

from .._checks import integer
from .._files import prepare_image, replacing, run_folder
from .._text import printable
from ..plants.logs import read_log
from . import report
from .plot import save_plot
from .study import study, thinned


def fit(options: Namespace, progress: bool | None) -> int:
    source, every = Path(options.log), integer("--every", options.every)
    history = int(options.history) if options.history.isdecimal() else options.history
    folder = run_folder("fit", source.stem)
    checkpoint = Path(options.checkpoint or folder / "controller.pt")
    image = Path(options.plot or folder / "fit.png")
    if len({path.resolve() for path in (source, checkpoint, image)}) < 3:
        raise ValueError("the log, --checkpoint and --plot must be three different files")
    if options.plot:
        prepare_image(image)
    named = {"x": options.x, "u": options.u, "context": options.context, "x_next": None}
    dayfirst = options.dates and options.dates == "day-first"
    time = False if options.no_time else options.time
    log = read_log(source, named, time, options.experiment, dayfirst, progress)
    found = study(thinned(log.signals, every) if every > 1 else log.signals, history, progress)

    pace = (every * log.period, log.unit or "time units") if log.period else (1, "rounds")
    names = report.Names(log.titles["x"], log.titles["u"] + log.titles.get("context", []), *pace)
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
        pace_text = "" if not log.period else f", and call it every {pace[0]:.4g} {pace[1]}"
        lines.append(printable(f"Start a controller that has learned this log{pace_text}:"))
        lines += ["", code]
    else:
        lines.append("This log cannot support a model, so no checkpoint was written.")
    print(json.dumps(data) if options.json else "\n".join(lines))
    return 0 if found.usable else 1
