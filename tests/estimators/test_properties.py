"""Properties that hold for any data."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose

from tests.helpers import assert_finite_and_ordered, fit

# Short fixed runs on arbitrary data need not converge, and the properties hold regardless.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
quick = settings(max_examples=60, derandomize=True, deadline=None, database=None)

options = st.fixed_dictionaries(
    {
        "sigma2": st.sampled_from(["auto", "plug-in", "inverse-gamma", 0.5]),
        "fit_intercept": st.booleans(),
        "dense_background": st.booleans(),
        "alpha": st.floats(0.3, 1),
        "n_draws": st.just(100),
        "n_burnin": st.just(50),
    }
)


@st.composite
def awkward_data(draw):
    """Hypothesis favours ties, constant columns, repeated rows and extreme values."""
    n, p = draw(st.integers(2, 12)), draw(st.integers(1, 15))
    numbers = st.integers(-2, 2).map(float) | st.floats(-1e6, 1e6).map(lambda x: round(x, 9))
    return draw(arrays(float, (n, p), elements=numbers)), draw(arrays(float, n, elements=numbers))


@pytest.mark.slow
@settings(quick, max_examples=200)
@given(awkward_data(), options)
def test_intervals_are_finite_ordered_and_nested(data, params):
    X, y = data
    model = fit(X, y, **params)
    assert_finite_and_ordered(model, X)
    narrow, middle, broad = (model.predict_interval(X, level) for level in (0.2, 0.9, 0.999))
    assert (
        np.diff([broad[:, 0], middle[:, 0], *narrow.T, middle[:, 1], broad[:, 1]], axis=0) >= 0
    ).all()


@pytest.mark.slow
@quick
@given(awkward_data(), options, st.integers(1, 5))
def test_batching_of_rows_does_not_matter(data, params, batch):
    X, y = data
    model = fit(X, y, **params)
    whole = model.predict_interval(X)
    parts = [model.predict_interval(X[start : start + batch]) for start in range(0, len(X), batch)]
    assert_allclose(np.vstack(parts), whole, atol=1e-6 * np.abs(whole).max())


@pytest.mark.slow
@quick
@given(
    st.integers(0, 999),
    st.integers(6, 25),
    st.integers(1, 40),
    st.floats(-6, 6),
    st.floats(-1e3, 1e3),
)
def test_units_of_measurement(seed, n, p, exponent, shift):
    rng = np.random.default_rng(seed)
    X, y_scale, scales = rng.normal(size=(n, p)), 10**exponent, 10 ** rng.uniform(-6, 6, p)
    y = 2 * X[:, 0] + rng.normal(size=n)
    base = fit(X, y, n_draws=100)
    moved = fit((X - shift) * scales, (y + shift) * y_scale, n_draws=100)
    ends = moved.predict_interval((X - shift) * scales) / y_scale - shift
    assert_allclose(ends, base.predict_interval(X), atol=1e-6)
