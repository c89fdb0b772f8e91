import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import KFold

from ebpredict._data.rows.folds import make_class_folds
from ebpredict._data.rows.metadata import Rows
from ebpredict._data.training import TrainingData


def split(y, cv=5, *, groups=None, cells=None, weights=None):
    X, ones = np.arange(len(y))[:, None], np.ones(len(y))
    data = TrainingData.from_options(
        X, y, Rows(ones if weights is None else weights, ones, groups), None
    )
    return make_class_folds(cv, data, (X, y, groups), cells, np.random.default_rng(0))[0]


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
    data, sources, folds, *_ = split(np.arange(6) % 2, weights=weights)
    assert_allclose(np.bincount(sources, data.rows.weights), weights)
    assert len(folds) == 5
    assert all(set(sources[train]) >= {0, 1, 2, 3} for train, _ in folds)
