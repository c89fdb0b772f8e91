"""A hundred rows reveal 25 scattered signals, and a fold's eighty do not."""

import numpy as np
import pytest
from sklearn.model_selection import KFold

from benchmarks.common import awkward
from ebpredict._data.parameters import Settings
from ebpredict._data.rows.metadata import Rows
from ebpredict._data.training import TrainingData
from ebpredict._ensemble import lost_features
from ebpredict._posterior.gaussian import _well_supported
from ebpredict._posterior.preparation import RowStructure, prepare
from tests.helpers import coverage, fit_cv


def test_our_folds_are_given_the_features_and_describe_the_model_that_predicts():
    case = awkward.scattered(0)
    model = fit_cv(case.X, case.y)
    new_error = np.mean((model.predict(case.X_new) - case.y_new) ** 2)
    assert model.score(case.X_new, case.y_new) > 0.99
    assert 0.5 < np.mean((model.cv_predictions_ - case.y) ** 2) / new_error < 2
    assert (
        0.7
        < np.diff(model.cv_interval()).mean() / np.diff(model.predict_interval(case.X_new)).mean()
        < 1.4
    )
    assert "take those as given" in " ".join(model.summary().split())


@pytest.mark.parametrize("seed", [1, 5])
def test_a_users_folds_are_never_overruled(seed):
    case = awkward.scattered(seed)
    model = fit_cv(case.X, case.y, cv=KFold(5))
    assert model.diagnostics_["cv_r2"] < 0.6
    assert model.weights_.max() < 0.9
    assert coverage(model, case.X_new, case.y_new) > 0.9
    mean, std = model.predict(case.X_new, return_std=True)
    assert std.mean() < 1.6 * np.std(mean - case.y_new)
    assert "The stacking weights come from the folds" in " ".join(model.summary().split())


def test_folds_that_find_the_features_are_given_nothing(wide, monkeypatch):
    leads, lead = [], lost_features._net_gain
    monkeypatch.setattr(
        lost_features, "_net_gain", lambda *args: leads.append(lead(*args)) or leads[-1]
    )
    assert "could not find" not in " ".join(fit_cv(*wide[:2]).summary().split())
    assert leads == [0.0]


@pytest.mark.parametrize(("carriers", "is_kept"), [(6, False), (8, True)])
def test_a_rare_feature_is_never_certain(carriers, is_kept):
    X, ones = (np.arange(100) < carriers)[:, None] * 1.0, np.ones(100)
    data = TrainingData.from_options(X, X[:, 0], Rows(ones, ones), None)
    (prepared,) = prepare(data, data.y[None], Settings.of({}), RowStructure())
    assert len(_well_supported(prepared, np.array([0]))) == is_kept
