import inspect
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.compose import TransformedTargetRegressor as Target
from sklearn.ensemble import BaggingRegressor
from sklearn.exceptions import NotFittedError
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, HalvingGridSearchCV, RandomizedSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    MinMaxScaler,
    PowerTransformer,
    QuantileTransformer,
    StandardScaler,
)

import ebpredict
from ebpredict.estimators.regressor_cv import EmpiricalBayesRegressorCV
from tests.helpers import fit


def model():
    return ebpredict.EmpiricalBayesRegressor(random_state=0)


def negated(inner):
    return Target(inner, func=np.negative, inverse_func=np.negative)


# None of these changes the model, because it does not depend on units.
NEUTRAL = {
    "bare": model,
    "one step": lambda: make_pipeline(model()),
    "passthrough": lambda: make_pipeline("passthrough", StandardScaler(), None, model()),
    "columns": lambda: make_pipeline(
        ColumnTransformer([("scale", StandardScaler(), ["x0", "x1"])], remainder="passthrough"),
        model(),
    ),
    "grid": lambda: GridSearchCV(model(), {"c": [1.0]}, cv=2),
    "random": lambda: RandomizedSearchCV(model(), {"c": [1.0]}, n_iter=1, cv=2),
    "halving": lambda: HalvingGridSearchCV(model(), {"c": [1.0]}, cv=2),
    "scaled target": lambda: Target(model(), transformer=StandardScaler()),
    "negated target": lambda: negated(model()),
    "nested": lambda: make_pipeline(
        StandardScaler(), negated(GridSearchCV(negated(make_pipeline(model())), {}, cv=2))
    ),
}


@pytest.mark.parametrize("make", NEUTRAL.values(), ids=NEUTRAL)
def test_neutral_wrappers_give_the_bare_answers(wide, wide_model, make):
    X, y, X_new, y_new = wide
    frame, rows = (pd.DataFrame(a).add_prefix("x") for a in (X, X_new))
    wrapped = make().fit(frame, y)
    for name, arguments in [
        ("predict_interval", (0.8,)),
        ("predict_interval", (0.8, "mean")),
        ("predict_quantiles", ([0.9, 0.02, 0.5],)),
        ("log_predictive_density", (y_new,)),
    ]:
        expected = getattr(wide_model, name)(X_new, *arguments)
        assert_allclose(getattr(ebpredict, name)(wrapped, rows, *arguments), expected, atol=1e-6)
    draws = ebpredict.sample_predictive(FrozenEstimator(wrapped), rows, 4000, random_state=0)
    mean, std = wide_model.predict(X_new, return_std=True)
    assert_allclose((draws.mean(axis=1) - mean) / std, 0, atol=5 / np.sqrt(4000))


@pytest.mark.parametrize("sign", [1, -1], ids=["increasing", "decreasing"])
def test_log_transform_has_its_closed_form(wide, wide_model, sign):
    X, y, X_new, y_new = wide
    wrapped = Target(
        model(), func=lambda v: sign * np.log(v), inverse_func=lambda z: np.exp(sign * z)
    )
    wrapped.fit(X, np.exp(y))
    expected = np.exp(wide_model.predict_quantiles(X_new, [0.1, 0.7]))
    assert_allclose(ebpredict.predict_quantiles(wrapped, X_new, [0.1, 0.7]), expected, rtol=1e-6)
    density = ebpredict.log_predictive_density(wrapped, X_new, np.exp(y_new))
    assert_allclose(density, wide_model.log_predictive_density(X_new, y_new) - y_new, atol=1e-6)
    assert ebpredict.log_predictive_density(wrapped, X_new[:1], [-1.0])[0] == -np.inf


@pytest.mark.parametrize("method", ["yeo-johnson", "box-cox"])
def test_density_under_a_power_transform_integrates_to_the_coverage(wide, method):
    X, y, X_new, _ = wide
    wrapped = Target(model(), transformer=PowerTransformer(method)).fit(X, np.exp(y / 5))
    grid = np.linspace(*ebpredict.predict_interval(wrapped, X_new[:1], 0.9)[0], 201)
    density = np.exp(ebpredict.log_predictive_density(wrapped, X_new[[0] * 201], grid))
    assert integrate.simpson(density, x=grid) == pytest.approx(0.9, abs=1e-5)


@pytest.mark.parametrize(
    ("func", "inverse", "edge"), [(np.sqrt, np.square, 0.0), (np.reciprocal, np.reciprocal, np.inf)]
)
def test_ends_outside_the_range_go_to_its_edge(wide, func, inverse, edge):
    X, y, X_new, _ = wide
    z = y - y.min() + 0.1
    wrapped = Target(model(), func=func, inverse_func=inverse).fit(X, inverse(z))
    inner = fit(X, z).predict_interval(X_new, 1 - 1e-6)
    assert (inner < 0).any()
    expected = np.sort(np.where(inner < 0, edge, inverse(inner)))
    assert_allclose(ebpredict.predict_interval(wrapped, X_new, 1 - 1e-6), expected, atol=1e-9)


def test_asymptote_of_a_power_transform_gives_infinity_not_nan(wide):
    X, y, X_new, _ = wide
    wrapped = Target(model(), transformer=PowerTransformer()).fit(X, np.exp(y / 2))
    ends = ebpredict.predict_interval(wrapped, X_new, 0.9999)
    assert wrapped.transformer_.lambdas_[0] < 0
    assert np.isposinf(ends[:, 1]).any()
    assert (ends[:, 0] < ends[:, 1]).all()
    assert not np.isnan(ebpredict.sample_predictive(wrapped, X_new, random_state=0)).any()


