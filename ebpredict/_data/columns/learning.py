"""Learning a `Table` from the training rows."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ebpredict._data.columns import missingness
from ebpredict._data.columns.categories import Categories
from ebpredict._data.columns.gaps import Filled
from ebpredict._data.columns.imputer import Imputer
from ebpredict._data.columns.layout import Layout
from ebpredict._data.columns.table import Table, with_censoring
from ebpredict._data.rows.duplicates import label_duplicates
from ebpredict._data.rows.metadata import Rows
from ebpredict._numerics.arrays import Floats, Ints, Matrix, blocks, has_nan, run_or_index, unsparse

# Each gap indicator can use up a row's worth of evidence. With this many rows for each, that is
# little, so all are kept. Otherwise a test picks them.
_ROWS_PER_INDICATOR = 20


def learn_table(
    values: Matrix, layout: Layout, rows: Rows, responses: Floats, is_used: np.ndarray
) -> tuple[Table, Filled]:
    """Return the table's encoding, and the encoded training rows.

    `responses` has a column of numbers for each response. A column that is not `is_used` helps to
    fill no other.
    """
    none = np.empty(0)
    if not has_nan(values):
        table = Table(layout, _shares(values, layout, rows.weights), None, none, none, 0, none > 0)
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
    imputer, taught, scores, shortfalls = Imputer.learn(X, columns, Rows(weights, weights, groups))
    scores = _with_other_rows(imputer, X, taught, scores)
    sources = layout.sources[columns]

    # The response is read from one of each set of identical observations.
    present = np.flatnonzero(rows.weights)
    seen = present[np.unique(np.c_[places, responses][present], axis=0, return_index=True)[1]]
    marked, indicators = _patterns(missing[places[seen]], np.flatnonzero(is_used))
    evidence = missingness.censoring_evidence(
        shortfalls, imputer.errors, rates[sources], len(taught)
    )
    may_be_censored, from_shapes = _shapes(X, columns, weights)
    own = places[seen] if len(seen) != len(X) else run_or_index(places[seen])
    censored, residuals = _censoring(
        imputer,
        scores[own],
        missing[own][:, run_or_index(sources)],
        np.where(may_be_censored, evidence, np.nan),
        from_shapes,
        indicators,
        missingness.normal_scores(responses[seen]),
    )
    units = seen if rows.groups is None else rows.groups[seen]
    passed = missingness.predictive_patterns(
        indicators, residuals, np.unique(units, return_inverse=True)[1]
    )
    kept = passed | (len(marked) <= max(len(seen) / _ROWS_PER_INDICATOR, 2))
    layout = replace(layout, marked=[marked[number] for number in np.flatnonzero(kept)])
    if layout.marked:
        X = np.hstack([X, np.zeros((len(X), len(layout.marked)))])

    most = counts[counts < layout.n_features - len(layout.strata)].max(initial=0)
    by_column = np.bincount(sources, censored, layout.n_features).astype(np.float64)
    table = Table(layout, shares, imputer, rates, by_column, int(most), passed[kept])
    filled = table.filled(X, missing, scores)
    return table, filled if len(first) == len(places) else _taken(filled, places)


def _shares(values: Matrix, layout: Layout, weights: Floats) -> list[Floats]:
    totals = [
        weights @ (values[:, [column]] == np.arange(len(levels)))
        for column, levels in layout.levels.items()
    ]
    return [own / own.sum() for own in totals]


def _with_empty(categories: Categories, empty: Ints) -> Categories:
    levels = dict(zip(categories.columns.tolist(), categories.levels, strict=True))
    columns = np.union1d(categories.columns, empty)
    return Categories(columns, [levels.get(column, []) for column in columns.tolist()])


def _with_other_rows(imputer: Imputer, X: Floats, taught: Ints, scores: Floats) -> Floats:
    """Return the filled scores of all rows, given those of the rows that taught the imputer."""
    if len(taught) == len(X):
        return scores
    found, rest = np.empty((len(X), scores.shape[1])), np.delete(np.arange(len(X)), taught)
    found[taught] = scores
    for block in blocks(len(rest), X.shape[1]):
        own = imputer.margins.scores(X[rest[block]][:, imputer.columns])
        imputer.fill(own)
        found[rest[block]] = own
    return found


def _patterns(missing: np.ndarray, columns: Ints) -> tuple[list[Ints], sparse.csc_array]:
    """Return each set of `columns` that have the same gaps, and a matrix of their indicators.

    An indicator that sets one row apart would only delete that row, so it is left out.
    """
    counts = missing.sum(axis=0)[columns]
    columns = columns[(counts > 1) & (counts < len(missing) - 1)]
    sets: dict[bytes, list[int]] = {}
    for column, bits in zip(columns, np.packbits(missing[:, columns], axis=0).T, strict=True):
        sets.setdefault(bits.tobytes(), []).append(column)
    marked = [np.array(own, dtype=np.int64) for own in sets.values()]
    return marked, sparse.csc_array(missing[:, [own[0] for own in marked]]).astype(np.float64)


def _shapes(X: Floats, columns: Ints, weights: Floats) -> tuple[np.ndarray, float]:
    """Return which columns have gaps and could be censored, and their `shape_evidence`."""
    able, rows = np.empty(len(columns), dtype=bool), np.flatnonzero(weights)
    edges = np.empty((2, len(columns)))
    for block in blocks(len(columns), len(rows)):
        ordered = np.sort(X[:, run_or_index(columns[block])].T[:, rows])
        n_distinct = 1 + np.sum(np.diff(ordered) > 0, axis=1)
        able[block] = np.isnan(ordered[:, -1]) & (n_distinct >= missingness.FEWEST_DISTINCT)
        edges[:, block] = [missingness.edge_evidence(ordered, is_low) for is_low in (True, False)]
    return able, missingness.shape_evidence(*edges[:, able])


def _censoring(
    imputer: Imputer,
    scores: Floats,
    missing: np.ndarray,
    evidence: Floats,
    from_shapes: float,
    indicators: sparse.csc_array,
    responses: Floats,
) -> tuple[Floats, Floats]:
    """Return each column's chance of being censored, and the responses' residuals under that.

    `evidence` is NaN for a column that cannot be censored.
    """
    chances, able = np.zeros(len(evidence)), ~np.isnan(evidence)
    at_random = missingness.explain_responses(scores, indicators, responses)
    if not able.any():
        return chances, at_random.residuals
    chances[able], fills = missingness.censored_chances(evidence[able]), scores[missing]
    for block in blocks(len(scores), scores.shape[1], at_least=1):
        rows, places = np.nonzero(missing[block])
        part = scores[block]
        part[rows, places] = with_censoring(imputer, part[rows, places], places, chances[places])[0]
    censored = missingness.explain_responses(scores, indicators, responses)
    scores[missing] = fills
    ratio, certain = censored.log_evidence - at_random.log_evidence, chances.sum()
    chances[able] = missingness.censored_chances(evidence[able], from_shapes + ratio)
    return chances, (censored if 2 * chances.sum() > certain else at_random).residuals


def _taken(filled: Filled, rows: Ints) -> Filled:
    assert filled.gaps is not None and filled.missing is not None
    gaps = filled.gaps
    gaps = replace(gaps, numbers=gaps.numbers[rows], categories=gaps.categories[rows])
    return Filled(filled.X[rows], gaps, filled.missing[rows])
