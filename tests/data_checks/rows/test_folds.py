"""A user's folds, and rows in time order."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_equal
from scipy.signal import lfilter
from sklearn.model_selection import KFold, TimeSeriesSplit

from benchmarks.common import awkward
from ebpredict._data.rows.series import runs_of_rows
from ebpredict._data.rows.splitters import leakage_notes
from tests.helpers import account_of, fit_classes_cv, fit_cv, folds_of


def split(X, y, cv, groups=None):
    folds = folds_of(X, y, cv, groups=groups)
    return folds.data, folds.splits


@pytest.mark.filterwarnings("ignore:cv trains on the groups")
@pytest.mark.parametrize("cv", [TimeSeriesSplit(4), KFold(5)], ids=str)
def test_subjects_seen_in_every_period_leave_the_folds_as_they_are(wide, cv):
    X, y, groups = wide[0][:, :10], wide[1], np.arange(50) % 10
    assert_equal(split(X, y, cv, groups)[1], list(cv.split(X)))
    assert fit_cv(X, y, groups=groups, cv=cv).diagnostics_["n_folds"] == cv.n_splits


def test_a_duplicate_of_a_held_out_row_does_not_train(wide):
    rows = np.r_[:50, :5]
    _, folds = split(wide[0][rows], wide[1][rows], KFold(5))
    assert_equal([test for _, test in folds], [test for _, test in KFold(5).split(rows)])
    assert not any(set(rows[train]) & set(rows[test]) for train, test in folds)


def test_folds_that_divide_groups_are_reported_unless_they_forecast(wide):
    X, y, groups = *wide[:2], np.arange(50) % 10
    forecast, blocks = (split(X, y, cv, groups)[1] for cv in (TimeSeriesSplit(4), KFold(5)))
    records, replicates = (account_of(X, own, groups=groups) for own in (y, y[groups]))
    assert not leakage_notes(forecast, records)
    assert "100% of its test rows" in leakage_notes(forecast, replicates)[0]
    assert leakage_notes(blocks, records)
    runs = np.arange(50) // 2
    assert not leakage_notes(split(X, y, KFold(2), runs)[1], account_of(X, y[runs], groups=runs))


@pytest.mark.parametrize("cv", [5, KFold(5, shuffle=True, random_state=0)], ids=str)
def test_a_row_of_weight_0_is_held_out_with_its_group(wide, cv):
    groups, weights = np.arange(50) // 5, np.arange(50) % 5 > 0
    for train, test in folds_of(*wide[:2], cv, weights, groups).splits:
        assert not set(groups[train]) & set(groups[test])


def series(memory, n=400):
    steps = np.random.default_rng(0).normal(size=(31, n))
    walks = lfilter([1], [1, -memory], steps)
    return walks[1:].T, walks[0]


@pytest.mark.parametrize(("memory", "is_told"), [(0.35, False), (0.7, True), (1.0, True)])
def test_neighbours_that_are_alike_stay_together(memory, is_told):
    assert folds_of(*series(memory), 5).are_runs == is_told


def test_a_few_series_among_other_features_are_enough():
    X, y = series(1.0)
    noise = np.random.default_rng(1).normal(size=(400, 24))
    assert folds_of(X[:, :2], y, 5).are_runs
    assert folds_of(np.hstack([X[:, :6], noise]), y, 5).are_runs
    assert not folds_of(np.hstack([X[:, :1], noise[:, :3]]), y, 5).are_runs


def test_unrelated_series_get_consecutive_folds_unless_the_user_gave_others():
    X, y = series(0.95, 120)
    assert_equal(split(X, y, 5)[1], list(KFold(5).split(X)))
    # Each of the unrelated series is y in turn, as one alone has few independent stretches.
    models = [fit_cv(np.delete(X, j, axis=1), X[:, j]) for j in range(5)]
    assert np.mean([model.diagnostics_["cv_r2"] for model in models]) < 0.1
    assert "consecutive rows" in " ".join(models[0].summary().split())
    assert "consecutive" in fit_classes_cv(X[:, :8], y > np.median(y)).summary()
    with pytest.warns(UserWarning, match="TimeSeriesSplit"):
        leaky = fit_cv(X, y, cv=KFold(5, shuffle=True, random_state=0))
    assert leaky.diagnostics_["cv_r2"] > 0.5
    assert not folds_of(X, y, groups=np.arange(120) % 40).are_runs
    assert fit_cv(X, y, cv=TimeSeriesSplit()).diagnostics_["cv_r2"] < 0.5


def test_every_run_of_a_series_trains_on_every_class():
    labels = np.repeat([0.0, 1, 2], [15, 45, 40])
    places = runs_of_rows(np.ones(100), np.arange(100), 5, labels)
    assert all(len(set(labels[places != k])) == 3 for k in range(5))


@pytest.mark.parametrize("forced", [None, ["site"]], ids=str)
def test_a_file_sorted_by_a_known_site_is_no_series(forced):
    rng, site = np.random.default_rng(0), np.repeat(np.arange(5), 20)
    X = pd.DataFrame(rng.normal(2 * rng.normal(size=(5, 20))[site])).add_prefix("x")
    y = rng.normal(np.array([-3, 2, 0, 4, -2])[site])
    model = fit_cv(X.assign(site=np.array(list("abcde"))[site]), y, always_include=forced)
    assert model.diagnostics_["cv_r2"] > 0.7


def test_a_file_sorted_by_y_or_by_group_is_no_series():
    rng = np.random.default_rng(0)
    y = np.sort(rng.lognormal(size=200))
    X = rng.normal(np.outer(y, rng.normal(size=30)), 0.3)
    assert not folds_of(X, y, 5).are_runs
    case = awkward.repeated_records(0, 0.8, 0.1)
    assert folds_of(case.X, case.y, 5).are_runs
    assert not folds_of(case.X, case.y, 5, **case.facts).are_runs
