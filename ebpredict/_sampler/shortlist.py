"""A shortlist of candidates, which makes a brief fit to large data faster.

Only the listed columns can be selected, but every column stays in the ridge term.
"""

from dataclasses import replace

import numpy as np

from ebpredict._model.log_posterior import LogPosterior
from ebpredict._model.pilot import Pilot
from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._numerics.columns import AnyColumns

_BEST_ALONE = 400


def shortlist(
    columns: AnyColumns,
    response: Floats,
    row_weights: Floats,
    log_posterior: LogPosterior,
    pilot: Pilot,
) -> Ints:
    """Return the lasso's columns, and those with the most evidence when added alone.

    That evidence is measured at the ridge level that is most probable with no features.
    """
    rss = row_weights @ response**2
    level = int(np.argmax(log_posterior.fit_terms(0, rss, np.arange(len(rss)))))
    squares = columns.times(row_weights[level] * response) ** 2
    log_odds = 0.5 * squares / (squares.mean() or 1.0) + log_posterior.log_prior_weights
    best = np.argsort(-log_odds.round(6), kind="stable")[:_BEST_ALONE]
    return np.unique(np.concatenate([best, pilot.active, pilot.last_active]))


def among(listed: Ints, log_posterior: LogPosterior, pilot: Pilot) -> tuple[LogPosterior, Pilot]:
    """Restrict the log posterior and the pilot to the `listed` columns, renumbered from 0.

    A configuration keeps the unnormalised probability that it has among all the columns.
    """
    own = log_posterior._replace(
        log_prior_weights=log_posterior.log_prior_weights[listed],
        n_features=len(listed),
        max_size=min(log_posterior.max_size, len(listed)),
    )
    ends = [pilot.best, -1]
    knots = [pilot.knots[end] for end in ends]
    knots = [knot._replace(active=np.searchsorted(listed, knot.active)) for knot in knots]
    return own, replace(pilot, knots=knots, errors=pilot.errors[ends], best=0)
