"""Containers and dtypes, and errors that name their cause."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.base import clone

from ebpredict import EmpiricalBayesRegressor
from tests.helpers import assert_same_answers, fit


@pytest.fixture(scope="module")
def binary():
    """Zeros and ones, which every dtype holds exactly."""
    rng = np.random.default_rng(0)
    X = (rng.random((40, 60)) < 0.4).astype(float)
    y = np.round(8 * X[:, 0] - 6 * X[:, 1] + rng.normal(size=40))
    return X, y, fit(X, y, always_include=[7], dense_background=True)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


FORMS = {
    "float32": lambda a: a.astype(np.float32),
    "float16": lambda a: a.astype(np.float16),
    "int8": lambda a: a.astype(np.int8),
    "bool": lambda a: a.astype(bool) if a.ndim == 2 else a,
    "object": lambda a: a.astype(object),
    "big-endian": lambda a: a.astype(">f8"),
    "list": lambda a: a.tolist(),
    "fortran": np.asfortranarray,
    "strided": lambda a: a.repeat(2, axis=-1)[..., ::2],
    "read-only": read_only,
    "pandas": lambda a: pd.DataFrame(a) if a.ndim == 2 else pd.Series(a, index=range(5, 45)),
    "nullable": lambda a: (pd.DataFrame(a) if a.ndim == 2 else pd.Series(a)).astype("Int64"),
    "mixed": lambda a: (
        pd.DataFrame(a).astype({0: "boolean", 1: "Float32", 2: bool}) if a.ndim == 2 else a
    ),
    "polars": lambda a: pl.DataFrame(a, orient="row") if a.ndim == 2 else pl.Series(a),
    "csr": lambda a: sparse.csr_array(a) if a.ndim == 2 else a,
    "csc matrix": lambda a: sparse.csc_matrix(a, dtype=np.int8) if a.ndim == 2 else a,
    "coo": lambda a: sparse.coo_array(a) if a.ndim == 2 else a,
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_form_gives_the_float64_result(binary, form):
    X, y, reference = binary
    model = clone(reference).fit(form(X), form(y))
    assert_same_answers(model, form(X), reference, X)
    draws = model.sample_predictive(form(X), 3, random_state=0)
    np.testing.assert_allclose(draws, reference.sample_predictive(X, 3, random_state=0))


def test_memory_mapped_input(binary, tmp_path):
    X, y, reference = binary
    np.save(tmp_path / "X.npy", X)
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    assert_same_answers(clone(reference).fit(mapped, y), mapped, reference, X)


@pytest.mark.parametrize("order", "CF")
def test_input_is_left_unchanged(wide, order):
    given = [np.array(wide[0], order=order), wide[1].copy(), np.full(50, 1.5), np.full(120, 2.0)]
    X, y, weights, prior = copies = [np.array(a, order=order) for a in given]
    model = fit(X, y, weights, prior_weights=prior, dense_background=True)
    model.predict_interval(X)
    model.log_predictive_density(X, y)
    for copy, original in zip(copies, given, strict=True):
        assert_array_equal(copy, original)


def test_huge_sparse_input_is_refused():
    with pytest.raises(ValueError, match=r"Sparse X.*250,000,000 cells"):
        fit(sparse.csr_array((1000, 1_000_000)), np.arange(1000.0))
    frame = pd.DataFrame.sparse.from_spmatrix(sparse.eye(250_001, 1000, dtype=int))
    with pytest.raises(ValueError, match="Sparse X"):
        fit(frame, np.arange(250_001.0))


def spoiled(array, value, dtype=float):
    array = array.astype(dtype)
    array.flat[3] = value
    return array


BAD_DATA = [
    (lambda X, y: (spoiled(X, np.inf), y), "X contains infinity"),
    (lambda X, y: (X, spoiled(y, np.nan)), "y contains NaN"),
    (lambda X, y: (X, spoiled(y, None, object)), "y contains NaN"),
    (lambda X, y: (spoiled(X, "high", object), y), "string"),
    (lambda X, y: (X, y.astype(str)), "string"),
    (lambda X, y: (X, np.arange(50).astype("datetime64[D]")), "y must hold real numbers"),
    (lambda X, y: (X, np.column_stack([y, y])), "y should be a 1d array.*MultiOutputRegressor"),
    (lambda X, y: (X, y[1:]), "inconsistent numbers of samples"),
    (lambda X, y: (X[:1], y[:1]), "1 sample"),
    (lambda X, y: (X[:, 0], y), "Expected 2D array"),
    (lambda X, y: (X, y, np.full(50, 0.02)), "sums to 1.*frequency weights"),
    (lambda X, y: (X, y, np.zeros(50)), "sample_weight is zero"),
    (lambda X, y: (X, y, 5 * np.eye(50)[0]), "sample_weight.*1 sample"),
    (lambda X, y: (X, y, -np.ones(50)), "sample_weight must not be negative"),
    (lambda X, y: (X, y, np.ones(49)), "sample_weight needs one value for each row"),
    (lambda X, y: (X, y, np.full(50, np.nan)), "sample_weight contains NaN"),
]


@pytest.mark.parametrize(("spoil", "message"), BAD_DATA, ids=[message for _, message in BAD_DATA])
def test_bad_data_is_named_and_leaves_no_model(wide, spoil, message):
    model = EmpiricalBayesRegressor()
    with pytest.raises(ValueError, match=message):
        model.fit(*spoil(*wide[:2]))
    assert vars(model) == vars(EmpiricalBayesRegressor())


BAD_PARAMETERS = {
    "a": [-1, np.nan, "1"],
    "c": [0, np.inf],
    "alpha": [0, 1.5, None],
    "gamma": [0, True],
    "sigma2": ["plugin", 0, [1.0]],
    "a0": [-1],
    "b0": [-1],
    "fit_intercept": ["yes"],
    "max_size": [-1, 2.5],
    "always_include": [[120], ["age"], [0.5], [True, False], [0, 1] * 60, range(49)],
    "prior_weights": [[1, 2], -np.ones(120), {"age": 2}, {3: np.nan}, ["a"] * 120],
    "dense_background": [None],
    "n_draws": [0, "many", 1e3],
    "n_burnin": [-1],
    "n_chains": [0],
    "tol": [0],
    "n_jobs": [0, 1.5],
    "random_state": [-1, "seed"],
    "verbose": ["loud"],
}


@pytest.mark.parametrize(
    ("name", "value"), [(name, value) for name in BAD_PARAMETERS for value in BAD_PARAMETERS[name]]
)
def test_bad_parameter_is_named(wide, name, value):
    with pytest.raises(ValueError, match=rf"^(The intercept and )?{name} "):
        EmpiricalBayesRegressor(**{name: value}).fit(*wide[:2])


def test_failed_refit_keeps_the_earlier_model(wide, wide_model):
    X, y, X_new, _ = wide
    model = fit(X, y)
    with pytest.raises(ValueError, match="NaN"):
        model.fit(pd.DataFrame(X[:, :5]).add_prefix("x"), y * np.nan)
    assert_same_answers(model, X_new, wide_model, X_new)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, X: m.predict_interval(X, coverage=95), "coverage.*such as 0.95; got 95"),
        (lambda m, X: m.coef_interval(1.0), "coverage"),
        (lambda m, X: m.predict_interval(X, kind="median"), "kind"),
        (lambda m, X: m.predict_quantiles(X, [5.0, 95.0]), "quantiles"),
        (lambda m, X: m.predict_quantiles(X, []), "quantiles"),
        (lambda m, X: m.sample_predictive(X, 0), "n_samples"),
        (lambda m, X: m.predict(X, return_std=True, return_cov=True), "not both"),
        (lambda m, X: m.predict_interval(X[:, 1:]), "119 features"),
        (lambda m, X: m.predict_interval(X + np.inf), "infinity"),
        (lambda m, X: m.log_predictive_density(X, [1.0]), "inconsistent"),
    ],
)
def test_bad_argument_is_named(wide, wide_model, call, message):
    with pytest.raises(ValueError, match=message):
        call(wide_model, wide[2])


def test_reordered_and_unknown_columns_are_named(wide):
    frame = pd.DataFrame(wide[0]).add_prefix("x")
    with pytest.raises(ValueError, match="same order"):
        fit(frame, wide[1]).predict_interval(frame.iloc[:, ::-1])
    with pytest.raises(ValueError, match="'age', which is not in X"):
        fit(frame, wide[1], always_include="age")
