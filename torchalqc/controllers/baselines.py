"""Rivals, behind the same two calls. Only those named TrueModel are given the plant.

With `batch`, `learning_rate` and `probe_size` may differ between members, which tunes a rival in
one run. `options` are `limits`, `batch`, `seed`, `device` and `dtype`.
"""

from typing import Any

import torch
from torch import Tensor

from .._checks import integer, per_member
from .._gradients import CostProbe
from .._linalg import apply, clip_radius, eye_like, matrix_powers, riccati_gain, with_gain
from ..nn import DisturbanceActionPolicy, DoublingEpochs, RidgeEstimator
from ..nn.part import EVERYONE, Members, Part
from ..nn.streams import RandomStream
from ..plants.system import LinearSystem, quadratic_weights
from .base import Controller, Transition
from .learner import Assessment, Outcome

__all__ = ["AdaptiveLQR", "ExploreThenCommit", "FixedGain", "TrueModelGPC", "TrueModelLQR"]

ROLLOUT = 96  # rounds over which GPC unrolls the plant


class FixedGain(Controller):
    """u = gain · x, and no learning. `gain` has shape (du, dx), and is zero by default.

    Every baseline takes `limits`, `batch`, `seed`, `device` and `dtype` as the default does.

    Example:
        >>> FixedGain(2, 1, gain=[[-1.0, -2.0]])(torch.ones(2))
        tensor([-3.])
    """

    def __init__(self, dx: int, du: int, *, device: Any = None, **options: Any) -> None:
        super().__init__(dx, du, **options)
        self._place(device)

    def _act(self, known: Tensor) -> Tensor:
        return apply(self.given.gain, known[:, : self.dx])

    def _assess(self, step: Transition, cost: CostProbe) -> Assessment:
        return Assessment(cost.values(step.z.unsqueeze(0)), {}, lambda _: Outcome())


class TrueModelLQR(FixedGain):
    """A baseline that plays the optimal gain of the true `system` for the cost xᵀQx + uᵀRu."""

    def __init__(self, system: LinearSystem, Q: Any = 1.0, R: Any = 1.0, **options: Any) -> None:
        _require_state(system)
        options = {"batch": system.batch, **options}
        super().__init__(system.dx, system.du, gain=system.lqr(Q, R), **options)


class _GradientPerturbation(Part):
    """GPC (Agarwal et al., 2019): gradient descent on a disturbance-action policy.

    Steps are divided by the root of the summed squared gradients.
    """

    def __init__(self, dx: int, du: int, memory: int, rate: Tensor) -> None:
        super().__init__(len(rate))
        self.memory = integer("memory", memory, most=256)
        self.policy = DisturbanceActionPolicy(
            dx, du, memory, batch=self.batch, device="cpu", dtype=torch.float64
        )
        self.rate = self.keep("rate").copy_(rate)
        self.energy = self.keep("energy", fill=1e-300)
        self.dynamics = self.keep("dynamics", dx, dx + du)
        self.free = self.keep("free", ROLLOUT, dx + du, dx)
        self.forced = self.keep("forced", ROLLOUT, dx + du, du)
        self.noise = self.keep("noise", ROLLOUT + memory - 1, dx)  # newest first

    def adopt(self, dynamics: Tensor, gain: Tensor, members: Members = EVERYONE) -> None:
        dx, lift = gain.shape[-1], with_gain(gain)
        free = lift.unsqueeze(1) @ matrix_powers(clip_radius(dynamics @ lift, 0.999), ROLLOUT)
        direct = eye_like(dynamics)[:, None, :, dx:]
        self.forced[members] = torch.cat([direct, free[:, :-1] @ dynamics[:, None, :, dx:]], 1)
        self.dynamics[members], self.free[members] = dynamics, free

    def action(self) -> Tensor:
        return self.policy(self.noise[:, : self.memory].flip(1))

    def counterfactual(self) -> Tensor:
        """This round's (x, u) had the policy always been played."""
        windows = self.noise.unfold(1, self.memory, 1)
        actions = torch.einsum("bhux,blxh->blu", self.policy.M, windows)
        return (apply(self.free, self.noise[:, :ROLLOUT]) + apply(self.forced, actions)).sum(1)

    def learn(self, step: Transition, slope: Tensor, active: Tensor) -> None:
        windows = self.noise.unfold(1, self.memory, 1)
        gradient = torch.einsum("blu,blxh->bhux", apply(self.forced.mT, slope[:, None]), windows)
        self.energy.add_(gradient.square().sum((1, 2, 3)))
        self.policy.M.sub_(gradient * (self.rate / self.energy.sqrt()).view(-1, 1, 1, 1))
        noise = (step.x_next - apply(self.dynamics, step.z)) * active.unsqueeze(-1)
        self.noise.copy_(torch.cat([noise.unsqueeze(1), self.noise[:, :-1]], 1))


