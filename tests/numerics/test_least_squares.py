import numpy as np
import pytest
from numpy.testing import assert_allclose

from ebpredict._numerics.columns import Columns
from ebpredict._numerics.compile import compiled
from ebpredict._numerics.least_squares import RSS, Problem, append, empty_fit, load, remove, settle
from ebpredict._numerics.subsets import fit_subset, fit_subsets
from ebpredict._numerics.triangles import order_for_sharing, row_starts, square


@compiled
def update(problem, fit, size, column, dropped):
    load(problem, fit, size, size - size, column)
    for position in dropped:
        remove(fit, size, position)
        size -= 1
    size += append(problem, fit, size, column)
    return size * settle(fit, size)


@pytest.mark.parametrize("table", [False, True])
@pytest.mark.parametrize("noise", [1.0, 1e-7])
def test_thousands_of_updates_stay_on_least_squares(table, noise):
    rng = np.random.default_rng(0)
    columns = (rng.normal(size=(1, 37)) + 0.02 * rng.normal(size=(50, 37))) / 6
    y, scale = columns[0] + noise * rng.normal(size=37), rng.uniform(0.5, 1, size=37)
    problem = Problem.of(Columns.of(columns), y, scale[None] ** 2)
    problem = problem.tabulated() if table else problem
    fit, size = fit_subset(problem, np.array([0]), empty_fit(20, 37))
    for _ in range(3000):
        column = int(rng.choice(np.setdiff1d(np.arange(50), fit.members[:size])))
        count = rng.integers(size == 20, 3) if size > 5 else 0
        size = update(problem, fit, size, column, rng.integers(1, size - np.arange(count)))
    held = (columns[fit.members[:size]] * scale).T
    expected, rss, *_ = np.linalg.lstsq(held, y * scale, rcond=None)
    assert_allclose(fit.coefs[:size], expected, rtol=1e-7, atol=1e-10)
    assert_allclose(fit.inflations[:size], np.diag(np.linalg.inv(held.T @ held)), rtol=1e-7)
    assert fit.sums[RSS] == pytest.approx(rss[0], rel=1e-6, abs=0)


def test_sets_that_share_rows_of_their_factors():
    rng = np.random.default_rng(0)
    columns, y = rng.normal(size=(30, 40)), rng.normal(size=40)
    sets = [np.r_[rng.choice(20, k, replace=False), 20:30] for k in rng.integers(4, size=50)]
    sizes = np.array([len(members) for members in sets])
    order, members, shared = order_for_sharing(sizes, np.concatenate(sets), np.zeros_like(sizes))
    sizes = sizes[order]
    coefs, factors, _ = fit_subsets(Problem.of(Columns.of(columns), y), sizes, shared, members)
    assert len(factors) < 0.25 * np.sum(sizes * (sizes + 1) // 2)
    ragged = (members, coefs, row_starts(sizes, shared)[0])
    parts = (np.split(field, np.cumsum(sizes)[:-1]) for field in ragged)
    for index, held, found, starts in zip(order, *parts, strict=True):
        assert set(held) == set(sets[index])
        factor, X = square(factors, starts), columns[held].T
        assert_allclose(factor.T @ factor, np.linalg.inv(X.T @ X), atol=1e-12)
        assert_allclose(found, np.linalg.lstsq(X, y, rcond=None)[0], atol=1e-12)
