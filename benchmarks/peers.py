"""A round of ours beside deluca's GPC and do-mpc, on one plant, in the unit of `speed.py`.

They are optional: `pip install do-mpc jax flax dill`, and `pip install --no-deps deluca==0.0.17`.
Both are given the true model, and neither learns one.
"""

import time
import warnings

import numpy as np
import torch
from common import options, print_table
from speed import BURST, cost, random_plant, unit

from torchalqc import AdaptiveController

LIMIT, HORIZON = 5.0, 20


def ours(A, B, plans=False, compiled=False):
    limits, past = (-LIMIT, LIMIT) if plans else None, []
    controller = AdaptiveController(*B.shape, limits=limits, seed=0)
    if compiled:
        controller.compile()

    def step(x):
        if past:
            controller.update(*past, x, cost, ahead=[cost] if plans else None)
        past[:] = x, controller(x)
        return past[1].numpy()

    return step


def deluca_gpc(A, B):
    import deluca.core
    import jax

    # That release lacks a base class of its own, and calls a function that JAX has since replaced.
    deluca.core.JaxObject = object
    jax.ops.index_update = lambda array, index, value: array.at[index].set(value)
    from deluca.agents._gpc import GPC

    Q, R = np.eye(len(A)), 0.1 * np.eye(B.shape[1])
    # Its default step diverges on this plant.
    agent = GPC(A, B, Q, R, cost_fn=lambda x, u: (x.T @ x + 0.1 * u.T @ u).sum(), lr_scale=1e-4)
    return lambda x: np.asarray(agent(x[:, None]))[:, 0]


def do_mpc(A, B):
    import casadi
    import do_mpc

    model = do_mpc.model.Model("discrete")
    x, u = (
        model.set_variable(f"_{name}", name, (size, 1))
        for name, size in zip("xu", B.shape, strict=True)
    )
    model.set_rhs("x", A @ x + B @ u)
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step = HORIZON, 1
    mpc.settings.supress_ipopt_output()
    x, u = model.x["x"], model.u["u"]
    mpc.set_objective(mterm=casadi.sumsqr(x), lterm=casadi.sumsqr(x) + 0.1 * casadi.sumsqr(u))
    mpc.set_rterm(u=0)
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = -LIMIT, LIMIT
    mpc.setup()
    mpc.set_initial_guess()
    return lambda x: mpc.make_step(x[:, None])[:, 0]


def play(step, A, B, steps):
    """The time of each round in units, and the mean cost."""
    x, times, units, paid = np.zeros(len(A)), [], [], 0
    for t, w in enumerate(np.random.default_rng(0).normal(size=(steps, len(A)))):
        start, u = time.perf_counter(), step(x)
        times.append(time.perf_counter() - start)
        units += [unit()] if t % BURST == BURST - 1 else []
        paid, x = paid + cost(torch.tensor(x), torch.tensor(u)).item(), A @ x + B @ u + w
    return np.array(times) / np.mean(units), paid / steps


def main():
    steps, rows = options(__doc__, (), steps=2000).steps, []
    A, B = (matrix.double().numpy() for matrix in random_plant(4, 2))
    makers = {
        "torchalqc": ours,
        "torchalqc, compiled": lambda A, B: ours(A, B, compiled=True),
        "deluca's GPC": deluca_gpc,
        "torchalqc, planning within limits": lambda A, B: ours(A, B, plans=True),
        f"do-mpc, {HORIZON} rounds ahead within limits": do_mpc,
    }
    for name, make in makers.items():
        try:
            with warnings.catch_warnings(action="ignore"):
                play(make(A, B), A, B, steps)  # a rehearsal, in which anything is compiled
                times, paid = play(make(A, B), A, B, steps)
        except ImportError as error:
            rows.append([name, f"not installed: {error.name}", "", ""])
            continue
        times = times[1:]  # in which a peer may compile again
        rows.append([name, f"{times.mean():.1f}", f"{np.median(times):.1f}", f"{paid:.2f}"])
    print_table(["controller", "mean round", "median round", "mean cost"], rows)


if __name__ == "__main__":
    main()
