"""The gate on the readings. One that is missing, held or wild gives way to an estimate.

A wild reading is rejected only until the next one bears it out, so a real kick costs one round. The
rounds of a gap teach the model as one row, their mean, since only their total change is known.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg import TINY, diagonal
from . import kalman
from .model import Fit, Moments
from .plants import Past
from .rows import Rows
from .sizes import Sizes

WILD = 8.0  # deviations of the noise, by which a wild reading misses its prediction
YOUNG = 30.0  # a deviation from n rows may be too small by a factor of 1 + this / n
STRONGER = 8.0  # times the predicted change, which a changed plant may make
FIRST_MOVES = 4.0  # with no model yet, the deviation is this many times a typical change
BELIEVING = 4  # rounds after a wild reading was borne out, in which no other is rejected
# A repeat is chance unless the sensor's last steps were this many times the finest that it makes.
COARSE = 8.0
FINEST = 1e-6  # of a reading's size: below that, a plant with no noise comes to rest by rounding
OUTAGE = 32  # rounds without a reading, which is about as long as a loop takes to settle
SPIKE_MEMORY = 500.0  # rounds
FULL_TURNS, NEARLY_A_TURN = (2 * math.pi, 360.0), 0.05


class Sensors(NamedTuple):
    """Each leads with (learners, copies), and all but the last two end in (dx,)."""

    reading: Tensor  # the last one that was not NaN
    estimate: Tensor  # of the latest x
    step: Tensor  # by which the reading last changed
    seen: Tensor  # (1,): 1 once every sensor has been read
    age: Tensor  # rounds for which an estimate has stood in
    rejected: Tensor  # 1 while the last reading is one that was wild
    believing: Tensor  # rounds left
    run: Tensor  # repeats in a row
    gap: Tensor  # the repeats before the last report
    cadence: Tensor  # the same, if there were as many before the report before that, or else 0
    spikes: Tensor  # a fading count of the wild readings that were not borne out
    finest: Tensor  # the smallest step so far
    lowest: Tensor  # and the range of x
    highest: Tensor
    pending: Tensor  # (width,): the sum of the regression's rows since the last report
    covariance: Tensor  # (n, n): of the Kalman filter

    def having_read(self, x: Tensor, step: Tensor) -> "Sensors":
        """After a reading that needed no gate."""
        return Sensors._make((x, x, step, *self[3:]))

    @property
    def in_doubt(self) -> Tensor:
        """Whether any plant's next reading needs the whole gate."""
        return (self.age + self.believing + self.run + self.gap + 1 - self.seen).any()

    @property
    def blind(self) -> Tensor:
        """Which plants have had no reading for so long that predictions are no guide."""
        return (self.age >= OUTAGE).all(-1, keepdim=True)


class Screened(NamedTuple):
    """A round as the rest of the controller is to see it. Each leads with (learners, copies)."""

    sensors: Sensors
    past: Past
    row: Tensor  # for the regression, or zero
    error: Tensor  # of the prediction


def new_sensors(sizes: Sizes, like: Tensor) -> Sensors:
    def zeros(*shape: int) -> Tensor:
        return like.new_zeros(()).expand(sizes.learners, sizes.copies, *shape)

    none, far, states = zeros(sizes.dx), zeros(sizes.dx) + 1 / TINY, (1 + sizes.filtered) * sizes.dx
    sums = zeros(sizes.width), zeros(states, states)
    return Sensors._make([none, none, none, zeros(1), *[none] * 7, far, far, -far, *sums])


def cleared(sensors: Sensors) -> Sensors:
    """For a new episode, in which no earlier reading is in doubt."""
    names = "age", "rejected", "believing", "run", "pending", "covariance"
    return sensors._replace(**{name: torch.zeros_like(getattr(sensors, name)) for name in names})


def resolved(sensors: Sensors, x: Tensor, predicts: bool) -> Tensor:
    """`x`, with the estimate in place of a reading that was not believed when it came."""
    x = torch.where((sensors.age > 0) & (x == sensors.reading), sensors.estimate, x)
    return torch.where(x.isnan() & (sensors.seen > 0), sensors.estimate, x) if predicts else x


def deviation(fit: Fit, moments: Moments) -> Tensor:
    """Of a prediction, with some slack for a young fit: (learners, 1, dx), or 0 with no fit."""
    return diagonal(fit.noise).sqrt().unsqueeze(1) * (1 + YOUNG / (moments.rows.view(-1, 1, 1) + 1))


def after_block(sizes: Sizes, sensors: Sensors, rows: Rows) -> Sensors:
    x, counted = rows.signals[..., : sizes.dx], rows.taught > 0
    steps = rows.step.abs()
    return sensors._replace(
        spikes=sensors.spikes * (-rows.length / SPIKE_MEMORY).exp(),
        finest=torch.where(steps > 0, steps, torch.inf).amin(2).minimum(sensors.finest),
        lowest=torch.where(counted, x, torch.inf).amin(2).minimum(sensors.lowest),
        highest=torch.where(counted, x, -torch.inf).amax(2).maximum(sensors.highest),
    )


