"""A shortlist of candidates, which makes a brief fit to wide data faster.

Only the listed columns can be selected, but every column stays in the ridge term.
"""

from dataclasses import replace

import numpy as np

from ebpredict._model.log_posterior import LogPosterior
from ebpredict._model.pilot import Pilot
from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._numerics.columns import AnyColumns

_BEST_ALONE = 400


def is_worth_listing(log_posterior: LogPosterior) -> bool:
    """Return whether there are many more columns than a shortlist has, and all are features."""
    return log_posterior.n_features == len(log_posterior.log_prior_weights) > 3 * _BEST_ALONE


def shortlist(
    columns: AnyColumns,
    response: Floats,
    row_weights: Floats,
    log_posterior: LogPosterior,
    pilot: Pilot,
) -> Ints:
    """Return the lasso's columns, and those that stand out most from the ridge term.

    That is judged at the ridge level that is most probable with no features.
    """
    rss = row_weights @ response**2
    level = int(np.argmax(log_posterior.fit_terms(0, rss, np.arange(len(rss)))))
    best = best_alone(columns, row_weights[level] * response, log_posterior)
    return np.unique(np.concatenate([best, pilot.active, pilot.last_active]))


def best_alone(columns: AnyColumns, pulls: Floats, log_posterior: LogPosterior) -> Ints:
    """Return the columns x with the largest |x'V⁻¹y|, allowing for their prior weights.

    `pulls` is V⁻¹y.
    """
    squares = columns.times(pulls) ** 2
    log_odds = 0.5 * squares / (squares.mean() or 1.0) + log_posterior.log_prior_weights
    return np.argsort(-log_odds.round(6), kind="stable")[:_BEST_ALONE]


def restricted(log_posterior: LogPosterior, listed: Ints) -> LogPosterior:
    """Return the log posterior of the `listed` columns, renumbered from 0.

    A configuration keeps the unnormalised probability that it has among all the columns.
    """
    return log_posterior._replace(
        log_prior_weights=log_posterior.log_prior_weights[listed],
        n_features=len(listed),
        max_size=min(log_posterior.max_size, len(listed)),
    )


def among(listed: Ints, log_posterior: LogPosterior, pilot: Pilot) -> tuple[LogPosterior, Pilot]:
    """Restrict the log posterior and the pilot to the `listed` columns."""
    own = restricted(log_posterior, listed)
    ends = [pilot.best, -1]
    knots = [pilot.knots[end] for end in ends]
    knots = [knot._replace(active=np.searchsorted(listed, knot.active)) for knot in knots]
    return own, replace(pilot, knots=knots, errors=pilot.errors[ends], best=0)
