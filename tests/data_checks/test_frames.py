"""Data frames of several libraries, codes for missing cells, and what messages call a row."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from ebpredict._data.columns.recoding import find_codes
from tests.helpers import fit, fit_classes_cv, fit_cv, wide_data

X, Y, *_ = wide_data(p=8)
FRAME = pd.DataFrame(X, index=[f"s{k}" for k in range(50)]).add_prefix("x")
DATES = np.datetime64("2020-01-01") + np.arange(50)
REFUSED = {
    r"X\.collect": lambda: pl.LazyFrame(X),
    "'x0' more than once": lambda: FRAME.rename(columns={"x1": "x0"}),
    "'a' more than once": lambda: pa.table(list(X.T[:2]), names=["a", "a"]),
    "'day' has the date": lambda: pl.DataFrame({"x": X[:, 0], "day": DATES}),
    "'when' has the date": lambda: pa.table({"x": X[:, 0], "when": DATES}),
    "transpose": lambda: FRAME.T,
    "'x1'.*row 's3'|row 's3'.*'x1'": lambda: FRAME.mask(X[3, 1] == X, np.inf),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_bad_frame_is_refused_with_its_cause(message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(REFUSED[message](), Y)


def test_a_message_gives_the_label_and_the_value_as_typed():
    with pytest.raises(ValueError, match=r"row 's4' has -2\.5"):
        fit_cv(FRAME, np.where(np.arange(50) == 4, -2.5, Y**2), response_scale="log")


def test_another_order_is_noticed_though_a_label_differs():
    y = pd.Series(Y, FRAME.index).iloc[::-1].rename({"s7": "S7"})
    with pytest.warns(UserWarning, match="another order.*'S7'"):
        fit(FRAME, y)


@pytest.mark.filterwarnings("ignore:X is a sparse frame")
def test_sparse_frames_keep_their_gaps_and_their_zeros():
    gappy = FRAME.mask(X > 1.2)
    table = gappy.astype(pd.SparseDtype(float))
    assert_allclose(fit(table, Y).predict(table), fit(gappy, Y).predict(gappy))
    zeros = X * (X > 0.5)
    table = pd.DataFrame.sparse.from_spmatrix(sparse.csc_matrix(zeros))
    assert_allclose(fit(table, Y).predict(table), fit(zeros, Y).predict(zeros))


def test_an_arrow_dictionary_keeps_its_order():
    grades = pd.qcut(Y, 3, labels=["low", "middle", "high"])
    expected = fit_classes_cv(X, pd.Series(grades)).predict_proba(X)
    assert_allclose(fit_classes_cv(X, pa.table({"y": grades})["y"]).predict_proba(X), expected)
    assert not np.allclose(fit_classes_cv(X, np.array(grades)).predict_proba(X), expected)


@pytest.mark.parametrize("code", [-999, 9999, 9, -9])
def test_a_code_is_read_as_a_gap(code):
    rng = np.random.default_rng(0)
    cells = rng.binomial(2, 0.3, (80, 30)) if abs(code) < 10 else rng.normal(50, 10, (80, 30))
    y, is_gap = rng.normal(cells[:, 0], cells.std() / 3), rng.random(cells.shape) < 0.03
    coded, gappy = np.where(is_gap, code, cells), np.where(is_gap, np.nan, cells)
    before = coded.copy()
    with pytest.warns(UserWarning, match=f"the value {code} in"):
        model = fit(coded[:60], y[:60])
    assert_allclose(model.predict_interval(coded), fit(gappy[:60], y[:60]).predict_interval(gappy))
    assert_array_equal(coded, before)


@pytest.mark.parametrize("mean", [0.05, 0.5, 3, 30, 300])
def test_long_tails_of_counts_are_no_codes(mean):
    counts = np.random.default_rng(0).negative_binomial(0.1, 0.1 / (0.1 + mean), (60, 5000))
    assert not find_codes(1.0 * counts, np.arange(5000), None)[1]


def test_blank_tick_boxes_mean_no():
    rng = np.random.default_rng(0)
    ticked = rng.random((200, 12)) < 0.3
    y = rng.normal(ticked[:, :3].sum(axis=1), 0.5)
    expected = fit(1.0 * ticked, y).predict_interval(1.0 * ticked)
    ones, words = np.where(ticked, 1, np.nan), np.where(ticked, "yes", None)
    assert_allclose(fit(ones, y).predict_interval(ones), expected)
    assert_allclose(fit(words, y).predict_interval(words), expected, atol=0.05)


def test_codes_hide_neither_each_other_nor_behind_a_real_dose():
    values = np.c_[X[:, 0], 25 + X[:, 1], np.resize([0, 250, 1000], 50)]
    values[:3, 0], values[3:6, 0], values[:5, 1] = -999, 999, 999
    with pytest.warns(UserWarning, match="code for a missing cell"):
        assert np.isnan(find_codes(values, np.arange(3), None)[0]).sum(axis=0).tolist() == [6, 5, 0]


def test_a_level_that_a_reader_takes_for_a_gap_is_restored():
    table = FRAME.assign(pain=np.resize(["None", "Mild", "Severe"], 50))
    model = fit(table, Y + 5 * (table["pain"] == "None").to_numpy())
    with pytest.warns(UserWarning, match="keep_default_na"):
        assert_allclose(model.predict(table.mask(table == "None")), model.predict(table))


def test_numbers_with_a_unit_are_refused():
    with pytest.raises(ValueError, match="'weight' has numbers with a unit"):
        fit(FRAME.assign(weight=[f"{60 + k % 15} kg" for k in range(50)]), Y)
