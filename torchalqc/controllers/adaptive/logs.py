"""Learning from a log. It is cut into stretches, which go side by side as a fleet's copies do."""

import torch
from torch.nn.functional import pad

from ..._progress import progress_bar
from ..logs import Log
from . import blocks, epochs, model
from .plants import Past, lagged_changes, no_past
from .setup import Setup
from .sizes import BLOCK
from .state import State

STRETCH = 1024  # rounds
RUN_UP = 4  # times the reach of the lags: rounds before a stretch, in which its averages fill
SWEEPS = 8  # on the prior, which has had no earlier fits to learn from


def learn(setup: Setup, state: State, log: Log, progress: bool | None) -> State:
    """Add the `log` to the moments, and fit. A design has to wait for the first costs."""
    sizes, rounds = setup.sizes, log.x.shape[1]
    known_past = log.with_known_past(sizes.bins.count(1)) if sizes.has_history else True
    age = torch.arange(rounds, device=log.x.device).flip(0)
    half_life = state.options.half_life.unsqueeze(-1)
    weights = known_past * 0.5 ** (age / (2 * half_life))  # of rows, whose products square it
    flags = torch.stack([weights, (~log.starts).double()], -1)
    columns = torch.cat([flags, log.x, log.u, log.context, log.x_next - log.x], -1)

    length = min(rounds, STRETCH)
    run_up = RUN_UP * sum(sizes.bins) if rounds > STRETCH else 0
    columns = pad(columns, (0, 0, run_up + -rounds % length, 0))
    stretches = columns.unfold(1, run_up + length, length).unbind(-1)

    kept = 0.5 ** (rounds / state.options.half_life)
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
    state = epochs.refit(setup, state._replace(moments=moments), SWEEPS)
    return blocks.with_law(setup, epochs.refit(setup, state, SWEEPS))
