import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from ebpredict._numerics.student import student_mixture, tail_quantile


@pytest.mark.parametrize("dof", [0.5, 2.0, 7.3, 60.0, 1e6, np.inf])
@pytest.mark.parametrize("mass", [1e-30, 1e-8, 0.025, 0.3, 0.5])
def test_quantiles_of_far_flung_components(dof, mass):
    rng = np.random.default_rng(0)
    weights, dofs = rng.dirichlet(np.ones(6)), dof + np.arange(6) % 2
    locations, scales = 20 * rng.normal(size=(50, 6)), np.exp(2 * rng.normal(size=(50, 6)))
    mixture = student_mixture(weights, dofs)
    for upper, tail in [(False, stats.t.cdf), (True, stats.t.sf)]:
        roots = tail_quantile(mixture, locations, scales, mass, upper=upper)
        assert_allclose(tail(roots[:, None], dofs, locations, scales) @ weights, mass, rtol=1e-4)
