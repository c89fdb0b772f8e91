"""Input that is valid but probably a mistake gets a warning; the suite fails on any other."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from benchmarks.common import awkward
from tests.helpers import both_regressors, fit, fit_cv


@both_regressors
def test_prior_probabilities_as_prior_weights(wide, fit_any):
    with pytest.warns(UserWarning, match=r"prior_weights sum to 1.*/ prior_weights\.mean\(\)"):
        fit_any(*wide[:2], prior_weights=np.full(120, 1 / 120))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("unit", [0.01, 1, 3])
def test_inverse_variances_as_sample_weight(unit):
    case = awkward.known_errors(0, unit)
    with pytest.warns(UserWarning, match="does not look like counts.*precision="):
        fit(case.X, case.y, case.facts["precision"])


def test_balanced_weights_are_silent(wide):
    weights = np.where(np.arange(50) < 10, 2.5, 0.625)
    assert fit(*wide[:2], weights).diagnostics_["n_observations"] > 10


def test_ties_are_no_proof_that_there_is_no_noise():
    sound = 0
    for seed in range(8):
        case = awkward.mostly_zeros(seed)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = fit(case.X, case.y)
        plausible = 0.5 < np.sqrt(model.sigma2_) / case.y.std() < 2
        sound += (is_sound := plausible and model.inclusion_probabilities_.max() < 0.9)
        assert is_sound or any("is one value" in str(warning.message) for warning in caught)
    assert sound >= 5


@both_regressors
def test_two_values_point_to_the_classifier(wide, fit_any):
    with pytest.warns(UserWarning, match="two values.*EmpiricalBayesClassifier"):
        fit_any(wide[0], wide[1] > 0)


def test_wild_values_are_named_and_the_prediction_stays_linear(wide):
    frame, rows = (pd.DataFrame(part).add_prefix("taxon") for part in wide[::2])
    model, linear = fit(frame, wide[1]), fit_cv(frame, wide[1], linear=True)
    rows.iloc[7, 1], rows.iloc[3, 0] = 500.0, 4.0
    with pytest.warns(UserWarning, match="row 7, above all in column 'taxon1'"):
        assert_allclose(model.predict(rows), rows @ model.coef_ + model.intercept_)
    with pytest.warns(UserWarning, match="row 7"):
        linear.predict_interval(rows)


def test_a_wild_response_points_to_robust():
    case = awkward.typing_error(0)
    with pytest.warns(UserWarning) as caught:
        fit(case.X, case.y, robust=False)
    messages = " ".join(str(warning.message) for warning in caught)
    assert "that only that row has" in messages
    assert "robust=True" in messages
