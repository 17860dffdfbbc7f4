"""What the controller remembers of the plant, in a fixed amount of memory."""

import torch
from torch import Tensor

from ...._linalg import TINY, diagonal
from ....nn.part import Members, Part

LAGS = 8  # the order of the filter that whitens coloured noise: enough for a few sinusoids
REPLAY = 1024  # rounds kept whole, which give the noise's covariance to within a few percent
# What is left of the data after the plant has changed: enough rows for each column to keep the
# fit defined, and a share that keeps what is known of directions that the new data do not excite.
KEPT_ROWS, KEPT_SHARE = 4, 0.02
JITTER = 1e-10  # of V's diagonal, so that pure feedback leaves it definite


class Moments(Part):
    """Rows (x, u, 1, context, x_next): their lagged products for all time, and the last few.

    Rows are kept as deviations from `origin`, which follows the data, so that no result depends on
    where zero lies. A row that has not been seen is all zeros, its 1 included.
    """

    def __init__(self, batch: int, dx: int, du: int, width: int, memory: int, decay: float) -> None:
        super().__init__(batch)
        self.one = dx + du  # the column that holds 1
        self.inputs = width - dx
        self.origin = self.keep("origin", width)
        self.recent = self.keep("recent", max(memory, LAGS + 1), width)  # oldest first
        self.products = self.keep("products", LAGS + 1, width, width)  # longest lag first
        self.replay = self.keep("replay", REPLAY, width)  # a ring
        self.rows = self.keep("rows", dtype=torch.int64)
        self.decay = self.keep("decay", fill=decay)
        self._refresh()

    def _refresh(self) -> None:
        lags = torch.arange(LAGS, -1, -1, device=self.decay.device)
        self._fading = self.decay[:, None, None] ** (lags[:, None] / 2)
        self._forgets = bool((self.decay < 1).any())
        self._any_empty = not self.rows.all()
        self._everyone = torch.arange(self.batch, device=self.decay.device)

    def _start_at(self, row: Tensor) -> None:
        self.origin.copy_(row.where(self.rows[:, None] == 0, self.origin))
        self.origin[:, self.one] = 0
        self.origin[:, self.inputs :] = self.origin[:, : row.shape[-1] - self.inputs].clone()
        self._any_empty = False

    def add(self, row: Tensor) -> None:
        if self._any_empty:
            self._start_at(row)
        row = row - self.origin
        self.replay.index_put_((self._everyone, self.rows % REPLAY), row)
        self.rows.add_(1)
        row = row.unsqueeze(1)
        self.recent.copy_(torch.cat([self.recent[:, 1:], row], 1))
        lagged = self.recent[:, -LAGS - 1 :]
        if self._forgets:
            self.products.mul_(self.decay.view(-1, 1, 1, 1))
            lagged = lagged * self._fading
        self.products.addcmul_(row.unsqueeze(-1), lagged.unsqueeze(-2))

    def extend(self, rows: Tensor) -> None:
        """Add a log of shape (batch, rounds, width), as an episode of its own."""
        self._start_at(rows[:, 0])
        rows, count = rows - self.origin.unsqueeze(1), rows.shape[1]
        order = torch.arange(count, device=rows.device)
        faded = rows * (self.decay[:, None] ** (order.flip(0) / 2)).unsqueeze(-1)
        self.products.mul_((self.decay**count).view(-1, 1, 1, 1))
        for lag in range(min(LAGS + 1, count)):
            self.products[:, LAGS - lag] += faded[:, lag:].mT @ faded[:, : count - lag]
        slots = (self.rows[:, None] + order[-REPLAY:]) % REPLAY
        self.replay[self._everyone[:, None], slots] = rows[:, -REPLAY:]
        self.rows.add_(count)

    def discount(self, chosen: Tensor) -> None:
        """Forget most of the `chosen` members' past."""
        count = self.products[:, -1, self.one, self.one]
        share = (KEPT_ROWS * self.products.shape[-1] / count).clamp(KEPT_SHARE, 1)
        self.products.mul_(share.where(chosen, 1.0).view(-1, 1, 1, 1))

    def shift(self, members: Members, origin: Tensor) -> Tensor:
        """The matrix that takes these members' rows to deviations from another `origin`."""
        shift = torch.ones_like(origin).diag_embed()
        shift[:, self.one] += self.origin[members] - origin
        return shift

    def move_origin(self, members: Members, origin: Tensor) -> None:
        shift = self.shift(members, origin)
        self.products[members] = shift.mT.unsqueeze(1) @ self.products[members] @ shift.unsqueeze(1)
        self.recent[members] = self.recent[members] @ shift
        self.replay[members] = self.replay[members] @ shift
        self.origin[members] = origin

    def gram(self) -> Tensor:
        """V, the sum of the products of (x, u, 1, context)."""
        gram = self.products[:, -1, : self.inputs, : self.inputs].clone()
        diagonal(gram).mul_(1 + JITTER).add_(TINY)
        return gram

    def history(self, members: Members) -> tuple[Tensor, Tensor]:
        """The replay in order, oldest first, and each row's weight: 0 where there is none yet."""
        rows = self.rows[members, None]
        length = min(REPLAY, int(rows.max()))
        age = torch.arange(length - 1, -1, -1, device=rows.device)
        ordered = self.replay[self._everyone[members, None], (rows - 1 - age) % REPLAY]
        return ordered, (age < rows) * self.decay[members, None] ** age
