"""`torchalqc fit` on logs of plants whose truth is known: its errors, and its intervals' coverage.

Each log has 1,000 rounds of held random actions. The sensor's noise is 2% of the gain.
"""

import numpy as np
import torch
from common import in_parallel, options, print_table
from scipy.signal import lfilter

from torchalqc.logs.fit.study import study

# gain, time constant, dead time, the deviation of a load's step in each round, and feedback
PLANTS = {
    "quick": (2.0, 3, 0, 0, 0),
    "usual": (2.0, 15, 5, 0, 0),
    "mostly delay": (-0.5, 3, 20, 0, 0),
    "slow": (40.0, 80, 10, 0, 0),
    "usual, wandering load": (2.0, 15, 5, 0.01, 0),
    "usual, under PI with setpoint steps": (2.0, 15, 5, 0.01, 0.5),
}


def held(rounds, hold, random):
    levels = random.uniform(-1, 1, rounds)
    return np.repeat(levels, random.integers(hold // 2 + 1, 2 * hold, rounds))[:rounds]


def record(gain, lag, delay, load=0, feedback=0, rounds=1000, seed=0, moves=1):
    """Measurements and actions of gain · exp(−delay s) / (lag s + 1), around 50 and 30."""
    random, pole = np.random.default_rng(seed), np.exp(-1 / lag)
    wanted = moves * held(rounds, round(lag + delay) * (3 if feedback else 1), random)
    noise = 0.02 * gain * random.normal(size=rounds)
    noise += gain * lfilter([0, 1 - pole], [1, -pole], load * random.normal(size=rounds).cumsum())
    x, u, integral = np.zeros(rounds + 1), np.zeros(rounds + delay), 0
    for t in range(rounds):
        error = wanted[t] - (x[t] + noise[t]) / gain
        integral += error / lag
        u[t + delay] = feedback * (error + integral) if feedback else wanted[t]
        x[t + 1] = pole * x[t] + (1 - pole) * gain * u[t]
    return 50 + x[:-1] + noise, 30 + u[delay:]


def estimates(name, seed):
    x, u = (torch.tensor(each)[:, None] for each in record(*PLANTS[name], seed=seed))
    found = study({"x": x[:-1], "u": u[:-1], "x_next": x[1:]}, "auto", False)
    response = found.responses.get((0, 0))
    return [each or [np.nan] * 3 for each in (response[1:4] if response else [None] * 3)]


def main():
    seeds, rows = options(__doc__, (), seeds=40).seeds, []
    for name, (gain, lag, delay, *_) in PLANTS.items():
        value, low, high = np.array(in_parallel(estimates, [(name, s) for s in range(seeds)])).T
        truth, sizes = (
            np.array([[gain], [lag], [delay]]),
            np.array([[gain / 100], [lag / 100], [1]]),
        )
        errors = abs((value - truth) / sizes)
        covered = ((low <= truth + 0.01) & (truth <= high + 0.01)).mean(1)
        cells = zip(np.median(errors, 1), errors.max(1), covered, strict=True)
        rows.append([name, *(f"{usual:.1f}, {worst:.1f}, {c:.0%}" for usual, worst, c in cells)])
    print("Median error, worst error, and the share of intervals that hold the truth")
    print_table(["plant", "gain, %", "time constant, %", "dead time, rounds"], rows)


if __name__ == "__main__":
    main()
