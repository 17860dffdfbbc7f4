"""The best fixed policies in hindsight, on a run's own noise and costs."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._checks import finite_tensor, integer, positive, require_room
from .._gradients import CostError, slopes_of
from .._linalg import (
    TINY,
    diagonal,
    eye_like,
    inner,
    invert_lower,
    matrix_powers,
    riccati_gain,
    root,
    spectral_radius,
    with_gain,
)
from ..costs.schedules import as_schedule
from ..plants import LinearSystem
from .minimise import minimise

LONGEST_MEMORY = 256
SPECTRUM = 4  # numbers at most in the transforms, for each one of the noise or the taps


@dataclass(frozen=True)
class Comparator:
    """A best choice in hindsight. A batch axis comes first, or in `costs` after the rounds.

    Attributes:
        costs: Of each round.
        parameters: The gain (du, dx), the taps (memory, du, dx), or the action.
        converged: If not, the true best is lower and regret against this is understated.
    """

    costs: Tensor
    parameters: Tensor
    converged: Tensor

    @classmethod
    def report(
        cls, name: str, costs: Tensor, parameters: Tensor, converged: Tensor, batched: bool
    ) -> "Comparator":
        """Build one from a solver's results, and warn if it has not converged."""
        if not converged.all():
            message = f"the {name} in hindsight has not converged, so regret may be understated"
            warnings.warn(message, RuntimeWarning, stacklevel=4)
        if batched:
            return cls(costs, parameters, converged)
        return cls(costs[:, 0], parameters[0], converged[0])


def roll(loop: Tensor, pushes: Tensor, starts: Tensor | None = None) -> Tensor:
    """x_t = loop · x_{t−1} + pushes_t for all t at once, by doubling. Rounds are on axis 1.

    Where an episode `starts`, x_t is pushes_t alone.
    """
    shift, joined = 1, None if starts is None else ~starts.unsqueeze(-1)
    while shift < pushes.shape[1] and not loop.abs().max() < 1e-30:
        earlier = delayed(pushes, shift)
        if joined is not None:
            earlier, joined = earlier * joined, joined & delayed(joined, shift)
        pushes, loop, shift = torch.baddbmm(pushes, earlier, loop.mT), loop @ loop, 2 * shift
    return pushes


def delayed(values: Tensor, rounds: int) -> Tensor:
    return torch.nn.functional.pad(values[:, :-rounds], (0, 0, rounds, 0))


def _convolution(signal: Tensor, memory: int) -> Callable[[Tensor], Tensor]:
    """The function from taps M to Σₕ M[h] signal[t − h], for each round t and a few more.

    It works on overlapping pieces of the `signal`, so that the taps need only a short transform.
    """
    size = 1 << (2 * memory).bit_length()
    fresh = size - memory
    padded = torch.nn.functional.pad(signal, (0, 0, memory, -signal.shape[1] % fresh))
    spectra = torch.fft.rfft(padded.unfold(1, size, fresh)).movedim(-1, 1).contiguous()

    def filtered(M: Tensor) -> Tensor:
        pieces = torch.fft.irfft(spectra @ torch.fft.rfft(M, size, 1).mT, size, 1)
        return pieces[:, memory:].transpose(1, 2).flatten(1, 2)

    return filtered


def _moment_root(values: Tensor) -> Tensor:
    moments = values.mT @ values / values.shape[1]
    diagonal(moments).mul_(1 + 1e-6).add_(diagonal(moments) == 0)
    return root(moments)


