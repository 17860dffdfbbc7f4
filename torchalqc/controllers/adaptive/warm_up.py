"""The first rounds: find the size of an action without knowing any unit, then probe at it."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._gradients import CostProbe
from ..._linalg import TINY, apply, diagonal, finite, invert_positive
from ...nn.part import Part

WATCH = 4  # rounds of the given gain alone
OCTAVES = 40  # sizes from 2^−40 to 2^40 are considered
UNBOUNDED = 2.0 ** (OCTAVES - 1)  # the ceiling of an action that neither cost nor limits bound
FAR = 8.0  # deviations at which the cost is read, so that a deadband does not hide it
RAMP = 3.0
EVIDENT = 36.0  # t² from which an action's effect is plain


class Sizes(NamedTuple):
    stake: Tensor  # (batch,): how much the cost varies around here, or could fall
    length: Tensor  # (batch, dz): the move in each coordinate that costs its share of that
    deviation: Tensor  # (batch, dz): the spread seen so far


def measure_sizes(cost: CostProbe, rows: Tensor, low: Tensor, high: Tensor) -> Sizes:
    """Read the cost along each axis, around the last `rows` of data, newest first."""
    dx = cost.sizes[0]
    dz = dx + low.shape[-1]
    rows = rows.where(rows[..., dz, None] > 0, rows[:, :1])  # those not yet seen are zero
    rows = torch.cat([rows[..., -dx:], rows[..., dx:dz]], -1)
    centre, deviation = rows.mean(1), rows.std(1)
    wide = FAR * torch.nn.functional.pad(deviation[:, :dx], (0, dz - dx))
    here, *around = cost.values(torch.stack([centre, centre + wide, centre - wide]))
    stake = finite((around[0] - here).abs() + (around[1] - here).abs()) / 2

    exponents = torch.arange(-2 * OCTAVES, 2 * OCTAVES + 1, device=rows.device)
    ladder = 2 ** (exponents.double() / 2)
    both_ways = torch.cat([ladder, -ladder]).unsqueeze(-1)
    changes = []
    for axis in range(dz):
        points = centre.repeat(len(both_ways), 1, 1)
        points[..., axis] += both_ways
        change = (cost.values(points) - here).nan_to_num(torch.inf, torch.inf, torch.inf)
        change = change.view(2, len(ladder), -1)
        changes.append(change.abs().amax(0).cummax(0).values)
        if axis >= dx:
            action = points[..., axis].view_as(change)
            change = change.where((action >= low[:, axis - dx]) & (action <= high[:, axis - dx]), 0)
        lowest, where = change.amin(0).min(0)
        # A cost that falls without end has no scale of its own: take a unit step's.
        lowest = lowest.where(where < len(ladder) - 1, change[:, 2 * OCTAVES].amin(0))
        stake = stake.maximum(-lowest)
    within = (torch.stack(changes, -1) <= (stake / dz)[:, None]).sum(0)
    length = ladder[(within - 1).clamp(min=0)] / FAR
    return Sizes(stake / FAR, length.where(within < len(ladder), torch.inf), deviation)


class WarmUp(Part):
    """Probes start far too small, and grow until they cost their share or move the state."""

    def __init__(self, batch: int, dx: int, du: int) -> None:
        super().__init__(batch)
        self.dx = dx
        self.waiting = self.keep("waiting", fill=True, dtype=torch.bool)
        self.sized = self.keep("sized", dtype=torch.bool)
        self.ramping = self.keep("ramping", dtype=torch.bool)
        self.probed = self.keep("probed", dtype=torch.int64)  # rounds at the final size
        self.setbacks = self.keep("setbacks")
        self.stepped_back = self.keep("stepped_back", dtype=torch.bool)
        self.unit = self.keep("unit", dx + du, fill=1)  # a typical size of each coordinate
        self.ceiling = self.keep("ceiling", du)
        self.size = self.keep("size", du)
        self.calm = self.keep("calm")  # a round's movement before probing

    def _movement(self, rows: Tensor) -> Tensor:
        """The squared change of state in each of `rows`, in units."""
        change = rows[..., -self.dx :] - rows[..., : self.dx]
        return (change / self.unit[:, None, : self.dx]).square().mean(-1)

    def begin(
        self, fresh: Tensor, sizes: Sizes, rows: Tensor, gain: Tensor, low: Tensor, high: Tensor
    ) -> None:
        """Take up `sizes` for the members that are `fresh`."""
        dx, column = self.dx, fresh.unsqueeze(-1)
        deviation, length = sizes.deviation[:, :dx], sizes.length[:, :dx]
        state = deviation.where(deviation > 1e-3 * finite(length), length)
        # A state that neither moves nor costs gives no hint, so it borrows the others' size.
        hint = finite(state).amax(-1, keepdim=True)
        state = state.where(state.isfinite(), hint.where(hint > 0, 1.0))
        ceiling = sizes.length[:, dx:].minimum(high / 2 - low / 2).clamp(TINY, 2.0**OCTAVES) / 2
        bounded = ceiling < UNBOUNDED
        feedback = apply(gain.square(), deviation.square()).sqrt()
        size = (ceiling / RAMP**7).where(bounded, 2.0**-24)
        size = (0.1 * feedback).where(feedback > 0, size).minimum(ceiling)
        self.unit.copy_(torch.cat([state, size], -1).where(column, self.unit))
        self.ceiling.copy_(ceiling.where(column, self.ceiling))
        self.size.copy_(size.where(column, self.size))
        self.calm.copy_(self._movement(rows).mean(-1).clamp(min=0.5).where(fresh, self.calm))
        self.sized.logical_or_(fresh)
        self.ramping.logical_or_(fresh)

    def advance(self, rows: Tensor, active: Tensor) -> None:
        """Size the next probe, given the last rows of data, newest first."""
        movement = self._movement(rows)
        earlier = movement[:, 2:].where(rows[:, 2:].any(-1), torch.nan).nanmedian(-1).values
        visible = movement[:, :2] > 6 * earlier.fmax(self.calm)[:, None]
        # Large moves may be chance. So the size is held for a second look, and if that is large
        # too the ramp steps back and has one more try.
        confirmed = self.ramping & visible.all(-1) & ~self.stepped_back
        self.stepped_back.copy_(confirmed)
        self.setbacks.add_(confirmed)
        self.ramping.logical_and_((self.setbacks < 2) & (self.size < self.ceiling).any(-1))
        growing = self.ramping & ~visible[:, 0]
        # Sizes taken during a start-up transient are too large once it has died down.
        fading = active & ~self.ramping & (movement[:, :WATCH].mean(-1) < 0.1 * self.calm)
        self.calm.mul_(1 - 0.5 * fading)
        factor = RAMP ** (growing.double() - confirmed * (3 - self.setbacks)) * (1 - 0.3 * fading)
        size = (self.size * factor.unsqueeze(-1)).minimum(self.ceiling)
        self.size.copy_(size.where(active.unsqueeze(-1), self.size))
        self.unit[:, self.dx :] = self.size.where(active.unsqueeze(-1), self.unit[:, self.dx :])
        self.probed.add_(active & ~self.ramping)

    def reading_spread(self, members: Tensor) -> Tensor:
        """Where to read the cost. To the first, tiny probes a kink at u = 0 looks like a wall."""
        unit, ceiling = self.unit[members], self.ceiling[members]
        unit[:, self.dx :] = ceiling.where(ceiling < UNBOUNDED, unit[:, self.dx :])
        return unit

    def finished(self, moments: Tensor, rows: Tensor, logged: Tensor) -> Tensor:
        """Who has enough for a first fit, from `rows` of data of which `logged` came from a log.

        `moments` is the sum of their products, with x_next last.
        """
        du, inputs = self.size.shape[-1], moments.shape[-1] - self.dx
        actions = slice(self.dx, self.dx + du)
        precision, cross = (
            invert_positive(moments[:, :inputs, :inputs]),
            moments[:, :inputs, inputs:],
        )
        energy, ignorance = diagonal(moments)[:, actions], diagonal(precision)[:, actions]
        # A log of pure feedback, or of no action at all, says nothing about B.
        varied = (energy * ignorance < 1e6) & (energy > 2 * TINY)
        informed = (logged >= 3 * inputs) & varied.all(-1) & (rows - logged >= 2 * WATCH)

        coefficients = precision @ cross
        left = diagonal(moments)[:, inputs:] - (coefficients * cross).sum(1)
        variance = left.abs() / (rows - inputs).clamp(min=1).unsqueeze(-1) + TINY
        evidence = (coefficients[:, actions].square() / variance.unsqueeze(1)).amax(-1) / ignorance
        # A probe that has just stepped back is too small to size the first answers to context.
        has_context = inputs > actions.stop + 1
        ramped = ~self.ramping if has_context else (self.setbacks > 0) | ~self.ramping
        probed = ((evidence > EVIDENT).all(-1) & ramped) | (self.probed >= 2 * du + 4)
        return informed | (probed & (rows >= inputs + self.dx + du + 2))
