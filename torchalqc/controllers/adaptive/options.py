"""What the user knows of the plant, checked and held as tensors."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._checks import integer, positive, real_tensor
from ..base import UNLIMITED, Given
from ..learner import require_usable
from .sizes import Sizes

RATES = (1 / 1000, 1 / 130, 1 / 20, 1 / 4)  # so the experts remember about so many rounds of costs
MOST_EXPERTS = 64
DEFAULTS: dict[str, Any] = {
    "missing": "raise",
    "optimism": 1.0,
    "probe_scale": 1.0,
} | dict.fromkeys(
    (
        "gain",
        "limits",
        "initial_action",
        "move_weight",
        "rate_limits",
        "probe_limits",
        "horizon",
        "half_life",
        "rates",
    )
)
FIELDS = {
    "limits": ("low", "high"),
    "missing": ("predicts",),
}  # where they differ from the argument


class Options(NamedTuple):
    """Each leads with (learners,). One that is not given has a value that does nothing."""

    gain: Tensor  # (du, dx): K0
    low: Tensor  # (1, du), as are the next five
    high: Tensor
    initial_action: Tensor
    move_weight: Tensor
    rate_limits: Tensor
    probe_limits: Tensor
    horizon: Tensor  # (): 0 if unknown
    half_life: Tensor
    optimism: Tensor
    rates: Tensor  # (experts,): at which they forget the costs, the slowest first
    probe_scale: Tensor
    predicts: Tensor  # (): a NaN is a missing reading

    @property
    def has_gain(self) -> Tensor:
        return self.gain.flatten(1).any(-1)

    @property
    def starts_at_limit(self) -> Tensor:
        beyond = (self.initial_action <= self.low) | (self.initial_action >= self.high)
        return beyond & ~self.has_gain.view(-1, 1, 1)


def checked_rates(rates: Any) -> Tensor:
    tensor = real_tensor("rates", RATES if rates is None else rates)
    if tensor.ndim != 1 or not 1 <= len(tensor) <= MOST_EXPERTS:
        raise ValueError(
            f"rates must be a list of 1 to {MOST_EXPERTS} numbers, one for each expert, "
            f"got {rates!r:.60}"
        )
    if not ((tensor >= 0) & (tensor <= 1)).all():
        raise ValueError(f"rates must be from 0 to 1, got {rates!r:.60}")
    return tensor.sort().values


def for_each_action(name: str, value: Any, du: int, batch: int | None) -> Tensor:
    """A number, or one for each action, perhaps for each member too: as (batch or 1, du)."""
    tensor = real_tensor(name, value)
    if du == 1 and tensor.shape == (batch,):
        tensor = tensor.unsqueeze(-1)
    shapes = [(du,)] if batch is None else [(du,), (batch, du)]
    if tensor.ndim and tensor.shape not in shapes:
        raise ValueError(
            f"{name} must be a number or have shape {' or '.join(map(str, shapes))}, "
            f"got {tuple(tensor.shape)}"
        )
    return tensor.expand(batch or 1, du).clone()


def fields_of(given: dict[str, Any]) -> list[str]:
    """The options that the user has set. The number of experts is the checkpoint's to say."""
    names = [name for name, value in given.items() if value is not DEFAULTS[name]]
    names = [
        name for name in names if name != "rates" and (name != "missing" or given[name] != "raise")
    ]
    return [field for name in names for field in FIELDS.get(name, (name,))]


def default_options(sizes: Sizes) -> Options:
    rates = RATES if sizes.experts == len(RATES) else (0.0,) * sizes.experts
    return checked_options(sizes, sizes.learners, DEFAULTS | {"rates": rates})


def checked_options(sizes: Sizes, batch: int | None, given: dict[str, Any]) -> Options:
    """`given` has the constructor's arguments by name."""
    du = sizes.du
    known = Given(sizes.dx, du, given["gain"], given["limits"], batch)

    def actions(name: str, default: Any) -> Tensor:
        return for_each_action(name, default if given[name] is None else given[name], du, batch)

    def number(value: float) -> Tensor:
        return torch.full((batch or 1,), value, dtype=torch.float64, device="cpu")

    low = torch.where(known.low > -UNLIMITED, known.low, -torch.inf)
    high = torch.where(known.high < UNLIMITED, known.high, torch.inf)
    exclude_zero = (high - low).isfinite() & ((low > 0) | (high < 0))
    middle = torch.where(exclude_zero & (given["gain"] is None), low / 2 + high / 2, 0.0)
    initial_action = actions("initial_action", middle if batch else middle[0])
    require_usable("initial_action", initial_action)

    move_weight = actions("move_weight", 0.0)
    require_usable("move_weight", move_weight)
    if (move_weight < 0).any():
        raise ValueError("move_weight must not be negative, or the cost is not convex")

    rate_limits = actions("rate_limits", torch.inf)
    if not (rate_limits > 0).all():
        raise ValueError(
            "rate_limits must be positive: the most that each action may change in a round, "
            f"either way, or inf for no limit. Got {given['rate_limits']!r:.60}"
        )

    probe_limits = actions("probe_limits", torch.inf)
    if not (probe_limits >= 0).all():
        raise ValueError(
            "probe_limits must not be negative: the most that a probe may add to each action, "
            f"either way, or inf for no limit. Got {given['probe_limits']!r:.60}"
        )

    if not isinstance(given["missing"], str) or given["missing"] not in ("raise", "predict"):
        raise ValueError(f'missing must be "raise" or "predict", got {given["missing"]!r:.60}')

    horizon, half_life = given["horizon"], given["half_life"]
    shortest = 2 * (1 + sizes.signals + sizes.dx)  # or the fit would have fewer rows than unknowns
    if half_life is not None and positive("half_life", half_life) < shortest:
        raise ValueError(f"half_life must be at least {shortest} rounds to fit this model")
    return Options(
        gain=known.gain,
        low=low.unsqueeze(1),
        high=high.unsqueeze(1),
        initial_action=initial_action.unsqueeze(1),
        move_weight=move_weight.unsqueeze(1),
        rate_limits=rate_limits.unsqueeze(1),
        probe_limits=probe_limits.unsqueeze(1),
        horizon=number(0 if horizon is None else integer("horizon", horizon)),
        half_life=number(torch.inf if half_life is None else float(half_life)),
        optimism=number(positive("optimism", given["optimism"], or_zero=True)),
        rates=checked_rates(given["rates"]).expand(batch or 1, -1),
        probe_scale=number(positive("probe_scale", given["probe_scale"], or_zero=True)),
        predicts=number(given["missing"] == "predict").bool(),
    )
