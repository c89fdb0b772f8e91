"""The lasso pilot: a first estimate of the noise, and a place for the chains to start."""

from dataclasses import dataclass

import numpy as np

from ebpredict._model.design import Design
from ebpredict._model.weights import RSS_FLOOR
from ebpredict._numerics.arrays import Ints
from ebpredict._numerics.lasso import TIE, Knot, lasso_path

MAX_ACTIVE_SHARE = 0.75


@dataclass(frozen=True)
class Pilot:
    """The point of the lasso path with the least generalised cross-validation error."""

    gcv_variance: float  # m RSS / (m - df)²
    residual_variance: float  # RSS / (m - df)
    active: Ints
    last_active: Ints  # where the path was left, which can hold signals that `active` lacks


def fit_pilot(design: Design) -> Pilot:
    """Follow the lasso path until it is too large, or plainly past its best point."""
    m = design.dof
    best = last = Knot(np.empty(0, dtype=np.int64), float(design.response @ design.response))

    def gcv(knot: Knot) -> float:
        return m * max(knot.rss, RSS_FLOOR) / (m - len(knot.active)) ** 2

    # Three standard errors of a variance estimate. This spares most of the path when m is large.
    past_best = np.exp(3 * np.sqrt(2 / m))
    for last in lasso_path(design.columns, design.response, int(MAX_ACTIVE_SHARE * m + TIE)):
        if gcv(last) < gcv(best) * (1 - TIE):
            best = last
        elif gcv(last) > gcv(best) * past_best:
            break
    variance = gcv(best)
    return Pilot(variance, variance * (1 - len(best.active) / m), best.active, last.active)