class TrueModelGPC(Controller):
    """The gradient perturbation controller, a baseline that is given the true `system` and its K0.

    It learns a disturbance-action policy by online gradient descent.

    Args:
        memory: How many past disturbances the policy answers.
        learning_rate: The size of its gradient steps.
    """

    def __init__(
        self,
        system: LinearSystem,
        *,
        memory: int = 10,
        learning_rate: Any = 0.1,
        device: Any = None,
        **options: Any,
    ) -> None:
        _require_state(system)
        options = {"batch": system.batch, "gain": system.gain, **options}
        super().__init__(system.dx, system.du, **options)
        rate = _positive("learning_rate", learning_rate, options["batch"])
        self.gpc = _GradientPerturbation(self.dx, self.du, memory, rate)
        matrices = [matrix.expand(self.batch, -1, -1) for matrix in (system.A, system.B)]
        self.gpc.adopt(torch.cat(matrices, -1), self.given.gain)
        self._settings["memory"] = memory
        self._note("learning_rate", learning_rate, "gpc.rate")
        self._place(device)

    def _restart(self, members: Members) -> None:
        self.gpc.noise[members] = 0

    def _act(self, known: Tensor) -> Tensor:
        return apply(self.given.gain, known[:, : self.dx]) + self.gpc.action()

    def _assess(self, step: Transition, cost: CostProbe) -> Assessment:
        values, slopes = cost.gradients(torch.stack([step.z, self.gpc.counterfactual()]))

        def commit(_: dict[str, bool]) -> Outcome:
            self.gpc.learn(step, slopes[1], torch.ones_like(values[0]))
            return Outcome()

        return Assessment(values, {}, commit)


class _Prober(Part):
    """Gaussian probes, and least squares on what they reveal."""

    def __init__(self, dx: int, du: int, size: Tensor, seed: int) -> None:
        super().__init__(len(size))
        self.size = self.keep("size").copy_(size)
        self.rounds = self.keep("rounds")
        self.estimator = RidgeEstimator(dx + du, dx, 1e-6, batch=self.batch)
        self.stream = RandomStream(self.batch, seed)
        self.draw = self.keep("draw", du).copy_(self.stream.normal(du))

    def probe(self, share: Tensor) -> Tensor:
        return self.draw * (self.size * share).unsqueeze(-1)

    def observe(self, step: Transition) -> None:
        self.estimator.update(step.z, step.x_next)
        self.draw.copy_(self.stream.normal(self.draw.shape[-1]))
        self.rounds.add_(1)


class ExploreThenCommit(Controller):
    """A baseline that probes, fits the plant once, and then runs GPC on that fit.

    GPC is the gradient perturbation controller, as in `TrueModelGPC`.

    Args:
        horizon: The number of rounds T.
        explore: The rounds of probing, by default T^⅔.
        probe_size: The standard deviation of the probes.
        memory: How many past disturbances the policy answers.
        learning_rate: The size of its gradient steps.
    """

    def __init__(
        self,
        dx: int,
        du: int,
        horizon: int,
        *,
        explore: Any = None,
        probe_size: Any = 1.0,
        memory: int = 10,
        learning_rate: Any = 0.1,
        device: Any = None,
        **options: Any,
    ) -> None:
        super().__init__(dx, du, **options)
        batch = options.get("batch")
        explore = round(integer("horizon", horizon) ** (2 / 3)) if explore is None else explore
        self.prober = _Prober(dx, du, _positive("probe_size", probe_size, batch), self._seed)
        self.prober.register_buffer("explore", _positive("explore", explore, batch).ceil())
        rate = _positive("learning_rate", learning_rate, batch)
        self.gpc = _GradientPerturbation(dx, du, memory, rate)
        self._note("explore", explore, "prober.explore")
        self._note("probe_size", probe_size, "prober.size")
        self._settings["memory"] = memory
        self._note("learning_rate", learning_rate, "gpc.rate")
        self._place(device)

    def _restart(self, members: Members) -> None:
        self.gpc.noise[members] = 0

    def _left(self) -> Tensor:
        return self.prober.get_buffer("explore") - self.prober.rounds

    def _dynamics(self) -> Tensor:
        return self.gpc.dynamics

    def _act(self, known: Tensor) -> Tensor:
        feedback = apply(self.given.gain, known[:, : self.dx])
        return feedback + self.gpc.action() + self.prober.probe(self._left() > 0)

    def _assess(self, step: Transition, cost: CostProbe) -> Assessment:
        values, slopes = cost.gradients(torch.stack([step.z, self.gpc.counterfactual()]))
        left = self._left()

        def commit(any_member: dict[str, bool]) -> Outcome:
            self.gpc.learn(step, slopes[1], left <= 0)
            self.prober.observe(step)
            if any_member["committing"]:
                members = (left == 1).nonzero()[:, 0]
                self.gpc.adopt(self.prober.estimator(members), self.given.gain[members], members)
            return Outcome(new_epoch=left == 1)

        return Assessment(values, {"committing": left == 1}, commit)


