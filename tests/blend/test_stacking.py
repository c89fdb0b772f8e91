import numpy as np
from numpy.testing import assert_allclose
from scipy import optimize

from ebpredict._blend.stacking import OutOfFold


def out_of_fold(errors):
    ones, rows = np.ones(len(errors)), np.arange(len(errors))
    return OutOfFold(
        rows, rows % 5, errors, np.ones(errors.shape), np.zeros(errors.shape), ones, ones
    )


def test_weights_minimise_the_penalised_error():
    rng = np.random.default_rng(0)
    errors = rng.normal(size=(200, 1)) * [1, 1, 1, 3] + rng.normal(size=(200, 4)) * [0.5, 0.7, 1, 1]
    own = np.mean(errors**2, axis=0)

    def loss(weights):
        return np.mean((errors @ weights) ** 2) + 30 / 200 * weights**2 @ own**2 / own.min()

    simplex = {"bounds": [(0, 1)] * 4, "constraints": {"type": "eq", "fun": lambda w: w.sum() - 1}}
    expected = optimize.minimize(loss, np.full(4, 0.25), tol=1e-12, **simplex).x
    assert_allclose(out_of_fold(errors).stack().weights, expected, atol=1e-5)
