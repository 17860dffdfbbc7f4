"""A window on the past, which with the latest measurement is the state of the fitted plant.

Its first row holds the last (u, x, context). The others hold how these changed, newest first. Each
row passes 1/width of what it holds on to the next in every round, so a row of width 1 is an exact
lag, and a few wide rows remember a slow plant's distant past. With the signals s,

    φ_t = carry · φ_{t−1} + intake · s_t,    ξ_t = (x_t, φ_{t−1}).
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._linalg import eye_like, kron
from ....nn.part import EVERYONE, Members, Part
from ..common import Setup


class Window(Part):
    under_a_gain: Tensor | None = None  # who was given one, which the controller tells it

    def __init__(self, setup: Setup, action: Tensor) -> None:
        super().__init__(setup.batch)
        self._dx, self._du, self._bins = setup.dx, setup.du, setup.bins
        signals = setup.du + setup.dx + setup.context_dim
        self.rows = self.keep("rows", 1 + len(setup.bins), signals)
        self.empty = self.keep("empty", fill=True, dtype=torch.bool)  # of all but the action
        self.rows[:, 0, : setup.du] = action
        self._refresh()

    def _refresh(self) -> None:
        passed = 1 / self.rows.new_tensor([1, *self._bins])
        self._carry = (1 - passed).diag() + passed[:-1].diag(-1)
        self._carry[1:2, 0] = -1
        self._intake = (torch.arange(len(passed), device=passed.device) < 2).double().unsqueeze(-1)
        self.any_empty = bool(self.empty.any())

    @property
    def action(self) -> Tensor:
        """The last one that was applied."""
        return self.rows[:, 0, : self._du]

    def before(self, u: Tensor) -> Tensor:
        """The action from which `u` is a move.

        Beside a gain the first one is no move. `initial_action` is then an offset, which may be far
        from any action, and the plant's not answering such a step would hide the action's effect.
        """
        if not self.any_empty or self.under_a_gain is None:
            return self.action
        return u.where((self.empty & self.under_a_gain).unsqueeze(-1), self.action)

    def after(self, x: Tensor, u: Tensor, context: Tensor) -> Tensor:
        """The rows once this round is in. Before the first round the plant counts as at rest."""
        signals, rows = torch.cat([u, x, context], -1), self.rows
        if self.any_empty:
            rows = rows.clone()
            rows[self.empty, 0] = torch.cat([self.before(u), x, context], -1)[self.empty]
        return self.shifted(rows, signals)

    def shifted(self, rows: Tensor, signals: Tensor) -> Tensor:
        return torch.addcmul(self._carry @ rows, self._intake, signals.unsqueeze(-2))

    def interpolated(self, rows: Tensor, error: Tensor, gap: Tensor) -> Tensor:
        """`rows`, once a reading has shown the `error` of the guesses over a `gap` of rounds.

        The error is shared evenly among those rounds. Left as one jump, it would pass for a steep
        slope, which the next guesses would extrapolate.
        """
        lag, gap = torch.arange(rows.shape[1], device=rows.device), gap.unsqueeze(-1)
        shares = torch.where(lag == 0, gap - 1, lag < gap) / gap
        error = pad(error, (self._du, rows.shape[-1] - self._du - self._dx))
        return rows + shares.unsqueeze(-1) * error.unsqueeze(1)

    def advance(self, rows: Tensor) -> None:
        self.rows.copy_(rows)
        if self.any_empty:
            self.empty.zero_()
            self.any_empty = False

    def over(self, signals: Tensor, starts: Tensor, before: Tensor | None = None) -> Tensor:
        """The rows after each round of a log, from its (u, x, context): (batch, rounds, …).

        The past is cleared wherever a segment `starts`. `before` holds the rows a round earlier.
        """
        found = signals.unsqueeze(-1) * self._intake[:, 0]
        joined = (~starts).double()[..., None, None]
        found[..., 1:] *= joined
        if before is not None:
            found[:, 0] += joined[:, 0] * (self._carry @ before).mT
        # A scan: each pass doubles how far back every round has looked.
        carry, reach = self._carry.T, 1
        while reach < signals.shape[1]:
            found[:, reach:] += (found[:, :-reach] @ carry).mul_(joined[:, reach:])
            joined[:, reach:] = joined[:, reach:] * joined[:, :-reach]
            carry, reach = carry @ carry, 2 * reach
        return found.mT

    def reset(self, members: Members = EVERYONE) -> None:
        self.rows[members, 1:] = 0
        self.empty[members] = True
        self.any_empty = True

    def features(self) -> Tensor:
        """The matrix from (ξ, u, context) to the flattened φ."""
        identity = eye_like(self.rows[0])
        intake = kron(self._intake, identity).tensor_split([self._du, self._du + self._dx], -1)
        return torch.cat([intake[1], kron(self._carry, identity), intake[0], intake[2]], -1)

    def at_rest(self, signals: Tensor) -> Tensor:
        """(ξ, u, context) after a long time at these (u, x, context)."""
        u, x, context = signals.tensor_split([self._du, self._du + self._dx], -1)
        return torch.cat([x, pad(signals, (0, self.rows[0, 1:].numel())), u, context], -1)
