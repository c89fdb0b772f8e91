"""The functions and scorers through scikit-learn's multi-output wrappers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import TransformedTargetRegressor
from sklearn.multioutput import MultiOutputClassifier, MultiOutputRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import ebpredict
from ebpredict import EmpiricalBayesClassifier, EmpiricalBayesRegressor, metrics
from ebpredict.plot import IntervalDisplay

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 8))
Y = np.exp(X[:, :3] + 0.3 * RNG.normal(size=(60, 3)))
LOGGED = TransformedTargetRegressor(
    EmpiricalBayesRegressor(random_state=0), func=np.log, inverse_func=np.exp
)


@pytest.fixture(scope="module")
def several():
    return make_pipeline(StandardScaler(), MultiOutputRegressor(LOGGED)).fit(X, Y)


@pytest.fixture(scope="module")
def each(several):
    return [make_pipeline(several[0], own) for own in several[-1].estimators_]


def test_the_response_is_the_second_axis(several, each):
    ends, logs = (
        ebpredict.predict_interval(several, X, 0.8),
        ebpredict.log_predictive_density(several, X, Y),
    )
    quantiles, precision = ebpredict.predict_quantiles, np.tile([1.0, 2.0, 9.0], (60, 1))
    for k, own in enumerate(each):
        assert_allclose(ends[:, k], ebpredict.predict_interval(own, X, 0.8))
        assert_allclose(logs[:, k], ebpredict.log_predictive_density(own, X, Y[:, k]))
        assert_allclose(
            quantiles(several, X, [0.9], precision=precision)[:, k],
            quantiles(own, X, [0.9], precision=precision[:, k]),
        )
    assert [sets[0].names for sets in ebpredict.credible_sets(several, X)] == [
        ["x0"],
        ["x1"],
        ["x2"],
    ]


def test_draws_for_different_responses_are_independent(several):
    draws = np.log(ebpredict.sample_predictive(several, X[:2], 4000, random_state=0))
    assert_array_equal(draws, np.log(ebpredict.sample_predictive(several, X[:2], 4000, 0)))
    assert_allclose(np.corrcoef(draws[0]), np.eye(3), atol=5 / np.sqrt(4000))


@pytest.mark.parametrize("scorer", [metrics.log_density_scorer, metrics.make_interval_scorer(0.8)])
def test_a_score_is_the_mean_over_responses(several, each, scorer):
    weights = np.arange(60.0)
    expected = np.mean([scorer(own, X, y, weights) for own, y in zip(each, Y.T, strict=True)])
    assert scorer(several, X, Y, weights) == pytest.approx(expected)


def test_classes():
    model = MultiOutputClassifier(EmpiricalBayesClassifier(random_state=0)).fit(X, Y[:, :2] > 1)
    found = ebpredict.predict_proba_interval(model, X)
    assert_allclose(found[:, 1], model.estimators_[1].predict_proba_interval(X))
    with pytest.raises(ValueError, match="MultiOutputClassifier"):
        EmpiricalBayesClassifier().fit(X, Y > 1)


def test_what_cannot_be_split_is_refused(several):
    with pytest.raises(ValueError, match="a column for each of the 3 responses"):
        ebpredict.log_predictive_density(several, X, Y[:, :2])
    with pytest.raises(TypeError, match="one of its estimators_"):
        IntervalDisplay.from_estimator(several, X, Y)
    mixed = TransformedTargetRegressor(several, transformer=StandardScaler(with_mean=False))
    with pytest.raises(TypeError, match="inside MultiOutputRegressor"):
        ebpredict.predict_interval(mixed.fit(X, Y), X)