def screen(
    sizes: Sizes, fit: Fit, moments: Moments, modelled: Tensor, raw: Screened, x_next: Tensor
) -> Screened:
    """Judge the reading `x_next`. `raw` takes it as it is, and holds the sensors of a round ago.

    The fit predicts for the learners that are `modelled`. For the others x is taken to stay.
    """
    dx, was = sizes.dx, raw.sensors
    x, absent = raw.past.signals[..., :dx], x_next.isnan()
    modelled = modelled.view(-1, 1, 1) & ~was.blind
    change = raw.row[..., -dx:]
    predicted = torch.where(modelled, change - raw.error, 0.0)
    innovation = change - predicted

    repeat = (x_next == was.reading) & (was.seen > 0)
    run = torch.where(absent, was.run, (was.run + 1) * repeat)
    lately = raw.past.changes.unflatten(-1, (-1, sizes.signals))[:, :, :2, :dx].abs().amax(2)
    step = torch.where(repeat & (run == 1), lately.maximum(was.step.abs()), was.step)
    fine = step.abs().minimum(deviation(fit, moments)) > COARSE * was.finest.maximum(
        FINEST * was.reading.abs()
    )
    # At the end of its range a sensor still tells which side the plant is on.
    inside = (x_next > was.lowest) & (x_next < was.highest)
    patience = torch.where(modelled, was.cadence, OUTAGE - 1)  # a new sensor may prove to be slow
    held = repeat & (torch.where(inside, fine, was.rejected > 0) | (run <= patience))

    # With no model, what x has done so far says nothing of its answer to a far larger move.
    moves = slice(sizes.signals + dx, sizes.signals + sizes.dz)
    novel = (
        raw.row[..., 1:][..., moves].square() > WILD**2 * moments.mean_squares[..., 1:][..., moves]
    )
    typical = FIRST_MOVES * moments.mean_squares[..., -dx:].sqrt() * ~novel.any(-1, keepdim=True)
    gate = WILD * torch.where(modelled, deviation(fit, moments), typical) * (1 + was.age)
    wild = (innovation.abs() > gate + STRONGER * predicted.abs()) & (gate > 0) & ~absent & ~repeat
    borne_out = wild & ((was.rejected > 0) | (was.believing > 0))
    rejected = wild & ~borne_out.any(-1, keepdim=True) & ~was.blind
    replaced = absent | held | rejected
    reported = ~absent & ~repeat

    found, covariance = _filter(sizes, fit, modelled, was, innovation, ~replaced)
    change = torch.where(replaced, predicted + found[..., sizes.features :], change)
    level, lags = found[..., : sizes.signals], found[..., sizes.signals : sizes.features]
    past = Past(raw.past.signals + level, raw.past.known, raw.past.changes + lags)

    silent = replaced.all(-1, keepdim=True)
    total = was.pending + torch.cat([raw.row[..., :-dx], change], -1)
    censored = (repeat & fine & ~held).any(-1, keepdim=True)
    guessed = (rejected & ~modelled).any(-1, keepdim=True)  # which would teach that x had stayed
    row = total / total[..., :1] * ~(silent | censored | guessed | was.blind)
    # A jump by a full turn may be an angle that wraps, which no linear model follows.
    turns = innovation.abs().unsqueeze(-1) / innovation.new_tensor(FULL_TURNS)
    wrapped = wild & ((turns - 1).abs() < NEARLY_A_TURN).any(-1)
    believing = (was.believing - 1).maximum(BELIEVING * borne_out)
    sensors = was._replace(
        reading=torch.where(absent, was.reading, x_next),
        estimate=torch.where(replaced, x + change, x_next),
        step=torch.where(reported, x_next - torch.where(was.seen > 0, was.reading, x), step),
        seen=torch.ones_like(was.seen),
        age=(was.age + 1) * replaced,
        rejected=torch.where(reported, rejected, was.rejected),
        believing=believing,
        run=run,
        gap=torch.where(reported, was.run.maximum(was.age).clamp(max=OUTAGE), was.gap),
        cadence=torch.where(
            reported, was.run * (was.run == was.gap) * (was.run < OUTAGE), was.cadence
        ),
        spikes=was.spikes + ((was.rejected > 0) & reported & ~wild & (was.run == 0) | wrapped),
        pending=total * (silent & ~was.blind),
        covariance=covariance,
    )
    error = torch.where(modelled, change - predicted, raw.error * ~replaced)
    return Screened(sensors, past, row, error)


def _filter(
    sizes: Sizes, fit: Fit, modelled: Tensor, was: Sensors, innovation: Tensor, read: Tensor
) -> tuple[Tensor, Tensor]:
    """The corrections to (the features, x_next), and the filter's covariance."""
    found = innovation.new_zeros(*read.shape[:2], sizes.features + sizes.dx)
    plants = (~read | (was.age + was.gap > 0)).any(-1).nonzero(as_tuple=True)
    if not len(plants[0]):
        return found, was.covariance
    usable = modelled[plants].unsqueeze(-1)
    noise = fit.noise[plants[0]]
    noise = torch.where(usable, noise, torch.ones_like(diagonal(noise)).diag_embed())
    coefficients = fit.coefficients[plants[0]] * usable
    known = was.covariance[plants], innovation[plants], read[plants]
    features, x_next, covariance = kalman.correct(sizes, coefficients, noise, *known)
    settled = (read & (was.age == 0))[plants].all(-1).view(-1, 1, 1)  # the rest is about the past
    return (
        found.index_put(plants, torch.cat([features, x_next], -1)),
        was.covariance.index_put(plants, covariance * ~settled),
    )
