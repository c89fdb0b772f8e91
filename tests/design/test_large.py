"""The forms that large data take give the answers of the plain form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ebpredict._data import memory
from ebpredict._design import design, rotation
from ebpredict._model.ridge import TAU_GRID, RidgeLevels
from ebpredict._numerics import columns
from ebpredict._numerics.columns import Columns
from ebpredict._numerics.deferred import Deferred
from ebpredict._numerics.eigen import eigh_in_place
from ebpredict._numerics.shifted import best_factor, solve_shifted
from ebpredict._posterior import gaussian, preparation, probit
from ebpredict._posterior.one_level import at_best_level
from ebpredict._sampler import shortlist
from tests.helpers import (
    assert_same_answers,
    fit,
    fit_classes,
    fit_classes_cv,
    fit_cv,
    fit_survival,
    three_classes,
    wide_data,
)


@pytest.mark.slow
@pytest.mark.compiler  # each dtype compiles the sampler anew
@pytest.mark.parametrize("dtype", [np.int8, np.uint8])
@pytest.mark.parametrize("params", [{}, {"always_include": [5]}, {"dense_background": True}])
def test_genotypes_kept_in_one_byte(monkeypatch, dtype, params):
    rng = np.random.default_rng(0)
    X = rng.binomial(2, 0.3, (60, 200))
    y, counts = X[:, :3] @ [3, -2, 2] + rng.normal(size=60), 1 + np.arange(60) % 2
    expected, coded = fit(X, y, counts, **params), []
    make = design.CodedColumns
    monkeypatch.setattr(design, "MOST_CELLS_WIDENED", 0)
    monkeypatch.setattr(design, "CodedColumns", lambda *parts: coded.append(1) or make(*parts))
    assert_same_answers(fit(X.astype(dtype), y, counts, **params), X, expected, X)
    assert coded


def test_outliers_among_more_rows_than_get_an_indicator():
    X, y, *_ = wide_data(n=1500, p=10)
    y[[3, 700, 1499]] += 15
    flagged = np.flatnonzero(fit(X, y, robust=True).outlier_probabilities_ > 0.95)
    assert flagged.tolist() == [3, 700, 1499]


def genotypes(n=80, p=600):
    rng = np.random.default_rng(0)
    X = rng.binomial(2, 0.3, (n, p)).astype(np.int8)
    return X, X[:, [5, 70, 333]] @ [3, -2, 2] + X.sum(axis=1) / 20 + rng.normal(size=n)


@pytest.mark.slow
@pytest.mark.compiler
def test_products_in_single_precision_change_no_answer(monkeypatch):
    (X, y), params = genotypes(), {"dense_background": True, "max_size": 0}
    # Single precision goes without the highest levels.
    monkeypatch.setattr(preparation, "LONG_TAU_GRID", TAU_GRID)
    expected = fit(X.astype(float), y, **params)
    monkeypatch.setattr(design, "MOST_CELLS_WIDENED", 0)
    monkeypatch.setattr(columns, "MOST_ROWS_IN_DOUBLE", 0)
    monkeypatch.setattr(rotation, "_MOST_ROWS_UNINTERRUPTED", 0)
    single = fit(X, y, **params)
    assert_same_answers(single, X, expected, X, atol=1e-4)
    assert np.abs(single.predict(X) - expected.predict(X)).max() > 1e-10


def test_deferred_columns_stand_for_the_rotated_ones():
    rng = np.random.default_rng(0)
    base, rotation = rng.normal(size=(30, 8)), np.linalg.qr(rng.normal(size=(8, 8)))[0]
    later, now = Deferred(Columns.of(base), rotation).knowing(np.array([2, 9, 20])), base @ rotation
    left, right = rng.normal(size=(3, 30)), rng.normal(size=(8, 2))
    assert_allclose(later[np.array([20, 2])], now[[20, 2]])
    assert_allclose(later @ right, now @ right)
    assert_allclose(left @ later, left @ now)


@pytest.mark.parametrize("params", [{}, {"always_include": [7], "prior_weights": {0: 0, 70: 3}}])
def test_folds_that_select_from_a_shortlist_predict_as_well(monkeypatch, params):
    (X, y), lists = genotypes(), []
    expected = fit_cv(X, y, **params)
    monkeypatch.setattr(rotation, "MOST_COLUMNS_ROTATED", 0)
    monkeypatch.setattr(shortlist, "_BEST_ALONE", 40)
    monkeypatch.setattr(gaussian, "among", lambda *a: lists.append(a[0]) or shortlist.among(*a))
    model = fit_cv(X, y, **params)
    assert len(lists) >= 5
    assert max(map(len, lists[:5])) < 150
    # A brief run has a Monte Carlo error of up to a tenth of the noise.
    misses = np.std(expected.cv_predictions_ - y)
    assert np.std(model.cv_predictions_ - expected.cv_predictions_) < 0.2 * misses


@pytest.mark.parametrize("params", [{}, {"always_include": [7], "prior_weights": {0: 0, 70: 3}}])
def test_the_probit_on_a_shortlist_predicts_as_well(monkeypatch, params):
    (X, y), lists = genotypes(n=120), []
    y = y > np.median(y)
    expected = fit_classes_cv(X, y, **params)
    monkeypatch.setattr(shortlist, "_BEST_ALONE", 40)
    monkeypatch.setattr(
        probit, "restricted", lambda *a: lists.append(a[1]) or shortlist.restricted(*a)
    )
    model = fit_classes_cv(X, y, **params)
    assert len(lists) == 5
    assert max(map(len, lists)) < 60
    errors = [own.cv_results_["mean_squared_error"][-1] for own in (model, expected)]
    # The signals' columns are far apart, so a wrong numbering would give 0.25, as chance does.
    assert errors[0] == pytest.approx(errors[1], abs=0.02)
    assert errors[0] < 0.15


def test_one_level_is_ridge_regression_at_the_most_probable_penalty(monkeypatch):
    X, y, *_ = wide_data(n=90, p=120)
    y = y + X.sum(axis=1) / 3 + np.random.default_rng(1).normal(0, 4, 90)
    monkeypatch.setattr(preparation, "_MOST_ROWS_FOR_ALL_LEVELS", 0)
    folds = [(np.arange(70), np.arange(70, 90))]
    grid = {"dense_background": [True], "max_size": [0]}
    model = fit_cv(X, y, cv=folds, param_grid=grid, linear=True)
    Z, centred = (X - X[:70].mean(axis=0)) / X[:70].std(axis=0), y[:70] - y[:70].mean()
    kernels = [tau * Z @ Z[:70].T / 120 for tau in TAU_GRID]
    systems = [np.eye(70) + kernel[:70] for kernel in kernels]
    losses = [
        np.linalg.slogdet(V)[1] + 69 * np.log(centred @ np.linalg.solve(V, centred))
        for V in systems
    ]
    best = np.argmin(losses)
    assert 0 < best < len(TAU_GRID) - 1
    expected = y[:70].mean() + kernels[best][70:] @ np.linalg.solve(systems[best], centred)
    assert_allclose(model.cv_predictions_[70:], expected, atol=1e-3)


@pytest.mark.filterwarnings("ignore:The data cannot tell the groups")
@pytest.mark.parametrize("dense", [0, 1], ids=["sparse", "mixed"])
@pytest.mark.parametrize("params", [{}, {"always_include": [7], "groups": np.arange(150) // 2}])
def test_folds_at_one_level_assess_each_learner_as_all_the_levels_do(monkeypatch, dense, params):
    X, y, *_ = wide_data(n=150, p=200)
    y = y + dense * X.sum(axis=1) / 6
    expected, calls = fit_cv(X, y, **params), []
    monkeypatch.setattr(preparation, "_MOST_ROWS_FOR_ALL_LEVELS", 100)
    monkeypatch.setattr(gaussian, "at_best_level", lambda *a: calls.append(1) or at_best_level(*a))
    model = fit_cv(X, y, **params)
    assert len(calls) >= 10
    errors = [own.cv_results_["mean_squared_error"] for own in (model, expected)]
    # With so few rows, the levels next to the best one still have some weight.
    assert_allclose(*errors, rtol=0.1)
    assert np.diff(model.cv_interval()).mean() == pytest.approx(
        np.diff(expected.cv_interval()).mean(), rel=0.1
    )


@pytest.mark.parametrize("sigma2", ["auto", "plug-in", "inverse-gamma"])
def test_the_one_level_is_the_best_of_all_beside_many_features(monkeypatch, sigma2):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(260, 300))
    y = X[:, :40].sum(axis=1) + X @ rng.normal(size=300) / 10 + 0.7 * rng.normal(size=260)

    def stop(*args):
        raise InterruptedError(args)

    monkeypatch.setattr(preparation, "_MOST_ROWS_FOR_ALL_LEVELS", 0)
    monkeypatch.setattr(gaussian, "at_best_level", stop)
    grid = {"dense_background": [True], "sigma2": [sigma2]}
    with pytest.raises(InterruptedError) as caught:
        fit_cv(X, y, cv=[(np.arange(250), np.arange(250, 260))], param_grid=grid, linear=True)
    own, gram, tabulate, pilot = caught.value.args[0]
    eigenvalues, axes = np.linalg.eigh(gram.astype(float))
    levels, knot = RidgeLevels.over(own, eigenvalues.clip(0)), pilot.knots[pilot.best]
    tables, logs = tabulate(levels), []
    order = knot.active[np.argsort(-np.abs(knot.coefs))]
    rotated = axes.T @ np.c_[own.columns.take(order).T, own.response]
    for level, variances in enumerate(levels.row_variances):
        parts = np.linalg.qr(rotated / np.sqrt(variances)[:, None], "r")[:, -1]
        logs.append(tables.of_nested(order, np.cumsum(parts[::-1] ** 2)[::-1], level).max())
    assert at_best_level(own, gram, tabulate, pilot)[1].ridges == levels.ridges[np.argmax(logs)]


def test_folds_at_one_level_serve_several_classes(monkeypatch):
    X, y, *_ = three_classes(n=150, p=130)
    expected, calls = fit_classes_cv(X, y), []
    monkeypatch.setattr(preparation, "_MOST_ROWS_FOR_ALL_LEVELS", 100)
    monkeypatch.setattr(gaussian, "at_best_level", lambda *a: calls.append(1) or at_best_level(*a))
    errors = [own.cv_results_["mean_squared_error"] for own in (fit_classes_cv(X, y), expected)]
    assert len(calls) >= 15
    assert_allclose(*errors, rtol=0.1)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n", [1, 2, 70])
def test_the_decomposition_in_place_is_numpys(dtype, n):
    root = np.random.default_rng(0).normal(size=(n, 40))
    gram = (root @ root.T).astype(dtype)
    values, axes = eigh_in_place(given := gram.copy())
    assert np.shares_memory(axes, given)
    tolerance = 100 * np.finfo(dtype).eps * values.max()
    assert_allclose(values, np.linalg.eigvalsh(gram), atol=tolerance)
    assert_allclose(axes * values @ axes.T, gram, atol=tolerance)


@pytest.mark.parametrize("peak", [0, 1, 6, 12])
def test_the_climb_reaches_the_peak_from_any_start(peak):
    rng = np.random.default_rng(0)
    root, ridges = rng.normal(size=(20, 30)), np.append(0, TAU_GRID) / 30
    for y in (rng.normal(size=20), root @ rng.normal(size=30), np.linalg.svd(root)[0][:, -1]):
        level, factor = best_factor(root @ root.T, ridges, y, lambda own, *_: -abs(own - peak))
        assert level == peak
        assert_allclose(factor @ factor.T, np.eye(20) + ridges[peak] * root @ root.T, atol=1e-9)


def test_shifted_systems_match_direct_solutions():
    rng = np.random.default_rng(0)
    for n in (1, 2, 20):
        root, responses, ridges = (
            rng.normal(size=(n, 5)),
            rng.normal(size=(2, n)),
            np.array([0, 0.1, 50]),
        )
        systems = np.eye(n) + ridges[:, None, None] * (root @ root.T)
        solutions, logs = solve_shifted(root @ root.T, ridges, responses)
        assert_allclose(solutions, responses @ np.linalg.inv(systems), atol=1e-10)
        assert_allclose(logs, np.linalg.slogdet(systems)[1], atol=1e-10)


@pytest.mark.parametrize("fit_any", [fit, fit_cv, fit_classes, fit_classes_cv, fit_survival])
def test_data_beyond_the_memory_are_refused_unread(monkeypatch, fit_any):
    monkeypatch.setattr(memory, "machine_memory", lambda: 16e9)
    X = np.broadcast_to(np.nan, (100_000, 1_000_000))
    with pytest.raises(ValueError, match=r"100,000 rows and 1,000,000 features.* has 16 GB"):
        fit_any(X, np.arange(100_000) % 2)


def test_only_a_fit_with_the_gaussian_process_needs_room_for_it(monkeypatch):
    monkeypatch.setattr(memory, "machine_memory", lambda: 1e6)
    X, y, *_ = wide_data(n=400, p=3)
    with pytest.raises(ValueError, match="X is too large"):
        fit_cv(X, y)
    assert fit_cv(X, y, fit_intercept=False).score(X, y) > 0.8


@pytest.mark.parametrize(
    ("line", "limited"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("4:memory,cpu:/slurm/job_7", "memory/slurm/job_7/memory.limit_in_bytes"),
        ("0::/", "memory.max"),
    ],
)
def test_a_jobs_memory_limit_is_found(tmp_path, monkeypatch, line, limited):
    (tmp_path / limited).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / limited).write_text("4096\n")
    (tmp_path / "cgroup").write_text(f"1:pids:/other\n{line}\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert memory.machine_memory() == 4096
