"""Measures the units in which Algorithm 1's constants are the same for every plant.

The plant is run under K0, with probes v added to the action. Least squares gives x' = A x + B v + w
for that loop. The cost's gradients at normal draws give its mean Hessian C, by Stein's identity,
and the mean square of its slope. With G_k the response of (x, v) to a probe k rounds earlier:

    a unit of noise   is Σ^½, so the noise is white
    a unit of cost    is ½ E[zᵀ C z], which is what the noise costs under K0
    a unit of action  is (Σ_k G_kᵀ C G_k)^−½, so a policy M adds ½ ‖M‖² units of cost by itself
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._gradients import CostProbe
from .._linalg import (
    TINY,
    apply,
    clip_radius,
    diagonal,
    eigh,
    eye_like,
    inner,
    invert_lower,
    invert_positive,
    lyapunov,
    matrix_powers,
    outer,
    root,
    symmetric,
)
from ..nn.part import Part
from ..nn.streams import RandomStream

# The stretch lasts so many times √T rounds, which keeps its regret of the theorem's order, and at
# least so many rounds for each unknown of a row of (A B).
STRETCH, ROUNDS_AN_UNKNOWN = 3.0, 12
WATCH = 8  # rounds without probes, beyond those that a first fit of A needs
PROBE_COST = 0.15  # of the noise's cost, which all the probes together may add
FIRST_PROBE = 1e-2  # of the size that the action's own cost allows, since its effect is unknown
NO_UNIT = 1e-9  # the first probe of an action that has no price, no gain and no limits
GROWTH = 0.4  # the most that one probe may add to the energy of all those before it
FAR_TOO_SMALL, LONGEST_RAMP = 3.0, 150  # a factor, and rounds in which a probe grows by 10¹⁰
SHRINKING = 0.7  # the most that it shrinks in a round, since a young fit may be far out
CHANCE = 2.0  # deviations of χ², up to which an effect counts for nothing
# Every state is taken to cost at least this share of an even split. Otherwise an action that only
# moves states which are free just now could be of any size.
LEAST_SHARE = 0.1
DRAWS = 16  # around which the cost is read in each round, and one more for each coordinate
DEPTH = 256  # rounds of a response
SLOWEST = 0.99  # the largest pole, since young fits are often unstable
RIDGES = tuple(2.0**power for power in range(-7, 4))  # which give policies of all useful sizes
JITTER = 1e-9  # of a diagonal, so that its matrix is definite after rounding
OCTAVES, RUNGS, REFINEMENTS = 40, 64, 5  # of the search for an action's price, from 2^−40 to 2^40


class Units(NamedTuple):
    """Each field leads with the members. The last four are in the new units."""

    noise: Tensor  # x = noise · x̃
    action: Tensor  # v = action · ṽ
    cost: Tensor
    dynamics: Tensor  # the fitted (A B)
    slopes: Tensor  # the mean square of the cost's gradient in a probe, k rounds later: (DEPTH,)
    response: Tensor  # the share of a probe's cost that comes then: (DEPTH,)
    radius: Tensor  # the size of the best policy that the truncated state map leads to


class Reading(NamedTuple):
    """One round's cost, as a function of (x, v)."""

    paid: Tensor
    hessian: Tensor
    slopes: Tensor  # the mean of their outer products
    size: Tensor  # of the probes


