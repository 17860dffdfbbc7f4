"""A few stacked experts that differ in how fast they follow the cost.

Expert e adds Σ_h M_e^[h] w_{t−h} + F_e f_t to the base action, for features f = (1, context). It
takes online Newton steps with a forgetting factor, so it tends to the best policy for the costs
that it remembers. One that forgets nothing cannot be led astray by an adversary. One that forgets
at once follows a slow target. A selector decides which of them plays.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .._checks import integer, positive, require_room
from .._linalg import TINY, apply, diagonal, inner, invert_positive, kron, solve
from .closed_loop import ClosedLoopStateMap
from .part import EVERYONE, Members, Part

# The answer to context is forgotten at this share of the offset's rate. It takes several changes
# of the context to learn, and a quick offset can make up for it in between.
_CONTEXT_RATE = 0.02
_JITTER = 1e-9  # of a metric's diagonal, so that it is definite after rounding
_PASSES = 2  # of the active-set method: the second frees a bound that the first made needless


class NewtonExperts(Part):
    """Experts that learn a disturbance-action policy and an offset by Gauss-Newton steps.

    Attributes:
        M: (batch, experts, memory, du, dw), the answer to noise.
        F: (batch, experts, du, features), the offset and the answer to context.

    Args:
        state_map: Where each M keeps z. Its sizes and batch are the experts'.
        rates: For each expert, the share of its memory that one step replaces, from 0 to 1.
    """

    def __init__(
        self, state_map: ClosedLoopStateMap, rates: Sequence[float], features: int = 1
    ) -> None:
        super().__init__(state_map.batch)
        if not len(rates) or any(positive("rates", rate, or_zero=True) > 1 for rate in rates):
            raise ValueError(f"rates must be numbers from 0 to 1, got {rates!r:.60}")
        self.n_experts = count = len(rates)
        dw, du, memory = state_map.dw, state_map.du, state_map.memory
        taps, size = memory * du, du * integer("features", features)
        require_room("the experts", self.batch * count * size**2, "use fewer features")
        self._rates = self.keep("_rates", count, 1, 1)
        self._rates[:, :, 0, 0] = self._rates.new_tensor(rates)
        self._steps = self.keep("_steps", 1, 1, 1)
        self._information = self.keep("_information", count, size, size)  # the curvature in F
        # These are for the taps, which are M on whitened noise.
        self._metric = self.keep("_metric", 1, taps, taps)
        self._inverse_metric = self.keep("_inverse_metric", 1, taps, taps)
        self._bonus = self.keep("_bonus", count, dw, taps)
        self._radius = self.keep("_radius", 1, 1, 1)
        M = self._bonus.new_zeros(self.batch, count, memory, du, dw)
        self.M = nn.Parameter(M, requires_grad=False)
        self.F = nn.Parameter(M.new_zeros(self.batch, count, du, features), requires_grad=False)

    def extra_repr(self) -> str:
        return (
            f"M: {tuple(self.M.shape)} = (batch, experts, memory, du, dx), "
            f"F: {tuple(self.F.shape)} = (batch, experts, du, features)"
        )

    def begin_epoch(
        self,
        state_map: ClosedLoopStateMap,
        hessian: Tensor,
        bonus: Tensor,
        *,
        bonus_cost: Tensor,
        policy_cost: Tensor,
        members: Members = EVERYONE,
    ) -> None:
        """Prepare steps on M for a new state map, whose base gain was chosen for `hessian`.

        That choice is respected: M stays at zero while the cost has that Hessian and the noise is
        white, and answers only to how they differ.

        Args:
            hessian: Of the cost, (members, dz, dz). It must be positive definite.
            bonus: Each expert's optimism, as a reward for every entry of its M.
            bonus_cost, policy_cost: The most that chasing the bonus, and all of M, may add to the
                cost of a round: (members,).
        """
        metric, anchor = state_map._quadratic(hessian, members)
        diagonal(metric).mul_(1 + _JITTER).add_(TINY)
        inverse = invert_positive(metric).unsqueeze(1)
        bonus = (bonus.flatten(2, 3) @ state_map._whiten[members].mT.unsqueeze(1)).mT
        price = inner(bonus @ inverse, bonus) / 2 + TINY
        share = (bonus_cost[:, None] / price).clamp(max=1).sqrt()
        self._bonus[members] = bonus * share[..., None, None] + anchor.unsqueeze(1)
        self._metric[members], self._inverse_metric[members] = metric.unsqueeze(1), inverse
        self._radius[members] = 2 * policy_cost.view(-1, 1, 1, 1)

    def move_offsets(self, F: Tensor, basis: Tensor, members: Members = EVERYONE) -> None:
        """Set F after a change of model or gain. An offset v now does what `basis` · v did."""
        identity = torch.eye(F.shape[-1], dtype=F.dtype, device=F.device)
        change = kron(basis, identity).unsqueeze(1)
        self._information[members] = change.mT @ self._information[members] @ change
        self.F[members] = F

    def bonuses(self, state_map: ClosedLoopStateMap) -> Tensor:
        """What each expert's loss is lowered by, at its own M: (batch, experts)."""
        return inner(self._bonus, state_map._whitened(self.M))

    def advance(self, learning: Tensor) -> Tensor:
        """Count a step for the members that are `learning`. Returns its rates, (batch, experts)."""
        learning = learning.view(-1, 1, 1, 1)
        self._steps.add_(learning)
        # This weighs each cost by its round's number, so steps on the first, poor models fade.
        return (2 / (self._steps + 1)).maximum(self._rates).mul_(learning)[..., 0, 0]

    def _shorten_memory(self, members: Tensor, steps: float) -> None:
        """Let all that these `members` have learned count for at most so many `steps`."""
        share = (steps / self._steps[members]).clamp(max=1)
        self._steps[members] *= share
        self._information[members] *= share

    def _forget(self) -> None:
        """Directional forgetting: the offset drifts at each expert's rate, the rest more slowly."""
        information, features = self._information, self.F.shape[-1]
        fading = 1 / (self._steps + 1)
        if features == 1:
            information.mul_(1 - self._rates.maximum(fading))
            return
        columns = information[..., ::features]
        own = columns[..., ::features, :].clone()
        diagonal(own).mul_(1 + _JITTER).add_(TINY)
        information.sub_(columns @ solve(own, columns.mT) * self._rates)
        information.mul_(1 - (_CONTEXT_RATE * self._rates).maximum(fading))

    def step_policies(
        self, state_map: ClosedLoopStateMap, hessian: Tensor, curvature: Tensor, rates: Tensor
    ) -> None:
        """Step M on ½ tr(hessian · covariance of z) less the bonus, and project it.

        Both `hessian` and `curvature` are (batch, experts, dz, dz). The first is the cost's mean
        Hessian over the expert's own z, which gives the gradient. The second must hold in every
        direction: where it exceeds that of `begin_epoch`, the step is shortened.
        """
        taps = state_map._whitened(self.M)
        gradient = state_map._gradient(taps, hessian).sub_(self._bonus)
        direction = _each_times(gradient, self._inverse_metric)
        change = state_map._change(direction)
        bend = _total((change.mT @ state_map._excite(change)) * curvature.mT).abs_().add_(TINY)
        exact = _total(gradient.mul_(direction)).div_(bend)  # the minimum along the direction
        taps = taps - direction.mul_(exact.minimum(rates[..., None, None]))
        size = _total(_each_times(taps, self._metric).mul_(taps)).add_(TINY)
        self.M.copy_(state_map._policy(taps.mul_((self._radius / size).clamp_(max=1).sqrt_())))

    def step_offsets(
        self,
        gradient: Tensor,
        curvature: Tensor,
        rates: Tensor,
        *,
        trust: Tensor,
        ridge: Tensor | None = None,
        bounds: tuple[Tensor, Tensor, Tensor] | None = None,
    ) -> Tensor:
        """Step vec(F), whose length is n, and return the step: (batch, experts, n).

        Args:
            gradient, curvature: Of each expert's cost in its vec(F), since the last step.
            trust: (batch, experts, n, n). The step d is shortened until dᵀ trust d ≤ 1.
            ridge: Of that shape too, and added to the curvature of this step alone.
            bounds: (C, low, high), to keep low ≤ C d ≤ high. C is (batch, rows, n), and the others
                are (batch, experts, rows).
        """
        rates = rates[..., None, None]
        self._forget()
        metric = self._information.addcmul_(curvature, rates > 0)
        metric = metric.clone() if ridge is None else metric + ridge
        diagonal(metric).mul_(1 + _JITTER).add_(TINY)
        lower, indefinite = torch.linalg.cholesky_ex(metric)
        step = torch.cholesky_solve(-gradient.unsqueeze(-1), lower)
        if bounds is not None:
            step = _project(step, lower, *bounds)
        # Sampling error, or a cost that is not convex, can leave no Newton step to take.
        step = step.where(((indefinite == 0) & (rates[..., 0, 0] > 0))[..., None, None], 0.0)
        step = step.div_(_total((trust @ step).mul_(step)).clamp_(min=1).sqrt_()).squeeze(-1)
        self.F.add_(step.view_as(self.F))
        return step


