import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

from ebpredict._data.rows.metadata import Rows
from ebpredict._data.training import TrainingData
from ebpredict._model.icc_likelihood import ICC_GRID, IccLikelihood
from ebpredict._model.ridge import TAU_GRID


def restricted(y, design, covariance):
    inverse = np.linalg.inv(covariance)
    information = design.T @ inverse @ design
    residuals = y - design @ np.linalg.solve(information, design.T @ inverse @ y)
    logs = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(information)[1]
    return -0.5 * (logs + (len(y) - design.shape[1]) * np.log(residuals @ inverse @ residuals))


@pytest.mark.parametrize(("p", "ridge_term"), [(5, False), (5, True), (60, True)])
def test_it_is_the_restricted_likelihood_of_the_dense_covariance(p, ridge_term):
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(12), [1, 2, 3, 4] * 3)
    X, precisions = rng.normal(size=(30, p)), 1.0 + np.arange(30) % 3
    y = X[:, 0] + X.sum(axis=1) / np.sqrt(p) + rng.normal(rng.normal(size=12)[groups])
    data = TrainingData.from_options(X, y, Rows(np.ones(30), precisions, groups), None)
    found = IccLikelihood.of(data, ridge_term=ridge_term, discount_duplicates=True)
    curve = found(X.T[:2], [np.array([0]), np.array([0, 1])])

    variances = 1 / precisions / np.mean(1 / precisions)
    Z = X - np.average(X, axis=0, weights=precisions)
    Z /= np.sqrt(precisions @ Z**2)
    taus, priors = np.append(0, TAU_GRID), np.append(12, np.ones(12))
    places, expected = [0, 30, 52, 60, 71, 80], []
    for icc in ICC_GRID[places]:
        noise = (1 - icc) * np.diag(variances) + icc * (groups[:, None] == groups)
        kernel = Z @ Z.T * 30 / np.trace(np.linalg.solve(noise, Z @ Z.T)) * ridge_term
        designs = [np.column_stack([np.ones(30), X[:, :size]]) for size in (1, 2)]
        fits = [[restricted(y, design, noise + tau * kernel) for tau in taus] for design in designs]
        expected.append(logsumexp(fits, b=priors, axis=1).mean())
    # The spline between the knots is good to a few hundredths.
    assert_allclose(curve[places] - curve[0], np.array(expected) - expected[0], atol=0.05)
