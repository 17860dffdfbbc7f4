"""The loops that `speed.py` times. Each yields the seconds of one round after another.

A round is the call for the action and the call of `update`. The plant's own time is left out.
"""

import itertools
import tempfile
import time

import numpy as np
import torch

from torchalqc import AdaptiveController, LinearSystem, Monitor, costs, load_plant, simulate

LOOP = {"history": "auto", "limits": (-3, 3), "move_weight": 0.1}
HOLD = 150  # rounds between steps of a setpoint
LIMIT, HORIZON = 1.0, 20  # of the plans. That limit often binds.


def cost(x, u):
    return x.square().sum(-1) + 0.1 * u.square().sum(-1)


def timed(function, *arguments, **named):
    start = time.perf_counter()
    result = function(*arguments, **named)
    return time.perf_counter() - start, result


def random_plant(dx, du, *batch):
    torch.manual_seed(0)
    A, B = torch.randn(*batch, dx, dx), torch.randn(*batch, dx, du)
    return A * 0.9 / torch.linalg.eigvals(A).abs().amax(-1)[..., None, None], B


def bare_autograd():
    """The unit: the cost and its gradient, on 256 points."""
    points = [torch.ones(256, size, requires_grad=True) for size in (4, 2)]
    while True:
        yield timed(lambda: torch.autograd.grad(cost(*points).sum(), points))[0]


def on_the_state(dx=4, du=2, *, paid=cost, compiled=False, after=None, **options):
    """On random stable plants. `after` is given the controller, and returns a function that is
    timed on each round's record in place of the round."""
    batch = [options["batch"]] if "batch" in options else []
    A, B = random_plant(dx, du, *([] if options.get("shared") else batch))
    controller, x = AdaptiveController(dx, du, seed=0, **options), torch.zeros(*batch, dx)
    if compiled:
        controller.compile()
    follow = after and after(controller)
    while True:
        acting, u = timed(controller, x)
        x_next = (A @ x[..., None] + B @ u[..., None])[..., 0] + torch.randn_like(x)
        updating, record = timed(controller.update, x, u, x_next, paid)
        yield timed(follow, record)[0] if follow else acting + updating
        x = x_next


def with_a_network(logged=False, trained=False):
    """The controller's time under a neural cost, or else that of `Monitor.log`. A network that is
    `trained` has other weights in every round."""
    torch.manual_seed(0)
    network = costs.InputConvexNetwork(4, 2)
    with tempfile.TemporaryDirectory() as folder:
        after = (lambda controller: Monitor(folder, controller).log) if logged else None
        for seconds in on_the_state(paid=network, after=after):
            yield seconds
            for weight in network.parameters() if trained else ():
                weight.detach().add_(torch.randn_like(weight), alpha=1e-4)


def target_at(t):
    """Of the first state. It moves in every round, so no two coming costs are the same."""
    return 2 * np.sin(t / 10)


def planning(moving=True):
    """Within limits, with the costs of the next HORIZON rounds known. They may be all the same."""
    A, B = random_plant(4, 2)
    controller, x = AdaptiveController(4, 2, limits=(-LIMIT, LIMIT), seed=0), torch.zeros(4)

    def cost_at(t):
        target = torch.tensor([target_at(t), 0, 0, 0], dtype=torch.float32)
        return (lambda x, u: cost(x - target, u)) if moving else cost

    known = [cost_at(t) for t in range(HORIZON)]
    for t in itertools.count():
        now, *known = [*known, cost_at(t + HORIZON)]
        acting, u = timed(controller, x)
        x_next = A @ x + B @ u + torch.randn_like(x)
        yield acting + timed(controller.update, x, u, x_next, now, ahead=known)[0]
        x = x_next


def through_sensors(plant=None, batch=None, **options):
    """On `four_lags`, or another `plant`. The setpoint steps, and is told as it does."""
    plant, random = plant or load_plant("four_lags"), np.random.default_rng(0)
    controller = AdaptiveController(plant.dy, plant.du, batch=batch, seed=0, **LOOP | options)
    x = torch.zeros_like(plant.sample_noise(1, batch=batch)[0])
    y = plant.measure(x, plant.sample_sensor_noise(1, batch=batch)[0])
    while True:
        seed, target = int(random.integers(2**31)), random.uniform(-1, 1)

        def error(x, u, target=target):
            return (x - target).square().sum(-1)

        noise = plant.sample_noise(HOLD, seed, batch)
        for w, misread in zip(noise, plant.sample_sensor_noise(HOLD, seed, batch), strict=True):
            acting, u = timed(controller, y)
            x, before = plant.step(x, u, w), y
            y = plant.measure(x, misread)
            yield acting + timed(controller.update, before, u, y, error, ahead=[error])[0]


def many_sensors():
    A, B = random_plant(32, 8)
    yield from through_sensors(LinearSystem(A, B, sensors=torch.randn(16, 32) / 32))


def trained(plant, **options):
    controller = AdaptiveController(plant.dy, plant.du, seed=0, **options)
    simulate(plant, controller, lambda x, u: cost(x - 0.5, u), 300, regret=False, progress=False)
    return controller


def frozen(loop=False):
    plant = load_plant("four_lags") if loop else LinearSystem(*random_plant(4, 2))
    policy = trained(plant, **LOOP if loop else {}).freeze()
    state = policy.initial_state()
    while True:
        with torch.no_grad():
            seconds, (_, state) = timed(policy, torch.randn(plant.dy), state)
        yield seconds
