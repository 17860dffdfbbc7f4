"""The default controller's constants. None has a unit, so one setting serves every plant."""

from dataclasses import dataclass

REVIEW = 4  # rounds between the updates that need not happen every round


@dataclass(frozen=True)
class Tuning:
    """Costs here are shares of the expected cost of a round. benchmarks/ablation.py varies them."""

    # Experts
    rates: tuple[float, ...] = (0.3, 0.3, 0.1, 0.1)  # Newton step of each expert
    bonus_cost: float = 0.05  # the most that chasing a bonus may cost
    policy_cost: float = 0.5  # the most that a policy may add to the base gain
    select: bool = True  # let BFPL* choose; otherwise the first expert plays

    # Base gain
    move_gain: bool = True
    scepticism: float = 1.0  # scales the evidence that a change of gain needs
    anchor: bool = True  # keep the experts from undoing that scepticism
    plausible_models: int = 16
    model_spread: float = 1.0  # their distance from the fit, in standard errors

    # Probes
    exploration: float = 0.55  # information sought, relative to the estimated optimum
    foresight: float = 8.0  # rounds to explore for, as a multiple of those played
    first_outlook: float = 3000.0  # and at least this many
    probe_cost: float = 0.3  # the most that a round's probes may cost
    probe_budget: float = 0.02  # the most that they may cost on average
    reinvested: float = 0.15  # and on top, this share of what learning is saving

    # Epochs
    longest_epoch: int = 256
    curvature_window: int = 300

    prior: bool = True  # shrink the fit's small entries
    replay: bool = True  # look for coloured noise
    alarm: float = 12.0  # fall back when costs reach this multiple of the forecast
