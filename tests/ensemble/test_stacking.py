from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from ebpredict._ensemble.stacking import (
    OutOfFold,
    stack_allowing_sparse_truth,
    stack_by_least_squares,
)


def out_of_fold(errors):
    ones, zeros, rows = np.ones(errors.shape), np.zeros(errors.shape), np.arange(len(errors))
    return OutOfFold(rows, rows % 5, zeros[:, 0], errors, ones, zeros, *[ones[:, 0]] * 3)


def test_weights_minimise_the_penalised_error():
    rng = np.random.default_rng(0)
    errors = rng.normal(size=(200, 1)) * [1, 1, 1, 3] + rng.normal(size=(200, 4)) * [0.5, 0.7, 1, 1]
    own = np.mean(errors**2, axis=0)

    def loss(weights):
        return np.mean((errors @ weights) ** 2) + 30 / 200 * weights**2 @ own**2 / own.min()

    simplex = {"bounds": [(0, 1)] * 4, "constraints": {"type": "eq", "fun": lambda w: w.sum() - 1}}
    expected = optimize.minimize(loss, np.full(4, 0.25), tol=1e-12, **simplex).x
    assert_allclose(stack_by_least_squares(out_of_fold(errors)).weights, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("n_sure", "missed", "least", "most"), [(9, 0, 0.9, 1), (0, 0, 0, 0.8), (9, 0.5, 0, 0.6)]
)
def test_a_sure_learner_is_not_hedged_unless_another_adds_to_it(n_sure, missed, least, most):
    noise, own, other = np.random.default_rng(0).normal(size=(3, 200))
    held_out = out_of_fold(np.column_stack([noise + missed * own, noise + 0.4 * other]))
    held_out = replace(held_out, n_sure=np.tile([n_sure, 0.0], (200, 1)))
    assert least <= stack_allowing_sparse_truth(held_out, []).weights[0] <= most


@pytest.mark.parametrize(("size", "is_kept"), [(3.0, True), (8.0, False)])
def test_a_learner_under_a_hundredth_is_dropped(size, is_kept):
    errors = np.sqrt(200) * np.eye(200, 2) * [1, size]
    assert (stack_by_least_squares(out_of_fold(errors)).weights[1] > 0) == is_kept
