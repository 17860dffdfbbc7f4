"""How long each kind of work takes, as ratios within one run.

The unit is one autograd call of a quadratic cost on 256 points. Each row runs on one thread in a
process of its own, in turns with that unit and with whatever it is compared to.
"""

import argparse
import gc
import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import NamedTuple

import features
import numpy as np
import peers
from common import alone, peak_bytes, print_table
from tqdm import tqdm
from workloads import (
    bare_autograd,
    frozen,
    many_sensors,
    on_the_state,
    planning,
    through_sensors,
    with_a_network,
)

TURN = 0.05  # seconds that each takes at a time, so that all meet the same machine
REHEARSAL = 50  # rounds, in which torch sets up its kernels


class Row(NamedTuple):
    work: Callable  # returns an iterator of seconds
    count: int  # of them
    rival: Callable | None = None
    each: int = 1  # rounds or rows in one of them
    skipped: int = 0  # at the start


def loop(work, count, *arguments, rival=None, skipped=0, **options):
    return Row(partial(work, *arguments, **options), count, rival, skipped=skipped)


def calls(work, *arguments, each=1):
    """The first call, which may import something, is left out."""
    return Row(partial(work, *arguments), 2, each=each, skipped=1)


ROWS = {
    "A lone round, beside deluca's GPC": loop(on_the_state, 3000, rival=peers.deluca_gpc),
    "The same after round 3,000": loop(on_the_state, 3000, rival=peers.deluca_gpc, skipped=3000),
    "Within limits, with one cost ahead, beside do-mpc": loop(
        planning, 1000, moving=False, rival=partial(peers.do_mpc, moving=False)
    ),
    "The same with 20 different costs ahead": loop(planning, 1000, rival=peers.do_mpc),
    'A process loop with `history="auto"`': loop(through_sensors, 3000),
    "A batch of 32 of those": loop(through_sensors, 3000, batch=32),
    "One with `history=250`": loop(through_sensors, 300, history=250),
    "One with 16 sensors and 8 actions": loop(many_sensors, 300),
    "A batch of 256": loop(on_the_state, 3000, batch=256),
    "A batch of 2,560": loop(on_the_state, 40, batch=2560),
    "4,096 copies, shared": loop(on_the_state, 600, batch=4096, shared=True),
    "128 states and 32 actions": loop(on_the_state, 3000, 128, 32),
    "256 states and 32 actions, 64 copies": loop(on_the_state, 300, 256, 32, batch=64, shared=True),
    "`FrozenPolicy`": loop(frozen, 3000),
    "`Monitor.log` with a network, beside the controller": loop(
        with_a_network, 3000, logged=True, rival=with_a_network
    ),
    "The same while that is trained": loop(
        with_a_network, 3000, logged=True, trained=True, rival=with_a_network
    ),
    "Algorithm 1 in `simulate`, a round": calls(features.algorithm_1, 4, 2, 1000, each=1000),
    "The same with 16 states and 4 actions": calls(features.algorithm_1, 16, 4, 1000, each=1000),
    "Algorithm 2 with 3 actions, a round": calls(features.algorithm_2, 3, 1000, each=1000),
    "The same with 32": calls(features.algorithm_2, 32, 1000, each=1000),
    "`simulate` with its regret, a round": calls(features.with_regret, 4, 2, 1000, each=1000),
    "The same with 32 states and 8 actions": calls(features.with_regret, 32, 8, 2000, each=2000),
    "A setpoint that moves, 100 ahead": calls(features.moving_setpoint, 100, 300, each=300),
    "`run_vector` on 8 `PlantEnv`, a round": calls(features.vector, 8, 200, each=200),
    "The same on 256": calls(features.vector, 256, 200, each=200),
    "`nn.Planner` and its backward: 8 plans of 10": calls(features.planner_layer, 10, 8),
    "256 plans of 40": calls(features.planner_layer, 40, 256),
    "`warm_start` on 1,000 rows": calls(features.warm_start, 1000),
    "On a million": calls(features.warm_start, 10**6),
    "Saving and loading a checkpoint": calls(features.checkpoint, None),
    "That of a batch of 256": calls(features.checkpoint, 256),
    "`fit` on 1,000 rows": calls(features.fit, 1000),
    "On 200,000": calls(features.fit, 200_000),
    "`compare` for 1,000 rounds": calls(features.compare, "dc_motor", 1000),
    "`sweep` of 2 runs of 500 rounds": calls(features.sweep, 2, 500),
    "Of 16": calls(features.sweep, 16, 500),
    "Importing the default, beside torch alone": calls(
        features.python, "from torchalqc import AdaptiveController"
    )._replace(rival=partial(features.python, "import torch")),
}


def for_a_turn(rounds, most=None):
    found, end = [], time.perf_counter() + TURN
    for seconds in islice(rounds, most):
        found.append(seconds)
        if time.perf_counter() > end:
            break
    return found


def measure(name):
    """The row's cells, and the unit in seconds."""
    row = ROWS[name]
    warnings.simplefilter("ignore")
    sum(islice(on_the_state(), REHEARSAL))
    try:
        rival = row.rival and row.rival()
    except ImportError:
        rival = None
    before, work, unit = peak_bytes(), row.work(), bare_autograd()
    sum(islice(work, row.skipped))
    gc.collect()
    gc.freeze()  # or a collection of all that has been imported is the worst round

    ours, theirs, units = [], [], []
    while len(ours) < row.count:
        turn = for_a_turn(work, row.count - len(ours))
        ours += turn
        theirs += islice(rival or (), len(turn))
        units += islice(unit, REHEARSAL)
    times = np.array(ours) / row.each / np.median(units)
    cells = [times.mean(), np.median(times), times.max()]
    cells = [f"{each:,.0f}" if each >= 100 else f"{each:.3g}" for each in cells]
    if row.count <= 2:
        cells[1:] = "", ""
    ratios = (f"{of(ours) / of(theirs):.2f}" for of in (np.mean, np.median) if theirs)
    return [name, *cells, ", ".join(ratios), f"{(peak_bytes() - before) / 2**20:,.0f}"], np.median(
        units
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the rows that have one of these")
    words = parser.parse_args().words
    names = [name for name in ROWS if not words or any(word in name for word in words)]
    if not names:
        parser.error("no row has any of those words")
    rows, units = zip(*(alone(measure, name) for name in tqdm(names, leave=False)), strict=True)
    print(f"The unit is {np.median(units) * 1e6:.0f} µs")
    print_table(["work", "mean", "median", "worst", "over the other's", "MiB"], rows)


if __name__ == "__main__":
    main()