class _CertaintyEquivalence(Part):
    def __init__(self, gain: Tensor, weights: Tensor) -> None:
        super().__init__(len(gain))
        self.gain = self.keep("gain", *gain.shape[1:]).copy_(gain)
        self.weights = self.keep("weights", *weights.shape).copy_(weights)
        self.usual = self.keep("usual", 1)  # the mean of |x|² while warming up


class AdaptiveLQR(Controller):
    """A baseline that fits the plant by least squares, and plays the optimal gain for that fit.

    It refits when det V doubles, probes with a size that falls as t^−¼, and plays the given gain
    while warming up and whenever the state is ten times its size during the warm-up.

    `Q` and `R` are the weights that the gain is designed for, whatever the cost is. `probe_size` is
    the first size of the probes.
    """

    def __init__(
        self,
        dx: int,
        du: int,
        Q: Any = 1.0,
        R: Any = 1.0,
        *,
        probe_size: Any = 1.0,
        device: Any = None,
        **options: Any,
    ) -> None:
        super().__init__(dx, du, **options)
        size = _positive("probe_size", probe_size, options.get("batch"))
        self.prober = _Prober(dx, du, size, self._seed)
        self.riccati = _CertaintyEquivalence(self.given.gain, quadratic_weights(Q, R, dx, du))
        self.epochs = DoublingEpochs(self.prober.estimator.gram)
        self._warm_up = 5 * (dx + du)
        self._note("probe_size", probe_size, "prober.size")
        self._place(device)

    def _dynamics(self) -> Tensor:
        return self.prober.estimator()

    def _act(self, known: Tensor) -> Tensor:
        x = known[:, : self.dx]
        calm = x.square().sum(-1, keepdim=True) < 100 * self.riccati.usual
        feedback = apply(self.riccati.gain, x).where(calm, apply(self.given.gain, x))
        return feedback + self.prober.probe(
            (self.prober.rounds / self._warm_up).clamp(min=1) ** -0.25
        )

    def _assess(self, step: Transition, cost: CostProbe) -> Assessment:
        prober, riccati = self.prober, self.riccati
        warm = prober.rounds >= self._warm_up
        refitting = warm & self.epochs(prober.estimator.gram, step.z)

        def commit(any_member: dict[str, bool]) -> Outcome:
            size = step.x_next.square().sum(-1) * ~warm
            riccati.usual.add_(size.unsqueeze(-1) / self._warm_up)
            prober.observe(step)
            if any_member["refitting"]:
                members = refitting.nonzero()[:, 0]
                gain = riccati_gain(prober.estimator(members), riccati.weights[members], 12)
                riccati.gain[members] = gain.where(gain.isfinite(), self.given.gain[members])
                self.epochs.begin(prober.estimator.gram[members], members)
            return Outcome(new_epoch=refitting)

        return Assessment(cost.values(step.z.unsqueeze(0)), {"refitting": refitting}, commit)


def _require_state(system: LinearSystem) -> None:
    if system.sensors is not None:
        raise ValueError(f"this baseline needs the whole state, and {system.name} has sensors")


def _positive(name: str, value: Any, batch: int | None) -> Tensor:
    values = per_member(name, value, (), batch)
    if (values <= 0).any():
        raise ValueError(f"{name} must be positive, got {values.min().item()}")
    return values
