"""A few rows of a wide design, from which a fit learns how uncertain a new row will be."""

from typing import NamedTuple

import numpy as np

from ebpredict._data.columns.factor_model import FEWEST_GROUPS
from ebpredict._data.columns.principal_components import lone_cells
from ebpredict._data.rows.duplicates import label_duplicates
from ebpredict._data.training import TrainingData
from ebpredict._design.design import Design
from ebpredict._numerics.arrays import Floats, blocks, cells, dense, evenly_spaced
from ebpredict._numerics.weighted import column_moments

# A mean over this many rows is within a few percent.
_MOST_ROWS = 128


class SampleRows(NamedTuple):
    """In wide data the copies of a row count as one. None of this outlives `fit`."""

    rows: Floats  # (rows, features)
    leverages: Floats  # under the fixed effects alone
    stretches: Floats  # each feature's standard deviation, in the units of the design
    n_rows: int  # the distinct ones, of which these are a sample

    @classmethod
    def of(
        cls, design: Design, data: TrainingData, kernel_columns: int | None = None
    ) -> "SampleRows | None":
        """Sample a design that is not yet rotated; or return None if X'X can stand for it.

        That is so in tall data, where many sets of rows share X'X, unless a column singles out a
        row or two. If the design has a kernel's features of so many columns, they are too many.
        """
        present, features = np.flatnonzero(data.rows.weights), design.scaling.features
        if not len(features):
            return None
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
        ones = np.full((1, len(present)), float(data.fit_intercept))
        whitening.apply(ones)
        # The loadings of a kernel's features are not standardised.
        sds = np.ones(len(features))
        for block in () if is_kernel else blocks(len(features), len(present)):
            values = dense(cells(data.X, present, features[block]))
            sds[block] = column_moments(values, data.rows.weights[present])[1]
        return cls(
            design.columns.times(probes)[: len(features)].T,
            np.sum((probes @ np.vstack([ones, fixed]).T) ** 2, axis=1),
            sds / design.scaling.scales[: len(features)],
            int(copies.max()) + 1,
        )
