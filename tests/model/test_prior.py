"""The code cites the paper's equations, and warns when the prior is too weak."""

import importlib
import re
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import integrate, stats
from sklearn.exceptions import ConvergenceWarning

from ebpredict._model.weak_prior import FalseFeatureRatio, gaussian_false_feature_ratio
from ebpredict._posterior.diagnostics import weak_prior_problem
from tests.helpers import fit, fit_classes

MODEL_PAGE = (Path(__file__).parents[2] / "docs" / "model.md").read_text(encoding="utf-8")
TABLE = MODEL_PAGE.split("## The paper's equations in the code")[1].split("\n#")[0]
ROWS = re.findall(r"^\| (.+?) \| .+ \| `(\S+)\.py: (\w+)` \|$", TABLE, re.MULTILINE)
WEAK = {"a": 0.01, "c": 0.5, "gamma": 0.1}
SHORT_RUN = {"n_draws": 100, "n_burnin": 200, "n_chains": 2}


def test_every_row_of_the_table_names_a_function():
    assert len(ROWS) == TABLE.count("\n|") - 2 > 0


@pytest.mark.parametrize(("equations", "path", "name"), ROWS, ids=[row[2] for row in ROWS])
def test_functions_in_the_table_cite_their_equations(equations, path, name):
    function = getattr(importlib.import_module("ebpredict." + path.replace("/", ".")), name)
    docstring = " ".join((function.__doc__ or "").split())
    assert "Martin and Tang" in docstring
    for equation in equations.split(", "):
        assert equation in docstring


def signals(n=100, p=500, k=5):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, p))
    return X, 2 * X[:, :k].sum(axis=1) + rng.normal(size=n)


def fit_and_listen(fit_any, X, y, **params):
    """Return the mean model size, and the text of all the convergence warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        model = fit_any(X, y, **SHORT_RUN, **params)
    return model.inclusion_probabilities_.sum(), " ".join(str(w.message) for w in caught)


@pytest.mark.parametrize("alpha", [0.5, 0.99, 1.0])
def test_false_feature_ratio_matches_its_integral(alpha):
    limit = np.sqrt(2 * np.log(500))
    gain = integrate.quad(lambda z: np.exp(alpha * z**2 / 2) * stats.norm.pdf(z), -limit, limit)[0]
    ratio = gaussian_false_feature_ratio(500, SimpleNamespace(alpha=alpha, **WEAK))
    expected = np.sqrt(0.1 / (alpha + 0.1)) * gain / (0.5 * 500**0.01)
    assert np.exp(ratio.log_value) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("shape", "params"),
    [
        ({}, WEAK),
        ({"k": 0}, WEAK),
        ({"n": 40, "k": 2}, WEAK),
        ({"p": 80}, WEAK | {"c": 0.2}),
        ({}, WEAK | {"sigma2": 1.0}),
        ({}, WEAK | {"sigma2": "plug-in"}),
        ({}, WEAK | {"sigma2": "inverse-gamma", "c": 1.6}),
        ({}, WEAK | {"dense_background": True}),
        ({}, WEAK | {"max_size": 20}),
        ({}, {"prior_weights": np.full(500, 10.0)}),
    ],
)
def test_a_weak_prior_warns_and_says_what_to_change(shape, params):
    size, text = fit_and_listen(fit, *signals(**shape), **params)
    assert f"too weak to keep the models small: they have {size:.0f} features" in text
    assert "Raise c or a, or lower gamma." in text
    assert ("Prior weights" in text) == ("prior_weights" in params)
    assert "longer run" not in text
    assert "Raise max_size" not in text


@pytest.mark.parametrize(
    ("shape", "params"),
    [
        ({"k": 25}, {}),
        ({"k": 25}, {"sigma2": "inverse-gamma"}),
        ({"k": 25}, {"prior_weights": dict.fromkeys(range(25), 1000.0)}),
        ({"k": 25}, WEAK | {"c": 1.6}),
        ({"p": 30}, WEAK),
        ({}, WEAK | {"max_size": 8}),
        ({}, {"a": 500.0}),
    ],
)
def test_no_warning_unless_the_prior_made_the_models_large(shape, params):
    assert "prior is too weak" not in fit_and_listen(fit, *signals(**shape), **params)[1]


@pytest.mark.parametrize(("c", "warns"), [(0.3, True), (2.0, False)])
def test_the_classifier_warns_of_a_weak_prior(c, warns):
    X, y = signals(n=40, p=200, k=2)
    text = fit_and_listen(fit_classes, X, y > 0, c=c)[1]
    assert ("prior is too weak" in text) == warns
    assert "gamma" not in text


@pytest.mark.parametrize(
    ("n", "limit", "warning", "silent"),
    [
        # Each case is r, the mean size, and the inclusion probability of the features in use.
        (100, 100, (0.31, 30, 0.25), (0.29, 30, 0.25)),
        (100, 100, (2, 21, 0.25), (2, 19, 0.25)),
        (100, 20, (2, 16, 0.25), (2, 14, 0.25)),
        (45, 45, (2, 16, 0.25), (2, 14, 0.25)),
        (15, 15, (2, 11, 0.25), (2, 9, 0.25)),
        (100, 100, (0.9, 30, 0.48), (0.9, 30, 0.52)),
        (1000, 1000, (1.01, 51, 1), (0.99, 51, 1)),
        (1000, 1000, (2, 51, 1), (2, 49, 1)),
        (60, 60, (2, 31, 1), (2, 29, 1)),
    ],
)
def test_both_sides_of_each_threshold(n, limit, warning, silent):
    shape = {"n_observations": n, "size_limit": limit}

    def problem(r, size, probability):
        inclusion = probability * (np.arange(500) < size / probability)
        ratio = FalseFeatureRatio(np.log(r), 0.3)
        return weak_prior_problem(ratio, inclusion, np.ones(500), shape, "")

    assert problem(*warning)
    assert problem(*silent) is None


def test_high_prior_weights_count_only_on_features_that_are_left_out():
    shape = {"n_observations": 100, "size_limit": 96}
    sound = FalseFeatureRatio(np.log(0.15), 0.3)
    inclusion = np.r_[np.ones(10), np.full(490, 0.05)]
    assert weak_prior_problem(sound, inclusion, np.where(inclusion == 1, 1e3, 1), shape, "") is None
    assert weak_prior_problem(sound, inclusion, np.where(inclusion == 1, 1, 3), shape, "")
