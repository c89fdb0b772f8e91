"""Features that a Gaussian fit to normal scores would take for signals."""

import numpy as np
import pytest
from scipy import stats

from ebpredict._inputs.rows import Rows
from ebpredict._inputs.training import Training
from ebpredict._outcomes.false_leads import skew_discounts
from tests.helpers import fit_survival


def ended(due, leaves):
    return np.column_stack([np.minimum(due, leaves), due <= leaves])


def test_discounted_evidence_is_that_of_the_exact_test():
    """Five carriers all have one of 20 events; and a normal feature has the same correlation."""
    n, rng = 400, np.random.default_rng(0)
    y, rare = 1.0 * (np.arange(n) < 20), 1.0 * (np.arange(n) < 5)
    normal = np.sort(rng.normal(size=n))[np.argsort(np.argsort(2.2 * y + rng.normal(size=n)))]
    X = np.column_stack([rare, normal])
    factors = skew_discounts(Training.knowing(X, y, Rows(np.ones(n), np.ones(n)), None))
    gaussian = -n / 2 * np.log1p(-(np.corrcoef(X.T, y)[2, :2] ** 2))
    exact = -stats.hypergeom.logpmf(5, n, 20, 5)
    assert gaussian.min() > 2 * exact
    assert exact < gaussian[0] + np.log(factors[0]) < (exact + gaussian[0]) / 2
    assert -np.log(factors[1]) < 0.1 * gaussian[1]


@pytest.mark.parametrize("seed", [5, 7, 12, 18, 19, 20])
def test_rare_features_that_meet_early_events_by_chance_are_no_finding(seed):
    """Of the first 30 seeds, these give a credible set without the discount."""
    rng = np.random.default_rng(seed)
    X, leaves = (rng.random((300, 100)) < 0.02)[:150], rng.uniform(0, 0.25, 150)
    assert fit_survival(X, ended(rng.exponential(size=150), leaves)).credible_sets(X) == []


def test_a_rare_feature_that_matters_is_found_and_not_denied():
    rng = np.random.default_rng(0)
    X = rng.random((300, 100)) < 0.05
    model = fit_survival(
        X, ended(rng.exponential(size=300) / 20.0 ** X[:, 0], rng.uniform(0, 0.5, 300))
    )
    assert [found.names for found in model.credible_sets(X)] == [["x0"]]
    assert "add nothing" not in " ".join(model.summary().split())


def test_what_drives_the_censoring_is_left_out_only_if_it_does_not_matter():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1500, 10))
    X[:, 1] = 0.7 * (X[:, 0] + X[:, 1])
    due, leaves = rng.exponential(np.exp(-X[:, :2] * [1.2, 2])).T
    with pytest.warns(UserWarning, match="effect of column 1 vanishes"):
        model = fit_survival(X, ended(due, leaves))
    assert model.inclusion_probabilities_[:2] == pytest.approx([1, 0], abs=1e-9)
    assert len(fit_survival(X, ended(due * np.exp(0.5 * X[:, 1]), leaves)).credible_sets(X)) == 2
