"""What the controller remembers of the plant, in a fixed amount of memory."""

import torch
from torch import Tensor

from ...._linalg import TINY, diagonal, outer
from ....nn.part import Members, Part
from ..common import Setup

LAGS = 8  # the order of the filter that whitens coloured noise: enough for a few sinusoids
# What is left of the data after the plant has changed: so many rows, which keep the fit defined,
# and a share that keeps what is known of directions that the new data do not excite.
KEPT_ROWS, KEPT_SHARE = 16, 0.005
RECENT = 16  # rounds whose errors the policy and the monitor read
WEIGHED = 48  # rounds in which a change is sought: a long dead time, and the start of the response
JITTER = 1e-10  # of V's diagonal, so that pure feedback leaves it definite


class Moments(Part):
    """The last few rows of data, and their products at up to `lags` rounds apart for all time.

    A row has `inputs` regressors, of which column `one` holds 1, and then its targets. Rows are
    kept as deviations from `origin`, which follows the data, so that no result depends on where
    zero lies. A row is scaled by its weight, its 1 included, so one that was not seen is all zeros.
    """

    def __init__(self, setup: Setup, one: int, inputs: int, lags: int = 0) -> None:
        super().__init__(setup.batch)
        self.one, self.inputs, self._lags, width = one, inputs, lags, inputs + setup.dx
        # A fit of the whole state has no prior to stand in for its data.
        self._kept = 2 * width if lags else KEPT_ROWS
        self.origin = self.keep("origin", width)
        self.recent = self.keep("recent", max(setup.memory, WEIGHED), width)  # oldest first
        self.products = self.keep("products", lags + 1, width, width)  # longest lag first
        self.rows = self.keep("rows", dtype=torch.int64)
        self.unused = self.keep("unused", dtype=torch.int64)  # of those, with no weight
        self.dropped = self.keep("dropped")  # rows that no longer count toward the constant
        half_life = setup.half_life
        self.decay = self.keep("decay", fill=1.0 if half_life is None else 0.5 ** (1 / half_life))
        self._refresh()

    def _refresh(self) -> None:
        lags = torch.arange(self._lags, -1, -1, device=self.decay.device)
        self._fading = self.decay[:, None, None] ** (lags[:, None] / 2)
        self._forgets = bool((self.decay < 1).any())
        self._any_empty = not self.rows.all()
        self._everyone = torch.arange(self.batch, device=self.decay.device)

    @property
    def used(self) -> Tensor:
        """How many rows have any weight."""
        return self.rows - self.unused

    def _start_at(self, row: Tensor) -> None:
        self.origin.copy_(row.where(self.rows[:, None] == 0, self.origin))
        self.origin[:, self.one] = 0
        self._any_empty = False

    def add(self, row: Tensor, weight: Tensor | None = None) -> Tensor:
        """Returns the row's deviation."""
        if self._any_empty:
            self._start_at(row)
        deviation = row - self.origin
        if weight is not None:
            deviation.mul_(weight.unsqueeze(-1))
            self.unused.add_(weight == 0)
        self.rows.add_(1)
        row = deviation.unsqueeze(1)
        self.recent.copy_(torch.cat([self.recent[:, 1:], row], 1))
        lagged = self.recent[:, -self._lags - 1 :]
        if self._forgets:
            self.products.mul_(self.decay.view(-1, 1, 1, 1))
            self.dropped.mul_(self.decay)
            lagged = lagged * self._fading
        self.products.addcmul_(row.unsqueeze(-1), lagged.unsqueeze(-2))
        return deviation

    def extend(self, rows: Tensor, used: Tensor | None = None) -> Tensor:
        """Add the `used` rows of a log of shape (batch, rounds, width)."""
        self._start_at(rows[:, 0])
        rows, count = rows - self.origin.unsqueeze(1), rows.shape[1]
        if used is not None:
            rows.mul_(used.unsqueeze(-1))
            self.unused.add_((~used).sum(1))
        self.products.mul_((self.decay**count).view(-1, 1, 1, 1))
        self.products.add_(self._products_of(rows, self.decay))
        self.rows.add_(count)
        return rows

    def pool(self, rows: Tensor, weights: Tensor, first: Tensor) -> Tensor:
        """Add one round's `rows` of many copies of a lone member's plant, which have no lags
        between them. The `first` is a sound one. Returns their deviations."""
        if self._any_empty:
            self._start_at(rows[first])
        rows = (rows - self.origin).nan_to_num(0, 0, 0) * weights.unsqueeze(-1)
        if self._forgets:
            self.products.mul_(self.decay.view(-1, 1, 1, 1))
            self.dropped.mul_(self.decay)
        self.products[0, -1].addmm_(rows.T, rows)
        self.rows.add_(len(rows))
        self.unused.add_((weights == 0).sum())
        return rows

    def _products_of(self, rows: Tensor, decay: Tensor) -> Tensor:
        count = rows.shape[1]
        age = torch.arange(count - 1, -1, -1, device=rows.device)
        faded = rows * (decay[:, None] ** (age / 2)).unsqueeze(-1)
        lags = range(self._lags, -1, -1)
        return torch.stack([faded[:, lag:].mT @ faded[:, : max(count - lag, 0)] for lag in lags], 1)

    def revise(self, members: Tensor, correction: Tensor, rounds: Tensor, share: Tensor) -> None:
        """Rewrite the past as if the plant had always been as it has for the last `rounds`.

        The targets of older rows gain regressors · `correction`, and count for this `share`.
        """
        shift = torch.ones_like(self.origin[members]).diag_embed()
        shift[:, : self.inputs, self.inputs :] = correction
        rows, decay = self.recent[members], self.decay[members]
        since = is_since(rows, rounds)
        new = self._products_of(rows * since, decay)
        old = shift.mT.unsqueeze(1) @ (self.products[members] - new) @ shift.unsqueeze(1)
        # The plant has probably moved too, so rows that count for less speak only of slopes.
        sums = old[:, -1, self.one]
        level = outer(sums) * ((share < 1) / sums[:, self.one].clamp(min=1)).view(-1, 1, 1)
        self.products[members] = share.view(-1, 1, 1, 1) * (old - level.unsqueeze(1)) + new
        self.dropped[members] = share * (self.dropped[members] + level[:, self.one, self.one])
        # Older rows that no longer count in full could not be taken out of the products again.
        self.recent[members] = rows.where(since, rows @ shift * (share == 1).view(-1, 1, 1))

    @property
    def count(self) -> Tensor:
        """How many rows the data are worth."""
        return self.products[:, -1, self.one, self.one] + self.dropped

    def least_share(self, members: Tensor) -> Tensor:
        return (self._kept / self.count[members]).clamp(KEPT_SHARE, 1)

    def clear(self, chosen: Tensor) -> None:
        """Drop all of the `chosen` members' rows."""
        self.products[chosen], self.recent[chosen], self.unused[chosen] = 0, 0, self.rows[chosen]

    def shift(self, members: Members, origin: Tensor) -> Tensor:
        """The matrix that takes these members' rows to deviations from another `origin`."""
        shift = torch.ones_like(origin).diag_embed()
        shift[:, self.one] += self.origin[members] - origin
        return shift

    def shifted_products(self, members: Members, shift: Tensor) -> Tensor:
        return shift.mT.unsqueeze(1) @ self.products[members] @ shift.unsqueeze(1)

    def move_origin(self, members: Members, origin: Tensor) -> Tensor:
        """Returns the `shift`."""
        shift = self.shift(members, origin)
        self.products[members] = self.shifted_products(members, shift)
        self.recent[members] = self.recent[members] @ shift
        self.origin[members] = origin
        return shift

    def gram(self) -> Tensor:
        """V, the sum of the products of the regressors."""
        gram = self.products[:, -1, : self.inputs, : self.inputs].clone()
        diagonal(gram).mul_(1 + JITTER).add_(TINY)
        return gram


def is_since(rows: Tensor, rounds: Tensor) -> Tensor:
    """Marks each member's last `rounds` of `rows`, which are oldest first."""
    age = torch.arange(rows.shape[1], 0, -1, device=rows.device)
    return (age <= rounds.unsqueeze(-1)).unsqueeze(-1)
