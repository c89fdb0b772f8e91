"""Rows that are equal by chance, as discrete X and y make them, are not duplicates."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import KFold

from tests.helpers import account_of, fit_cv, fit_survival

RNG = np.random.default_rng(0)
ARM, ARMS = 1.0 * (RNG.random((400, 1)) < 0.5), [[0.0], [1.0]]
DUE = RNG.exponential(size=400) / np.exp(1.5 * ARM[:, 0])


def trial(end):
    return np.column_stack([np.minimum(DUE, end), end >= DUE])


@pytest.mark.parametrize(
    ("X", "y", "expected"),
    [
        (np.arange(20) % 2, np.arange(20) % 5 == 0, True),
        (np.arange(20), np.arange(20) % 2, False),
        (np.arange(20) % 2, np.arange(20), False),
    ],
    ids=["both discrete", "y alone", "X alone"],
)
def test_what_is_equal_by_chance(X, y, expected):
    assert_array_equal(account_of(1.0 * X[:, None], y, np.full(20, 2.0)).by_chance >= 0, expected)


def test_a_wide_row_that_was_measured_twice_is_still_a_duplicate():
    X = np.repeat(np.random.default_rng(0).integers(3, size=(30, 200)), 2, axis=0)
    assert (account_of(X, np.arange(60.0) % 7, np.full(60, 2.0)).by_chance < 0).all()


def test_many_cells_are_cross_validated_as_by_shuffled_folds():
    rng, cells = np.random.default_rng(0), np.arange(2000) % 10
    died = rng.random(2000) < np.linspace(0.4, 0.6, 10)[cells]
    X, y = np.eye(10)[cells], np.column_stack([2 - died, died])
    ours, theirs = (
        fit_survival(X, y, cv=cv).diagnostics_ for cv in (5, KFold(5, shuffle=True, random_state=0))
    )
    assert ours["cv_concordance"] == pytest.approx(
        theirs["cv_concordance"], abs=2 * ours["cv_concordance_error"]
    )


def test_two_arms_and_one_censoring_date():
    model = fit_survival(ARM, trial(0.2))
    observed = [np.mean(DUE[ARM[:, 0] == arm] > 0.2) for arm in (0, 1)]
    # Their standard errors are about 0.03.
    assert_allclose(model.predict_survival(ARMS, [0.2])[:, 0], observed, atol=0.03)
    assert model.diagnostics_["cv_concordance"] > 0.6


def test_two_arms_and_a_response_that_is_mostly_zero():
    y = 10 * np.maximum(0.2 - DUE, 0)
    model = fit_cv(ARM, y)
    assert_allclose(model.predict(ARMS), [y[ARM[:, 0] == arm].mean() for arm in (0, 1)], atol=0.1)
    shuffled = fit_cv(ARM, y, cv=KFold(5, shuffle=True, random_state=0)).diagnostics_
    assert model.diagnostics_["cv_r2"] == pytest.approx(shuffled["cv_r2"], abs=0.04)


def test_a_table_with_counts_is_the_rows_that_it_counts():
    table, counts = np.unique(
        np.column_stack([ARM, np.ceil(trial(1) * [4, 1])]), axis=0, return_counts=True
    )
    rows = np.repeat(table, counts, axis=0)
    counted, listed = (
        fit_survival(table[:, :1], table[:, 1:], counts),
        fit_survival(rows[:, :1], rows[:, 1:]),
    )
    assert_allclose(*(m.predict_survival_interval(ARMS, [1, 3]) for m in (counted, listed)), 1e-6)
    assert counted.cv_predictions_.shape == counts.shape
    counted, listed = (
        fit_cv(table[:, :1], 4 - table[:, 1], counts),
        fit_cv(rows[:, :1], 4 - rows[:, 1]),
    )
    assert_allclose(counted.predict(ARMS), listed.predict(ARMS), 1e-6)
    assert (
        counted.cv_interval().shape == (len(counted.outlier_probabilities_), 2) == (len(counts), 2)
    )


def test_patients_with_no_mutation_all_count():
    X = np.column_stack([ARM[:150], RNG.random((150, 150)) < 0.003])
    y = trial(0.2)[:150]
    assert fit_survival(X, y).diagnostics_["n_events"] == pytest.approx(y[:, 1].sum(), rel=0.05)
