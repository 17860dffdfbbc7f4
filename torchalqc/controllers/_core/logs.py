"""Learning from a log. It is cut into stretches, which go side by side as a fleet's copies do."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._progress import progress_bar
from ..logs import Log
from . import exploration, model
from .model import Fit
from .plants import Past, lagged_changes, no_past
from .prior import Regression
from .sizes import BLOCK, Sizes
from .state import Setup, State
from .trees import on_members

STRETCH = 1024  # rounds
RUN_UP = 4  # times the reach of the lags: rounds before a stretch, in which its averages fill
SWEEPS = 8  # on the prior, which has had no earlier fits to learn from


def learn(setup: Setup, state: State, log: Log, progress: bool | None) -> State:
    """Add the `log` to the moments, and fit. The design waits for the first costs."""
    sizes, rounds = setup.sizes, log.x.shape[1]
    known_past = log.with_known_past(sizes.bins.count(1)) if sizes.expects_lags else True
    age = torch.arange(rounds, device=log.x.device).flip(0)
    half_life = state.options.half_life.unsqueeze(-1)
    weights = known_past * 0.5 ** (age / (2 * half_life))  # of rows, whose products square it
    flags = torch.stack([weights, (~log.starts).double()], -1)
    columns = torch.cat([flags, log.x, log.u, log.context, log.x_next - log.x], -1)

    length = min(rounds, STRETCH)
    run_up = RUN_UP * sum(sizes.bins) if rounds > STRETCH else 0
    columns = pad(columns, (0, 0, run_up + -rounds % length, 0))
    stretches = columns.unfold(1, run_up + length, length).unbind(-1)

    kept = 0.5 ** (rounds / half_life)
    moments, rows = state.moments, []
    past = no_past(sizes, stretches[0])
    with progress_bar(len(stretches), "warm start", "step", progress) as bar:
        for step, now in enumerate(stretches, 1):
            weight, joined, signals, change = now.split([1, 1, sizes.signals, sizes.dx], -1)
            before = Past(past.signals, joined, past.changes * joined)
            past = Past(signals, joined, lagged_changes(before, signals, setup.rates))
            if step > run_up:
                rows.append(
                    weight * pad(torch.cat([signals, past.changes, change], -1), (1, 0), value=1)
                )
            if len(rows) == BLOCK or step == len(stretches):
                moments = model.add_rows(moments, torch.cat(rows, 1), kept)
                kept, rows = torch.ones_like(kept), []
            bar.update()

    # The noise is the prior's unit, and only a fit can tell it, so there are two.
    state = state._replace(moments=moments)
    return refit(sizes, refit(sizes, state))


def refit(sizes: Sizes, state: State) -> State:
    data = model.regression(sizes, state.moments, state.fit)
    begun = model.with_best_order(sizes, data, state.fit._replace(centre=state.moments.mean))
    found = begun, torch.zeros_like(state.moments.count)
    for order in begun.order.unique().tolist():

        def fit(
            last: tuple[Fit, Tensor], data: Regression, order: int = order
        ) -> tuple[Fit, Tensor]:
            return model.fit(sizes, order, data, last[0], SWEEPS, test=True)[::2]

        found = on_members(begun.order == order, fit, found, data)
    shown = exploration.is_convincing(found[1], state.moments.count, state.options)
    return state._replace(
        fit=found[0], exploration=state.exploration._replace(shown=shown | state.exploration.shown)
    )
