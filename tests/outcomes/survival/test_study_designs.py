"""Case-cohort weights, forced covariates and strata, against simulated truths."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import ebpredict
from tests.helpers import fit_survival

TIMES = np.array([0.25, 0.5, 1.0, 1.5])


def followed(due, leaves):
    return np.column_stack([np.minimum(due, leaves), due <= leaves])


def centres(seed, shapes, n=200, offset=0.0, sizes=None):
    """The last of 20 columns is the centre, whose Weibull times have a shape of their own."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n + 300, 20))
    centre = rng.integers(len(shapes), size=n + 300)
    centre[:n] = centre[:n] if sizes is None else np.repeat(np.arange(len(sizes)), sizes)
    hazards, powers = np.exp(X[:, 0] - X[:, 1]), np.array(shapes)[centre]
    y = followed(rng.exponential(1 / hazards) ** (1 / powers), rng.uniform(0, 4, n + 300))
    X[:, 0] += offset * centre
    X[:, -1] = centre
    return X[:n], y[:n], X[n:], np.exp(-hazards[n:, None] * TIMES ** powers[n:, None])


def error_and_coverage(model, X, truth):
    lower, upper = np.moveaxis(model.predict_survival_interval(X, TIMES), 2, 0)
    error = np.sqrt(np.mean((model.predict_survival(X, TIMES) - truth) ** 2))
    return error, np.mean((lower <= truth) & (truth <= upper))


@pytest.fixture(scope="module")
def stratified():
    X, y, X_new, truth = centres(0, [0.6, 2.5, 1.0])
    return fit_survival(X, y, strata=19, linear=True, always_include=[1]), X, y, X_new, truth


def test_a_case_cohort_study_gives_the_cohorts_risks():
    gaps, bands = [], []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(2400, 30))
        hazards = np.exp(X[:, 0] - X[:, 1] - 3.8)
        y = followed(rng.exponential(1 / hazards), rng.uniform(0.5, 2, 2400))
        rows = np.flatnonzero((y[:2000, 1] == 1) | (np.arange(2000) < 125))
        model = fit_survival(X[rows], y[rows], np.where(y[rows, 1], 1, 16))
        assert f"{y[rows, 1].sum():.0f} events" in model.summary()
        said = model.predict_survival(X[2000:], [1.5])[:, 0]
        riskiest = said < np.quantile(said, 0.1)
        gaps.append(np.mean((said - np.exp(-1.5 * hazards[2000:]))[riskiest]))
        ends, truth = (
            model.predict_survival_interval(X[2000:], [1.5])[:, 0].T,
            np.exp(-1.5 * hazards[2000:]),
        )
        covered = (ends[0] < truth) & (truth < ends[1])
        bands.append([covered.mean(), np.mean(ends[1] - ends[0]), np.std(said - truth)])
    assert abs(np.mean(gaps)) < 0.06
    # An exact 95% interval is about four errors wide.
    coverage, width, error = np.mean(bands, axis=0)
    assert coverage > 0.88
    assert width < 4 * error


def test_a_forced_level_with_few_events_gets_its_low_risk():
    gaps = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        X, level = rng.normal(size=(500, 20)), rng.integers(5, size=500)
        X[:, -5:], hazards = np.eye(5)[level], np.exp(X[:, 0] - 4 * (level == 0))
        y = followed(rng.exponential(1 / hazards), rng.uniform(0, 4, 500))
        model, safe = fit_survival(X[:200], y[:200], always_include=range(15, 20)), level == 0
        gaps.append(
            np.mean(
                model.predict_survival(X[safe], TIMES) - np.exp(-np.outer(hazards[safe], TIMES))
            )
        )
    assert abs(np.mean(gaps)) < 0.03


@pytest.mark.parametrize("offset", [0.0, 8.0])
def test_strata_get_their_own_curves_and_features_are_judged_within_them(offset):
    X, y, X_new, truth = centres(1, [0.6, 2.5], offset=offset)
    model = fit_survival(X, y, strata=-1)
    error, coverage = error_and_coverage(model, X_new, truth)
    assert error < 0.1
    assert coverage > 0.9
    assert sorted(found.indices[0] for found in model.credible_sets(X)) == [0, 1]


def test_small_strata_borrow_their_level_whatever_their_features_mean():
    X, y, X_new, truth = centres(1, [1.0] * 10, offset=1.0)
    assert error_and_coverage(fit_survival(X, y, strata=-1), X_new, truth)[0] < 0.1


def test_intervals_allow_for_the_level_of_each_of_many_strata():
    """With no effect of X, only the baselines are uncertain. Their shapes are alike."""
    coverages = []
    for seed in range(3):
        rng, centre = np.random.default_rng(seed), np.arange(400) % 25
        X, hazards = np.c_[rng.normal(size=400), centre], rng.lognormal(size=25)[centre]
        model = fit_survival(X, followed(rng.exponential(1 / hazards), np.full(400, 2)), strata=1)
        coverages.append(error_and_coverage(model, X, np.exp(-np.outer(hazards, TIMES)))[1])
    assert np.mean(coverages) > 0.9


