"""What the controller remembers of the plant, in a fixed amount of memory."""

import torch
from torch import Tensor

from ..._linalg import TINY, diagonal
from ...nn.part import Members, Part

LAGS = 8
REPLAY = 1024


class Experience(Part):
    """Rows (x, u, 1, context, x_next): their lagged products for all time, and the last few.

    `products[k]` is Σ row_t row_{t−k}ᵀ. Least squares needs k = 0, and the other lags let it be
    redone through any whitening filter, which coloured noise calls for.
    """

    def __init__(self, batch: int, width: int, memory: int, decay: float) -> None:
        super().__init__(batch)
        self.products = self.keep("products", LAGS + 1, width, width)
        self.recent = self.keep("recent", max(memory, LAGS + 1), width)  # newest first
        self.replay = self.keep("replay", REPLAY, width)  # a ring
        self.rows = self.keep("rows", dtype=torch.int64)
        self.decay = self.keep("decay", fill=decay)
        self.refresh()

    def refresh(self) -> None:
        lags = torch.arange(LAGS + 1, device=self.decay.device)
        self._fading = self.decay[:, None, None] ** (lags[:, None] / 2)
        self._forgets = bool((self.decay < 1).any())
        self._everyone = torch.arange(self.batch, device=self.decay.device)

    def add(self, row: Tensor) -> None:
        row = row.unsqueeze(1)
        self.recent.copy_(torch.cat([row, self.recent[:, :-1]], 1))
        lagged = self.recent[:, : LAGS + 1]
        if self._forgets:
            self.products.mul_(self.decay.view(-1, 1, 1, 1))
            lagged = lagged * self._fading
        self.products.addcmul_(row.unsqueeze(-1), lagged.unsqueeze(-2))
        self.replay.index_put_((self._everyone, self.rows % REPLAY), row.squeeze(1))
        self.rows.add_(1)

    def extend(self, rows: Tensor) -> None:
        """Add a log of shape (batch, rounds, width), as an episode of its own."""
        count = rows.shape[1]
        order = torch.arange(count, device=rows.device)
        faded = rows * (self.decay[:, None] ** (order.flip(0) / 2)).unsqueeze(-1)
        self.products.mul_((self.decay**count).view(-1, 1, 1, 1))
        for lag in range(min(LAGS + 1, count)):
            self.products[:, lag] += faded[:, lag:].mT @ faded[:, : count - lag]
        slots = (self.rows[:, None] + order[-REPLAY:]) % REPLAY
        self.replay[self._everyone[:, None], slots] = rows[:, -REPLAY:]
        self.rows.add_(count)
        self.recent.zero_()

    def discount(self, chosen: Tensor, constant: int) -> None:
        """Forget most of the `chosen` members' past. Column `constant` of a row holds 1."""
        count = self.products[:, 0, constant, constant]
        share = (4 * self.products.shape[-1] / count).clamp(0.02, 1)
        self.products.mul_(share.where(chosen, 1.0).view(-1, 1, 1, 1))

    def gram(self, inputs: int) -> Tensor:
        """V, from the first `inputs` columns."""
        gram = self.products[:, 0, :inputs, :inputs].clone()
        diagonal(gram).mul_(1 + 1e-10).add_(TINY)
        return gram

    def history(self, members: Members) -> tuple[Tensor, Tensor]:
        """The replay in order, oldest first, and each row's weight: 0 where there is none yet."""
        rows = self.rows[members, None]
        length = min(REPLAY, int(rows.max()))
        age = torch.arange(length - 1, -1, -1, device=rows.device)
        ordered = self.replay[self._everyone[members, None], (rows - 1 - age) % REPLAY]
        return ordered, (age < rows) * self.decay[members, None] ** age
