"""Responses that may be wrong. A row's indicator is one more candidate column.

A subset that holds the indicator fits that row exactly, which is the same as deleting it.
"""

from dataclasses import replace

import numpy as np
from scipy.special import betaln

from ebpredict._model.design import Design
from ebpredict._model.pilot import fit_pilot
from ebpredict._model.tall import compress_if_tall
from ebpredict._numerics.arrays import Floats, Ints, blocks
from ebpredict._numerics.columns import Columns

# The share of wrong responses has a Beta(1, 30) prior, cut off at a quarter of the rows.
_PRIOR_SOUND_ROWS, _LARGEST_SHARE = 30.0, 0.25
# Each indicator is as long as the data, so in long data only the likeliest rows get one.
_MOST_INDICATORS = 600
_SAME = 1 - 1e-9


def outlier_count_prior(n_indicators: int, n_rows: int) -> Floats:
    """The log prior of one set of outliers, for each number of them that is allowed."""
    counts = np.arange(min(n_indicators, int(_LARGEST_SHARE * n_rows)) + 1)
    log_prior = betaln(1 + counts, _PRIOR_SOUND_ROWS + n_rows - counts)
    return log_prior - log_prior[0]


def with_indicators(design: Design) -> tuple[Design, Ints]:
    """Append the indicators to a design that has all its rows; also return the rows they mark.

    A feature that differs in one row alone is that row's indicator, and would let a wrong
    response pass for an effect. It gives way.
    """
    units, n_rows = design.units, len(design.response)
    rows = _suspects(design) if n_rows > _MOST_INDICATORS else np.arange(n_rows)
    raw = np.zeros((len(rows), n_rows))
    raw[np.arange(len(rows)), rows] = 1.0
    marks = design.standardise(raw)
    usable = np.flatnonzero(marks.spreads)
    place_of_row = np.zeros(n_rows, dtype=np.int64)
    place_of_row[rows] = np.arange(len(rows))
    distinct = np.empty(design.n_features, dtype=bool)
    for block in blocks(design.n_features, n_rows):
        part = design.columns.take(block)
        nearest = marks.vectors[place_of_row[np.abs(part).argmax(axis=1)]]
        distinct[block] = np.abs(np.einsum("ij,ij->i", part, nearest)) < _SAME

    kept = np.flatnonzero(distinct)
    root_n = np.sqrt(design.n_observations * design.standardise.whitening.information)
    units = replace(
        units,
        features=units.features[kept],
        centres=np.append(units.centres[kept], marks.centres[usable]),
        scales=np.append(units.scales[kept], marks.spreads[usable] * root_n),
        loadings=np.hstack([units.loadings[:, kept], marks.loadings[usable].T]),
    )
    columns = Columns.of(np.vstack([design.columns.take(kept), marks.vectors[usable]]))
    return replace(design, columns=columns, units=units), rows[usable]


def _suspects(design: Design) -> Ints:
    """The rows furthest from the pilot's features, by the residual that deleting each would save.

    A row that they fit exactly has no residual, so it counts by its response.
    """
    active = fit_pilot(compress_if_tall(design)).active
    axes = np.linalg.qr(design.columns.take(active).T)[0]
    residuals = design.response - axes @ (design.response @ axes)
    free = 1 - np.sum(axes**2, axis=1)
    savings = np.where(free > 0.1, residuals**2 / np.maximum(free, 0.1), design.response**2)
    return np.sort(np.argsort(-savings, kind="stable")[:_MOST_INDICATORS])
