"""The folds of a cross-validation, which keep together the rows that belong together."""

from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from ebpredict._data.parameters import check_count
from ebpredict._data.rows.account import RowAccount
from ebpredict._data.rows.assignment import Fold, deal_units, scatter_by_chance
from ebpredict._data.rows.metadata import Rows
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
) -> Folds:
    """Return the folds. `given` is the user's X, y and groups, which a splitter is shown."""
    sources, data = np.arange(len(data.y)), account.counted(data)
    if cv is not None and not isinstance(cv, Integral):
        folds = users_folds(cv, data, given, account)
        return Folds(
            data, account, sources, folds, _usable(folds, data, account), len(folds), False
        )

    n_folds = 5 if cv is None else check_count("cv", cv, 2, "a splitter, a list of folds or ")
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
    places = np.maximum(places, 0)
    folds = [(np.flatnonzero(places != k), np.flatnonzero(places == k)) for k in np.unique(places)]
    return Folds(data, account, sources, folds, _usable(folds, data, account), n_folds, True)


def rows_needed(data: TrainingData) -> int:
    """Return the fewest observations that a fold can train on."""
    return data.fit_intercept + len(data.forced) + _FEWEST_SPARE_ROWS


def can_train(data: TrainingData, account: RowAccount, train: Ints) -> bool:
    rows = np.unique(train)
    return bool(
        min(account.observations[rows].sum(), account.seen[rows].sum()) >= rows_needed(data) - 1e-9
    )


def _usable(folds: list[Fold], data: TrainingData, account: RowAccount) -> list[Fold]:
    return [(train, test) for train, test in folds if len(test) and can_train(data, account, train)]
