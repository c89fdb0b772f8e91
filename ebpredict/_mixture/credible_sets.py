"""Credible sets: groups of correlated features, at least one of which is very probably selected."""

import numpy as np
from scipy import sparse

from ebpredict._mixture.selection import Selection
from ebpredict._numerics.arrays import Floats, Ints, Matrix, blocks, dense, offsets_of, reciprocal

# A set starts only from a feature with at least this inclusion probability, and only from this
# many of the most probable features.
_LEAST_SEED, _MOST_SEEDS = 0.002, 1000
_ROUNDING, _SCREENED_ROWS = 1e-9, 32


def find_credible_sets(
    X: Matrix, selection: Selection, forced: Ints, coverage: float, min_correlation: float
) -> list[tuple[Ints, float, float]]:
    """Return each credible set's features, its probability and its least absolute correlation.

    Sets are grown greedily, each from the most probable feature that is neither forced nor in an
    earlier set.
    """
    if X.shape[0] < 3:
        raise ValueError(f"credible_sets needs 3 rows or more for correlations; got {X.shape[0]}.")
    configurations, weights = selection.sets, selection.weights
    inclusion = selection.inclusion(X.shape[1])
    features, places = np.unique(np.concatenate(configurations), return_inverse=True)
    layout = (np.ones(len(places)), places, offsets_of(selection.sizes))
    holds = sparse.csr_array(layout, (len(configurations), len(features))).T.tocsr()
    probabilities, columns = inclusion[features], _unit_columns(X[:, features])
    available, found = ~np.isin(features, forced), []
    seeds = np.argsort(-probabilities, kind="stable")[:_MOST_SEEDS]
    seeds = seeds[probabilities[seeds] >= _LEAST_SEED]
    # Most seeds have too little probability among all the features that are correlated with them.
    reach = [
        (np.abs(columns[seeds[block]] @ columns.T) >= min_correlation - _ROUNDING) @ probabilities
        for block in blocks(len(seeds), len(columns))
    ]
    for seed in seeds[
        np.concatenate([np.empty(0), *reach]) + probabilities[seeds] >= coverage - _ROUNDING
    ]:
        if not available[seed]:
            continue
        members = _grow(
            seed, holds, weights, probabilities, columns, available, coverage, min_correlation
        )
        if members is not None:
            found.append(features[members])
            available[members] = False
            available[np.abs(columns @ columns[members].T).max(axis=1) > 1 - _ROUNDING] = False

    sets = []
    for indices in _with_duplicates(X, found):
        indices = indices[np.argsort(-inclusion[indices], kind="stable")]
        held = holds[np.flatnonzero(np.isin(features, indices))].sum(axis=0) > 0
        probability = min(float(np.round(weights @ held, 12)), 1.0)
        sets.append((indices, probability, _least_correlation(X[:, indices])))
    return sets


def _grow(
    seed: int,
    holds: sparse.csr_array,
    weights: Floats,
    inclusion: Floats,
    columns: Floats,
    available: np.ndarray,
    coverage: float,
    min_correlation: float,
) -> list[int] | None:
    """Return a set grown from the feature `seed`, or None if it cannot reach `coverage`.

    `holds[j, k]` is 1 if configuration k contains feature j, and `weights` are the configurations'
    posterior probabilities. Only `available` features may join. Each step adds the one with the
    largest g (g/P)², where P is its inclusion probability, and g is the probability of the
    configurations that contain it but nothing yet in the set.
    """
    members, uncovered, allowed = [], weights.copy(), available.copy()
    newest = seed
    while True:
        members.append(newest)
        uncovered[holds.indices[holds.indptr[newest] : holds.indptr[newest + 1]]] = 0.0
        if uncovered.sum() <= 1 - coverage + 1e-12:
            return members
        allowed &= np.abs(columns @ columns[newest]) >= min_correlation - _ROUNDING
        gains = (holds @ uncovered) * allowed
        if gains.sum() < uncovered.sum() - (1 - coverage) - 1e-12:
            return None
        # A substitute is selected only when the set's features are not. A feature that is
        # selected regardless is a separate signal, and should have its own set.
        exclusive = gains * reciprocal(inclusion)
        newest = int(np.argmax(gains * exclusive**2))


def _with_duplicates(X: Matrix, sets: list[Ints]) -> list[Ints]:
    """Return the sets with the duplicates of their columns, which the chains may have missed."""
    if not sets:
        return sets
    members, owners = np.concatenate(sets), np.repeat(np.arange(len(sets)), list(map(len, sets)))
    targets, owner_of = _unit_columns(X[:, members]), np.full(X.shape[1], -1)
    # Duplicates agree, up to sign, in any projection of some rows, so few need a closer look.
    rows = np.arange(X.shape[0])[:: -(-X.shape[0] // _SCREENED_ROWS)]
    direction = np.random.default_rng(0).normal(size=len(rows))
    projections, by_column = (
        np.sort(np.abs(_unit_columns(X[:, members][rows]) @ direction)),
        X.tocsc() if sparse.issparse(X) else X,
    )
    for block in blocks(X.shape[1], len(rows), at_least=512):
        seen = np.abs(_unit_columns(by_column[:, block][rows]) @ direction)
        close = np.flatnonzero(
            np.searchsorted(projections, seen - 1e-5) < np.searchsorted(projections, seen + 1e-5)
        )
        correlations = np.abs(_unit_columns(by_column[:, block.start + close]) @ targets.T)
        same = correlations.max(axis=1, initial=0.0) > 1 - _ROUNDING
        owner_of[block.start + close[same]] = owners[correlations[same].argmax(axis=1)]
    owner_of[members] = owners
    return [np.flatnonzero(owner_of == owner) for owner in range(len(sets))]


def _least_correlation(X: Matrix) -> float:
    columns = _unit_columns(X)
    if len(columns) == 1:
        return 1.0
    parts = blocks(len(columns), len(columns))
    return min(1.0, *(float(np.abs(columns[part] @ columns.T).min()) for part in parts))


def _unit_columns(X: Matrix) -> Floats:
    """Return the columns of X as centred rows of unit norm. A constant column gives zeros."""
    values = dense(X)
    values = values - values[0]
    values *= reciprocal(np.maximum(values.max(axis=0), -values.min(axis=0)))
    values -= values.mean(axis=0)
    values *= reciprocal(np.sqrt(np.einsum("ij,ij->j", values, values)))
    return values.T
