import pickle

import numpy as np
import pytest
from sklearn import config_context
from sklearn.base import clone
from sklearn.metrics import mean_pinball_loss
from sklearn.model_selection import GridSearchCV, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from ebpredict.metrics import log_density_scorer, make_coverage_scorer, make_interval_scorer

SCORERS = {
    "density": log_density_scorer,
    "interval": make_interval_scorer(0.5),
    "coverage": make_coverage_scorer(0.5),
}


@pytest.mark.parametrize("weights", [None, np.arange(20.0)], ids=["plain", "weighted"])
def test_values_after_pickling(wide, wide_model, weights):
    _, _, X, y = wide
    lower, upper = wide_model.predict_interval(X, 0.5).T
    # The interval score is 2 / (1 - coverage) times the pinball losses of the two ends.
    losses = [
        mean_pinball_loss(y, end, alpha=level, sample_weight=weights)
        for end, level in [(lower, 0.25), (upper, 0.75)]
    ]
    expected = {
        "density": np.average(wide_model.log_predictive_density(X, y), weights=weights),
        "interval": -4 * sum(losses),
        "coverage": np.average((lower <= y) & (y <= upper), weights=weights),
    }
    scorers = pickle.loads(pickle.dumps(SCORERS))
    scores = {
        name: scorer(wide_model, X, y, sample_weight=weights) for name, scorer in scorers.items()
    }
    assert scores == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["density", "interval"])
def test_search_finds_the_true_noise_variance(wide, wide_model, name):
    search = GridSearchCV(
        wide_model, {"sigma2": [1.0, 30.0]}, scoring=SCORERS, refit=name, cv=3, n_jobs=2
    )
    assert search.fit(*wide[:2], sample_weight=np.ones(50)).best_params_ == {"sigma2": 1.0}


def test_cross_validate_a_pipeline(wide, wide_model):
    scores = cross_validate(make_pipeline(StandardScaler(), wide_model), *wide[:2], scoring=SCORERS)
    assert scores["test_coverage"].mean() == pytest.approx(0.5, abs=4 * 0.5 / np.sqrt(50))


@pytest.mark.parametrize("make", [make_interval_scorer, make_coverage_scorer])
def test_bad_coverage_is_refused_at_once(make):
    with pytest.raises(ValueError, match="coverage"):
        make(95)


def test_repr_is_the_call_that_makes_the_scorer():
    assert list(map(repr, SCORERS.values())) == [
        "log_density_scorer",
        "make_interval_scorer(coverage=0.5)",
        "make_coverage_scorer(coverage=0.5)",
    ]


def test_routing_brings_weights_and_precisions(wide, wide_model):
    X, y, *_ = wide
    weights, precision = 1.0 + np.arange(50) % 3, 1.0 + np.arange(50) % 2
    train, test = np.split(np.arange(50), [35])
    with config_context(enable_metadata_routing=True):
        scorer = make_interval_scorer().set_score_request(sample_weight=True)
        model = clone(wide_model).set_fit_request(sample_weight=False)
        params = {"precision": precision, "sample_weight": weights}
        scores = cross_validate(model, X, y, scoring=scorer, cv=[(train, test)], params=params)
    model.fit(X[train], y[train], precision=precision[train])
    expected = scorer(model, X[test], y[test], weights[test], precision=precision[test])
    assert scores["test_score"] == pytest.approx([expected])
    assert expected != scorer(model, X[test], y[test], precision=precision[test])
