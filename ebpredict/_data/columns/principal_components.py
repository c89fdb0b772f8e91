"""The factor model that a fitted estimator keeps: the components that recur in held-out rows.

In wide data most principal components describe the training rows themselves, and would give them
away. Held-out rows have far less variance along those, which tells them from the population's.
"""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from ebpredict._data.columns.column_regressions import (
    FEWEST_VALUES,
    MOST_FACTORS,
    judge_predictions,
)
from ebpredict._data.columns.factor_model import FactorModel, teaching_rows
from ebpredict._data.columns.gaps import Filled
from ebpredict._data.columns.margins import Margins
from ebpredict._data.columns.typicality import factor_distances, left_out_precisions
from ebpredict._data.rows.duplicates import label_duplicates
from ebpredict._data.rows.metadata import Rows
from ebpredict._data.training import SharedLoadings
from ebpredict._numerics.arrays import (
    Floats,
    Ints,
    blocks,
    cells,
    dense,
    evenly_spaced,
    find_among,
    reciprocal,
)

# A component is kept if held-out rows have this share of its variance. The first one of independent
# columns has at most a quarter, unless they are fewer than the rows.
_RECURS = 0.3
# With fewer rows for each component, the components could follow single rows.
_ROWS_PER_COMPONENT = 4
_N_FOLDS = 5
# Two equal cells among zeros hold this share of the variance, from 20 rows on.
_LONE = 0.899
# The columns' own distributions come from at most this many distinct rows.
_MOST_ROWS_FOR_MARGINS = 5000
# One of these is added to every column's remainder. It acts as a ridge penalty on the fills.
_FLOORS = np.geomspace(1e-6, 1.0, 7)
# A component with less than this share of the first one's variance is rounding error.
_LEAST_VARIANCE = 1e-10


def learn_factor_model(
    filled: Filled, columns: Ints, rows: Rows, fitted: Floats | None = None
) -> tuple[FactorModel, SharedLoadings]:
    """Return the factor model of these encoded columns, and what the learners need of it.

    `fitted` has each row's score, if the estimator has been fitted already.
    """
    margins, chosen, Z, missing, folds = _scores(filled, columns, rows)
    centres, (n, p) = Z.mean(axis=0), Z.shape
    Z -= centres
    whole, by_fold, overfit = _recurring(Z, folds, MOST_FACTORS)
    # These are the largest array of a saved model, and their sampling error dwarfs the rounding.
    loadings: np.ndarray = whole.astype(np.float32)
    noises, gains, errors = np.ones(p), np.zeros(p), np.ones(p)
    if whole.shape[1]:
        noises = _remainders(Z, np.ones(n, dtype=bool), whole)
        floor, gains, errors = _held_out_fills(Z, missing, folds, by_fold, centres)
        noises += floor
    along_fit = np.empty(0)
    if fitted is not None and np.ptp(fitted[chosen]):
        known, fitted = (
            np.c_[np.ones(n), Z @ whole],
            (fitted[chosen] - fitted[chosen[0]]) / np.ptp(fitted[chosen]),
        )
        left = fitted - known @ np.linalg.lstsq(known, fitted, rcond=1e-9)[0]
        along_fit = left @ Z / (n * max(left.std(), 1e-6))
    model = FactorModel(
        columns, margins, centres, loadings, noises, gains, errors, 1 / n, along_fit
    )
    distances, is_counted = np.empty((2, n)), Z.any(axis=0)
    for test, fold_loadings in zip(folds, by_fold or [whole] * len(folds), strict=True):
        weights = left_out_precisions(Z[test], n) * (is_counted & ~missing[test])
        centred = Z[test] - ~test @ Z / max(np.sum(~test), 1)
        distances[:, test] = factor_distances(centred, fold_loadings, weights)
    # The training rows lie further along their own components, and are no less typical.
    distances[0] = np.maximum(distances[0], factor_distances(Z, whole, ~missing)[0])
    held_out = margins, chosen, distances, is_counted
    return model, SharedLoadings(columns, loadings, overfit, n, *held_out)


def recurring_loadings(X: Floats, columns: Ints, rows: Rows, most: int) -> SharedLoadings:
    """Return such components of some complete columns, which keep their own scales."""
    chosen = teaching_rows(X, rows)
    Z = X[np.ix_(chosen, columns)]
    Z -= Z.mean(axis=0)
    folds = _folds(Z, None if rows.groups is None else rows.groups[chosen])
    loadings, _, overfit = _recurring(Z, folds, most)
    return SharedLoadings(columns, np.asarray(loadings, np.float32), overfit, len(Z))


