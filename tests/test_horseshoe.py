"""The horseshoe sampler that the benchmarks compare with."""

import numpy as np
import pytest

from benchmarks.common.horseshoe import sample_horseshoe


@pytest.mark.slow
def test_posterior_mean_matches_integration_over_the_scales():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(5, 6))
    y = 2 * X[:, 0] + 0.7 * rng.normal(size=5)
    # Given the scales, the mean and the marginal likelihood have closed forms.
    scales = rng.standard_cauchy((200_000, 6)) * rng.standard_cauchy((200_000, 1))
    variances = np.minimum(scales**2, 1e10)
    covariances = np.eye(5) + (X * variances[:, None]) @ X.T
    solved = np.linalg.solve(covariances, y[None, :, None])[..., 0]
    weights = np.exp(-np.linalg.slogdet(covariances)[1] / 2) * (solved @ y) ** (-5 / 2)
    expected = np.average(variances * (solved @ X), weights=weights, axis=0)

    batches = sample_horseshoe(X, y, rng, 30_000, 500)[0].reshape(30, -1, 6).mean(axis=1)
    errors = batches.std(axis=0, ddof=1) / np.sqrt(30)
    assert (np.abs(batches.mean(axis=0) - expected) < 5 * errors).all()