class Calibration(Part):
    def __init__(self, dx: int, du: int, horizon: int, batch: int, seed: int) -> None:
        super().__init__(batch)
        self.dx, self.du, dz = dx, du, dx + du
        length = max(STRETCH * math.sqrt(horizon), ROUNDS_AN_UNKNOWN * dz + WATCH)
        self.length = self.keep("length", fill=math.ceil(length))
        self.rounds = self.keep("rounds")
        self.products = self.keep("products", dz + dx, dz + dx)  # of the rows (x, v, x_next)
        self.hessian = self.keep("hessian", dz, dz)  # later rounds weigh more, as in `observe`
        self.slopes = self.keep("slopes", dz, dz)
        self.spread = self.keep("spread", dx, dx)  # the covariance that the noise gives x under K0
        self.size = self.keep("size", du)  # of the probes, or 0 while it only watches
        self.probe = self.keep("probe", du)
        self.stream = RandomStream(batch, seed, purpose=4)

    @property
    def running(self) -> Tensor:
        return self.rounds < self.length

    def read(self, cost: CostProbe, z: Tensor, gain: Tensor, room: Tensor) -> Reading:
        """Read the cost at the real `z` = (x, u), and around zero. Changes nothing.

        `room` is half the range of each action.
        """
        dx, du = self.dx, self.du
        states, size = root(_definite(self.spread)), self.size
        draws = RandomStream(1, 0).to(z.device)
        draws.position += self.rounds.long().amax() * (DRAWS + dx + du) * (dx + du)
        # With x and v mirrored apart, the large changes of slope along x do not hide those along v.
        white = draws.normal(DRAWS + dx + du, dx + du)[0]
        white = torch.cat([white, torch.cat([white[:, :dx], -white[:, dx:]], -1)])
        white = torch.cat([white, -white])
        x = apply(states, white[:, None, :dx])
        starting = (self.rounds >= dx + WATCH) & ~size.any(-1)
        if starting.any():
            size = _first_size(cost, x, gain, room).where(starting.unsqueeze(-1), size)

        v = size * white[:, None, dx:]
        points = torch.cat([x, apply(gain, x) + v], -1)
        values, slopes = cost.gradients(torch.cat([z.unsqueeze(0), points]))
        slopes = slopes[1:].transpose(0, 1)
        slopes = torch.cat([slopes[..., :dx] + slopes[..., dx:] @ gain, slopes[..., dx:]], -1)
        # The Hessian is the regression of the slopes on the points, which are root · white.
        unwhiten = pad(invert_lower(states), (0, du, 0, du))
        diagonal(unwhiten)[:, dx:] = (1 / size).where(size > 0, 0.0)
        hessian = unwhiten.mT @ invert_positive(white.T @ white) @ white.T @ slopes
        # Its entry for a state and an action is read twice. Small probes would read it badly.
        hessian[:, dx:, :dx] = hessian[:, :dx, dx:].mT
        return Reading(values[0], symmetric(hessian), slopes.mT @ slopes / len(white), size)

    def observe(self, row: Tensor, reading: Reading, room: Tensor) -> None:
        """Take in a `row` (x, v, x_next), and draw the next probe."""
        # A plant with no noise that is at rest has nothing to measure, until it first moves.
        running = self.running & (row[:, -self.dx :].any(-1) | (self.rounds > 0))
        probed = (self.rounds - self.dx - WATCH).clamp(min=0)
        weight = (running * 2 / (probed + 2).where(probed > 0, 2.0)).view(-1, 1, 1)
        self.products.add_(outer(row) * running.view(-1, 1, 1))
        self.hessian.lerp_(reading.hessian, weight)
        self.slopes.lerp_(reading.slopes, weight)
        self.rounds.add_(running)

        # A probe grows until its effect, as far as that is more than chance, costs its share.
        fit = Fit(self, reading.size)
        direct = diagonal(fit.weights)[:, self.dx :]
        effect = torch.lerp(direct, diagonal(fit.price()), fit.evident())
        affordable = (2 * PROBE_COST / self.du / effect).sqrt().fmax(SHRINKING * reading.size)
        played = diagonal(self.products)[:, self.dx : self.dx + self.du]
        wanted, most = affordable.fmin(room), (GROWTH * played).sqrt().maximum(reading.size)
        size = wanted.minimum(most)
        # Rounds in which a probe is still far too small do not count toward the stretch.
        far = (wanted > FAR_TOO_SMALL * most).any(-1) & (reading.size > 0).all(-1)
        self.length.add_(running & far & (probed < LONGEST_RAMP))
        self.spread.copy_(fit.states.where(running.view(-1, 1, 1), self.spread))
        self.size.copy_(size.where(running.unsqueeze(-1) & (reading.size > 0), self.size))
        signs = (self.stream.uniform(self.du) - 0.5).sign()
        self.probe.copy_(self.size * signs * self.running.unsqueeze(-1))

    def units(self, memory: int) -> Units:
        fit = Fit(self, self.size)
        price = fit.price() + (fit.noise_price.unsqueeze(-1) * fit.action_error).diag_embed()
        noise, action = root(fit.noise), invert_lower(root(price)).mT
        A, B = (invert_lower(noise) @ fit.dynamics).split([self.dx, self.du], -1)
        response = fit.responses @ action.unsqueeze(1)
        slopes = inner(response, self.slopes.unsqueeze(1) @ response) / fit.cost[:, None] ** 2
        shares = inner(response, fit.weights.unsqueeze(1) @ response)
        dynamics = torch.cat([A @ noise, B @ action], -1)
        to_noise = pad(fit.powers @ noise.unsqueeze(1), (0, 0, 0, self.du, 0, 1))
        radius = _useful_radius(response, to_noise, fit.weights, memory)
        shares = shares / shares.sum(-1, keepdim=True)
        return Units(noise, action, fit.cost, dynamics, slopes, shares, radius)


