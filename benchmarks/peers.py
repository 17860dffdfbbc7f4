"""deluca's GPC and do-mpc, as loops like those of `workloads.py`, on the same plant and costs.

They are optional: `pip install do-mpc jax flax dill`, and `pip install --no-deps deluca==0.0.17`.
Both are given the true model, and neither learns one.
"""

import numpy as np
from workloads import HORIZON, LIMIT, random_plant, target_at, timed


def _plant():
    return (matrix.double().numpy() for matrix in random_plant(4, 2))


def _rounds(step, A, B):
    """The first is left out, since a peer may compile in it."""
    x, random = np.zeros(len(A)), np.random.default_rng(0)
    u = step(x)
    while True:
        x = A @ x + B @ u + random.normal(size=len(A))
        seconds, u = timed(step, x)
        yield seconds


def deluca_gpc():
    import deluca.core
    import jax

    # That release lacks a base class of its own, and calls a function that JAX has since replaced.
    deluca.core.JaxObject = object
    jax.ops.index_update = lambda array, index, value: array.at[index].set(value)
    from deluca.agents._gpc import GPC

    A, B = _plant()
    Q, R = np.eye(len(A)), 0.1 * np.eye(B.shape[1])
    # Its default step diverges on this plant.
    agent = GPC(A, B, Q, R, cost_fn=lambda x, u: (x.T @ x + 0.1 * u.T @ u).sum(), lr_scale=1e-4)
    return _rounds(lambda x: np.asarray(agent(x[:, None]))[:, 0], A, B)


def do_mpc(moving=True):
    import casadi
    import do_mpc

    A, B = _plant()
    model = do_mpc.model.Model("discrete")
    x = model.set_variable("_x", "x", (len(A), 1))
    u = model.set_variable("_u", "u", (B.shape[1], 1))
    model.set_variable("_tvp", "target")
    model.set_rhs("x", A @ x + B @ u)
    model.setup()

    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step = HORIZON, 1
    mpc.settings.supress_ipopt_output()
    error = casadi.sumsqr(model.x["x"] - np.eye(len(A))[0] * model.tvp["target"])
    mpc.set_objective(mterm=error, lterm=error + 0.1 * casadi.sumsqr(model.u["u"]))
    mpc.set_rterm(u=0)
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = -LIMIT, LIMIT
    targets = mpc.get_tvp_template()

    def coming(t):
        targets.master = casadi.DM(moving * target_at(t + np.arange(HORIZON + 1)))
        return targets

    mpc.set_tvp_fun(coming)
    mpc.setup()
    mpc.set_initial_guess()
    return _rounds(lambda x: mpc.make_step(x[:, None])[:, 0], A, B)
