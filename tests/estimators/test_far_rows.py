"""New rows that are unlike the training rows. The suite fails on any warning not expected."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import ebpredict
from benchmarks.common.awkward import chained
from tests.helpers import (
    assert_near,
    both_regressors,
    coverage,
    fit,
    fit_classes,
    fit_classes_cv,
    fit_cv,
    fit_survival,
)
from tests.saving.test_saved_models import DATA

UNLIKE = "unlike the training rows"
quiet = pytest.mark.filterwarnings("ignore:X is unlike")
all_five = pytest.mark.parametrize(
    "fit_any",
    [
        fit,
        fit_cv,
        lambda X, y: fit_classes(X, y > np.median(y)),
        lambda X, y: fit_classes_cv(X, y > np.median(y)),
        lambda X, y: fit_survival(X, np.c_[np.exp(y), np.arange(len(y)) % 4 > 0]),
    ],
    ids=["plain", "CV", "classifier", "CV classifier", "survival"],
)


@all_five
def test_proportions_for_counts_are_reported(fit_any):
    rng = np.random.default_rng(0)
    counts = rng.lognormal(3, 0.7, (160, 40))
    model = fit_any(counts[:60], rng.normal(np.log(counts[:60, 0]), 0.3))
    model.predict(counts)
    # Neither one row many times nor the mean row is far.
    model.predict(counts[[60 + model.typicality(counts[60:]).argsort()[3]] * 50])
    model.predict(sparse.csr_array(counts.mean(axis=0, keepdims=True)))
    shares = counts[60:] / counts[60:].sum(axis=1, keepdims=True)
    assert model.typicality(shares).max() < 0.05
    with pytest.warns(UserWarning, match=f"{UNLIKE}.*units"):
        model.predict(shares)


@pytest.mark.parametrize(
    ("p", "r", "rate"), [(8, 0, 0), (300, 0, 0), (300, 0.99, 0), (40, 0.8, 0.1)]
)
def test_p_values_of_new_rows_are_uniform(p, r, rate):
    below = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        X = chained(rng, 400, p, r)
        y, X = rng.normal(X[:, :3].sum(axis=1)), np.where(rng.random(X.shape) < rate, np.nan, X)
        below.append(np.mean(fit(X[:100], y[:100]).typicality(X[100:]) < 0.1))
    assert_near(below, 0.1, 0.02)


@both_regressors
def test_changed_spectra_and_units_are_atypical(fit_any):
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, 200)
    bands = np.exp(-(((grid - np.array([[0.2], [0.45], [0.7]])) / 0.08) ** 2))
    amounts = rng.normal(5, 1, (120, 3))
    X = np.c_[amounts @ bands + 0.01 * rng.normal(size=(120, 200)), rng.normal(70, 10, 120)]
    model = fit_any(X[:60], rng.normal(amounts[:, 0] + X[:, -1] / 10, 0.3)[:60])
    spectra, weights = X[60:, :-1], X[60:, -1]
    for changed in (np.roll(spectra, 3, axis=1), spectra[:, ::-1], 3 * spectra):
        assert model.typicality(np.c_[changed, weights]).max() < 0.05
    assert model.typicality(np.c_[spectra, 2.2 * weights]).max() < 0.05


def test_one_odd_training_row_hides_no_shift(wide):
    X = wide[0] + 3 * (np.arange(50) == 0)[:, None]
    model = fit(X[:, 3:], wide[0][:, 0])
    model.predict(wide[2][:, 3:] + 0.1)
    with pytest.warns(UserWarning, match=UNLIKE):
        model.predict(wide[2][:, 3:] + 1)


def test_one_wild_cell_is_named_and_ruins_no_prediction(wide):
    frame, rows = (pd.DataFrame(part[:, :20]).add_prefix("x") for part in wide[::2])
    rows = rows.rename(index="s{}".format)
    for y in (wide[1], np.exp(wide[1] / 4)):
        model, rows.loc["s3", "x0"] = fit_cv(frame, y), 1e12
        with pytest.warns(UserWarning, match="row 's3', above all in column 'x0'"):
            assert np.abs(model.predict(rows)).max() < 10 * np.ptp(y)


def test_typicality_reaches_through_a_pipeline(wide, wide_model):
    model = make_pipeline(StandardScaler(), ebpredict.EmpiricalBayesRegressor(random_state=0))
    found = ebpredict.typicality(model.fit(*wide[:2]), wide[2])
    assert found == pytest.approx(wide_model.typicality(wide[2]), abs=1e-4)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_an_older_model_says_why_it_has_no_typicality():
    model = pickle.loads((DATA / "format5_blend.pickle").read_bytes())
    with pytest.raises(ValueError, match="fit it again"):
        model.typicality(np.load(DATA / "format5_blend.npz")["X"])


@quiet
def test_a_trend_goes_on_beside_a_curve():
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(500, 4))
    X[200:, 1] += 0.4 * (1 - X[200:, 1]) + 0.8
    y = rng.normal(8 * X[:, 1] + 2 * np.sin(6 * X[:, 0]), 0.2)
    model = fit_cv(X[:200], y[:200])
    # A line leaves the curve, whose standard deviation is 0.8.
    assert np.sqrt(np.mean((model.predict(X[200:]) - y[200:]) ** 2)) < 0.5
    why = model.explain(X[200:])
    assert np.ptp(why.base_values) < 1e-6


@quiet
def test_far_along_a_trend_the_interval_holds_the_line():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 10))
    X[100:, 0] = rng.uniform(6, 30, 200)
    y = rng.normal(3 * X[:, 0])
    assert coverage(fit_cv(X[:100], y[:100]), X[100:], y[100:]) > 0.95


def test_scans_of_one_unusual_specimen_are_no_batch(wide, wide_model):
    row = wide[2][wide_model.typicality(wide[2]).argmin()] * 1.1
    assert wide_model.typicality(row[None]) < 0.05
    wide_model.predict(np.random.default_rng(0).normal(row, 0.01, (40, len(row))))