class Fit:
    """What a calibration's data say so far. Prices are Hessians, in units of the noise's cost."""

    def __init__(self, data: Calibration, size: Tensor) -> None:
        dx, du, products = data.dx, data.du, data.products
        dz, rounds = dx + du, data.rounds.clamp(min=1).view(-1, 1, 1)
        gram = products[:, :dz, :dz] + pad(size.square(), (dx, 0)).diag_embed()
        inverse = invert_positive(_definite(gram))
        self.dynamics = products[:, dz:, :dz] @ inverse
        self.action_error = diagonal(inverse)[:, dx:]  # the variance of B, over the noise's
        seen = _definite(products[:, dz:, dz:] / rounds)
        left = products[:, dz:, dz:] - self.dynamics @ products[:, :dz, dz:]
        self.noise = symmetric(left) / (rounds - dz).clamp(min=1)
        diagonal(self.noise).add_(1e3 * JITTER * diagonal(seen))

        unit = diagonal(seen).sqrt().unsqueeze(-1)  # in which eigenvalues are accurate
        A = clip_radius(self.dynamics[..., :dx] / unit * unit.mT, SLOWEST) * unit / unit.mT
        # What was seen may be mostly the way back from a distant start, which is no measure.
        self.states = states = _definite(lyapunov(A, self.noise)).where(rounds > dz, seen)

        unit = outer(torch.cat([diagonal(states).sqrt(), size.where(size > 0, 1.0)], -1))
        curvatures, axes = eigh(data.hessian * unit)  # sampling can leave some below zero
        hessian = axes * curvatures.clamp(min=0).unsqueeze(1) @ axes.mT / unit
        curved = inner(hessian[:, :dx, :dx], states) / 2
        # A cost that is linear or flat here has no curvature to go by.
        sloped = inner(data.slopes[:, :dx, :dx], states).sqrt()
        cost = curved.maximum(LEAST_SHARE * sloped)
        self.cost = cost.where(cost > 0, 1.0)
        floor = pad(2 * LEAST_SHARE / dx * invert_positive(states), (0, du, 0, du))
        self.weights = hessian / self.cost.view(-1, 1, 1) + floor

        self.powers = powers = matrix_powers(A, DEPTH - 1)
        later = pad(powers @ self.dynamics[:, None, :, dx:], (0, 0, 0, du))
        self.responses = torch.cat([eye_like(gram)[:, None, :, dx:], later], 1)
        self.noise_price = inner(self.weights[:, :dx, :dx], states)

    def evident(self) -> Tensor:
        """The share of each action's squared effect that chance does not explain."""
        dx = self.noise.shape[-1]
        white = invert_lower(root(self.noise)) @ self.dynamics[..., dx:]
        chi_square = white.square().sum(1) / self.action_error
        return (1 - (dx + CHANCE * math.sqrt(2 * dx)) / chi_square).clamp(min=0)

    def price(self) -> Tensor:
        """Of a probe, over all the rounds in which it shows: (members, du, du)."""
        return (self.responses.mT @ self.weights.unsqueeze(1) @ self.responses).sum(1)


