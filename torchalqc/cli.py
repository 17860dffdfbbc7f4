"""The command's arguments. Torch is imported only once there is work to do."""

import argparse
import io
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from . import __version__

PLANTS = (
    "leaky_tank, double_integrator, dc_motor, spring_chain, three_tanks, inverted_pendulum, "
    "cart_pole, satellite, building, mostly_delay, four_lags, wood_berry, four_tanks"
)
COSTS = (
    "mixed, quadratic, absolute, huber, deadband, switching, drifting, drifting-absolute, "
    "drifting-deadband, setpoints"
)
CONTROLLERS = (
    "adaptive, paper, paper-calibrated, fixed-gain, true-model-lqr, true-model-gpc, "
    "explore-then-commit, adaptive-lqr, pid"
)
_PLANT_HELP = f"a .json, .npz or .mat file, or one of: {PLANTS}"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="torchalqc", description="Control an unknown linear plant under changing convex costs."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary)
        sub.add_argument(
            "--steps", type=int, default=5000, metavar="N", help="rounds (default 5000)"
        )
        sub.add_argument("--logdir", metavar="DIR", help="for the logs (default: under runs/)")
        sub.add_argument("--device", default="cpu", help="the torch device (default cpu)")
        sub.add_argument("--json", action="store_true", help="print the results as JSON")
        if name != "sweep":
            sub.add_argument("--seed", type=int, default=0, metavar="S", help="default 0")
        return sub

    run = command("run", "run one controller on a plant")
    compare = command(
        "compare", "run our controllers and the baselines on the same noise and costs"
    )
    for sub in (run, compare):
        sub.add_argument("plant", metavar="PLANT", help=_PLANT_HELP)
        sub.add_argument("--cost", help=f"{COSTS} (default mixed, or setpoints with sensors)")
        sub.add_argument("--plot", metavar="IMAGE", help="save the run's signals; needs matplotlib")
        sub.add_argument("--noise", metavar="CSV", help="recorded noise, one column for each state")
    run.add_argument("--controller", default="adaptive", help=f"{CONTROLLERS} (default adaptive)")

    sweep = command("sweep", "run plants × costs × controllers × seeds; the same --logdir resumes")
    sweep.add_argument("plants", nargs="+", metavar="PLANT", help=_PLANT_HELP)
    sweep.add_argument("--costs", nargs="+", metavar="COST", help=COSTS)
    sweep.add_argument(
        "--controllers", nargs="+", default=["adaptive"], metavar="NAME", help=CONTROLLERS
    )
    sweep.add_argument("--seeds", nargs="+", type=int, default=[0], metavar="S", help="default 0")
    where = sweep.add_mutually_exclusive_group()
    where.add_argument(
        "--workers", type=int, metavar="N", help="local processes (default: one a core)"
    )
    where.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster instead")

    for sub in (run, compare, sweep):
        sub.add_argument(
            "--unstable",
            action="store_true",
            help="accept a plant with no stabilising K0; the first transient can be large",
        )

    hidden = command("hidden", "run Algorithm 2 on a random hidden linear transform")
    hidden.add_argument("--actions", type=int, default=4, metavar="N", help="size of a (default 4)")
    hidden.add_argument("--outputs", type=int, default=3, metavar="N", help="size of y (default 3)")
    hidden.add_argument(
        "--set", choices=("ball", "box", "simplex"), default="ball", help="of actions"
    )
    hidden.add_argument("--theorem", action="store_true", help="use the theorem's parameters")
    _add_fit(commands)
    _add_export(commands)
    return parser


def _add_fit(commands: Any) -> None:
    summary = "learn a plant from its log, report its dynamics, and save a controller"
    columns = "A column is given by its name, or by its number, counting from 1."
    fit = commands.add_parser("fit", help=summary, description=summary, epilog=columns)
    fit.add_argument("log", metavar="LOG", help="a CSV, Excel or Parquet file")
    for flags, meaning in (
        (("-x", "--x", "--measurements"), "the columns to be controlled (default x1, x2, …)"),
        (("-u", "--u", "--actions"), "the columns that a controller would set (default u1, …)"),
        (("--context",), "measured disturbances, such as the weather"),
        (("--time",), "the column of times, or those of date and time (default: `time`)"),
    ):
        fit.add_argument(*flags, nargs="+", action="extend", metavar="NAME", help=meaning)
    fit.add_argument("--no-time", action="store_true", help="take the rows to be consecutive")
    fit.add_argument("--dates", choices=("day-first", "month-first"), help="for 01/02/2024")
    fit.add_argument("--encoding", help="of a CSV file that is in neither Unicode nor cp1252")
    fit.add_argument("--experiment", metavar="NAME", help="a column that tells experiments apart")
    fit.add_argument(
        "--every", type=int, metavar="N", help="rows in a round (default 1, if that fits well)"
    )
    fit.add_argument("--history", default="auto", metavar="N", help="past rounds (default auto)")
    fit.add_argument("--checkpoint", metavar="FILE", help="to write (default: under runs/)")
    fit.add_argument("--plot", metavar="IMAGE", help="to write (default: under runs/)")
    fit.add_argument("--json", action="store_true", help="print the results as JSON")


def _add_export(commands: Any) -> None:
    summary = "write a checkpoint's frozen policy as one C file, or as ONNX"
    export = commands.add_parser("export", help=summary, description=summary)
    export.add_argument("checkpoint", metavar="CHECKPOINT", help="a saved controller.state_dict()")
    export.add_argument("-o", "--output", metavar="FILE", help="ending in .c or .onnx")
    export.add_argument("--format", choices=("c", "onnx"), help="default: by --output, or c")
    export.add_argument("--dtype", choices=("float32", "float64"), default="float32")
    export.add_argument("--member", type=int, metavar="I", help="of a batch")
    export.add_argument("--name", default="policy", help="C: starts every identifier")
    export.add_argument("--setpoint", action="store_true", help="ONNX: add an input for it")
    export.add_argument(
        "--applied", action="store_true", help="ONNX: add an input for the action last applied"
    )
    for flags in (("-x", "--x"), ("-u", "--u"), ("--context",)):
        export.add_argument(*flags, nargs="+", metavar="NAME", help="names to note in the file")
    export.add_argument("--json", action="store_true", help="print the results as JSON")


def _say(kind: str, message: Any) -> None:
    print(f"torchalqc: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):  # whose code page may lack a name's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    options = _parser().parse_args(arguments)
    try:
        from . import _commands

        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            return _commands.execute(options)
    except (ValueError, TypeError, OSError, ImportError) as error:
        _say("error", error)
        return 1
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return 130
