"""The integrated Brier score of survival curves, with weights for censoring."""

import numpy as np
from scipy.integrate import trapezoid

from ebpredict._censoring.kaplan_meier import KaplanMeier
from ebpredict._data.targets.times import FollowUp
from ebpredict._numerics.arrays import Floats, reciprocal
from ebpredict._numerics.weighted import quantiles


def times_to_score(
    given: Floats | None, follow_up: FollowUp, weights: Floats, last: float
) -> Floats:
    """By default the deciles of the events, within these rows' follow-up and the model's `last`."""
    curve, events = KaplanMeier.of(follow_up, weights), follow_up.events & (weights > 0)
    if given is None and not events.any():
        raise ValueError("These rows have no events to set the times by. Give the scorer times.")
    times = given
    if times is None:
        deciles = (np.arange(1, 10) / 10).tolist()
        times = quantiles(follow_up.times[None, events], weights[events], deciles)[:, 0]
    known = (times <= last) & (curve.uncensored()[curve.steps(times)] > 0)
    if not (known.any() if given is None else known.all()):
        raise ValueError(
            f"The time {times[~known][0]:g} cannot be scored: the training rows are followed up to "
            f"{last:g}, and the scored rows up to {curve.times[-1]:g}. Give earlier times."
        )
    return np.unique(times[known])


def integrated_brier(said: Floats, times: Floats, follow_up: FollowUp, weights: Floats) -> float:
    """The mean over the span of the times, which ascend, or the score at the only one."""
    curve, ends = KaplanMeier.of(follow_up, weights), follow_up.times
    inflations = reciprocal(curve.uncensored())
    # An event is seen if its row was uncensored until just before it.
    of_events = follow_up.events * inflations[np.searchsorted(curve.times, ends)]
    survivors = (1 - said) ** 2 * inflations[curve.steps(times)]
    losses = np.where(ends[:, None] > times, survivors, said**2 * of_events[:, None])
    scores = weights @ losses / weights.sum()
    return float(trapezoid(scores, times) / np.ptp(times) if len(times) > 1 else scores[0])
