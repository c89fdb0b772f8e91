"""Linear forms of the coefficients, in the coordinates of the design.

The mean response of a new row is one such form, and so is a single coefficient, so the same code
serves predictions and coefficients.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ebpredict._design.design import Scaling
from ebpredict._numerics.arrays import Floats, Ints, Matrix, dense, reciprocal, unsparse


class LinearForms(NamedTuple):
    """Linear forms, one to a row, each worth ``fixed @ fixed effects + free @ coefficients``."""

    fixed: Floats  # (forms, 1 + forced): on the intercept and the orthonormalised forced columns
    free: Matrix  # (forms, design columns), dense or sparse
    are_rows: bool = False  # or else they are single coefficients, or sums of a few

    def shares(self, row_share: float, coef_share: float) -> Floats:
        """Return each form's share in the ridge term's remainder; see `Compression`.

        A forced column's coefficient depends on the others through a combination of the rows.
        """
        return np.where(self.are_rows | self.fixed.any(axis=1), row_share, coef_share)

    def take(self, block: slice | Ints) -> "LinearForms":
        return LinearForms(self.fixed[block], self.free[block], self.are_rows)


def fixed_coefs(scaling: Scaling) -> Floats:
    """Return the posterior mean of the fixed effects. The intercept's is 0, since y is centred."""
    return np.append(0.0, scaling.forced_scores)


def forms_of_rows(scaling: Scaling, X: Matrix) -> LinearForms:
    """Return the forms that give each row's mean response, less `y_centre` and over `y_scale`."""
    forced = (dense(X[:, scaling.forced]) - scaling.forced_centres) @ scaling.forced_inverse
    free = np.zeros((X.shape[0], len(scaling.centres)))
    free[:, : len(scaling.features)] = unsparse(X[:, scaling.features])
    free -= scaling.centres
    free /= scaling.scales
    if len(scaling.forced):
        free -= forced @ scaling.loadings
    fixed = np.column_stack([np.full(len(free), scaling.intercept_norm), forced])
    return LinearForms(fixed, free, are_rows=True)


def forms_of_changes(scaling: Scaling, changes: sparse.csr_array) -> LinearForms:
    """Return the sparse forms that give ``changes @ coefficients``, over `y_scale`."""
    forced, n_free = (
        changes[:, scaling.forced].toarray() @ scaling.forced_inverse,
        len(scaling.features),
    )
    own = np.diag_indices(n_free)
    free = changes[:, scaling.features] @ sparse.csr_array(
        (1 / scaling.scales[:n_free], own), (n_free, len(scaling.scales))
    )
    if forced.any():
        free = free - sparse.csr_array(forced) @ sparse.csr_array(scaling.loadings)
    return LinearForms(np.column_stack([np.zeros(len(forced)), forced]), sparse.csr_array(free))


def forms_of_coefs(scaling: Scaling) -> tuple[Ints, LinearForms, Floats]:
    """Return the features whose coefficients can be non-zero, with a form and a unit for each.

    A coefficient is its unit times its form's value. Keeping the units apart means that squaring a
    form cannot overflow.
    """
    (n_forced, n_columns), n_free = scaling.loadings.shape, len(scaling.features)
    forced_units = np.abs(scaling.forced_inverse).max(axis=1, initial=0.0)
    forced = scaling.forced_inverse * reciprocal(forced_units)[:, None]
    fixed = np.zeros((n_forced + n_free, 1 + n_forced))
    fixed[:n_forced, 1:] = forced
    own = sparse.csr_array((np.ones(n_free), np.diag_indices(n_free)), (n_free, n_columns))
    free = sparse.vstack([sparse.csr_array(-forced @ scaling.loadings), own])
    return (
        np.concatenate([scaling.forced, scaling.features]),
        LinearForms(fixed, sparse.csr_array(free)),
        scaling.y_scale * np.concatenate([forced_units, 1.0 / scaling.scales[:n_free]]),
    )