def test_small_strata_borrow_the_right_hazard_from_tied_times():
    rng, centre = np.random.default_rng(0), np.maximum(np.arange(400) // 10 - 29, 0)
    X, times = np.c_[rng.normal(size=400), centre], np.array([1, 2, 3])
    model = fit_survival(X, followed(rng.geometric(0.6, 400), np.full(400, 5)), strata=1)
    errors = np.sqrt(0.4**times * (1 - 0.4**times) / 400)
    said = model.predict_survival(X[300:], times).mean(axis=0)
    assert (np.abs(said - 0.4**times) < 2.5 * errors).all()


@pytest.mark.slow
def test_intervals_widen_after_a_stratums_own_follow_up():
    """About 19 early events are all that shows the second stratum's doubled hazard."""
    coverages, centre = [], np.arange(400) % 2
    for seed in range(8):
        rng = np.random.default_rng(seed)
        X, due = np.c_[rng.normal(size=400), centre], rng.exponential(1 / (1 + centre))
        model = fit_survival(X, followed(due, np.where(centre, 0.05, 3)), strata=1)
        coverages.append(error_and_coverage(model, X[centre == 1], np.exp(-2 * TIMES))[1])
    assert np.mean(coverages) > 0.8


def test_a_feature_that_only_marks_the_stratum_earns_nothing():
    rng, centre = np.random.default_rng(0), np.arange(200) % 2
    X = np.column_stack([rng.normal(5 * centre), rng.normal(size=(200, 5)), centre])
    y = followed(rng.exponential(np.exp(3 * centre)), np.full(200, 30))
    model = fit_survival(X, y, strata=6)
    found = model.diagnostics_
    assert found["cv_concordance"] == pytest.approx(0.5, abs=2.5 * found["cv_concordance_error"])
    assert model.credible_sets(X) == []
    assert model.score(X, y) < 0.6


def test_a_small_stratum_borrows_from_the_others():
    """Alone, the Kaplan-Meier curve of five rows errs by about 0.2."""
    errors = []
    for seed in range(8):
        X, y, X_new, truth = centres(seed, [1.0] * 4, sizes=[65, 65, 65, 5])
        small = X_new[:, -1] == 3
        errors.append(
            error_and_coverage(fit_survival(X, y, strata=19), X_new[small], truth[small])[0]
        )
    assert np.mean(errors) < 0.1


@pytest.mark.parametrize(
    ("sizes", "rate", "weight", "end"),
    [([100] * 3, 8, 0.02, 4), ([100] * 3, 0.1, 1, 0.4), ([20] * 15, 0.1, 1, 4)],
    ids=["oversampled", "followed briefly", "one of many"],
)
@pytest.mark.slow
def test_an_unusual_stratum_keeps_its_own_level(sizes, rate, weight, end):
    """The last stratum has its own rate, weight and end. Pooling it would err by over 0.3."""
    gaps, coverages = [], []
    for seed in range(3):
        rng, centre = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
        X, last = np.c_[rng.normal(size=(300, 5)), centre], centre == centre[-1]
        hazards = np.exp(0.5 * X[:, 0]) * np.where(last, rate, 1)
        y = followed(rng.exponential(1 / hazards), np.where(last, end, 4))
        model = fit_survival(X, y, np.where(last, weight, 1), strata=5)
        truth = np.exp(-np.outer(hazards[last], TIMES))
        gaps.append(np.mean(model.predict_survival(X[last], TIMES) - truth))
        coverages.append(error_and_coverage(model, X[last], truth)[1])
    assert abs(np.mean(gaps)) < 0.08
    assert np.mean(coverages) > 0.85


@pytest.mark.parametrize("n_centres", [2, 3])
def test_a_forced_column_with_curves_of_other_shapes_points_to_strata(n_centres):
    with pytest.warns(UserWarning, match="column 19 have survival curves of different.* strata"):
        fit_survival(*centres(0, [1.0, 3.5, 1.0][:n_centres], n=300)[:2], always_include=[19])
    fit_survival(*centres(0, [1.0] * n_centres, n=300)[:2], always_include=[19])


def test_a_linear_risk_is_its_line_and_ignores_the_stratum(stratified):
    model, _, _, X_new, _ = stratified
    assert_allclose(model.predict(X_new), X_new @ model.coef_ + model.intercept_, atol=1e-9)
    assert model.coef_[0] > 0.4 > model.coef_[19] == 0 > -0.4 > model.coef_[1]
    assert model.inclusion_probabilities_.shape == (20,)


def test_only_a_linear_model_has_coefficients(survival):
    with pytest.raises(AttributeError, match="linear=True"):
        _ = survival.coef_


def test_quantiles_and_draws_follow_each_stratums_curve(stratified):
    model, _, _, X_new, _ = stratified
    rows = np.column_stack([np.tile(X_new[0, :-1], (3, 1)), np.arange(3)])
    said, draws = model.predict_survival(rows, TIMES), model.sample_predictive(rows, 4000, 0)
    assert np.ptp(said, axis=0).max() > 0.1
    assert_allclose(np.mean(draws[..., None] > TIMES, axis=1), said, atol=4 * 0.5 / np.sqrt(4000))
    times = model.predict_quantiles(rows, [0.3])[:, 0]
    assert (model.predict_survival(rows, times).diagonal() <= 0.7).all()
    assert (model.predict_survival(rows, times - 1e-9).diagonal() > 0.7).all()


def test_strata_reach_through_labels_pipelines_sparse_rows_and_pickles(stratified):
    model, X, y, X_new, _ = stratified
    expected, names = (
        model.predict_survival(X_new, TIMES),
        [*(f"g{j}" for j in range(19)), "centre"],
    )
    frame, new = (
        pd.DataFrame(own, columns=names).astype({"centre": "category"}) for own in (X, X_new)
    )
    named = fit_survival(frame, y, strata="centre", linear=True, always_include=["g1", "centre"])
    pipeline = make_pipeline(
        StandardScaler(), ebpredict.EmpiricalBayesSurvivalCV(**model.get_params())
    )
    for found in (
        named.predict_survival(new, TIMES),
        ebpredict.predict_survival(pipeline.fit(X, y), X_new, TIMES),
        pickle.loads(pickle.dumps(model)).predict_survival(sparse.csr_array(X_new), TIMES),
    ):
        assert_allclose(found, expected, atol=1e-6)
    assert "3 strata in column 'centre'" in " ".join(named.summary().split())


def test_weights_are_repeated_rows_within_strata(stratified):
    _, X, y, X_new, _ = stratified
    X, weights = X.copy(), np.arange(200) % 3
    X[0, -1], rows = 99, np.arange(200).repeat(weights)
    weighted, repeated = (
        fit_survival(X, y, weights, strata=19),
        fit_survival(X[rows], y[rows], strata=19),
    )
    assert_allclose(
        *(m.predict_survival_interval(X_new, TIMES) for m in (weighted, repeated)), atol=1e-6
    )


def test_a_new_stratum_is_refused(stratified):
    model, X, *_ = stratified
    with pytest.raises(
        ValueError, match=r"strata column 19 has the value 7\.0, for which fit saw no"
    ):
        model.predict_survival(np.column_stack([X[:2, :-1], [0, 7]]), TIMES)


@pytest.mark.parametrize(
    ("strata", "message"),
    [
        (3, "200 distinct values"),
        ([19], "one column of X"),
        (np.zeros(200), "not its values"),
        (20, "index 20"),
        ("a", "no column names"),
    ],
    ids=["continuous", "list", "values", "position", "label"],
)
def test_bad_strata_are_named(stratified, strata, message):
    with pytest.raises(ValueError, match=message):
        fit_survival(*stratified[1:3], strata=strata)


def test_code_for_scikit_survival_runs(stratified):
    pytest.importorskip("sksurv")
    from sksurv.functions import StepFunction
    from sksurv.linear_model import CoxPHSurvivalAnalysis
    from sksurv.meta import Stacking
    from sksurv.util import Surv

    _, X, y, X_new, _ = stratified
    y, ours = (
        Surv.from_arrays(y[:, 1] == 1, y[:, 0]),
        ebpredict.EmpiricalBayesSurvivalCV(random_state=0),
    )
    base = [
        ("cox", CoxPHSurvivalAnalysis(alpha=1)),
        ("ours", ebpredict.EmpiricalBayesSurvivalCV(random_state=0)),
    ]
    for model in (make_pipeline(StandardScaler(), ours), Stacking(ours, base, probabilities=False)):
        methods = (
            model.fit(X, y).predict_survival_function,
            model.predict_cumulative_hazard_function,
        )
        survival, hazard = (method(X_new[:3], return_array=True) for method in methods)
        assert survival.shape == (3, len(np.unique(y["time"])))
        assert_allclose(np.exp(-hazard), survival)
        for method, values, start in zip(methods, (survival, hazard), (1, 0), strict=True):
            curve = method(X_new[:3])[1]
            theirs = StepFunction(curve.x, curve.y, a=curve.a, b=curve.b)
            assert_array_equal(curve.y, values[1])
            assert_array_equal(curve(TIMES), theirs(TIMES))
            assert (curve.domain, curve(0)) == (theirs.domain, start)
            assert curve == method(X_new[:3])[1] != method(X_new[:3])[0]
