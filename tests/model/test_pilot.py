import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import lars_path

from ebpredict._model import pilot
from ebpredict._numerics.columns import Columns
from ebpredict._numerics.compile import frozen
from ebpredict._numerics.lasso import lasso_path
from tests.helpers import fit, wide_data


def reference_path(X, y):
    """The size and the residual sum of squares at the end of each piece, by scikit-learn."""
    coefs = lars_path(X, y, method="lasso", max_iter=200)[2]
    sizes = np.count_nonzero(np.abs(coefs[:, 1:] + coefs[:, :-1]) > 1e-12, axis=0)
    return sizes, np.sum((y[:, None] - X @ coefs[:, 1:]) ** 2, axis=0)


@pytest.mark.parametrize(
    ("n", "p"), [(40, 10), (50, 120), (80, 9000)], ids=["tall", "wide", "screened"]
)
def test_path_matches_scikit_learn(n, p):
    X, y, *_ = wide_data(n=n, p=p)
    X = X + 0.8 * np.roll(X, 1, axis=1)
    X /= np.linalg.norm(X, axis=0)
    _, *knots = list(lasso_path(Columns.of(X.T), frozen(y), int(0.75 * n)))
    sizes, rss = reference_path(X, y)
    assert len(knots[-1].active) == min(p, int(0.75 * n))
    assert [len(knot.active) for knot in knots] == sizes[: len(knots)].tolist()
    assert_allclose([knot.rss for knot in knots], rss[: len(knots)], rtol=1e-7)


def test_variance_is_the_least_generalised_cross_validation_error(wide):
    X, y, *_ = wide
    sizes, rss = reference_path((X - X.mean(axis=0)) / X.std(axis=0), y - y.mean())
    m = len(y) - 1
    end = np.argmax(sizes > 0.75 * m)
    errors = m * rss[:end] / (m - sizes[:end]) ** 2
    best = errors.argmin()
    assert fit(X, y).sigma2_pilot_ == pytest.approx(errors[best])
    assert fit(X, y, sigma2="plug-in").sigma2_pilot_ == pytest.approx(rss[best] / (m - sizes[best]))


def test_pilot_ignores_the_seed_the_hyperparameters_and_duplicated_columns(wide, wide_model):
    X, y, *_ = wide
    other = fit(X, y, random_state=5, a=0.5, c=3, alpha=0.8, gamma=0.01, max_size=9)
    assert other.sigma2_pilot_ == wide_model.sigma2_pilot_
    assert fit(np.hstack([X, -2 * X]), y).sigma2_pilot_ == pytest.approx(wide_model.sigma2_pilot_)


def test_a_long_path_is_left_only_once_it_gains_little(monkeypatch):
    rng, lengths = np.random.default_rng(0), []
    X, path = rng.normal(size=(200, 400)), pilot.lasso_path
    weak, strong = (rng.normal(size * X[:, :30].sum(axis=1)) for size in (0.1, 3.0))
    whole = fit(X, strong, max_size=0).sigma2_pilot_

    def counted(*args):
        lengths.append(0)
        for knot in path(*args):
            lengths[-1] = len(knot.active)
            yield knot

    monkeypatch.setattr(pilot, "lasso_path", counted)
    monkeypatch.setattr(pilot, "_LONG", 20)
    monkeypatch.setattr(pilot, "_STRETCH", 20)
    fit(X, weak, max_size=0)
    assert lengths[-1] < 40
    # Less than a standard error of a tenth is lost in each stretch that is left out.
    assert fit(X, strong, max_size=0).sigma2_pilot_ < 1.3 * whole
