"""Fits the default's model to a log, and finds what it says and how far it can be trusted."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...controllers import AdaptiveController
from ...controllers.logs import Log
from .predictor import Predictor
from .response import Response, describe, step_responses
from .support import Flaw, flaws, is_smoothed, shows_in_its_own_row
from .validation import Validation, validate

FEWEST_ROUNDS = 40
FITTED = 0.75  # the share of the log from which the rest is predicted
# Rounds to a response that the default's history covers well, and that are kept if the log has them
LONGEST_LAG, LONGEST_LAG_KEPT = 100, 300
LONGER, FEWEST_CHOSEN = (
    3,
    60,
)  # each pace that is tried, over the last, and the rounds it must leave
FAR_WORSE = 2.0  # times the error of assuming no change
AHEAD = 2.0  # times the dead time and time constant, as far as a plan must see


class Study(NamedTuple):
    controller: AdaptiveController  # which has learned the whole log
    log: Log
    flaws: list[Flaw]
    curves: np.ndarray  # (draws, inputs, measurements, rounds)
    responses: dict[tuple[int, int], Response]  # by input and measurement, but for flawed inputs
    validation: Validation | None
    shifted: bool  # each action was moved one row earlier, since it showed in its own row
    every: int  # rows of the log in a round
    chose_pace: bool = False  # since the rows were too close for a model

    @property
    def usable(self) -> bool:
        """Context that never moved does no harm."""
        return all(flaw.inputs[0] >= self.controller.du for flaw in self.flaws)

    @property
    def lacks_moves(self) -> bool:
        """No pace can mend that."""
        return any(
            flaw.code in ("never_moved", "moved_together", "feedback")
            and flaw.inputs[0] < self.controller.du
            for flaw in self.flaws
        )

    @property
    def knows_its_gains(self) -> bool:
        """Or else a level that never settles could pass for a slow lag."""
        gains = [each.gain for each in self.responses.values() if each.gain and each.time_constant]
        return all(gain.high - gain.low < abs(gain.value) for gain in gains)

    def is_sound(self, longest: float) -> bool:
        """Whether every response settles, and within so many rounds."""
        shapes = {each.shape for each in self.responses.values()}
        settles = not shapes & {"does_not_settle", "runs_away"}
        return self.usable and settles and 0 < self.settling <= longest

    @property
    def settling(self) -> float:
        return _settling(self.responses)


def in_order(signals: dict[str, Tensor]) -> tuple[dict[str, Tensor], bool]:
    """With each action paired with the reading before it, and whether any had to be moved."""
    dx, du = signals["x"].shape[1], signals["u"].shape[1]
    context = signals.get("context", signals["x"][:, :0])
    values = [signals.get(name) for name in ("x", "u", "context", "x_next")]
    log = Log.of(values, signals.get("segment"), (dx, du, context.shape[1]), None, context.device)
    if any(flaw.code == "feedback" for flaw in flaws(log)) or not shows_in_its_own_row(log):
        return signals, False
    rows = (~log.starts[0, 1:]).nonzero()[:, 0]
    return {name: each[rows + (name == "u")] for name, each in signals.items()}, True


def thinned(signals: dict[str, Tensor], every: int) -> dict[str, Tensor]:
    """Rounds that are `every` times as long, in which the inputs are at their means."""
    segment = signals.get("segment", torch.zeros(len(signals["x"]), dtype=torch.int64))
    age = torch.arange(len(segment)) - torch.searchsorted(segment, segment)
    ends = (age % every == every - 1).nonzero()[:, 0]
    rounds = ends.unsqueeze(-1) - torch.arange(every) if len(ends) else ends.view(0, 1)
    found = {name: signals[name][rounds].mean(1) for name in ("u", "context") if name in signals}
    ending = {"x_next": signals["x_next"][ends], "segment": segment[ends]}
    return found | ending | {"x": signals["x"][ends - every + 1]}


def study(
    signals: dict[str, Tensor], history: int | str, progress: bool | None, every: int | None = None
) -> Study:
    """With rounds of so many rows. By default of one, unless only longer rounds fit well."""
    signals, shifted = in_order(signals)
    first = _at_a_pace(signals, history, progress, every or 1, shifted)
    if every is not None or first.is_sound(LONGEST_LAG_KEPT) or first.lacks_moves:
        return first
    rows = LONGER
    while len(thinned(signals, rows)["x"]) >= FEWEST_CHOSEN:
        found = _at_a_pace(signals, history, False, rows, shifted)
        if found.is_sound(LONGEST_LAG) and found.knows_its_gains:
            return found._replace(chose_pace=True)
        rows *= LONGER
    return first


def _at_a_pace(
    signals: dict[str, Tensor], history: int | str, progress: bool | None, every: int, shifted: bool
) -> Study:
    signals = thinned(signals, every) if every > 1 else signals
    rounds, (dx, du) = len(signals["x"]), (signals[name].shape[1] for name in ("x", "u"))
    if rounds < FEWEST_ROUNDS:
        raise ValueError(
            f"the log has {rounds} rounds, and a fit needs {FEWEST_ROUNDS}: record a few hundred, "
            "and step each action several times"
        )

    def learned(count: int) -> AdaptiveController:
        context = signals["context"].shape[1] if "context" in signals else 0
        controller = AdaptiveController(
            dx, du, history=history, context_dim=context, initial_action=signals["u"][-1], seed=0
        )
        controller.warm_start(**{k: v[:count] for k, v in signals.items()}, progress=progress)
        return controller

    controller, values = learned(rounds), [signals.get(k) for k in ("x", "u", "context", "x_next")]
    widths = controller.dx, controller.du, controller.context_dim
    log = Log.of(values, signals.get("segment"), widths, None, controller.device)
    found, longest = flaws(log), int(log.ages().max()) + 1
    flawed = {index for flaw in found for index in flaw.inputs}
    curves = step_responses(Predictor.of(controller), du, longest)
    responses = {
        (j, i): describe(curves[:, j, i], max(longest, rounds // 4))
        for j in range(curves.shape[1])
        for i in range(dx)
        if j not in flawed
    }
    for j in sorted(set(range(du)) - flawed):
        if all(responses[j, i].shape == "no_effect" for i in range(dx)):
            found.append(Flaw("no_effect", (j,)))
    first, ahead = int(FITTED * rounds), max(round(AHEAD * _settling(responses)), 10)
    checked = validate(Predictor.of(learned(first)), log, first, ahead) if responses else None
    if all(flaw.inputs[0] >= du for flaw in found) and _is_unreliable(log, responses, checked):
        found.append(Flaw("unreliable", tuple(range(du))))
    return Study(controller, log, found, curves, responses, checked, shifted, every)


def _is_unreliable(
    log: Log, responses: dict[tuple[int, int], Response], checked: Validation | None
) -> bool:
    """A model that runs away must have predicted well, and on a log that has some noise."""
    runs_away = any(each.shape == "runs_away" for each in responses.values())
    if checked is None:
        return runs_away
    ratio = (checked.model / checked.no_change).nan_to_num(0, 0)
    if runs_away:
        return bool((ratio[-1] > 1).any()) or is_smoothed(log)
    settles = all(each.shape != "does_not_settle" for each in responses.values())
    return not settles and bool((ratio[-1] > FAR_WORSE).any())


def _settling(responses: dict[tuple[int, int], Response]) -> float:
    """The slowest pair's dead time and time constant, in rounds, or 0 if none is known."""
    lags = [(each.time_constant, each.dead_time) for each in responses.values()]
    return max((lag.value + delay.value for lag, delay in lags if lag and delay), default=0.0)
