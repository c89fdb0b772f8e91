"""The model for outliers, in which each row's indicator is one more candidate column.

A configuration that contains the indicator fits that row exactly, which is the same as deleting it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import betaln

from ebpredict._data.rows.duplicates import label_duplicates
from ebpredict._data.targets.ties import tied_share
from ebpredict._data.training import TrainingData
from ebpredict._design.design import Design
from ebpredict._design.tall import shorten_if_tall
from ebpredict._model.pilot import fit_pilot
from ebpredict._numerics.arrays import Floats, Ints, blocks
from ebpredict._numerics.columns import Columns
from ebpredict._numerics.weighted import quantiles

# The share of outliers has a Beta(1, 30) prior, truncated at a quarter of the rows.
_PRIOR_SOUND_ROWS, _LARGEST_SHARE = 30.0, 0.25
# Each indicator is as long as the data, so in long data only the most suspect rows get one.
_MOST_INDICATORS = 600
_SAME = 1 - 1e-9
# If y is mostly one value, an outlier must be this many median distances from that value. A
# half-normal variable exceeds that once in 1,300 rows.
_FAR = 5.0


class Indicators(NamedTuple):
    """Which rows have an outlier indicator, and the prior on how many are selected."""

    of_rows: Ints  # the number of each row's indicator, or -1
    count_prior: Floats  # the log prior of one set of them, for each size that is allowed

    @classmethod
    def none(cls, n_rows: int) -> "Indicators":
        return cls(np.full(n_rows, -1), np.zeros(1))


def with_indicators(design: Design, data: TrainingData) -> tuple[Design, Indicators]:
    """Append the outlier indicators to a design that still has all its rows.

    Duplicate rows share one indicator. A feature that differs in just one row equals that row's
    indicator, and would let an outlier pass for an effect, so it is dropped.
    """
    scaling, n_rows = design.scaling, len(design.response)
    present = np.flatnonzero(data.rows.weights)
    duplicates = label_duplicates(data.X, data.y, present)
    rows = np.unique(duplicates, return_index=True)[1]
    rows = rows[_may_be_wrong(data)[present[rows]]]
    if len(rows) > _MOST_INDICATORS:
        rows = rows[np.argsort(-_savings(design)[rows], kind="stable")[:_MOST_INDICATORS]]
    rows = rows[np.argsort(_remoteness(design)[rows], kind="stable")]
    raw = duplicates[rows, None] == duplicates
    marks = design.standardise(raw)
    usable = np.flatnonzero(marks.spreads)
    indicators = np.full(len(data.y), -1)
    numbers, marked = np.nonzero(raw[usable])
    indicators[present[marked]] = numbers

    if not len(usable):
        return design, Indicators.none(len(data.y))
    place_of_row = raw.argmax(axis=0)
    distinct = np.empty(design.n_features, dtype=bool)
    for block in blocks(design.n_features, n_rows):
        part = design.columns.take(block)
        nearest = marks.vectors[place_of_row[np.abs(part).argmax(axis=1)]]
        distinct[block] = np.abs(np.einsum("ij,ij->i", part, nearest)) < _SAME

    kept = np.flatnonzero(distinct)
    root_n = np.sqrt(design.n_observations * design.standardise.whitening.information)
    scaling = replace(
        scaling,
        features=scaling.features[kept],
        centres=np.append(scaling.centres[kept], marks.centres[usable]),
        scales=np.append(scaling.scales[kept], marks.spreads[usable] * root_n),
        loadings=np.hstack([scaling.loadings[:, kept], marks.loadings[usable].T]),
    )
    columns = Columns.of(np.vstack([design.columns.take(kept), marks.vectors[usable]]))
    count_prior = _count_prior(len(usable), int(duplicates.max()) + 1)
    return replace(design, columns=columns, scaling=scaling), Indicators(indicators, count_prior)


def _may_be_wrong(data: TrainingData) -> np.ndarray:
    """Return a mask of the rows that may be flagged as outliers.

    If y is mostly one value, the ties look free of noise, and every other response would look like
    an outlier. Only a row over _FAR median distances from the tied value may then be flagged.
    """
    if not tied_share(data):
        return np.ones(len(data.y), dtype=bool)
    values, places = np.unique(data.y, return_inverse=True)
    tie = values[np.bincount(places, data.rows.weights).argmax()]
    untied = np.flatnonzero((data.y != tie) & (data.rows.weights > 0))
    distances = np.abs(data.y - tie)
    median = quantiles(distances[None, untied], data.rows.weights[untied], [0.5]).item()
    return distances > _FAR * median


def _count_prior(n_indicators: int, n_rows: int) -> Floats:
    counts = np.arange(min(n_indicators, int(_LARGEST_SHARE * n_rows)) + 1)
    log_prior = betaln(1 + counts, _PRIOR_SOUND_ROWS + n_rows - counts)
    return log_prior - log_prior[0]


def _remoteness(design: Design) -> Floats:
    """Return a sort key for each row that does not depend on row order, units or weights."""
    squares = design.response**2
    for block in blocks(design.n_features, len(squares)):
        squares += np.sum(design.columns.take(block) ** 2, axis=0)
    return np.log1p(squares / design.standardise.whitening.roots**2).round(7)


def _savings(design: Design) -> Floats:
    """Return how much deleting each row would lower the RSS of the pilot's features.

    A row of leverage 0.9 or more has almost no residual, so its squared response is used instead.
    """
    active = fit_pilot(shorten_if_tall([design])[0]).active
    axes = np.linalg.qr(design.columns.take(active).T)[0]
    residuals = design.response - axes @ (design.response @ axes)
    free = 1 - np.sum(axes**2, axis=1)
    return np.where(free > 0.1, residuals**2 / np.maximum(free, 0.1), design.response**2)
