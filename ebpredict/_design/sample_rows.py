"""A few rows of a wide design, from which a fit learns how uncertain a new row will be."""

from typing import NamedTuple

import numpy as np

from ebpredict._data.columns.factor_model import FEWEST_GROUPS
from ebpredict._data.columns.principal_components import lone_cells
from ebpredict._data.rows.duplicates import label_duplicates
from ebpredict._data.training import TrainingData
from ebpredict._design.design import Design, Scaling
from ebpredict._numerics.arrays import Floats, Ints, blocks, cells, dense, evenly_spaced, reciprocal
from ebpredict._numerics.columns import product_dtype
from ebpredict._numerics.deferred import deferred
from ebpredict._numerics.weighted import column_moments

# A mean over this many rows is within a few percent.
_MOST_ROWS = 128


class SampleRows(NamedTuple):
    """In wide data the copies of a row count as one. None of this outlives `fit`."""

    coordinates: Floats  # (rows, axes): the rotated columns times these are the rows
    leverages: Floats  # under the fixed effects alone
    data: TrainingData | None  # None for a kernel's features, whose loadings are not standardised
    n_rows: int  # the distinct ones, of which these are a sample

    @classmethod
    def of(
        cls,
        design: Design,
        rotated: Design,
        eigenvalues: Floats,
        data: TrainingData,
        kernel_columns: int | None = None,
    ) -> "SampleRows | None":
        """Sample a design, given its `rotated` form; or return None if X'X can stand for it.

        That is so in tall data, where many sets of rows share X'X, unless a column singles out a
        row or two. If the design has a kernel's features of so many columns, they are too many.
        """
        present, features = np.flatnonzero(data.rows.weights), design.scaling.features
        copies, groups = label_duplicates(data.X, np.zeros(len(data.y)), present), data.rows.groups
        count, is_kernel = int(copies.max()) + 1, kernel_columns is not None
        # The cells of a table, such as the levels of one factor, recur and are no one's own.
        is_table = design.n_observations >= 2 * count
        if groups is not None and (n_groups := len(np.unique(groups[present]))) >= FEWEST_GROUPS:
            count = min(count, n_groups)
        is_tall = count + is_table > (kernel_columns or len(features))
        if is_tall and not is_kernel:
            distinct = present[np.unique(copies, return_index=True)[1]]
            parts = (cells(data.X, distinct, features[k]) for k in blocks(len(features), count))
            if is_table or not any(lone_cells(dense(part)).any() for part in parts):
                return None
        whitening, fixed = design.standardise.whitening, design.standardise.axes
        chosen = evenly_spaced(np.arange(copies.max() + 1), _MOST_ROWS)
        probes = (copies == chosen[:, None]) * whitening.roots
        probes /= np.linalg.norm(probes, axis=1, keepdims=True)
        if is_tall:
            # Equal rows are then separate observations, and only one of them is left out.
            probes /= np.sqrt(np.bincount(copies, data.rows.weights[present]).clip(1))[chosen, None]
        ones = whitening.ones(data.fit_intercept)
        # Below this share of the largest, an eigenvalue can be rounding error.
        least = 1e-6 if product_dtype(design.columns) is np.float32 else 1e-12
        is_spanned, p = eigenvalues > least * eigenvalues.max(), len(features)
        if (later := deferred(rotated.columns)) is not None:
            coordinates = later.rotated(probes)
        else:
            along = design.columns.times(probes)[:p].T @ rotated.columns.take(slice(p))
            coordinates = along * reciprocal(eigenvalues * is_spanned)
        return cls(
            coordinates * is_spanned,
            np.sum((probes @ np.vstack([ones, fixed]).T) ** 2, axis=1),
            None if is_kernel else data,
            int(copies.max()) + 1,
        )

    def stretches(self, scaling: Scaling, wanted: Ints) -> Floats:
        """Return each feature's standard deviation in the design's units, if it is `wanted`."""
        sds = np.ones(len(scaling.features))
        if self.data is not None:
            X, rows = self.data.X, self.data.rows
            places = np.flatnonzero(np.isin(scaling.features, wanted))
            for block in blocks(len(places), X.shape[0]):
                values = dense(cells(X, rows.present, scaling.features[places[block]]))
                sds[places[block]] = column_moments(values, rows.weights[rows.present])[1]
        return sds / scaling.scales[: len(sds)]
