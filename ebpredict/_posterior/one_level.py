"""The ridge term at its most probable level alone, for brief fits to many rows.

Many rows leave little doubt about the level. One level needs only a Cholesky factor L of V, at a
thirtieth of the cost of the eigenvectors that serve all the levels.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from ebpredict._design.design import Design
from ebpredict._model.log_posterior import LogPosterior
from ebpredict._model.pilot import Pilot
from ebpredict._model.ridge import RidgeLevels
from ebpredict._numerics.arrays import Floats
from ebpredict._numerics.compile import frozen
from ebpredict._numerics.deferred import Deferred
from ebpredict._numerics.shifted import best_factor


def at_best_level(
    design: Design, gram: Floats, log_posterior: LogPosterior, pilot: Pilot
) -> tuple[Design, RidgeLevels]:
    """Return the design whitened for the best level, and a grid of that one level.

    `gram` is XX', and `log_posterior` has no ridge term. Each level is judged by its most probable
    configuration among those that hold the pilot's features of largest coefficient.
    """
    grid, knot = RidgeLevels.over(design, np.empty(0)), pilot.knots[pilot.best]
    order = knot.active[np.argsort(-np.abs(knot.coefs), kind="stable")][: log_posterior.max_size]
    vectors = np.vstack([design.columns.take(order), design.response]).T

    def evidence(level: int, whitened: Floats, log_determinant: float) -> float:
        parts = np.asarray(np.linalg.qr(whitened, "r"))[:, -1]
        rss = np.cumsum(parts[::-1] ** 2)[::-1]
        best = log_posterior.of_nested(order, rss).max()
        return float(best + grid.log_priors[level] - 0.5 * log_posterior.alpha * log_determinant)

    level, factor = best_factor(gram, grid.ridges, vectors, evidence)
    # On the rows X L'⁻¹ √v, V is v times the identity. This v keeps its determinant.
    variance, ridge = np.exp(2 * np.log(factor.diagonal()).mean(dtype=float)), grid.ridges[level]
    rotation = linalg.get_lapack_funcs("trtri", (factor,))(factor, lower=1, overwrite_c=1)[0].T
    rotation *= np.sqrt(variance)
    later = Deferred(design.columns, rotation)
    response = frozen(later.rotated(design.response))
    eigenvalues = np.full(len(response), (variance - 1) / (ridge or 1.0))
    whitened = replace(design, columns=later.as_columns(), response=response)
    return whitened, RidgeLevels(np.array([ridge]), np.zeros(1), eigenvalues)