def _useful_radius(to_action: Tensor, to_noise: Tensor, weights: Tensor, memory: int) -> Tensor:
    """The size of policy at which descending the truncated cost stops lowering the whole cost.

    The responses are (members, DEPTH, dz, ·). With a ridge λ, the truncated cost is least at
    M = −(curvature + λ)⁻¹ slope, which is also its best policy of that size.
    """

    def quadratic(action_lags: int, noise_lags: int) -> tuple[Tensor, Tensor]:
        taps = [
            pad(to_action[:, :action_lags], (0, 0, 0, 0, h, DEPTH))[:, :DEPTH]
            for h in range(memory)
        ]
        forced = torch.cat(taps, -1)
        priced = forced.mT @ weights.unsqueeze(1)
        return (priced @ forced).sum(1), (priced @ to_noise)[:, :noise_lags].sum(1)

    curvature, slope = quadratic(memory + 1, memory)
    ridges = curvature.new_tensor(RIDGES).view(-1, 1, 1, 1)
    M = -invert_positive(curvature + ridges * eye_like(curvature)) @ slope
    curvature, slope = quadratic(DEPTH, DEPTH)
    saving = -inner(M, slope + curvature @ M / 2)
    return torch.linalg.matrix_norm(M).gather(0, saving.argmax(0, keepdim=True))[0]


def _definite(matrix: Tensor) -> Tensor:
    return matrix + (JITTER * diagonal(matrix) + TINY).diag_embed()


def _first_size(cost: CostProbe, x: Tensor, gain: Tensor, room: Tensor) -> Tensor:
    """A small probe for each action, in the units that its price, its gain or its limits give."""
    feedback = apply(gain, x)
    points = torch.cat([x, feedback], -1)
    paid = cost.values(torch.cat([torch.zeros_like(points[:1]), points]))
    usual = (paid[1:] - paid[0]).abs().mean(0)
    priced = [_priced(cost, points[0], x.shape[-1] + i, usual) for i in range(gain.shape[1])]
    size = torch.stack(priced, -1).minimum(room)
    size = (FIRST_PROBE * size).where(size < 2.0 ** (OCTAVES - 1), NO_UNIT)
    spread = feedback.square().mean(0).sqrt()  # K0 plays as much, so a part of it does no harm
    return (math.sqrt(FIRST_PROBE) * spread).where(spread > 0, size)


def _priced(cost: CostProbe, like: Tensor, axis: int, price: Tensor) -> Tensor:
    """The distance from zero along an `axis` of z at which the cost has changed by `price`."""
    low, step = torch.full_like(price, -OCTAVES), 2 * OCTAVES / RUNGS
    rungs = torch.arange(1, RUNGS, device=price.device).unsqueeze(-1)
    for _ in range(REFINEMENTS):
        ladder = (low + step * rungs).exp2()
        points = like.new_zeros(2 * RUNGS - 1, *like.shape)
        points[1:, :, axis] = torch.cat([ladder, -ladder])
        values = cost.values(points)
        change = (values[1:] - values[0]).abs().unflatten(0, (2, -1)).amax(0)
        low, step = low + step * (change <= price).cumprod(0).sum(0), step / RUNGS
    return low.exp2()
