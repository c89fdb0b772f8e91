"""The ridge term at its most probable level alone, for brief fits to many rows.

With many rows, the levels that remain probable predict alike. One level needs only a Cholesky
factor L of V, at a thirtieth of the cost of the eigenvectors that serve all the levels.
"""

from collections.abc import Callable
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
    design: Design, gram: Floats, tabulate: Callable[[RidgeLevels], LogPosterior], pilot: Pilot
) -> tuple[Design, RidgeLevels]:
    """Return the design whitened for the best level, and a grid of that one level.

    `gram` is XX', and `tabulate` gives the log posterior for a grid. Each level is judged by its
    most probable configuration among those that hold the pilot's features of largest coefficient.
    """
    grid, knot = RidgeLevels.over(design, np.empty(0)), pilot.knots[pilot.best]
    most = tabulate(RidgeLevels.none(design)).max_size
    order = knot.active[np.argsort(-np.abs(knot.coefs), kind="stable")][:most]
    vectors = np.vstack([design.columns.take(order), design.response]).T

    def evidence(level: int, whitened: Floats, log_determinant: float) -> float:
        parts = np.asarray(np.linalg.qr(whitened, "r"))[:, -1]
        rss = np.cumsum(parts[::-1] ** 2)[::-1]
        # The tables' constant depends on their first level, so that is the same for all.
        pair = _evened(grid, [0, level], log_determinant, len(gram))
        return float(tabulate(pair).of_nested(order, rss, 1).max())

    level, factor = best_factor(gram, grid.ridges, vectors, evidence)
    log_determinant = 2 * np.log(factor.diagonal()).sum(dtype=float)
    levels = _evened(grid, [level], log_determinant, len(gram))
    # On the rows X L'⁻¹ √v, V is v times the identity.
    rotation = linalg.get_lapack_funcs("trtri", (factor,))(factor, lower=1, overwrite_c=1)[0].T
    rotation *= np.sqrt(levels.row_variances[0, 0])
    later = Deferred(design.columns, rotation)
    response = frozen(later.rotated(design.response))
    return replace(design, columns=later.as_columns(), response=response), levels


def _evened(
    grid: RidgeLevels, chosen: list[int], log_determinant: float, n_rows: int
) -> RidgeLevels:
    """Return some levels, with equal eigenvalues that give the last one's V this determinant."""
    ridges = grid.ridges[chosen]
    eigenvalue = np.expm1(log_determinant / n_rows) / (ridges[-1] or 1.0)
    return RidgeLevels(ridges, grid.log_priors[chosen], np.full(n_rows, eigenvalue))
