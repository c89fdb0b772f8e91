import numpy as np
from numpy.testing import assert_allclose

from ebpredict._numerics.compile import frozen
from ebpredict._numerics.least_squares import append, empty_basis, load, rebuild, remove, solve


def test_thousands_of_updates_stay_on_least_squares():
    rng = np.random.default_rng(0)
    columns = frozen(rng.normal(size=(1, 37)) + 0.02 * rng.normal(size=(50, 37)))
    y, scale = frozen(rng.normal(size=37)), frozen(rng.uniform(0.5, 1, size=37))
    basis = empty_basis(12, 37)
    size = rebuild(basis, 0, columns, y, scale)
    for _ in range(3000):
        column = int(rng.choice(np.setdiff1d(np.arange(50), basis.members[:size])))
        squared_norm = load(basis, size, columns, column, scale)
        while size == 12 or (size > 5 and rng.random() < 0.5):
            remove(basis, size, int(rng.integers(size)))
            size -= 1
        size += append(basis, size, column, squared_norm)
    coefs, variances = np.empty((2, size))
    assert solve(basis, size, coefs, variances)
    held = (columns[basis.members[:size]] * scale).T
    expected = np.linalg.lstsq(held, y * scale, rcond=None)[0]
    assert_allclose(coefs, expected, rtol=1e-7)
    assert_allclose(variances, np.diag(np.linalg.inv(held.T @ held)), rtol=1e-7)
    assert_allclose(basis.residual[:37], y * scale - held @ expected, atol=1e-8)
