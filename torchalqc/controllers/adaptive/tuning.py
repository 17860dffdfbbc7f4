"""The constants that set how strongly each of the default's mechanisms acts.

None has a unit. The ablation changes them through a subclass that has another `_tuning`. Those that
only say how one mechanism works inside, such as a window's length, stand at the top of its module.
"""

from typing import NamedTuple


class Tuning(NamedTuple):
    # Limiting the harm (safety/)

    # The first radius of the trust region, over the size of the last probes. It is small, since the
    # model has seen no larger actions. The second pair is for a `history`, where harm may be slow
    # to show. The second of each pair is for a loop in which a gain or a fallback is doing the job.
    first_radii: tuple[tuple[float, float], ...] = ((3.0, 2.0), (1.0, 0.4))
    # The cost that may be paid, over the baseline's. It leaves room for the error of that estimate.
    allowed_cost: float = 1.4
    # The share of its way to a limit that the baseline may go, before the region shrinks toward it
    near_limit: float = 0.3
    # Times the usual cost to go, for an alarm. Normal noise reaches it under one round in 1,000.
    alarm: float = 12.0
    # Deviations from its prediction, from which a reading is rejected. Noise seldom reaches it.
    wild_reading: float = 8.0

    # Exploring (exploration/)

    # The share of the optimal amount of probing that is played. Changes of the gain explore too.
    exploration: float = 0.55
    # The most that probes may add to the cost: in one round, and on average. The average bounds the
    # harm where there is nothing to learn.
    probe_round_cost: float = 0.3
    probe_mean_cost: float = 0.018
    # On top of that, they may spend this share of what learning is saving.
    reinvested: float = 0.15
    # Probes of an action that has shown no effect may spend this share of what it costs that the
    # plant is far from its target.
    stake_share: float = 0.1
    # The most signals of a plant that is watched for running away. A larger one has no rows for a
    # fit until the warm-up is over anyway, and among its many states some seem to grow by chance.
    runaway_signals: int = 10

    # Learning the plant (model/)

    # The weight of the prior that most entries of (A − I, B) are small
    sparsity_prior: float = 1.0
    # The plant is assumed to rest where the cost is least, until that is refuted, if that lies
    # within so many deviations of the data's mean. Further out the test would pass anything.
    resting_within: float = 4.0
    # The χ² from which noise is coloured. White noise passes it once in 10⁶ fits.
    coloured: float = 45.0
    # A direction is redundant if the measurements vary along it by less than this share of their
    # noise. Against their own variance, a plant that had diverged would seem to have only one.
    redundant: float = 1e-4
    # The log Bayes factor from which a model of the `history` has levels, and not only changes
    decisive_levels: float = 10.0
    # With no `history`, dead time is sought if the sensors report in this share of the rounds. The
    # rows of a slower one are means over its gaps, which would look like dead time.
    reporting: float = 0.6

    # Noticing change (model/)

    # The mean squared error of the last few rounds, in deviations, from which hypotheses are
    # weighed
    surprising: float = 4.0
    # The log odds from which a hypothesis is acted on
    decisive_change: float = 3.0
    # The relative change in the actions' effect that is acted on. A smaller one does little harm,
    # is easily mistaken, and is left to the regression.
    least_change: float = 0.6
    # The log odds against noise passing for a small load. A false one is dear, since a plant that
    # is hard to steer needs a large action to answer it.
    # With a `history`, or in a frozen policy, the odds are lower: no refit takes up a load that is
    # missed, so it leaves a steady error.
    drift_odds: tuple[float, float] = (8.0, 3.0)
    # The rounds after which a sensor that is out is estimated from the others
    lost_after: float = 1.0

    # Choosing the gain (policy/design.py)

    # The weight on the error of a fit of the `history`, over the cost of a round's noise. It would
    # be 1 for independent errors, but a window's is much the same in every round, so it adds up.
    caution: float = 2.0
    # The t² up to which an action may well do nothing, so that K0 is kept for it
    unproven: float = 4.0
    # The standard errors of the fit by which a gain must beat K0
    convincing: float = 1.0
    # A gain whose cost has a larger relative standard error than this may well be unstable.
    risk: float = 0.5
    # The gain is designed again once a coordinate of the cost weighs so many times more, or less,
    # than it was designed for. Weights that rise are the more urgent.
    stale_weights: tuple[float, float] = (4.0, 8.0)

    # The experts (policy/)

    # The most that M may add to a round's cost under white noise: enough for weights that swing
    # tenfold
    policy_cost: float = 0.5
    # The same for chasing the exploration bonus
    bonus_cost: float = 0.05
    # The deviations by which an action may aim past a limit, to stay there despite noise
    overdrive: float = 3.0
    # Damping lets a step on a kinked cost go so many spans, where a span is the width over which
    # the cost is read joined with the data's deviation. Three converge quickly and overshoot
    # little.
    kink_reach: float = 3.0
    # The longest step of an expert's target, in spans
    longest_step: float = 8.0
    # The steps of evidence that it takes to move the answer to a context signal
    context_prior: float = 1.0
