"""The estimator as a citizen of scikit-learn."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.datasets import make_regression
from sklearn.exceptions import NotFittedError
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import parametrize_with_checks

from ebpredict import EmpiricalBayesRegressor
from tests.helpers import fit


# Several checks fit a handful of rows, a response of two values, random weights, or at alpha=0.01.
@pytest.mark.filterwarnings("ignore:.*(size limit|two values|look like counts|a table)")
@parametrize_with_checks(
    [EmpiricalBayesRegressor(), EmpiricalBayesRegressor(dense_background=True, robust=True)]
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_score_on_the_data_of_the_checks():
    X, y = make_regression(200, 10, n_informative=1, bias=5.0, noise=20, random_state=42)
    model = fit(scale(X), scale(y))
    assert not get_tags(model).regressor_tags.poor_score
    assert model.score(scale(X), scale(y)) > 0.5


def test_cross_validation_in_a_pipeline(wide):
    pipeline = make_pipeline(StandardScaler(), EmpiricalBayesRegressor(random_state=0))
    assert cross_val_score(pipeline, *wide[:2]).mean() > 0.8


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit has probably missed signals")
def test_parallel_grid_search_matches_a_serial_one(wide):
    grid = {"a": [0.05, 20], "c": [1, 3], "alpha": [0.9, 0.99], "gamma": [0.001, 0.005]}
    search = GridSearchCV(EmpiricalBayesRegressor(random_state=0), grid, cv=2)
    serial, parallel = (clone(search).set_params(n_jobs=n).fit(*wide[:2]) for n in (1, 2))
    assert_allclose(*(s.cv_results_["mean_test_score"] for s in (serial, parallel)))
    assert parallel.best_params_["a"] == 0.05


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("request_", ["return_std", "return_cov"])
def test_pipeline_forwards_the_spread(wide, wide_model, routing, request_):
    X, y, X_new, _ = wide
    with sklearn.config_context(enable_metadata_routing=routing):
        pipeline = make_pipeline(StandardScaler(), clone(wide_model)).fit(X, y)
        _, spread = pipeline.predict(X_new, **{request_: True})
    assert_allclose(spread, wide_model.predict(X_new, **{request_: True})[1], atol=1e-9)


def test_select_from_model(wide, wide_model):
    selector = SelectFromModel(
        wide_model, importance_getter="inclusion_probabilities_", threshold=0.5
    )
    assert_array_equal(selector.fit(*wide[:2]).get_support(indices=True), [0, 1, 2])


def test_summary_names_the_leading_features(wide):
    X, y, *_ = wide
    model = fit(pd.DataFrame(X).add_prefix("gene"), y)
    lines = model.summary().splitlines()
    assert {line.split()[0] for line in lines[3:6]} == {"gene0", "gene1", "gene2"}
    *_, row = (line for line in lines if line.startswith("gene0 "))
    expected = [1, model.coef_[0], *model.coef_interval()[0]]
    assert_allclose([float(cell) for cell in row.split()[1:]], expected, rtol=1e-3)
    assert all(word in lines[-1] for word in ("R-hat", "ESS", "acceptance", "Monte Carlo error"))
    assert repr(model.summary()) == "\n".join(lines)


@pytest.mark.parametrize(
    ("method", "n_arguments"),
    [("predict_interval", 1), ("predict_quantiles", 2), ("sample_predictive", 1), ("summary", 0),
     ("log_predictive_density", 2), ("sample_coef", 0), ("coef_interval", 0)],
)  # fmt: skip
def test_unfitted_model_says_so(method, n_arguments):
    with pytest.raises(NotFittedError):
        getattr(EmpiricalBayesRegressor(), method)(*[np.ones((1, 2)), [0.5]][:n_arguments])
