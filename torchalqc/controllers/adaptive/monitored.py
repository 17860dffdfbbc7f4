"""What a `Monitor`, a wrapper and `torchalqc fit` may read of the default controller."""

from typing import Any

import torch
from torch import Tensor

from ..._gradients import CostFunction
from ..interfaces import LastRound, LinearModel, Posterior
from ..learner import setting
from . import sensors, state_space
from .holder import Holder
from .options import RATES
from .rounds import Outcome
from .rows import gather

RECENT = 16  # rounds, over which the errors of prediction are averaged


class Latest:
    """The last round's data and cost. No checkpoint or copy keeps them."""

    data: Tensor | None = None
    cost: CostFunction | None = None

    def note(self, outcome: Outcome, cost: CostFunction) -> None:
        self.data, self.cost = outcome.data, cost

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Latest, ()


class Monitored(Holder):
    """It is `Observable` and `Predicting`."""

    batch: int

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._last = Latest()

    def settings(self) -> dict[str, Any]:
        """The arguments that this controller was built with, or that a checkpoint has replaced."""
        layout, sizes, options = self._layout, self._sizes, self._state.options
        half_life = setting(options.half_life, torch.inf)
        always = {
            "dx": sizes.dx,
            "du": sizes.du,
            "context_dim": sizes.dc,
            "memory": sizes.memory,
            "batch": self.batch,
            "seed": layout.seed,
            "horizon": int(options.horizon[0]) or None,
            "half_life": half_life and float(f"{half_life:.9g}"),
            "optimism": setting(options.optimism),
        }
        unless_unset = {
            "history": layout.history,
            "missing": "predict" if self._setup.predicts else None,
            "initial_action": setting(options.initial_action[:, 0], 0),
            "move_weight": setting(options.move_weight[:, 0], 0),
            "rate_limits": setting(options.rate_limits[:, 0], torch.inf),
            "probe_limits": setting(options.probe_limits[:, 0], torch.inf),
            "rates": None if tuple(rates := options.rates[0].tolist()) == RATES else rates,
            "probe_scale": setting(options.probe_scale, 1),
            "shared": layout.shared or None,
        }
        chosen = {name: value for name, value in unless_unset.items() if value is not None}
        return {"controller": type(self).__name__, **always, **chosen, "dtype": str(self.dtype)}

    def rounds_played(self) -> int:
        return int(self._state.clock.max())

    def _each(self, values: Tensor) -> Tensor:
        """As (batch, size), from a learner's or a plant's `values`."""
        sizes = self._sizes
        return values.expand(sizes.learners, sizes.copies, -1).reshape(self.batch, values.shape[-1])

    def last_round(self) -> LastRound | None:
        if self._last.data is None:
            return None
        sizes, state = self._sizes, self._state
        widths = [sizes.dx, sizes.du, sizes.dc, sizes.dx]
        x, u, context, _ = self._last.data.flatten(0, 1).split_with_sizes(widths, -1)
        x_next = state.sensors.estimate.flatten(0, 1)
        move_weight = state.options.move_weight[:, 0].expand_as(u)
        assert self._last.cost is not None
        return LastRound(x, u, context, x_next, move_weight, self._last.cost)

    def signals(self) -> dict[str, Tensor]:
        if (last := self.last_round()) is None:
            return {}
        state, steering = self._state, self._state.steering.view(-1, 1, 1)
        recent = torch.full_like(state.clock, RECENT)
        rows = gather(self._sizes, state.block, recent, regression=False)
        learned = {
            "prediction_error": (rows.error.square().sum(2) / rows.taught.sum(2)).sqrt(),
            "trust_radius": state.region.radius,
        }
        found = {k: self._each(torch.where(steering, v, torch.nan)) for k, v in learned.items()}
        return {"measurements": last.x_next, "actions": last.u} | found | self._of_experts()

    def _of_experts(self) -> dict[str, Tensor]:
        """Each is named by how many rounds of costs it remembers."""
        state, experts = self._state, self._state.experts
        memories = 1 / state.options.rates
        names = [
            f"{index}_remembers_" + (f"{rounds:.0f}_rounds" if rounds < torch.inf else "all")
            for index, rounds in enumerate(memories[0].tolist())
        ]
        tags = [f"experts/{kind}/{name}" for kind in ("loss", "size_of_M") for name in names]
        in_play = memories.gather(1, experts.leader.unsqueeze(-1))
        values = torch.cat([in_play, experts.losses, experts.M.flatten(2).norm(dim=-1)], -1)
        values = self._each(torch.where(state.steering.unsqueeze(-1), values, torch.nan)[:, None])
        return dict(zip(["experts/memory", *tags], values.unbind(-1), strict=True))

    def linear_model(self) -> LinearModel:
        sizes, fit = self._sizes, self._state.fit
        order = int(fit.order.max())
        lags = state_space.lag_filter(sizes, order, fit.noise) if order else ()
        return LinearModel(*state_space.dynamics(sizes, fit, order), *lags)

    def filled(self, x: Tensor) -> Tensor:
        """`x`, of shape (batch, dx), with an estimate in place of each missing reading."""
        if not self._setup.predicts:
            return x
        state = self._state
        found = sensors.resolved(state.sensors, x.view_as(state.sensors.reading), True).view_as(x)
        return torch.where(x.isnan(), found.nan_to_num(0), x)

    def posterior(self) -> Posterior:
        fit, sizes = self._state.fit, self._sizes
        rates = 1 / fit.noise.new_tensor(sizes.bins).repeat_interleave(sizes.signals)
        parts = fit.coefficients, -fit.to_error[:, 0], fit.inverse_gram[:, 1:, 1:], fit.noise
        return Posterior(rates, *(each.clone() for each in parts))
