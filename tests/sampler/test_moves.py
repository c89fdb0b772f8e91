"""The sampler draws from the stated posterior."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from ebpredict._sampler.proposal import Proposal
from tests.helpers import (
    LONG_RUN,
    assert_matches_enumeration,
    fit,
    fit_at_limit,
    fit_sparse,
    small_data,
)

TREATMENTS = ["auto", "plug-in", "inverse-gamma", 0.8]
OTHER_HYPERPARAMETERS = {"a": 0.3, "c": 0.2, "alpha": 0.7, "gamma": 0.2, "a0": 2.0, "b0": 1.5}


@pytest.mark.parametrize("hyperparameters", [{}, OTHER_HYPERPARAMETERS], ids=["default", "other"])
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("sigma2", TREATMENTS)
def test_matches_enumeration(sigma2, fit_intercept, hyperparameters):
    X, y, X_new = small_data(p=10)
    model = fit(
        X, y, sigma2=sigma2, fit_intercept=fit_intercept, n_draws=3 * LONG_RUN, **hyperparameters
    )
    assert_matches_enumeration(model, X, y, X_new)


@pytest.mark.parametrize("sigma2", TREATMENTS)
def test_duplicated_and_collinear_columns(sigma2):
    X, y, X_new = small_data(1)
    for rows in (X, X_new):
        rows[:, 8] = rows[:, 0]
        rows[:, 7] = 2 * rows[:, 1] - rows[:, 2]
    model = fit(X, y, sigma2=sigma2, n_draws=LONG_RUN)
    assert_matches_enumeration(model, X, y, X_new)
    assert not any({0, 8} <= set(s) or {1, 2, 7} <= set(s) for s in model.configurations_)


@pytest.mark.parametrize("sigma2", TREATMENTS)
def test_binding_max_size(sigma2):
    X, y, X_new = small_data(2, coefs=(1, 1, 1, 1))
    with pytest.warns(ConvergenceWarning, match="max_size=2"):
        # Rare configurations decide the tails, so interval ends need more draws than means.
        model = fit(X, y, sigma2=sigma2, max_size=2, n_draws=8 * LONG_RUN)
    assert_matches_enumeration(model, X, y, X_new)
    assert max(map(len, model.configurations_)) == 2


@pytest.mark.parametrize("sigma2", TREATMENTS)
def test_empty_model_leads(sigma2):
    X, y, X_new = small_data(3, coefs=())
    model = fit(X, y, sigma2=sigma2, n_draws=LONG_RUN)
    assert_matches_enumeration(model, X, y, X_new)
    assert len(model.configurations_[0]) == 0


@pytest.mark.parametrize("sigma2", ["auto", "inverse-gamma"])
def test_more_columns_than_rows(sigma2):
    X, y, X_new = small_data(4, n=8, p=10)
    model = fit_at_limit(X, y, sigma2=sigma2, c=0.3, dense_background=False, n_draws=LONG_RUN)
    assert_matches_enumeration(model, X, y, X_new)


def test_weights_of_single_configurations():
    X, y, X_new = small_data(5)
    model = fit_sparse(X, y, n_draws=LONG_RUN)
    oracle = assert_matches_enumeration(model, X, y, X_new)
    exact = {c.subset: w for c, w in zip(oracle.components, oracle.weights, strict=True)}
    expected = [exact[tuple(members)] for members in model.configurations_]
    assert_allclose(model.configuration_weights_, expected, atol=0.015)
    assert (np.diff(model.configuration_weights_) <= 0).all()
    assert model.sigma2_ == pytest.approx(oracle.weights @ oracle.gather("variance"), rel=0.01)


def test_comparison_fails_without_the_hastings_correction(monkeypatch):
    informed_by = Proposal.informed_by

    def uncorrected(*args):
        proposal = informed_by(*args)
        return proposal._replace(log_hastings=0 * proposal.log_hastings)

    monkeypatch.setattr(Proposal, "informed_by", uncorrected)
    X, y, X_new = small_data(p=10)
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        assert_matches_enumeration(fit(X, y, n_draws=LONG_RUN), X, y, X_new)
