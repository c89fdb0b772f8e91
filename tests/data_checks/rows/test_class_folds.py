import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import KFold

from ebpredict._data.rows.account import RowAccount
from ebpredict._data.rows.folds import make_folds
from tests.helpers import training_data


def split(y, cv=5, *, groups=None, cells=None, weights=None):
    X = np.sqrt(np.arange(len(y)) if cells is None else cells)[:, None]
    data = training_data(X, y, weights, groups)
    return make_folds(
        cv, data, RowAccount.of_classes(data), (X, y, groups), np.random.default_rng(0), y
    )


@pytest.mark.parametrize("size", [1, 3])
def test_every_fold_has_its_share_of_every_class(size):
    y = np.repeat([0, 1, 2], size * np.array([37, 11, 5]))
    folds = split(y, groups=np.arange(len(y)) // size, cells=np.arange(len(y))).splits
    counts = np.array([np.bincount(y[test], minlength=3) for _, test in folds])
    assert np.ptp(counts, axis=0).max() == size
    assert sorted(np.concatenate([test for _, test in folds])) == list(range(len(y)))


@pytest.mark.parametrize("cv", [5, KFold(5, shuffle=True, random_state=0)], ids=str)
def test_groups_and_duplicates_that_link_them_stay_together(cv):
    rows = np.arange(120)
    # The second row of each even group is a copy of the first of the next.
    cells = rows - (rows % 4 == 2)
    for train, test in split(rows // 4 % 2, cv, groups=rows // 2, cells=cells).splits:
        assert not set(train // 4) & set(test // 4)


def test_the_counts_of_a_table_are_shared_among_the_folds():
    weights = np.array([300, 100, 120.5, 280, 1, 0.5])
    found = split(np.arange(6) % 2, cells=np.arange(6) // 2, weights=weights)
    data, sources, folds = found.data, found.sources, found.splits
    assert_allclose(np.bincount(sources, data.rows.weights), weights)
    assert len(folds) == 5
    assert all(set(sources[train]) >= {0, 1, 2, 3} for train, _ in folds)