def _total(values: Tensor) -> Tensor:
    return values.sum((-2, -1), keepdim=True)


def _each_times(taps: Tensor, matrix: Tensor) -> Tensor:
    """taps @ matrix, as one product for all of a member's experts, who share the `matrix`."""
    return torch.bmm(taps.flatten(1, 2), matrix[:, 0]).view(taps.shape)


def _project(step: Tensor, lower: Tensor, rows: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The nearest step with low ≤ rows · step ≤ high, in the metric lower · lowerᵀ."""
    rows = rows.unsqueeze(1)
    pushes = torch.cholesky_solve(rows.mT, lower)  # what each multiplier does to the step
    coupling, free = rows @ pushes, (rows @ step).squeeze(-1)
    own = diagonal(coupling) * (1 + _JITTER) + TINY
    multipliers, released, side = torch.zeros_like(free), free, torch.zeros_like(free)
    for _ in range(_PASSES):
        bound = released.clamp(low, high)
        # A bound that pulls the wrong way is freed. It must not be swapped for the opposite one,
        # since holding two rows that are nearly parallel at odds takes an enormous step.
        push = (bound - released).sign()
        side = push.where(push * side >= 0, 0.0)
        held = side != 0
        system = coupling * (held.unsqueeze(-1) & held.unsqueeze(-2))
        diagonal(system).copy_(own)
        multipliers = solve(system, ((bound - free) * held).unsqueeze(-1)).squeeze(-1)
        released = free + apply(coupling, multipliers) - own * multipliers
    return step + pushes @ multipliers.unsqueeze(-1)
