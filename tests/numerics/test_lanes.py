import numpy as np
from numpy.testing import assert_allclose

from ebpredict._numerics.compile import compiled
from ebpredict._numerics.lanes import LANES, exp, get, log, put


@compiled
def log_and_exp(positive, exponents):
    for at in range(0, len(positive), LANES):
        put(positive, at, log(get(positive, at)))
        put(exponents, at, exp(get(exponents, at)))


def test_log_and_exp_keep_their_digits():
    rng = np.random.default_rng(0)
    positive = np.r_[10 ** rng.uniform(-300, 300, 4000), 1 + 1e-6 * rng.normal(size=4000)]
    exponents = np.r_[rng.uniform(-690, 690, 4000), rng.normal(size=3998), -np.inf, -1e9]
    logs, powers = positive.copy(), exponents.copy()
    log_and_exp(logs, powers)
    assert_allclose(logs, np.log(positive), rtol=1e-14)
    assert_allclose(powers, np.exp(exponents), rtol=1e-12)
