import copy
import importlib.util
import sys
from pathlib import Path

import gymnasium
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.overrides import TorchFunctionMode

from torchalqc import AdaptiveController, PaperController, load_plant, simulate
from torchalqc.controllers import FixedGain

PLANT = load_plant("double_integrator")


def example(name):
    path = Path(__file__).parents[1] / "examples" / f"{name}.py"
    spec = importlib.util.spec_from_file_location(name, path)
    sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules[name])
    return sys.modules[name]


def quadratic(x, u):
    return x.square().sum(-1) + 0.1 * u.square().sum(-1)


def make(kind, seed=0, **options):
    """A small controller for PLANT."""
    if kind == "paper":
        return PaperController(2, 1, 500, memory=2, gain=PLANT.gain, seed=seed, **options)
    return AdaptiveController(2, 1, gain=PLANT.gain, seed=seed, **options)


def play(controller, noise, x=None, cost=quadratic, plant=PLANT):
    """A user's own loop. Returns the actions and the last state."""
    x, actions = torch.zeros_like(noise[0]) if x is None else x, []
    for w in noise:
        actions.append(controller(x))
        x_next = plant.step(x, actions[-1], w)
        controller.update(x, actions[-1], x_next, cost)
        x = x_next
    return torch.stack(actions), x


def run(plant, cost, steps, context=None, x0=None, seed=0, **options):
    """The default controller and its result."""
    if context is not None:
        options["context_dim"] = context.shape[-1]
    controller = AdaptiveController(plant.dx, plant.du, gain=plant.gain, seed=seed, **options)
    return controller, simulate(
        plant, controller, cost, steps, context=context, x0=x0, regret=False, progress=False
    )


def fixed_costs(plant, gain, cost, steps, **options):
    controller = FixedGain(plant.dx, plant.du, gain=gain, **options)
    return simulate(plant, controller, cost, steps, regret=False, progress=False).costs


def snapshot(module):
    return copy.deepcopy(module.state_dict())


def same_state(first, second):
    return first.keys() == second.keys() and all(torch.equal(first[k], second[k]) for k in first)


def curves(folder):
    events = EventAccumulator(str(folder), {"scalars": 0}).Reload()
    return {tag: {e.step: e.value for e in events.Scalars(tag)} for tag in events.Tags()["scalars"]}


class HostReads(TorchFunctionMode):
    NAMES = {
        "item",
        "tolist",
        "numpy",
        "cpu",
        "nonzero",
        "__bool__",
        "__int__",
        "__float__",
        "__index__",
        "__array__",
    }
    count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name = getattr(func, "__name__", "")
        masked = (
            name in ("__getitem__", "__setitem__") and getattr(args[1], "dtype", 0) == torch.bool
        )
        self.count += name in self.NAMES or masked
        return func(*args, **(kwargs or {}))


class Copies(gymnasium.vector.VectorEnv):
    """A simulator in torch. It reuses its buffers, and starts again within the step that ends."""

    metadata = {"autoreset_mode": gymnasium.vector.AutoresetMode.SAME_STEP}

    def __init__(self, plant, cost, count, noise=1, limit=torch.inf, bound=torch.inf, final=True):
        self.plant, self.cost, self.num_envs = plant, cost, count
        self.noise, self.bound, self.final = noise, bound, final
        self.single_observation_space = gymnasium.spaces.Box(-torch.inf, torch.inf, (plant.dx,))
        self.single_action_space = gymnasium.spaces.Box(-limit, limit, (plant.du,))
        self.x, self.rewards = torch.zeros(count, plant.dx).double(), torch.zeros(count).double()

    def reset(self, *, seed=None, options=None):
        self.random = torch.Generator().manual_seed(seed or 0)
        return self.x.zero_(), {}

    def step(self, u):
        self.rewards.copy_(-self.cost(self.x, u))
        w = self.noise * torch.randn(self.x.shape, generator=self.random)
        last = self.plant.step(self.x, u, w)
        u.zero_()
        fallen = last.abs().amax(-1) > self.bound
        self.x.copy_(last * ~fallen.unsqueeze(-1))
        return (
            self.x,
            self.rewards,
            fallen,
            fallen & False,
            {"final_obs": last} if self.final else {},
        )
