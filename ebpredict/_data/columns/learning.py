"""Learning a `Table` from the training rows."""

from dataclasses import replace

import numpy as np

from ebpredict._data.columns.categories import Categories
from ebpredict._data.columns.detection_limits import Clues, judge_censoring
from ebpredict._data.columns.factor_model import FactorModel
from ebpredict._data.columns.gap_indicators import Patterns
from ebpredict._data.columns.gaps import Filled
from ebpredict._data.columns.layout import Layout
from ebpredict._data.columns.rough_fit import normal_scores
from ebpredict._data.columns.table import Table
from ebpredict._data.rows.duplicates import label_duplicates
from ebpredict._data.rows.metadata import Rows
from ebpredict._numerics.arrays import Floats, Ints, Matrix, blocks, has_nan, run_or_index, unsparse

# Each gap indicator can use up a row's worth of evidence. With this many rows for each, that is
# little, so all are kept. Otherwise a test picks them.
_ROWS_PER_INDICATOR = 20


def learn_table(
    values: Matrix,
    layout: Layout,
    rows: Rows,
    responses: Floats,
    is_used: np.ndarray,
    raw_share: float,
) -> tuple[Table, Filled]:
    """Return the table's encoding, and the encoded training rows.

    `responses` has a column of numbers for each response. A column that is not `is_used` helps to
    fill no other. `raw_share` is the field of `Table`.
    """
    none = np.empty(0)
    if not has_nan(values) and not layout.blanks:
        table = Table(
            layout,
            _shares(values, layout, rows.weights),
            None,
            raw_share,
            none,
            none,
            0,
            none > 0,
            none > 0,
        )
        return table, table.encode(values)

    # Duplicates must stay identical to the last digit, so each is filled only once.
    values, everyone = unsparse(values), np.arange(len(responses))
    places = label_duplicates(values, np.zeros(len(everyone)), everyone)
    first = np.unique(places, return_index=True)[1]
    weights = np.bincount(places, rows.weights).astype(np.float64)
    values = values if len(first) == len(places) else values[first]
    missing, shares = np.isnan(values), _shares(values, layout, weights)
    rates, counts = weights @ missing / weights.sum(), missing[weights > 0].sum(axis=1)
    is_empty = missing[weights > 0].all(axis=0)
    is_used = is_used & ~is_empty
    layout = replace(layout, categories=_with_empty(layout.categories, np.flatnonzero(is_empty)))

    X, columns = layout.expanded(values), layout.numeric(layout.encoded(np.flatnonzero(is_used)))
    groups = None if rows.groups is None else rows.groups[first]
    factor_model, taught, scores, shortfalls = FactorModel.by_regressions(
        X, columns, Rows(weights, weights, groups)
    )
    scores = _with_other_rows(factor_model, X, taught, scores)
    sources = layout.sources[columns]

    # The response is read from one of each set of identical observations.
    present = np.flatnonzero(rows.weights)
    seen = present[np.unique(np.c_[places, responses][present], axis=0, return_index=True)[1]]
    patterns = Patterns.of(missing[places[seen]], np.flatnonzero(is_used))
    # Separate detection limits would not give two columns the same gaps.
    shared = np.concatenate([sources[:0], *(own for own in patterns.marked if len(own) > 1)])
    clues = Clues.of(X[run_or_index(taught)], factor_model, shortfalls, ~np.isin(sources, shared))
    own = slice(None) if np.array_equal(places[seen], np.arange(len(X))) else places[seen]
    gaps, y = missing[own][:, run_or_index(sources)], normal_scores(responses[seen])
    censored, fit = judge_censoring(factor_model, clues, scores[own], gaps, patterns.indicators, y)
    units = np.unique(seen if rows.groups is None else rows.groups[seen], return_inverse=True)[1]
    passed, related = patterns.test(fit, sources[fit.columns], units)
    # The errors in a signal's gaps are large, so its indicator must be seen to be related to y.
    firsts = np.array([own[0] for own in patterns.marked], dtype=np.int64)
    is_safe = related | ~np.isin(firsts, sources[fit.columns])
    kept = passed | is_safe & (len(passed) <= max(len(seen) / _ROWS_PER_INDICATOR, 2))
    # The gaps of a censored signal predict y for that very reason.
    related &= ~np.isin(firsts, sources[fit.columns[censored[fit.columns] > 0.5]])
    layout = replace(layout, marked=[patterns.marked[number] for number in np.flatnonzero(kept)])
    if layout.marked:
        X = np.hstack([X, np.zeros((len(X), len(layout.marked)))])

    most = counts[counts < layout.n_features - len(layout.strata)].max(initial=0)
    by_column = np.bincount(sources, censored, layout.n_features).astype(np.float64)
    table = Table(
        layout,
        shares,
        factor_model,
        raw_share,
        rates,
        by_column,
        int(most),
        (passed & related)[kept],
        related[kept],
    )
    filled = table.filled(X, missing, scores)
    return table, filled.take(places)


def _shares(values: Matrix, layout: Layout, weights: Floats) -> list[Floats]:
    totals = [
        weights @ (values[:, [column]] == np.arange(len(levels)))
        for column, levels in layout.levels.items()
    ]
    return [own / own.sum() for own in totals]


def _with_empty(categories: Categories, empty: Ints) -> Categories:
    levels = dict(zip(categories.columns.tolist(), categories.levels, strict=True))
    columns = np.union1d(categories.columns, empty)
    kept = [levels.get(column, []) for column in columns.tolist()]
    return replace(categories, columns=columns, levels=kept)


def _with_other_rows(factor_model: FactorModel, X: Floats, taught: Ints, scores: Floats) -> Floats:
    """Return the filled scores of all rows, given those of the rows that taught the model."""
    if len(taught) == len(X):
        return scores
    found, rest = np.empty((len(X), scores.shape[1])), np.delete(np.arange(len(X)), taught)
    found[taught] = scores
    for block in blocks(len(rest), X.shape[1]):
        own = factor_model.margins.scores(X[rest[block]][:, factor_model.columns])
        factor_model.fill(own)
        found[rest[block]] = own
    return found
