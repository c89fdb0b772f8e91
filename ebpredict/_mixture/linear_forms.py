"""Linear functions of the coefficients, in the coordinates of the design.

The mean response of a new row is one such function, and so is a single coefficient. Turning both
into probes lets one piece of code serve predictions and coefficients.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ebpredict._design.design import Scaling
from ebpredict._numerics.arrays import Floats, Ints, Matrix, dense, unsparse


class LinearForms(NamedTuple):
    fixed: Floats  # (probes, 1 + forced): along the intercept and the forced axes
    free: Matrix  # (probes, design columns), dense or sparse

    def take(self, block: slice) -> "LinearForms":
        return LinearForms(self.fixed[block], self.free[block])


def fixed_coefs(scaling: Scaling) -> Floats:
    """The posterior mean along the fixed coordinates; centring took care of the intercept's."""
    return np.append(0.0, scaling.forced_scores)


def forms_of_rows(scaling: Scaling, X: Matrix) -> LinearForms:
    """The mean responses of the rows of X, less `y_centre`."""
    forced = (dense(X[:, scaling.forced]) - scaling.forced_centres) @ scaling.forced_inverse
    free = np.zeros((X.shape[0], len(scaling.centres)))
    free[:, : len(scaling.features)] = unsparse(X[:, scaling.features])
    free -= scaling.centres
    free /= scaling.scales
    if len(scaling.forced):
        free -= forced @ scaling.loadings
    return LinearForms(np.column_stack([np.full(len(free), scaling.intercept_norm), forced]), free)


def forms_of_coefs(scaling: Scaling) -> tuple[Ints, LinearForms, Floats]:
    """The features whose coefficient can be non-zero, a probe for each, and its unit.

    The probes have no units of their own, so that squaring them cannot overflow.
    """
    (n_forced, n_columns), n_free = scaling.loadings.shape, len(scaling.features)
    forced_units = np.abs(scaling.forced_inverse).max(axis=1, initial=0.0)
    forced = scaling.forced_inverse / forced_units[:, None]
    fixed = np.zeros((n_forced + n_free, 1 + n_forced))
    fixed[:n_forced, 1:] = forced
    own = sparse.csr_array((np.ones(n_free), np.diag_indices(n_free)), (n_free, n_columns))
    free = sparse.vstack([sparse.csr_array(-forced @ scaling.loadings), own])
    return (
        np.concatenate([scaling.forced, scaling.features]),
        LinearForms(fixed, sparse.csr_array(free)),
        scaling.y_scale * np.concatenate([forced_units, 1.0 / scaling.scales[:n_free]]),
    )