class Hindsight:
    """One run's plant, noise and costs. The first state counts as the disturbance before it."""

    def __init__(self, system: LinearSystem, noise: Any, cost: Any, x0: Any = None) -> None:
        if system.sensors is not None:
            raise ValueError("the best policy in hindsight needs a plant without sensors")
        noise = finite_tensor("noise", noise)
        if noise.ndim not in (2, 3) or noise.shape[-1] != system.dx or not len(noise):
            raise ValueError(
                f"noise must have shape (rounds, {system.dx}), got {tuple(noise.shape)}"
            )
        self.batched, self.schedule = noise.ndim == 3, as_schedule(cost, len(noise))
        noise = noise if self.batched else noise.unsqueeze(1)
        batch, self.dx, self.du = noise.shape[1], system.dx, system.du
        if system.batch not in (None, batch):
            raise ValueError(f"noise must have a batch axis of {system.batch}, as the plant has")
        first = noise[:1] * 0 + (0 if x0 is None else finite_tensor("x0", x0))
        self.noise = torch.cat([first, noise[:-1]]).transpose(0, 1).contiguous()
        self.A, self.B, gain = (m.expand(batch, -1, -1) for m in (system.A, system.B, system.gain))
        self.dynamics = torch.cat([self.A, self.B], -1)
        # A policy in this class cannot stabilise a plant, so a K0 that does not is replaced.
        stable = (spectral_radius(self.A + self.B @ gain) < 1).view(-1, 1, 1)
        self.base = gain if stable.all() else gain.where(stable, system.lqr())
        self._dtype = torch.float64
        self._gain: tuple[Tensor, Tensor] | None = None
        self._starts: Tensor | None = None
        self._counted: Tensor | float = 1.0

    def in_episodes(self, states: Tensor, starts: Tensor, counted: Tensor) -> "Hindsight":
        """Begin afresh from `states` where an episode `starts`, and pay for `counted` rounds only.

        Each leads with the rounds.
        """
        starts, self._counted = starts.view(len(starts), -1).T, counted.view(len(starts), -1)
        states = states.view(len(states), -1, self.dx).transpose(0, 1)
        self.noise = states.where(starts.unsqueeze(-1), self.noise)
        self._starts = starts if starts[:, 1:].any() else None
        return self

    def _costs(self, z: Tensor) -> Tensor:
        z = z.transpose(0, 1) if self.batched else z[0]
        try:
            x, u = (part.contiguous() for part in z.to(self._dtype).split([self.dx, self.du], -1))
            return self.schedule.over(x, u).double().view(len(z), -1) * self._counted
        except CostError:
            if self._dtype == torch.float32:
                raise
            self._dtype = torch.float32  # as an ordinary network needs
            return self._costs(z.transpose(0, 1) if self.batched else z[None])

    def _under_gain(self, gain: Tensor) -> Tensor:
        return roll(self.A + self.B @ gain, self.noise, self._starts) @ with_gain(gain).mT

    def _weights(self, z: Tensor) -> Tensor:
        """A diagonal quadratic that resembles the cost around `z`, to precondition with."""
        z = z.clone().requires_grad_()
        (slope,) = slopes_of(self._costs(z), z)
        size = z.detach().square().mean(1).sqrt()
        stake = slope.nan_to_num(0.0, 0.0, 0.0).square().mean(1).sqrt() * size
        stake = stake + 1e-3 * stake.amax(-1, keepdim=True) + TINY**0.5
        return (stake / size.where(size > 0, 1.0).square()).diag_embed()

    def _solve_gain(self, iterations: int) -> tuple[Tensor, Tensor]:
        def mean_cost(gain: Tensor) -> Tensor:
            stable = spectral_radius((self.A + self.B @ gain).detach()) < 1
            safe = gain.where(stable.view(-1, 1, 1), self.base)
            return self._costs(self._under_gain(safe)).mean(0).where(stable, torch.inf)

        # The problem is not convex, so start from the best of a few Riccati gains.
        start, trial = self.base, riccati_gain(self.dynamics, eye_like(self.dynamics), 16)
        for _ in range(4):
            with torch.no_grad():
                start = trial.where((mean_cost(trial) < mean_cost(start)).view(-1, 1, 1), start)
                stable = spectral_radius(self.A + self.B @ trial) < 1
                z = self._under_gain(trial.where(stable.view(-1, 1, 1) & trial.isfinite(), start))
            weights = self._weights(z)
            trial = riccati_gain(self.dynamics, weights, 16)
        left = self._action_scale(start, weights, 1)
        right = invert_lower(_moment_root(self._under_gain(start)[..., : self.dx]))

        def gain(point: Tensor) -> Tensor:
            return start + left @ point.view_as(start) @ right

        point, converged = minimise(lambda p: mean_cost(gain(p)), 0 * start.flatten(1), iterations)
        return gain(point), converged

    def _action_scale(self, gain: Tensor, weights: Tensor, memory: int) -> Tensor:
        """Maps unit steps to changes of `memory` taps that cost about 1, on top of `gain`."""
        powers = matrix_powers(self.A + self.B @ gain, 1024)
        impulse = with_gain(gain).unsqueeze(1) @ powers @ self.B.unsqueeze(1)
        impulse = torch.cat([eye_like(weights)[:, None, :, self.dx :], impulse], 1)
        spectrum = torch.fft.rfft(weights.sqrt().unsqueeze(1) @ impulse, 2050, 1)
        overlap = torch.fft.irfft(spectrum.mH @ spectrum, 2050, 1)
        lags = torch.arange(memory, device="cpu")
        metric = overlap[:, lags[:, None] - lags].transpose(2, 3).flatten(3).flatten(1, 2)
        diagonal(metric).mul_(1 + 1e-9)
        return invert_lower(root(metric)).mT

    @torch.inference_mode(False)
    def best_gain(self, iterations: int = 300) -> Comparator:
        gain, converged = self._gain = self._gain or self._solve_gain(iterations)
        costs = self._costs(self._under_gain(gain)).detach()
        return Comparator.report("best linear gain", costs, gain, converged, self.batched)

    @torch.inference_mode(False)
    def best_policy(
        self, memory: int | None = None, radius: float | None = None, iterations: int = 500
    ) -> Comparator:
        radius = None if radius is None else positive("radius", radius)
        gain, _ = self._gain = self._gain or self._solve_gain(300)
        z = self._under_gain(gain)
        chosen = (
            self._covering_memory(gain, z)
            if memory is None
            else integer("memory", memory, most=1024)
        )
        weights, to_beat = self._weights(z), self._costs(z).detach().sum(0)
        while True:
            costs, M, converged = self._solve_policy(gain, weights, chosen, radius, iterations)
            binds = (costs.sum(0) > to_beat + 1e-6 * to_beat.abs()).any()
            if memory or radius or not binds or chosen >= LONGEST_MEMORY:
                return Comparator.report("best policy", costs, M, converged, self.batched)
            chosen = min(2 * chosen, LONGEST_MEMORY)

    def _covering_memory(self, gain: Tensor, z: Tensor) -> int:
        """The rounds after which the best gain has forgotten all but 1% of a typical state."""
        spread = _moment_root(z[..., : self.dx]).unsqueeze(1)
        powers = matrix_powers(self.A + self.B @ gain, LONGEST_MEMORY)
        left = torch.linalg.matrix_norm(invert_lower(spread) @ powers @ spread).amax(0)
        return int((left > 0.01).sum().clamp(min=2))

    def _solve_policy(
        self, gain: Tensor, weights: Tensor, memory: int, radius: float | None, iterations: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        (batch, rounds, dx), du = self.noise.shape, self.du
        # Episodes are laid a memory apart, so that no tap reaches from one into the next.
        starts, length = self._starts, rounds
        if starts is not None:
            places = torch.arange(rounds, device="cpu") + memory * starts.cumsum(1)
            length, places = int(places.max()) + 1, places.unsqueeze(-1)
        elements = batch * (SPECTRUM * (length * dx + memory * du * dx) + (memory * du) ** 2)
        require_room("the best policy's problem", elements, "pass regret=False, or shorten the run")
        noise = self.noise
        if starts is not None:
            noise = noise.new_zeros(batch, length, dx).scatter_(1, places.expand_as(noise), noise)
        filtered = _convolution(noise, memory)
        loop, lift = self.A + self.B @ self.base, with_gain(self.base)
        free = roll(loop, self.noise, starts)

        def costs(M: Tensor) -> Tensor:
            own = filtered(M)
            own = own[:, :rounds] if starts is None else own.take_along_dim(places, 1)
            pushes = delayed(own, 1) @ self.B.mT
            pushes = pushes if starts is None else pushes * ~starts.unsqueeze(-1)
            z = (free + roll(loop, pushes, starts)) @ lift.mT
            return self._costs(z + torch.nn.functional.pad(own, (dx, 0)))

        def within(M: Tensor) -> Tensor:
            if radius is None:
                return M
            return M / (M.flatten(1).norm(dim=-1) / radius).clamp(min=1).view(-1, 1, 1, 1)

        # Start from the best gain, written as a policy.
        start = (gain - self.base).unsqueeze(1) @ matrix_powers(self.A + self.B @ gain, memory)
        left = self._action_scale(self.base, weights, memory)
        right = invert_lower(_moment_root(self.noise))

        def taps(point: Tensor) -> Tensor:
            return start + (left @ point.view(batch, -1, dx) @ right).view_as(start)

        zero = start.new_zeros(batch, memory * du * dx)
        point, converged = minimise(lambda p: costs(taps(p)).mean(0), zero, iterations)
        M = taps(point)
        if radius is not None and (outside := M.flatten(1).norm(dim=-1) > radius).any():
            # The best within the ball is then on its surface, where the slope must point inward.
            def on_surface(point: Tensor) -> Tensor:
                scaled = radius * torch.nn.functional.normalize(point, dim=-1).view_as(M)
                return scaled.where(outside.view(-1, 1, 1, 1), M)

            start = within(M).flatten(1)
            point, settled = minimise(lambda p: costs(on_surface(p)).mean(0), start, iterations)
            M = on_surface(point).requires_grad_()
            (slope,) = torch.autograd.grad(costs(M).sum(), M)
            M = M.detach()
            converged = (settled & (inner(slope, M).sum(-1) <= 0)).where(outside, converged)
        return costs(M).detach(), M, converged


def best_linear_gain(
    system: LinearSystem, noise: Any, cost: Any, *, x0: Any = None, iterations: int = 300
) -> Comparator:
    """Find the feedback u = K x that would have cost least on `system`, by a local search.

    Args:
        noise: The disturbances of the run, (rounds, dx) or (rounds, batch, dx).
        cost: One cost, a list with one for each round, or a `Schedule`.
        x0: The first state, by default zero.
        iterations: The most that the solver may take.

    Returns:
        A `Comparator`, whose `parameters` are K.
    """
    return Hindsight(system, noise, cost, x0).best_gain(integer("iterations", iterations))


def best_policy(
    system: LinearSystem,
    noise: Any,
    cost: Any,
    *,
    x0: Any = None,
    memory: int | None = None,
    radius: float | None = None,
    iterations: int = 500,
) -> Comparator:
    """Find the disturbance-action policy that would have cost least on `system`.

    The policy is u = K0 x + Σ_h M^[h] w_{t−h}, with the plant's own K0. The problem is convex in M.

    Args:
        noise: The disturbances of the run, (rounds, dx) or (rounds, batch, dx).
        cost: One cost, a list with one for each round, or a `Schedule`.
        x0: The first state, by default zero.
        iterations: The most that the solver may take.
        memory: The number of past disturbances. By default, enough to match the best linear gain.
        radius: A bound on the Frobenius norm of M. By default there is none.

    Returns:
        A `Comparator`, whose `parameters` are M.

    Example:
        >>> from torchalqc import costs, load_plant
        >>> plant = load_plant("dc_motor")
        >>> noise = plant.sample_noise(100)
        >>> best_policy(plant, noise, costs.Quadratic(), memory=3).parameters.shape
        torch.Size([3, 1, 2])
    """
    hindsight = Hindsight(system, noise, cost, x0)
    return hindsight.best_policy(memory, radius, integer("iterations", iterations))
