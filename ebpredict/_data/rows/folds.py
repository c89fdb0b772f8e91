"""The folds of a cross-validation, which keep together the rows that belong together."""

from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from ebpredict._data.parameters import check_count
from ebpredict._data.rows.account import RowAccount
from ebpredict._data.rows.assignment import Fold, deal_units, scatter_by_chance
from ebpredict._data.rows.metadata import Rows
from ebpredict._data.rows.series import runs_of_rows, splits_a_series
from ebpredict._data.rows.splitters import users_folds
from ebpredict._data.training import TrainingData
from ebpredict._numerics.arrays import Ints

# Beyond the intercept and the forced columns, a fold trains on at least this many rows.
_FEWEST_SPARE_ROWS = 3


class Folds(NamedTuple):
    """A row that stands for several observations may be split into parts, for different folds."""

    data: TrainingData  # the rows and parts that the folds number, as the models see them
    account: RowAccount  # of the same
    sources: Ints  # the given row that each of those is, or is a part of
    drawn: list[Fold]
    splits: list[Fold]  # those of the folds that have enough rows to train on
    n_wanted: int
    are_ours: bool  # whether `cv` is a number, and not the user's own splitter or list
    are_runs: bool = False  # whether they are consecutive, because the rows are a series
    split_a_series: bool = False  # the user's own folds or groups can

    @property
    def n_given(self) -> int:
        return int(self.sources.max()) + 1


def make_folds(
    cv: Any,
    data: TrainingData,
    account: RowAccount,
    given: tuple[Any, Any, Any],
    rng: np.random.Generator,
    strata: np.ndarray | None = None,
    *,
    are_classes: bool = False,
) -> Folds:
    """Return the folds. `given` is the user's X, y and groups, which a splitter is shown."""
    data = account.counted(data)
    if cv is not None and not isinstance(cv, Integral):
        drawn = users_folds(cv, data, given, account)
        folds = _of(data, account, np.arange(len(data.y)), drawn, len(drawn))._replace(
            are_ours=False
        )
    else:
        n_folds = 5 if cv is None else check_count("cv", cv, 2, "a splitter, a list of folds or ")
        folds = _shuffled(n_folds, data, account, rng, strata)
    if account.is_table or not splits_a_series(folds.data, folds.splits, labels=are_classes):
        return folds
    if not folds.are_ours or given[2] is not None:
        return folds._replace(split_a_series=True)
    labels = data.y if are_classes else None
    drawn = _holding_out(runs_of_rows(account.counts, account.units, folds.n_wanted, labels))
    return _of(data, account, np.arange(len(data.y)), drawn, folds.n_wanted)._replace(are_runs=True)


def _shuffled(
    n_folds: int,
    data: TrainingData,
    account: RowAccount,
    rng: np.random.Generator,
    strata: np.ndarray | None,
) -> Folds:
    sources = np.arange(len(data.y))
    places = np.full(len(data.y), -1)
    if data.rows.groups is None:
        sources, shares, places = scatter_by_chance(account, n_folds, rng)
    if len(sources) > len(data.y):
        account = account.divided(sources, shares)
        rows = Rows(account.counts, data.rows.precisions[sources])
        data = replace(data, X=data.X[sources], y=data.y[sources], rows=rows)
    if (weights := account.counts * (places < 0)).any():
        strata = np.zeros(len(sources)) if strata is None else strata[sources]
        places = np.where(
            places < 0, deal_units(strata, weights, account.units, n_folds, rng), places
        )
    return _of(data, account, sources, _holding_out(np.maximum(places, 0)), n_folds)


def _holding_out(places: Ints) -> list[Fold]:
    return [(np.flatnonzero(places != k), np.flatnonzero(places == k)) for k in np.unique(places)]


def _of(
    data: TrainingData, account: RowAccount, sources: Ints, drawn: list[Fold], n_wanted: int
) -> Folds:
    usable = [
        (train, test) for train, test in drawn if len(test) and can_train(data, account, train)
    ]
    return Folds(data, account, sources, drawn, usable, n_wanted, are_ours=True)


def rows_needed(data: TrainingData) -> int:
    """Return the fewest observations that a fold can train on."""
    return data.fit_intercept + len(data.forced) + _FEWEST_SPARE_ROWS


def can_train(data: TrainingData, account: RowAccount, train: Ints) -> bool:
    rows = np.unique(train)
    return bool(
        min(account.observations[rows].sum(), account.seen[rows].sum()) >= rows_needed(data) - 1e-9
    )
