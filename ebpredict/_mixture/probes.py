"""Linear functions of the coefficients, in the coordinates of the design.

The mean response of a new row is one such function, and so is a single coefficient. Turning both
into probes lets one piece of code serve predictions and coefficients.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ebpredict._model.design import Units
from ebpredict._numerics.arrays import Floats, Ints, Matrix, dense, unsparse


class Probes(NamedTuple):
    fixed: Floats  # (probes, 1 + forced): along the intercept and the forced axes
    free: Matrix  # (probes, design columns), dense or sparse

    def take(self, block: slice) -> "Probes":
        return Probes(self.fixed[block], self.free[block])


def fixed_coefs(units: Units) -> Floats:
    """The posterior mean along the fixed coordinates; centring took care of the intercept's."""
    return np.append(0.0, units.forced_scores)


def row_probes(units: Units, X: Matrix) -> Probes:
    """The mean responses of the rows of X, less `y_centre`."""
    forced = (dense(X[:, units.forced]) - units.forced_centres) @ units.forced_inverse
    free = np.zeros((X.shape[0], len(units.centres)))
    free[:, : len(units.features)] = unsparse(X[:, units.features])
    free -= units.centres
    free /= units.scales
    if len(units.forced):
        free -= forced @ units.loadings
    return Probes(np.column_stack([np.full(len(free), units.intercept_norm), forced]), free)


def coef_probes(units: Units) -> tuple[Ints, Probes, Floats]:
    """The features whose coefficient can be non-zero, a probe for each, and its unit.

    The probes have no units of their own, so that squaring them cannot overflow.
    """
    (n_forced, n_columns), n_free = units.loadings.shape, len(units.features)
    forced_units = np.abs(units.forced_inverse).max(axis=1, initial=0.0)
    forced = units.forced_inverse / forced_units[:, None]
    fixed = np.zeros((n_forced + n_free, 1 + n_forced))
    fixed[:n_forced, 1:] = forced
    own = sparse.csr_array((np.ones(n_free), np.diag_indices(n_free)), (n_free, n_columns))
    free = sparse.vstack([sparse.csr_array(-forced @ units.loadings), own])
    return (
        np.concatenate([units.forced, units.features]),
        Probes(fixed, sparse.csr_array(free)),
        units.y_scale * np.concatenate([forced_units, 1.0 / units.scales[:n_free]]),
    )
