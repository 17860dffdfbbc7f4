"""What the controller can find wrong, in plain words."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._gradients import BAD_GRADIENT, GRADIENT_ADVICE
from .sizes import Sizes


class Finding(NamedTuple):
    """One thing that `diagnose()` has found. `str(finding)` gives it all in a few sentences.

    Attributes:
        code: Stable, for programs. The page on troubleshooting has an entry for each.
        serious: It has also warned.
        member: Of a batch, or None.
        channel: The index of the sensor or the action, if it concerns one.
        message, evidence, advice: What is wrong, how we know, and what to do.
    """

    code: str
    serious: bool
    member: int | None
    channel: int | None
    message: str
    evidence: str
    advice: str

    def __str__(self) -> str:
        who = "" if self.member is None else f" in member {self.member}"
        return f"{self.code}{who}: {self.message} ({self.evidence}). {self.advice}."


class Kind(NamedTuple):
    message: str  # may name the {channel}
    evidence: str  # gives the {value}
    advice: str
    linger: int  # rounds for which it is listed after it was last seen
    of_a_plant: bool = False  # and not of what is learned, so in a fleet it names a copy


USE_HISTORY = 'The model has taken on lags. With history="auto" it learns them sooner, and more'
UNWRAP = "If a sensor gives an angle that wraps, unwrap it first"
EVENT = 500  # rounds: long enough for someone who looks now and then
KINDS = {
    "learning": Kind(
        "the controller is still learning, and plays the initial action, gain or fallback",
        "{value:.0f} rounds so far",
        "Let it run. It takes over when the data show how to do better",
        0,
    ),
    "no_effect": Kind(
        "action {channel} has no visible effect",
        "none has shown above the noise in {value:.0f} rounds of trying",
        "Check that the actuator is on and connected, and that update is given the action as "
        'applied. If its effect comes late, pass history="auto"',
        0,
    ),
    "pinned": Kind(
        "action {channel} is pinned at a limit",
        "for {value:.0f} rounds",
        "If the target is not met, it may be out of this actuator's reach: check the target, the "
        "load and the limits",
        0,
        of_a_plant=True,
    ),
    "stuck_sensor": Kind(
        "sensor {channel} is stuck",
        "it gave the same value {value:.0f} times in a row, when it should have moved",
        "Check the sensor and its range. Its readings stay out of the model until it moves",
        EVENT,
        of_a_plant=True,
    ),
    "wild_sensor": Kind(
        "sensor {channel} gives wild readings",
        "{value:.0f} lately jumped far from the prediction, and came back, or went a full turn",
        'Check its wiring, and pass NaN with missing="predict" for a reading known to be bad. '
        + UNWRAP,
        EVENT,
        of_a_plant=True,
    ),
    "missing_sensor": Kind(
        "sensor {channel} is missing, and an estimate stands in for it",
        "for {value:.0f} rounds",
        "Restore it. Until then a load that only this sensor would show goes unseen",
        0,
        of_a_plant=True,
    ),
    "dead_time": Kind(
        "action {channel} arrives late",
        "its effect shows {value:.0f} rounds after it should",
        USE_HISTORY,
        0,
    ),
    "hidden_state": Kind(
        "x is not the whole state",
        "{value:.0%} of the answer to an action comes from what x does not show",
        USE_HISTORY,
        0,
    ),
    "plant_changed": Kind(
        "the plant or its load has changed abruptly, or it is far from linear",
        "in round {value:.0f}",
        "It is being learned again. If this keeps happening, pass a half_life, or keep the plant "
        f"nearer to one operating point. {UNWRAP}",
        EVENT,
    ),
    "unstable": Kind(
        "the state is diverging: the gain probably does not stabilise the plant",
        "the cost has climbed by a factor of {value:.0e}",
        "Pass gain=K0 such that A + B K0 is stable (u = K0 x), or a fallback, and check any limits",
        EVENT,
    ),
    "bad_gradient": Kind(BAD_GRADIENT, "last in round {value:.0f}", GRADIENT_ADVICE, EVENT),
    "worse_than_fallback": Kind(
        "the controller costs more than the fallback, and hands back to it",
        "the trust region has closed {value:.0f} times lately",
        "It will try again later. Look at the other findings, and check that the cost says what "
        "you want",
        EVENT,
    ),
    "overridden": Kind(
        "action {channel} is not being applied as asked, so these rounds are only learned from",
        "for {value:.0f} rounds or more",
        "That is as it should be in manual, in a trip or in a trial run. Otherwise give the "
        "controller the actuator's true limits and rate limits",
        0,
        of_a_plant=True,
    ),
    "held_back": Kind(
        "the controller costs more than your gain or the last good action, which take over",
        "the trust region has closed {value:.0f} times lately",
        "The model may be wrong, or the limits too tight. It widens again as the cost allows. Look "
        f"at the other findings. {UNWRAP}",
        EVENT,
    ),
    "overflow": Kind(
        "a fit could not be computed, so the last one stays in use",
        "last in round {value:.0f}",
        "Look at the other findings for what misled the model, and at any estimator of your own",
        EVENT,
    ),
}


class Journal(NamedTuple):
    """Each leads with (learners,). The first four go on with (copies, kinds, channels)."""

    until: Tensor  # the last round in which a finding is listed
    value: Tensor  # for its evidence
    serious: Tensor
    told: Tensor
    since: Tensor  # (1, du + 1): when each action's effect ceased to show, and the target to be met
    trend: Tensor  # (1, 3): the cost, its last rise, and how far that has climbed
    broken: Tensor  # (): the last round with a bad gradient, or 0
    reviewed: Tensor  # (): the clock at the last review


def new_journal(sizes: Sizes, like: Tensor) -> Journal:
    shape = sizes.learners, sizes.copies, len(KINDS), max(sizes.dx, sizes.du)
    never, clock = like.new_zeros(()).bool().expand(shape), torch.zeros_like(like).long()
    until, value = like.new_full((), -1).expand(shape), like.new_zeros(()).expand(shape)
    since = like.new_full((sizes.learners, 1, sizes.du + 1), torch.inf)
    return Journal(
        until, value, never, never, since, like.new_zeros(sizes.learners, 1, 3), clock, clock
    )


def describe(code: str, serious: bool, member: int | None, channel: int, value: float) -> Finding:
    kind = KINDS[code]
    return Finding(
        code,
        serious,
        member,
        channel if "{channel}" in kind.message else None,
        kind.message.format(channel=channel),
        kind.evidence.format(value=value),
        kind.advice,
    )
