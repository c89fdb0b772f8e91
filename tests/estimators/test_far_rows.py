"""New rows that lie far from the training rows. The suite fails on any warning not expected."""

import numpy as np
import pytest
from scipy import sparse

from tests.helpers import fit, fit_classes, fit_classes_cv, fit_cv


@pytest.mark.parametrize("fit_any", [fit, fit_cv, fit_classes, fit_classes_cv])
def test_proportions_for_counts_are_reported(fit_any):
    rng = np.random.default_rng(0)
    counts = rng.lognormal(3, 0.7, (160, 40))
    y = rng.normal(np.log(counts[:60, 0]), 0.3)
    model = fit_any(counts[:60], y if fit_any in (fit, fit_cv) else y > 3)
    model.predict(counts[60:])
    # Neither one row many times nor the mean row is far.
    model.predict(counts[[70] * 50])
    model.predict(sparse.csr_array(counts.mean(axis=0, keepdims=True)))
    for rows in (counts[60:], counts[60:61]):
        with pytest.warns(UserWarning, match="Most rows of X lie far.*units"):
            model.predict(rows / rows.sum(axis=1, keepdims=True))


def test_a_shift_of_all_features_is_reported_once_it_is_large(wide, wide_model):
    wide_model.predict(wide[2] + 0.3)
    with pytest.warns(UserWarning, match="Most rows of X lie far"):
        wide_model.predict(wide[2] + 1)


def test_one_odd_training_row_hides_no_shift(wide):
    X = wide[0] + 3 * (np.arange(50) == 0)[:, None]
    with pytest.warns(UserWarning, match="Most rows of X lie far"):
        fit(X[:, 3:], wide[0][:, 0]).predict(wide[2][:, 3:] + 1)


def test_clipping_a_value_is_reported_only_if_it_decides(wide):
    X, y = wide[0][:, :20], wide[1]
    model, rows = fit_cv(X, y), wide[2][:5, :20].copy()
    rows[1, 0], rows[2, 15] = 5.8, 20
    model.predict(rows)
    rows[3, 0] = 30
    with pytest.warns(UserWarning, match=r"row 3 \(column 0\).*They are clipped"):
        model.predict_interval(rows)
    fit_cv(X, y, always_include=[0]).predict(rows)


@pytest.mark.parametrize("is_plain", [True, False])
def test_a_class_that_clipping_decides_is_reported(labelled, class_ensemble, is_plain):
    model = fit_classes(*labelled[:2], linear=False) if is_plain else class_ensemble
    rows = np.zeros((2, model.n_features_in_))
    rows[0, 0] = 100
    model.predict(rows)
    # Two signals pull against each other, and clipping both changes the winner.
    rows[:, :2] = [[50, 500], [500, 50]]
    with pytest.warns(UserWarning, match="They are clipped"):
        model.predict_proba(rows)
