"""The lasso pilot, which gives a first estimate of the noise variance and the chains' starts."""

from dataclasses import dataclass
from itertools import chain

import numpy as np

from ebpredict._design.design import Design
from ebpredict._model.log_posterior import RSS_FLOOR
from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._numerics.lasso import TIE, Knot, lasso_path

MAX_ACTIVE_SHARE = 0.75
# Each knot costs rows × size. So once there are over _LONG active columns, the path stops unless
# its last _STRETCH knots have lowered the error by a standard error.
_LONG, _STRETCH = 400, 100


@dataclass(frozen=True)
class Pilot:
    """The lasso path, and its point with the least generalised cross-validation error."""

    knots: list[Knot]
    errors: Floats  # at each knot: m RSS / (m - df)²
    best: int
    dof: float

    @classmethod
    def unused(cls) -> "Pilot":
        """Return a placeholder for fits whose posterior does not depend on the pilot."""
        return cls([Knot(np.empty(0, dtype=np.int64), np.empty(0), 1.0)], np.ones(1), 0, 1.0)

    @property
    def active(self) -> Ints:
        return self.knots[self.best].active

    @property
    def last_active(self) -> Ints:
        """Return the last knot's active columns, which can hold signals that `active` lacks."""
        return self.knots[-1].active

    @property
    def gcv_variance(self) -> float:
        return float(self.errors[self.best])

    @property
    def residual_variance(self) -> float:
        """Return RSS / (m - df) at the best point."""
        return self.gcv_variance * (1 - len(self.active) / self.dof)


def fit_pilot(design: Design) -> Pilot:
    """Follow the lasso path until it is too large, or plainly past its best point."""
    m, best = design.dof, 0
    empty = Knot(np.empty(0, dtype=np.int64), np.empty(0), float(design.response @ design.response))
    path = lasso_path(design.columns, design.response, int(MAX_ACTIVE_SHARE * m + TIE))
    # Three standard errors of a variance estimate. This spares most of the path when m is large.
    past_best = np.exp(3 * np.sqrt(2 / m))
    knots, errors = [], []
    for knot in chain([empty], path):
        knots.append(knot)
        errors.append(m * max(knot.rss, RSS_FLOOR) / (m - len(knot.active)) ** 2)
        if errors[-1] < errors[best] * (1 - TIE):
            best = len(errors) - 1
        elif errors[-1] > errors[best] * past_best:
            break
        if len(knot.active) > _LONG and errors[-1] > errors[-_STRETCH] / past_best ** (1 / 3):
            break
    return Pilot(knots, np.array(errors), best, m)
