"""What each copy of a shared plant keeps: its recent past, its load, its probe and its plan."""

import torch
from torch import Tensor

from ....nn.part import Members, Part
from ....nn.streams import RandomStream
from ..common import Setup
from ..model.stage import DRIFT_WINDOW, chance_drift
from ..model.window import Window
from ..planner import PlannerStage
from ..planner.prediction import Prediction

_OWN_IN_A_PLANNER = ("_z", "_damping", "active", "_bias")


class SharedPlanner(PlannerStage):
    """One model, and a plan for each of so many copies."""

    def __init__(self, setup: Setup, count: int) -> None:
        super().__init__(setup)
        self.batch = count
        for name in _OWN_IN_A_PLANNER:
            lone = getattr(self, name)
            setattr(self, name, self.keep(name, *lone.shape[1:], dtype=lone.dtype))
        self._refresh()

    def _predict(self) -> Prediction:
        return Prediction(*(each.expand(self.batch, -1, -1) for each in super()._predict()))


class Copies(Part):
    def __init__(self, setup: Setup, count: int, action: Tensor) -> None:
        super().__init__(count)
        dx, du, self._setup = setup.dx, setup.du, setup
        self.window = Window(setup._replace(batch=count), action) if setup.windowed else None
        self.planner = SharedPlanner(setup, count)
        self.stream = RandomStream(count, setup.seed, purpose=3)
        self.noise = self.keep("noise", setup.memory, dx)  # as estimated, newest first
        self.mean = self.keep("mean", dx)  # of that noise, lately
        self.load = self.keep("load", dx)  # as much of that mean as is more than chance
        self.estimate = self.keep("estimate", dx)  # of x, for a reading that is missing
        self.signs = self.keep("signs", du, fill=1)  # of the warm-up's probes
        self.probe = self.keep("probe", du)
        self.bias = self.keep("bias", du)  # the part of the next action that is known already
        self.told = self.keep("told", 1, dtype=torch.bool)  # a reset has given the next action
        self.in_force = self.keep("in_force", du)
        # These are the same for all: R of the probes R · N(0, I), the round of the next refit, and
        # how far apart the copies are
        self.root: Tensor
        self.next_fit: Tensor
        self.spread: Tensor
        self.register_buffer("spread", torch.zeros(2 * dx, dtype=torch.float64, device="cpu"))
        self.register_buffer("root", torch.zeros(du, du, dtype=torch.float64, device="cpu"))
        self.register_buffer("next_fit", torch.zeros(1, dtype=torch.int64, device="cpu"))

    def own_state(self) -> list[Tensor]:
        """The tensors that have an entry for each copy."""
        common = {
            "root",
            "next_fit",
            "spread",
            *(f"planner.{key}" for key in self.planner.state_dict()),
        }
        common -= {f"planner.{name}" for name in _OWN_IN_A_PLANNER}
        return [value for key, value in self.state_dict().items() if key not in common]

    def past(self) -> Tensor:
        """What follows x in the state ξ."""
        return self.probe[:, :0] if self.window is None else self.window.rows.flatten(1)

    def observe(self, noise: Tensor, estimate: Tensor, window: Tensor | None) -> None:
        self.noise.copy_(torch.cat([noise.unsqueeze(1), self.noise[:, :-1]], 1))
        self.mean.lerp_(noise, 1 / DRIFT_WINDOW)
        self.estimate.copy_(estimate)
        self.told.zero_()
        if self.window is not None and window is not None:
            self.window.advance(window)

    def follow_loads(self, whiten: Tensor, has_loads: Tensor) -> None:
        """Each copy's disturbance observer, which works as a lone controller's does."""
        evidence = (self.mean @ whiten.mT).square().sum(-1, keepdim=True)
        share = (1 - (chance_drift(self._setup) / evidence).square()).clamp(min=0)
        self.load.copy_(self.mean * share * has_loads)

    def draw_probes(self, centre: Tensor, size: Tensor, hold: Tensor) -> None:
        """Signs of this `size`, each held for about `hold` rounds, plus the epoch's white noise.

        That noise is made of signs too, which are quicker to draw and have the same covariance.
        """
        bits = self.stream.bits(self.probe.shape[-1])
        white = (bits & 1).double() * 2 - 1
        self.signs.copy_(self.signs.where(bits * (2.0**-52 * hold) > 1, (bits & 2).double() - 1))
        self.probe.copy_(centre + size * self.signs + white @ self.root.mT)

    def reset(self, members: Members, action: Tensor | None) -> None:
        """A copy that begins a new episode may have another load."""
        for recent in (self.noise, self.mean, self.load):
            recent[members] = 0
        self.planner.stop(members)
        self.told[members] = action is not None
        if action is not None:
            self.in_force[members] = action
        if self.window is not None:
            self.window.reset(members)
            if action is not None:
                self.window.action[members] = action
