"""A convex cost that is fitted to samples as they come."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from .._checks import integer, real_tensor, with_unit_axes
from .._contexts import internal
from .._linalg import TINY, largest, median
from ..nn.part import Part, SelfTaught
from ..nn.streams import first_positions, normal_at
from . import convex_fit
from .convex_fit import ConvexFunction
from .standard import Cost

KEPT_ROWS = 2048  # the newest, to which it is fitted
# A few older rows stay: OLD_AT_A_TIME more whenever the number seen has grown e-fold. With so small
# a weight they only settle what the newest leave open, such as the cost where the plant was before.
OLD_ROWS, OLD_AT_A_TIME, OLD_WEIGHT = 256, 32, 0.03
# Past the range of x by this many times its width, the cost rises. A slope of which the data show
# no end would otherwise send the plant far off.
REACH = 1.0
NEARING = 0.6  # of the way from the middle to that wall, from which an x is a surprise
MOST_INPUTS = 500  # at which a fit takes about a minute
SPARE_UNITS = 4  # beside one for each input
PURPOSE = 30  # of the random stream that turns them
LARGEST = 1e100  # squares are summed in float64
FEWEST_ROWS = 8  # between fits
GROWTH = 0.5  # a fit is due once the rows since the last surprise have grown by this share
SURPRISE = 2.0  # times the error that was expected, which makes one due at once
NEGLIGIBLE = 1e-4  # of the values' deviation: an error that no fit needs to mend
BETTER = 0.9  # of the old error, that a fit to as many rows must reach to replace the old one
CONVINCING = 6.0  # the log odds by which its predictions must beat a constant


def _old_rows_after(rows: Tensor) -> Tensor:
    """How many of so many `rows` have been set aside. At first that is every one."""
    return (OLD_AT_A_TIME * (rows.double() / OLD_AT_A_TIME).log1p()).long()


class Learned(SelfTaught, Cost, Part):
    """A convex cost that is fitted to the values that `observe` is given. It is zero until then.

    It is a convex quadratic with an input-convex network on top, fitted to the newest 2,048 rows.
    There is nothing to tune, and no unit matters. `state_dict()` holds all that it has learned.

    Args:
        dx, du: The sizes of the state and the action.
        seed: Of the network's first weights.

    Example:
        >>> cost, x, u = Learned(2, 1, seed=0), torch.randn(100, 2), torch.randn(100, 1)
        >>> cost.observe(x, u, (x - 3).square().sum(-1) + u.square().sum(-1))
        >>> round(cost(torch.tensor([3.0, 1.0]), torch.tensor([1.0])).item(), 2)
        5.0
    """

    centre: Tensor
    weights: Tensor
    unit: Tensor
    directions: Tensor
    rows: Tensor  # (x, u, value), the newest first
    old_rows: Tensor
    wall: Tensor  # (3, dx): where it begins on each side, and how steep it is
    counts: Tensor  # of the rows: all, those since the last fit, and since the last surprise
    errors: Tensor  # expected of the fit, and its mean on the rows that came after it
    evidence: Tensor  # for the fit, until that is convincing

    @torch.inference_mode(False)
    def __init__(self, dx: int, du: int, *, seed: int | None = None) -> None:
        super().__init__(1)
        self.dx, self.du = integer("dx", dx), integer("du", du)
        size = integer("dx + du", self.dx + self.du, most=MOST_INPUTS)
        spare = normal_at(first_positions(1, seed, PURPOSE), size, SPARE_UNITS)[0]
        directions = torch.cat([spare.new_ones(size).diag(), normalize(spare, dim=0)], 1)
        buffers = {
            "centre": spare.new_zeros(size),
            "weights": spare.new_zeros(1 + size, 1 + size + directions.shape[1]),
            "unit": spare.new_ones(()),
            "directions": directions,
            "rows": spare.new_zeros(KEPT_ROWS, size + 1),
            "old_rows": spare.new_zeros(OLD_ROWS, size + 1),
            "wall": spare.new_zeros(3, self.dx),
            "counts": spare.new_zeros(3, dtype=torch.int64),
            "errors": spare.new_zeros(2),
            "evidence": spare.new_zeros(()),
        }
        for name, value in buffers.items():
            self.register_buffer(name, value)
        self.to(torch.get_default_device())

    def extra_repr(self) -> str:
        return f"dx={self.dx}, du={self.du}"

    @property
    def _function(self) -> ConvexFunction:
        return ConvexFunction(self.centre, self.weights, self.unit)

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        z = torch.cat([x, u], -1)
        return self._at(z.to(self.centre)).to(z)

    def _at(self, z: Tensor) -> Tensor:
        x, (low, high, steepness) = z[..., : self.dx], self.wall
        return self._function(z) + (steepness * (x - x.clamp(low, high))).square().sum(-1)

    @property
    def samples(self) -> tuple[Tensor, Tensor, Tensor]:
        """The x, u and values that it keeps, the newest first."""
        x, u, values = self.rows[: int(self.counts[0])].split([self.dx, self.du, 1], -1)
        return x.clone(), u.clone(), values[:, 0].clone()

    @property
    def known(self) -> bool:
        """Whether it has predicted rows that it had not seen clearly better than a constant."""
        return bool(self.evidence > CONVINCING)

    @property
    def error(self) -> float:
        """Its recent error on rows that it had not seen, over the deviation of the values.

        That is 0 for an exact fit and about 1 for a useless one. It is NaN while the fit is flat.
        """
        return float(self.errors[1] / self.unit) if self.weights[1:].any() else math.nan

    @torch.inference_mode(False)
    @torch.no_grad()
    def observe(self, x: Any, u: Any, values: Any) -> None:
        """Learn that the cost is `values` at `x` and `u`, and fit again if that is due.

        Their shapes are (..., dx), (..., du) and (...). A row that is not finite is left out.
        """
        with internal(self.rows.device):
            new = self._checked(x, u, values)
            if not len(new):
                return
            missed = self._at(new[:, :-1]) - new[:, -1]
            self.errors[1].lerp_(missed.abs().mean(), len(new) / (len(new) + 2 * FEWEST_ROWS))
            if not self.known and self.weights[1:].any():
                self._weigh(missed, new[:, -1])
            self._keep(new)

            (total, fresh, calm), (expected, found) = self.counts.tolist(), self.errors.tolist()
            kept = min(total, KEPT_ROWS)
            surprised = found > SURPRISE * max(expected, NEGLIGIBLE * float(self.unit))
            low, high, steepness = self.wall
            off_centre = (2 * new[:, : self.dx] - low - high).abs() > NEARING * (high - low)
            surprised = surprised or bool((off_centre & (steepness > 0)).any())
            if fresh >= FEWEST_ROWS and (surprised or fresh >= GROWTH * (calm - fresh)):
                self._refit(self.rows[:kept], min(fresh, kept))
                self.counts[1:] = self.counts.new_tensor([0, kept // 2 if surprised else calm])

    def _weigh(self, missed: Tensor, values: Tensor) -> None:
        """Add the log odds of the fit against the mean, if errors have Cauchy's heavy tails."""
        variance, mean = torch.var_mean(self.samples[2])
        odds = (variance + (values - mean).square()) / (variance + missed.square() + TINY)
        self.evidence.add_(odds.log().sum()).clamp_(min=0)

    def _keep(self, new: Tensor) -> None:
        numbers = self.counts[0] + torch.arange(len(new) + 1, device=new.device)
        places = _old_rows_after(numbers)
        chosen = (places[1:] > places[:-1]).nonzero()[-OLD_ROWS:, 0]
        self.old_rows[places[chosen] % OLD_ROWS] = new[chosen]
        self.rows.copy_(torch.cat([new.flip(0), self.rows])[:KEPT_ROWS])
        self.counts.add_(len(new))

    def _checked(self, x: Any, u: Any, values: Any) -> Tensor:
        values = real_tensor("values", values, self.rows.device)
        columns = []
        for name, given, size in (("x", x, self.dx), ("u", u, self.du)):
            shape = (*values.shape, size)
            columns.append(with_unit_axes(real_tensor(name, given, values.device), shape))
            if columns[-1].shape != shape:
                raise ValueError(
                    f"{name} must have shape {shape} for values of shape {tuple(values.shape)}, "
                    f"got {tuple(columns[-1].shape)}"
                )
        rows = torch.cat([*columns, values.unsqueeze(-1)], -1).view(-1, self.rows.shape[1])
        return rows[largest(rows) < LARGEST]

    def _refit(self, rows: Tensor, fresh: int) -> None:
        """`rows` are the newest, and the first so many are `fresh` since the last fit."""
        z, values = rows[:, :-1], rows[:, -1]
        missed = self._function(z) - values
        old = self.old_rows[: int(_old_rows_after(self.counts[0])) * (len(rows) == KEPT_ROWS)]
        both = torch.cat([rows, old])
        if not self.known or missed.abs().max() > NEGLIGIBLE * values.std():
            self._replace(both, len(rows))
        self._place_wall(both[:, : self.dx])
        self.errors.fill_((self._at(z) - values)[: max(fresh, len(rows) // 4)].abs().mean())

    def _replace(self, rows: Tensor, newest: int) -> None:
        z, values = rows[:, :-1], rows[:, -1]
        weight = convex_fit.weight_of(values)
        weight[newest:] *= OLD_WEIGHT
        found = convex_fit.fit(z, values, weight, self.directions)

        # The old fit may know of directions that the new rows no longer move in.
        before = ((self._function(z) - values) * weight).square().mean().sqrt()
        if not self.known or newest < KEPT_ROWS or found.error < BETTER * before:
            for own, value in zip(self._function, found.function, strict=True):
                own.copy_(value)  # in place, which is how a monitor sees that it has changed

    def _place_wall(self, x: Tensor) -> None:
        low, high = x.aminmax(dim=0)
        counts = self.weights[1 : 1 + self.dx].any(-1) & (high > low)
        steepness = torch.where(counts, self.unit.sqrt() / x.std(0), 0.0)
        margin = REACH * (high - low)
        self.wall.copy_(torch.stack([low - margin, high + margin, steepness]))

    @torch.inference_mode(False)
    @torch.no_grad()
    def misfit(self) -> float:
        """The share of the values' variance that it misses, and that is not noise.

        That is near 0 if the true cost is convex, however noisy, and near 1 if it is concave.
        """
        rows = self.rows[: int(self.counts[0])]
        if len(rows) < FEWEST_ROWS:
            return 0.0
        with internal(rows.device):
            z, values = rows[:, :-1], rows[:, -1]
            weight = convex_fit.weight_of(values)
            missed = weight * (self._function(z) - values)
            systematic = convex_fit.systematic_variance(z, missed, self.directions)
            spread = (weight * (values - median(values, 0))).var()
        return float(systematic / (spread + TINY))
