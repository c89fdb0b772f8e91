"""Credible sets: groups of correlated features, at least one of which is very probably selected."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ebpredict._mixture.selection import Selection
from ebpredict._numerics.arrays import Floats, Ints, Matrix, blocks, dense, offsets_of, reciprocal
from ebpredict._sampler.draws import Draws, join
from ebpredict._sampler.kernel import Kernel

USUAL_COVERAGE, USUAL_CORRELATION = 0.95, 0.5
# A set starts only from a feature with at least this inclusion probability, and only from this
# many of the most probable features. The check of a run must be quick, so it tries fewer.
_LEAST_SEED, _MOST_SEEDS, _MOST_SEEDS_IN_RUN = 0.002, 1000, 8
_ROUNDING, _SCREENED_ROWS = 1e-9, 32
# A set that held-out draws do not confirm grows until it misses these shares of what it may.
_MISSES = (1.0, 0.5, 0.2, 0.0)


class FoundSet(NamedTuple):
    indices: Ints
    probability: float
    min_correlation: float


def find_credible_sets(
    X: Matrix, selection: Selection, forced: Ints, coverage: float, min_correlation: float
) -> list[FoundSet]:
    """Return the credible sets, with correlations from X. No forced feature is in one."""
    if X.shape[0] < 3:
        raise ValueError(f"credible_sets needs 3 rows or more for correlations; got {X.shape[0]}.")
    limits, inclusion = (coverage, min_correlation), selection.inclusion(X.shape[1])
    found = list(_greedy_sets(lambda some: _unit_columns(X[:, some]), selection, forced, *limits))
    sets = _with_duplicates(X, found)
    sets = [own[np.argsort(-inclusion[own], kind="stable")] for own in sets]
    checks = zip(
        selection.any_of(sets, X.shape[1]).tolist(),
        [_least_correlation(X[:, own]) for own in sets],
        strict=True,
    )
    return [FoundSet(own, *rest) for own, rest in zip(sets, checks, strict=True)]


def has_credible_set(kernel: Kernel, chains: Sequence[Draws]) -> bool:
    """Return whether a run has one of the usual sets, with correlations from its design."""
    draws, none = join(chains), np.empty(0, dtype=np.int64)
    if np.mean(draws.sizes > 0) < USUAL_COVERAGE:
        return False

    def unit_columns(some: Ints) -> Floats:
        columns = kernel.problem.columns.take(some)
        return columns * reciprocal(np.linalg.norm(columns, axis=1))[:, None]

    features = np.where(draws.members < kernel.log_posterior.n_features, draws.members, -1)
    selection = Selection.of(draws.sizes, features, none)
    limits = USUAL_COVERAGE, USUAL_CORRELATION, _MOST_SEEDS_IN_RUN
    # Whether the set is confirmed does not matter here, so all the draws count as one chain.
    pooled = Selection(selection.sets, selection.weights)
    return any(map(len, _greedy_sets(unit_columns, pooled, none, *limits)))


def _greedy_sets(
    unit_columns: Callable[[Ints], Floats],
    selection: Selection,
    forced: Ints,
    coverage: float,
    min_correlation: float,
    most_seeds: int = _MOST_SEEDS,
) -> Iterator[Ints]:
    """Yield the features of each set that held-out draws confirm.

    Each grows from the most probable feature that is neither forced nor in an earlier set.
    """
    weights = selection.weights
    features, places = np.unique(np.concatenate(selection.sets), return_inverse=True)
    layout = (np.ones(len(places)), places, offsets_of(selection.sizes))
    holds = sparse.csr_array(layout, (len(weights), len(features))).T.tocsr()
    probabilities, columns = (holds @ weights).round(12), unit_columns(features)
    available = ~np.isin(features, forced)
    seeds = np.argsort(-probabilities, kind="stable")[:most_seeds]
    seeds = seeds[probabilities[seeds] >= _LEAST_SEED]
    # Most seeds have too little probability among all the features that are correlated with them.
    reach = [
        (np.abs(columns[seeds[block]] @ columns.T) >= min_correlation - _ROUNDING) @ probabilities
        for block in blocks(len(seeds), len(columns))
    ]
    for seed in seeds[
        np.concatenate([np.empty(0), *reach]) + probabilities[seeds] >= coverage - _ROUNDING
    ]:
        for target in 1 - (1 - coverage) * np.array(_MISSES) if available[seed] else ():
            limits = available, target, min_correlation
            if (members := _grow(seed, holds, weights, probabilities, columns, *limits)) is None:
                break
            same = np.abs(columns[members] @ columns.T) > 1 - _ROUNDING
            covers = (sparse.csr_array(same * 1.0) @ holds + holds[members]).toarray() > 0
            if _held_out(covers, selection.quarters, target) >= coverage - _ROUNDING:
                available[members] = available[same.any(axis=0)] = False
                yield features[members]
                break


def _held_out(covers: np.ndarray, quarters: Floats, coverage: float) -> float:
    """Return a set's mean probability in a quarter of the draws, if the rest choose its members.

    Two standard errors are taken off. A short run misses some substitutes, so a set is less
    probable than its own draws say.
    `covers[j, k]` is whether configuration k contains the set's feature j, or a duplicate of it.
    """
    found = []
    for quarter in quarters:
        others = (quarters.sum(axis=0) - quarter) / (len(quarters) - 1)
        gains = (covers @ others).round(12)
        order = np.argsort(-gains, kind="stable")[: max(np.count_nonzero(gains), 1)]
        covered = np.logical_or.accumulate(covers[order])
        enough = int(np.searchsorted(covered @ others, coverage - _ROUNDING))
        found.append(covered[min(enough, len(order) - 1)] @ quarter)
    return round(float(np.mean(found) - 2 * np.std(found, ddof=1) / np.sqrt(len(found))), 9)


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
