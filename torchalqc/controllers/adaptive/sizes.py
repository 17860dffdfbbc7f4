"""The sizes of a controller, and the layout of its features."""

from typing import Any, NamedTuple

from ..._checks import integer

BLOCK = 32  # rounds at most between two steps of learning
WATCH = 2  # rounds in the first block, which has no probes
MAX_MEMORY, MAX_HISTORY = 64, 256
EXACT_LAGS = 30  # which span a dead time of 25 rounds and the start of the response
SLOW_BINS = (4, 12, 36)  # rounds in the averages that follow them, for lags of hundreds
# How many features the lags may add, with no `history` and with "auto". A refit's time goes as the
# cube of that, so a plant with many signals gets fewer lags.
SPARE_FEATURES, AUTOMATIC_FEATURES = 60, 200
FEWEST_LAGS = 2
# Copies whose rounds teach the model. More would cost time, and make it no better to speak of.
MOST_TEACHERS = 512
# With more copies than this, each may hold only a few rounds, and a small filter.
HUGE_FLEET, SHORT_BLOCK = 16384, 8
MOST_FEATURES = 1500  # with a `history`, at which a refit takes several seconds


class Sizes(NamedTuple):
    """The signals of a round are (x, u, context), and z is their first two.

    The features are the signals, followed by their change at each lag, the newest first.

    Attributes:
        bins: How many rounds each lag averages over. It is 1 but for the last few.
        has_history: The user has said that x is not the whole state.
        expects_lags: And has given no gain, so every lag is used, and levels only if decisive.
    """

    learners: int
    copies: int
    dx: int
    du: int
    dc: int
    memory: int
    experts: int
    bins: tuple[int, ...]
    has_history: bool
    expects_lags: bool

    @property
    def dz(self) -> int:
        return self.dx + self.du

    @property
    def signals(self) -> int:
        return self.dx + self.du + self.dc

    @property
    def spacing(self) -> int:
        """Every so-manyth copy teaches the model."""
        return -(-self.copies // MOST_TEACHERS)

    @property
    def teachers(self) -> int:
        return -(-self.copies // self.spacing)

    @property
    def longest_block(self) -> int:
        return SHORT_BLOCK if self.copies > HUGE_FLEET else BLOCK

    @property
    def filtered(self) -> int:
        """How many lags the Kalman filter corrects."""
        return 1 if self.copies > HUGE_FLEET else self.lags

    @property
    def lags(self) -> int:
        return len(self.bins)

    @property
    def features(self) -> int:
        return self.features_at(self.lags)

    @property
    def width(self) -> int:
        """Of a row of the regression: 1, the features, and the change of x."""
        return 1 + self.features + self.dx

    def features_at(self, order: int) -> int:
        """How many there are in a model that uses only the first `order` lags."""
        return (1 + order) * self.signals


def require_a_quick_refit(sizes: Sizes) -> None:
    if sizes.has_history and sizes.features > MOST_FEATURES:
        longest = MOST_FEATURES // sizes.signals - 1
        advice = f"history={longest} would fit" if longest > 0 else "use fewer signals"
        raise ValueError(
            f"history would make a model of {sizes.features:,} features, and the limit is "
            f"{MOST_FEATURES:,}, since a refit's time goes as the cube of that: {advice}"
        )


def lag_bins(history: Any, signals: int) -> tuple[int, ...]:
    if history is None:
        return (1,) * min(max(SPARE_FEATURES // signals, FEWEST_LAGS), EXACT_LAGS)
    if not isinstance(history, str):
        return (1,) * integer("history", history, most=MAX_HISTORY)
    if history != "auto":
        raise ValueError(f'history must be None, "auto" or a number of rounds, got {history!r:.60}')
    exact = min(max(AUTOMATIC_FEATURES // signals - len(SLOW_BINS), FEWEST_LAGS), EXACT_LAGS)
    return (1,) * exact + SLOW_BINS