@pytest.mark.parametrize("nested", [False, True])
def test_quantile_transform_has_intervals_but_no_density(wide, nested):
    X, y, X_new, y_new = wide
    transformer = QuantileTransformer(n_quantiles=50, output_distribution="normal")
    transformer = make_pipeline(StandardScaler(), transformer) if nested else transformer
    wrapped = Target(model(), transformer=transformer).fit(X, np.round(y))
    inner = wrapped.regressor_.predict_interval(X_new).reshape(-1, 1)
    expected = wrapped.transformer_.inverse_transform(inner).reshape(-1, 2)
    assert_allclose(ebpredict.predict_interval(wrapped, X_new), expected)
    with pytest.raises(ValueError, match="QuantileTransformer"):
        ebpredict.log_predictive_density(wrapped, X_new, y_new)


@pytest.mark.parametrize(
    ("estimator", "error", "message"),
    [
        (BaggingRegressor(model()), TypeError, "through BaggingRegressor"),
        (make_pipeline(StandardScaler(), Ridge()), TypeError, "through Ridge"),
        (GridSearchCV(model(), {}, refit=False), ValueError, "refit=False"),
        (GridSearchCV(model(), {}), NotFittedError, "GridSearchCV"),
        (make_pipeline(model()), NotFittedError, "EmpiricalBayesRegressor"),
        (Target(model()), NotFittedError, "TransformedTargetRegressor"),
    ],
)
def test_what_cannot_be_reached_is_named(wide, estimator, error, message):
    with pytest.raises(error, match=message):
        ebpredict.predict_interval(estimator, wide[2])


def test_transformers_that_reject_values_out_of_range(wide):
    X, y, X_new, _ = wide
    positive = np.exp(y / 5)
    chain = make_pipeline(MinMaxScaler(), FunctionTransformer(np.log1p, np.expm1))
    with pytest.warns(UserWarning, match="residuals are skewed"):
        wrapped = Target(model(), transformer=chain).fit(X, positive)
    expected = positive.min() + np.ptp(positive) * np.expm1(
        wrapped.regressor_.predict_interval(X_new)
    )
    assert_allclose(ebpredict.predict_interval(wrapped, X_new), expected)
    wrapped = Target(model(), transformer=PowerTransformer("box-cox")).fit(X, positive)
    density = ebpredict.log_predictive_density(wrapped, X_new[:2], [-1.0, 1.0])
    assert np.isneginf(density).tolist() == [True, False]


def test_warning_filters_are_never_touched(wide, monkeypatch):
    """They belong to the whole process, so a change to them is not safe among threads."""
    X, y, X_new, _ = wide
    wrapped = Target(model(), transformer=PowerTransformer()).fit(X, np.exp(y / 2))
    callers, enter = [], warnings.catch_warnings.__enter__

    def noted(self):
        callers.append(inspect.currentframe().f_back.f_globals["__name__"])
        return enter(self)

    monkeypatch.setattr(warnings.catch_warnings, "__enter__", noted)
    ebpredict.predict_interval(wrapped, X_new, 0.9999)
    assert not [name for name in callers if name.startswith("ebpredict")]


def test_an_ensemble_under_a_target_transform(wide):
    X, y, X_new, y_new = wide
    inner = ebpredict.EmpiricalBayesRegressorCV(random_state=0)
    wrapped = Target(make_pipeline(StandardScaler(), inner), func=np.log, inverse_func=np.exp)
    wrapped.fit(X, np.exp(y))
    expected = np.exp(inner.fit(X, y).predict_interval(X_new))
    assert_allclose(ebpredict.predict_interval(wrapped, X_new), expected, rtol=1e-6)
    density = ebpredict.log_predictive_density(wrapped, X_new, np.exp(y_new))
    assert_allclose(density, inner.log_predictive_density(X_new, y_new) - y_new, atol=1e-6)


def test_the_wrong_kind_of_interval_is_named(wide, wide_model, labelled, classifier):
    with pytest.raises(TypeError, match="has no predict_proba_interval"):
        ebpredict.predict_proba_interval(wide_model, wide[2])
    with pytest.raises(TypeError, match="has no predict_interval"):
        ebpredict.predict_interval(classifier, labelled[2])


@pytest.mark.parametrize("is_count", [False, True])
@pytest.mark.parametrize(
    ("func", "inverse"), [(lambda y: 1024 * y, lambda y: y / 1024), (np.sqrt, np.square)]
)
def test_a_probability_gets_no_jacobian(wide, is_count, func, inverse):
    X, inner = wide[0][:, :5], np.maximum(wide[1], 0).round(0 if is_count else 8)
    wrapper = TransformedTargetRegressor(
        EmpiricalBayesRegressorCV(random_state=0), func=func, inverse_func=inverse
    )
    y = inverse(inner)
    outer = ebpredict.log_predictive_density(wrapper.fit(X, y), X, y)
    own, is_mass = wrapper.regressor_.log_predictive_density(X, inner), is_count | (inner == 0)
    assert_allclose(outer[is_mass], own[is_mass])
    dense = inner[~is_mass]
    assert_allclose(
        outer[~is_mass],
        own[~is_mass] - np.log((inverse(dense + 1e-6) - inverse(dense - 1e-6)) / 2e-6),
        1e-5,
    )
