"""The vector instructions, against the same operations in numpy."""

import types

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ebpredict._numerics import simd_python
from ebpredict._numerics.compile import compiled
from ebpredict._numerics.simd import (
    SIMD_WIDTH,
    exp,
    filled,
    get,
    larger,
    largest,
    log,
    put,
    total,
    where_above,
)


@compiled
def log_and_exp(positive, exponents):
    for at in range(0, len(positive), SIMD_WIDTH):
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


def every_operation(values, out):
    for at in range(0, values.shape[1], SIMD_WIDTH):
        left, right = get(values, (0, at)), get(values, (1, at))
        put(out, (0, at), (left + 2.0) * right - left / right + 3.0 / right)
        put(out, (1, at), larger(left, right))
        put(out, (2, at), where_above(left, 0.5, right, -1.0))
        put(out, (3, at), filled(total(right)) - largest(right))
        put(out, (4, at), log(right * right) + exp(right))


def test_every_operation_agrees_with_its_plain_version():
    values = np.random.default_rng(0).normal(size=(2, 10 * SIMD_WIDTH))
    values[0, :4] = np.nan, np.inf, -np.inf, 0.5
    vector, plain = np.zeros((2, 5, 10 * SIMD_WIDTH))
    compiled(every_operation)(values, vector)
    with np.errstate(invalid="ignore"):
        types.FunctionType(every_operation.__code__, vars(simd_python))(values, plain)
    assert_allclose(vector, plain, rtol=1e-11)


def test_the_plain_version_checks_the_padding():
    with pytest.raises(IndexError, match="not padded"):
        simd_python.get(np.zeros(12), 8)
