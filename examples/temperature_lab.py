"""Hold both temperatures of the Temperature Control Lab at setpoints, from no knowledge of it.

    python examples/temperature_lab.py [--device] [--minutes 240] [--plot lab.png]

It needs the extra `tclab`. By default it runs on that package's simulator, beside PID tuned in
hindsight for the same setpoints. With --device it runs on the real lab, in real time and alone.
The heaters are turned off however it ends, short of being killed outright.
"""

import argparse
import random
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torchalqc import AdaptiveController, LinearSystem, costs
from torchalqc.controllers import PID
from torchalqc.experiments import tune_pid
from torchalqc.plants import GaussianNoise

PERIOD = 10.0  # seconds in a round
HOLD = 90  # rounds between changes of setpoint
HEATERS = {"limits": (0, 100), "move_weight": 0.01}  # in percent, beside errors in °C
AMBIENT, TOO_HOT = 21.0, 70.0  # °C


class Run(NamedTuple):
    temperatures: np.ndarray  # (rounds, 2)
    heaters: np.ndarray
    costs: np.ndarray


def setpoints(rounds: int, seed: int) -> np.ndarray:
    """From 32 to 55 °C. The second heater is the weaker, so it is asked for less."""
    draws = np.random.default_rng(seed).uniform(size=(rounds // HOLD + 1, 2))
    first = 32 + 23 * draws[:, 0]
    second = 32 + (first - 32) * (0.2 + 0.4 * draws[:, 1])
    return np.repeat(np.column_stack([first, second]), HOLD, 0)[:rounds]


@contextmanager
def opened(device: bool) -> Iterator[Any]:
    """The lab, which is switched off on the way out, also after Ctrl-C or a request to stop."""
    import tclab

    stops = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    # A signal that is being ignored, as under nohup, stays so.
    stops = [stop for stop in stops if signal.getsignal(stop) is signal.SIG_DFL]
    for stop in stops:
        signal.signal(stop, lambda number, _: sys.exit(128 + number))
    try:
        with tclab.TCLab() if device else tclab.TCLabModel(synced=False) as lab:
            try:
                yield lab
            finally:
                switch_off(lab)
    finally:
        for stop in stops:
            signal.signal(stop, signal.SIG_DFL)


def switch_off(lab: Any) -> None:
    """Each heater gets its own attempt. Closing the lab gives up at the first garbled reply."""
    with ExitStack() as attempts:
        attempts.callback(lab.Q2, 0)
        attempts.callback(lab.Q1, 0)


def play(controller: Any, targets: np.ndarray, device: bool = False, seed: int = 0) -> Run:
    schedule, rows = costs.Setpoints(costs.Quadratic(1, 0), targets), []
    random.seed(seed)  # the simulator's noise
    with opened(device) as lab:
        y, start = np.array([lab.T1, lab.T2]), time.monotonic()
        for t in range(len(targets)):
            if y.max() > TOO_HOT:
                raise RuntimeError(f"stopped at {y.max():.0f} °C, and the heaters are off")
            u = controller(y).tolist()
            lab.Q1(u[0])
            lab.Q2(u[1])
            if device:
                time.sleep(max(0, start + (t + 1) * PERIOD - time.monotonic()))
            else:
                lab.update((t + 1) * PERIOD)
            y_next = np.array([lab.T1, lab.T2])
            record = controller.update(y, u, y_next, schedule.at(t), ahead=[schedule.at(t + 1)])
            rows.append((y, u, record.cost.item()))
            y = y_next
    return Run(*map(np.array, zip(*rows, strict=True)))


def tuned_pid(targets: np.ndarray) -> PID:
    """Tuned on the simulator's own equations: two heaters, and a slow sensor on each."""
    loss, coupling, sensor = 1 / 20, 1 / 100, 1 / 140
    heaters = coupling - (loss + 2 * coupling) * np.eye(2)
    A = np.block([[heaters, np.zeros((2, 2))], [sensor * np.eye(2), -sensor * np.eye(2)]])
    B = np.eye(4, 2) * [200 / 5720, 100 / 5720]
    noises = {"noise": GaussianNoise(0), "sensor_noise": GaussianNoise(0.1)}
    lab = LinearSystem.from_continuous(A, B, PERIOD, sensors=np.eye(2, 4, 2), **noises)
    errors = costs.Setpoints(costs.Quadratic(1, 0), targets - AMBIENT)
    tuned = tune_pid(lab, errors, len(targets), **HEATERS)
    return PID(2, 2, **tuned | {"setpoint": targets[0]}, **HEATERS)


def table(runs: dict[str, Run]) -> str:
    lines = [f"{'':28}{'mean cost':>11}{'last half':>11}{'hottest, °C':>13}"]
    for name, run in runs.items():
        late, hottest = run.costs[len(run.costs) // 2 :].mean(), run.temperatures.max()
        lines.append(f"{name:28}{run.costs.mean():11.2f}{late:11.2f}{hottest:13.1f}")
    return "\n".join(lines)


def plot(runs: dict[str, Run], targets: np.ndarray) -> Any:
    from matplotlib import pyplot

    minutes = np.arange(len(targets)) * PERIOD / 60
    figure, axes = pyplot.subplots(4, sharex=True, figsize=(10, 8), layout="constrained")
    for side in (0, 1):
        axes[side].plot(minutes, targets[:, side], "k--", linewidth=0.8, label="setpoint")
        for order, (name, run) in enumerate(runs.items()):
            style = {"linewidth": 1, "zorder": 4 - order}
            axes[side].plot(minutes, run.temperatures[:, side], label=name, **style)
            axes[2 + side].plot(minutes, run.heaters[:, side], **style)
        axes[side].set_ylabel(f"T{side + 1}, °C")
        axes[2 + side].set_ylabel(f"heater {side + 1}, %")
    axes[-1].set_xlabel("minutes")
    figure.legend(*axes[0].get_legend_handles_labels(), ncols=3, loc="outside upper center")
    return figure


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--device", action="store_true", help="use the real lab")
    parser.add_argument("--minutes", type=int, default=240, help="default 240")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", default="runs/temperature_lab.png", help="default %(default)s")
    options = parser.parse_args(arguments)
    if not 1 <= options.minutes <= 10_000:
        parser.error("--minutes must be from 1 to 10,000")
    torch.set_num_threads(1)
    try:
        Path(options.plot).parent.mkdir(parents=True, exist_ok=True)
        targets = setpoints(round(60 * options.minutes / PERIOD), options.seed)
        ours = AdaptiveController(2, 2, history="auto", seed=options.seed, **HEATERS)
        runs = {"torchalqc, untuned": play(ours, targets, options.device, options.seed)}
        if not options.device:
            runs["PID, tuned in hindsight"] = play(tuned_pid(targets), targets, seed=options.seed)
        print(table(runs))
        plot(runs, targets).savefig(options.plot, dpi=90)
        print(f"The plot is in {options.plot}")
    except ImportError as error:
        sys.exit(f'temperature_lab: error: {error}: run pip install "torchalqc[tclab]"')
    except (ValueError, OSError, RuntimeError) as error:
        sys.exit(f"temperature_lab: error: {error}")
    except KeyboardInterrupt:
        sys.exit("temperature_lab: interrupted, and the heaters are off")


if __name__ == "__main__":
    main()
