"""The integrated Brier score, with inverse-probability-of-censoring weights."""

import numpy as np
from scipy.integrate import trapezoid

from ebpredict._censoring.kaplan_meier import KaplanMeier
from ebpredict._data.targets.times import FollowUp
from ebpredict._numerics.arrays import Floats, reciprocal
from ebpredict._numerics.weighted import quantiles


def times_to_score(
    given: Floats | None, follow_up: FollowUp, weights: Floats, last: float
) -> Floats:
    """Return the ascending times at which to compute the Brier score.

    They are the `given` ones, or else the deciles of the event times. A time can be scored only
    within the follow-up of these rows, and up to `last`, where that of the training rows ends.
    Later deciles are dropped, and a later given time is an error.
    """
    curve, events = KaplanMeier.of(follow_up, weights), follow_up.events & (weights > 0)
    if given is None and not events.any():
        raise ValueError(
            "These rows have no events, from which the default times are taken. "
            "Pass times= to the scorer."
        )
    times = given
    if times is None:
        deciles = (np.arange(1, 10) / 10).tolist()
        times = quantiles(follow_up.times[None, events], weights[events], deciles)[:, 0]
    scorable = (times <= last) & (curve.uncensored()[curve.steps(times)] > 0)
    if not (scorable.any() if given is None else scorable.all()):
        raise ValueError(
            f"The time {times[~scorable][0]:g} cannot be scored: the training rows are followed "
            f"up to {last:g}, and the scored rows up to {curve.times[-1]:g}. Give earlier times."
        )
    return np.unique(times[scorable])


def integrated_brier(
    survival: Floats, times: Floats, follow_up: FollowUp, weights: Floats
) -> float:
    """Return the Brier score averaged over the span of `times`, or at the only time.

    `survival` holds the predicted survival probabilities, with shape (rows, times). The times must
    ascend.
    """
    curve, ends = KaplanMeier.of(follow_up, weights), follow_up.times
    censoring_weights = reciprocal(curve.uncensored())
    # An event is seen if its row was uncensored until just before it.
    of_events = follow_up.events * censoring_weights[np.searchsorted(curve.times, ends)]
    survivors = (1 - survival) ** 2 * censoring_weights[curve.steps(times)]
    losses = np.where(ends[:, None] > times, survivors, survival**2 * of_events[:, None])
    scores = weights @ losses / weights.sum()
    return float(trapezoid(scores, times) / np.ptp(times) if len(times) > 1 else scores[0])