def _recurring(Z: Floats, folds: list[np.ndarray], most: int) -> tuple[Floats, list[Floats], float]:
    """Return the loadings that recur, those of the same ranks in each fold, and the overfit."""
    most = min(len(Z) // _ROWS_PER_COMPONENT, most) * (len(Z) >= FEWEST_VALUES)
    gram = Z @ Z.T if most and Z.shape[1] > len(Z) else None
    axes, variances = _components(Z, gram, np.ones(len(Z), dtype=bool), most)
    by_fold, held_out = [], np.zeros(len(variances))
    for test in folds if len(variances) else ():
        # A component of all the rows can be a blend of later ones of a fold's rows.
        fold_axes, fold_variances = _components(Z, gram, ~test, 2 * most)
        squares = np.sum((Z @ fold_axes)[test] ** 2, axis=0) / len(Z)
        held_out += (axes.T @ fold_axes) ** 2 @ squares
        by_fold.append(((fold_axes * np.sqrt(fold_variances))[:, :most], squares[:most]))
    kept = np.flatnonzero(held_out >= _RECURS * variances)
    recurring = sum(squares[kept[kept < len(squares)]].sum() for _, squares in by_fold)
    return (
        axes[:, kept] * np.sqrt(variances[kept]),
        [loadings[:, kept[kept < loadings.shape[1]]] for loadings, _ in by_fold],
        max(1 - float(recurring / variances[kept].sum()), 0.0) if len(kept) else 0.0,
    )


def _scores(
    filled: Filled, columns: Ints, rows: Rows
) -> tuple[Margins, Ints, Floats, np.ndarray, list[np.ndarray]]:
    """Return the margins, the teaching rows, their scores and gaps, and each fold's mask."""
    present = np.flatnonzero(rows.weights)
    copies = label_duplicates(filled.X, np.zeros(len(rows.weights)), present)
    numbers = evenly_spaced(np.arange(copies.max() + 1), _MOST_ROWS_FOR_MARGINS)
    distinct, weights = present[np.unique(copies, return_index=True)[1]][numbers], 0 * rows.weights
    weights[distinct] = np.bincount(copies, rows.weights[present])[numbers]
    chosen = teaching_rows(filled.X, rows)
    missing = np.zeros((len(chosen), len(columns)), dtype=bool)
    if filled.gaps is None:
        margins = Margins.of(filled.X, columns, weights)
    else:
        values = filled.observed(distinct, columns)
        margins = Margins.of(values, np.arange(len(columns)), weights[distinct])
        missing = np.isnan(filled.observed(chosen, columns))
    Z = np.empty(missing.shape)
    for block in blocks(len(chosen), filled.X.shape[1], at_least=8):
        Z[block] = margins.scores(dense(cells(filled.X[chosen[block]], slice(None), columns)))
    # The correlations of a column that singles out a row or two would be those rows. Tall data
    # can spare the rows, which also hides them from a category's other levels.
    lone = lone_cells(Z * ~missing if missing.any() else Z)
    if len(Z) > np.count_nonzero(others := ~lone.any(axis=1)) > len(columns):
        Z, missing, chosen = Z[others], missing[others], chosen[others]
    is_lone = lone.any(axis=0)
    folds = _folds(Z, None if rows.groups is None else rows.groups[chosen])
    if filled.gaps is not None:
        # As in the model that filled them, the gaps count as missing at random. Without simulated
        # errors, the fills would give away the very cells that they came from.
        filler, errors = filled.gaps.factor_model, 1.0 * (margins.sds > 0)
        is_kept, places = find_among(columns, filler.columns)
        scores = filler.margins.scores(filled.observed(chosen, filler.columns))
        filler.fill(scores)
        values = margins.values(Z)
        values[:, places] = filler.margins.values(scores)[:, is_kept]
        errors[places] *= filler.errors[is_kept]
        signs = np.random.default_rng(0).choice([-1.0, 1.0], Z.shape)
        Z = np.where(missing, margins.scores(values) + signs * np.sqrt(errors), Z)
    Z[:, is_lone] = 0.0
    return margins, chosen, Z, missing, folds


def lone_cells(values: Floats) -> np.ndarray:
    """Mark the one or two cells of a column, if it has any, that hold nearly all its variance."""
    found = np.zeros(values.shape, dtype=bool)
    for block in blocks(*values.T.shape) if len(values) > FEWEST_VALUES else ():
        squares = (values[:, block] - values[:, block].mean(axis=0)) * reciprocal(
            np.ptp(values[:, block], axis=0)
        )
        squares *= squares
        totals, most = squares.sum(axis=0), np.partition(squares, -2, axis=0)[-2:].sum(axis=0)
        found[:, block] = (most > _LONE * totals) & (squares > (1 - _LONE) * totals)
    return found


def _folds(Z: Floats, groups: Ints | None) -> list[np.ndarray]:
    """Deal the rows, or their groups, by their lengths, so that their order does not matter."""
    units = np.arange(len(Z))
    if groups is not None and len(np.unique(groups)) > 1:
        units = np.unique(groups, return_inverse=True)[1]
    lengths = np.bincount(units, np.einsum("ij,ij->i", Z, Z)).round(6)
    numbers = np.argsort(np.argsort(lengths, kind="stable"))[units] % _N_FOLDS
    return [numbers == number for number in np.unique(numbers)]


def _components(
    Z: Floats, gram: Floats | None, rows: np.ndarray, most: int
) -> tuple[Floats, Floats]:
    """Return the leading principal axes of some rows, as columns, and their variances.

    `gram` is ZZ', if the columns outnumber the rows.
    """
    if not most:
        return np.empty((Z.shape[1], 0)), np.empty(0)
    if gram is None:
        centred = Z[rows] - Z[rows].mean(axis=0)
        products = centred.T @ centred
    else:
        products = gram[np.ix_(rows, rows)]
        means = products.mean(axis=0)
        products -= means + means[:, None] - means.mean()
    squares, vectors = np.linalg.eigh(products)
    order = np.flatnonzero(squares > _LEAST_VARIANCE * max(squares[-1], 1e-6))[::-1][:most]
    squares, vectors = squares[order], vectors[:, order]
    if gram is None:
        return vectors, squares / rows.sum()
    amounts = np.zeros((len(Z), len(order)))
    amounts[rows] = (vectors - vectors.mean(axis=0)) / np.sqrt(squares)
    return Z.T @ amounts, squares / rows.sum()


def _remainders(Z: Floats, rows: np.ndarray, loadings: Floats) -> Floats:
    """Return each column's variance in some rows, less what their loadings explain."""
    shares = rows / rows.sum()
    totals = np.einsum("i,ij,ij->j", shares, Z, Z) - (shares @ Z) ** 2
    return np.maximum(totals - np.sum(loadings**2, axis=1), 0.0)


def _held_out_fills(
    Z: Floats,
    missing: np.ndarray,
    folds: list[np.ndarray],
    by_fold: list[Floats],
    centres: Floats,
) -> tuple[float, Floats, Floats]:
    """Return the floor whose fills are best in held-out rows, and the columns' gains and errors."""
    remainders = [_remainders(Z, ~test, own) for test, own in zip(folds, by_fold, strict=True)]
    scores = Z + centres

    def trials() -> Iterator[tuple[float, float, Floats, Floats]]:
        # A floor far below the remainders changes nothing.
        for floor in _FLOORS[np.quantile(remainders[0], 0.1) / 30 <= _FLOORS]:
            said = scores.copy()
            for test, loadings, noises in zip(folds, by_fold, remainders, strict=True):
                centred = Z[test] - ~test @ Z / np.sum(~test)
                said[test] -= _fill_errors(centred, loadings, noises + floor)
            parts = ((scores[:, k], said[:, k], missing[:, k]) for k in blocks(*Z.T.shape))
            gains, errors, _ = np.hstack([judge_predictions(*part) for part in parts])
            yield round(float(np.log(errors).mean()), 6), floor, gains, errors

    return min(trials(), key=lambda trial: trial[:2])[1:]


def _fill_errors(rows: Floats, loadings: Floats, noises: Floats) -> Floats:
    """Return each cell less its conditional mean, given the rest of its row."""
    weighted = loadings / noises[:, None]
    precision = np.eye(loadings.shape[1]) + loadings.T @ weighted
    operator = linalg.cho_solve(linalg.cho_factor(precision), weighted.T)
    leverages = np.einsum("jk,kj->j", loadings, operator)
    return (rows - rows @ operator.T @ loadings.T) / np.maximum(1 - leverages, 1e-12)
