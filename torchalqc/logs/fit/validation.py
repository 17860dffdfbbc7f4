"""How well a model predicts rounds that it was not fitted to."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...controllers.logs import Log
from .predictor import Predictor

MOST_ROUNDS, MOST_STARTS = 20_000, 1000  # which give an error to within a few percent
PAST = 1000  # rounds before those, to fill the lags
KNOWN = 30  # rounds into a segment, from which its unknown past hardly matters


class Validation(NamedTuple):
    """Errors are root mean squares, (rounds ahead, dx), given the actions that were played."""

    model: Tensor
    no_change: Tensor
    first: int  # the first round that was held out
    measured: Tensor  # (rounds, dx) from there on
    forecasts: list[tuple[int, Tensor]]  # some, end to end, and the round in which each begins


def validate(model: Predictor, log: Log, first: int, ahead: int) -> Validation | None:
    """On the rounds from `first` on. None if they hold no stretch to predict."""
    begin = max(first - PAST, 0)
    log = Log(*(values[:, begin : first + MOST_ROUNDS] for values in log))
    log = log._replace(starts=log.starts.index_fill(1, torch.tensor(0), True))
    features = model.features_over(log)
    (x, u, context, x_next, starts), age = (values[0] for values in log), log.ages()[0]
    rounds, segment = torch.arange(len(x)), starts.cumsum(0)
    left = torch.searchsorted(segment, segment, right=True) - rounds
    known = min(KNOWN, int(age[first - begin :].median()))
    usable = (rounds >= first - begin) & (age > known)
    if not usable.any():
        return None
    ahead = max(min(ahead, int(left[usable].max()) // 2), 1)
    origins = rounds[usable & (left >= ahead)]
    origins = origins[:: len(origins) // MOST_STARTS + 1]
    coming = origins + torch.arange(ahead).unsqueeze(-1)
    inputs = ((u[each], context[each]) for each in coming)
    predicted = torch.stack(list(model.run(features[origins - 1], x[origins], inputs)))
    errors = ((x_next[coming] - guess).square().mean(1).sqrt() for guess in (predicted, x[origins]))
    forecasts, free = [], 0
    for index, origin in enumerate(origins.tolist()):
        if origin >= free:
            forecasts.append((begin + origin, predicted[:, index]))
            free = origin + ahead
    return Validation(next(errors), next(errors), first, x_next[first - begin :], forecasts)
